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
    )

documentation: |-
  Finds a packet's preamble at any level and frequency offset. It takes the place of the Correlation
  Estimator, and passes its input on about ten preambles' length later.

  It tags the sample nearest to each start with corr_start, corr_est, phase_est, time_est and amp_est,
  as that block does, and with freq_est in radians a sample and snr_est in dB. With several rows in the
  set, the tag sequence tells which was sent.

  Sequence set: preamble256, or a set file. To send the preamble, import flagcore and give
  flagcore.preamble("preamble256") to a Vector Source.
  Max offset: the largest frequency offset on each side, over the sample rate.
  Samples a symbol: the preamble is then flagcore.preamble(..., oversample=that).
  Correct the stream: from each start on, take out its frequency, phase and level.

  Every parameter is fixed at the start.

file_format: 1
