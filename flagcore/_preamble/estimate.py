"""Step 3: fit a candidate's start, frequency and gain on the samples themselves, and judge it against what is left.

The fit is Gauss-Newton on three correlations: with the head, and with its derivatives by start and by frequency.
"""

from typing import NamedTuple

import numpy as np

from .._compute.kernel import helper, inner_kernel
from . import filters
from .cfar import MOSTLY_HEAD, Ladder, lagged, measure_noise, required_power
from .levels import SILENCE, energy
from .shapes import BY_FREQUENCY, BY_START, DECOY, HEAD, PHASES, RUN, Shapes, correlate
from .snr import noise_power

# A result's columns. The first six are those of the record.
FIELDS = ("start", "frequency", "phase", "amplitude", "snr_db", "sequence")
START, FREQUENCY, PHASE, AMPLITUDE, SNR_DB, ROW = range(6)
SCORE = 6  # The correlation's power over the residual's, by which overlapping results are ranked.
NEEDED = 7  # The share of the correlation's power that would just have passed the threshold.
UNMISTAKABLE = 8  # 1 if the head is most of what is there, and clearly more than its decoy. Or else 0.
COLUMNS = 9

_ROUNDS = 11
_SETTLED = 0.003  # The share of the power that the last step may add. That step is a thirtieth of a bin.
_TONE_SHARE = 0.4  # Of a window's energy.
_TONE_SAMPLES = 16  # Over which such a tone is taken as steady.
_DECOY_LEAD = 4.0  # In noise powers. Noise puts the decoy this far ahead of a true head at most once in 400 times.
_CLEAR_LEAD = 0.03  # Of the power: ten times what the fit's last step may add.
_NO_MIDDLE = 1e6  # A crest over this says that the head is silent in its middle.


class Model(NamedTuple):
    """All that the fit knows of the heads."""

    shapes: Shapes
    ladder: Ladder
    probes: np.ndarray
    first_probed: int
    gate: float  # A candidate with less power is not fitted.
    slack: int  # The most samples by which the fit may move a start.
    plain: bool  # Then the peak may be a cusp or a ridge, on which the fit need not settle.


class Fit(NamedTuple):
    """The window was taken at `place` and `frequency`. The rest of the way to the peak is linear."""

    place: int  # In PHASES of a sample.
    frequency: float
    scale: float  # What the window was divided by.
    gain: complex  # The correlation with the head.
    later: float  # In samples.
    faster: float  # In cycles over the head.
    rise: float  # The share of the power that those two add.


