"""The major cycle: make the residual anew from the samples, and take out of it whatever is no echo.

`major_cycle` gives the order. `phase_noise` is self-calibration on the strongest echoes. `interference` subtracts
`carriers`, and blanks `narrowband` interferers and `bursts`. `survey` tells cheaply which frames need that.
"""
