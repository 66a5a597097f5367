id: flag_reference_detector
label: Flag Reference Detector
category: '[Flag]'
flags: [python]

parameters:
- id: frame_length
  label: Frame length
  dtype: raw
  default: '65536'
- id: sample_rate
  label: Sample rate (Hz)
  dtype: raw
  default: 'samp_rate'
- id: carrier
  label: Carrier (Hz)
  dtype: raw
  default: 'None'
- id: calibration
  label: Calibration file
  dtype: file_open
  default: ''
- id: max_delay
  label: Most delay
  dtype: raw
  default: 'None'
- id: max_doppler
  label: Most Doppler
  dtype: raw
  default: 'None'
- id: clutter
  label: Remove clutter
  dtype: bool
  default: 'False'
  options: ["False", "True"]
  option_labels: ["No", "Yes"]
- id: pfa
  label: False alarms a frame
  dtype: real
  default: '1e-6'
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
- id: min_delay
  label: Least delay
  dtype: raw
  default: 'None'
  hide: part
  category: Search
- id: max_targets
  label: Most targets
  dtype: raw
  default: '16'
  hide: part
  category: Search
- id: clutter_frames
  label: Clutter frames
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
- id: integrate
  label: Frames integrated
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
- id: follow_time
  label: Follow rx_time
  dtype: bool
  default: 'True'
  options: ["False", "True"]
  option_labels: ["No", "Yes"]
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
- id: antennas
  label: Receive antennas (wavelengths)
  dtype: raw
  default: 'None'
  hide: part
  category: Antennas

inputs:
- domain: stream
  label: heard
  dtype: complex
  multiplicity: ${ len(antennas or [0]) }
- domain: stream
  label: sent
  dtype: complex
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
    flag.reference_detector(
        ${frame_length},
        sample_rate=${sample_rate},
        carrier=${carrier},
        calibration=${calibration},
        max_delay=${max_delay},
        max_doppler=${max_doppler},
        clutter=${clutter},
        clutter_frames=${clutter_frames},
        pfa=${pfa},
        wave_speed=${wave_speed},
        baseline=${baseline},
        min_delay=${min_delay},
        max_targets=${max_targets},
        dynamic_range=${dynamic_range},
        integrate=${integrate},
        workers=${workers},
        follow_time=${follow_time},
        shed=${shed},
        swap_iq=${swap_iq},
        start_time=${start_time},
        antennas=${antennas},
    )
  callbacks:
  - set_pfa(${pfa})
  - set_dynamic_range(${dynamic_range})
  - set_carrier(${carrier})
  - set_clutter(${clutter})

documentation: |-
  A radar on a signal that never repeats, such as a data link or OFDM. It finds the delay and Doppler
  of each echo of what was sent in what was heard. The two streams must begin at the same instant,
  unless Start time is given.

  Frame length: the samples that are searched together. A Doppler bin is one cycle per frame.
  Sample rate, Carrier: for metres and m/s. None takes them from the rx_rate and rx_freq tags.
  Calibration file: from grflag calibrate, made with any set at this sample rate.
  Least delay, Most delay, Most Doppler: the zone, in samples and bins. None is 64 samples and 16 bins
  on each side of zero, or less in a short frame.
  Remove clutter: cancel the leakage and the echoes that do not move, anew in each frame.
  Clutter frames: report nothing slower than 2 / this many bins. None is the least, 0.15 cycles in a CPI.
  False alarms a frame: the probability that noise alone gives any detection in a frame.
  Dynamic range: report nothing this far below a frame's strongest echo.
  Wave speed: None is that of light. Baseline: from the transmitter to the receiver, if they are apart.
  Frames integrated: the frames in a coherent processing interval (CPI). More of them find weaker echoes
  and resolve finer velocities.
  Follow rx_time: when the receiver loses samples, pass over as many of those that were sent.
  Start time: that of the radio's sink. The streams are then brought into step by the source's rx_time.
  Shed when overloaded: for live radios, drop and count whole frames rather than hold up the transmitter.
  Receive antennas: positions along a line, such as [0, 0.5]. There is a heard input for each, and
  detections get an angle.

  False alarms a frame, Dynamic range, Carrier and Remove clutter can change while it runs. The other
  parameters are fixed at the start.

  radio: connect a USRP sink's async_msgs, to be warned of underflows.
  detections: a dict of vectors, one entry for each detection. status: a dict of totals and levels.
  method: for the Flag Display.

file_format: 1
