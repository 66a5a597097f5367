"""The search of a frame. `pursuit` is the method from top to bottom.

A Flag sequence is a chirp plus a *peak sequence*, each with half of the energy. An echo's chirp correlates along the
line doppler - xi * delay = constant, where xi is the chirp's slope. That line is its *curtain*. Its peak sequence adds
one point on the curtain. So step 1 searches across the curtains, and step 2 along each that it has found.

`flag` and `plain` propose its candidates. For a Flag set, `curtains` is the paper's step 1 and `peaks` its step 2, and
`map` takes step 2 for many curtains at once. `outside` and `hidden` look for the echoes that those cannot see. `task`
says what to look for, and `threshold` turns a false-alarm rate into a level.
"""
