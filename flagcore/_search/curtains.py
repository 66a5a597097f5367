"""Step 1: find curtains. Multiplied by the conjugate chirp, an echo is a tone at doppler - xi * delay."""

import math
from typing import NamedTuple

import numpy as np
import scipy.special

from .._echo.layout import Layout
from .._echo.ramps import shifted
from .._echo.region import Region
from .._echo.waveforms import Waveforms
from .._fft import fast_size
from .._fit.echoes import Limits
from .._fit.fit import Fit
from .._kernel import helper, inner_kernel
from .._lanes import LANES, aligned, conj, mix_down, planes_of, put, take
from .._plans import Plan, plan, transform
from .slow_time import SlowTime, best_turns
from .spectra import highest, is_alone, mean_power, vertex

# A curtain to search. `tone` is in Doppler bins, and `turn` in cycles from one frame of a group to the next. `power`
# is summed over the frames and channels.
CURTAIN = np.dtype([("frame", "i8"), ("row", "i8"), ("tone", "f8"), ("turn", "f8"), ("power", "f8")])
MOST_CURTAINS = 32  # For one frame in one round.
_FEWEST_CURTAINS, _MOST_FOR_NOISE = 3, 12
_SPAN = 0.1  # A tone under this share of the best waits for a later round: it may be a sidelobe.
_BOOST = 3.0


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
    length: int
    fewest: int  # Curtains that a round may always take.
    channels: int
    work: float  # Of this step.


class Work(NamedTuple):
    chirps: np.ndarray  # [template], as planes
    step: int  # Samples that are summed before the transform: only slow tones matter.
    plan: Plan
    products: np.ndarray
    sums: np.ndarray  # It keeps its zeros.
    spectra: np.ndarray  # [look, cell]
    powers: np.ndarray  # [template, cell]: of the last frame's tones, as the mean over the channels,
    turns: np.ndarray  # and their turns.
    slow_time: SlowTime


