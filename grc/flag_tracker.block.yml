id: flag_tracker
label: Flag Tracker
category: '[Flag]'
flags: [python]

parameters:
- id: rate
  label: Reports a second
  dtype: real
  default: '10'
- id: confirm_hits
  label: Hits to confirm
  dtype: raw
  default: '5'
  hide: part
- id: confirm_frames
  label: Within frames
  dtype: raw
  default: '8'
  hide: part
- id: coast
  label: Coast (s)
  dtype: real
  default: '0.3'
  hide: part
- id: acceleration
  label: Acceleration (m/s^2)
  dtype: raw
  default: 'None'
  hide: part
- id: range_std
  label: Range std (m)
  dtype: raw
  default: 'None'
  hide: part
- id: velocity_std
  label: Velocity std (m/s)
  dtype: raw
  default: 'None'
  hide: part
- id: baseline
  label: Baseline (m)
  dtype: real
  default: '0'
  hide: part
- id: transmitter_deg
  label: Transmitter at (degrees)
  dtype: real
  default: '90'
  hide: part

inputs:
- domain: message
  id: detections
  optional: true
- domain: message
  id: status
  optional: true

outputs:
- domain: message
  id: tracks
  optional: true

templates:
  imports: from gnuradio import flag
  make: |-
    flag.tracker(
        rate=${rate},
        confirm_hits=${confirm_hits},
        confirm_frames=${confirm_frames},
        coast=${coast},
        acceleration=${acceleration},
        range_std=${range_std},
        velocity_std=${velocity_std},
        baseline=${baseline},
        transmitter_deg=${transmitter_deg},
    )

documentation: |-
  Turns detections into tracks, with a Kalman filter on range and velocity. The detector needs a sample
  rate and a carrier. Connect its status too: it tells the tracker that time has passed, so that tracks
  can end when nothing is detected.

  Reports a second: for each confirmed track.
  Hits to confirm, Within frames: M-of-N confirmation.
  Coast: how long a track lives with no detection, and at least 5 frames.
  Acceleration: the standard deviation of a velocity's change in one second. None gives 1 m/s, or 5 % of
  the track's top speed if that is more.
  Range std, Velocity std: the spread of an extended target's parts, which widens the association gate.
  They also serve as the measurement error of a detection that has no standard deviations of its own.
  Those from the Flag Detector always have their own. None gives a person's 1 m and 0.5 m/s, or a hand's
  for a sonar.
  Baseline, Transmitter at: the transmitter's distance and angle from the receiver, if the two radios are apart.

  Every parameter is fixed at the start.

file_format: 1
