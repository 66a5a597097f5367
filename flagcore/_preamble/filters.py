"""Step 1: filter the stream, and keep each stretch's highest peaks.

For a Flag the filter is its chirp, which any frequency offset only moves in time. Any other waveform needs a bank of
filters, half a bin apart.
"""

import numpy as np

from .._compute.fft import Transform, fast_size
from .._compute.kernel import helper, inner_kernel
from .levels import STEP, levelled

# A candidate's columns. Its power is over NOISE, the filter's mean output there. Its frequency is in cycles a sample.
POWER, START, FREQUENCY, ROW, NOISE, CENTRE = range(6)
_LEAD = 2  # Outputs before a segment's own, for the interpolation.
_NEAR, _FAR = np.float32(0.6708), np.float32(-0.2236)  # Four taps of a half-sample delay, with a noise gain of 1.
_RUN, _LEAST_STRETCH = 32, 128


@inner_kernel
def _cut(parts: np.ndarray, gains: np.ndarray, first: int, hop: int, out: np.ndarray) -> None:
    for segment in range(len(out)):
        levelled(parts, gains, (first + segment * hop) // STEP, out[segment])


@inner_kernel
def _multiply(spectra: np.ndarray, shift: int, template: np.ndarray, out: np.ndarray) -> None:
    """Each spectrum is first moved down by `shift` bins."""
    rest = len(template) - shift
    for segment in range(len(spectra)):
        upper, lower, target = spectra[segment, shift:], spectra[segment], out[segment]
        for n in range(rest):
            target[n] = upper[n] * template[n]
        target, taps = out[segment, rest:], template[rest:]
        for n in range(shift):
            target[n] = lower[n] * taps[n]


@helper
def _powers(parts: np.ndarray, whole: np.ndarray, half: np.ndarray, between: np.ndarray) -> float:
    """At each output from the second on, and half a sample later. Returns the mean of the first kind."""
    before, own, after, last, total = parts, parts[2:], parts[4:], parts[6:], np.float32(0)
    for n in range(2 * len(whole)):
        between[n] = _NEAR * (own[n] + after[n]) + _FAR * (before[n] + last[n])
    for n in range(len(whole)):
        whole[n] = own[2 * n] * own[2 * n] + own[2 * n + 1] * own[2 * n + 1]
        half[n] = between[2 * n] * between[2 * n] + between[2 * n + 1] * between[2 * n + 1]
        total += whole[n]
    return float(total) / len(whole)


@helper
def _offer(best: np.ndarray, power: float, start: float, noise: float, row: int, centre: int) -> None:
    weakest = 0
    for index in range(len(best)):
        weakest = index if best[index, POWER] < best[weakest, POWER] else weakest
    if power > best[weakest, POWER]:
        kept = best[weakest]
        kept[POWER], kept[START], kept[NOISE], kept[ROW], kept[CENTRE] = power, start, noise, row, centre


@inner_kernel
def _scan(
    lines: np.ndarray, first: int, hop: int, gate: float, row: int, centre: int, work: np.ndarray, best: np.ndarray
) -> None:
    """Offer each local maximum over the gate to `best[segment, stretch, row]`."""
    stretches = best.shape[1]
    for segment in range(len(lines)):
        for stretch in range(stretches):
            begin, end = hop * stretch // stretches, hop * (stretch + 1) // stretches
            whole, half = work[0, : end - begin + 2], work[1, : end - begin + 2]
            noise = _powers(lines[segment, 2 * begin :], whole, half, work[2])
            least = np.float32(gate * noise)
            for run in range(1, end - begin + 1, _RUN):
                some, more, passed = whole[run:], half[run:], 0
                for n in range(_RUN):
                    passed |= (some[n] > least) | (more[n] > least)
                for n in range(run, min(run + _RUN, end - begin + 1) * passed):
                    later = half[n] > whole[n]
                    power, left, right = (
                        (half[n], whole[n], whole[n + 1]) if later else (whole[n], half[n - 1], half[n])
                    )
                    if power > least and power > left and power >= right:
                        start = first + segment * hop + begin + n + _LEAD - 1 + later / 2
                        _offer(best[segment, stretch, row], power / noise, start, noise, row, centre)


class Filters:
    """Each of `taps` at frequencies `spacing` apart, out to `reach` on each side, by overlap-save.

    A segment of `size` samples yields the starts of `hop`. The most that a stretch of one preamble's length keeps is
    what bounds the later steps' work.
    """

    def __init__(self, taps: np.ndarray, reach: float, spacing: float, samples: int) -> None:
        rows, length = taps.shape
        self.size = size = self.size_for(length)
        self.hop = (size - length - 2 * _LEAD - 1) // STEP * STEP
        self.segments, self.lead = max(samples // size, 2), _LEAD
        step = max(int(spacing * size), 1)
        count = max(int(np.ceil(2 * reach * size / step - 1e-9)), 1)
        self._shifts = step * np.arange(count) - step * (count - 1) // 2
        self.centres, self.covers = self._shifts / size, min(reach, step / size / 2)
        self._templates = (np.fft.fft(taps, size).conj() / size).astype(np.complex64)
        self._forward, self._inverse = Transform(self.segments, size), Transform(self.segments, size, inverse=True)
        stretches = max(round(self.hop / max(length, _LEAST_STRETCH)), 1)
        self._best = np.zeros((self.segments, stretches, rows, rows + 1 + -(-self.hop // stretches // length), 6))
        self._work = np.zeros((3, 2 * (self.hop // stretches + _RUN + 4)), np.float32)

    @staticmethod
    def size_for(length: int) -> int:
        return fast_size(7 * length) if length >= STEP * 2 else 8 * STEP

    def __call__(self, parts: np.ndarray, gains: np.ndarray, first: int, segments: int, gate: float) -> np.ndarray:
        """The candidates of some segments, from the sample `first` of `parts`."""
        best, lines = self._best[:segments], self._inverse.result[:segments].view(np.float32)
        best[..., POWER] = 0
        _cut(parts, gains, first, self.hop, self._forward.source[:segments].view(np.float32))
        spectra = self._forward(segments)
        for row, template in enumerate(self._templates):
            for centre, shift in enumerate(self._shifts.tolist()):
                _multiply(spectra, shift % self.size, template, self._inverse.source)
                self._inverse(segments)
                _scan(lines, first, self.hop, gate, row, centre, self._work, best)
        found = best[best[..., POWER] > 0]
        found[:, FREQUENCY] = self.centres[found[:, CENTRE].astype(int)]
        return found
