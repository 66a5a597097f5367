"""Refine and subtract: fit the proposed echoes by least squares, and take them out of the frame."""
