"""Step 1: find curtains. Multiplied by the conjugate chirp, an echo is a tone at doppler - xi * delay."""

import math
from typing import NamedTuple

import numpy as np
import scipy.special

from .._echo.layout import Layout
from .._echo.ramps import shifted
from .._echo.region import Region
from .._echo.waveforms import Waveforms
from .._fft import Transform, fast_size
from .._fit.echoes import Limits
from .._fit.fit import Fit
from .._kernel import helper, inner_kernel
from .slow_time import SlowTime
from .spectra import highest, is_alone, mean_power, vertex

# A curtain to search. `tone` is in Doppler bins, and `turn` in cycles from one frame of a group to the next. `power`
# is summed over the frames and channels.
CURTAIN = np.dtype([("frame", "i8"), ("row", "i8"), ("tone", "f8"), ("turn", "f8"), ("power", "f8")])
MOST_CURTAINS = 32  # For one frame in one round.
_FEWEST_CURTAINS, _MOST_FOR_NOISE = 3, 12
_SPAN = 0.1  # A tone under this share of the best waits for a later round: it may be a sidelobe.
_BOOST = 3.0
_CHUNK = 1024
_IM = _CHUNK + 16
_WORKING_SET = 2**15  # Cells in flight, so that the buffers stay in the cache.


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


@helper
def _multiply(real: np.ndarray, imag: np.ndarray, template: np.ndarray, start: int, out: np.ndarray) -> None:
    cos, sin = template[0, start:], template[1, start:]
    for n in range(len(real)):
        x, y, c, s = real[n], imag[n], cos[n], sin[n]
        out[n], out[n + _IM] = x * c - y * s, x * s + y * c


@helper
def _add_pairs(values: np.ndarray, out: np.ndarray, count: int) -> None:
    for n in range(count):
        out[n] = values[2 * n] + values[2 * n + 1]


