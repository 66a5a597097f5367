"""`PreambleDetector`: a stream of samples in, and the start, frequency, phase and level of each preamble out."""

import logging
import math
from collections.abc import Callable, Generator

import numpy as np

from .._common.checks import FlagError, OptionError, real, require_memory
from .._common.stateful import Rebuilt, advances, serialised
from .._echo.layout import Layout
from .._echo.region import Region
from .._echo.sweep import TWIN, second_peak
from .._echo.waveforms import Waveforms
from .._frames.framing import Window
from .._recordings.sources import Source, open_source
from .._sequences.curtains import pad_rows
from .._sequences.sets import Sequences, SequenceSet, check_oversample, load
from .._stream.gain import Gain, at_ordinary_level
from . import estimate, rivals
from .estimate import AMPLITUDE, START
from .heads import chirps_of, preamble
from .levels import STEP
from .search import Search, filter_spacing, memory_needed

PREAMBLE = np.dtype([(name, "i8" if name == "sequence" else "f8") for name in estimate.FIELDS])
LONGEST = 2**16
MOST_FILTERS = 4096
_log = logging.getLogger("flagcore")


def _check_size(rows: int, length: int, max_offset: float, oversample: int, has_chirps: bool) -> None:
    if length > LONGEST:
        raise FlagError(f"a preamble may have {LONGEST} samples, and this one has {length}")
    spacing = filter_spacing(length, oversample, has_chirps)
    filters = rows * max(math.ceil(2 * max_offset / spacing), 1)
    if filters > MOST_FILTERS:
        most = MOST_FILTERS * spacing / 2 / rows
        raise OptionError("max_offset", f"needs {filters} filters, over {MOST_FILTERS}: use {most:.3g} or less")
    require_memory(memory_needed(rows, length, filters if has_chirps else 0), "this preamble detector")


def _warn_of_twins(heads: np.ndarray, bins: float) -> None:
    length = heads.shape[1]
    late = length // 2
    rows = pad_rows(heads.astype(complex), late)
    waveforms = Waveforms(SequenceSet(rows, rows, length, False, late, 0, ()), rows.shape[1])
    peak = second_peak(waveforms, Region(0, late, 0, min(2 * bins, 256)), Layout(1, rows.shape[1], 1, 1))
    if peak.level > TWIN:
        _log.warning("%s. A weak preamble may be reported at the wrong start and frequency", peak)


def _in_single_precision(samples: np.ndarray) -> tuple[np.ndarray, float]:
    """The samples as complex64 at an ordinary level, and the gain that brought them there."""
    gain = Gain(len(samples), len(samples))
    window = Window(1, len(samples))
    for piece in gain.apply(samples[None], window):
        window.append(piece, 0)
    return window.cut(0, len(samples))[0], gain.factor


