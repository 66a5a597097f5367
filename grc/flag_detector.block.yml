id: flag_detector
label: Flag Detector
category: '[Flag]'
flags: [python]

parameters:
- id: sequences
  label: Sequence set
  dtype: file_open
  default: 'n4096'
- id: sample_rate
  label: Sample rate (Hz)
  dtype: raw
  default: 'samp_rate'
- id: carrier
  label: Carrier (Hz)
  dtype: raw
  default: 'None'
- id: sequence
  label: Sequence
  dtype: raw
  default: '0'
- id: pfa
  label: False alarms a frame
  dtype: real
  default: '1e-6'
- id: method
  label: Method
  dtype: enum
  default: 'flag'
  options: ["flag", "paper", "exhaustive"]
  hide: part
  category: Search
- id: max_targets
  label: Most targets
  dtype: raw
  default: '16'
  hide: part
  category: Search
- id: min_delay
  label: Least delay
  dtype: raw
  default: 'None'
  hide: part
  category: Search
- id: max_delay
  label: Most delay
  dtype: raw
  default: 'None'
  hide: part
  category: Search
- id: max_doppler
  label: Most Doppler
  dtype: raw
  default: 'None'
  hide: part
  category: Search
- id: dynamic_range
  label: Dynamic range (dB)
  dtype: real
  default: '80'
  hide: part
  category: Search
- id: paper_grid
  label: Paper grid
  dtype: raw
  default: '1'
  hide: part
  category: Search
- id: workers
  label: Threads
  dtype: raw
  default: '1'
  hide: part
  category: Search
- id: period
  label: Period (samples)
  dtype: raw
  default: 'None'
  hide: part
  category: Radio
- id: oversample
  label: Oversampling
  dtype: raw
  default: '1'
  hide: part
  category: Radio
- id: follow_time
  label: Follow rx_time
  dtype: bool
  default: 'True'
  options: ["False", "True"]
  option_labels: ["No", "Yes"]
  hide: part
  category: Radio
- id: sync
  label: Sync
  dtype: bool
  default: 'False'
  options: ["False", "True"]
  option_labels: ["No", "Yes"]
  hide: part
  category: Radio
- id: calibration
  label: Calibration file
  dtype: file_open
  default: ''
  hide: part
  category: Radio
- id: clutter
  label: Remove clutter
  dtype: bool
  default: 'False'
  options: ["False", "True"]
  option_labels: ["No", "Yes"]
  hide: part
  category: Radio
- id: clutter_frames
  label: Clutter frames
  dtype: raw
  default: '128'
  hide: part
  category: Radio
- id: shed
  label: Shed when overloaded
  dtype: bool
  default: 'False'
  options: ["False", "True"]
  option_labels: ["No", "Yes"]
  hide: part
  category: Radio
- id: swap_iq
  label: Swap I and Q
  dtype: bool
  default: 'False'
  options: ["False", "True"]
  option_labels: ["No", "Yes"]
  hide: part
  category: Radio
- id: start_time
  label: Start time (s)
  dtype: raw
  default: 'None'
  hide: part
  category: Radio
- id: integrate
  label: Frames integrated
  dtype: raw
  default: '1'
  hide: part
  category: Search
- id: antennas
  label: Receive antennas (wavelengths)
  dtype: raw
  default: 'None'
  hide: part
  category: Antennas
- id: transmit_antennas
  label: Transmit antennas (wavelengths)
  dtype: raw
  default: 'None'
  hide: part
  category: Antennas
- id: wave_speed
  label: Wave speed (m/s)
  dtype: raw
  default: 'None'
  hide: part
- id: baseline
  label: Baseline (m)
  dtype: real
  default: '0'
  hide: part

inputs:
- domain: stream
  dtype: complex
  multiplicity: ${ len(antennas or [0]) }
- domain: message
  id: radio
  optional: true

outputs:
- domain: message
  id: detections
  optional: true
- domain: message
  id: status
  optional: true
- domain: message
  id: method
  optional: true

templates:
  imports: from gnuradio import flag
  make: |-
    flag.detector(
        ${sequences},
        sample_rate=${sample_rate},
        carrier=${carrier},
        wave_speed=${wave_speed},
        baseline=${baseline},
        sequence=${sequence},
        pfa=${pfa},
        method='${method}',
        max_targets=${max_targets},
        min_delay=${min_delay},
        max_delay=${max_delay},
        max_doppler=${max_doppler},
        dynamic_range=${dynamic_range},
        paper_grid=${paper_grid},
        workers=${workers},
        period=${period},
        oversample=${oversample},
        follow_time=${follow_time},
        sync=${sync},
        calibration=${calibration},
        clutter=${clutter},
        clutter_frames=${clutter_frames},
        shed=${shed},
        swap_iq=${swap_iq},
        start_time=${start_time},
        integrate=${integrate},
        antennas=${antennas},
        transmit_antennas=${transmit_antennas},
    )
  callbacks:
  - set_pfa(${pfa})
  - set_dynamic_range(${dynamic_range})
  - set_carrier(${carrier})
  - set_clutter(${clutter})

documentation: |-
  Finds the delay and Doppler of each echo, with one line search for its curtain and one for its peak.

  Sequence set: a set file from grflag design, or a built-in name: radio4096, radio65536, pair65536,
  n1024, n4096, n65536, burst1024, trio1024.
  Sample rate, Carrier: for metres and m/s. None takes them from the rx_rate and rx_freq tags.
  Sequence: which sequence of the set to report, from 0, or 'all'.
  False alarms a frame: the probability that noise alone gives any detection in a frame.
  Method: flag is ours; paper and exhaustive are baselines. Paper grid refines the paper's result that
  many times finer.
  Least delay, Most delay, Most Doppler: search less than the set's zone, in samples and bins.
  Dynamic range: report nothing this far below a frame's strongest echo.
  Wave speed: None is that of light. Baseline: from the transmitter to the receiver, if they are apart.
  Period: samples from burst to burst, for an aperiodic set. None is back to back.
  Oversampling: the number of radio samples for each sample of the sequence. Use the same period and
  oversampling in every Flag block.
  Follow rx_time: keep frames on the radio's clock when samples are lost.
  Sync: take the timing and the carrier frequency offset (CFO) from the direct path, for radios with no
  shared clock.
  Calibration file: from grflag calibrate.
  Remove clutter: subtract the echoes that do not move, learned over Clutter frames.
  Shed when overloaded: for live radios, drop and count whole frames rather than fall behind.
  Start time: when the transmitter began, on the radio's clock, so that a late start gives true ranges.
  'tagged' takes it from Flag Timestamps.
  Frames integrated: the frames in a coherent processing interval (CPI). More of them find weaker echoes
  and resolve finer velocities.
  Receive antennas: positions along a line, such as [0, 0.5]. There is an input for each, and detections
  get an angle. Transmit antennas: the positions from which sequences 0, 1, ... are sent.

  False alarms a frame, Dynamic range, Carrier and Remove clutter can change while it runs. The other
  parameters are fixed at the start.

  radio: connect a USRP sink's async_msgs, to be warned of underflows.
  detections: a dict of vectors, one entry for each detection. status: a dict of totals and levels.
  method: the range-Doppler map and the two line searches, for the Flag Display or the Flag ZMQ Sink.

file_format: 1