@inner_kernel
def _dechirp(
    planes: np.ndarray, chosen: np.ndarray, templates: np.ndarray, halvings: int, scratch: np.ndarray, out: np.ndarray
) -> None:
    """Multiply the `chosen` planes by each template, and sum every 2^`halvings` samples: only slow tones matter."""
    size = templates.shape[2]
    for item in range(len(chosen) * len(templates)):
        frame, template = planes[chosen[item // len(templates)]], templates[item % len(templates)]
        for start in range(0, size, _CHUNK):
            count, values, spare = min(_CHUNK, size - start), scratch[0], scratch[1]
            _multiply(frame[0, start : start + count], frame[1, start : start + count], template, start, values)
            for _ in range(halvings):
                values[count] = values[count + _IM] = 0
                count = (count + 1) // 2
                _add_pairs(values, spare, count)
                _add_pairs(values[_IM:], spare[_IM:], count)
                values, spare = spare, values
            target = out[item, start >> halvings :].view(np.float32)
            for n in range(count):
                target[2 * n], target[2 * n + 1] = values[n], values[n + _IM]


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


@inner_kernel
def _powers(spectra: np.ndarray, count: int, looks: int, channels: int, out: np.ndarray) -> None:
    """out[slot, template] is the mean over the channels of the powers in a group's first frame."""
    templates = out.shape[1]
    for slot in range(count):
        for template in range(templates):
            mean_power(spectra, slot * looks * templates + template, templates, channels, out[slot, template])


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
def _pick(
    lines: tuple[np.ndarray, np.ndarray],
    active: np.ndarray,
    line: Line,
    echoes: np.ndarray,
    state: np.ndarray,
    limits: Limits,
    crowd: float,
    out: np.ndarray,
    strongest: np.ndarray,
    counts: np.ndarray,
) -> int:
    """Write each frame's best tones above the gate, and return their count. `lines` holds their powers and turns.

    `strongest` gets the power of the frame's highest clear tone, whether the region can hold it or not. `counts` gets
    how many of its curtains are clear, up to a `crowd`.
    """
    total = 0
    for slot, frame in enumerate(active):
        now = state[frame]
        found, now.work, strongest[frame] = echoes[frame, : now.count], now.work + line.work, 0
        best, count = (
            out[total : total + int(min(line.fewest + crowd, MOST_CURTAINS) if crowd < np.inf else line.fewest)],
            0,
        )
        noise = now.noise * (1.4 if now.pilot < np.inf else 1.0)  # A pilot's noise all joins the chirps.
        faintest = now.strongest / limits.dynamic_range / 8 / line.channels
        for template, row in enumerate(line.rows):
            powers, turns = lines[0][slot, template], lines[1][slot, template]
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
        self._templates = np.empty((len(rows), 2, size), np.float32)
        for index, (each, phase) in enumerate(np.ndindex(waveforms.count, self.phases)):
            delay = phase / self.phases
            chirp = shifted(waveforms.curtain(each, delay), rates[each] * delay / length)
            self._templates[index] = chirp.real, -chirp.imag
        tones = np.array([region.tones(rates[each]) for each in rows])
        # Summing 2^h samples costs the fastest tone sinc(2^h tone / N): at most 0.6 dB, in the zone's corners.
        self._halvings = int(np.clip(math.log2(length / (5 * np.abs(tones).max() + 24)), 0, 10))
        cells = fast_size(2 * -(-size >> self._halvings))
        spacing = length / (cells << self._halvings)
        first = np.maximum(np.floor(tones[:, 0] / spacing), -cells // 2).astype(int)
        last = np.minimum(np.ceil(tones[:, 1] / spacing), cells // 2).astype(int)
        whole = np.abs(tones).max(axis=1) > length / 2  # The tones wrap round the band.
        first[whole], last[whole] = -cells // 2, cells // 2
        chances = scipy.special.gammaincc(layout.channels, layout.channels * gates[rows])
        by_noise = np.sum((last - first) * chances) * (2 * layout.frames - 1)  # About how many tones pass the gate.
        fewest = fewest or int(min(_FEWEST_CURTAINS + 3 * by_noise, _MOST_FOR_NOISE * layout.frames, MOST_CURTAINS))
        work = len(rows) * (0.5 + 2 * cells / size)
        self._line = Line(rows, rates, gates[rows], first, last, spacing, length, fewest, layout.channels, work)
        self.clear = np.zeros(batch)
        self._looks = np.arange(layout.frames * layout.channels)
        self._group = min(max(_WORKING_SET // (len(self._looks) * len(rows) * cells), 2 // layout.frames, 1), batch)
        self._transform = Transform(self._group * len(self._looks) * len(rows), cells)
        self._powers, self._turns = np.zeros((2, self._group, len(rows), cells), np.float32)
        self._slow_time = SlowTime(layout, first - 1, last + 1) if layout.frames > 1 else None
        self._curtains, self._scratch = np.zeros(batch * MOST_CURTAINS, CURTAIN), np.zeros((2, 2 * _IM), np.float32)

    def lines(self, planes: np.ndarray, firsts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The tones' powers and turns, indexed [slot, template, cell], of the frames that begin at planes `firsts`."""
        looks, transform = len(self._looks), self._transform
        chosen = firsts if looks == 1 else (firsts[:, None] + self._looks).ravel()
        _dechirp(planes, chosen, self._templates, self._halvings, self._scratch, transform.source)
        transform(len(chosen) * len(self._templates))
        _powers(transform.result, len(firsts), looks, self._line.channels, self._powers)
        if self._slow_time:
            self._slow_time(transform.result, len(firsts), self._powers, self._turns)
        return self._powers, self._turns

    def __call__(self, fit: Fit, active: np.ndarray, crowd: float = math.inf) -> tuple[np.ndarray, np.ndarray]:
        """The curtains of the `active` frames, best first in each, and how many clear ones each has, up to a `crowd`.

        `clear[frame]` is then the power of its strongest clear tone.
        """
        count, counts, firsts, fitted = 0, np.empty(len(active), np.int64), active * fit.looks, (fit.echoes, fit.state)
        self.clear = self.clear if len(self.clear) == len(fit.state) else np.zeros(len(fit.state))
        for first in range(0, len(active), self._group):
            some = slice(first, first + self._group)
            lines, out = self.lines(fit.planes, firsts[some]), (self._curtains[count:], self.clear, counts[some])
            count += _pick(lines, active[some], self._line, *fitted, fit.limits, float(crowd), *out)
        return self._curtains[:count], counts

    def line(self, planes: np.ndarray, row: int) -> tuple[np.ndarray, np.ndarray, float]:
        """For display: the tones of one frame in bins, their powers, and the gate in noise powers."""
        template = row * self.phases
        cells = np.arange(self._line.first[template], self._line.last[template] + 1)
        powers = self.lines(planes, np.zeros(1, np.int64))[0][0, template : template + self.phases][:, cells]
        return cells * self._line.spacing, powers.max(axis=0), float(self._line.gates[template])
