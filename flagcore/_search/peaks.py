"""Step 2: find the peak on a curtain, by correlating the dechirped frame with the dechirped sequence.

With the curtain's tone removed, a shift by m samples moves along the curtain, to doppler = tone + xi * m.
Only the region's delays are wanted, so the correlation runs in short blocks whose spectra are summed.
The frames of a CPI are first added up, with the curtain's turn undone.
"""

import math
from typing import NamedTuple

import numpy as np

from .._compute.fft import fast_size
from .._compute.kernel import helper, inner_kernel
from .._compute.lanes import LANES, aligned, conj, every, fill_ramp, head, planes_of, power, put, take, turned
from .._compute.plans import Plan, plan, transform
from .._echo.layout import Layout
from .._echo.ramps import shifted
from .._echo.region import Region
from .._echo.waveforms import Waveforms
from .._fit.echoes import CANDIDATE
from .._fit.residuals import Residuals
from .._fit.responses import block_templates
from .curtains import CURTAIN
from .spectra import vertex

_FOLDED_AT_ONCE = 2048  # Samples, which stay in the cache.
_CLEAR_CURTAIN = 2.0  # Thresholds. The height of a stronger curtain is known well enough to be taken off its line.
# A peak must add this share of its curtain's power, less so many noise powers, or this share of a threshold.
_LEAST_PEAK = 0.25
_PEAK_NOISE = 2.0
_SURE_PEAK = 0.5


class Points(NamedTuple):
    """Those that are searched on a curtain: delay = first + lag + phase / phases."""

    first: int
    lags: int
    phases: int
    slopes: np.ndarray  # xi of each row
    length: int
    min_doppler: float
    max_doppler: float
    threshold: float  # In noise powers.
    channels: int
    senders: int
    turns_per_bin: float  # Cycles from one frame of a CPI to the next, or 0 without integration.


class _Work(NamedTuple):
    chirps: np.ndarray  # [row], as planes
    templates: np.ndarray  # [row, block, phase], as planes
    size: int
    hop: int
    forward: Plan
    inverse: Plan
    tone: np.ndarray
    folded: np.ndarray
    piece: np.ndarray
    spectrum: np.ndarray
    sums: np.ndarray  # [phase], as planes
    lines: np.ndarray  # [channel * phases + phase, lag]: along the last curtain
    heights: np.ndarray  # The mean of each line, which is the curtain's height.
    powers: np.ndarray  # [point]


@helper
def _fold(frames: np.ndarray, turn: float, out: np.ndarray) -> None:
    """The planes of sum_k frames[k] exp(-j 2 pi turn k) / sqrt(K)"""
    step = turned(-2 * np.pi * turn)
    for start in range(0, out.shape[1], _FOLDED_AT_ONCE):
        phase = len(frames) ** -0.5 + 0j
        for k, planes in enumerate(frames):
            for n in range(start, min(start + _FOLDED_AT_ONCE, out.shape[1]), LANES):
                put(out, n, take(planes, n) * phase + (take(out, n) if k else every(0j)))
            phase *= step


@helper
def _correlate(planes: np.ndarray, row: int, rate: float, work: _Work, lines: np.ndarray) -> None:
    """Remove a row's chirp, and a tone of `rate` radians a sample. Correlate what is left block by block."""
    piece, spectrum, chirp = work.piece, work.spectrum, work.chirps[row]
    fill_ramp(-rate, work.hop, work.tone)
    for block, templates in enumerate(work.templates[row]):
        start = block * work.hop
        count = min(work.hop, work.size - start)
        phase = turned(-rate * start)
        for n in range(0, count, LANES):
            dechirped = take(planes, start + n) * conj(take(chirp, start + n))
            put(piece, n, head(dechirped * (take(work.tone, n) * phase), count - n))
        piece[count:] = 0
        transform(work.forward, piece, spectrum)
        for index, template in enumerate(templates):
            sums = work.sums[index]
            for n in range(0, len(piece), LANES):
                put(sums, n, take(spectrum, n) * take(template, n) + (take(sums, n) if block else every(0j)))
    for index, sums in enumerate(work.sums):
        for n in range(0, len(piece), LANES):
            put(piece, n, take(sums, n))
        transform(work.inverse, piece, lines[index])


@helper
def _doppler_at(curtain: np.record, points: Points, delay: float) -> float:
    doppler = curtain.tone + points.slopes[curtain.row] * delay
    return doppler - points.length * np.rint(doppler / points.length)


@helper
def _highest_point(curtain: np.record, points: Points, noise: float, work: _Work) -> int:
    """Fill `work.powers` and `work.heights`. Returns the highest point in the region, or 0 if there is none."""
    is_clear = points.threshold > 0 and curtain.power > _CLEAR_CURTAIN * points.threshold * noise
    powers = work.powers
    powers[:] = 0
    for index, line in enumerate(work.lines):
        height = np.complex64(0)
        for value in line[: points.lags]:
            height += value
        work.heights[index] = height = height * np.float32(1 / points.lags)
        base = height if is_clear else np.complex64(0)
        for lag in range(points.lags):
            value = line[lag] - base
            powers[lag * points.phases + index % points.phases] += value.real * value.real + value.imag * value.imag
    best, top = 0, 0.0
    for point in range(1, len(powers) - 1):
        if powers[point] > top:
            doppler = _doppler_at(curtain, points, points.first + point / points.phases)
            if points.min_doppler <= doppler <= points.max_doppler:
                best, top = point, powers[point]
    return best


