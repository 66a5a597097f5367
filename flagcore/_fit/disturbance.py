"""The one test for an echo.

An echo's `power` is the energy that it explains and its neighbours cannot. Over the variance of the correlation at its
cell, that is the logarithm of its likelihood ratio. We call that variance the *disturbance*, so an echo is one with

    power > threshold * disturbance

The minor cycle admits and prunes echoes by this test, and the report applies it once more to the final fit. The report
also takes an echo's standard deviations from its disturbance, and drops a bare chirp, which is no Flag at any power
(`_report/selection.py`).

The disturbance is the noise plus a variance for each other cause of error. Some causes are known by the most power that
they can give a cell. Such a bound, divided by the threshold, takes the place of a variance. A cause that adds the
amplitude b coherently has the bound 2 b sqrt(power).

To add a cause:

1. Write a function that gives its variance at a cell. Constants of the set are in `Geometry`, and what has been
   measured is in `Conditions` for a frame, or in ECHO for one echo.
2. Mind what is known of the cell. A candidate has only its sequence, delay and Doppler. An admitted echo has its
   energy and power too. What `inspection` measures is 0 until the report.
3. Add it in `disturbance`: to `in_the_residual` if it is measured in the blanked residual, or else to the last sum.
4. Give it a test in `tests/core/test_disturbance.py` that measures that variance in a simulation.
"""

from typing import NamedTuple

import numpy as np

from .._compute.kernel import helper
from .conditions import PHASE_STEP, SIDEBAND_BANDS, SIDEBAND_EDGES, Conditions
from .geometry import Geometry, delay_cells, doppler_cells, is_along_curtain, share_a_curtain

# The chirp's noise is a trimmed mean of about 70 tones, which has an error of 16 %. A CFAR threshold on that
# keeps its false-alarm rate only if the estimate is raised. Both margins were set on the bench's sweep of ghosts.
_CURTAIN_CFAR_MARGIN = 1.1
_EXCESS_CFAR_MARGIN = 1.2
_CHIRP_SHARE = 0.5  # Of a Flag's energy.

# The most power that an amplifier's distortion leaves at a cell of an echo's curtain, over the echo's: -57 dB.
_DISTORTION = 10 ** (-35 / 10)  # Over the signal. This is 5 dB more than the simulator's radios have.
_DISTORTION_IN_CHIRP = 0.014  # The share of a Flag's third-order distortion that is its own chirp, measured on n4096.
_LEFT_ON_CURTAIN = _DISTORTION * _DISTORTION_IN_CHIRP * _CHIRP_SHARE

# Removing a strong echo's phase noise gives a weak echo at its delay a twin at the opposite Doppler offset. That twin
# is taken to lie within this many cells of the strong echo, as the bench's sweep of ghosts bears out.
_MIRROR_CELLS = 0.4

# The leakage's phase is followed over 1 / PHASE_STEP of the band, which spreads an echo's image over so many samples on
# each side. At one of those cells, the image has 1 / PHASE_STEP of the amplitude of half of the echo's chirp.
_IMAGE_SAMPLES = PHASE_STEP + 1.0
_IMAGE = 2 * (_CHIRP_SHARE / 2 / PHASE_STEP) ** 2  # Of the echo's energy, with a margin of two.

# Blanking's sidelobes are known by their highest on one axis. A fit can raise them, by the echo's derivatives and
# by a neighbour that adds in phase. These multiples were set on the bench's sweep of ghosts.
_ON_AN_AXIS = 15.0
_OFF_THE_AXES = 2.0
# Of the echo's power, so that an equal echo can stay. A candidate has no such limit: it can wait for a later cycle.
_HIGHEST_SIDELOBE = 0.7


class Background(NamedTuple):
    """All that the test needs to know of one frame."""

    geometry: Geometry
    threshold: float
    noise: float  # The residual's power per sample, once all of the echoes are subtracted.
    table_error: float  # The variance that the table of the ambiguity function has added in the last minor cycle.
    sees_curtains: bool  # False if the frame was correlated with the peak sequence alone.
    echoes: np.ndarray
    conditions: Conditions


