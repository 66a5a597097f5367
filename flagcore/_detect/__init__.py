"""The detector: frames, curtains, peaks, refine, subtract."""
