"""The spectrum of a strong echo's changes in phase and in gain: how high it stands, and how far it is worth removing.

Phase noise turns an echo and leaves its gain alone. Noise, and another echo at the same delay, change both alike. So
the gain's spectrum is the level against which the phase's is judged.
"""

from typing import NamedTuple

import numpy as np

from .._compute.kernel import helper
from .._compute.lanes import aligned
from .._fit.conditions import SIDEBAND_BANDS, SIDEBAND_EDGES
from .levels import trimmed_mean

_FIRST_CELL = 3  # Closer to the echo lies what its own fit has left.
_FEWEST_CELLS = 4  # In a band.
_WIDE_BANDS = 4  # Together, these give the level of the gain's spectrum.

# Each of these is a level of the phase's spectrum over that of the gain's.
_WORTH_STARTING = 4.0  # In the first two bands. Removal adds the pilot's noise to every curtain, so it must gain more.
_WORTH_A_BAND = 1.75
_SIGNIFICANT = 1.35  # In the first three bands. Their 45 cells give it an error of 0.17.
_SIGNIFICANT_CLOSE_IN = 2.5  # In the first band alone.

_OWN_GAIN_LEVEL = 2.0  # A band's gain spectrum counts where it is this far over the wide level,
_FADING = 1.5  # and the wide level where it is this far over the noise.
# A cell of the gain's spectrum holds another echo if it has this share of the phase's level, and stands over the noise.
_OTHER_ECHO = 0.25
_OTHER_ECHO_OVER_NOISE = 10.0

# What the levels count for in the disturbance. One that is estimated from so few cells must be raised to keep the
# false-alarm rate. One that has been removed only hides the sign of an echo's Doppler, which takes less to tell.
_CFAR_MARGIN = 1.3
_REMOVED_SHARE = 0.7