@helper
def stands_out(power: float, cell: np.record, background: Background) -> bool:
    """Whether an echo of this power, at the row, delay and Doppler of `cell`, is told from the disturbance there."""
    return power > background.threshold * disturbance(cell, background)


@helper
def disturbance(cell: np.record, background: Background) -> float:
    """The variance of the correlation at a cell, in units of an echo's energy. `cell` is a record of ECHO."""
    in_the_residual = (
        background.noise
        + curtain_noise(cell, background)
        + leftover_curtain(cell, background)
        + sideband_noise(cell, background)
        + repeating_noise(cell)
    )
    # Blanking leaves a share of an echo's amplitude to measure it by, and the fit scales the correlation back up.
    kept = 1 - background.conditions.blanking.share
    return (
        in_the_residual / kept**2
        + background.table_error
        + blanking_error(cell, background)
        + clutter_error(cell, background)
        + mirror_image(cell, background)
    )


@helper
def disturbance_of_form(echo: np.record, background: Background) -> float:
    """That against which `forms` chooses an echo's model: a point, a spread echo or two points.

    Its own sidebands do not count, since a close neighbour looks like those until it has been fitted. Its own
    blanking sidelobes do.
    """
    blanking = background.conditions.blanking
    sidebands = sideband_noise(echo, background) / (1 - blanking.share) ** 2
    own_sidelobes = echo.change * blanking_sidelobe(blanking, False, False, True) / background.threshold
    return disturbance(echo, background) - sidebands + own_sidelobes


@helper
def curtain_noise(cell: np.record, background: Background) -> float:
    """What the chirp sees beyond the mean noise: (its noise level around the cell's curtain - noise) / 2.

    That level is measured by `_search/curtains.py`, in the frames that hold interference or phase noise.
    A chirp gathers whatever lies along its path in time and frequency, such as the remains of an interferer or the
    curtains of a strong echo's phase noise. The peak sequence, which has the other half of the energy, sees the mean.
    """
    measured = background.conditions.curtain_noise[cell.row]
    if not (background.sees_curtains and measured.measured):
        return 0.0
    length = background.geometry.length
    from_first = (cell.doppler - measured.xi * cell.delay - measured.first_tone) % length
    band = int(from_first / measured.band_width)
    if band >= measured.bands:  # An echo outside the zone takes the level at the nearer end.
        beyond = from_first - measured.bands * measured.band_width
        band = measured.bands - 1 if beyond < length - from_first else 0
    excess = _CURTAIN_CFAR_MARGIN * measured.levels[band] - background.noise
    return _CHIRP_SHARE * _EXCESS_CFAR_MARGIN * max(excess, 0.0)


@helper
def leftover_curtain(cell: np.record, background: Background) -> float:
    """A distorted echo has a little more chirp than peak sequence, so its subtraction leaves some of its curtain.

    That adds coherently to a weaker echo on the curtain, which must then pass in one of two ways: by its peak sequence
    alone, or with the most amplitude that the curtain can have added taken off. The second spares the curtains of
    sources that are too weak to matter. Each way is stated as the variance that it adds to the noise.
    """
    if not (background.sees_curtains and cell.energy):  # A candidate has no energy until it is admitted.
        return 0.0
    leftover = 0.0  # An amplitude.
    for source in background.echoes:
        if source.energy > cell.energy and share_a_curtain(background.geometry, source, cell):
            leftover += np.sqrt(_LEFT_ON_CURTAIN * source.energy)
    if not leftover:
        return 0.0

    # sqrt(power) - leftover > sqrt(threshold * noise)
    needed = (np.sqrt(background.noise) + leftover / np.sqrt(background.threshold)) ** 2
    # in_peak_sequence > threshold * noise. The source explains none of that, so it is a share of the whole energy.
    in_peak_sequence = (1 - _CHIRP_SHARE) * max(1 - cell.missing_peak, 0.0) ** 2 * cell.energy
    if in_peak_sequence:
        needed = min(needed, background.noise * cell.power / in_peak_sequence)
    return max(needed - background.noise, 0.0)


