"""The frame that was sent, in the forms in which the search takes a plain set. Each is a view of one `Sent`."""

import functools
from typing import Any

import numpy as np
import scipy.fft

from .._compute.kernel import inner_kernel
from .._compute.lanes import LANES, aligned, conj, joined, put, take
from .._compute.plans import Plan, transform
from .._echo.waveforms import SLOPE, Waveforms
from .._fit.reference import Reference, Table
from .._fit.responses import Responses
from .cut import Cut
from .sent import Sent

# The taps take all of an echo at rest. The fit is told a little less, so that its steps stay bounded near zero Doppler.
_TAP_SHARE = 0.998


class SentWaveforms(Waveforms):
    """For the frames whose main lobes have about these `widths`."""

    def __init__(self, sent: Sent, cut: Cut, zone: tuple[int, int], widths: tuple[float, float]) -> None:
        self._frame = sent
        self._made: dict[tuple, Any] = {}
        self.count, self.plain, self.curtains = 1, True, ()
        self.length = self.frame_length = cut.size
        self.period = sent.period
        self.zone = zone
        self.stretch = 0.0
        self.norms = np.ones(1)
        self.tables = sent.tables
        self.widths = widths
        self.pulsed = True  # Any frame may be.

    @property
    def spectra(self) -> np.ndarray:  # type: ignore[override]
        return scipy.fft.fft(joined(self._frame.planes[:, 0], self.period))

    def stream(self, row: int, delay: float) -> np.ndarray:
        return super().stream(row, delay) if delay else joined(self._frame.planes[row, 0], self.period)

    def information(self, row: int, delay: float = 0.0) -> np.ndarray:
        return np.diag(SLOPE / np.square(self.widths))


@inner_kernel
def _fill_templates(
    waves: np.ndarray, starts: np.ndarray, lags: int, forward: Plan, work: np.ndarray, out: np.ndarray
) -> None:
    """As `responses.block_templates` does, for `waves[phase]`. A piece begins where its first delay does."""
    piece, spectrum = work[0], work[1]
    size = out.shape[-1]
    wrapped = size - lags + 1  # From here on, a piece holds what the later delays need from before that.
    for block, start in enumerate(starts):
        for phase, wave in enumerate(waves):
            for n in range(0, wrapped, LANES):
                put(piece, n, take(wave, start + n))
            for n in range(wrapped, size, LANES):
                put(piece, n, take(wave, start + n - size))
            transform(forward, piece, spectrum)
            template = out[block, 0, phase]
            for n in range(0, size, LANES):
                put(template, n, conj(take(spectrum, n)) * (1 / size))


class _RenewedResponses(Responses):
    """Its templates follow the frame that was sent."""

    def __init__(self, sent: Sent, size: int, delays: tuple[int, int], blocks: int) -> None:
        super().__init__(np.zeros((1, 2, size), np.complex64), size, delays, size / blocks, blocks)
        self._sent = sent
        self._serial = -1
        self._work = aligned((2, self._length + 2 * LANES), np.complex64)

    def __call__(self, planes: np.ndarray, looks: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        if self._serial != self._sent.serial:
            self._serial = self._sent.serial
            _, _, templates, forward, _ = self._blocks
            _fill_templates(self._sent.planes[0], self.starts - self.first, self.lags, forward, self._work, templates)
        return super().__call__(planes, looks, out)


class SentReference(Reference):
    """With `has_taps`, its table allows for the fixed taps that are fitted to each residual."""

    def __init__(self, sent: Sent, waveforms: SentWaveforms, has_taps: bool) -> None:
        super().__init__(waveforms, waveforms.zone)
        self.share = 1.0
        self.planes = sent.planes
        self.table: Table = sent.ambiguity.table._replace(tap_share=_TAP_SHARE if has_taps else 0.0)
        self.responses = functools.cache(functools.partial(_RenewedResponses, sent, waveforms.frame_length))