class PreambleDetector(Rebuilt):
    """Finds packet preambles in a stream, at any start, level and carrier frequency offset (CFO).

    A preamble arrives as ``amplitude * head(n - start) * exp(j (phase + 2 pi frequency (n - start)))``, where `head` is
    what `preamble` returns, and n counts the stream's samples from 0. `process` takes complex samples of shape
    (samples,), and returns records with those four fields, `sequence` and `snr_db`. `frequency` is in cycles per
    sample. A preamble is reported at most `delay` samples after its start.

    Calls from several threads take turns. The detector can be copied or pickled between streams.

    Parameters
    ----------
    sequences : SequenceSet, path or built-in name
        The preambles. Every sequence of the set is searched for.
    max_offset : float
        The largest CFO of either sign, in cycles per sample.
    pfa : float
        The probability of a false alarm at each sample.
    oversample : int
        The samples per symbol.

    Examples
    --------
    >>> head = preamble("preamble256") * np.exp(2j * np.pi * 0.07 * np.arange(256))
    >>> finder = PreambleDetector("preamble256")
    >>> (found,) = np.concatenate([finder.process(np.r_[np.zeros(1000), head, np.zeros(500)]), finder.finish()])
    >>> print(round(found["start"]), round(found["frequency"], 3))
    1000 0.07
    """

    def __init__(self, sequences: Sequences, max_offset: float = 0.125, pfa: float = 1e-9, oversample: int = 1) -> None:
        flags = load(sequences)
        max_offset = real("max_offset", max_offset, 0, 0.5)
        pfa = real("pfa", pfa, 1e-30, 1e-3)
        oversample = check_oversample(oversample, 1)
        self._remember(flags, max_offset, pfa, oversample)
        self._length = flags.length * oversample
        self._plain = flags.plain
        chirps = chirps_of(flags, oversample)
        _check_size(flags.count, self._length, max_offset, oversample, bool(chirps))

        heads = np.array([preamble(flags, row, oversample) for row in range(flags.count)])
        if not chirps:
            _warn_of_twins(heads, max_offset * self._length)
        self._search = Search(heads, chirps, max_offset, pfa, oversample)
        self.delay = self._search.after + self._search.moved + self._length + 1
        self._begin()
        self.process(heads[0])  # So that no kernel is loaded while a radio's buffer fills.
        self.finish()

    def _begin(self) -> None:
        """Silence lies before the stream. The window counts from the start of that, and the results from its end."""
        search = self._search
        self._silence = search.before + math.ceil(search.moved / STEP) * STEP
        batch = search.before + (search.segments - 1) * search.hop + search.after
        self._capacity = max(batch, self._silence)
        self._window = Window(1, self._capacity)
        self._window.append(np.zeros((1, self._silence), np.complex64), 0)
        self._next = search.before  # Where the next segment begins, in the window.
        self._end = math.inf  # The stream's length, once it is known.
        self._results = np.zeros((0, estimate.COLUMNS))  # Those that are undecided, or may be their rivals.
        self._decided = -1.0  # Up to this start.
        self._warned = search.met_nan = False
        self._streaming = False

    @advances
    def process(self, samples: np.ndarray) -> np.ndarray:
        """Take the stream's next samples, any number of them. Returns the preambles that are now certain, in order.

        Each record has `start`, `frequency`, `phase`, `amplitude`, `snr_db` and `sequence`.
        """
        samples = np.asarray(samples)
        if samples.ndim != 1 or (samples.dtype.kind != "c" and samples.size):
            raise FlagError(f"samples must be a one-dimensional complex array, not {samples.dtype} {samples.shape}")
        if len(samples) and samples.itemsize > self._held().itemsize:
            self._hold_doubles()
        search, window = self._search, self._window
        found = []
        while len(samples):
            taken = window.append(samples[None], needed_from=self._next - search.before)
            samples = samples[taken:]
            segments = (window.end - self._next - search.after) // search.hop + 1
            if segments > 0:
                found += self._search_held(segments)
                self._next += segments * search.hop
        if search.met_nan and not self._warned:
            self._warned = True
            _log.warning("the stream holds NaN or infinity: the samples around them are taken as zeros")
        return self._decide(np.concatenate([self._results, *found])) if found else np.zeros(0, PREAMBLE)

    def _held(self) -> np.ndarray:
        return self._window.cut(self._window.start, self._window.end - self._window.start)[0]

    def _hold_doubles(self) -> None:
        held, start = self._held(), self._window.start
        self._window = Window(1, self._capacity, np.complex128)
        self._window.skip(start)
        self._window.append(held[None], start)

    def _search_held(self, segments: int) -> list[np.ndarray]:
        """The search takes any level that complex64 can hold. Doubles may lie beyond, and need a gain first.

        Each segment has its own, so that no preamble is searched for across a change of gain.
        """
        search, held = self._search, self._held()
        origin = self._window.start - self._silence
        if held.dtype == np.complex64:
            return [search(held, segments, origin, self._end)]
        firsts = range(0, segments * search.hop, search.hop)
        spans = [held[first : first + search.before + search.after] for first in firsts]
        if all(at_ordinary_level(span) is span for span in spans):
            return [search(held[: firsts[-1] + len(spans[-1])].astype(np.complex64), segments, origin, self._end)]
        found = []
        for first, span in zip(firsts, spans, strict=True):
            samples, gain = _in_single_precision(span)
            found.append(search(samples, 1, origin + first, self._end))
            found[-1][:, AMPLITUDE] /= gain
        return found

    def _decide(self, results: np.ndarray) -> np.ndarray:
        """A result is decided once all its rivals are known, and is then kept for as long as it can be one."""
        results = results[np.argsort(results[:, START], kind="stable")]
        starts = results[:, START]
        until = self._next - self._silence - self._search.moved - self._length
        chosen = (starts >= self._decided) & (starts < until)
        rivals.choose(results, self._search.shapes, chosen)
        self._results = results[starts >= until - self._length]
        self._decided = max(self._decided, until)
        records = np.empty(np.count_nonzero(chosen), PREAMBLE)
        for name, column in zip(estimate.FIELDS, results[chosen].T, strict=False):
            records[name] = column
        return records

    @serialised
    def finish(self) -> np.ndarray:
        """End the stream, and return its last preambles. One that it cuts short is left out. A new one may follow."""
        self._end = self._window.end - self._silence
        last_start = self._end - self._length + 1
        records = self.process(np.zeros(self.delay, np.complex64))
        self._begin()
        return records[records["start"] <= last_start]

    def stream(
        self,
        source: Source,
        *,
        format: str | None = None,
        channel: int | None = None,
        progress: Callable[[float, float], None] | None = None,
    ) -> Generator[np.ndarray, None, None]:
        """Go through a recording or an array, as `Detector.stream` does. `start` counts the samples that it holds."""
        recording = open_source(source, format, real=self._plain)
        done = 0
        for event in recording.events(recording.pick(channel, 0)):
            if isinstance(event, np.ndarray):
                yield self.process(event[0])
                done += event.shape[1]
                if progress and recording.samples:
                    progress(done, recording.samples)
        yield self.finish()
