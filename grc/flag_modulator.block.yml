id: flag_modulator
label: Flag Modulator
category: '[Flag]'
flags: [python]

parameters:
- id: sequences
  label: Sequence set
  dtype: file_open
  default: 'radio4096'
- id: modulation
  label: Modulation
  dtype: raw
  default: "'qpsk'"
  options: ["'qpsk'", "'16qam'"]
  option_labels: [QPSK, 16-QAM]
- id: sequence
  label: Sequence
  dtype: raw
  default: '0'
  hide: part
- id: amplitude
  label: Peak amplitude
  dtype: raw
  default: '0.7'
- id: oversample
  label: Oversampling
  dtype: raw
  default: '1'
  hide: part
- id: queue_bytes
  label: Queue (bytes)
  dtype: raw
  default: '67108864'
  hide: part
- id: until_done
  label: End with the PDUs
  dtype: bool
  default: 'False'
  hide: part

inputs:
- domain: message
  id: pdus
  optional: true

outputs:
- domain: stream
  dtype: complex

templates:
  imports: from gnuradio import flag
  make: |-
    flag.modulator(
        ${sequences},
        modulation=${modulation},
        sequence=${sequence},
        amplitude=${amplitude},
        oversample=${oversample},
        queue_bytes=${queue_bytes},
        until_done=${until_done},
    )

documentation: |-
  Sends PDUs of bytes to a Flag Demodulator, as coded data over a continuous Flag. While there are none
  it sends idle frames, so a radio or a throttle must set its pace.

  Sequence set: a periodic set from grflag design, or a built-in name such as radio4096.
  Modulation: QPSK carries about 0.95 bits a symbol, and 16-QAM 1.9. The receiver finds out which.
  Sequence: which sequence of the set is the pilot.
  Peak amplitude: the highest symbol, with full scale as 1.
  Oversampling: samples to a symbol. Above 1, the pulse is a root raised cosine with a roll-off of 0.25.
  Queue: while this many bytes are waiting, further PDUs are refused.
  End with the PDUs: end the stream once their sender, such as a file's reader, has finished and all are sent.

  A PDU may hold up to 65531 bytes. One that is refused is logged, and the link goes on.
  The parameters are fixed at the start.

file_format: 1
