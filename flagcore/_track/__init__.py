"""From detections to tracks.

`plots` reads the detections, and `clock` learns the time between frames from them. For each frame, `assign` shares the
plots out among the tracks, each `track` takes its own into a Kalman filter, and `objects` says which to confirm.
`merge` keeps an extended target to one track. `sizes` says how large targets are, from a hand to an aircraft.
"""
