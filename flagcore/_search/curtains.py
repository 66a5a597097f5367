"""Step 1: find curtains. Multiplied by the conjugate chirp, an echo is a tone at doppler - xi * delay.

From one frame of a CPI to the next, an echo only turns in phase. So each tone is transformed across the frames too,
and keeps its best *turn*.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.special

from .._clean.levels import trimmed_mean
from .._compute.fft import fast_size
from .._compute.kernel import helper, inner_kernel
from .._compute.lanes import aligned, mix_down, planes_of
from .._compute.plans import Plan, plan, transform
from .._echo.layout import Layout
from .._echo.ramps import shifted
from .._echo.region import Region
from .._echo.waveforms import Waveforms
from .._fit.conditions import CURTAIN_BANDS, CURTAIN_NOISE
from .._fit.echoes import Echoes, highest_energy
from .._fit.minor_cycle import TIER
from .._fit.residuals import Residuals
from .across import ABREAST, Across, add_powers
from .spectra import highest, mean_power, vertex

CURTAIN = np.dtype(
    [
        ("frame", "i8"),
        ("row", "i8"),
        ("tone", "f8"),  # In Doppler bins.
        ("turn", "f8"),  # In cycles from one frame of a CPI to the next.
        ("power", "f8"),  # Summed over the looks.
    ]
)

# Curtains that are searched for one frame in one cycle: a few, three times what noise gives, and no more than these.
_FEWEST = 3
_MOST_FOR_NOISE = 12
_MOST = 32

_SHARED_BOOST = 3.0  # Subtracting an echo takes half of any other on its curtain, so weak tones there count for more.
_SAME_TONE = 0.12  # Bins, within which two templates have found one curtain.
_OFF_GRID = 0.85  # The least share of a tone's power at the nearest of cells that lie half a bin apart.
_CLEAR = 2.0  # Gates. A tone of more is no noise.
_FAINTEST = 1 / 8  # The power of a tone over that of its echo: a half, and a quarter of that on a shared curtain.
_GATE_MARGIN = 0.7  # Amplitudes of the noise. An echo's chirp shows less than its due by that much in one frame of ten.
_STRAIGHT = 0.9  # The share of its amplitude that a chirp must keep half a sample late, for one template to serve.

_NOISE_BAND = 24.0  # Tones for which one level of the curtain noise serves. It is measured over three such bands.


class Step1(NamedTuple):
    """The arrays but the first run along the frames that were searched."""

    curtains: np.ndarray  # Of CURTAIN, frame by frame, and the strongest first in each.
    clear_tones: np.ndarray  # The power of the highest tone anywhere, or 0 if that may be noise.
    strong_counts: np.ndarray  # How many of the curtains pass the detection threshold by themselves.


class _Line(NamedTuple):
    """The searched cells of the transforms. A *template* is one row's chirp at one fraction of a sample."""

    rows: np.ndarray  # [template]
    slopes: np.ndarray  # [row]: xi
    gates: np.ndarray  # [template]: the power that a tone needs, in noise powers.
    first: np.ndarray  # [template]: the region's first and last cell. They count back from the end if negative.
    last: np.ndarray
    spacing: float  # Doppler bins from one cell to the next.
    length: int
    size: int
    channels: int
    threshold: float
    dynamic_range: float


class _Work(NamedTuple):
    chirps: np.ndarray  # [template], as planes
    step: int  # Samples that are summed before the transform, since only slow tones matter.
    forward: Plan
    sums: np.ndarray  # It keeps its zeros.
    spectra: np.ndarray  # [look, 1, cell]
    across: Across
    by_turn: np.ndarray  # [cell, turn]: the powers of a few tones
    powers: np.ndarray  # [template, cell]: of the last frame's tones, as the mean over the channels,
    turns: np.ndarray  # and their turns.
    all_looks: np.ndarray  # [cell]: the mean power of one template's tones over all looks,
    window: np.ndarray  # and a run of those.


