id: flag_sonar
label: Flag Sonar
category: '[Flag]'
flags: [python]

parameters:
- id: sample_rate
  label: Sample rate (Hz)
  dtype: real
  default: '48000'
- id: carrier
  label: Carrier (Hz)
  dtype: real
  default: '19000'
- id: wave_speed
  label: Speed of sound (m/s)
  dtype: real
  default: '343'
  hide: part
- id: clutter
  label: Remove clutter
  dtype: bool
  default: 'True'
  hide: part
- id: pfa
  label: False alarms a frame
  dtype: real
  default: '1e-6'
  hide: part

inputs:
- domain: stream
  dtype: float

outputs:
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

templates:
  imports: from gnuradio import flag
  make: flag.sonar(${sample_rate}, carrier=${carrier}, wave_speed=${wave_speed}, clutter=${clutter}, pfa=${pfa})

documentation: |-
  Finds and tracks what moves in a room, out to 4.9 m and at up to 1.7 m/s. Connect an Audio Source that
  hears a Flag Sonar Player. It needs no calibration: the direct path gives it the latency, the player's
  clock and the loudspeaker's response.

  Sample rate: the microphone's, from 44100 Hz up.
  Carrier: as in the player.
  Remove clutter: leave out the echoes that do not move.

  Connect all four outputs to a Flag Display whose Sequence set is empty. The status says why nothing is
  heard. The parameters are fixed at the start.

file_format: 1