@helper
def _dechirp(planes: np.ndarray, chirp: np.ndarray, work: Work) -> None:
    size, step = len(work.products), work.step
    if step >= LANES:
        mix_down(planes, chirp, step, work.sums[: -(-size // step)])
        return
    products = work.products if step > 1 else work.sums
    for n in range(0, size, LANES):
        put(products, n, take(planes, n) * conj(take(chirp, n)))
    for n in range(size // 2 * (step == 2)):
        work.sums[n] = products[2 * n] + products[2 * n + 1]
    for n in range(size // 4 * (step == 4)):
        work.sums[n] = products[4 * n] + products[4 * n + 1] + products[4 * n + 2] + products[4 * n + 3]


@helper
def _measure(looks: np.ndarray, line: Line, work: Work) -> None:
    """Fill `work.powers` and `work.turns` from one frame's planes."""
    for template, chirp in enumerate(work.chirps):
        for look, spectrum in enumerate(work.spectra):
            _dechirp(looks[look], chirp, work)
            transform(work.plan, work.sums, spectrum)
        mean_power(work.spectra[: line.channels], work.powers[template])
        if len(work.spectra) > line.channels:
            cells = line.first[template] - 1, line.last[template] + 2
            best_turns(work.spectra, cells, work.slow_time, work.powers[template], work.turns[template])


@helper
def _boost(tone: float, row: int, line: Line, found: np.ndarray) -> float:
    """Subtracting an echo takes half of any other on its curtain, so weak tones there count for more."""
    for echo in found:
        if echo.row == row:
            apart = (tone - echo.doppler + line.rates[row] * echo.delay) % line.length
            if min(apart, line.length - apart) < 1:
                return _BOOST
    return 1.0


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


@helper
def _clear_tone(powers: np.ndarray, top: float, least: float, spacing: float) -> float:
    """The power `top` of a line's highest cell, if it is over `least` and stands alone. Or else 0."""
    if top <= least:
        return 0.0
    cell = 0
    while powers[cell] < top:
        cell += 1
    return top * is_alone(powers, cell, 1 / spacing)


@inner_kernel
def _search(
    frames: np.ndarray,
    active: np.ndarray,
    line: Line,
    work: Work,
    echoes: np.ndarray,
    state: np.ndarray,
    limits: Limits,
    crowd: float,
    out: np.ndarray,
    strongest: np.ndarray,
    counts: np.ndarray,
) -> int:
    """Write each frame's best tones above the gate, and return their count.

    `strongest` gets the power of the frame's highest clear tone, whether the region can hold it or not. `counts` gets
    how many of its curtains are clear, up to a `crowd`.
    """
    total = 0
    for slot, frame in enumerate(active):
        _measure(frames[frame], line, work)
        now = state[frame]
        found, now.work, strongest[frame] = echoes[frame, : now.count], now.work + line.work, 0
        best, count = (
            out[total : total + int(min(line.fewest + crowd, MOST_CURTAINS) if crowd < np.inf else line.fewest)],
            0,
        )
        noise = now.noise * (1.4 if now.pilot < np.inf else 1.0)  # A pilot's noise all joins the chirps.
        faintest = now.strongest / limits.dynamic_range / 8 / line.channels
        for template, row in enumerate(line.rows):
            powers, turns = work.powers[template], work.turns[template]
            gate, top = max(line.gates[template] * noise, faintest), highest(powers)
            lowest = 0.85 * gate / (_BOOST if len(found) else 1)
            clear = _clear_tone(powers, top, max(2 * gate, 4 * faintest), line.spacing)
            strongest[frame] = max(strongest[frame], line.channels * clear)
            for cell in range(line.first[template], line.last[template] + 1 if top > lowest else -len(powers)):
                if powers[cell] < lowest or powers[cell] < powers[cell - 1] or powers[cell] <= powers[cell + 1]:
                    continue
                shift, power = vertex(powers[cell - 1], powers[cell], powers[cell + 1])
                tone = (cell + shift) * line.spacing
                if (power - noise) * _boost(tone, row, line, found) > gate - noise:
                    count = _insert(best, count, row, tone, turns[cell], line.channels * power)
        clear, many = max(limits.threshold * noise, 4 * faintest * line.channels, _SPAN * best[0].power), 0
        for index in range(count):
            many += best[index].power > clear
        counts[slot] = -(-many * len(line.rates) // len(line.rows))
        for index in range(count * (not now.stopped)):
            if best[index].power >= _SPAN * best[0].power:
                best[index].frame, total = frame, total + 1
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
    """

    def __init__(
        self,
        waveforms: Waveforms,
        region: Region,
        batch: int,
        level: float,
        layout: Layout,
        row: int = -1,
        fewest: int = 0,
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
        fewest = fewest or int(min(_FEWEST_CURTAINS + 3 * by_noise, _MOST_FOR_NOISE * layout.frames, MOST_CURTAINS))
        work = len(rows) * (0.5 + 2 * cells / size)
        self._line = Line(rows, rates, gates[rows], first, last, spacing, length, fewest, layout.channels, work)
        self.clear, self._curtains = np.zeros(batch), np.zeros(batch * MOST_CURTAINS, CURTAIN)
        products, sums = aligned(size + -size % LANES, np.complex64), aligned(cells, np.complex64)
        spectra, (powers, turns) = (
            aligned((layout.frames * layout.channels, cells), np.complex64),
            aligned((2, len(rows), cells)),
        )
        self._work = Work(chirps, step, plan(cells), products, sums, spectra, powers, turns, SlowTime.of(layout))

    def __call__(self, fit: Fit, active: np.ndarray, crowd: float = math.inf) -> tuple[np.ndarray, np.ndarray]:
        """The curtains of the `active` frames, best first in each, and how many clear ones each has, up to a `crowd`.

        `clear[frame]` is then the power of its strongest clear tone.
        """
        self.clear = self.clear if len(self.clear) == len(fit.state) else np.zeros(len(fit.state))
        counts, fitted = np.empty(len(active), np.int64), (fit.echoes, fit.state, fit.limits)
        count = _search(
            fit.frames, active, self._line, self._work, *fitted, float(crowd), self._curtains, self.clear, counts
        )
        return self._curtains[:count], counts

    def line(self, fit: Fit, row: int) -> tuple[np.ndarray, np.ndarray, float]:
        """For display: the tones of the first frame in bins, their powers, and the gate in noise powers."""
        template = row * self.phases
        cells = np.arange(self._line.first[template], self._line.last[template] + 1)
        self(fit, np.zeros(1, np.int64))
        powers = self._work.powers[template : template + self.phases][:, cells]
        return cells * self._line.spacing, powers.max(axis=0), float(self._line.gates[template])
