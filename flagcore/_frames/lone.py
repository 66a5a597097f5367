"""What one aligned frame says of the two radios' clocks, with no other frame to compare it with.

If the carrier offset and the drift were right, the frame would be the sequence through a fixed channel, m. With an
error in each it is, to first order,

    m(n) + doppler j 2 pi t m(n) / N - stretch t m'(n)

where t is the time from the frame's middle. The channel's taps and both errors are fitted by least squares. The taps
take up the radio's response and the fixed echoes, which would bias a fit of the direct path alone.
"""

import functools
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.linalg

from .._echo.waveforms import Waveforms

_EARLY_TAPS = 16  # Before the direct path, and beyond the zone: for the radio's own spread.
_MOST_TAPS = 256
_RIDGE = 1e-6  # Of the Gram matrix's diagonal, for a waveform that leaves a part of the band empty.
_SIGNIFICANT = 8.0  # Noise powers that a correction must explain: four standard deviations.
_LINE = 20.0  # Times the mean power of a residual's bins.
_PARTS = 32  # Of a frame, in each of which the direct path is looked for.
_SHORTEST_PART = 16  # Samples
_MISSING = 0.5  # The error in its amplitude from which it is missing there,
_DEVIATIONS = 5.0  # if that is so many standard deviations too.


class Errors(NamedTuple):
    doppler: float  # In bins.
    stretch: float  # Samples of delay that are gained in each sample. It is 0 unless it stands out of the noise.
    are_slight: bool  # Whether neither does.
    is_torn: bool  # Whether a part of the frame lacks the direct path, as after a gap.


class _FixedChannels:
    """The frames that one row gives through any channel that does not change."""

    def __init__(self, waveforms: Waveforms, row: int) -> None:
        size = waveforms.frame_length
        self.direct = waveforms.stream(row, 0.0)[:size]
        self._spectrum = scipy.fft.fft(self.direct)
        count = min(waveforms.zone[0] + 2 * _EARLY_TAPS, _MOST_TAPS, size // 4)
        self._delays = np.arange(count) - min(_EARLY_TAPS, count // 4)
        autocorrelation = scipy.fft.ifft(np.abs(self._spectrum.astype(complex)) ** 2)[:count]
        self._factor = scipy.linalg.cho_factor(scipy.linalg.toeplitz(autocorrelation) + _RIDGE * np.eye(count))

    def nearest(self, frames: np.ndarray) -> np.ndarray:
        """The spectra of those that are nearest to `frames[frame, sample]`."""
        correlations = scipy.fft.ifft(scipy.fft.fft(frames) * self._spectrum.conj())[:, self._delays]
        taps = np.zeros_like(frames)
        taps[:, self._delays] = scipy.linalg.cho_solve(self._factor, correlations.T, check_finite=False).T
        return scipy.fft.fft(taps) * self._spectrum


def _without_lines(samples: np.ndarray) -> np.ndarray:
    """DC and carriers would count as noise, and hide errors that the search later sees."""
    spectrum = scipy.fft.fft(samples)
    powers = np.abs(spectrum) ** 2
    spectrum[powers > _LINE * powers.mean()] = 0
    return scipy.fft.ifft(spectrum)


def _is_torn(frame: np.ndarray, direct: np.ndarray, residual: np.ndarray) -> bool:
    """The direct path's gain must be off in some part, and no fixed channel must explain that."""
    count = min(_PARTS, max(len(frame) // _SHORTEST_PART, 1))
    firsts = np.arange(count) * len(frame) // count

    def by_part(values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, firsts).astype(np.result_type(values, float))

    sent = by_part(np.abs(direct) ** 2) + 1e-30
    gains = by_part(frame * direct.conj()) / sent
    gain = np.average(gains, weights=sent)
    unexplained = by_part(np.abs(frame) ** 2) - np.abs(gains) ** 2 * sent
    noise = np.quantile(unexplained[sent > sent.mean() / 2], 0.25) * count / len(frame)  # From parts that are whole.
    least = np.maximum(_MISSING**2 * abs(gain) ** 2 * np.maximum(sent, sent.mean()), _DEVIATIONS**2 * noise)
    is_off = np.abs(gains - gain) ** 2 * sent > least
    return bool(np.any(is_off & (by_part(np.abs(residual) ** 2) > least / 2)))


class LoneFrameMeter:
    def __init__(self, waveforms: Waveforms) -> None:
        size = waveforms.frame_length
        self._channels = functools.cache(functools.partial(_FixedChannels, waveforms))
        self._times = np.arange(size, dtype=np.float32) - np.float32((size - 1) / 2)
        self._by_doppler = np.complex64(2j * np.pi / waveforms.length)
        self._by_delay = (-2j * np.pi * scipy.fft.fftfreq(size)).astype(np.complex64)

    def __call__(self, frame: np.ndarray, row: int) -> Errors:
        """`frame` has the direct path of this row at delay 0."""
        channels = self._channels(row)
        frame = frame / np.abs(frame).max()
        (spectrum,) = channels.nearest(frame[None])
        fixed, slope = scipy.fft.ifft([spectrum, spectrum * self._by_delay])
        residual = frame - fixed
        shapes = self._times * np.array([self._by_doppler * fixed, slope])
        shapes -= scipy.fft.ifft(channels.nearest(shapes))

        parts = shapes.view(np.float32).astype(float)  # Both errors are real.
        inverse = np.linalg.pinv(parts @ parts.T)
        without_lines = _without_lines(residual)
        pulls = parts @ without_lines.view(np.float32)
        errors = inverse @ pulls
        noise = (np.vdot(without_lines, without_lines).real - errors @ pulls) / len(frame)
        stand_out = errors**2 > _SIGNIFICANT * noise * inverse.diagonal()
        doppler, stretch = float(errors[0]), float(errors[1] * stand_out[1])
        return Errors(doppler, stretch, not stand_out.any(), _is_torn(frame, channels.direct, residual))
