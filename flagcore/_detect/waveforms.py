"""What an echo looks like: the transmitted stream at any fractional delay, as the receiver sees it."""

import functools

import numpy as np
import scipy.fft

from .._curtains import extended_chirp
from .._fft import Transform
from .._ramps import delay_spectrum, delayed
from .._sets import SequenceSet, padding
from .refine import LONGEST_BLOCK


def lagrange_nodes(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Chebyshev points within half a sample, and the [power, node] coefficients of the polynomials through them."""
    nodes = 0.5 * np.cos(np.pi * (np.arange(count) + 0.5) / count)
    return nodes, np.linalg.inv(np.vander(nodes, increasing=True))


NODES, LAGRANGE = lagrange_nodes(8)  # The stream is tabulated at these delays. Between them it is true to -110 dB.
_LONGEST_PERIOD = 4  # In frames. Bursts further apart than this do not reach each other.


class Waveforms:
    """Each row of a set at unit energy, repeated every `period` samples and filtered by the front end.

    `response` is the front end's gain over the band, in rising frequency. `rows` replaces the transmit rows.
    """

    def __init__(
        self, sequences: SequenceSet, period: int, response: np.ndarray | None = None, rows: np.ndarray | None = None
    ) -> None:
        self.length, self.frame_length, self.count = sequences.length, sequences.frame_length, sequences.count
        self.curtains, self._pad, self._response = sequences.curtains, padding(sequences), response
        self.period = min(period, _LONGEST_PERIOD * self.frame_length)
        self._sent = sent = (sequences.transmit if rows is None else rows).astype(np.complex64)
        spectra = scipy.fft.fft(sent, self.period) * self._gain(self.period)
        self.norms = np.sqrt(np.sum(np.abs(spectra) ** 2, axis=1, dtype=float) / self.period)
        self.spectra = spectra / self.norms[:, None].astype(np.float32)
        self._chirps: dict[tuple[int, int], np.ndarray] = {}

    def _gain(self, size: int) -> np.ndarray:
        if self._response is None:
            return np.ones(1, np.complex64)
        known = np.fft.fftshift(scipy.fft.fftfreq(len(self._response)))
        return np.interp(scipy.fft.fftfreq(size), known, self._response).astype(np.complex64)

    def stream(self, row: int, delay: float) -> np.ndarray:
        """One period of s(n - delay)."""
        if not delay and self._response is None:
            return np.pad(self._sent[row] / np.float32(self.norms[row]), (0, self.period - self.frame_length))
        return scipy.fft.ifft(delayed(self.spectra[row], delay), overwrite_x=True)

    def chirp(self, row: int, margin: int = 0) -> np.ndarray:
        """The row's chirp at unit modulus over the frame, continued by `margin` samples on each side."""
        if (row, margin) not in self._chirps:
            values = extended_chirp(self.length, self.curtains[row], self._pad + margin)
            self._chirps[row, margin] = values.astype(np.complex64) * np.float32(np.sqrt(self.length))
        return self._chirps[row, margin]

    def curtain(self, row: int, delay: float) -> np.ndarray:
        """The chirp as it arrives, delayed by a fraction of a sample and filtered, at unit energy."""
        values = self.chirp(row)
        if delay or self._response is not None:
            values = scipy.fft.ifft(delayed(scipy.fft.fft(values) * self._gain(len(values)), delay))
        return values / np.float32(np.sqrt(np.sum(np.abs(values) ** 2, dtype=float)))

    @functools.cached_property
    def tables(self) -> np.ndarray:
        """(M + 1, re and im, nodes, period + a block). The last row is constant: Doppler makes it a carrier."""
        tables = np.zeros((self.count + 1, 2, len(NODES), self.period + LONGEST_BLOCK), np.float32)
        inverse = Transform(1, self.period, inverse=True)
        for row, node in np.ndindex(self.count, len(NODES)):
            delay_spectrum(self.spectra[row], NODES[node], complex(1 / self.period), inverse.source[0])
            stream = inverse(1)[0]
            tables[row, 0, node, : self.period], tables[row, 1, node, : self.period] = stream.real, stream.imag
        tables[-1, 0] = 1 / np.sqrt(self.frame_length)
        tables[..., self.period :] = tables[..., np.arange(LONGEST_BLOCK) % self.period]
        return tables

    def information(self, row: int) -> np.ndarray:
        """The Fisher matrix of (delay, doppler) at an SNR of 1/2, with the complex amplitude unknown."""
        rate = (-2j * np.pi * scipy.fft.fftfreq(self.period)).astype(np.complex64)
        wave = self.stream(row, 0)[: self.frame_length]
        by_delay = scipy.fft.ifft(self.spectra[row] * rate, overwrite_x=True)[: self.frame_length]
        time = np.arange(self.frame_length, dtype=np.float32) - self.frame_length / 2
        slopes = [by_delay, np.complex64(2j * np.pi / self.length) * time * wave]
        slopes = [slope - np.vdot(wave, slope) * wave for slope in slopes]
        return np.array([[np.vdot(a, b).real for b in slopes] for a in slopes], float)
