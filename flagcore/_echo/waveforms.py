"""What an echo looks like: the transmitted stream at any fractional delay, as the receiver sees it."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.fft

from .._compute.fft import Transform
from .._sequences.curtains import extended_chirp
from .._sequences.sets import SequenceSet, padding
from .ramps import delay_spectrum, delayed

PHASES = 8  # The stream is tabulated at this many delays in one sample.
BLOCK = 1024  # The most samples that are read from a table at once, with no wrapping.
SLOPE = np.pi**2 / 3  # The information on delay and on Doppler of a waveform that fills the band and the frame.
_PULSED = 0.15  # The standard deviation of the energies of a frame's sixteenths, over their mean.
_WIDEST_LOBE = 32.0
_LONGEST_PERIOD = 4  # In frames. Bursts further apart than this do not reach each other.


def tabulate(spectra: np.ndarray, phases: int) -> np.ndarray:
    """s(n - phase / phases), indexed [row, phase, real or imaginary part, n], for a period and a block more."""
    count, period = spectra.shape
    tables, inverse = np.zeros((count, phases, 2, period + BLOCK + 16), np.float32), Transform(1, period, True)
    for row, phase in np.ndindex(count, phases):
        delay_spectrum(spectra[row], phase / phases, complex(1 / period), inverse.source[0])
        stream = inverse(1)[0]
        tables[row, phase, 0, :period], tables[row, phase, 1, :period] = stream.real, stream.imag
    tables[..., period:] = tables[..., np.arange(BLOCK + 16) % period]
    return tables


class Waveforms:
    """Each row of a set at unit energy, repeated every `period` samples and filtered by the front end.

    `response` is the front end's gain over the band, in rising frequency. `rows` replaces the transmit rows,
    and may be fewer. `stretch` is the samples by which an echo walks in N, for each bin of its Doppler.
    """

    def __init__(
        self,
        sequences: SequenceSet,
        period: int,
        response: np.ndarray | None = None,
        rows: np.ndarray | None = None,
        stretch: float = 0.0,
    ) -> None:
        self.stretch = stretch
        self._sent = sent = (sequences.transmit if rows is None else rows).astype(np.complex64)
        self.length, self.frame_length, self.count = sequences.length, sequences.frame_length, len(sent)
        self.curtains, self._pad, self._response = sequences.curtains[: self.count], padding(sequences), response
        self.zone, self.plain = (sequences.max_delay, sequences.max_doppler), sequences.plain
        self.period = min(period, _LONGEST_PERIOD * self.frame_length)
        spectra = scipy.fft.fft(sent, self.period) * self._gain(self.period)
        self.norms = np.sqrt(np.sum(np.abs(spectra) ** 2, axis=1, dtype=float) / self.period)
        self.spectra = spectra / self.norms[:, None].astype(np.float32)
        self._made: dict[tuple, Any] = {}

    def once(self, make: Callable[..., Any], *arguments: Any) -> Any:
        """`make(self, *arguments)`, which must never be changed: all workers and detectors share it."""
        if (key := (make, *arguments)) not in self._made:
            self._made[key] = make(self, *arguments)
        return self._made[key]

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
        return self.once(Waveforms._chirp, row, margin)

    def _chirp(self, row: int, margin: int) -> np.ndarray:
        values = extended_chirp(self.length, self.curtains[row], self._pad + margin)
        return values.astype(np.complex64) * np.float32(np.sqrt(self.length))

    def curtain(self, row: int, delay: float) -> np.ndarray:
        """The chirp as it arrives, delayed by a fraction of a sample and filtered, at unit energy."""
        values = self.chirp(row)
        if delay or self._response is not None:
            values = scipy.fft.ifft(delayed(scipy.fft.fft(values) * self._gain(len(values)), delay))
        return values / np.float32(np.sqrt(np.sum(np.abs(values) ** 2, dtype=float)))

    def peak(self, row: int) -> np.ndarray:
        """One period of the stream without its chirp: the peak sequence as it arrives, with about half the energy."""
        if self.plain:
            return self.stream(row, 0.0)
        values, chirp = self.stream(row, 0.0), self.curtain(row, 0.0)
        burst = slice(self._pad, self._pad + self.length)
        values[burst] -= chirp[burst] * (np.vdot(chirp[burst], values[burst]) / np.vdot(chirp[burst], chirp[burst]))
        return values

    @functools.cached_property
    def tables(self) -> np.ndarray:
        """The rows at every one of the PHASES, as `tabulate` gives them."""
        return tabulate(self.spectra, PHASES)

    @functools.cached_property
    def widths(self) -> tuple[float, float]:
        """Of the main lobe, in samples and bins: 1 for a Flag, and 2 for half of the band or half of the frame."""
        if not self.plain:
            return 1.0, 1.0
        slopes = np.mean([self.information(row).diagonal() for row in range(self.count)], axis=0)
        delay, doppler = np.sqrt(SLOPE / np.maximum(slopes, SLOPE / _WIDEST_LOBE**2)).tolist()
        return delay, doppler

    @functools.cached_property
    def pulsed(self) -> bool:
        """Whether a plain waveform's power is uneven over the frame."""
        parts = np.array_split(np.abs(self._sent[:, self._pad :][:, : self.length]) ** 2, 16, axis=1)
        energies = np.array([part.mean(axis=1) for part in parts])
        return self.plain and bool(energies.std() > _PULSED * energies.mean())

    def information(self, row: int, delay: float = 0.0) -> np.ndarray:
        """The 2 x 2 Fisher matrix of (delay, doppler), in samples and bins, at an SNR of 1/2 and unknown amplitude."""
        rate = (-2j * np.pi * scipy.fft.fftfreq(self.period)).astype(np.complex64)
        wave, spectrum = self.stream(row, delay)[: self.frame_length], self.spectra[row]
        by_delay = scipy.fft.ifft((delayed(spectrum, delay) if delay else spectrum) * rate)[: self.frame_length]
        time = np.arange(self.frame_length, dtype=np.float32) - self.frame_length / 2
        slopes = [by_delay, np.complex64(2j * np.pi / self.length) * time * wave]
        slopes = [slope - np.vdot(wave, slope) * wave for slope in slopes]
        return np.array([[np.vdot(a, b).real for b in slopes] for a in slopes], float)
