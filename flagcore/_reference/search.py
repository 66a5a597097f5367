"""Which peaks of a frame's map are proposed as echoes. It is a plain set's search, with sidelobes that change."""

import numpy as np
import scipy.fft

from .._common.checks import MAX_LENGTH
from .._compute.fft import fast_size
from .._compute.lanes import joined
from .._echo.ramps import shifted
from .._echo.sweep import TWIN, delays_of
from .._fit.reference import Reference
from .._fit.residuals import Residuals
from .._fit.solution import Solution
from .._search.plain import PlainSearch
from .._search.task import Task
from .sent import Sent

SLOW = 1.5  # Cells of Doppler. The taps turn a slower echo into two peaks, one on each side of zero.
_VERY_SLOW = 0.9  # An echo of under 0.7 cells has its higher peak between there and here.
_SLOW_ERROR = 0.01  # The table's error while such an echo is fitted, over the energy that the taps leave of it.
_FLOOR_MARGIN = 2.0  # An echo's derivatives have floors of their own.

# The fine cut along the Dopplers, for a signal in bursts.
_BLOCKS_PER_CYCLE = 16  # Of the fastest echo, which then loses 0.06 dB by turning within a block.
_STEPS_PER_BIN = 16
_LEAST_LEFT = 0.02  # Of an echo, by the taps. They take about so much of any echo by chance.
_VERY_SLOW_LEFT = 0.87  # What they leave of an echo of 0.7 cells, in a steady signal.
_SAME_PEAK = 0.5  # Cells

_SINC_SIDELOBE = 0.047  # The first of a signal that fills its band and its frame evenly.
_SIDELOBE_MARGIN = 2.5  # Over the highest sidelobe, for noise and for other echoes' sidelobes.
_CLEAR = 2.0  # Gates, by which a peak must stand over the sidelobes that the table puts there.
_FEW = 4  # More low peaks than this are taken for a ridge that the table lacks, such as a pilot's.
_EXCERPT = 2**13  # Samples, on which two echoes' overlap is measured down to -39 dB.

# A peak in the guard with this share of the highest one's power may be a sidelobe of an echo further out,
_GUARD_SHARE = 1 / 3
_FAR_ECHO = 2.0  # which must be this much stronger than the highest.


