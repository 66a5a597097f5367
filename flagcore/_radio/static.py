"""The space of the echoes that do not move."""

import math
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.linalg

from .._common.checks import OptionError
from .._compute.fft import Transform
from .._compute.kernel import kernel
from .._echo.layout import Layout
from .._echo.ramps import delay_spectrum
from .._echo.region import Region
from .._echo.waveforms import Waveforms
from .._fit.echoes import Echoes
from .._frames.align import multiply

MOST_TAPS = 4096
_GUARD = 16  # Delays learned beyond the zone, for the front end's own spread.
_TAILS = 12  # Taps at half samples. They carry the slow tails of echoes that lie between samples.
_MOST_ROUNDS = 6
# The most that an echo gives a tap, over what it gives the nearest, times their distance in cells. A sinc has 1 / 2.
_SIDELOBES = 0.7
_SINC_WIDTH = 1.3  # Samples. The top of a wider main lobe is found by a parabola.


class Static(NamedTuple):
    """A frame's fixed echoes, the same as they would be if the set had no chirps, and their correlation at each tap."""

    echoes: np.ndarray
    peak_sequences: np.ndarray
    seen: np.ndarray


@kernel
def _add_filtered(taps: np.ndarray, half: np.ndarray, made: np.ndarray, out: np.ndarray) -> None:
    """Add the spectra `made`, through a filter whose taps at whole and at half samples have the spectra `taps`."""
    whole, between = taps[0], taps[1]
    for index in range(2):
        spectrum, target = made[index], out[index]
        for n in range(len(half)):
            target[n] += spectrum[n] * (whole[n] + between[n] * half[n])


