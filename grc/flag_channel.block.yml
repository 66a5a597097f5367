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
- id: replay
  label: Measured channel
  dtype: file_open
  default: ''
  hide: part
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
- id: scene
  label: Scene
  dtype: string
  default: ''
  hide: part
- id: radio
  label: Radio preset
  dtype: string
  default: ''
  hide: part
  category: Radio faults
- id: phase_noise
  label: Phase noise (Hz, dBc/Hz)
  dtype: raw
  default: '[]'
  hide: part
  category: Radio faults
- id: phase_noise_deg
  label: Phase noise (degrees rms)
  dtype: raw
  default: 'None'
  hide: part
  category: Radio faults
- id: drift_db
  label: Gain drift (dB)
  dtype: real
  default: '0'
  hide: part
  category: Radio faults
- id: drift_deg
  label: Phase drift (degrees)
  dtype: real
  default: '0'
  hide: part
  category: Radio faults
- id: distortion_db
  label: Distortion (dB)
  dtype: raw
  default: 'None'
  hide: part
  category: Radio faults
- id: packets_db
  label: Packets (dB)
  dtype: raw
  default: 'None'
  hide: part
  category: Interference
- id: packet_share
  label: Share of time in packets
  dtype: real
  default: '0.1'
  hide: part
  category: Interference
- id: station_db
  label: Narrowband interferer (dB)
  dtype: raw
  default: 'None'
  hide: part
  category: Interference
- id: keyed_db
  label: On-off keyed interferer (dB)
  dtype: raw
  default: 'None'
  hide: part
  category: Interference
- id: air
  label: Recording to add
  dtype: file_open
  default: ''
  hide: part
  category: Interference
- id: air_db
  label: Its level (dB)
  dtype: real
  default: '10'
  hide: part
  category: Interference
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
- id: channel_skew
  label: Channel skew (samples)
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
  multiplicity: ${ len(transmit_antennas or [0]) }

outputs:
- domain: stream
  dtype: complex
  multiplicity: ${ len(antennas or [0]) }
- domain: message
  id: truth
  optional: true

templates:
  imports: from gnuradio import flag
  make: |-
    flag.channel(
        ${sequences},
        ${targets},
        sample_rate=${sample_rate},
        carrier=${carrier},
        wave_speed=${wave_speed},
        baseline=${baseline},
        move=${move},
        replay=${replay},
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
        scene=${scene},
        radio=${radio},
        phase_noise=${phase_noise},
        phase_noise_deg=${phase_noise_deg},
        drift_db=${drift_db},
        drift_deg=${drift_deg},
        distortion_db=${distortion_db},
        packets_db=${packets_db},
        packet_share=${packet_share},
        station_db=${station_db},
        keyed_db=${keyed_db},
        air=${air},
        air_db=${air_db},
        antennas=${antennas},
        transmit_antennas=${transmit_antennas},
        channel_skew=${channel_skew},
    )
  callbacks:
  - set_targets(${targets})

documentation: |-
  Simulates echoes, noise and a radio's faults. It stands in for a radio: connect the Flag Transmitter
  to it. Its output has UHD's rx_time, rx_rate and rx_freq tags. Connect truth to the Flag Display to see
  where the targets really are.

  Sequence set: a set file from grflag design, or a built-in name: radio4096, radio65536, pair65536,
  n1024, n4096, n65536, burst1024, trio1024.
  Targets: a list of (range in m, velocity in m/s, SNR in dB), with an angle in degrees if wanted.
  Approaching is positive. It can change while running.
  Scene: street adds a walker, a car, trees, walls and packets, seen by a B210. cable is that radio alone.
  Measured channel: a .npz or .mat file from grflag sound, which is replayed over and over, with the
  targets added. Its taps act on any input, at their own level. For the channel alone, set Targets to [].
  Radio preset: b210 or pluto.
  Antennas: an output for each receiver's position, and an input for each transmitter's.
  Move targets: ranges follow the velocities. A target that leaves the zone starts again.
  Noise power: per sample, with full scale as 0 dB. Noiseless leaves it out, and keeps the echoes'
  levels.
  Wave speed: None is that of light. Baseline: from the transmitter to the receiver, if they are apart.
  Period: samples from burst to burst, for an aperiodic set. None is back to back.
  Oversampling: the number of radio samples for each sample of the sequence. Use the same period and
  oversampling in every Flag block.
  Bursts: set it as in the transmitter.
  Start time: the first rx_time.
  Radio faults, Interference: help(flagcore.simulate) describes each. The defaults make a perfect radio.

  Targets can change while it runs. The other parameters are fixed at the start.

file_format: 1
