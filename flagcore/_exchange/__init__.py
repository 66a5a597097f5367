"""Sequences to and from other programs."""
