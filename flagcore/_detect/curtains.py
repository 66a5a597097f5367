"""Step 1: find curtains. Multiplied by the conjugate chirp, an echo is a tone at doppler - xi * delay."""

import math
from typing import NamedTuple

import numpy as np

from .._fft import Transform, fast_size
from .._kernel import inner_kernel, kernel
from .._ramps import shifted
from .region import Region
from .waveforms import Waveforms

# A curtain to search: `slot` indexes the frames being searched, and `tone` is in Doppler bins.
CURTAIN = np.dtype([("slot", "i8"), ("frame", "i8"), ("row", "i8"), ("tone", "f8"), ("power", "f8")])
MOST_CURTAINS = 12  # For one frame in one round.
_CHUNK = 1024
_WORKING_SET = 2**15  # Cells in flight, so that the buffers stay in the cache.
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
    """The searched cells of the transforms. Entry i belongs to template i."""

    rows: np.ndarray
    rates: np.ndarray  # xi of each row
    gates: np.ndarray  # The power that a tone needs, in noise powers.
    first: np.ndarray
    last: np.ndarray
    spacing: float  # Doppler bins from one cell to the next
    length: int


@inner_kernel
def _multiply(samples: np.ndarray, factors: np.ndarray, out: np.ndarray) -> None:
    for n in range(len(samples)):
        out[n] = samples[n] * factors[n]


@inner_kernel
def _add_pairs(values: np.ndarray, out: np.ndarray, count: int) -> None:
    for n in range(count):
        out[n] = values[2 * n] + values[2 * n + 1]


