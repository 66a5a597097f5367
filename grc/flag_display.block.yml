id: flag_display
label: Flag Display
category: '[Flag]'
flags: [show_id, python]

parameters:
- id: sequences
  label: Sequence set
  dtype: file_open
  default: 'n4096'
- id: fade
  label: Fade (s)
  dtype: real
  default: '2'
  hide: part
- id: rate
  label: Redraws a second
  dtype: real
  default: '8'
  hide: part
- id: gui_hint
  label: GUI Hint
  dtype: gui_hint
  hide: part

inputs:
- domain: message
  id: detections
  optional: true
- domain: message
  id: tracks
  optional: true
- domain: message
  id: status
  optional: true
- domain: message
  id: method
  optional: true
- domain: message
  id: truth
  optional: true

templates:
  imports: from gnuradio import flag
  make: |-
    <% win = 'self.%s.qwidget()' % id %>\
    flag.display(${sequences}, fade=${fade}, rate=${rate})
    ${gui_hint() % win}

documentation: |-
  Shows a range-Doppler map with detections and tracks on it, velocity against time, a plan view, and the
  method's two steps. The detector's warnings appear below. Drag to pan and scroll to zoom.

  Sequence set: a set file from grflag design, or a built-in name: radio4096, radio65536, pair65536,
  n1024, n4096, n65536, burst1024, trio1024. Leave it empty for a Flag Sonar.
  Fade: how long a detection stays in view.

  Connect status for axes in metres and m/s, and method for the map. Needs Generate Options: QT GUI.
  The Flag Channel's truth is drawn as white squares.

  Every parameter is fixed at the start.

file_format: 1
