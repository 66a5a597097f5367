"""One propagation path gives one detection, though the fit may need several echoes for it.

A path that changes within the frame leaves faint echoes beside it, at its own delay. And a filter with real taps, such
as a resampler, splits a path into a row of echoes. Those keep its Doppler, and its phase or the opposite one, which
separate targets seldom do. A filter that changes within the frame *smears* the path, and keeps neither exactly.
"""

import numpy as np

from .._compute.kernel import helper
from .._fit.geometry import Geometry, delay_cells, doppler_cells
from .._fit.neighbours import SPREAD_REACH, missed_by_shapes

# What is reported of one fitted echo.
PATH = np.dtype(
    [
        ("delay", "f8"),
        ("energy", "f8"),
        ("power", "f8"),  # What no other path could explain instead.
        ("joined", "?"),  # It is a part of another echo's path.
    ],
    align=True,
)

_OVERLAPPING = 2.5  # Cells, beyond which two main lobes have under 2 % in common.
_LEAST_SHARE = 0.25  # Of its own energy, which a part of an extended target keeps.

_SAME = 0.5  # Cells of delay, or bins of Doppler.
_MUCH_WEAKER = 0.1
_STEADIEST = 3e-7  # No radio or channel holds a path's gain steadier than this, -65 dB.

_FILTER_REACH = 10.0  # Cells within which a filter's taps lie,
_HALVES = 1.4  # and within which two of them are the halves of its main lobe.
_FAINT_TAP = 1 / 30  # Of the path's energy. A fainter tap has no phase to go by.
_ENOUGH_TAPS = 2  # That must line up with a path.
_DEVIATIONS = 3.0  # By which a tap's Doppler and phase may differ from its path's in noise,
_PHASE_SLACK = 0.02  # and the radians by which its phase may beside that.
_CHANGING_SLACK = 0.1  # Bins and radians more, if the filter changes a little.
_SMEARING = 4e4  # The energy, in noise powers, from which a path's smear stands out of the noise.
_SMEAR_BINS = 3.0  # Of Doppler, within which a smeared path's faint taps lie.


@helper
def _own_energy(geometry: Geometry, slot: int, echoes: np.ndarray, amplitudes: np.ndarray) -> float:
    """The parts of an extended target overlap, so each has half of what it adds to another, or takes from it."""
    echo = echoes[slot]
    if not echo.anchored:
        return echo.energy
    energy = echo.energy
    for index, other in enumerate(echoes):
        later, faster = delay_cells(geometry, echo, other), doppler_cells(geometry, echo, other)
        if index != slot and other.row == echo.row and max(later, faster) < _OVERLAPPING:
            overlap = geometry.frames * np.sinc(later) * np.sinc(faster)
            for path in range(amplitudes.shape[2]):
                energy += overlap * (amplitudes[slot, 0, path].conjugate() * amplitudes[index, 0, path]).real
    return max(energy, _LEAST_SHARE * echo.energy)


@helper
def _is_left_by_motion(geometry: Geometry, echo: np.record, echoes: np.ndarray) -> bool:
    """Whether an echo is no more than what a stronger one's changes within the frame leave at its delay."""
    for host in echoes:
        same_delay = host.row == echo.row and delay_cells(geometry, echo, host) < _SAME
        if same_delay and echo.energy < _MUCH_WEAKER * host.energy:
            if echo.power < _STEADIEST * host.energy:
                return True
            if echo.power < missed_by_shapes(host) and doppler_cells(geometry, echo, host) < SPREAD_REACH:
                return True
    return False


@helper
def _is_in_row(geometry: Geometry, host: np.record, echo: np.record) -> bool:
    """Whether an echo lies where a tap of the host's filter would."""
    dopplers = _SAME + (1.0 if echo.spread else 0.0)
    later = delay_cells(geometry, host, echo)
    return echo.row == host.row and _SAME < later < _FILTER_REACH and abs(echo.doppler - host.doppler) < dopplers


@helper
def _doppler_slack(host: np.record, echo: np.record, noise: float) -> float:
    """The square of what noise allows between two Dopplers."""
    return _DEVIATIONS**2 * noise * (echo.doppler_variance + host.doppler_variance)


@helper
def _filter_changes(geometry: Geometry, host: np.record, echoes: np.ndarray, noise: float) -> bool:
    """Whether the row beside an echo is nearly steady, but not quite."""
    if host.anchored:
        return False
    for echo in echoes:
        if echo.energy < host.energy and _is_in_row(geometry, host, echo):
            apart = (echo.doppler - host.doppler) ** 2
            slack = _doppler_slack(host, echo, noise)
            if apart < slack + _CHANGING_SLACK**2 and (echo.spread or apart > slack):
                return True
    return False


@helper
def _alignment(host: np.record, echo: np.record, ratio: complex, noise: float, loose: float) -> int:
    """1 if an echo has the host's Doppler and phase, -1 if it has that Doppler and the opposite phase, and else 0.

    `ratio` has the phase between their amplitudes.
    """
    if (echo.doppler - host.doppler) ** 2 > _doppler_slack(host, echo, noise) + loose**2:
        return 0
    phase_variance = noise / 2 * (1 / echo.power + 1 / host.power)
    slack = (_PHASE_SLACK + loose) ** 2 + _DEVIATIONS**2 * phase_variance
    if ratio.imag**2 > slack * (ratio.real**2 + ratio.imag**2):
        return 0
    return 1 if ratio.real > 0 else -1


