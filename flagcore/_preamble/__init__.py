"""Preambles: a Flag, or any waveform, at an unknown place and frequency in a stream.

A preamble, or *head*, is reported where its correlation passes a CFAR threshold against what it leaves of the samples,
no better start of its row overlaps it, and no other row's preamble accounts for it. `detector` follows the stream, and
`search` passes each stretch of it through `levels`, `carriers`, `filters`, `lines` and `estimate`. `rivals` then
chooses among the results.
"""