class SentSearch(PlainSearch):
    """Of one frame at a time."""

    def __init__(self, task: Task, solution: Solution, sent: Sent) -> None:
        super().__init__(task, solution)
        self._sent = sent
        self._lone_echo = Residuals(task.waveforms, 1, task.layout)

    def start(self) -> None:
        self._highest_sidelobe: float | None = None
        self._has_slow_peak = False
        self._was_bold = False  # Whether the last cycle proposed low peaks.

    @property
    def has_twins(self) -> bool:
        """Whether an echo of the last frame has been seen to give two peaks that look alike."""
        return (self._highest_sidelobe or 0.0) > TWIN

    def table_error(self, reference: Reference) -> float:
        """The floor under each echo, by which the frame's own ambiguity function differs from the mean.

        The taps leave little of a slow echo, so the same error is a larger share of what is left.
        """
        return _FLOOR_MARGIN * self._sent.ambiguity.floor + _SLOW_ERROR * self._has_slow_peak

    def _candidates(self, frame: int) -> np.ndarray:
        task, residuals = self._task, self._solution.residuals
        if self._was_bold:  # A sidelobe that was taken for an echo goes when it is fitted to the new residual.
            self._solution.outcomes["converged"][frame] = self._was_bold = False
        gate = self.gate * residuals.levels["noise"][frame]
        peaks = self._map(residuals, np.array([frame]), np.full(1, gate), task.capacity)
        if not len(peaks):
            return peaks
        peaks = peaks[np.argsort(-peaks["power"])]
        highest = peaks["power"][0]

        is_strong = peaks["power"] > max(_GUARD_SHARE * highest, _CLEAR * gate)
        inside = task.reported.holds(peaks["delay"], peaks["doppler"])
        if self._sidelobe(peaks) > TWIN:
            return self._at_likeliest_doppler(peaks[[self._likeliest(peaks, inside)]])
        in_guard = peaks[is_strong & ~inside]
        if len(in_guard) and (far := self._best_on_cuts(in_guard[:1]))["power"][0] > _FAR_ECHO * highest:
            return far

        if task.notch and self._sent.ambiguity.is_bursty:
            likeliest = self._at_likeliest_doppler(peaks[:1])
            if abs(likeliest["doppler"][0] - peaks["doppler"][0]) * task.geometry.cells_per_bin > _SAME_PEAK:
                return likeliest
        if task.notch:
            peaks = self._without_mirror_lobes(peaks)
        is_high = peaks["power"] >= min(_SIDELOBE_MARGIN * self._sidelobe(peaks), 1.0) * highest
        low = self._clear_of_sidelobes(peaks[~is_high], peaks[is_high], gate)
        self._was_bold = len(low) > 0
        self._has_slow_peak |= bool(task.notch and self._are_slow(peaks[is_high], _VERY_SLOW).any())
        return np.concatenate([peaks[is_high], low])

    def _at_likeliest_doppler(self, peak: np.ndarray) -> np.ndarray:
        """One peak, moved to the Doppler at which an echo of its delay explains most of the residual.

        Bursts give an echo a comb of peaks. The taps take the tooth at zero Doppler, and the echo's own peak shrinks
        with it: they leave 1 - |D|^2 of an echo, where D is its overlap with one at rest. So the powers are taken over
        that share, on a grid that is finer than the map's.
        """
        task, geometry = self._task, self._task.geometry
        wave = self._wave(round(peak["delay"][0]))
        products = np.vstack([self._solution.residuals.looks(0, geometry.channels), wave]) * wave.conj()
        fastest = task.searched.max_doppler
        block = max(int(geometry.size / (_BLOCKS_PER_CYCLE * (fastest + 1))), 1)
        sums = np.add.reduceat(products, np.arange(0, geometry.size, block), axis=1)
        powers = np.abs(scipy.fft.fft(sums, fast_size(_STEPS_PER_BIN * sums.shape[1]))) ** 2
        dopplers = scipy.fft.fftfreq(powers.shape[1], block / geometry.length)
        overlaps = powers[-1] / powers[-1, 0]
        left_by_taps = np.maximum(1 - task.whole.table.tap_share * overlaps, _LEAST_LEFT)
        explained = powers[:-1].sum(axis=0) / left_by_taps
        best = np.argmax(explained * (np.abs(dopplers) <= fastest))
        self._has_slow_peak |= bool(left_by_taps[best] < _VERY_SLOW_LEFT)
        moved = peak.copy()
        moved["doppler"] = dopplers[best]
        return moved

    def _clear_of_sidelobes(self, low: np.ndarray, high: np.ndarray, gate: float) -> np.ndarray:
        """The low peaks that need not wait for the high ones to be subtracted, which saves a cycle."""
        low = low[np.sqrt(low["power"]) > self._sidelobes_at(low, high) + np.sqrt(_CLEAR * gate)]
        if not 0 < len(low) <= _FEW:
            return low[:0]
        overlaps = np.array([self._measure_overlap(high[0], peak) for peak in low])
        return low[low["power"] > _SIDELOBE_MARGIN * overlaps * high["power"][0]]

    def _measure_overlap(self, one: np.void, other: np.void) -> float:
        """Of two peaks' echoes, early in the frame. That shows a pilot's sidelobe, which the table lacks."""
        geometry, delay = self._task.geometry, round(one["delay"])
        first = self._wave(delay, _EXCERPT)
        second = self._wave(delay + round(other["delay"] - one["delay"]), _EXCERPT)
        product = np.vdot(first, shifted(second, (other["doppler"] - one["doppler"]) / geometry.length))
        return abs(product) ** 2 / (abs(np.vdot(first, first) * np.vdot(second, second)) + 1e-30)

    def _are_slow(self, peaks: np.ndarray, cells: float = SLOW) -> np.ndarray:
        return np.abs(peaks["doppler"]) * self._task.geometry.cells_per_bin < cells

    def _without_mirror_lobes(self, peaks: np.ndarray) -> np.ndarray:
        """Of the slow peaks at one delay, only the first is kept. The highest lies on the echo's side of zero."""
        is_slow = self._are_slow(peaks)
        if np.count_nonzero(is_slow) < 2:
            return peaks
        same_delay = np.abs(peaks["delay"] - peaks["delay"][:, None]) < self._task.geometry.samples_per_cell
        return peaks[~(is_slow & np.tril(is_slow & same_delay, -1).any(axis=1))]

    def _sidelobes_at(self, places: np.ndarray, peaks: np.ndarray) -> np.ndarray:
        """The most amplitude that the table, which is even in each axis, lets some peaks give each place."""
        overlaps = self._task.whole.table.overlaps[0]
        lags, cycles = (
            np.minimum(np.abs(places[axis][:, None] - peaks[axis]) + 0.5, size // 2).astype(int) + size // 2
            for axis, size in zip(("delay", "doppler"), overlaps.shape, strict=True)
        )
        return np.sqrt(overlaps[lags, cycles] * peaks["power"]).sum(axis=1)

    def _sidelobe(self, peaks: np.ndarray) -> float:
        """A pilot that repeats has sidelobes that the table lacks. They are measured once a map has two high peaks."""
        powers = peaks["power"]
        has_rival = len(peaks) > 1 and powers[1] > _SIDELOBE_MARGIN * _SINC_SIDELOBE * powers[0]
        if has_rival and self._highest_sidelobe is None:
            self._highest_sidelobe = self._measure_sidelobe(peaks[0])
        return max(self._highest_sidelobe or 0.0, _SINC_SIDELOBE)

    def _wave(self, delay: int, most: int = MAX_LENGTH) -> np.ndarray:
        """The searched samples of an echo of unit energy, at one of the fit's whole delays."""
        return joined(self._sent.planes[0, 0, :, max(-delay, 0) :], min(self._task.geometry.size, most))

    def _measure_sidelobe(self, peak: np.void) -> float:
        """In the map of a lone echo, at the whole delay nearest to a peak."""
        geometry, delay = self._task.geometry, round(peak["delay"])
        echo = shifted(self._wave(delay), peak["doppler"] / geometry.length)
        frames = self._lone_echo.load(np.tile(echo, (1, geometry.channels, 1)))
        gate = np.full(1, _SINC_SIDELOBE * geometry.channels)
        peaks = self._map(self._lone_echo, frames, gate, self._task.capacity)
        later = np.abs(peaks["delay"] - delay) / geometry.samples_per_cell
        faster = np.abs(peaks["doppler"] - peak["doppler"]) * geometry.cells_per_bin
        return float(peaks["power"][np.maximum(later, faster) > 1].max(initial=0.0)) / geometry.channels

    def _best_on_cuts(self, peak: np.ndarray) -> np.ndarray:
        """The highest place at one peak's delay or at its Doppler, where the echo of a sidelobe lies."""
        geometry, waveforms = self._task.geometry, self._task.waveforms
        residual = self._solution.residuals.looks(0, 1)[0]
        best = np.repeat(peak, 2)

        size = fast_size(2 * geometry.size)
        by_doppler = np.abs(scipy.fft.fft(residual * self._wave(round(peak["delay"][0])).conj(), size))
        best["doppler"][0] = scipy.fft.fftfreq(size)[by_doppler.argmax()] * geometry.length

        at_rest = shifted(residual, -peak["doppler"][0] / geometry.length)
        spectra = scipy.fft.fft(joined(self._sent.planes[0], waveforms.period))
        by_delay = np.abs(scipy.fft.ifft(scipy.fft.fft(at_rest, waveforms.period) * spectra.conj()))
        best["delay"][1] = delays_of(waveforms.period).flat[by_delay.argmax()]

        best["power"] = geometry.channels * np.square([by_doppler.max(), by_delay.max()])
        return best[[best["power"].argmax()]]
