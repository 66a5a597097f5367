"""Frames: cut the stream into numbered frames, by the radio's clock or by the direct path."""
