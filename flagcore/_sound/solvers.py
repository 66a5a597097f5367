"""From a frame to its taps, in  y[n] = sum over d of taps(n, d) x[n - d] + noise.

Each tap is a sum of a few smooth functions of time, which span everything up to the largest Doppler. Their weights are
the least-squares fit to the frame's block-by-block correlations. Taps here are gains on a waveform of unit energy.
"""

import functools
import itertools
import logging
import math

import numpy as np
import scipy.fft
import scipy.linalg
import scipy.sparse
from numpy.lib.stride_tricks import sliding_window_view

from .._common.checks import FlagError, require_memory
from .._compute.fft import Transform, fast_size
from .._compute.kernel import inner_kernel
from .._compute.lanes import planes_of
from .._compute.threads import on_one_thread
from .._echo.waveforms import Waveforms
from .._fit.responses import Responses
from .shapes import FilteredShapes, MeasuredShapes, Shapes, taps_of_paths
from .zone import GUARD, MOST_SHARE, SLOW_UNKNOWNS, functions_for, margins

_MOST_STEADY_TAPS = 512
_PRIOR = 1e-5  # A function that holds less than this of a tap's energy is held back.
_LEAST_HELD = 1e-6  # Every weight is held back by this much, for single precision's sake.
_FLOOR = 0.01  # Of the spectrum's peak. Where the waveform has less, it is not divided by.
_EDGE = 0.03  # The same for a division bin by bin, which can afford more: it leaves the rest of the band as it is.
_TAIL_PLACES = 16  # Paths across the taps whose tails stand for all.
_PIECE = 1024  # Samples that are summed in single precision.


def _ridge(waveforms: Waveforms, rows: list[int], taps: int) -> float:
    """What lifts the spectrum to the floor, as `taps` delays resolve it. It is zero for one that fills the band."""
    lags = np.abs(scipy.fft.fftfreq(waveforms.period) * waveforms.period)
    taper = np.cos(np.pi / 2 * np.minimum(lags / max(taps, 32), 1)) ** 2
    spectra = scipy.fft.fft(scipy.fft.ifft(np.abs(waveforms.spectra[rows]) ** 2) * taper).real
    return max(_FLOOR * spectra.max() - max(spectra.min(), 0), 0.0)


def _tails(waveforms: Waveforms, rows: list[int], fitted: range, wanted: range, count: int) -> np.ndarray:
    """The `count` shapes that best span what paths between samples have beyond the fitted taps: [row and shape, n].

    It lies at the band's edge, which a Flag's chirp passes at the frame's edges. Unfitted, it would show there.
    """
    if not count:
        return np.zeros((0, waveforms.frame_length), np.complex64)
    period = waveforms.period
    places = np.floor(np.linspace(wanted[0] - 1, wanted[-1], _TAIL_PLACES)) + 0.5
    kernels = taps_of_paths(np.arange(period), places, period).T
    kernels[:, np.array(fitted) % period] = 0
    energies, mixes = np.linalg.eigh(kernels @ kernels.conj().T)
    shapes = mixes[:, -count:].conj().T @ kernels / np.sqrt(np.abs(energies[-count:, None]) + 1e-12)
    tails = scipy.fft.ifft(waveforms.spectra[rows, None] * scipy.fft.fft(shapes))[..., : waveforms.frame_length]
    return tails.reshape(count * len(rows), -1).astype(np.complex64)


