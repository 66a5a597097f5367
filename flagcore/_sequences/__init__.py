"""The sequence set and its file, the curtains that the paper proves, and the ambiguity function."""
