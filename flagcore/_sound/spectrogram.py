"""Micro-Doppler: the spectrum of one tap as it changes. The sounder and the display both draw it with this."""

from typing import NamedTuple

import numpy as np
import scipy.fft

from .._common.checks import FlagError, require_memory

_MOST_COLUMNS = 4096


class Spectrogram(NamedTuple):
    """`power` is [column, doppler], and a steady tap's peak is its power. `sample` and `time_s` are the columns'."""

    power: np.ndarray
    sample: np.ndarray
    time_s: np.ndarray
    doppler: np.ndarray
    doppler_hz: np.ndarray
    velocity_mps: np.ndarray


def spectrogram(
    series: np.ndarray, times: np.ndarray, span: float, middles: np.ndarray | None = None, step: float | None = None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mean power of `series[instant, path]` under windows `span` long, their middles, and the frequencies.

    The `times` rise, in steps of `step` but for gaps. A window that a gap takes half of gives NaN.
    """
    if step is None and len(times) < 4:
        raise FlagError(f"a spectrogram needs 4 snapshots or more, and there are {len(times)}")
    if step is None:
        steps = np.diff(times)
        step = float(steps[steps < 1.5 * np.median(steps)].mean())
    count = max(round(span / step), 4)
    if middles is None:
        room = max(np.ptp(times) - (count - 1) * step, 0)
        middles = (
            times[0]
            + (count - 1) * step / 2
            + np.linspace(0, room, min(int(4 * room / step / count) + 1, _MOST_COLUMNS))
        )
    size = scipy.fft.next_fast_len(max(2 * count, 64))
    require_memory(8.0 * size * len(middles), "this spectrogram")
    window, power = np.hanning(count + 2)[1:-1], np.full((len(middles), size), np.nan)
    for column, first in zip(power, middles - (count - 1) * step / 2, strict=True):
        inside = slice(*np.searchsorted(times, [first - 0.499 * step, first + (count - 0.501) * step]))
        places = np.rint((times[inside] - first) / step).astype(int)
        if (weight := window[places].sum()) > min(window.sum() / 2, len(times) / 4):
            evenly = np.zeros((size, series.shape[1]), complex)
            evenly[places] = series[inside] * window[places, None] / weight
            column[:] = scipy.fft.fftshift(np.mean(np.abs(scipy.fft.fft(evenly, axis=0)) ** 2, axis=1))
    return power, middles, scipy.fft.fftshift(scipy.fft.fftfreq(size, step))