class StaticSpace:
    """Least-squares projection of a frame on zero-Doppler echoes at the region's delays."""

    def __init__(self, waveforms: Waveforms, region: Region) -> None:
        period, self._size = waveforms.period, waveforms.frame_length
        self._samples_per_cell = waveforms.widths[0]
        low, high = math.floor(region.min_delay) - _GUARD, math.ceil(region.max_delay) + _GUARD
        tails = np.floor((low + high + (high - low - _GUARD) * np.cos(np.linspace(0, np.pi, _TAILS))) / 2)
        taps = np.unique(np.r_[2 * np.arange(low, high + 1), 2 * tails.astype(int) + 1] % (2 * period))
        self._delays, self._taps = (taps / 2 + period / 2) % period - period / 2, (taps % 2, taps // 2)
        if (count := len(taps) * waveforms.count) > MOST_TAPS:
            raise OptionError("clutter", f"can learn {MOST_TAPS} delays, not {count}: narrow the delays searched")
        halves = np.exp(-1j * np.pi * np.outer([0, 1], scipy.fft.fftfreq(period)))
        spectra, apart = waveforms.spectra.astype(complex), (taps[:, None] - taps) % (2 * period)
        gram = np.block(
            [[scipy.fft.ifft(b * a.conj() * halves.conj())[apart % 2, apart // 2] for b in spectra] for a in spectra]
        )
        self._factor = scipy.linalg.cho_factor(gram + 1e-10 * np.eye(count))
        peaks = scipy.fft.fft([waveforms.peak(row) for row in range(waveforms.count)])
        self._half, self._matched = halves[1].astype("c8"), (spectra[:, None] * halves / period).conj().astype("c8")
        self._made = (np.stack([spectra, peaks], axis=1) / period).astype(np.complex64)
        self._forward, self._inverse = Transform(2, period), Transform(2, period, inverse=True)
        self.nothing = Static(silence := np.zeros(self._size, np.complex64), silence, np.zeros(count, complex))

    def strongest(self, static: Static) -> float:
        """The delay of the strongest echo, to half a sample."""
        return float(self._delays[np.abs(static.seen).argmax() % len(self._delays)])

    def strongest_echoes(self, channels: list[Static], count: int, layout: Layout) -> tuple[float, Echoes]:
        """The delay of the strongest echo, and the `count` next strongest as one frame's echoes. Both are rough."""
        whole = np.flatnonzero(self._taps[0] == 0)
        whole = whole[np.argsort(self._delays[whole])]
        seen = np.array([static.seen.reshape(-1, len(self._delays))[:, whole] for static in channels])
        seen = seen.reshape(len(channels), -1, layout.senders, len(whole))  # [channel, row, sender, tap]
        sizes = np.sqrt(np.sum(np.abs(seen) ** 2, axis=(0, 2)))
        before, after = np.roll(sizes, 1, axis=1), np.roll(sizes, -1, axis=1)
        rows, taps = np.nonzero((sizes >= before) & (sizes > after))
        if not len(rows):
            return self.strongest(channels[0]), Echoes.none(1, 1, layout.elements)
        strongest_first = np.argsort(-sizes[rows, taps])
        rows, taps = rows[strongest_first], taps[strongest_first]
        cells_apart = np.abs(self._delays[whole][taps] - self._delays[whole][taps[0]]) / self._samples_per_cell
        is_sidelobe = sizes[rows, taps] * cells_apart < _SIDELOBES * sizes[rows[0], taps[0]]
        is_sidelobe[0] = False
        is_sidelobe[rows != rows[0]] = False
        rows, taps = rows[~is_sidelobe][: count + 1], taps[~is_sidelobe][: count + 1]

        # A sinc gives the two taps on either side of an echo sizes in the inverse ratio of their distances.
        size, before, after = sizes[rows, taps], before[rows, taps], after[rows, taps]
        width = self._samples_per_cell
        if width < _SINC_WIDTH:
            offsets = np.where(after > before, after / (size + after), -before / (size + before))
        else:
            offsets = (after - before) / (2 * (2 * size - before - after))
        delays = self._delays[whole][taps] + offsets
        amplitudes = seen[:, rows, :, taps].swapaxes(1, 2).reshape(len(rows), -1) / np.sinc(offsets / width)[:, None]

        echoes = Echoes.none(1, count, layout.elements)
        echoes.counts[0] = others = len(rows) - 1
        records = echoes.of(0)
        records["row"], records["delay"] = rows[1:], delays[1:]
        records["energy"] = layout.frames * np.sum(np.abs(amplitudes[1:]) ** 2, axis=1)
        echoes.amplitudes[0, :others, 0] = amplitudes[1:]
        return float(delays[0]), echoes

    def echo(self, row: int, delay: float) -> np.ndarray:
        """One frame of a fixed echo at unit energy, and of its peak sequence. The next call overwrites them."""
        for spectrum, out in zip(self._made[row], self._inverse.source, strict=True):
            delay_spectrum(spectrum, delay, 1 + 0j, out)
        return self._inverse(2)[:, : self._size]

    def project(self, frame: np.ndarray, known: Static) -> Static:
        """Improve on the echoes that are `known`, until a round changes little.

        That makes up for single precision, and for a Gram matrix of a whole period where a frame is only part of one.
        """
        forward, inverse, size = self._forward, self._inverse, self._size
        enough = (1e-2 if forward.source.shape[1] == size else 1e-9) * np.vdot(frame, frame).real
        for _ in range(_MOST_ROUNDS):
            np.subtract(frame, known.echoes, out=forward.source[0, :size])
            forward.source[0, size:] = 0
            spectrum, seen = forward(1)[0], []
            for matched in self._matched:
                for phase in range(2):
                    multiply(spectrum, matched[phase], inverse.source[phase])
                seen.append(inverse(2)[self._taps])
            taps = scipy.linalg.cho_solve(self._factor, pull := np.concatenate(seen), check_finite=False)
            inverse.source[:] = 0
            for own, made in zip(taps.reshape(len(seen), -1), self._made, strict=True):
                forward.source[:] = 0
                forward.source[self._taps] = own
                _add_filtered(forward(2), self._half, made, inverse.source)
            echoes, peak_sequences = inverse(2)[:, :size]
            known = Static(known.echoes + echoes, known.peak_sequences + peak_sequences, known.seen + pull)
            if not np.vdot(taps, pull).real > enough:
                break
        return known
