"""Step 1: filter the levelled stream, and keep each stretch's highest peaks as candidates.

For a Flag the filter is its chirp, which any frequency offset only moves in time. Any other waveform needs a bank of
filters, half a bin apart.
"""

import math

import numpy as np

from .._compute.fft import Transform, fast_size
from .._compute.kernel import helper, inner_kernel
from .levels import STEP, levelled

# A candidate's columns.
POWER = 0  # Over NOISE.
START = 1  # In samples of `parts`, to half a sample.
FREQUENCY = 2  # In cycles a sample.
ROW = 3
NOISE = 4  # The filter's output where there is no preamble.
CENTRE = 5  # Which of the bank's frequencies found it.
SEGMENT = 6
_COLUMNS = 7

_LEAD = 2  # Outputs before a segment's own, for the interpolation.
_NEAR, _FAR = np.float32(0.6708), np.float32(-0.2236)  # Four taps of a half-sample delay, with a noise gain of 1.
_RUN = 32  # Outputs that are compared with the gate at once. Most runs have none over it.
_LEAST_STRETCH = 128
_HEADS_A_SEGMENT = 7  # Overlap-save then wastes a seventh, and a report waits for under nine heads.
_BATCH_SAMPLES = 2**16  # Transformed at once, within the cache.


@inner_kernel
def _cut(parts: np.ndarray, gains: np.ndarray, first: int, pitch: int, out: np.ndarray) -> None:
    for segment in range(len(out)):
        levelled(parts, gains, (first + segment * pitch) // STEP, out[segment])


@inner_kernel
def _multiply(spectra: np.ndarray, shift: int, template: np.ndarray, out: np.ndarray) -> None:
    """Each spectrum is first moved down by `shift` bins."""
    rest = len(template) - shift
    for segment in range(len(spectra)):
        upper, target = spectra[segment, shift:], out[segment]
        for n in range(rest):
            target[n] = upper[n] * template[n]
        lower, target, taps = spectra[segment], out[segment, rest:], template[rest:]
        for n in range(shift):
            target[n] = lower[n] * taps[n]


@helper
def _powers(parts: np.ndarray, whole: np.ndarray, half: np.ndarray, between: np.ndarray) -> float:
    """At each output from the second on, and half a sample later. Returns the mean of the first kind."""
    before, own, after, last = parts, parts[2:], parts[4:], parts[6:]
    for n in range(2 * len(whole)):
        between[n] = _NEAR * (own[n] + after[n]) + _FAR * (before[n] + last[n])
    total = np.float32(0)
    for n in range(len(whole)):
        whole[n] = own[2 * n] * own[2 * n] + own[2 * n + 1] * own[2 * n + 1]
        half[n] = between[2 * n] * between[2 * n] + between[2 * n + 1] * between[2 * n + 1]
        total += whole[n]
    return float(total) / len(whole)


@helper
def _offer(kept: np.ndarray, power: float, start: float, noise: float, centre: int) -> None:
    """A peak takes the place of the weakest candidate that is kept, if it is stronger."""
    weakest = 0
    for index in range(len(kept)):
        if kept[index, POWER] < kept[weakest, POWER]:
            weakest = index
    if power > kept[weakest, POWER]:
        kept[weakest, POWER] = power
        kept[weakest, START] = start
        kept[weakest, NOISE] = noise
        kept[weakest, CENTRE] = centre


@helper
def _offer_peaks(
    whole: np.ndarray, half: np.ndarray, first: int, noise: float, gate: float, centre: int, kept: np.ndarray
) -> None:
    """Offer each local maximum over the gate. The first and last outputs only serve as neighbours."""
    least = np.float32(gate * noise)
    end = len(whole) - 1
    for run in range(1, end, _RUN):
        some, more = whole[run:], half[run:]
        passed = 0
        for n in range(_RUN):
            passed |= (some[n] > least) | (more[n] > least)
        if not passed:
            continue
        for n in range(run, min(run + _RUN, end)):
            if half[n] > whole[n]:
                if half[n] > least and half[n] >= whole[n + 1]:
                    _offer(kept, half[n] / noise, first + n + 0.5, noise, centre)
            elif whole[n] > least and whole[n] > half[n - 1]:
                _offer(kept, whole[n] / noise, first + n + 0.0, noise, centre)


@inner_kernel
def _scan(
    outputs: np.ndarray,
    first: int,
    pitch: int,
    hop: int,
    gate: float,
    most_noise: float,
    row: int,
    centre: int,
    work: np.ndarray,
    best: np.ndarray,
) -> None:
    """Offer the peaks of one filter to `best[segment, stretch, row]`. A stretch's mean output is its noise."""
    stretches = best.shape[1]
    for segment in range(len(outputs)):
        for stretch in range(stretches):
            begin = hop * stretch // stretches
            count = hop * (stretch + 1) // stretches - begin + 2
            whole, half = work[0, :count], work[1, :count]
            noise = min(_powers(outputs[segment, 2 * begin :], whole, half, work[2]), most_noise)
            start = first + segment * pitch + begin + _LEAD - 1
            _offer_peaks(whole, half, start, noise, gate, centre, best[segment, stretch, row])


def segment_size(length: int) -> int:
    return fast_size(_HEADS_A_SEGMENT * length) if length >= 2 * STEP else 8 * STEP


class Filters:
    """Each row of `taps` at frequencies `spacing` apart, out to `reach` on each side, by overlap-save.

    A segment of `size` samples yields the starts of `hop`. A stretch of one preamble's length keeps only a few
    candidates, which bounds the later steps' work. A peak must pass `gate` times the noise, which is never taken as
    more than `most_noise`.
    """

    def __init__(self, taps: np.ndarray, reach: float, spacing: float, gate: float, most_noise: float) -> None:
        rows, length = taps.shape
        self.size = size = segment_size(length)
        self.hop = (size - length - 2 * _LEAD - 1) // STEP * STEP
        self.segments = max(_BATCH_SAMPLES // size, 2)
        self._gate = gate
        self._most_noise = most_noise

        bins_apart = max(int(spacing * size), 1)
        count = max(math.ceil(2 * reach * size / bins_apart - 1e-9), 1)
        self._shifts = bins_apart * np.arange(count) - bins_apart * (count - 1) // 2
        self.centres = self._shifts / size
        self.covers = min(reach, bins_apart / size / 2)  # On each side of a centre.
        self._templates = (np.fft.fft(taps, size).conj() / size).astype(np.complex64)
        self._forward = Transform(self.segments, size)
        self._inverse = Transform(self.segments, size, inverse=True)

        if most_noise < math.inf:  # One start to a stretch, or a strong one's sidelobes could crowd the next one out.
            stretches = math.ceil(self.hop / length)
        else:  # The noise is known from the stretch alone, which must be long enough for that.
            stretches = max(round(self.hop / max(length, _LEAST_STRETCH)), 1)
        # Room for each head that fits in the stretch, for every row's, since rows may share a chirp, and for a spare.
        kept = math.ceil(self.hop / stretches / length) + rows + 1
        self._best = np.zeros((self.segments, stretches, rows, kept, _COLUMNS))
        self._best[..., ROW] = np.arange(rows)[:, None]
        self._best[..., SEGMENT] = np.arange(self.segments)[:, None, None, None]
        self._work = np.zeros((3, 2 * (self.hop // stretches + _RUN + 4)), np.float32)

    def spectra(self, parts: np.ndarray, gains: np.ndarray, first: int, pitch: int, segments: int) -> np.ndarray:
        """Of levelled segments that lie `pitch` samples apart in `parts`, from its sample `first` on."""
        _cut(parts, gains, first, pitch, self._forward.source[:segments].view(np.float32))
        return self._forward(segments)

    def candidates(self, spectra: np.ndarray, first: int, pitch: int) -> np.ndarray:
        """Of the segments that `spectra` was given."""
        segments = len(spectra)
        best = self._best[:segments]
        best[..., POWER] = 0
        outputs = self._inverse.result[:segments].view(np.float32)
        for row, template in enumerate(self._templates):
            for centre, shift in enumerate(self._shifts.tolist()):
                _multiply(spectra, shift % self.size, template, self._inverse.source)
                self._inverse(segments)
                _scan(outputs, first, pitch, self.hop, self._gate, self._most_noise, row, centre, self._work, best)
        found = best[best[..., POWER] > 0]
        found[:, FREQUENCY] = self.centres[found[:, CENTRE].astype(int)]
        return found
