"""What compiled kernels are written with, and the FFT plans. Nothing here knows of radar."""
