"""Make a cut of the stream fit to be received: no NaN, DC, narrowband interferer or impulse, and unit power.

Interferers are taken out as the sounder does it: a steady carrier is fitted and subtracted, and any other line is cut
out of the spectrum. The transmitter's own LO leakage is of the second kind, since it fades with the channel.
"""

import math
import sys

import numpy as np
import scipy.fft

from .._sound.narrow import narrow_part

# A line stands so far over the signal's mean bin. Multipath raises a part of the band by up to about 7, and one bin of
# 10 000 there has 9 times its own mean.
_LINE = 64.0
_HUMPS = 0.2  # Of the signal's energy. Such parts of the band may hold so much in bins that look like lines.
_LEVEL_STRIDE = 8  # One bin in so many tells the signal's level.
_IMPULSE = 6.0  # Times the rms amplitude. The signal's own peaks of 2, on a fade's crest of 3, stay under this.
_MOST_PASSES = 3  # Each may uncover what was harmless beside a stronger interferer.


def conditioned(samples: np.ndarray) -> np.ndarray:
    """From complex128 at any scale to complex64."""
    return _without_impulses(_without_lines(_at_unit_power(_in_single_precision(samples))))


def _without_lines(samples: np.ndarray) -> np.ndarray:
    """Carriers go first, since a cut may also take the crests of the channel's response."""
    for done in range(1 + _MOST_PASSES):
        if not (in_lines := _share_in_lines(samples)):
            break
        harmless = min(in_lines / 2, _HUMPS * (1 - in_lines))
        interference = narrow_part(samples, harmless * len(samples), cut_stations=done > 0)
        if interference.found:
            samples = _at_unit_power(samples - interference.samples)
    return samples


def _without_impulses(samples: np.ndarray) -> np.ndarray:
    for _ in range(_MOST_PASSES):
        is_impulse = _powers(samples) > _IMPULSE**2
        if not is_impulse.any():
            break
        samples = _at_unit_power(np.where(is_impulse, 0, samples))
    return samples


def _in_single_precision(samples: np.ndarray) -> np.ndarray:
    """With a peak of about 1, and with zero for NaN and infinity."""
    parts = samples.view(np.float64)
    if not math.isfinite(peak := np.abs(parts).max()):
        return _in_single_precision(np.where(np.isfinite(samples), samples, 0))
    octaves = max(math.frexp(peak)[1], sys.float_info.min_exp)
    return (parts * 2.0**-octaves).astype(np.float32).view(np.complex64)  # A power of two changes no digit.


def _at_unit_power(samples: np.ndarray) -> np.ndarray:
    """In place, and without their DC."""
    samples -= samples.sum() / len(samples)
    power = float(np.vdot(samples, samples).real) / len(samples)
    samples *= 1 / math.sqrt(power or 1)
    return samples


def _powers(values: np.ndarray) -> np.ndarray:
    return values.real**2 + values.imag**2


def _share_in_lines(samples: np.ndarray) -> float:
    """Of samples at unit power. This is far cheaper than the search for interferers, which a clean frame is spared."""
    powers = _powers(scipy.fft.fft(samples))
    some = np.sort(powers[::_LEVEL_STRIDE])
    mean_bin = some[3 * len(some) // 4] / math.log(4)  # From the upper quartile, which lines and fades hardly move.
    return float(powers[powers > _LINE * mean_bin].sum()) / len(samples) ** 2