@helper
def _leaves_a_peak(geometry: Geometry, host: np.record, outcome: np.record) -> bool:
    """Whether the final residual has a peak where the tails of an echo's filter would lie."""
    later = abs(outcome.left_delay - host.delay) / geometry.samples_per_cell
    faster = abs(outcome.left_doppler - host.doppler)
    return outcome.exhausted and later < 2 * _FILTER_REACH and faster < _FILTER_REACH


@helper
def _is_smeared(
    geometry: Geometry, slot: int, echoes: np.ndarray, amplitudes: np.ndarray, noise: float, outcome: np.record
) -> bool:
    """Whether a strong echo and the row beside it are a continuum, and no separate points.

    One sign of that is a main lobe that takes two points of one phase. The other is a peak that they do not explain.
    """
    host = echoes[slot]
    taps = 0
    energy = host.energy
    has_wide_lobe = False
    for index, echo in enumerate(echoes):
        if not _is_in_row(geometry, host, echo):
            continue
        taps += 1
        if delay_cells(geometry, host, echo) < _HALVES and echo.energy > _FAINT_TAP * host.energy:
            energy += echo.energy
            ratio = amplitudes[index, 0, 0] * amplitudes[slot, 0, 0].conjugate()
            has_wide_lobe |= _alignment(host, echo, ratio, noise, _CHANGING_SLACK) > 0
    if geometry.frames > 1 or energy < _SMEARING * noise:
        return False
    return (has_wide_lobe and taps >= _ENOUGH_TAPS) or (taps > 0 and _leaves_a_peak(geometry, host, outcome))


@helper
def _join_taps(
    geometry: Geometry,
    slot: int,
    echoes: np.ndarray,
    amplitudes: np.ndarray,
    noise: float,
    smeared: bool,
    paths: np.ndarray,
) -> None:
    """If an echo has taps, give their energy to its path."""
    host, path = echoes[slot], paths[slot]
    loose = _CHANGING_SLACK if smeared or _filter_changes(geometry, host, echoes, noise) else 0.0
    evidence = _ENOUGH_TAPS if smeared else 0
    weight = np.sqrt(host.energy)
    for joining in (False, True):  # The first pass gathers the evidence.
        if joining and evidence < _ENOUGH_TAPS:
            return
        for index, echo in enumerate(echoes):
            if echo.row != host.row or echo.energy >= host.energy:
                continue
            later, faster = delay_cells(geometry, host, echo), abs(echo.doppler - host.doppler)
            # The sidelobes of a smeared path's errors can be as high as its own.
            sidelobe = 1 / (max(np.pi * later, 1) * max(np.pi * faster, 1)) ** 2
            is_tail = smeared and echo.energy < sidelobe * host.energy and faster < _FILTER_REACH
            if later > (2 * _FILTER_REACH if is_tail else _FILTER_REACH):
                continue
            ratio = amplitudes[index, 0, 0] * amplitudes[slot, 0, 0].conjugate()
            alignment = _alignment(host, echo, ratio, noise, loose)
            is_other_half = alignment > 0 and later < _HALVES
            if not joining:
                evidence += 2 if is_other_half else abs(alignment)
                continue
            is_faint = echo.energy < _FAINT_TAP * host.energy
            reach = (_SAME if smeared or is_faint else 0.0) + (_SMEAR_BINS if smeared and is_faint else 0.0)
            if not (alignment or is_tail or faster < reach):
                continue
            if is_other_half:
                weight += np.sqrt(echo.energy)
                path.delay += (echo.delay - path.delay) * np.sqrt(echo.energy) / weight
            if not paths[index].joined:
                paths[index].joined = True
                path.energy += paths[index].energy
                path.power = host.energy  # Its own taps are no rivals.


@helper
def find_paths(
    geometry: Geometry, echoes: np.ndarray, amplitudes: np.ndarray, noise: float, outcome: np.record, paths: np.ndarray
) -> bool:
    """Fill `paths` for one frame's echoes. Returns whether any is smeared."""
    for slot, echo in enumerate(echoes):
        path = paths[slot]
        path.delay = echo.delay
        path.energy = _own_energy(geometry, slot, echoes, amplitudes)
        # Two strong neighbours that the minor cycle has kept, with its hysteresis, must not silence each other.
        path.power = max(echo.power, min(2 * echo.power, _LEAST_SHARE * echo.energy))
        path.joined = _is_left_by_motion(geometry, echo, echoes)
    any_smeared = False
    for slot in range(len(echoes)):
        smeared = _is_smeared(geometry, slot, echoes, amplitudes, noise, outcome)
        any_smeared |= smeared
        if not paths[slot].joined:
            _join_taps(geometry, slot, echoes, amplitudes, noise, smeared, paths)
    return any_smeared
