"""Simulated echoes and radios."""
