id: flag_demodulator
label: Flag Demodulator
category: '[Flag]'
flags: [python]

parameters:
- id: sequences
  label: Sequence set
  dtype: file_open
  default: 'radio4096'
- id: sequence
  label: Sequence
  dtype: raw
  default: '0'
  hide: part
- id: oversample
  label: Oversampling
  dtype: raw
  default: '1'
  hide: part
- id: max_delay
  label: Most delay (symbols)
  dtype: raw
  default: 'None'
  hide: part
- id: max_doppler
  label: Most Doppler (bins)
  dtype: raw
  default: 'None'
  hide: part

inputs:
- domain: stream
  dtype: complex

outputs:
- domain: message
  id: pdus
  optional: true
- domain: message
  id: status
  optional: true

templates:
  imports: from gnuradio import flag
  make: |-
    flag.demodulator(
        ${sequences},
        sequence=${sequence},
        oversample=${oversample},
        max_delay=${max_delay},
        max_doppler=${max_doppler},
    )

documentation: |-
  Gives back, as PDUs of bytes, the packets that a Flag Modulator sent. It finds the timing, the carrier
  offset, the level and the modulation by itself, and locks again after a gap. A packet that fails its
  CRC-32 is never put out.

  Sequence set, Sequence, Oversampling: as in the modulator.
  Most delay: how far apart the channel's paths may be. None is the set's zone, up to 32.
  Most Doppler: how far a path's Doppler may be from the channel's middle, in cycles a frame. None is the
  set's zone, up to 64. The carrier offset is not a part of it.

  The port status gives a dict with packets, lost_packets, frames, failed_frames, locked, snr_db and more.
  The parameters are fixed at the start.

file_format: 1
