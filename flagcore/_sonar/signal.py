"""The sound that is played: a short Flag, over and over, on a carrier at the edge of hearing."""

from fractions import Fraction
from pathlib import Path

import numpy as np
import scipy.fft

from .._common.checks import OptionError, real, whole
from .._sequences.sets import load

# From: grflag design --method lbfgs --length 128 --max-delay 59 --max-doppler 6 --iterations 3000 --seed 0
SET = Path(__file__).with_name("flag.npz")
LENGTH = 128
BAND = 4000  # Hz, and the set's samples in a second.
FRAME_S = LENGTH / BAND
CARRIER = 19000.0  # Hz. The band then ends where a recorder at 44.1 kHz does.
SAMPLE_RATE = 48000
AMPLITUDE = 0.2  # Of full scale, at the peaks: -14 dB.
WAVE_SPEED = 343.0  # m/s, in air at 20 degrees C.

PASS_HZ = 2200.0  # On each side of the carrier: half of the band, and the fastest echo's Doppler shift.
STOP_HZ = 2600.0
_LOWEST_CARRIER = 12000.0  # Below it, the zone's fastest echo walks further than the detector follows.
_HIGHEST_RATE = 384000
_LONGEST_S = 600.0


def checked_band(sample_rate: float, carrier: float) -> tuple[float, float]:
    """Returns the two, with the carrier moved to the nearest whole number of cycles in a frame."""
    sample_rate = real("sample_rate", sample_rate, 1, _HIGHEST_RATE)
    carrier = round(real("carrier", carrier, _LOWEST_CARRIER, _HIGHEST_RATE / 2) * FRAME_S) * BAND / LENGTH
    if sample_rate < 2 * (carrier + STOP_HZ):
        raise OptionError(
            "sample_rate",
            f"is {sample_rate:g} Hz, and a sonar at {carrier:g} Hz needs at least {2 * (carrier + STOP_HZ):g} Hz",
        )
    return sample_rate, carrier


def spectrum() -> np.ndarray:
    """Of one period at baseband, with unit mean power."""
    lines = scipy.fft.fft(load(SET).transmit[0].astype(complex))
    return lines / np.sqrt(np.mean(np.abs(lines) ** 2))


def sonar_signal(
    seconds: float = 8.0, *, sample_rate: int = SAMPLE_RATE, carrier: float = CARRIER, amplitude: float = AMPLITUDE
) -> np.ndarray:
    """The sound that a `Sonar` listens for. It holds whole periods of 32 ms, so it loops with no seam.

    Parameters
    ----------
    seconds : float
        About how long, up to 600.
    sample_rate : int
        The sound card's, in Hz.
    carrier : float
        The middle of the band, in Hz. The band is 4 kHz wide.
    amplitude : float
        At the peaks, where full scale is 1.

    Returns
    -------
    ndarray
        Real samples, as float32 of shape (count,).

    Examples
    --------
    >>> sonar_signal(0.064).shape
    (3072,)
    """
    rate = whole("sample_rate", sample_rate, 1, _HIGHEST_RATE)
    _, carrier = checked_band(rate, carrier)
    seconds = real("seconds", seconds, 0, _LONGEST_S)
    amplitude = real("amplitude", amplitude, 1e-4, 1)

    size, periods = Fraction(rate * LENGTH, BAND).as_integer_ratio()  # At 44.1 kHz, 7056 samples hold 5 periods.
    harmonics = np.rint(carrier * FRAME_S + scipy.fft.fftfreq(LENGTH, 1 / LENGTH)).astype(int)
    lines = np.zeros(size // 2 + 1, complex)
    lines[harmonics * periods] = spectrum()
    loop = scipy.fft.irfft(lines, size)
    loop *= amplitude / np.abs(loop).max()
    return np.tile(loop.astype(np.float32), max(round(seconds * rate / size), 1))
