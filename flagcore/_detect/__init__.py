"""The detector: it runs the other steps in order."""
