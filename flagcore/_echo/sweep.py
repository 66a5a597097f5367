"""Correlate a frame at every delay of the period, one Doppler at a time. This is slow, and serves any waveform."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.fft

from .layout import Layout
from .ramps import delayed, shifted
from .region import Region
from .waveforms import Waveforms

TWIN = 1 / 3  # Of the peak's power. A sidelobe this high is a second peak, or a part of a ridge.
_MAIN_LOBE = 2.0  # Cells


def delays_of(period: int) -> np.ndarray:
    """Of each [phase, lag] that `sweep` gives."""
    return scipy.fft.fftfreq(period, 1 / period) + np.array([[0], [0.5]])


def sweep(
    waveforms: Waveforms, frame: np.ndarray, slowest: float, fastest: float, rows: slice = slice(None)
) -> Iterator[tuple[float, np.ndarray]]:
    """Each Doppler in steps of about half a bin, with the matched filter's powers as [row, phase, lag]."""
    period, stride = waveforms.period, max(waveforms.period // waveforms.length, 1)
    step, frame = stride * waveforms.length / period / 2, frame.astype(np.complex64)
    matched = np.array([[spectrum, delayed(spectrum, 0.5)] for spectrum in waveforms.spectra[rows]]).conj()
    spectra = scipy.fft.fft([frame, shifted(frame, -0.5 / period)], period)
    for index in range(math.ceil(slowest / step), math.floor(fastest / step) + 1):
        whole, half = divmod(index * stride, 2)
        cells = scipy.fft.ifft(np.roll(spectra[half], -whole) * matched, overwrite_x=True)
        yield index * step, cells.real**2 + cells.imag**2


class Peak(NamedTuple):
    """A place where an echo of `row` at the origin answers to the row `other`, with `level` of its own power."""

    level: float = 0.0
    delay: float = 0.0
    doppler: float = 0.0
    row: int = 0
    other: int = 0

    def __str__(self) -> str:
        what = "the waveform has a ridge or a second peak"
        if self.row != self.other:
            what = f"sequences {self.row} and {self.other} look alike"
        place = f"{self.delay:g} samples and {self.doppler:.3g} bins from the peak"
        return f"{what} in the zone: {place}, and {max(-10 * math.log10(self.level), 0):.1f} dB under it"


def second_peak(waveforms: Waveforms, region: Region, layout: Layout) -> Peak:
    """The highest sidelobe by which two places in the region can differ. Rows meet each other at zero Doppler alone."""
    delays, best = delays_of(waveforms.period), Peak()
    latest, fastest = region.max_delay - region.min_delay, region.max_doppler - region.min_doppler
    # A main lobe that is wider than the region is a ridge too. In a group, its frames give peaks a turn apart.
    late = min(_MAIN_LOBE * waveforms.widths[0], max(math.floor(latest), _MAIN_LOBE))
    fast = min(_MAIN_LOBE * waveforms.widths[1], max(math.floor(fastest) - 0.5, _MAIN_LOBE))
    fast = min(fast, 0.9 * waveforms.length / layout.spacing) if layout.frames > 1 else fast
    reached = np.abs(delays) <= latest
    beyond = reached & (np.abs(delays) >= late)
    for row in range(waveforms.count):
        frame = waveforms.stream(row, 0.0)[: waveforms.frame_length]
        for other in range(row, waveforms.count):
            for doppler, powers in sweep(waveforms, frame, 0, fastest * (other == row), slice(other, other + 1)):
                powers = powers[0] * (reached if doppler >= fast or other != row else beyond)
                if powers.max() > 1.02 * best.level:  # So that of equals, the slowest is named.
                    best = Peak(float(powers.max()), float(delays.flat[powers.argmax()]), doppler, row, other)
    return best
