id: flag_throttle
label: Throttle (any 3.10)
category: '[Flag]'
flags: [throttle, python]

parameters:
- id: samples_per_second
  label: Sample rate
  dtype: real
  default: 'samp_rate'

inputs:
- domain: stream
  dtype: complex

outputs:
- domain: stream
  dtype: complex

templates:
  imports: from gnuradio import blocks
  make: blocks.throttle(gr.sizeof_gr_complex, ${samples_per_second}, True)
  callbacks:
  - set_sample_rate(${samples_per_second})

documentation: |-
  GNU Radio's own throttle, for the examples. Its first Companion block is deprecated in 3.10.12, and
  3.10.5 does not have the second. This one opens in both.

file_format: 1