@helper
def _pick(curtain: np.record, points: Points, noise: float, work: _Work, out: np.record) -> None:
    """The highest point on a curtain, as a candidate. Its power is 0 where that is no peak.

    The chirp gives the same correlation all along its curtain, and the peak sequence adds as much again at one point.
    That addition must be about as large, as far as noise can tell, or beyond doubt: several echoes may share a curtain.
    """
    best = _highest_point(curtain, points, noise, work)
    lag, phase = divmod(best, points.phases)
    whole = curtain_power = addition = 0.0
    for index in range(phase, len(work.lines), points.phases):
        top, height = complex(work.lines[index, lag]), complex(work.heights[index])
        whole += power(top)
        curtain_power += power(height)
        addition += power(top - height)
    least = min(_LEAST_PEAK * curtain_power - _PEAK_NOISE * noise, _SURE_PEAK * points.threshold * noise)
    out.power = whole if best > 0 and addition > least else 0.0

    before, top_power, after = work.powers[best - 1], work.powers[best], work.powers[best + 1]
    is_steep = abs(points.slopes[curtain.row]) > points.phases / 2  # Then its points are too far apart to interpolate.
    shift = 0.0
    if not is_steep and top_power > max(before, after):
        shift, _ = vertex(before, top_power, after)
    out.delay = points.first + (best + shift) / points.phases
    out.doppler = _doppler_at(curtain, points, out.delay)
    if points.turns_per_bin:  # The curtain gives the whole turns, and the CPI gives the fraction far more finely.
        missing = curtain.turn - out.doppler * points.turns_per_bin
        out.doppler += (missing - np.rint(missing)) / points.turns_per_bin
    out.frame = curtain.frame
    out.row = curtain.row if points.senders == 1 else 0  # A target found through any sender is fitted through all.


@inner_kernel
def _search(
    planes: np.ndarray, levels: np.ndarray, curtains: np.ndarray, points: Points, work: _Work, out: np.ndarray
) -> None:
    for index, curtain in enumerate(curtains):
        looks = planes[curtain.frame]
        rate = 2 * np.pi * curtain.tone / points.length
        for channel in range(points.channels):
            frame = looks[channel]
            if points.turns_per_bin:
                frame = work.folded
                _fold(looks[channel :: points.channels], curtain.turn, frame)
            _correlate(frame, curtain.row, rate, work, work.lines[channel * points.phases :])
        _pick(curtain, points, levels[curtain.frame].noise, work, out[index])


def _block_size(size: int, lags: int, phases: int) -> int:
    """The transform length with the least work."""

    def work(block: int) -> float:
        transforms = -(-size // (block - lags + 1)) + phases
        return transforms * block * math.log2(block)

    powers_of_two = [1 << bits for bits in range(8, 25) if 1 << bits > lags]
    return min([*powers_of_two, fast_size(size + lags)], key=work)


def _templates(waveforms: Waveforms, first: int, last: int, phases: int, block: int) -> tuple[np.ndarray, np.ndarray]:
    """Each row's chirp, and the spectra that correlate a block with its dechirped sequence."""
    size = waveforms.frame_length
    lags = last - first + 1
    margin = max(-first, last)
    chirps = np.array([waveforms.chirp(row, margin) for row in range(waveforms.count)])
    starts = np.arange(0, size, block - lags + 1)
    times = np.arange(-last, size - first)
    templates = aligned((waveforms.count, len(starts), phases, 2, block))
    for row, phase in np.ndindex(waveforms.count, phases):
        xi, delay = waveforms.curtains[row][0], phase / phases
        dechirped = waveforms.stream(row, delay).take(times, mode="wrap") * chirps[row, times + margin].conj()
        without_tone = shifted(dechirped, xi * delay / waveforms.length, -last)
        block_templates(without_tone, starts, lags, templates[row, :, phase])
    return planes_of(chirps[:, margin : margin + size]), templates


class PeakSearch:
    """Searches at `phases` delays to a sample. `threshold` is in noise powers."""

    def __init__(
        self, waveforms: Waveforms, region: Region, phases: int, layout: Layout, threshold: float = 0.0
    ) -> None:
        length, size = waveforms.length, waveforms.frame_length
        first, last = math.floor(region.min_delay) - 1, math.ceil(region.max_delay)
        lags = last - first + 1
        block = _block_size(size, lags, phases)
        is_integrated = layout.frames > 1
        self.points = Points(
            first,
            lags,
            phases,
            np.array([xi for xi, _ in waveforms.curtains]),
            length,
            float(region.min_doppler),
            float(region.max_doppler),
            float(threshold / layout.senders),
            layout.channels,
            layout.senders,
            layout.spacing / length if is_integrated else 0.0,
        )
        chirps, templates = waveforms.once(_templates, first, last, phases, block)
        self._work = _Work(
            chirps,
            templates,
            size,
            block - lags + 1,
            plan(block),
            plan(block, inverse=True),
            aligned((2, 2 * block)),
            planes_of(np.zeros(size if is_integrated else 0, np.complex64)),
            aligned(block, np.complex64),
            aligned(block, np.complex64),
            aligned((phases, 2, block)),
            aligned((layout.channels * phases, block), np.complex64),
            aligned(layout.channels * phases, np.complex64),
            aligned(lags * phases),
        )

    def __call__(self, residuals: Residuals, curtains: np.ndarray) -> np.ndarray:
        """One candidate for each curtain: its peak in the residual, with a power of 0 where it has none."""
        candidates = np.empty(len(curtains), CANDIDATE)
        if len(curtains):
            _search(residuals.planes, residuals.levels, curtains, self.points, self._work, candidates)
        return candidates

    def line(self, residuals: Residuals, frame: int, row: int, tone: float) -> np.ndarray:
        """The correlation along one curtain in the first channel, at each of the points."""
        self(residuals, np.array([(frame, row, tone, 0, 0)], CURTAIN))
        return self._work.lines[: self.points.phases, : self.points.lags].T.flatten()
