"""One path gives one detection, even through a filter that the calibration does not know.

A filter with real taps, such as a resampler, splits an echo into several. They keep its Doppler, and its phase or the
opposite one. Separate targets seldom do both. A filter that changes within the frame keeps neither, and the search runs
out of work on it: there, whatever crowds around a very strong echo is taken for its taps.
"""

import numpy as np

from .._kernel import inner_kernel

_REACH, _SPLIT = 8.0, 1.1  # Samples: of a filter's taps, and of the two halves of its main lobe.
_SMEARING = 4e4  # The energy in one frame, in noise powers, from which an echo's smear can use up a frame's work.


@inner_kernel
def _alignment(echo: np.record, host: np.record, now: np.record, frames: int) -> int:
    """1 if a weaker `echo` may be a tap of `host` in its phase, -1 if in the opposite phase, and otherwise 0."""
    if echo.row != host.row or echo.energy >= host.energy or abs(echo.delay - host.delay) > _REACH:
        return 0
    noise = now.noise
    if now.stopped and host.energy > _SMEARING * frames * noise and abs(echo.doppler - host.doppler) * frames < 1:
        return -1
    if (echo.doppler - host.doppler) ** 2 > 9 * noise * (echo.doppler_variance + host.doppler_variance):
        return 0
    ratio = echo.amplitudes[0] * np.conj(host.amplitudes[0])
    slack = 0.02**2 + 4.5 * noise * (1 / echo.power + 1 / host.power)
    return 0 if ratio.imag**2 > slack * abs(ratio) ** 2 else 1 if ratio.real > 0 else -1


@inner_kernel
def join_paths(echoes: np.ndarray, now: np.record, frames: int, delays: np.ndarray, energies: np.ndarray) -> None:
    """Fill in the delay and energy to report for each echo. A tap gives its energy to its host, and is left with none.

    An echo has taps if its main lobe is split, or if at least two others line up with it.
    """
    for index, echo in enumerate(echoes):
        delays[index], energies[index] = echo.delay, echo.energy
    for index, host in enumerate(echoes):
        evidence = 0
        for echo in echoes:
            side = _alignment(echo, host, now, frames)
            evidence += abs(side) + (side > 0 and abs(echo.delay - host.delay) < _SPLIT)
        if evidence < 2 or not energies[index]:
            continue
        weight = np.sqrt(host.energy)
        for other, echo in enumerate(echoes):
            side = _alignment(echo, host, now, frames)
            if side:
                if side > 0 and abs(echo.delay - host.delay) < _SPLIT:
                    weight += np.sqrt(echo.energy)
                    delays[index] += (echo.delay - delays[index]) * np.sqrt(echo.energy) / weight
                energies[index], energies[other] = energies[index] + energies[other], 0
