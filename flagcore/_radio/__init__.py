"""Stages between the radio and the search: framing, sync, calibration and clutter."""
