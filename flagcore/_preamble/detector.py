"""`PreambleDetector`: a stream of samples in, and the start, frequency, phase and level of each preamble out."""

import logging
import math
from collections.abc import Callable, Generator

import numpy as np
import scipy.optimize

from .._common.checks import FlagError, OptionError, real, require_memory
from .._compute.kernel import inner_kernel
from .._echo.layout import Layout
from .._echo.region import Region
from .._echo.sweep import TWIN, second_peak
from .._echo.waveforms import Waveforms
from .._frames.framing import Window
from .._recordings.sources import Source, open_source
from .._search.threshold import against_frame, exceedance
from .._sequences.curtains import pad_rows
from .._sequences.sets import Sequences, SequenceSet, check_oversample, load
from . import estimate, levels
from .estimate import AT, OWNER, PEAK, SCORE
from .filters import Filters
from .heads import chirps_of, preamble
from .levels import STEP
from .lines import Lines

PREAMBLE = np.dtype([(name, "i8" if name == "sequence" else "f8") for name in estimate.FIELDS])
LONGEST, MOST_FILTERS = 2**16, 4096
_BATCH_SAMPLES = 2**15
_CHIRP_GATE, _FLAG_GATE = 0.29, 0.5  # Of the threshold. The chirp has half the energy, and a coarse grid loses some.
_log = logging.getLogger("flagcore")


def _level(pfa: float, bins: float, information: np.ndarray) -> float:
    """What noise passes with the chance `pfa` for each sample, at any offset within `bins` on each side."""

    def excess(level: float) -> float:
        one, two = (exceedance(level, Region(0, starts, -bins, bins), information) for starts in (1, 2))
        return math.log(max(two - one, 1e-300) / pfa)

    return scipy.optimize.brentq(excess, 2, 200) if excess(2) > 0 else 2.0


@inner_kernel
def _choose(results: np.ndarray, length: int, thresholds: np.ndarray, kept: np.ndarray) -> None:
    """The best of each row within a preamble's length. Under another row's chirp, the peak sequence must show alone."""
    first = 0
    for index in range(len(results)):
        own, kept[index] = results[index], True
        while results[first, AT] < own[AT] - length + 0.5:
            first += 1
        for other in range(first, len(results)):
            rival = results[other]
            if rival[AT] > own[AT] + length - 0.5:
                break
            if rival[SCORE] > own[SCORE] or (rival[SCORE] == own[SCORE] and other < index):
                kept[index] &= rival[OWNER] != own[OWNER] and own[PEAK] > thresholds[int(own[OWNER])] / 2


def _warn_of_twins(heads: np.ndarray, bins: float) -> None:
    length, late = heads.shape[1], heads.shape[1] // 2
    rows = pad_rows(heads.astype(complex), late)
    waveforms = Waveforms(SequenceSet(rows, rows, length, False, late, 0, ()), rows.shape[1])
    peak = second_peak(waveforms, Region(0, late, 0, min(2 * bins, 256)), Layout(1, rows.shape[1], 1, 1))
    if peak.level > TWIN:
        _log.warning("%s. A preamble may be reported at the wrong start and frequency", peak)


