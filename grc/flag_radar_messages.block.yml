id: flag_radar_messages
label: Flag to gr-radar
category: '[Flag]'
flags: [python]

parameters:
- id: rate
  label: Most messages a second
  dtype: raw
  default: 'None'

inputs:
- domain: message
  id: detections
  optional: true
- domain: message
  id: status
  optional: true

outputs:
- domain: message
  id: radar
  optional: true

templates:
  imports: from gnuradio import flag
  make: |-
    flag.radar_messages(
        rate=${rate},
    )

documentation: |-
  Turns detections into gr-radar's messages, one for each frame: rx_time, range and velocity. They suit
  its Print Results, plots and tracker. Connect the detector's status too: frames with no detection then
  give the empty messages by which that tracker ends a track.

  Most messages a second: thins the frames out for gr-radar's plots. None passes every frame.

  Every parameter is fixed at the start.

file_format: 1
