id: flag_sounder
label: Flag Sounder
category: '[Flag]'
flags: [python]

parameters:
- id: sequences
  label: Sequence set
  dtype: file_open
  default: 'radio4096'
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
- id: min_delay
  label: First delay
  dtype: int
  default: '0'
- id: max_delay
  label: Last delay
  dtype: int
  default: '24'
- id: max_doppler
  label: Most Doppler (bins)
  dtype: real
  default: '8'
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

inputs:
- domain: stream
  dtype: complex
  multiplicity: ${ len(antennas or [0]) }
- domain: message
  id: radio
  optional: true

outputs:
- domain: stream
  dtype: complex
  vlen: ${ (max_delay - min_delay + 1) * len(antennas or [0]) * len(transmit_antennas or [0]) }
- domain: message
  id: status
  optional: true

templates:
  imports: from gnuradio import flag
  make: |-
    flag.sounder(
        ${sequences},
        sample_rate=${sample_rate},
        carrier=${carrier},
        sequence=${sequence},
        min_delay=${min_delay},
        max_delay=${max_delay},
        max_doppler=${max_doppler},
        wave_speed=${wave_speed},
        baseline=${baseline},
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
        antennas=${antennas},
        transmit_antennas=${transmit_antennas},
    )

documentation: |-
  Measures the channel's impulse response as it changes, and puts out one vector of complex taps for each
  snapshot. A File Sink stores them, and Complex to Mag with a QT GUI Vector Sink draws them.

  Sequence set: a set file from grflag design or grflag import, or a built-in name.
  First delay, Last delay: of the taps, in samples. With antennas, the vector runs by receiver, then by
  transmitter, and then by delay.
  Most Doppler: how fast a tap may change, in cycles a frame. A frame gives over twice as many snapshots,
  or with 0, one.
  Sync: for a transmitter with its own clock. Delay 0 is then the first path, with or without a line of
  sight.
  The other parameters are as in the Flag Detector. Every parameter is fixed at the start.

  The first snapshot, and each after a gap, has the tags sample, rx_time and rx_rate.

file_format: 1