@kernel
def _dechirp(frames: np.ndarray, active: np.ndarray, templates: np.ndarray, halvings: int, out: np.ndarray) -> None:
    """Multiply by each template and add neighbours in pairs, `halvings` times: only slow tones matter."""
    size, scratch = frames.shape[1], np.empty((2, _CHUNK), np.complex64)
    for item in range(len(active) * len(templates)):
        frame, template = frames[active[item // len(templates)]], templates[item % len(templates)]
        for start in range(0, size, _CHUNK):
            count, target = min(_CHUNK, size - start), out[item, start >> halvings :]
            _multiply(frame[start : start + count], template[start:], scratch[0] if halvings else target)
            for level in range(halvings):
                if count % 2:
                    scratch[level % 2, count] = 0
                count = (count + 1) // 2
                _add_pairs(scratch[level % 2], scratch[1 - level % 2] if level + 1 < halvings else target, count)


@inner_kernel
def _boost(tone: float, row: int, line: Line, found: np.ndarray) -> float:
    """Subtracting an echo takes half of any other on its curtain, so weak tones there count for more."""
    for echo in found:
        if echo.row == row:
            apart = (tone - echo.doppler + line.rates[row] * echo.delay) % line.length
            if min(apart, line.length - apart) < 1:
                return _BOOST
    return 1.0


@inner_kernel
def _insert(best: np.ndarray, count: int, row: int, tone: float, power: float) -> int:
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
    best[place].row, best[place].tone, best[place].power = row, tone, power
    return count


@inner_kernel
def _powers(spectrum: np.ndarray, powers: np.ndarray) -> np.float32:
    """Fill `powers`, and return the highest."""
    for n in range(len(powers)):
        powers[n] = spectrum[n].real * spectrum[n].real + spectrum[n].imag * spectrum[n].imag
    bits, highest = powers.view(np.int32), np.int32(0)  # Integers order alike, and their maximum vectorises.
    for n in range(len(powers)):
        highest = max(highest, bits[n])
    return np.int32(highest).view(np.float32)


@kernel
def _pick(
    spectra: np.ndarray,
    active: np.ndarray,
    first_slot: int,
    line: Line,
    echoes: np.ndarray,
    state: np.ndarray,
    out: np.ndarray,
    total: int,
    beyond: np.ndarray,
) -> int:
    """Add each frame's best tones above the gate to the `total` in `out`. `beyond` gets the strongest anywhere."""
    size = spectra.shape[1]
    powers = np.empty(size, np.float32)
    for slot, frame in enumerate(active, first_slot):
        noise, found = state[frame].noise, echoes[frame, : state[frame].count]
        best, count = out[total : total + MOST_CURTAINS], 0
        beyond[slot] = 0
        for template, row in enumerate(line.rows):
            spectrum, gate = spectra[(slot - first_slot) * len(line.rows) + template], line.gates[template] * noise
            lowest = 0.85 * gate / (_BOOST if len(found) else 1)
            beyond[slot] = max(beyond[slot], _powers(spectrum, powers))
            for cell in range(line.first[template], line.last[template] + 1):
                if powers[cell] < lowest or powers[cell] < powers[cell - 1] or powers[cell] <= powers[cell + 1]:
                    continue
                left, middle, right = (np.sqrt(powers[cell - 1]), np.sqrt(powers[cell]), np.sqrt(powers[cell + 1]))
                shift = (right - left) / (2 * (2 * middle - left - right) + 1e-30)
                tone, power = (cell + shift) * line.spacing, (middle + (right - left) * shift / 4) ** 2
                if power * _boost(tone, row, line, found) > gate:
                    count = _insert(best, count, row, tone, power)
        clear = 6 * line.gates.min() * noise
        for index in range(count):
            # A tone far below the best cannot beat it. It gets its turn once the best is subtracted.
            if np.sqrt(best[index].power) < 0.97 * np.sqrt(best[0].power) - 2 * np.sqrt(noise):
                break
            if best[0].power > clear and best[index].row == best[0].row and abs(best[index].tone - best[0].tone) > 1:
                continue  # So does another echo's, where the best is beyond doubt.
            out[total] = best[index]
            out[total].slot, out[total].frame = slot, frame
            total += 1
    return total


class CurtainSearch:
    """One transform a frame and template, at half-bin spacing, over the tones that the region can hold."""

    def __init__(self, waveforms: Waveforms, region: Region, batch: int, level: float, row: int = -1) -> None:
        # The chirp holds half of an echo's energy. This gate passes nine in ten of the echoes that just
        # reach `level`, and nearly all stronger ones.
        gates = np.full(waveforms.count, max(math.sqrt(level / 2) - 0.7, 0.5) ** 2)
        if row >= 0:  # Other users matter only where they are clearly there.
            gates[np.arange(waveforms.count) != row] = level
        length, size = waveforms.length, waveforms.frame_length
        self.phases = delay_phases(waveforms, region)
        rates = np.array([xi for xi, _ in waveforms.curtains])
        rows = np.repeat(np.arange(waveforms.count), self.phases)
        delays = np.tile(np.arange(self.phases) / self.phases, waveforms.count)
        self._templates = np.array(
            [
                shifted(waveforms.curtain(row, delay), rates[row] * delay / length).conj()
                for row, delay in zip(rows.tolist(), delays, strict=True)
            ]
        )
        tones = np.array([region.tones(rates[row]) for row in rows])
        # Summing 2^h samples costs the fastest tone sinc(2^h tone / N): at most 0.6 dB, in the zone's corners.
        self._halvings = int(np.clip(math.log2(length / (5 * np.abs(tones).max() + 24)), 0, 10))
        cells = fast_size(2 * -(-size >> self._halvings))
        spacing = length / (cells << self._halvings)
        first = np.maximum(np.floor(tones[:, 0] / spacing), -cells // 2).astype(int)
        last = np.minimum(np.ceil(tones[:, 1] / spacing), cells // 2).astype(int)
        whole = np.abs(tones).max(axis=1) > length / 2  # The tones wrap round the band.
        first[whole], last[whole] = -cells // 2, cells // 2
        self._line = Line(rows, rates, gates[rows], first, last, spacing, length)
        self._group = min(max(_WORKING_SET // (len(rows) * cells), 2), batch)
        self._transform = Transform(self._group * len(rows), cells)
        self._curtains, self._beyond = np.zeros(batch * MOST_CURTAINS, CURTAIN), np.zeros(batch)

    def __call__(
        self, frames: np.ndarray, active: np.ndarray, echoes: np.ndarray, state: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The curtains of the `active` frames, best first, and each frame's strongest tone, searched or not."""
        count = 0
        for first in range(0, len(active), self._group):
            some = active[first : first + self._group]
            _dechirp(frames, some, self._templates, self._halvings, self._transform.source)
            spectra = self._transform(len(some) * len(self._templates))
            count = _pick(spectra, some, first, self._line, echoes, state, self._curtains, count, self._beyond)
        return self._curtains[:count], self._beyond[: len(active)]

    def line(self, frame: np.ndarray, row: int) -> tuple[np.ndarray, np.ndarray, float]:
        """For display: one frame's tones in bins, their powers, and the gate in noise powers."""
        _dechirp(frame[None], np.zeros(1, np.int64), self._templates, self._halvings, self._transform.source)
        template = row * self.phases
        cells = np.arange(self._line.first[template], self._line.last[template] + 1)
        spectra = self._transform(len(self._templates))[template : template + self.phases, cells]
        return (cells * self._line.spacing, (np.abs(spectra) ** 2).max(axis=0), float(self._line.gates[template]))
