"""From a frame's fitted echoes to detections.

`paths` and `sign_flips` join the echoes that are parts of one path. `selection` keeps the paths that pass the test and
lie in the region. `reporter` adds `angles` and the user's units, and `picture` draws the range-Doppler map.
"""