@helper
def _take(
    parts: np.ndarray, shapes: Shapes, row: int, frequency: float, window: np.ndarray, turns: np.ndarray
) -> float:
    """Fill `window` with the samples, turned back about the first, scaled, and with those over the crest pressed down.

    Returns what they were divided by.
    """
    size = window.shape[1]
    if shapes.crests[row] < _NO_MIDDLE:
        middle = parts[2 * (shapes.margin + shapes.length // 4) :]
        scale = np.sqrt(energy(middle, shapes.length // 2) / (shapes.length // 2) + SILENCE)
    else:
        scale = np.sqrt(energy(parts, size) / size + SILENCE)
    shrink = np.float32(1 / scale)
    crest = np.float32(shapes.crests[row])

    # The turn at a sample is that at the start of its run, times that within a run.
    cosines, sines = turns[0], turns[1]
    for_a_sample = np.exp(-2j * np.pi * frequency)
    for_a_run = 1 + 0j
    for n in range(RUN):
        cosines[n], sines[n] = for_a_run.real, for_a_run.imag
        for_a_run *= for_a_sample
    turn = 1 + 0j
    for first in range(0, size, RUN):
        given, real, imag = parts[2 * first :], window[0, first:], window[1, first:]
        c, s = np.float32(turn.real), np.float32(turn.imag)
        for n in range(RUN):
            a, b = given[2 * n] * shrink, given[2 * n + 1] * shrink
            weight = crest / max(a * a + b * b, crest)
            x, y = (c * cosines[n] - s * sines[n]) * weight, (c * sines[n] + s * cosines[n]) * weight
            real[n], imag[n] = a * x - b * y, a * y + b * x
        turn *= for_a_run
    return scale


@helper
def _remove_tone(window: np.ndarray) -> None:
    """Take out a tone that has a good part of the window's energy, such as the tail of a far stronger packet.

    It may swell or fade, so it is fitted anew every few samples. What that costs a white head is made up for.
    """
    size = window.shape[1]
    neighbours = lagged(window, size, 1)
    if abs(neighbours) <= _TONE_SHARE * lagged(window, size, 0).real:
        return
    back = neighbours.conjugate() / abs(neighbours)  # Turns the tone back by a sample.
    error = lagged(window, size, 4) * back**4
    back *= np.exp(-0.25j * np.arctan2(error.imag, error.real))
    for first in range(0, size, _TONE_SAMPLES):
        tone = 0j
        turn = 1 + 0j
        for n in range(first, first + _TONE_SAMPLES):
            tone += complex(window[0, n], window[1, n]) * turn / _TONE_SAMPLES
            turn *= back
        for n in range(first, first + _TONE_SAMPLES):
            left = (complex(window[0, n], window[1, n]) - tone) * (_TONE_SAMPLES / (_TONE_SAMPLES - 1))
            window[0, n], window[1, n] = left.real, left.imag
            tone *= back.conjugate()


@helper
def _fit_at(
    parts: np.ndarray, model: Model, row: int, place: int, frequency: float, window: np.ndarray, spare: np.ndarray
) -> Fit:
    """Take the window there, and solve for the step to the peak."""
    shapes = model.shapes
    sample, phase = divmod(place, PHASES)
    scale = _take(parts[2 * (sample - shapes.margin) :], shapes, row, frequency, window, spare)
    head_is_white = model.ladder.weights.shape[2] == 1
    if head_is_white:
        _remove_tone(window)
    tables = shapes.tables[row, phase]
    gain = correlate(window, tables[HEAD], 0)
    power = gain.real**2 + gain.imag**2 + 1e-30
    by_start = (correlate(window, tables[BY_START], 0) * gain.conjugate()).real / power
    by_frequency = (correlate(window, tables[BY_FREQUENCY], 0) * gain.conjugate()).real / power
    information = shapes.information[row, phase]
    determinant = information[0, 0] * information[1, 1] - information[0, 1] ** 2
    later = (information[1, 1] * by_start - information[0, 1] * by_frequency) / determinant
    faster = (information[0, 0] * by_frequency - information[0, 1] * by_start) / determinant
    return Fit(place, frequency, scale, gain, later, faster, later * by_start + faster * by_frequency)


@helper
def _height(fit: Fit) -> float:
    """The correlation's magnitude, on the samples' own scale."""
    return np.sqrt(fit.gain.real**2 + fit.gain.imag**2) * fit.scale


@helper
def _climb(parts: np.ndarray, model: Model, candidate: np.ndarray, window: np.ndarray, spare: np.ndarray) -> Fit:
    """Step until the fit has settled, or may go no further. `window` is left as the returned fit took it.

    A plain head whose fit has not settled on the best place that it saw is put there, as a matched filter would put it.
    """
    row = int(candidate[filters.ROW])
    first = int(candidate[filters.START] * PHASES)
    fit = best = _fit_at(parts, model, row, first, candidate[filters.FREQUENCY], window, spare)
    for _ in range(_ROUNDS):
        if not fit.rise >= _SETTLED:
            break
        damping = 1 / np.sqrt(max(fit.rise, 1.0))  # No step goes further than the main lobe is wide.
        place = fit.place + int(np.rint(damping * fit.later * PHASES))
        if abs(place - first) > model.slack * PHASES:
            break
        frequency = fit.frequency + damping * fit.faster / model.shapes.length
        fit = _fit_at(parts, model, row, place, frequency, window, spare)
        if _height(fit) > _height(best):
            best = fit
    is_on_top = fit.rise < _SETTLED and _height(fit) > (1 - _SETTLED) * _height(best)
    if is_on_top or not model.plain:
        return fit
    fit = _fit_at(parts, model, row, best.place, best.frequency, window, spare)
    return Fit(fit.place, fit.frequency, fit.scale, fit.gain, 0.0, 0.0, 0.0)


@helper
def _subtract(window: np.ndarray, tables: np.ndarray, fit: Fit) -> None:
    """Leave the residual in `window`."""
    c, s = np.float32(fit.gain.real), np.float32(fit.gain.imag)
    later, faster = np.float32(fit.later), np.float32(fit.faster)
    real, imag = window[0], window[1]
    for part in range(2):
        head, by_start, by_frequency = tables[HEAD, part], tables[BY_START, part], tables[BY_FREQUENCY, part]
        to_real, to_imag = (-s, c) if part else (c, s)
        for n in range(len(head)):
            fitted = head[n] + later * by_start[n] + faster * by_frequency[n]
            real[n] -= to_real * fitted
            imag[n] -= to_imag * fitted


@helper
def _power_before(parts: np.ndarray, shapes: Shapes, fit: Fit) -> float:
    """Over half a head's length, on the window's scale. The margin is left out: an earlier path may lie there."""
    count = shapes.length // 2
    first = fit.place // PHASES - shapes.margin - count
    return energy(parts[2 * first :], count) / count / fit.scale**2


@helper
def _beyond_decoy(tables: np.ndarray, fit: Fit, decoy: complex) -> float:
    """The power of the correlation with what the head has beside its decoy, such as the word after a tone.

    Several paths add up in a tone and not in a word, so the decoy may fit better than a head that is truly there.
    """
    overlap = correlate(tables[HEAD], tables[DECOY], 0)
    return abs(fit.gain - overlap.conjugate() * decoy) ** 2 / max(1 - abs(overlap) ** 2, _CLEAR_LEAD)


@helper
def _describe(shapes: Shapes, row: int, fit: Fit, origin: int, noise: float, result: np.ndarray) -> None:
    """Fill in the record's fields. `noise` is on the window's scale."""
    phase = fit.place % PHASES
    leans = shapes.leans[row, phase]
    gain = fit.gain * (1 + fit.rise / 2) / (1 + fit.later * leans[BY_START] + fit.faster * leans[BY_FREQUENCY])
    to_start = shapes.margin + phase / PHASES + fit.later  # From the window's first sample.
    gain *= np.exp(1j * np.pi * (2 * fit.frequency * to_start - fit.faster)) / shapes.norms[row, phase]
    head_energy = abs(gain) ** 2 * shapes.length
    result[START] = (origin * PHASES + fit.place) / PHASES + fit.later
    result[FREQUENCY] = fit.frequency + fit.faster / shapes.length
    result[PHASE] = np.arctan2(gain.imag, gain.real)
    result[AMPLITUDE] = abs(gain) * fit.scale
    result[SNR_DB] = 10 * np.log10(head_energy / (noise + 1e-14 * head_energy))
    result[ROW] = row


@inner_kernel
def fit_candidates(
    parts: np.ndarray,
    candidates: np.ndarray,
    model: Model,
    origins: np.ndarray,
    window: np.ndarray,
    spare: np.ndarray,
    noises: np.ndarray,
    results: np.ndarray,
) -> int:
    """Writes a result for each candidate that passes, and returns how many.

    A start in `parts`, plus its segment's entry in `origins`, is a start in the stream. `window` and `spare` are room
    for a window each, and `noises` for the ladder's estimates.
    """
    shapes = model.shapes
    count = 0
    for candidate in candidates:
        if candidate[filters.POWER] < model.gate:
            continue
        row = int(candidate[filters.ROW])
        fit = _climb(parts, model, candidate, window, spare)
        if not fit.rise < _SETTLED:
            continue
        tables = shapes.tables[row, fit.place % PHASES]
        power = (fit.gain.real**2 + fit.gain.imag**2) * (1 + fit.rise)
        decoy = correlate(window, tables[DECOY], 0)
        _subtract(window, tables, fit)
        measure_noise(model.ladder, row, window, shapes.margin, shapes.length, spare, noises)
        required = required_power(model.ladder, row, noises, _power_before(parts, shapes, fit))
        lead = (power - decoy.real**2 - decoy.imag**2) / noises[1]  # Over the decoy.
        if not power > required:
            continue
        is_decoy = lead < -_DECOY_LEAD
        if is_decoy and model.plain:
            is_decoy = _beyond_decoy(tables, fit, decoy) < model.ladder.levels[row] * noises[1]
        if is_decoy:
            continue
        noise = noise_power(shapes, model.probes[row], model.first_probed, window)
        result = results[count]
        _describe(shapes, row, fit, origins[int(candidate[filters.SEGMENT])], noise, result)
        result[SCORE] = power / noises[1]
        result[NEEDED] = required / power
        is_most = power > MOSTLY_HEAD * noises[0] * shapes.length
        is_ahead = lead > max(model.ladder.levels[row], _CLEAR_LEAD * result[SCORE])
        result[UNMISTAKABLE] = 1.0 if is_most and is_ahead else 0.0
        count += 1
    return count
