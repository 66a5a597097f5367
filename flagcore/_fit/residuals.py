"""The residual: what is left of each frame of a batch when its echoes are subtracted."""

import numpy as np

from .._compute.kernel import helper, inner_kernel
from .._compute.lanes import LANES, aligned, every, joined, put, squared, take, total
from .._echo.layout import Layout
from .._echo.waveforms import Waveforms
from .echoes import Echoes
from .geometry import Geometry
from .synthesis import Synthesiser

ROUNDING = 2e-11  # Of a look's energy. A residual under this power is our own rounding, so it counts as noise.
_QUIETEST = 1e-30  # The frame energies that single precision can work with.
_LOUDEST = 1e30
_SUMMED_AT_ONCE = 4096  # Samples whose powers are added in single precision.
_PADDING = 48  # Zeros after a look, which kernels may read.

LEVELS = np.dtype(
    [
        ("input", "f8"),  # The frame's energy. NaN marks a frame with samples that are not finite.
        ("energy", "f8"),  # The residual's.
        ("noise", "f8"),  # The residual's power per sample, as the waveform sees it.
        ("colour", "f8"),  # That noise over its mean across the band,
        ("slope_colour", "f8"),  # and the same as the waveform's derivative by delay sees it.
    ]
)


@helper
def noise_in(geometry: Geometry, levels: np.record, energy: float, echoes: int) -> float:
    """The noise power in a residual of this energy. Each fitted echo has taken about two samples' worth with it."""
    looks = geometry.frames * geometry.channels
    samples = max(looks * geometry.size - 2 * echoes, 1)
    return max(levels.colour * energy / samples, ROUNDING * levels.input / looks)


@helper
def _energy_of(planes: np.ndarray, size: int, samples: np.ndarray, copy: bool) -> float:
    """Of one look. With `copy`, the same pass first fills it from `samples`, beyond which nothing may be read."""
    whole_lanes = size // LANES * LANES
    energy = 0.0
    for start in range(0, whole_lanes, _SUMMED_AT_ONCE):
        powers = every(0.0)
        for n in range(start, min(start + _SUMMED_AT_ONCE, whole_lanes), LANES):
            if copy:
                put(planes, n, take(samples, n))
            powers += squared(take(planes, n))
        energy += total(powers)
    if copy:
        for n in range(whole_lanes, size):
            planes[0, n] = samples[n].real
            planes[1, n] = samples[n].imag
    return energy + total(squared(take(planes, whole_lanes)))


@inner_kernel
def _measure(
    geometry: Geometry,
    samples: np.ndarray,
    planes: np.ndarray,
    levels: np.ndarray,
    frames: np.ndarray,
    counts: np.ndarray,
    copy: bool,
) -> None:
    for frame in frames:
        energy = 0.0
        for look in range(samples.shape[1]):
            energy += _energy_of(planes[frame, look], geometry.size, samples[frame, look], copy)
        own = levels[frame]
        own.energy = energy
        if copy:
            own.input = energy if energy < _LOUDEST else np.nan
        own.noise = noise_in(geometry, own, energy, counts[frame])


@inner_kernel
def _restore(samples: np.ndarray, planes: np.ndarray, frames: np.ndarray) -> None:
    for frame in frames:
        for look in range(samples.shape[1]):
            _energy_of(planes[frame, look], samples.shape[2], samples[frame, look], True)


class Residuals:
    """Room for `batch` frames. `colour` is the noise that the waveform sees over the band's mean, if that is known.

    `planes[frame, look]` holds a look's real and imaginary parts, and `levels[frame]` is a record of LEVELS.
    """

    def __init__(self, waveforms: Waveforms, batch: int, layout: Layout | None = None, colour: float = 1.0) -> None:
        self.geometry = geometry = Geometry.of(waveforms, layout or Layout())
        self.planes = aligned((batch, geometry.looks, 2, geometry.size + -geometry.size % 16 + _PADDING))
        self.levels = np.zeros(batch, LEVELS)
        self.count = 0
        self._colour = colour
        self._no_echoes = np.zeros(batch, np.int64)
        self._synthesiser = Synthesiser(waveforms, geometry)

    def load(self, samples: np.ndarray) -> np.ndarray:
        """Begin with complex64 frames, whose last index is the sample. They must stay as they are while in use.

        Returns the frames that can be searched. The others are silent, or hold NaN or infinity.
        """
        self.samples = np.ascontiguousarray(samples).reshape(-1, self.geometry.looks, self.geometry.size)
        self.count = len(self.samples)
        frames = np.arange(self.count)
        self.levels[: self.count] = 0, 0, 0, self._colour, self._colour
        _measure(self.geometry, self.samples, self.planes, self.levels, frames, self._no_echoes, True)
        return frames[np.greater(self.levels["input"][: self.count], _QUIETEST)]

    def restore(self, frames: np.ndarray) -> None:
        """Make these residuals the whole frames again. Their levels stay as they were."""
        _restore(self.samples, self.planes, frames)

    def subtract(self, frames: np.ndarray, echoes: Echoes, noise: np.ndarray, sums: int | None = None) -> None:
        """Take out these frames' echoes, with an error well under `noise[frame]`.

        With `sums`, the frames of a CPI are right only in that many sums: with 2, of its even and of its odd frames.
        """
        self._synthesiser.subtract(self.planes, frames, echoes, noise, sums)

    def measure(self, frames: np.ndarray, echoes: Echoes) -> None:
        """Renew the levels of residuals that have changed."""
        _measure(self.geometry, self.samples, self.planes, self.levels, frames, echoes.counts, False)

    def looks(self, frame: int, count: int) -> np.ndarray:
        """A copy of one residual's first looks, as complex64 of shape (count, size)."""
        return joined(self.planes[frame, :count], self.geometry.size)
