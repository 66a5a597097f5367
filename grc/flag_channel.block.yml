id: flag_channel
label: Flag Channel
category: '[Flag]'
flags: [python]

parameters:
- id: sequences
  label: Sequence set
  dtype: file_open
  default: 'n4096'
- id: targets
  label: Targets (m, m/s, dB)
  dtype: raw
  default: '[(300, 25, 30)]'
- id: sample_rate
  label: Sample rate (Hz)
  dtype: real
  default: 'samp_rate'
- id: carrier
  label: Carrier (Hz)
  dtype: real
  default: '77e9'
- id: move
  label: Move targets
  dtype: bool
  default: 'False'
  options: ["False", "True"]
  option_labels: ["No", "Yes"]
- id: noise_db
  label: Noise power (dB)
  dtype: real
  default: '-50'
  hide: part
- id: noiseless
  label: Noiseless
  dtype: bool
  default: 'False'
  options: ["False", "True"]
  option_labels: ["No", "Yes"]
  hide: part
- id: seed
  label: Seed
  dtype: raw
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
- id: bursts
  label: Bursts
  dtype: bool
  default: 'False'
  options: ["False", "True"]
  option_labels: ["No", "Yes"]
  hide: part
  category: Radio
- id: start_time
  label: Start time (s)
  dtype: real
  default: '0'
  hide: part
  category: Radio
- id: hardware_delay
  label: Hardware delay (samples)
  dtype: real
  default: '0'
  hide: part
  category: Radio faults
- id: rolloff_db
  label: Roll-off (dB)
  dtype: real
  default: '0'
  hide: part
  category: Radio faults
- id: ripple
  label: Ripple
  dtype: real
  default: '0'
  hide: part
  category: Radio faults
- id: leakage_db
  label: Leakage SNR (dB)
  dtype: raw
  default: 'None'
  hide: part
  category: Radio faults
- id: scatterers
  label: Fixed scatterers
  dtype: raw
  default: '0'
  hide: part
  category: Radio faults
- id: dc_db
  label: DC over noise (dB)
  dtype: raw
  default: 'None'
  hide: part
  category: Radio faults
- id: iq_gain_db
  label: IQ gain (dB)
  dtype: real
  default: '0'
  hide: part
  category: Radio faults
- id: iq_phase_deg
  label: IQ phase (degrees)
  dtype: real
  default: '0'
  hide: part
  category: Radio faults
- id: carrier_offset
  label: Carrier offset (bins)
  dtype: real
  default: '0'
  hide: part
  category: Radio faults
- id: clock_ppm
  label: Clock offset (ppm)
  dtype: real
  default: '0'
  hide: part
  category: Radio faults
- id: full_scale
  label: Full scale
  dtype: raw
  default: 'None'
  hide: part
  category: Radio faults
- id: bits
  label: Bits
  dtype: raw
  default: 'None'
  hide: part
  category: Radio faults
- id: drops
  label: Drops (sample, count)
  dtype: raw
  default: '[]'
  hide: part
  category: Radio faults

inputs:
- domain: stream
  dtype: complex

outputs:
- domain: stream
  dtype: complex

templates:
  imports: from gnuradio import flag
  make: |-
    flag.channel(
        ${sequences},
        ${targets},
        sample_rate=${sample_rate},
        carrier=${carrier},
        move=${move},
        noise_db=${noise_db},
        noiseless=${noiseless},
        seed=${seed},
        period=${period},
        oversample=${oversample},
        bursts=${bursts},
        start_time=${start_time},
        hardware_delay=${hardware_delay},
        rolloff_db=${rolloff_db},
        ripple=${ripple},
        leakage_db=${leakage_db},
        scatterers=${scatterers},
        dc_db=${dc_db},
        iq_gain_db=${iq_gain_db},
        iq_phase_deg=${iq_phase_deg},
        carrier_offset=${carrier_offset},
        clock_ppm=${clock_ppm},
        full_scale=${full_scale},
        bits=${bits},
        drops=${drops},
    )
  callbacks:
  - set_targets(${targets})

documentation: |-
  Simulates echoes, noise and a radio's faults. It stands in for a radio: connect the Flag Transmitter
  to it. Its output has UHD's rx_time, rx_rate and rx_freq tags.

  Sequence set: a set file from grflag design, or a built-in name: n1024, n4096, n65536, burst1024,
  trio1024.
  Targets: a list of (range in m, velocity in m/s, SNR in dB). Approaching is positive. It can change
  while running.
  Move targets: ranges follow the velocities. A target that leaves the zone starts again.
  Noise power: per sample, with full scale as 0 dB. Noiseless leaves it out, and keeps the echoes'
  levels.
  Period: samples from burst to burst, for an aperiodic set. None is back to back.
  Oversampling: radio samples to one of the set's. Use the same period and factor in every Flag block.
  Bursts: set it as in the transmitter.
  Start time: the first rx_time.
  Radio faults: docs/radios.md describes each. The defaults make a perfect radio.

file_format: 1
