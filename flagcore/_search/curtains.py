"""Step 1: find curtains. Multiplied by the conjugate chirp, an echo is a tone at doppler - xi * delay.

From one frame of a group to the next, an echo only turns in phase. So each tone is transformed across the frames too,
and keeps its best turn.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.special

from .._compute.fft import fast_size
from .._compute.kernel import helper, inner_kernel
from .._compute.lanes import aligned, mix_down, planes_of
from .._compute.plans import Plan, plan, transform
from .._echo.layout import Layout
from .._echo.ramps import shifted
from .._echo.region import Region
from .._echo.waveforms import Waveforms
from .._fit.echoes import Batch
from .._fit.fit import Fit
from .._fit.grow import TIER
from .across import ABREAST, Across, add_powers
from .spectra import highest, mean_power, vertex

# A curtain to search. `tone` is in Doppler bins, and `turn` in cycles from one frame of a group to the next. `power`
# is summed over the frames and channels.
CURTAIN = np.dtype([("frame", "i8"), ("row", "i8"), ("tone", "f8"), ("turn", "f8"), ("power", "f8")])
_FEWEST, _MOST_FOR_NOISE, _MOST = 3, 12, 32  # Curtains for one frame in one round.
_BOOST = 3.0  # Subtracting an echo takes half of any other on its curtain, so weak tones there count for more.


def delay_phases(waveforms: Waveforms, region: Region) -> int:
    """How many fractions of a sample need a chirp of their own.

    A chirp that sweeps the band once, from edge to edge, stays a tone at any delay, so one serves. Any other
    jumps in phase where it wraps round the band's edge, and needs a chirp for each quarter of a sample.
    """
    delay = (abs(region.min_delay) + abs(region.max_delay)) // 4 + 0.5
    for xi, q in waveforms.curtains:
        time = np.linspace(0, waveforms.length, 2048, endpoint=False)
        frequency = (xi * (time - delay) + q / 2) / waveforms.length
        wraps = np.floor(frequency + 0.5)
        if abs(np.mean(np.exp(1j * np.pi * wraps))) < 0.9 or abs(xi) > 1:
            return 4
    return 1


class Line(NamedTuple):
    """The searched cells of the transforms. Entry i of each array belongs to template i."""

    rows: np.ndarray
    rates: np.ndarray  # xi of each row
    gates: np.ndarray  # The power that a tone needs, in noise powers.
    first: np.ndarray
    last: np.ndarray
    spacing: float  # Doppler bins from one cell to the next
    channels: int


class Work(NamedTuple):
    chirps: np.ndarray  # [template], as planes
    step: int  # Samples that are summed before the transform: only slow tones matter.
    plan: Plan
    sums: np.ndarray  # It keeps its zeros.
    spectra: np.ndarray  # [look, 1, cell]
    across: Across
    by_turn: np.ndarray  # [cell, turn]: the powers of a few tones
    powers: np.ndarray  # [template, cell]: of the last frame's tones, as the mean over the channels,
    turns: np.ndarray  # and their turns.


@helper
def _best_turns(first: int, end: int, channels: int, work: Work, powers: np.ndarray, turns: np.ndarray) -> None:
    for start in range(first, end, ABREAST):
        some = work.by_turn[: min(ABREAST, end - start)]
        add_powers(work.spectra, channels, start, work.across, False, some)
        for index, line in enumerate(some):
            best, top = 1, highest(line[1:-1])
            while line[best] < top:
                best += 1
            shift, powers[start + index] = vertex(line[best - 1], top, line[best + 1])
            turns[start + index] = (best + shift - len(line) // 2) / (len(line) - 3)


@helper
def _measure(looks: np.ndarray, size: int, line: Line, work: Work) -> None:
    """Fill `work.powers` and `work.turns` from one frame's planes."""
    for template, chirp in enumerate(work.chirps):
        for look, spectrum in enumerate(work.spectra):
            mix_down(looks[look], chirp, work.step, work.sums[: -(-size // work.step)])
            transform(work.plan, work.sums, spectrum[0])
        powers, turns = work.powers[template], work.turns[template]
        mean_power(work.spectra[: line.channels, 0], powers)
        if len(work.spectra) > line.channels:
            _best_turns(line.first[template] - 1, line.last[template] + 2, line.channels, work, powers, turns)


@helper
def _is_known(tone: float, row: int, line: Line, length: int, found: np.ndarray) -> bool:
    """Whether an echo has been found on this curtain."""
    known = False
    for echo in found:
        known |= echo.row == row and (tone - echo.doppler + line.rates[row] * echo.delay + 1) % length < 2
    return known


@helper
def _insert(best: np.ndarray, count: int, row: int, tone: float, turn: float, power: float) -> int:
    """Keep `best` sorted by power, with one entry for tones that coincide. Returns the new count."""
    place = min(count, len(best) - 1)
    for index in range(count):
        if best[index].row == row and abs(best[index].tone - tone) < 0.12:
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


@inner_kernel
def _search(batch: Batch, frames: np.ndarray, line: Line, work: Work, most: int, out: np.ndarray, seen: tuple) -> int:
    """Write each frame's best tones above the gate, and return their count. `seen` gets what `CurtainSearch` keeps."""
    (model, limits, echoes, _, state, residuals), (strongest, counts), total = batch, seen, 0
    for frame in frames:
        _measure(residuals[frame], model.size, line, work)
        now, best, count = state[frame], out[total : total + most], 0
        found, strongest[frame] = echoes[frame, : now.count], 0
        faintest = now.strongest / limits.dynamic_range / 8 / line.channels
        for template, row in enumerate(line.rows):
            powers, turns = work.powers[template], work.turns[template]
            gate, top = max(line.gates[template] * now.noise, faintest), highest(powers)
            strongest[frame] = max(strongest[frame], line.channels * top * (top > max(2 * gate, 4 * faintest)))
            lowest = 0.85 * gate / (_BOOST if len(found) else 1)
            for cell in range(line.first[template], line.last[template] + 1 if top > lowest else -len(powers)):
                if powers[cell] < lowest or powers[cell] < powers[cell - 1] or powers[cell] <= powers[cell + 1]:
                    continue
                shift, power = vertex(powers[cell - 1], powers[cell], powers[cell + 1])
                tone = (cell + shift) * line.spacing
                boost = _BOOST if _is_known(tone, row, line, model.length, found) else 1.0
                if (power - now.noise) * boost > gate - now.noise:
                    count = _insert(best, count, row, tone, turns[cell], line.channels * power)
        least, many = TIER * best[0].power, 0
        for curtain in best[:count]:
            many += curtain.power > max(limits.threshold * now.noise, 4 * faintest * line.channels, least)
            curtain.frame, total = frame, total + (curtain.power >= least and not now.stopped)
        counts[frame] = -(-many * len(line.rates) // len(line.rows))
    return total


def _gate(level: float, layout: Layout) -> float:
    """The mean power over the channels that a tone needs, in noise powers.

    The chirp holds half of an echo's energy. The gate passes nine in ten of the echoes that just reach `level`, and
    nearly all stronger ones.
    """
    half = level / 2 / layout.senders
    return (max(math.sqrt(half) - 0.7, 0.5) ** 2 + 0.9 * (layout.channels - 1)) / layout.channels


def _chirps(waveforms: Waveforms, phases: int) -> np.ndarray:
    """Each row's, as it arrives at each fraction of a sample, with the tone of that fraction taken out."""
    delays = [(row, xi, phase / phases) for row, (xi, _) in enumerate(waveforms.curtains) for phase in range(phases)]
    return planes_of(
        np.array([shifted(waveforms.curtain(row, late), xi * late / waveforms.length) for row, xi, late in delays])
    )


class CurtainSearch:
    """One transform a frame and template, at half-bin spacing, over the tones that the region can hold.

    `level` is the detection threshold in noise powers. With a `row`, the other rows' tones must be clearly there.
    A call leaves each frame's highest `clear` tone anywhere, as a power, and the `counts` of those in the region.
    """

    def __init__(
        self, waveforms: Waveforms, region: Region, batch: int, level: float, layout: Layout, row: int = -1
    ) -> None:
        gates = np.full(waveforms.count, _gate(level, layout))
        if row >= 0 and layout.senders == 1:
            gates[np.arange(waveforms.count) != row] = level / layout.channels
        length, size = waveforms.length, waveforms.frame_length
        self.phases = delay_phases(waveforms, region)
        rates = np.array([xi for xi, _ in waveforms.curtains])
        rows = np.repeat(np.arange(waveforms.count), self.phases)
        chirps = waveforms.once(_chirps, self.phases)
        tones = np.array([region.tones(rates[each]) for each in rows])
        # Summing `step` samples costs the fastest tone sinc(step tone / N): at most 0.6 dB, in the zone's corners.
        step = 2 ** int(np.clip(math.log2(length / (5 * np.abs(tones).max() + 24)), 0, 10))
        cells = fast_size(2 * -(-size // step))
        spacing = length / (cells * step)
        first = np.maximum(np.floor(tones[:, 0] / spacing), -cells // 2).astype(int)
        last = np.minimum(np.ceil(tones[:, 1] / spacing), cells // 2).astype(int)
        whole = np.abs(tones).max(axis=1) > length / 2  # The tones wrap round the band.
        first[whole], last[whole] = -cells // 2, cells // 2
        chances = scipy.special.gammaincc(layout.channels, layout.channels * gates[rows])
        by_noise = np.sum((last - first) * chances) * (2 * layout.frames - 1)  # About how many tones pass the gate.
        self._fewest = min(_FEWEST + 3 * by_noise, _MOST_FOR_NOISE * layout.frames)
        self._line = Line(rows, rates, gates[rows], first, last, spacing, layout.channels)
        self.clear, self.counts, self._curtains = np.zeros(batch), np.zeros(batch), np.zeros(batch * _MOST, CURTAIN)
        looks, turns = layout.frames * layout.channels, fast_size(2 * layout.frames)
        across = Across.of(np.arange(layout.frames), turns, np.full(turns + 3, 1 / looks))
        spectra = aligned(cells, "c8"), aligned((looks, 1, cells), "c8"), across, aligned((ABREAST, turns + 3))
        self._work = Work(chirps, step, plan(cells), *spectra, *aligned((2, len(rows), cells)))

    def __call__(self, fit: Fit, frames: np.ndarray, more: float = 0) -> np.ndarray:
        """The frames' curtains, best first in each: as many as noise may give and a few, and so many `more`."""
        most, seen = int(min(self._fewest + more, _MOST)), (self.clear, self.counts)
        return self._curtains[: _search(fit.batch, frames, self._line, self._work, most, self._curtains, seen)]

    def line(self, fit: Fit, row: int) -> tuple[np.ndarray, np.ndarray, float]:
        """For display: the tones of the first frame in bins, their powers, and the gate in noise powers."""
        template = row * self.phases
        cells = np.arange(self._line.first[template], self._line.last[template] + 1)
        self(fit, np.zeros(1, np.int64))
        powers = self._work.powers[template : template + self.phases][:, cells]
        return cells * self._line.spacing, powers.max(axis=0), float(self._line.gates[template])
