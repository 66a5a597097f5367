"""Echoes in a pulsed radar's matrix of pulse by range gate.

The method is the detector's, Newtonised matching pursuit with a CFAR test, but on the gates themselves and not on a
table. A pulse is no cyclic frame: its first and last gates cut echoes off, clutter fills only some of them, and a
receiver's unknown filter changes a short code too much for a table of its ambiguity function to hold.
"""
