id: flag_sonar_player
label: Flag Sonar Player
category: '[Flag]'
flags: [python]

parameters:
- id: sample_rate
  label: Sample rate (Hz)
  dtype: int
  default: '48000'
- id: carrier
  label: Carrier (Hz)
  dtype: real
  default: '19000'
- id: amplitude
  label: Amplitude
  dtype: real
  default: '0.2'

outputs:
- domain: stream
  dtype: float

templates:
  imports: from gnuradio import flag
  make: flag.sonar_player(${sample_rate}, carrier=${carrier}, amplitude=${amplitude})

documentation: |-
  The sound that a Flag Sonar listens for: a band of 4 kHz at the edge of hearing. Play it on one
  loudspeaker. Children and pets may hear it well when you do not, so keep the volume moderate.

  Carrier: the middle of the band.
  Amplitude: at the peaks, where full scale is 1.

  It fades in. Call fade_out() before the flowgraph stops, as the example sonar does, or the sound ends
  with a click. The parameters are fixed at the start.

file_format: 1
