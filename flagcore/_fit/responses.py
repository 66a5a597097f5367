"""A frame's impulse response as it changes: its correlation with a waveform, block by block, by overlap-save.

A transform across the blocks makes that a delay-Doppler map. The search, the fit, the table of the ambiguity function
and the heat map all start from here.
"""

import math

import numpy as np
import scipy.fft
import scipy.special
from numpy.lib.stride_tricks import sliding_window_view

from .._compute.fft import fast_size
from .._compute.kernel import inner_kernel
from .._compute.lanes import LANES, aligned, planes_of, put, take
from .._compute.plans import plan, transform

_TAPER, _BETA = 4, 9.0  # Hops under a Kaiser window. With 4 hops to a cycle of Doppler, aliases are 60 dB down.


@inner_kernel
def _respond(planes: np.ndarray, looks: np.ndarray, blocks: tuple, work: np.ndarray, out: np.ndarray) -> None:
    """`work` has zeros for a piece, and room for its spectrum, a product and two lines. `out` is seen as float64."""
    starts, windows, templates, forward, inverse = blocks
    piece, spectrum, product, (_, rows, phases) = work[0], work[1], work[2], templates.shape[:3]
    lags = out.shape[2] // rows // phases
    for block, start in enumerate(starts):  # Each block's templates are fetched once.
        for index, look in enumerate(looks):
            plane, window = planes[look], windows[block]
            for n in range(0, len(window), LANES):
                put(piece, n, take(plane, start + n) * take(window, n))
            transform(forward, piece, spectrum)
            for row in range(rows):
                for phase in range(phases):
                    template = templates[block, row, phase]
                    for n in range(0, len(product), LANES):
                        put(product, n, take(spectrum, n) * take(template, n))
                    transform(inverse, product, work[3 + phase])
                whole, half = work[3].view(np.float64), work[4].view(np.float64)
                target = out[index, block, phases * lags * row :]
                for lag in range(lags * (phases == 1)):
                    target[lag] = whole[lag]
                for lag in range(lags * (phases == 2)):
                    target[2 * lag], target[2 * lag + 1] = whole[lag], half[lag]


def block_templates(wave: np.ndarray, starts: np.ndarray, lags: int, out: np.ndarray) -> None:
    """Fill the planes `out[block]` with spectra that correlate a frame's pieces from `starts` with `wave`.

    `wave` begins as far before the frame as the last of `lags` delays is late. Multiply a piece's padded spectrum by
    its template and transform back: entry 0 is then the first delay.
    """
    size, at_once = out.shape[-1], max(2**16 // out.shape[-1], 1)
    pieces = sliding_window_view(np.pad(wave, (0, max(starts.max() + size - len(wave), 0))), size)
    for some in (slice(first, first + at_once) for first in range(0, len(starts), at_once)):
        spectra = scipy.fft.fft(np.roll(pieces[starts[some]], 1 - lags, axis=1), norm="forward", overwrite_x=True)
        out[some, 0], out[some, 1] = spectra.real, -spectra.imag


class Responses:
    """For `streams[row, phase]`: one period of each waveform at whole delays, and if given at half ones too.

    The delays run in half samples from `first` to `last` + 1/2. Block b lies around the sample `origin` + (b + 1/2)
    `hop`. It ignores the Doppler within it, which loses `gain` and lets in what is a cycle a hop faster. `tapered`
    blocks overlap, and let in nothing.
    """

    def __init__(
        self,
        streams: np.ndarray,
        size: int,
        delays: tuple,
        hop: float,
        blocks: int,
        origin: float = 0,
        tapered: bool = False,
    ) -> None:
        (self.first, last), self.hop, self.blocks, self._tapered = delays, hop, blocks, tapered
        self.rows, self.lags, width = len(streams), last - self.first + 1, hop * (_TAPER if tapered else 1)
        self.centre, self.piece = origin + hop / 2 - 0.5, min(math.ceil(width), size)  # Of the first block.
        centres, shape = self.centre + hop * np.arange(blocks), np.linspace(-1, 1, 4097)
        self.starts = np.clip(np.ceil(centres - width / 2 - 1e-6), 0, size - self.piece).astype(np.int64)
        offsets, kinds = np.unique(np.round(self.starts - centres, 7), return_inverse=True)  # Most are alike.
        within = (offsets[:, None] + 1e-6 + np.arange(self.piece)) / (width / 2)
        taper = np.interp(within, shape, scipy.special.i0(_BETA * np.sqrt(1 - shape**2))) if tapered else 1
        self.windows = aligned((blocks, self.piece + -self.piece % LANES))
        self.windows[:, : self.piece] = (((within >= -1) & (within < 1)) * taper).astype(np.float32)[kinds]
        self._length = length = fast_size(self.piece + self.lags - 1)
        templates, self.width = aligned((blocks, *streams.shape[:2], 2, length)), streams[..., 0].size * self.lags
        for row, phase in np.ndindex(streams.shape[:2]):
            wave = streams[row, phase].take(np.arange(-last, size - self.first), mode="wrap")
            block_templates(wave, self.starts, self.lags, templates[:, row, phase])
        self._blocks = self.starts, self.windows, templates, plan(length), plan(length, inverse=True)

    @classmethod
    def exact(cls, streams: np.ndarray, size: int, delays: tuple[int, int], cycle: int, fastest: float) -> "Responses":
        """Tapered, for `map` at up to `fastest` cycles in `cycle` samples."""
        hop = cycle / fast_size(math.ceil(4 * fastest))
        hop = hop if hop >= 2 else 0.5  # So short a window is true only on a grid that repeats with the samples.
        return cls(streams, size, delays, hop, math.ceil(size / hop) + _TAPER, -hop * _TAPER / 2, True)

    def gain(self, cycles: np.ndarray) -> np.ndarray:
        """For an echo that turns by so many `cycles` from one sample to the next."""
        if not self._tapered:
            return np.sinc(cycles * self.hop)
        root = np.sqrt(_BETA**2 - (np.pi * _TAPER * self.hop * cycles) ** 2)
        return _TAPER * np.sinh(root) / root

    def __call__(self, planes: np.ndarray, looks: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """[look, block, row and half sample], for some `looks` of all those in `planes`. Any thread may call this."""
        out = aligned((len(looks), self.blocks, self.width), np.complex64) if out is None else out
        work = aligned((5, self._length), np.complex64)
        _respond(planes.reshape(-1, *planes.shape[-2:]), looks, self._blocks, work, out.view(np.float64))
        return out[: len(looks)]

    def map(self, samples: np.ndarray, cycle: int, steps: np.ndarray) -> np.ndarray:
        """[row, half sample, step]: the sum of samples[n] conj(s(n - delay)) exp(-j pi step (n - centre) / cycle)."""
        responses = self(planes_of(samples[None]), np.zeros(1, np.int64))[0]
        turns, cycles = round(2 * cycle / self.hop), steps / (2 * cycle)
        more = -(-self.blocks // turns)
        gains = np.exp(-2j * np.pi * cycles * (self.centre - (len(samples) - 1) / 2)) / self.gain(cycles)
        cells = scipy.fft.fft(responses, turns * more, axis=0)[steps % turns * more].T * gains.astype(np.complex64)
        return cells.reshape(self.rows, 2 * self.lags, -1)
