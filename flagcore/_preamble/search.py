"""The search of a batch of segments: level them, take carriers out, and run the three steps."""

import math

import numpy as np

from .._search.threshold import against_frame
from . import carriers, estimate, levels
from .carriers import Carriers
from .cfar import ladder_of
from .filters import Filters, segment_size
from .heads import Chirp
from .levels import STEP
from .lines import Lines
from .shapes import PHASES, shapes_of
from .snr import probes_of

# Shares of the threshold that a candidate must reach. A coarse grid and the levelling lose up to 3 dB, and a Flag's
# chirp has only half its energy.
_HEAD_GATE, _CHIRP_GATE = 0.5, 0.29


def filter_spacing(length: int, oversample: int, has_chirps: bool) -> float:
    """In cycles a sample. A chirp's filter covers a quarter of its band, and any other half a bin."""
    return 1 / (4 * oversample) if has_chirps else 1 / (2 * length)


def memory_needed(rows: int, length: int, chirp_filters: int) -> float:
    """In bytes, at the most: the tables, the chirp at each filter's frequency, and the buffers."""
    tables = rows * length * (PHASES * 4 * 8 + 200)
    chirps = chirp_filters * 2 * 8 * 2 * length
    buffers = 256 * segment_size(length)
    candidates = 20e3 * rows**2  # Each row keeps as many as there are rows, in a few hundred stretches.
    return tables + chirps + buffers + candidates + 50e6


def _whole_steps(samples: int) -> int:
    return math.ceil(samples / STEP) * STEP


class Search:
    """A segment yields the starts of `hop` samples, and reads from `before` its first sample to `after` it.

    The steps move a start by at most `moved` samples. A segment's results depend on nothing else in its batch.
    """

    def __init__(self, heads: np.ndarray, chirps: list[Chirp], max_offset: float, pfa: float, oversample: int) -> None:
        length = heads.shape[1]
        self._reach = oversample  # Steps on each side that set a gain: about 16 symbols.
        self.shapes = shapes_of(heads, chirps)
        ladder = ladder_of(heads, self.shapes, oversample, pfa, max_offset)
        self.level = ladder.levels.min()
        threshold = against_frame(self.level, length)  # For a noise that includes the preamble, as step 1's does.
        slack = min(4 * oversample, length // 8) + length // 64
        self._model = estimate.Model(self.shapes, ladder, *probes_of(heads), _HEAD_GATE * threshold, slack, not chirps)
        self._carriers = Carriers(heads)

        spacing = filter_spacing(length, oversample, bool(chirps))
        self._lines = None
        if chirps:
            taps = np.array([chirp(np.arange(length)) for chirp in chirps])
            self._filters = Filters(taps, max_offset, spacing, _CHIRP_GATE * threshold, math.inf)
            self._lines = Lines(heads, chirps, self._filters.centres, self._filters.covers)
        else:
            # A wide main lobe or high sidelobes fill the filter's output, and would pass for noise. What white noise
            # gives is known, since the samples are levelled.
            white = length / (STEP * (2 * self._reach + 1))
            self._filters = Filters(heads, max_offset, spacing, _HEAD_GATE * threshold, white)

        window = self.shapes.tables.shape[-1]
        along_line = self._lines.reach if self._lines else 0
        read = max(window, self._lines.size + 2 * STEP if self._lines else 0)
        self.hop = self._filters.hop
        self.segments = self._filters.segments
        self.moved = slack + 2 + along_line
        lead_in = self.moved + self.shapes.margin + length // 2
        self.before = _whole_steps(max(lead_in, self._carriers.history)) + self._reach * STEP
        self.after = _whole_steps(max(self._filters.size, self.hop + self.moved + read)) + self._reach * STEP

        self._apart = np.zeros((self.segments, self.before + self.after), np.complex64)
        self._energies = np.zeros(self._apart.size // STEP)
        self._gains = np.zeros(self._apart.size // STEP, np.float32)
        self._window, self._spare = np.zeros((2, 2, window), np.float32)
        self._noises = np.zeros(ladder.cells.shape[1])
        self.met_nan = False

    def __call__(self, samples: np.ndarray, segments: int, origin: int, end: float) -> np.ndarray:
        """The results of so many segments, of which the first begins at `samples[before]`.

        `origin` is the stream's index of `samples[0]`. The stream lies from 0 to `end`, with zeros around it.
        """
        origins = origin + self.hop * np.arange(segments)  # Of what each segment reads.
        firsts = origins + self.before
        filled = np.minimum(firsts + self._filters.size, end) - np.maximum(firsts, 0)
        spectra = self._spectra(samples, self.hop, segments)
        bins = self._carriers.find(spectra, filled)
        if bins.max() == carriers.NO_LINE:
            return self._results(samples, spectra, self.hop, origins)

        results = []
        if self._carriers.tonal:  # Such heads, back to back, can make a lasting line themselves.
            as_given = self._results(samples, spectra, self.hop, origins)
            results.append(as_given[as_given[:, estimate.UNMISTAKABLE] > 0])
        pitch = self.before + self.after  # Segments overlap, so each needs a copy of its own to be cleaned in.
        apart = self._apart[:segments]
        apart[:] = np.lib.stride_tricks.sliding_window_view(samples, pitch)[:: self.hop][:segments]
        spectra = self._without_carriers(bins, filled, origins, end)
        results.append(self._results(apart.reshape(-1), spectra, pitch, origins))
        return np.concatenate(results)

    def _results(self, samples: np.ndarray, spectra: np.ndarray, pitch: int, origins: np.ndarray) -> np.ndarray:
        """The three steps, on segments that lie `pitch` apart in `samples`."""
        parts = samples.view(np.float32)
        candidates = self._filters.candidates(spectra, self.before, pitch)
        if self._lines:
            self._lines.climb(parts, self._gains, candidates)
        results = np.empty((len(candidates), estimate.COLUMNS))
        shifts = origins - pitch * np.arange(len(origins))
        room = self._window, self._spare, self._noises
        return results[: estimate.fit_candidates(parts, candidates, self._model, shifts, *room, results)]

    def _spectra(self, samples: np.ndarray, pitch: int, segments: int) -> np.ndarray:
        parts = samples.view(np.float32)
        if levels.measure(parts, self._reach, self._energies, self._gains):
            self.met_nan = True
        return self._filters.spectra(parts, self._gains, self.before, pitch, segments)

    def _without_carriers(self, bins: np.ndarray, filled: np.ndarray, origins: np.ndarray, end: float) -> np.ndarray:
        """Clean the segments' copies, a line at a time, and return their spectra."""
        apart = self._apart[: len(bins)]
        steps = origins[:, None] + np.arange(0, apart.shape[1], STEP)
        within = (steps >= 0) & (steps < end)
        unclean = np.flatnonzero(bins != carriers.NO_LINE)
        for _ in range(carriers.ROUNDS):
            some = apart[unclean]
            changed = self._carriers.subtract(some, bins[unclean] / self._filters.size, within[unclean])
            apart[unclean] = some
            spectra = self._spectra(apart.reshape(-1), apart.shape[1], len(apart))
            bins = self._carriers.find(spectra, filled)
            unclean = unclean[changed & (bins[unclean] != carriers.NO_LINE)]
            if not len(unclean):
                break
        return spectra
