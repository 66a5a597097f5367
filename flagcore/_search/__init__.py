"""The search of a frame. `pursuit` is the method from top to bottom.

`flag` and `plain` propose its candidates. For a Flag set, `curtains` is the paper's step 1 and `peaks` its step 2, and
`map` takes step 2 for many curtains at once. `outside` and `hidden` look for the echoes that those cannot see. `task`
says what to look for, and `threshold` turns a false-alarm rate into a level.
"""
