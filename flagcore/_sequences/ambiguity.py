"""Ambiguity functions over a zone, line by line, and their adjoint for the designers."""

import functools
import itertools
from collections.abc import Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .._common.checks import FlagError, require_memory, whole
from .._compute.threads import on_one_thread
from .dopplers import doppler_sums

_CHUNK = 2**18  # Samples of lag products held at once.
_LONG = 8  # Delays to a Doppler


class Zone:
    """A(delay, doppler) = sum_n s[n - delay] exp(j 2 pi doppler n / N) conj(r[n]) for all pairs of rows.

    Shifts are cyclic over the frame, which for a zero-padded burst is the aperiodic shift.
    """

    def __init__(self, length: int, max_delay: int, max_doppler: int) -> None:
        self.length, self.max_delay = length, max_delay
        self.delays = np.arange(-max_delay, max_delay + 1)
        self.dopplers = np.arange(-max_doppler, max_doppler + 1)
        self._sums = functools.cache(functools.partial(doppler_sums, length, dopplers=self.dopplers))

    def _shifted(self, transmit: np.ndarray) -> np.ndarray:
        """A view of shape (M, delays, L) that holds s[n - delay]."""
        wrapped = np.pad(transmit, ((0, 0), (self.max_delay, self.max_delay)), mode="wrap")
        return sliding_window_view(wrapped, transmit.shape[1], axis=1)[:, ::-1]

    def _chunks(self, transmit: np.ndarray, reference: np.ndarray) -> Iterator[slice]:
        step = max(1, _CHUNK // (transmit.size * len(reference)))
        return (slice(first, first + step) for first in range(0, len(self.delays), step))

    def ambiguity(self, transmit: np.ndarray, reference: np.ndarray) -> np.ndarray:
        """(M, L) and (M', L) rows to a complex array of shape (M, M', delays, dopplers)."""
        cells = np.empty((len(transmit), len(reference), len(self.delays), len(self.dopplers)), complex)
        if len(self.delays) > max(_LONG * len(self.dopplers), 1024):  # Then a transform for each Doppler costs less.
            spectra, turns = np.fft.fft(transmit).conj(), -2j * np.pi / self.length * np.arange(transmit.shape[1])
            for (column, doppler), (index, row) in itertools.product(enumerate(self.dopplers), enumerate(reference)):
                line = np.fft.ifft(spectra * np.fft.fft(row * np.exp(turns * doppler)))
                cells[:, index, :, column] = line.take(self.delays, axis=1, mode="wrap").conj()
            return cells
        shifted, conjugate, sums = self._shifted(transmit), reference.conj(), self._sums(transmit.shape[1])
        for chunk in self._chunks(transmit, reference):
            cells[:, :, chunk] = sums.forward(shifted[:, None, chunk] * conjugate[None, :, None])
        return cells

    def gradients(
        self, transmit: np.ndarray, reference: np.ndarray, weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Gradients of Re sum(conj(weights) A) by transmit and by reference, as d/dRe + j d/dIm."""
        frame = transmit.shape[1]
        shifted, sums = self._shifted(transmit), self._sums(frame)
        by_transmit, by_reference = np.zeros(transmit.shape, complex), np.zeros(reference.shape, complex)
        for chunk in self._chunks(transmit, reference):
            ramps = sums.adjoint(weights[:, :, chunk])
            by_reference += np.einsum("abtn,atn->bn", ramps.conj(), shifted[:, chunk])
            moved = np.einsum("abtn,bn->tan", ramps, reference)
            for delay, rows in zip(self.delays[chunk] % frame, moved, strict=True):
                by_transmit[:, : frame - delay] += rows[:, delay:]
                by_transmit[:, frame - delay :] += rows[:, :delay]
        return by_transmit, by_reference

    def ideal(self, rates: list[int]) -> np.ndarray:
        """The ideal |A| of a set with these xi: a peak of 1 on a curtain of 0.5, and no cross-ambiguity."""
        shape = np.zeros((len(rates), len(rates), len(self.delays), len(self.dopplers)))
        for m, xi in enumerate(rates):
            shape[m, m] = 0.5 * (self.dopplers == xi * self.delays[:, None])
        shape[self.peaks(len(rates))] = 1
        return shape

    def peaks(self, count: int) -> tuple[np.ndarray, np.ndarray, int, int]:
        """The index of each auto-ambiguity's origin."""
        return np.arange(count), np.arange(count), self.max_delay, len(self.dopplers) // 2


@on_one_thread
def ambiguity(
    transmit: np.ndarray, reference: np.ndarray, max_delay: int, max_doppler: int, length: int | None = None
) -> np.ndarray:
    """The complex ambiguity function of two frames, at whole delays and Doppler bins.

    It is the response of `reference` to an echo of `transmit` that is `delay` samples later and `doppler` bins higher::

        A(delay, doppler) = sum_n transmit[n - delay] exp(j 2 pi doppler n / N) conj(reference[n])

    Shifts are cyclic over the frame. This describes a waveform. For received samples, use `delay_doppler_map`.

    Parameters
    ----------
    transmit, reference : array_like, shape (L,)
        One frame of each.
    max_delay, max_doppler : int
        How far to go on each side of zero, in samples and Doppler bins.
    length : int, optional
        N, which sets the size of a Doppler bin. Give it for the padded frames of an aperiodic set. The default is L.

    Returns
    -------
    ndarray of complex, shape (2 max_delay + 1, 2 max_doppler + 1)
        Indexed [delay + max_delay, doppler + max_doppler].

    Examples
    --------
    >>> flags = load("n1024")
    >>> cells = abs(ambiguity(flags.transmit[0], flags.reference[0], 4, 4))
    >>> print(cells[4, 4].round(2), cells[5, 5].round(2), cells[5, 4].round(2))  # Peak, curtain and sidelobe
    1.0 0.5 0.0
    """
    transmit, reference = np.asarray(transmit, complex), np.asarray(reference, complex)
    if transmit.ndim != 1 or transmit.shape != reference.shape:
        raise FlagError(f"ambiguity needs two sequences of one length, not {transmit.shape} and {reference.shape}")
    frame = len(transmit)
    max_delay, max_doppler = (whole("max_delay", max_delay, 0, frame), whole("max_doppler", max_doppler, 0, frame))
    require_memory(64 * (max_delay + 1) * (max_doppler + 1), "this ambiguity function")
    zone = Zone(frame if length is None else whole("length", length, 1, frame), max_delay, max_doppler)
    return zone.ambiguity(transmit[None], reference[None])[0, 0]


def masked_levels(cells: np.ndarray, zone: Zone, rates: list[int]) -> np.ndarray:
    """Each cell's distance from the ideal shape, as an amplitude relative to its reference's peak."""
    magnitude = np.abs(cells)
    peaks = zone.peaks(len(rates))
    levels = np.abs(magnitude - zone.ideal(rates)) / magnitude[peaks][None, :, None, None]
    levels[peaks] = 0
    return levels
