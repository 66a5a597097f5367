"""A code that carries data, as GPS does, flips its sign now and then. The fit then needs several echoes for one path.

Whether echoes at one delay are steady targets or one such path is a choice between two models. Both are fitted to the
correlation at that delay as it runs through the CPI, and each pays for its parameters.
"""

from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.ndimage

from .._echo.ramps import delayed
from .._echo.waveforms import Waveforms
from .._fit.echoes import Echoes
from .._fit.geometry import Geometry
from .._fit.solution import Solution

_SAME_DELAY = 0.5  # Cells
_REACH = 16.0  # Cells of Doppler, within which the lines of a flip lie.
_SEGMENTS = 128  # Of the CPI. A sign can flip between any two.
_SMOOTHED = 8  # Segments
_MOST_OFFSET = 3.0  # Cells from the strongest two echoes, within which the path's Doppler is sought.
_DOPPLER_STEPS = 8  # To a cell, in the search for the path's Doppler.
_CHARGE = 5.0  # Noise powers for a flip or an echo: the logarithm of the places that each can choose from.


class _Flipping(NamedTuple):
    explained: float  # Less the charge for its flips.
    energy: float
    cells: float  # Its Doppler, from that at which the correlation was made.
    amplitudes: np.ndarray  # [element], with the sign that it begins with


def _best_signs(terms: np.ndarray, penalty: float) -> tuple[np.ndarray, np.ndarray]:
    """For each row of real terms, the signs that give the highest sum less a `penalty` for each flip, and that sum.

    This is the Viterbi algorithm on two states.
    """
    sums = np.zeros((2, len(terms)))  # With the last sign positive, and negative.
    flipped = np.empty((terms.shape[1], *sums.shape), bool)
    for step, column in enumerate(terms.T):
        after_flip = sums[::-1] - penalty
        flipped[step] = after_flip > sums
        sums = np.maximum(sums, after_flip) + np.array([column, -column])
    rows, state = np.arange(len(terms)), sums.argmax(axis=0)
    signs = np.empty(terms.shape)
    for step in reversed(range(terms.shape[1])):
        signs[:, step] = 1 - 2 * state
        state = state ^ flipped[step, state, rows]
    return signs, sums.max(axis=0)


def _fit_flips(series: np.ndarray, times: np.ndarray, weights: np.ndarray, energy: float, charge: float) -> _Flipping:
    """The best steady tone with flips of its sign, for `series[element, segment]` at `times` from -1/2 to 1/2.

    `weights` is the waveform's energy in each segment, and `energy` about that of the tone.
    """
    directions, _, _ = np.linalg.svd(series, full_matrices=False)
    combined = directions[:, 0].conj() @ series  # The elements share their signs.
    cells = np.arange(-_MOST_OFFSET, _MOST_OFFSET, 1 / _DOPPLER_STEPS)
    tones = np.exp(-2j * np.pi * np.outer(cells, times)) * combined
    # Squaring takes the signs out, and so gives the phase. Neighbours are summed first, to gain on the noise.
    smoothed = scipy.ndimage.uniform_filter1d(tones, _SMOOTHED, axis=1)
    phases = np.angle(np.sum(smoothed**2, axis=1)) / 2
    amplitude = (energy / weights.sum()) ** 0.5
    signs, merits = _best_signs((tones * np.exp(-1j * phases[:, None])).real, charge / (2 * amplitude))
    step = merits.argmax()

    finer = cells[step] + np.linspace(-1, 1, 33) / _DOPPLER_STEPS
    sums = (series * signs[step]) @ np.exp(-2j * np.pi * np.outer(times, finer))
    best = np.sum(np.abs(sums) ** 2, axis=0).argmax()
    energy = float(np.sum(np.abs(sums[:, best]) ** 2) / weights.sum())
    flips = np.count_nonzero(np.diff(signs[step]))
    return _Flipping(energy - charge * flips, energy, finer[best], signs[step, 0] * sums[:, best] / weights.sum())


def _groups(geometry: Geometry, echoes: np.ndarray) -> list[np.ndarray]:
    """The slots of echoes that may be one path, with the strongest first in each."""
    groups = []
    unclaimed = np.argsort(-echoes["energy"])
    while len(unclaimed) > 1:
        host, others = echoes[unclaimed[0]], echoes[unclaimed]
        near = others["row"] == host["row"]
        near &= np.abs(others["delay"] - host["delay"]) < _SAME_DELAY * geometry.samples_per_cell
        near &= np.abs(others["doppler"] - host["doppler"]) * geometry.cells_per_bin < _REACH
        if np.count_nonzero(near) > 1:
            groups.append(unclaimed[near])
        unclaimed = unclaimed[~near]
    return groups