class Solver:
    """A look is one channel's frame. Its weights are those of each function for each column, and maybe more after them.

    The columns are each row's `fitted` delays, and then any tails. `wanted` picks the user's delays from the fitted.
    `functions[function, n]` are orthogonal, with a mean square of 1, and `tones[function, tone]` are the weights of
    Doppler shifts across their span. `instants` are the samples of a frame at which taps are given.

    `ridge` says that the band is not filled. `spare_share` of white noise is left in a look's residual. For noise of
    unit power, `weight_noise[column, function]` is each weight's noise power, `tap_noise[row, fitted delay]` each
    tap's mean noise power, and `noise_shape[instant, instant]` its covariance over that mean.
    """

    fitted: range
    wanted: slice
    columns: int
    functions: np.ndarray
    tones: np.ndarray
    instants: np.ndarray
    weight_noise: np.ndarray
    tap_noise: np.ndarray
    noise_shape: np.ndarray
    ridge: float
    spare_share: float
    leaks = True  # Whether a path outside the taps disturbs them.

    @functools.cached_property
    def shapes(self) -> Shapes:
        """What a path gives in `taps`."""
        raise NotImplementedError

    def fit(self, looks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From complex64 [look, n] to weights[look, unknown], and each look's noise power."""
        raise NotImplementedError

    def fit_one(self, look: np.ndarray) -> tuple[np.ndarray, float]:
        weights, noise = self.fit(look.astype(np.complex64, copy=False)[None])
        return weights[0], float(noise[0])

    def by_column(self, weights: np.ndarray) -> np.ndarray:
        """A view of one look's weights as [column, function]."""
        return weights[: self.weight_noise.size].reshape(self.weight_noise.shape)

    def synthesise(self, weights: np.ndarray) -> np.ndarray:
        """The look that one set of weights stands for."""
        raise NotImplementedError

    def taps(self, weights: np.ndarray) -> np.ndarray:
        """[look, instant, row, fitted delay]. They are linear in the samples, so their noise is known."""
        raise NotImplementedError

    def best_taps(self, weights: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """[look, instant, row, wanted delay], with the least error."""
        return self.taps(weights)[..., self.wanted]

    def noise_of(self, mixes: np.ndarray, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What noise of unit power leaves in the sums `mixes[sum, tap]` of some `chosen` taps, as a mean over the rows.

        Returns its covariances: [instant, sum, sum], and [instant, instant] for all the sums together.
        """
        raise NotImplementedError


class LeastSquares(Solver):
    """The last unknown is the receiver's DC."""

    @on_one_thread
    def __init__(self, waveforms: Waveforms, rows: list[int], delays: range, max_doppler: float) -> None:
        size, length, count = waveforms.frame_length, waveforms.length, functions_for(max_doppler)
        guard, tail_count = margins(len(delays), len(rows), max_doppler, length)
        self._waveforms = waveforms
        self._rows = rows
        self.fitted = fitted = range(delays[0] - guard, delays[-1] + guard + 1)
        self.wanted = slice(guard, guard + len(delays))
        self._shape = len(rows), len(fitted), count
        self.columns = len(rows) * (len(fitted) + tail_count)
        unknowns = self.columns * count + 1
        require_memory(32 * unknowns**2 + 16 * count * size, "sounding this zone")
        if unknowns > SLOW_UNKNOWNS:
            logging.getLogger("flagcore").warning(
                "%d unknowns take a minute or so to set up: less of the zone is quicker", unknowns
            )

        self._tails = _tails(waveforms, rows, fitted, delays, tail_count)
        self._conjugate_tails = self._tails.conj()
        self._dc = np.float32(1 / math.sqrt(size))
        streams, ends = np.array([[waveforms.stream(row, 0.0)] for row in rows]), (fitted[0], fitted[-1])
        self._extended = streams[:, 0].take(np.arange(-fitted[-1], size - fitted[0]), axis=1, mode="wrap")
        if max_doppler:
            self._responses = Responses.exact(streams, size, ends, length, max_doppler + 1)
        else:
            blocks = -(-size // max(7 * len(fitted), 2048 - len(fitted)))
            self._responses = Responses(streams, size, ends, size / blocks, blocks)
        reach = self._responses.piece + len(fitted) - 1
        pieces = sliding_window_view(self._extended, reach, axis=1)[:, self._responses.starts]
        self._pieces = scipy.fft.fft(pieces, fast_size(reach))
        self._weights, self.functions, energies = self._make_functions(size, length, max_doppler, count)
        self._shares = energies / energies.max()
        self.tones = _tones(self.functions, length, max_doppler)
        self.instants = _instants(size, length, max_doppler, count)
        self._at_instants = self.functions[:, self.instants].astype(np.complex64)

        self.ridge = _ridge(waveforms, rows, len(fitted))
        priors = _PRIOR / self._shares if count > 1 else np.zeros(1)
        self._held = np.append(np.tile(self.ridge + priors, self.columns), 0) + _LEAST_HELD
        self._inverse = _inverse(self._gram(unknowns), self._held)
        self._measure_noise(size)
        self.synthesise(np.zeros(unknowns, np.complex64))  # Loads its kernel before a stream starts.

    @functools.cached_property
    def shapes(self) -> Shapes:
        if not self.ridge:
            return Shapes(self._waveforms.period)
        powers = np.mean(np.abs(self._waveforms.spectra[self._rows]) ** 2, axis=0, dtype=float)
        return MeasuredShapes(powers, self._taps_of_paths, self.fitted)

    def _taps_of_paths(self, delays: np.ndarray) -> np.ndarray:
        """[path, fitted delay], as a mean over the instants and the rows."""
        waveforms = self._waveforms
        looks = [sum(waveforms.stream(row, delay) for row in self._rows) for delay in delays]
        weights, _ = self.fit(np.array(looks, np.complex64)[:, : waveforms.frame_length].copy())
        return self.taps(weights).mean(axis=(1, 2))

    def _make_functions(self, size: int, length: int, max_doppler: float, count: int) -> tuple[np.ndarray, ...]:
        """Slepian sequences made of the blocks' windows: [block, function], [function, n], and their energies."""
        responses = self._responses
        samples = responses.starts[:, None] + np.arange(responses.piece)
        values = responses.windows[:, : responses.piece]
        places = samples.ravel(), np.repeat(np.arange(responses.blocks), responses.piece)
        windows = scipy.sparse.csr_matrix((values.ravel(), places), (size, responses.blocks), float)
        cycles = np.linspace(-max_doppler, max_doppler, 8 * count + 1) / length
        turns = 2 * np.pi * np.outer(np.arange(responses.blocks) * responses.hop, cycles)
        tones = np.c_[np.cos(turns), np.sin(turns)] / np.tile(responses.gain(cycles), 2)
        energies, mixes = np.linalg.eigh(tones.T @ ((windows.T @ windows) @ tones) / size)
        weights = tones @ mixes[:, -count:] / np.sqrt(energies[-count:])
        return weights.astype(np.complex64), np.ascontiguousarray((windows @ weights).T, np.float32), energies[-count:]

    def _gram(self, unknowns: int) -> np.ndarray:
        count, size = self.functions.shape
        gram = np.empty((unknowns, unknowns), np.complex64)
        delayed = (late for stream in self._extended for late in sliding_window_view(stream, size)[::-1])
        for index, column in enumerate(itertools.chain(delayed, self._tails)):
            gram[index * count :][:count] = self._correlate(self.functions * column)
        gram[-1] = self._correlate(np.full((1, size), self._dc, np.complex64))
        return gram

    def _correlate(self, looks: np.ndarray) -> np.ndarray:
        """[look, unknown]"""
        responses = self._responses
        of_taps = responses(planes_of(looks), np.arange(len(looks))).swapaxes(1, 2) @ self._weights
        if len(self.functions) == 1:  # It is a constant.
            of_tails = np.array([self._conjugate_tails @ look for look in looks]) * self.functions[0, 0]
        else:
            sums = np.empty((len(looks), len(self._tails), responses.blocks), np.complex64)
            parts = np.ascontiguousarray(looks).view(np.float32), self._conjugate_tails.view(np.float32)
            blocks = responses.starts, responses.windows, responses.piece
            _sum_blocks(*parts, blocks, np.empty((2, looks.shape[1]), np.float32), sums)
            of_tails = sums @ self._weights
        of_dc = np.empty((len(looks), 1), np.complex64)
        _sum_samples(np.ascontiguousarray(looks).view(np.float32), of_dc)
        return np.hstack([of_taps.reshape(len(looks), -1), of_tails.reshape(len(looks), -1), of_dc * self._dc])

    def _measure_noise(self, size: int) -> None:
        """The weights' covariance is the inverse, less what was held back."""
        count, own = self._shape[2], []
        for first in range(0, self.columns * count, count):
            rows = self._inverse[first : first + count]
            own.append(rows[:, first : first + count] - (rows * self._held.astype(np.float32)) @ rows.conj().T)
        self.weight_noise = np.maximum(np.einsum("cii->ci", own).real, _LEAST_HELD)
        blocks, at = np.reshape(own[: math.prod(self._shape[:2])], (*self._shape, count)), self._at_instants
        self._wanted_noise = np.einsum("rdii->rdi", blocks[:, self.wanted]).real
        self.tap_noise = np.einsum("rdij,ij->rd", blocks, at @ at.T).real / len(self.instants)
        shape = at.T @ blocks[:, self.wanted].mean(axis=(0, 1)).conj() @ at
        self.noise_shape = shape / self.tap_noise[:, self.wanted].mean()
        self._spare = size - len(self._held) + float(self._held @ self._inverse.diagonal().real)
        self.spare_share = self._spare / size

    def noise_of(self, mixes: np.ndarray, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows, delays, count = self._shape
        at, mixes = self._at_instants, mixes.astype(np.complex64)
        between_sums = np.zeros((at.shape[1], len(mixes), len(mixes)), complex)
        between_instants = np.zeros((at.shape[1], at.shape[1]), complex)
        for row in range(rows):
            unknowns = (row * delays + chosen[:, None]) * count + np.arange(count)
            # [sum, instant, unknown]: the covariance of each sum with each weight, had nothing been held back.
            with_weights = at.T @ np.tensordot(mixes, self._inverse[unknowns].conj(), 1)
            held = with_weights * np.sqrt(self._held).astype(np.float32)
            with_taps = with_weights[:, :, unknowns]
            between_sums += np.einsum("ktdi,it->tkd", with_taps, at) @ mixes.conj().T
            between_sums -= held.swapaxes(0, 1) @ held.conj().transpose(1, 2, 0)
            between_instants += np.einsum("ktdi,kd->ti", with_taps, mixes.conj()) @ at
            between_instants -= np.tensordot(held, held.conj(), ([0, 2], [0, 2]))
        return between_sums / rows, between_instants / rows

    def fit(self, looks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        correlations = self._correlate(looks)
        weights = np.array([each @ self._inverse for each in correlations])
        explained = np.sum((weights.conj() * (correlations + self._held * weights)).real, axis=1)
        energies = [float(np.vdot(look, look).real) for look in looks]
        return weights, np.maximum(energies - explained, 0) / self._spare

    def synthesise(self, weights: np.ndarray) -> np.ndarray:
        """The waveform is filtered by each block's taps, and the blocks are added under their windows."""
        responses, (rows, delays, _) = self._responses, self._shape
        by_block = self.by_column(weights) @ self._weights.T
        spectra = scipy.fft.fft(
            by_block[: rows * delays].reshape(rows, delays, -1).swapaxes(1, 2), self._pieces.shape[2]
        )
        spectra *= self._pieces
        pieces = scipy.fft.ifft(spectra.sum(axis=0) if rows > 1 else spectra[0], overwrite_x=True)
        look = np.full(self.functions.shape[1], weights[-1] * self._dc, np.complex64)
        blocks = responses.starts, responses.windows, responses.piece
        _add_blocks(pieces, delays - 1, self._tails, by_block[rows * delays :], blocks, look)
        return look

    def _of_taps(self, weights: np.ndarray) -> np.ndarray:
        """[look, row, fitted delay, function]"""
        return weights[:, : math.prod(self._shape)].reshape(len(weights), *self._shape)

    def taps(self, weights: np.ndarray) -> np.ndarray:
        return np.moveaxis(self._of_taps(weights) @ self._at_instants, 3, 1)

    def best_taps(self, weights: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """The last functions matter at the frame's edges alone. A weak tap is better off there with less of them."""
        wanted, shares = self._of_taps(weights)[:, :, self.wanted], self._shares
        expected = (np.abs(wanted) ** 2 @ shares / shares.sum())[..., None] * shares + 1e-60
        gains = expected / (expected + noise[:, None, None, None] * self._wanted_noise * (1 - shares))
        return np.moveaxis((wanted * gains.astype(np.float32)) @ self._at_instants, 3, 1)


def _instants(size: int, length: int, max_doppler: float, count: int) -> np.ndarray:
    """Evenly spaced, and more than two to a cycle of the largest Doppler."""
    fewest = math.floor(2 * max_doppler) + 1 if size == length else count  # A burst's spectrum is taken alone.
    per_frame = next((n for n in range(fewest, count * 2) if not length % n), count)
    return (size - length) // 2 + ((np.arange(per_frame) + 0.5) * length / per_frame).astype(np.int64)


def _tones(functions: np.ndarray, length: int, max_doppler: float) -> np.ndarray:
    """At every quarter of a bin."""
    quarters = math.ceil(4 * max_doppler)
    steps = np.arange(-quarters, quarters + 1)
    return np.array([scipy.fft.fft(each, 4 * length)[-steps] for each in functions], complex) / functions.shape[1]


@inner_kernel
def _sum_blocks(looks: np.ndarray, waves: np.ndarray, blocks: tuple, work: np.ndarray, out: np.ndarray) -> None:
    """Each look times each wave, under each block's window. In both, real and imaginary parts take turns."""
    starts, windows, piece = blocks
    reals, imags = work[0], work[1]
    for look in range(len(looks)):
        for wave in range(len(waves)):
            first, second = looks[look], waves[wave]
            for n in range(len(reals)):
                reals[n] = first[2 * n] * second[2 * n] - first[2 * n + 1] * second[2 * n + 1]
                imags[n] = first[2 * n] * second[2 * n + 1] + first[2 * n + 1] * second[2 * n]
            for block in range(len(starts)):
                real_parts, imag_parts, window = reals[starts[block] :], imags[starts[block] :], windows[block]
                real = imag = np.float32(0)
                for n in range(piece):
                    real += real_parts[n] * window[n]
                    imag += imag_parts[n] * window[n]
                out[look, wave, block] = complex(real, imag)


@inner_kernel
def _add_blocks(
    pieces: np.ndarray, first: int, tails: np.ndarray, gains: np.ndarray, blocks: tuple, out: np.ndarray
) -> None:
    """Add to `out`, under each block's window, its piece from `first` on and the tails at `gains[tail, block]`."""
    starts, windows, length = blocks
    for block in range(len(starts)):
        piece, window, target = pieces[block, first:], windows[block], out[starts[block] :]
        for tail in range(len(tails)):
            wave, gain = tails[tail, starts[block] :], gains[tail, block]
            for n in range(length):
                piece[n] += gain * wave[n]
        for n in range(length):
            target[n] += piece[n] * window[n]


@inner_kernel
def _sum_samples(looks: np.ndarray, out: np.ndarray) -> None:
    """Of each look, whose real and imaginary parts take turns. NumPy's complex sum takes several times as long."""
    for look in range(len(looks)):
        total = 0j
        for start in range(0, looks.shape[1], 2 * _PIECE):
            parts = looks[look, start : start + 2 * _PIECE]
            real = imag = np.float32(0)
            for n in range(len(parts) // 2):
                real += parts[2 * n]
                imag += parts[2 * n + 1]
            total += complex(real, imag)
        out[look, 0] = total


def _inverse(gram: np.ndarray, ridge: np.ndarray) -> np.ndarray:
    """Of a Hermitian matrix plus a diagonal, in its place."""
    gram[np.diag_indices(len(gram))] += ridge
    factor, failed = scipy.linalg.lapack.cpotrf(gram.T, overwrite_a=True)
    if failed:
        raise FlagError("this waveform cannot tell the zone's delays and Dopplers apart: sound less of the zone")
    inverse = scipy.linalg.lapack.cpotri(factor, overwrite_c=True)[0].T
    inverse += np.tril(inverse, -1).conj().T
    return inverse


class WholePeriod(Solver):
    """Many taps that stand still through a frame: over the whole period, least squares is a division of spectra."""

    leaks = False

    def __init__(self, waveforms: Waveforms, row: int, delays: range) -> None:
        size, self._spectrum = waveforms.frame_length, waveforms.spectra[row]
        guard = min(GUARD, (size - len(delays)) // 2)
        self.fitted = range(delays[0] - guard, delays[-1] + guard + 1)
        self.wanted = slice(guard, guard + len(delays))
        self.columns, self._places = len(self.fitted), np.array(self.fitted) % size
        self.functions, self.tones = np.ones((1, size), np.float32), np.ones((1, 1), complex)
        self.instants, self.noise_shape = np.array([size // 2]), np.ones((1, 1))
        self.spare_share = 1 - self.columns / size

        powers = np.abs(self._spectrum) ** 2
        self.ridge = _ridge(waveforms, [row], _MOST_STEADY_TAPS)
        floor = _EDGE * np.percentile(powers, 99) if self.ridge else _FLOOR * powers.mean()
        self._gains = (self._spectrum.conj() / np.maximum(powers, floor) / size).astype(np.complex64)
        self._forward, self._inverse = Transform(1, size), Transform(1, size, True)
        self._noise_by_lag = size**2 * scipy.fft.ifft(np.abs(self._gains).astype(float) ** 2)
        self.tap_noise = np.full((1, self.columns), self._noise_by_lag[0].real)
        self.weight_noise = self.tap_noise.T

    @functools.cached_property
    def shapes(self) -> Shapes:
        size = len(self._spectrum)
        if not self.ridge:
            return Shapes(size)
        powers = np.abs(self._spectrum).astype(float) ** 2
        return FilteredShapes(powers, size * (self._gains * self._spectrum).real.astype(float), self.fitted)

    def fit(self, looks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Most of a period's taps hold noise alone, so their median tells it."""
        weights, noise = np.empty((len(looks), self.columns), np.complex64), np.empty(len(looks))
        for index, look in enumerate(looks):
            self._forward.source[0] = look
            np.multiply(self._forward(1)[0], self._gains, out=self._inverse.source[0])
            line = self._inverse(1)[0]
            weights[index] = line[self._places]
            noise[index] = np.median(np.abs(line[:: max(len(line) // 2048, 1)]) ** 2) / math.log(2)
        return weights, noise / self.tap_noise[0, 0]

    def synthesise(self, weights: np.ndarray) -> np.ndarray:
        line = np.zeros(len(self._spectrum), np.complex64)
        line[self._places] = weights
        return scipy.fft.ifft(scipy.fft.fft(line) * self._spectrum)

    def taps(self, weights: np.ndarray) -> np.ndarray:
        return weights[:, None, None, :]

    def noise_of(self, mixes: np.ndarray, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        between_sums = mixes @ self._noise_by_lag[chosen[:, None] - chosen] @ mixes.conj().T
        return between_sums[None], np.trace(between_sums).reshape(1, 1)


def solver_for(waveforms: Waveforms, rows: list[int], delays: range, max_doppler: float) -> Solver:
    if not max_doppler and len(rows) == 1 and waveforms.length == waveforms.period:
        many = len(delays) > min(_MOST_STEADY_TAPS, MOST_SHARE * waveforms.length)
        if many or _ridge(waveforms, rows, _MOST_STEADY_TAPS):  # A narrow waveform spreads each path far.
            return WholePeriod(waveforms, rows[0], delays)
    return LeastSquares(waveforms, rows, delays, max_doppler)
