"""Sounding: the complex channel, tap by tap, as it changes."""
