id: flag_transmitter
label: Flag Transmitter
category: '[Flag]'
flags: [python]

parameters:
- id: sequences
  label: Sequence set
  dtype: file_open
  default: 'n4096'
- id: sequence
  label: Sequence
  dtype: raw
  default: '0'
- id: amplitude
  label: Peak amplitude
  dtype: raw
  default: 'None'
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
- id: start_time
  label: Start time (s)
  dtype: raw
  default: 'None'
  hide: part
  category: Radio
- id: bursts
  label: Bursts
  dtype: bool
  default: 'False'
  options: ["False", "True"]
  option_labels: ["No", "Yes"]
  hide: part
  category: Radio
- id: sample_rate
  label: Sample rate (Hz)
  dtype: raw
  default: 'None'
  hide: part
  category: Radio
- id: transmit_antennas
  label: Transmit antennas (wavelengths)
  dtype: raw
  default: 'None'
  hide: part
  category: Antennas

outputs:
- domain: stream
  dtype: complex
  multiplicity: ${ len(transmit_antennas or [0]) }

templates:
  imports: from gnuradio import flag
  make: |-
    flag.transmitter(
        ${sequences},
        sequence=${sequence},
        amplitude=${amplitude},
        period=${period},
        oversample=${oversample},
        start_time=${start_time},
        bursts=${bursts},
        sample_rate=${sample_rate},
        transmit_antennas=${transmit_antennas},
    )
  callbacks:
  - set_amplitude(${amplitude})

documentation: |-
  Repeats one Flag sequence, with a frame_start tag on each frame's first sample.

  Sequence set: a set file from grflag design, or a built-in name: radio4096, radio65536, pair65536,
  n1024, n4096, n65536, burst1024, trio1024.
  Sequence: the index of the sequence to send.
  Peak amplitude: the highest sample, with full scale as 1. None is 0.7, or less where the radio would
  then clip between the samples.
  Transmit antennas: an output for each position. Output i sends sequence i.
  Period: samples from burst to burst, for an aperiodic set. None is back to back.
  Oversampling: the number of radio samples for each sample of the sequence. Use the same period and
  oversampling in every Flag block.
  Start time: when to send the first sample, on the radio's clock, as a tx_time tag. None starts at
  once.
  Bursts: send only the frames of an aperiodic set, each with tx_time, tx_sob and tx_eob. Needs a start
  time and the sample rate.

  Peak amplitude can change while it runs. The other parameters are fixed at the start.

file_format: 1