class SignFlips:
    """For a plain set with one transmitter."""

    def __init__(self, waveforms: Waveforms, geometry: Geometry) -> None:
        self._waveforms = waveforms
        self._geometry = geometry
        segments = min(-(-_SEGMENTS // geometry.frames), geometry.size)
        self._starts = np.arange(segments) * geometry.size // segments
        middles = (self._starts + np.r_[self._starts[1:], geometry.size] - 1) / 2
        samples = np.add.outer(np.arange(geometry.frames) * geometry.spacing, middles).ravel()
        self._samples = samples - (geometry.span - 1) / 2  # Of each segment's middle, from the CPI's.
        self._times = self._samples / (geometry.cells_per_bin * geometry.length)  # In cycles of one cell.

    def __call__(self, solution: Solution) -> Echoes:
        """The solution's echoes, with those of each flipping path made one. The solution stays as it is."""
        echoes = solution.echoes
        for frame in np.flatnonzero(echoes.counts[: solution.frames] > 1).tolist():
            absorbed: list[int] = []
            for slots in _groups(self._geometry, solution.echoes.of(frame)):
                if not (path := self._as_one_path(solution, frame, slots)):
                    continue
                if echoes is solution.echoes:
                    echoes = Echoes(*(array.copy() for array in echoes))
                echoes.records[frame, slots[0]], echoes.amplitudes[frame, slots[0]] = path
                absorbed += slots[1:].tolist()
            if absorbed:
                echoes.drop(np.array([frame]), np.isin(np.arange(echoes.capacity), absorbed)[None])
        return echoes

    def _as_one_path(self, solution: Solution, frame: int, slots: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """The record and the amplitudes of one flipping path, if that explains these echoes better than they do."""
        geometry = self._geometry
        parts, amplitudes = solution.echoes.records[frame, slots], solution.echoes.amplitudes[frame, slots]
        strongest = parts[:2]
        delay = np.average(strongest["delay"], weights=strongest["energy"])
        doppler = np.average(strongest["doppler"], weights=strongest["energy"])
        left, weights = self._correlation(solution, frame, int(parts["row"][0]), delay, doppler)

        # Each echo adds its tone. The shapes by Doppler multiply that by powers of x.
        x = 2j * np.pi * self._times
        series = left.copy()
        for part, own in zip(parts, amplitudes, strict=True):
            lobe = np.sinc((part["delay"] - delay) / geometry.samples_per_cell)
            tone = lobe * weights * np.exp(x * (part["doppler"] - doppler) * geometry.cells_per_bin)
            echo = (own[0, :, None] + own[2, :, None] * x + own[4, :, None] * x**2) * tone
            if part["pending"]:
                left = left - echo
            else:
                series = series + echo

        charge = _CHARGE * solution.noise[frame]
        floor = np.maximum(weights, 1e-3 * weights.max())
        by_echoes = np.sum((np.abs(series) ** 2 - np.abs(left) ** 2) / floor)
        by_echoes -= charge * (len(parts) - 1 + np.count_nonzero(parts["spread"]))
        path = _fit_flips(series, self._times, weights, parts["energy"].sum(), charge)
        if not path.explained > by_echoes:
            return None
        record = parts[0].copy()
        record["delay"], record["doppler"] = delay, doppler + path.cells / geometry.cells_per_bin
        for name in ("delay_variance", "doppler_variance"):
            record[name] *= record["power"] / path.energy
        record["energy"] = record["power"] = path.energy
        record["spread"] = record["missing_peak"] = 0
        record["anchored"] = False
        as_point = np.zeros_like(amplitudes[0])
        as_point[0] = path.amplitudes
        return record, as_point

    def _correlation(
        self, solution: Solution, frame: int, row: int, delay: float, doppler: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The residual's at one place as [element, segment], and the waveform's energy in each segment."""
        geometry = self._geometry
        wave = scipy.fft.ifft(delayed(self._waveforms.spectra[row], delay))[: geometry.size]
        rate = -2j * np.pi * doppler / geometry.length
        template = (wave.conj() * np.exp(rate * np.arange(geometry.size))).astype(np.complex64)
        looks = solution.residuals.looks(frame, geometry.looks).reshape(geometry.frames, geometry.channels, -1)
        sums = np.add.reduceat(looks * template, self._starts, axis=2)
        sums = (
            sums
            * np.exp(rate * (np.arange(geometry.frames) * geometry.spacing - (geometry.span - 1) / 2))[:, None, None]
        )
        weights = np.add.reduceat(np.abs(wave) ** 2, self._starts, dtype=float)
        return sums.swapaxes(0, 1).reshape(geometry.channels, -1), np.tile(weights, geometry.frames)