def delay_phases(waveforms: Waveforms, region: Region) -> int:
    """How many fractions of a sample need a chirp of their own.

    A chirp that sweeps the band once, from edge to edge, stays a tone at any delay, so one serves. Any other
    jumps in phase where it wraps round the band's edge, and needs a chirp for each quarter of a sample.
    """
    delay = (abs(region.min_delay) + abs(region.max_delay)) // 4 + 0.5
    time = np.linspace(0, waveforms.length, 2048, endpoint=False)
    for xi, q in waveforms.curtains:
        frequency = (xi * (time - delay) + q / 2) / waveforms.length
        wraps = np.floor(frequency + 0.5)
        if abs(np.mean(np.exp(1j * np.pi * wraps))) < _STRAIGHT or abs(xi) > 1:
            return 4
    return 1


@helper
def _best_turns(first: int, end: int, channels: int, work: _Work, powers: np.ndarray, turns: np.ndarray) -> None:
    for start in range(first, end, ABREAST):
        some = work.by_turn[: min(ABREAST, end - start)]
        add_powers(work.spectra, channels, start, work.across, False, some)
        for index, line in enumerate(some):
            top = highest(line[1:-1])
            best = 1
            while line[best] < top:
                best += 1
            shift, powers[start + index] = vertex(line[best - 1], top, line[best + 1])
            turns[start + index] = (best + shift - len(line) // 2) / (len(line) - 3)


@helper
def _measure_noise(line: _Line, template: int, work: _Work, out: np.record) -> None:
    """The level of the tones in `work.spectra`, band by band."""
    mean_power(work.spectra[:, 0], work.all_looks)
    cells, first = len(work.all_looks), line.first[template]
    searched = line.last[template] + 1 - first
    band_cells = max(int(_NOISE_BAND / line.spacing), -(-searched // CURTAIN_BANDS))
    window = work.window[: min(3 * band_cells, cells)]
    out.measured = True
    out.xi = line.slopes[line.rows[template]]
    out.first_tone = first * line.spacing
    out.band_width = band_cells * line.spacing
    out.bands = -(-searched // band_cells)
    for band in range(out.bands):
        cell = (first + (band - 1) * band_cells) % cells
        for n in range(len(window)):
            window[n] = work.all_looks[cell]
            cell = cell + 1 if cell + 1 < cells else 0
        out.levels[band] = trimmed_mean(window)


@helper
def _measure_tones(looks: np.ndarray, line: _Line, work: _Work, noise: np.ndarray) -> None:
    """Fill `work.powers` and `work.turns` from one frame, and each row's curtain `noise` unless that is empty."""
    summed = work.sums[: -(-line.size // work.step)]
    for template, chirp in enumerate(work.chirps):
        for look, spectrum in enumerate(work.spectra):
            mix_down(looks[look], chirp, work.step, summed)
            transform(work.forward, work.sums, spectrum[0])
        powers = work.powers[template]
        mean_power(work.spectra[: line.channels, 0], powers)
        is_integrated = len(work.spectra) > line.channels
        if is_integrated:
            first, end = line.first[template] - 1, line.last[template] + 2
            _best_turns(first, end, line.channels, work, powers, work.turns[template])
        row = line.rows[template]
        is_first_of_row = template == 0 or line.rows[template - 1] != row
        if len(noise) and is_first_of_row:
            _measure_noise(line, template, work, noise[row])


@helper
def _holds_an_echo(tone: float, row: int, line: _Line, echoes: np.ndarray) -> bool:
    for echo in echoes:
        apart = tone - (echo.doppler - line.slopes[row] * echo.delay)
        if echo.row == row and (apart + 1) % line.length < 2:
            return True
    return False


@helper
def _insert(best: np.ndarray, count: int, row: int, tone: float, turn: float, power: float) -> int:
    """Keep `best` sorted by power, with one entry for tones that coincide. Returns the new count."""
    place = min(count, len(best) - 1)
    for index in range(count):
        if best[index].row == row and abs(best[index].tone - tone) < _SAME_TONE:
            place = index
    if place < count and best[place].power >= power:
        return count
    count = max(count, place + 1)
    while place and best[place - 1].power < power:
        best[place] = best[place - 1]
        place -= 1
    new = best[place]
    new.row, new.tone, new.turn, new.power = row, tone, turn, power
    return count


@helper
def _noise_range(noise: float, curtain_noise: np.ndarray, row: int) -> tuple[float, float]:
    """The lowest and the highest level of one row's tones. `curtain_noise` is empty unless that has been measured."""
    if not len(curtain_noise):
        return noise, noise
    lowest, top = np.inf, noise
    for level in curtain_noise[row].levels[: curtain_noise[row].bands]:
        lowest, top = min(lowest, level), max(top, level)
    return max(lowest, noise), top


@helper
def _pick(
    line: _Line,
    work: _Work,
    mean_noise: float,
    curtain_noise: np.ndarray,
    faintest: float,
    echoes: np.ndarray,
    best: np.ndarray,
) -> tuple[int, float]:
    """Put the strongest tones over the gate in `best`. Returns their count, and the power of the clearest anywhere."""
    count = 0
    clearest = 0.0
    for template, row in enumerate(line.rows):
        powers = work.powers[template]
        noise, highest_noise = _noise_range(mean_noise, curtain_noise, row)
        gate = max(line.gates[template] * (mean_noise + noise) / 2, faintest)  # An echo must pass their mean.
        top = highest(powers)
        if top > _CLEAR * max(line.gates[template] * highest_noise, _CLEAR * faintest):
            clearest = max(clearest, line.channels * top)
        lowest = _OFF_GRID * gate / (_SHARED_BOOST if len(echoes) else 1)
        if top <= lowest:
            continue
        for cell in range(line.first[template], line.last[template] + 1):
            if powers[cell] < lowest or powers[cell] < powers[cell - 1] or powers[cell] <= powers[cell + 1]:
                continue
            shift, power = vertex(powers[cell - 1], powers[cell], powers[cell + 1])
            tone = (cell + shift) * line.spacing
            boost = _SHARED_BOOST if _holds_an_echo(tone, row, line, echoes) else 1.0
            if (power - noise) * boost > gate - noise:
                count = _insert(best, count, row, tone, work.turns[template, cell], line.channels * power)
    return count, clearest


@inner_kernel
def _search(
    planes: np.ndarray,
    levels: np.ndarray,
    frames: np.ndarray,
    known: np.ndarray,
    known_counts: np.ndarray,
    noise_wanted: np.ndarray,
    curtain_noise: np.ndarray,
    line: _Line,
    work: _Work,
    most: int,
    out: Step1,
) -> int:
    """Returns the count of curtains."""
    total = 0
    for position, frame in enumerate(frames):
        is_wanted = len(noise_wanted) > 0 and noise_wanted[frame]
        own_noise = curtain_noise[frame] if is_wanted else curtain_noise[0, :0]
        _measure_tones(planes[frame], line, work, own_noise)
        echoes = known[frame, : known_counts[frame]] if len(known_counts) else known[0, :0]
        noise = levels[frame].noise
        faintest = _FAINTEST * highest_energy(echoes) / line.dynamic_range / line.channels
        best = out.curtains[total : total + most]
        count, out.clear_tones[position] = _pick(line, work, noise, own_noise, faintest, echoes, best)

        strong = 0
        for curtain in best[:count]:
            if curtain.power < TIER * best[0].power:  # It may be a sidelobe.
                break
            curtain.frame = frame
            total += 1
            _, highest_noise = _noise_range(noise, own_noise, curtain.row)
            if curtain.power > max(line.threshold * highest_noise, _CLEAR**2 * faintest * line.channels):
                strong += 1
        templates_per_row = len(line.rows) // len(line.slopes)  # Each of them finds the same curtain.
        out.strong_counts[position] = -(-strong // templates_per_row)
    return total


def _gate(threshold: float, layout: Layout) -> float:
    """The mean power over the channels that a tone needs, in noise powers.

    The chirp holds half of an echo's energy. The gate passes nine in ten of the echoes that just reach the threshold,
    and nearly all stronger ones. Each further channel adds its noise.
    """
    chirp_amplitude = math.sqrt(threshold / 2 / layout.senders)
    return (max(chirp_amplitude - _GATE_MARGIN, 0.5) ** 2 + 0.9 * (layout.channels - 1)) / layout.channels


def _chirps(waveforms: Waveforms, phases: int) -> np.ndarray:
    """Each row's, as it arrives at each fraction of a sample, with the tone of that fraction taken out."""
    chirps = [
        shifted(waveforms.curtain(row, phase / phases), xi * phase / phases / waveforms.length)
        for row, (xi, _) in enumerate(waveforms.curtains)
        for phase in range(phases)
    ]
    return planes_of(np.array(chirps))


class CurtainSearch:
    """One transform for each look and template, at half-bin spacing, over the tones that the region can hold.

    `threshold` is in noise powers. With a `row`, the other rows' tones must pass it by themselves.
    """

    def __init__(
        self,
        waveforms: Waveforms,
        region: Region,
        threshold: float,
        layout: Layout,
        row: int = -1,
        dynamic_range: float = math.inf,
    ) -> None:
        length, size = waveforms.length, waveforms.frame_length
        self.phases = delay_phases(waveforms, region)
        slopes = np.array([xi for xi, _ in waveforms.curtains])
        rows = np.repeat(np.arange(waveforms.count), self.phases)
        gates = np.full(len(rows), _gate(threshold, layout))
        if row >= 0 and layout.senders == 1:
            gates[rows != row] = threshold / layout.channels

        tones = np.array([region.tones(slopes[each]) for each in rows])
        # Summing `step` samples costs the fastest tone sinc(step tone / N): at most 0.6 dB, in the zone's corners.
        step = 2 ** int(np.clip(math.log2(length / (5 * np.abs(tones).max() + 24)), 0, 10))
        cells = fast_size(2 * -(-size // step))
        spacing = length / (cells * step)
        first = np.maximum(np.floor(tones[:, 0] / spacing), -cells // 2).astype(int)
        last = np.minimum(np.ceil(tones[:, 1] / spacing), cells // 2).astype(int)
        wraps_round = np.abs(tones).max(axis=1) > length / 2
        first[wraps_round] = -cells // 2
        last[wraps_round] = cells // 2
        limits = float(threshold), float(dynamic_range)
        self._line = _Line(rows, slopes, gates, first, last, spacing, length, size, layout.channels, *limits)

        chances = scipy.special.gammaincc(layout.channels, layout.channels * gates)
        passed_by_noise = np.sum((last - first) * chances) * (2 * layout.frames - 1)
        self._fewest = min(_FEWEST + 3 * passed_by_noise, _MOST_FOR_NOISE * layout.frames)

        looks, turns = layout.frames * layout.channels, fast_size(2 * layout.frames)
        self._work = _Work(
            waveforms.once(_chirps, self.phases),
            step,
            plan(cells),
            aligned(cells, np.complex64),
            aligned((looks, 1, cells), np.complex64),
            Across.of(np.arange(layout.frames), turns, np.full(turns + 3, 1 / looks)),
            aligned((ABREAST, turns + 3)),
            *aligned((2, len(rows), cells)),
            *aligned((2, cells)),
        )
        self._no_echoes = Echoes.none(1)
        self._no_noise = np.zeros((1, 1), CURTAIN_NOISE)

    def __call__(
        self,
        residuals: Residuals,
        frames: np.ndarray,
        echoes: Echoes | None = None,
        more: float = 0,
        noise_wanted: np.ndarray | None = None,
        noise: np.ndarray | None = None,
    ) -> Step1:
        """As many curtains in each frame as noise may give and a few, and so many `more`.

        `echoes` are those that have been subtracted. `noise[frame, row]` is measured where `noise_wanted[frame]`.
        """
        most = int(min(self._fewest + more, _MOST))
        out = Step1(np.empty(len(frames) * most, CURTAIN), np.empty(len(frames)), np.empty(len(frames), np.int64))
        known = (echoes.records, echoes.counts) if echoes else (self._no_echoes.records, self._no_echoes.counts[:0])
        if noise is None or noise_wanted is None:
            noise_wanted, noise = np.zeros(0, bool), self._no_noise
        planes, levels = residuals.planes, residuals.levels
        count = _search(planes, levels, frames, *known, noise_wanted, noise, self._line, self._work, most, out)
        return Step1(out.curtains[:count], out.clear_tones, out.strong_counts)

    def line(self, residuals: Residuals, row: int) -> tuple[np.ndarray, np.ndarray, float]:
        """For display: the tones of the first frame in bins, their powers, and the gate in noise powers."""
        template = row * self.phases
        cells = np.arange(self._line.first[template], self._line.last[template] + 1)
        self(residuals, np.zeros(1, np.int64))
        powers = self._work.powers[template : template + self.phases][:, cells]
        return cells * self._line.spacing, powers.max(axis=0), float(self._line.gates[template])
