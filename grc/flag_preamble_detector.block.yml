id: flag_preamble_detector
label: Flag Preamble Detector
category: '[Flag]'
flags: [python]

parameters:
- id: sequences
  label: Sequence set
  dtype: file_open
  default: 'preamble256'
- id: max_offset
  label: Max offset (cycles/sample)
  dtype: real
  default: '0.125'
- id: pfa
  label: False alarms a sample
  dtype: real
  default: '1e-9'
- id: oversample
  label: Samples a symbol
  dtype: raw
  default: '1'
- id: correct
  label: Correct the stream
  dtype: bool
  default: 'False'
  options: ["False", "True"]
  option_labels: ["No", "Yes"]
- id: mark_delay
  label: Tag marking delay
  dtype: raw
  default: '1'

inputs:
- domain: stream
  dtype: complex

outputs:
- domain: stream
  dtype: complex

templates:
  imports: from gnuradio import flag
  make: |-
    flag.preamble_detector(
        ${sequences},
        max_offset=${max_offset},
        pfa=${pfa},
        oversample=${oversample},
        correct=${correct},
        mark_delay=${mark_delay},
    )

documentation: |-
  Finds a packet's preamble at any level and carrier frequency offset (CFO). It replaces the Correlation
  Estimator, and passes its input on about ten preambles' length later.

  It tags each preamble with corr_start, corr_est, phase_est, time_est and amp_est, on the same samples
  as that block does, and with freq_est in radians a sample and snr_est in dB. With several sequences in the
  set, the tag sequence tells which was sent.

  Sequence set: preamble256, or a set file. To send the preamble, import flagcore and give
  flagcore.preamble("preamble256") to a Vector Source.
  Max offset: the largest frequency offset on each side, over the sample rate.
  Samples a symbol: the preamble is then flagcore.preamble(..., oversample=that).
  Correct the stream: from each start on, take out its frequency, phase and level.
  Tag marking delay: corr_start lies on the sample before the start, and the other tags this many samples
  later. The preamble's length plus 1 puts them on the payload, where a Costas Loop or Symbol Sync needs them.

  Every parameter is fixed at the start.

file_format: 1
