"""Fit: least squares on correlations and a table of the ambiguity function. Nothing here assumes a chirp."""
