"""A radar on a signal that never repeats. The detector's own search runs on tables that are renewed for each frame.

`frame` is the method from top to bottom. `cut` says which samples of a frame are searched, and `band` filters both
streams. `sent` and `ambiguity` describe the frame that was sent, and `reference` shows that to the search as a
waveform. `search` proposes peaks, `taps` cancels the clutter, and `pursuit` puts both in the detector's cycles.
`detector`, `chain` and `framing` follow the two streams, and `step` says when they are out of step.
"""
