id: flag_timestamps
label: Flag Timestamps
category: '[Flag]'
flags: [python]

parameters:
- id: start_time
  label: Start time (s)
  dtype: raw
  default: 'None'
- id: interval
  label: Interval (samples)
  dtype: raw
  default: '65536'
  hide: part

inputs:
- domain: stream
  dtype: complex

outputs:
- domain: stream
  dtype: complex

templates:
  imports: from gnuradio import flag
  make: flag.timestamps(start_time=${start_time}, interval=${interval})

documentation: |-
  Repeats a radio's rx_time, rx_rate and rx_freq tags, and adds frame_epoch, the time at which frame 0
  began. A detector with the start time 'tagged' can then join the stream at any time, with true ranges.

  Start time: when the transmitter began, on the radio's clock. None is the time of the first sample.
  Interval: samples from one set of tags to the next.

  Every parameter is fixed at the start.

file_format: 1