@helper
def sideband_noise(cell: np.record, background: Background) -> float:
    """A strong echo's phase noise and fading: its measured sideband level, times its main lobe along the delays.

    Where the phase noise has been removed, it still counts at that very delay. The removal takes with it the half of a
    weak echo that changes the strong one's phase, and the other half cannot tell a Doppler offset from its opposite.
    """
    geometry = background.geometry
    variance = 0.0
    for source in background.conditions.sidebands:
        if not source.present:
            continue
        apart = delay_cells(geometry, source, cell)
        if apart < 1:
            offset = abs(cell.doppler - source.doppler)
            band = 0
            while band < SIDEBAND_BANDS - 1 and offset >= SIDEBAND_EDGES[band + 1]:
                band += 1
            width = _MIRROR_CELLS if band < source.removed else 1.0
            main_lobe = max(1 - (apart / width) ** 2, 0.0) ** 2  # A little wider than sinc^2.
            variance += source.levels[band] * main_lobe
    return variance


@helper
def repeating_noise(cell: np.record) -> float:
    """Noise that is the same in every frame, such as a transmitter's distortion, adds up over a CPI as an echo does."""
    return cell.repeating_noise


@helper
def blanking_sidelobe(blanking: np.record, same_delay: bool, same_doppler: bool, is_admitted: bool) -> float:
    """The most power that blanking spreads from an echo to another cell, over the echo's own."""
    sidelobe = _OFF_THE_AXES * (blanking.delay_sidelobe + blanking.doppler_sidelobe)
    if same_doppler:
        sidelobe += _ON_AN_AXIS * blanking.delay_sidelobe
    if same_delay:
        sidelobe += _ON_AN_AXIS * blanking.doppler_sidelobe
    sidelobe /= (1 - blanking.share) ** 2
    return min(sidelobe, _HIGHEST_SIDELOBE) if is_admitted else sidelobe


@helper
def blanking_error(cell: np.record, background: Background) -> float:
    """The table knows nothing of blanking, so it misses the sidelobes of whatever the last minor cycle changed.

    The bound is an echo's change times that sidelobe. Each major cycle subtracts the echoes from the weighted samples
    exactly, so the changes die away, and the fit ends at the weighted least-squares one.
    """
    blanking = background.conditions.blanking
    if not blanking.share:
        return 0.0
    bound = 0.0
    for echo in background.echoes:
        later = delay_cells(background.geometry, echo, cell)
        faster = doppler_cells(background.geometry, echo, cell)
        is_itself = later == 0 and faster == 0
        if not is_itself:
            bound = max(bound, echo.change * blanking_sidelobe(blanking, later < 1, faster < 1, cell.energy > 0))
    return bound / background.threshold


@helper
def mirror_image(cell: np.record, background: Background) -> float:
    """The leakage's phase is first measured with the echoes still in the frame, and takes up a little of each.

    A phase is real, so what it takes from one side of the leakage it also gives to the other. That image lies near the
    leakage's delay, on the curtain of the opposite delay and Doppler. Once it has been fitted as an echo, measuring the
    phase again no longer removes it.
    """
    leakage = background.conditions.sidebands[0]
    later = cell.delay - leakage.delay
    if not (leakage.present and leakage.removed and abs(later) < _IMAGE_SAMPLES):
        return 0.0
    bound = 0.0
    for source in background.echoes:
        step = later + source.delay - leakage.delay, cell.doppler + source.doppler
        if source.row == cell.row and is_along_curtain(background.geometry, cell.row, *step):
            bound += _IMAGE * source.energy
    return bound / background.threshold


@helper
def clutter_error(cell: np.record, background: Background) -> float:
    """A mover that was learned as clutter is subtracted from later frames too, and its negative looks like an echo.

    If the clutter holds the amplitude b of an echo whose amplitude is a, then b has added at most 2 a b to its power.
    So no echo passes of which the clutter holds half.
    """
    return 2 * np.sqrt(cell.clutter_imprint * cell.energy) / background.threshold
