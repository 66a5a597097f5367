"""Preambles: a Flag, or any waveform, at an unknown place and frequency in a stream."""
