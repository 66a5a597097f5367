"""The grflag command. It has no Python API."""
