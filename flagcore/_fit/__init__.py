"""The model of a frame, and the minor cycle that fits it. Nothing here assumes a chirp.

`echoes` and `residuals` hold the model and what it leaves. `disturbance` is the test for an echo. `minor_cycle` adds,
refines and prunes echoes, on `patches` of the correlation and a table of the ambiguity function (`reference`).
"""
