"""One path gives one detection, though the fit may need several points for it.

A filter with real taps, such as a resampler, splits an echo into several. They keep its Doppler, and its phase or the
opposite one. Separate targets seldom do both. A filter that changes within the frame keeps neither, and the search
labours on it: there, whatever crowds around a very strong echo is taken for its taps.
"""

import numpy as np

from .._compute.kernel import helper

_REACH, _SPLIT = 10.0, 1.1  # Samples: of a filter's taps, and of the two halves of its main lobe.
_OVERLAPPING = 2.5  # Cells, beyond which two main lobes have under 2 % in common.
_SMEARING = 4e4  # The energy, in noise powers, from which an echo's smear can use up a frame's work.
_LABOURED, _UNDER_MASKS = 200.0, 340.0  # A frame's work. Packets make it fit its echoes again.
_FEW = 4  # Echoes.
_MASKED, _UNSETTLED = 4e-3, 1.2e-5  # Of an echo's energy: what a fit may leave of it if half of the frame is masked.
_SIDEBANDS = 3e-7  # No radio or channel holds a path's gain steadier than this, -65 dB.


@helper
def shadow(echo: np.record, echoes: np.ndarray, cells: float, now: np.record) -> float:
    """The most that another echo's changes within the frame leave at this one's place. They keep to its delay.

    What its spread shapes miss is about as far below them as they are below it, and lies within a few cells. A mask
    slows the fit, which leaves errors along an echo's delay and its Doppler, and fainter ones anywhere if it
    has laboured. Phase noise that was not followed gives the leakage sidebands, which come in pairs.
    """
    most, odds = 0.0, (now.masked / (1 - now.masked)) ** 2
    for other in echoes:
        later, faster = abs(echo.delay - other.delay), abs(echo.doppler - other.doppler) * cells
        if other.energy > 4 * echo.energy:
            left = _MASKED if min(later, faster) < 2 else _UNSETTLED * (now.work > _LABOURED)
            most = max(most, other.energy * left * odds * max(1, 4 * odds))
        if other.row == echo.row and other.energy > 10 * echo.energy and later < 0.5:
            most = max(most, other.energy * _SIDEBANDS, other.spread**2 / other.energy * (faster < 5))
        mirrored = max(abs(echo.delay - now.leakage), later, abs(echo.doppler + other.doppler) * cells) < 0.5
        if mirrored and (faster > 0.5 or now.masked > 0.2):  # Under a large mask its slow drift stays too.
            most = max(most, 2 * other.energy)
    return most


@helper
def share(index: int, echoes: np.ndarray, amplitudes: np.ndarray, cells: float, frames: int) -> float:
    """An echo's energy. The parts of a body overlap, so each has half of what it adds to another, or takes from it."""
    echo, energy = echoes[index], echoes[index].energy
    for k in range(len(echoes) * echo.packed):
        later, faster = echoes[k].delay - echo.delay, (echoes[k].doppler - echo.doppler) * cells
        if k != index and echoes[k].row == echo.row and max(abs(later), abs(faster)) < _OVERLAPPING:
            for path in range(amplitudes.shape[2]):
                product = (amplitudes[index, 0, path].conjugate() * amplitudes[k, 0, path]).real
                energy += frames * product * np.sinc(later) * np.sinc(faster)
    return max(energy, echo.energy / 4)


@helper
def _is_smeared(host: np.record, echoes: np.ndarray, now: np.record) -> bool:
    """Whether the search has laboured on a strong echo, and found a row of taps. A spread echo is two of those."""
    count, energy = 0, host.energy
    for echo in echoes:
        if 0.5 < abs(echo.delay - host.delay) < _REACH and abs(echo.doppler - host.doppler) < 0.5 + (echo.spread > 0):
            count, energy = (
                count + 1 + (echo.spread > 0),
                energy + echo.energy * (abs(echo.delay - host.delay) < _SPLIT),
            )
    if now.stopped and not now.masked and len(echoes) <= _FEW:  # Nothing else can have used up the work.
        return count > 0
    return count > 1 and now.work > (_UNDER_MASKS if now.masked else _LABOURED) and energy > _SMEARING * now.noise


@helper
def _alignment(echo: np.record, host: np.record, ratio: complex, now: np.record) -> int:
    """1 if `echo` has the Doppler and the phase of `host`, -1 if it has the opposite phase, and otherwise 0."""
    loose = 0.1 if now.work > _LABOURED / 2 and not host.packed else 0.0  # For a filter that changes a little.
    if (echo.doppler - host.doppler) ** 2 > 9 * now.noise * (echo.doppler_variance + host.doppler_variance) + loose**2:
        return 0
    slack = (0.02 + loose) ** 2 + 4.5 * now.noise * (1 / echo.power + 1 / host.power)
    return 0 if ratio.imag**2 > slack * (ratio.real**2 + ratio.imag**2) else 1 if ratio.real > 0 else -1


@helper
def join_taps(
    echoes: np.ndarray, amplitudes: np.ndarray, now: np.record, frames: int, delays: np.ndarray, energies: np.ndarray
) -> bool:
    """Change the delays and energies to report. A tap gives its energy to its host, and is left with none.

    An echo has taps if at least two others line up with it. Returns whether any is smeared.
    """
    any_smeared = False
    for index in range(len(echoes)):
        host, weight = echoes[index], np.sqrt(echoes[index].energy)
        smeared = frames == 1 and _is_smeared(host, echoes, now)
        any_smeared, evidence = any_smeared or smeared, 2 * smeared
        for joining in range(2):
            for other in range(len(echoes) * (energies[index] > 0 and evidence >= 2 * joining)):
                echo = echoes[other]
                later, faster = abs(echo.delay - host.delay), abs(echo.doppler - host.doppler)
                # The sidelobes of a smeared echo's errors can be as high as its own.
                under = echo.energy * max(np.pi * later, 1) ** 2 * max(np.pi * faster, 1) ** 2 < host.energy
                tail = smeared and under and faster < _REACH
                if echo.row != host.row or echo.energy >= host.energy or later > _REACH * (1 + tail):
                    continue
                side = _alignment(echo, host, amplitudes[other, 0, 0] * amplitudes[index, 0, 0].conjugate(), now)
                halves, faint = side > 0 and later < _SPLIT, 30 * echo.energy < host.energy
                evidence += abs(side) + halves
                # A faint tap, or one of a smeared echo, has no phase to go by.
                if joining and (side or tail or faster < 0.5 * (smeared or faint) + 3 * (smeared and faint)):
                    weight += np.sqrt(echo.energy) * halves
                    delays[index] += (echo.delay - delays[index]) * np.sqrt(echo.energy) * halves / weight
                    energies[index], energies[other] = energies[index] + energies[other], 0
    return any_smeared
