id: flag_zmq_sink
label: Flag ZMQ Sink
category: '[Flag]'
flags: [python]

parameters:
- id: address
  label: Address
  dtype: string
  default: 'tcp://127.0.0.1:5555'
- id: wait
  label: Wait for a subscriber (s)
  dtype: real
  default: '0'
  hide: part

inputs:
- domain: message
  id: detections
  optional: true
- domain: message
  id: status
  optional: true
- domain: message
  id: tracks
  optional: true
- domain: message
  id: method
  optional: true

templates:
  imports: from gnuradio import flag
  make: |-
    flag.zmq_sink(
        ${address},
        wait=${wait},
    )

documentation: |-
  Publishes JSON Lines on a ZMQ PUB socket, under the topics detection, status, track and map. Connect
  the detector's method for the map, which is made only while somebody subscribes. Watch it with
  grflag listen. A subscriber needs no GNU Radio, and a slow one never slows the flowgraph.

  Address: 127.0.0.1 serves this machine only. The stream has no authentication.
  Wait for a subscriber: hold the start for up to this long, so that a short recording is heard whole.

  Every parameter is fixed at the start.

file_format: 1
