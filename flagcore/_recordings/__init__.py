"""Recordings on disk: raw samples, WAV and SigMF."""
