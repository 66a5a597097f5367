"""Take the receiver's DC and steady carriers out of a pulse.

A carrier shows, at one phase, in every part of the pulse. An echo lies in a few parts only, and so is spared, even an
uncoded one, which is a piece of a carrier.
"""

import numpy as np
import scipy.fft
import scipy.optimize

FEWEST_CODES = 3  # Code lengths that a pulse must have for that.
_PARTS = 15
_STRAY_PARTS = 1  # In which a carrier may not show.
_MOST_CARRIERS = 4
_SWEEPS = 2
_PADDING = 4


def subtract_carriers(pulse: np.ndarray, is_live: np.ndarray) -> None:
    """In place, and in the live gates only."""
    gates = np.flatnonzero(is_live)
    if len(gates) < _PARTS:
        return
    firsts = np.arange(_PARTS) * len(gates) // _PARTS
    counts = np.diff(firsts, append=len(gates))
    size = scipy.fft.next_fast_len(_PADDING * len(pulse))

    def measured(cell: float) -> tuple[np.ndarray, bool]:
        """The carrier in this cell of the spectrum, by the median of the parts, and whether it shows in them all."""
        tone = np.exp(2j * np.pi * cell * gates / size)
        means = np.add.reduceat(pulse[gates] * tone.conj(), firsts) / counts
        amplitude = complex(*np.median([means.real, means.imag], axis=1))
        return amplitude * tone, np.count_nonzero((means * amplitude.conjugate()).real <= 0) <= _STRAY_PARTS

    def left(cell: float) -> float:
        return np.abs(pulse[gates] - measured(cell)[0]).sum()

    def subtracted(near: float) -> tuple[float, np.ndarray]:
        cell = scipy.optimize.minimize_scalar(left, bounds=(near - 1, near + 1), method="bounded").x
        samples, _ = measured(cell)
        pulse[gates] -= samples
        return cell, samples

    found: list[tuple[float, np.ndarray]] = []
    while len(found) < _MOST_CARRIERS:
        highest = int(np.abs(scipy.fft.fft(pulse, size)).argmax())  # It may be an echo's, so DC is tried too.
        if not (lasting := [cell for cell in (highest, 0) if measured(cell)[1]]):
            return
        found.append(subtracted(lasting[0]))
        for _ in range(_SWEEPS if len(found) > 1 else 0):  # Each was biased by the others.
            for index, (near, samples) in enumerate(found):
                pulse[gates] += samples
                found[index] = subtracted(near)
