"""From a frame to its taps, in  y[n] = sum over d of taps(n, d) x[n - d] + noise.

Each tap is a sum of a few smooth functions of time, which span everything up to the largest Doppler. Their weights are
the least-squares fit to the frame's block-by-block correlations. Taps here are gains on a waveform of unit energy.
"""

import itertools
import logging
import math

import numpy as np
import scipy.fft
import scipy.linalg
import scipy.sparse

from .._common.checks import FlagError, require_memory
from .._compute.fft import Transform
from .._compute.kernel import inner_kernel
from .._compute.lanes import planes_of
from .._compute.threads import on_one_thread
from .._echo.waveforms import Waveforms
from .._fit.responses import Responses

MOST_UNKNOWNS, _MOST_SHARE = 10_000, 0.9  # The second is of a frame's samples.
_SLOW_UNKNOWNS, _MOST_STEADY_TAPS = 4000, 512
_MORE_FUNCTIONS = 5  # Beyond two for each bin of Doppler, so that a tap is right at the frame's edges too.
_GUARD = 4  # Taps that are fitted on each side and not given, for the tails of paths between samples.
_PRIOR = 1e-5  # A function that holds less than this of a tap's energy is held back.
_FLOOR = 0.01  # Of the spectrum's peak. Where the waveform has less, it is not divided by.
_EDGE = 0.03  # The same for a division bin by bin, which can afford more: it leaves the rest of the band as it is.


def _ridge(waveforms: Waveforms, rows: list[int], taps: int) -> float:
    """What lifts the spectrum to the floor, as `taps` delays resolve it. It is zero for one that fills the band."""
    lags = np.abs(scipy.fft.fftfreq(waveforms.period) * waveforms.period)
    taper = np.cos(np.pi / 2 * np.minimum(lags / max(taps, 32), 1)) ** 2
    spectra = scipy.fft.fft(scipy.fft.ifft(np.abs(waveforms.spectra[rows]) ** 2) * taper).real
    return max(_FLOOR * spectra.max() - max(spectra.min(), 0), 0.0)


def _tails(waveforms: Waveforms, rows: list[int], fitted: range, wanted: range) -> np.ndarray:
    """What a path between samples has beyond the fitted taps, for one early and one late: [row and path, n].

    It lies at the band's edge, which a Flag's chirp passes at the frame's edges. Unfitted, it would show there.
    """
    period, places = waveforms.period, wanted[0] + 0.5 + np.floor(len(wanted) * np.array([0.15, 0.75]))
    kernels = scipy.fft.ifft(np.exp(-2j * np.pi * np.outer(places, scipy.fft.fftfreq(period))))
    kernels[:, np.array(fitted) % period] = 0
    tails = scipy.fft.ifft(waveforms.spectra[rows, None] * scipy.fft.fft(kernels))[..., : waveforms.frame_length]
    return tails.reshape(2 * len(rows), -1).astype(np.complex64)


def _functions_for(max_doppler: float) -> int:
    return math.ceil(2 * max_doppler) + _MORE_FUNCTIONS if max_doppler else 1