class PreambleDetector:
    """Finds each row of a set in a stream, at any start, level and frequency offset. A preamble arrives as

        amplitude * head(n - start) * exp(j (phase + 2 pi frequency (n - start)))

    where `head` is `flagcore.preamble(sequences, sequence, oversample)`, and n counts the stream's samples from 0.
    `frequency` and `max_offset` are in cycles a sample, and `pfa` is the chance of a false alarm for each sample.
    A preamble is reported by the time that `delay` samples have come after its start.

    >>> finder = PreambleDetector("preamble256")
    >>> found = np.concatenate([finder.process(samples), finder.finish()])
    """

    def __init__(self, sequences: Sequences, max_offset: float = 0.125, pfa: float = 1e-9, oversample: int = 1) -> None:
        flags, pfa = load(sequences), real("pfa", pfa, 1e-30, 1e-3)
        reach, factor = real("max_offset", max_offset, 0, 0.5), check_oversample(oversample, 1)
        self._length = length = flags.length * factor
        if length > LONGEST:
            raise FlagError(f"a preamble may have {LONGEST} samples, and this one has {length}")
        require_memory(flags.count * length * 4000, "this preamble detector")
        heads = np.array([preamble(flags, row, factor) for row in range(flags.count)])
        chirps = chirps_of(flags, factor)
        spacing = 1 / (4 * factor) if chirps else 1 / (2 * length)
        if (filters := flags.count * math.ceil(2 * reach / spacing)) > MOST_FILTERS:
            most = MOST_FILTERS * spacing / 2 / flags.count
            raise OptionError("max_offset", f"needs {filters} filters, over {MOST_FILTERS}: use {most:.3g} or less")
        taps = np.array([chirp(np.arange(length)) for chirp in chirps]) if chirps else heads
        self._filters = Filters(taps, reach, spacing, _BATCH_SAMPLES)
        self._lines = Lines(heads, chirps, self._filters.centres, self._filters.covers) if chirps else None
        self._model = model = estimate.model_of(heads, chirps, factor)
        self._thresholds = np.array(
            [
                against_frame(_level(pfa / flags.count, reach * length, information), max(cells, 3))
                for information, cells in zip(model.information, model.cells, strict=True)
            ]
        )
        self._gate, self._plain = _FLAG_GATE * self._thresholds.min(), flags.plain
        self._first_gate = _CHIRP_GATE * self._thresholds.min() if chirps else self._gate
        if not chirps:
            _warn_of_twins(heads, reach * length)

        # How far the steps move a start, and what they then read before a segment and after it.
        self._slack, self._factor = min(4 * factor, length // 8) + length // 64, factor
        self._moved = self._slack + 2 + (self._lines.reach if self._lines else 0)
        window = max(model.shapes.shape[4], self._lines.size + 2 * STEP if self._lines else 0)
        self._before = (-(-(self._moved + model.margin) // STEP) + factor) * STEP
        self._after = max(self._filters.size, self._filters.hop + self._moved + window) + (factor + 1) * STEP
        self.delay = self._after + self._moved + length + 1
        self._capacity = self._before + self._after + (self._filters.segments - 1) * self._filters.hop
        self._gains = np.zeros((2, self._capacity // STEP + 1), np.float32)
        self._work = np.zeros((4, model.shapes.shape[4] + model.colours.shape[1]), np.float32)
        self._begin()
        self.process(heads[0])  # So that no kernel is loaded while a radio's buffer fills.
        self.finish()

    def _begin(self) -> None:
        """Silence lies before the stream. The window counts from the start of that."""
        self._origin = self._before + -(-self._moved // STEP) * STEP
        self._window, self._next = Window(1, max(self._capacity, self._origin)), self._before
        self._window.append(np.zeros((1, self._origin), np.complex64), 0)
        self._results, self._decided, self._warned = np.zeros((0, 8)), -math.inf, False

    def process(self, samples: np.ndarray) -> np.ndarray:
        """Take the stream's next samples, any number of them. Returns the preambles that are now certain, in order.

        Each record has `start`, `frequency`, `phase`, `amplitude`, `snr_db` and `sequence`.
        """
        samples = np.asarray(samples)
        if samples.ndim != 1 or (samples.dtype.kind != "c" and samples.size):
            raise FlagError(f"samples must be a one-dimensional complex array, not {samples.dtype} {samples.shape}")
        rows, found, window = samples[None], [self._results], self._window
        while rows.shape[1]:
            rows = rows[:, window.append(rows, self._next - self._before) :]
            while (segments := (window.end - self._next - self._after) // self._filters.hop + 1) > 0:
                found.append(self._search(min(segments, self._filters.segments)))
        return self._decide(np.concatenate(found)) if len(found) > 1 else np.zeros(0, PREAMBLE)

    def _search(self, segments: int) -> np.ndarray:
        window, (energies, gains) = self._window, self._gains
        parts = window.cut(window.start, window.end - window.start)[0].view(np.float32)
        if levels.measure(parts, self._factor, energies, gains) and not self._warned:
            self._warned = True
            _log.warning("the stream holds NaN or infinity: the samples around them are taken as zeros")
        found = self._filters(parts, gains, self._next - window.start, segments, self._first_gate)
        if self._lines:
            self._lines(parts, gains, found)
        results, limits = np.empty((len(found), 8)), (self._gate, self._thresholds, self._slack)
        count = estimate.fit(parts, found, self._model, *limits, window.start - self._origin, self._work, results)
        self._next += segments * self._filters.hop
        return results[:count]

    def _decide(self, results: np.ndarray) -> np.ndarray:
        """A result is decided once all its rivals are known, and is then kept for as long as it can be one."""
        results, kept = results[np.argsort(results[:, AT], kind="stable")], np.empty(len(results), bool)
        _choose(results, self._length, self._thresholds, kept)
        starts, until = results[:, AT], self._next - self._origin - self._moved - self._length
        chosen = results[kept & (starts >= max(self._decided, -1)) & (starts < until)]
        self._results, self._decided = results[starts >= until - self._length], until
        records = np.empty(len(chosen), PREAMBLE)
        for name, column in zip(estimate.FIELDS, chosen.T, strict=False):
            records[name] = column
        return records

    def finish(self) -> np.ndarray:
        """End the stream, and return its last preambles. One that it cuts short is left out. A new one may follow."""
        last = self._window.end - self._origin - self._length + 1
        records = self.process(np.zeros(self.delay, np.complex64))
        self._begin()
        return records[records["start"] <= last]

    def stream(
        self,
        source: Source,
        *,
        format: str | None = None,
        channel: int | None = None,
        progress: Callable[[float, float], None] | None = None,
    ) -> Generator[np.ndarray, None, None]:
        """Go through a recording or an array, as `Detector.stream` does. `start` counts the samples that it holds."""
        recording, done = open_source(source, format, real=self._plain), 0
        for event in recording.events(recording.pick(channel, 0)):
            if isinstance(event, np.ndarray):
                yield self.process(event[0])
                done += event.shape[1]
                if progress and recording.samples:
                    progress(done, recording.samples)
        yield self.finish()
