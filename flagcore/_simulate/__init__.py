"""Simulated echoes, radios and other people's signals."""