class Solver:
    """`instants` are the samples of a frame at which taps are given, and `ridge` says that the band is not filled.

    For noise of unit power, `tap_noise[row, delay]` is each tap's mean noise power, and `noise_shape[instant, instant]`
    its covariance over that mean.
    """

    instants: np.ndarray
    tap_noise: np.ndarray
    noise_shape: np.ndarray
    ridge: float
    leaks = True  # Whether a path outside the taps disturbs them.

    def __call__(self, looks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From complex64 [look, n] to taps[kind, look, instant, row, delay], and each look's noise power.

        The first kind is linear in the samples, so its noise is known. The last is the best estimate.
        """
        raise NotImplementedError


class LeastSquares(Solver):
    @on_one_thread
    def __init__(self, waveforms: Waveforms, rows: list[int], delays: range, max_doppler: float) -> None:
        size, length, count = waveforms.frame_length, waveforms.length, _functions_for(max_doppler)
        most = min(MOST_UNKNOWNS, int(_MOST_SHARE * length))
        if (spare := most // (count * len(rows)) - len(delays)) < 0:
            raise FlagError(_too_many(len(delays), len(rows), max_doppler, most, length))
        guard = min(_GUARD, spare // 8)
        fitted, self._wanted = range(delays[0] - guard, delays[-1] + guard + 1), slice(guard, guard + len(delays))
        self._shape, unknowns = (len(rows), len(fitted), count), len(rows) * len(fitted) * count
        tails = list(_tails(waveforms, rows, fitted, delays)) if guard == _GUARD and max_doppler else []
        self._tails = [tail.conj() for tail in tails]
        self._of_taps, unknowns = unknowns, unknowns + len(self._tails) * count
        require_memory(32 * unknowns**2 + 16 * count * size, "sounding this zone")
        if unknowns > _SLOW_UNKNOWNS:
            logging.getLogger("flagcore").warning(
                "%d unknowns take a minute or so to set up: less of the zone is quicker", unknowns
            )

        streams, ends = np.array([[waveforms.stream(row, 0.0)] for row in rows]), (fitted[0], fitted[-1])
        if max_doppler:
            self._responses = Responses.exact(streams, size, ends, length, max_doppler + 1)
        else:
            blocks = -(-size // max(7 * len(fitted), 2048 - len(fitted)))
            self._responses = Responses(streams, size, ends, size / blocks, blocks)
        self._weights, functions, energies = self._functions(size, length, max_doppler, count)
        fewest = math.floor(2 * max_doppler) + 1 if size == length else count  # A burst's spectrum is taken alone.
        per_frame = next((n for n in range(fewest, count * 2) if not length % n), count)
        self.instants = (size - length) // 2 + ((np.arange(per_frame) + 0.5) * length / per_frame).astype(np.int64)
        self._at_instants = functions[:, self.instants].astype(np.complex64)

        gram, times = np.empty((unknowns, unknowns), np.complex64), np.arange(size)
        lates = (stream[0].take(times - delay, mode="wrap") for stream in streams for delay in fitted)
        for index, late in enumerate(itertools.chain(lates, tails)):
            gram[index * count :][:count] = self._correlate(functions * late)
        self.ridge = _ridge(waveforms, rows, len(fitted))
        self._held = np.tile(self.ridge + _PRIOR * energies.max() / energies * (count > 1) + 1e-6, unknowns // count)
        self._inverse = _inverse(gram, self._held)
        self._shares = energies / energies.max()
        self._measure_noise(size, unknowns)

    def _functions(self, size: int, length: int, max_doppler: float, count: int) -> tuple[np.ndarray, ...]:
        """Slepian sequences made of the blocks' windows: [block, function], [function, n], and their energies."""
        responses = self._responses
        samples, values = (
            responses.starts[:, None] + np.arange(responses.piece),
            responses.windows[:, : responses.piece],
        )
        places = samples.ravel(), np.repeat(np.arange(responses.blocks), responses.piece)
        windows = scipy.sparse.csr_matrix((values.ravel(), places), (size, responses.blocks), float)
        cycles = np.linspace(-max_doppler, max_doppler, 8 * count + 1) / length
        turns = 2 * np.pi * np.outer(np.arange(responses.blocks) * responses.hop, cycles)
        tones = np.c_[np.cos(turns), np.sin(turns)] / np.tile(responses.gain(cycles), 2)
        energies, mixes = np.linalg.eigh(tones.T @ ((windows.T @ windows) @ tones) / size)
        weights = tones @ mixes[:, -count:] / np.sqrt(energies[-count:])
        return weights.astype(np.complex64), np.ascontiguousarray((windows @ weights).T, np.float32), energies[-count:]

    def _correlate(self, looks: np.ndarray) -> np.ndarray:
        """[look, row and delay and function], and then the same for the tails."""
        sums = [self._responses(planes_of(looks), np.arange(len(looks))).swapaxes(1, 2)]
        for tail in self._tails:
            sums.append(np.empty((len(looks), 1, self._responses.blocks), np.complex64))
            products = np.multiply(looks, tail, order="C").view(np.float32)
            _sum_blocks(products, self._responses.starts, self._responses.windows, self._responses.piece, sums[-1])
        return (np.concatenate(sums, axis=1) @ self._weights).reshape(len(looks), -1)

    def _measure_noise(self, size: int, unknowns: int) -> None:
        """The weights' covariance is the inverse, less what was held back."""
        count, own = self._shape[2], []
        for first in range(0, self._of_taps, count):
            rows = self._inverse[first : first + count]
            own.append(rows[:, first : first + count] - (rows * self._held.astype(np.float32)) @ rows.conj().T)
        blocks = np.reshape(own, (*self._shape, count))[:, self._wanted]
        self._noises, at = np.einsum("rdii->rdi", blocks).real, self._at_instants
        self.tap_noise = np.einsum("rdij,ij->rd", blocks, at @ at.T).real / len(self.instants)
        self.noise_shape = at.T @ blocks.mean(axis=(0, 1)).conj() @ at / self.tap_noise.mean()
        self._spare = size - unknowns + float(self._held @ self._inverse.diagonal().real)

    def __call__(self, looks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        correlations = self._correlate(looks)
        weights = np.array([each @ self._inverse for each in correlations])
        explained = np.sum((weights.conj() * (correlations + self._held * weights)).real, axis=1)
        noise = np.maximum([float(np.vdot(look, look).real) for look in looks] - explained, 0) / self._spare
        weights = weights[:, : self._of_taps].reshape(len(looks), *self._shape)[:, :, self._wanted]
        # The last functions matter at the frame's edges alone. A weak tap is better off there with less of them.
        expected = (np.abs(weights) ** 2 @ self._shares / self._shares.sum())[..., None] * self._shares + 1e-60
        gains = expected / (expected + noise[:, None, None, None] * self._noises * (1 - self._shares))
        taps = np.array([weights, weights * gains.astype(np.float32)]) @ self._at_instants
        return np.moveaxis(taps, 4, 2), noise


@inner_kernel
def _sum_blocks(looks: np.ndarray, starts: np.ndarray, windows: np.ndarray, piece: int, out: np.ndarray) -> None:
    """Each look, whose real and imaginary parts take turns, under each block's window."""
    for look in range(len(looks)):
        for block in range(len(starts)):
            parts, window, real, imag = looks[look, 2 * starts[block] :], windows[block], np.float32(0), np.float32(0)
            for n in range(piece):
                real, imag = real + parts[2 * n] * window[n], imag + parts[2 * n + 1] * window[n]
            out[look, 0, block] = complex(real, imag)


def _inverse(gram: np.ndarray, ridge: np.ndarray) -> np.ndarray:
    """Of a Hermitian matrix plus a diagonal, in its place."""
    gram[np.diag_indices(len(gram))] += ridge
    factor, failed = scipy.linalg.lapack.cpotrf(gram.T, overwrite_a=True)
    if failed:
        raise FlagError("this waveform cannot tell the zone's delays and Dopplers apart: sound less of the zone")
    inverse = scipy.linalg.lapack.cpotri(factor, overwrite_c=True)[0].T
    inverse += np.tril(inverse, -1).conj().T
    return inverse


def _too_many(delays: int, rows: int, max_doppler: float, most: int, length: int) -> str:
    count = _functions_for(max_doppler)
    slower = max((most // (delays * rows) - _MORE_FUNCTIONS) // 2, 0)
    fits = [f"max_doppler={slower}"] * (delays * rows <= most or rows == 1)
    fits += [f"min_delay and max_delay that span {most // (count * rows)} delays"] * (most >= count * rows)
    limit = f"a frame of {length} samples can give {most}" if most < MOST_UNKNOWNS else f"the limit is {most}"
    return (
        f"{delays} delays at Dopplers up to {max_doppler:g} bins are {delays * rows * count} unknowns, and {limit}. "
        f"What would fit: {', or '.join(fits) or 'a longer set'}"
    )


class WholePeriod(Solver):
    """Many taps that stand still through a frame: over the whole period, least squares is a division of spectra."""

    leaks = False

    def __init__(self, waveforms: Waveforms, row: int, delays: range) -> None:
        size, spectrum = waveforms.frame_length, waveforms.spectra[row]
        powers, self.ridge = np.abs(spectrum) ** 2, _ridge(waveforms, [row], _MOST_STEADY_TAPS)
        floor = _EDGE * np.percentile(powers, 99) if self.ridge else _FLOOR * powers.mean()
        self._gains = (spectrum.conj() / np.maximum(powers, floor) / size).astype(np.complex64)
        self._delays, self._forward, self._inverse = (
            np.array(delays) % size,
            Transform(1, size),
            Transform(1, size, True),
        )
        self.instants, self.noise_shape = np.array([size // 2]), np.ones((1, 1))
        self.tap_noise = np.full((1, len(delays)), size * np.sum(np.abs(self._gains) ** 2))

    def __call__(self, looks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Most of a period's taps hold noise alone, so their median tells it."""
        taps, noise = np.empty((len(looks), 1, 1, len(self._delays)), np.complex64), np.empty(len(looks))
        for index, look in enumerate(looks):
            self._forward.source[0] = look
            np.multiply(self._forward(1)[0], self._gains, out=self._inverse.source[0])
            line = self._inverse(1)[0]
            taps[index] = line[self._delays]
            noise[index] = np.median(np.abs(line[:: max(len(line) // 2048, 1)]) ** 2) / math.log(2)
        return taps[None], noise / self.tap_noise[0, 0]


def solver_for(waveforms: Waveforms, rows: list[int], delays: range, max_doppler: float) -> Solver:
    if not max_doppler and len(rows) == 1 and waveforms.length == waveforms.period:
        many = len(delays) > min(_MOST_STEADY_TAPS, _MOST_SHARE * waveforms.length)
        if many or _ridge(waveforms, rows, _MOST_STEADY_TAPS):  # A narrow waveform spreads each path far.
            return WholePeriod(waveforms, rows[0], delays)
    return LeastSquares(waveforms, rows, delays, max_doppler)