class Spectra(NamedTuple):
    """Of one echo in one look. `assess` fills the powers and the levels as far as it needs them."""

    edges: np.ndarray  # Of the bands, in cells.
    zone_bands: int  # Those in which an echo can lie.
    phase_powers: np.ndarray  # [cell]
    gain_powers: np.ndarray
    scratch: np.ndarray
    phase_levels: np.ndarray  # [band]
    noise_levels: np.ndarray  # [band]: what the phase's level would be with no phase noise.

    @classmethod
    def empty(cls, cells: int, cells_per_bin: float, widest_offset: float) -> "Spectra":
        """For transforms of so many `cells`, and echoes that are up to `widest_offset` Doppler bins apart."""
        edges = np.unique(np.minimum(np.rint(SIDEBAND_EDGES * cells_per_bin), cells // 2)).astype(np.int64)
        edges[0] = _FIRST_CELL
        if len(edges) > 1 and edges[-1] - edges[-2] < _FEWEST_CELLS:
            edges = edges[:-1]
        zone_bands = max(int(np.searchsorted(SIDEBAND_EDGES, widest_offset)) + 1, _WIDE_BANDS)
        powers, levels = aligned((3, cells)), np.zeros((2, SIDEBAND_BANDS))
        return cls(edges, min(zone_bands, len(edges) - 1), *powers, *levels)


class Assessment(NamedTuple):
    bands: int  # That have levels.
    worth_removing: int  # The first so many.
    wide_gain_level: float


@helper
def _split(spectrum: np.ndarray, first: int, end: int, out: Spectra) -> None:
    """The powers in some cells of the spectrum of phase + j gain. Each of the two is real, so its own is symmetric."""
    for cell in range(first, end):
        above, below = spectrum[cell], spectrum[len(spectrum) - cell]
        out.phase_powers[cell] = ((above.real + below.real) ** 2 + (above.imag - below.imag) ** 2) * np.float32(0.25)
        out.gain_powers[cell] = ((above.real - below.real) ** 2 + (above.imag + below.imag) ** 2) * np.float32(0.25)


@helper
def _other_echo_power(phase_level: float, gain_level: float) -> float:
    return max(_OTHER_ECHO * phase_level, _OTHER_ECHO_OVER_NOISE * gain_level)


@helper
def _phase_level(spectra: Spectra, first: int, end: int, gain_level: float) -> float:
    """In a band, from the cells that hold no other echo if there are enough of them."""
    level = trimmed_mean(spectra.phase_powers[first:end])
    most = _other_echo_power(level, gain_level)
    count = 0
    for cell in range(first, end):
        if spectra.gain_powers[cell] <= most:
            spectra.scratch[count] = spectra.phase_powers[cell]
            count += 1
    return trimmed_mean(spectra.scratch[:count]) if 1 < count < end - first else level


@helper
def _mean_ratio(spectra: Spectra, bands: int) -> float:
    """Of the phase's level to the noise's, over the first bands."""
    weighted = 0.0
    for band in range(bands):
        cells = spectra.edges[band + 1] - spectra.edges[band]
        weighted += cells * spectra.phase_levels[band] / spectra.noise_levels[band]
    return weighted / (spectra.edges[bands] - spectra.edges[0])


@helper
def assess(spectrum: np.ndarray, noise: float, out: Spectra) -> Assessment:
    """`spectrum` is that of phase + j gain, and `noise` the mean power that white noise gives a cell of either."""
    edges = out.edges
    all_bands = len(edges) - 1
    wide_end = edges[min(_WIDE_BANDS, all_bands)]
    _split(spectrum, 1, wide_end, out)
    wide_gain_level = max(trimmed_mean(out.gain_powers[edges[0] : wide_end]), noise)
    bands = worth_removing = 0
    while bands < all_bands and (bands < out.zone_bands or bands == worth_removing):
        first, end = edges[bands], edges[bands + 1]
        _split(spectrum, max(first, wide_end), end, out)
        gain_level = trimmed_mean(out.gain_powers[first:end])
        out.noise_levels[bands] = gain_level if gain_level > _OWN_GAIN_LEVEL * wide_gain_level else wide_gain_level
        out.phase_levels[bands] = _phase_level(out, first, end, wide_gain_level)
        stands_out = out.phase_levels[bands] > _WORTH_A_BAND * out.noise_levels[bands]
        if bands == worth_removing and (stands_out or bands == 0):
            worth_removing += 1
        bands += 1
    if not _mean_ratio(out, min(2, bands)) > _WORTH_STARTING:
        worth_removing = 0
    return Assessment(bands, worth_removing, wide_gain_level)


@helper
def keep_phase_noise(spectrum: np.ndarray, spectra: Spectra, bands: int, gain_level: float) -> None:
    """Make the spectrum that of the phase alone in its first `bands`, scaled for the inverse transform.

    A cell that holds another echo is left out, so that the search can still find that echo whole.
    """
    cells = len(spectrum)
    scale = np.float32(0.5 / cells)
    spectrum[0] = 0
    for band in range(bands):
        most = _other_echo_power(spectra.phase_levels[band], gain_level)
        for cell in range(spectra.edges[band] if band else 1, spectra.edges[band + 1]):
            phase = (spectrum[cell] + spectrum[cells - cell].conjugate()) * scale
            if spectra.gain_powers[cell] > most:
                phase = np.complex64(0)
            spectrum[cell] = phase
            spectrum[cells - cell] = phase.conjugate()
    spectrum[spectra.edges[bands] : cells - spectra.edges[bands] + 1] = 0


@helper
def add_levels(spectra: Spectra, found: Assessment, noise: float, removed: int, scale: float, out: np.ndarray) -> bool:
    """Add `scale` times the sidebands' power in each band to `out`. Returns whether there are any.

    The first `removed` bands have been taken out of the residual.
    """
    has_phase_noise = (
        removed > 0
        or _mean_ratio(spectra, min(3, found.bands)) > _SIGNIFICANT
        or _mean_ratio(spectra, 1) > _SIGNIFICANT_CLOSE_IN
    )
    has_fading = found.wide_gain_level > _FADING * noise
    for band in range(found.bands):
        if has_phase_noise:
            level = max(spectra.phase_levels[band], spectra.phase_levels[min(band + 1, found.bands - 1)])  # It falls.
            margin = _REMOVED_SHARE if band < removed else _CFAR_MARGIN
            out[band] += scale * max(margin * level - min(margin, 1.0) * spectra.noise_levels[band], 0.0)
        if has_fading and band < _WIDE_BANDS:
            out[band] += scale * 2 * (_CFAR_MARGIN * found.wide_gain_level - noise)
    return has_phase_noise or has_fading
