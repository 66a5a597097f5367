"""A patch is all that the minor cycle sees of the residual: its correlation around one place, in segments of time.

Patches are indexed [place, element, segment, half sample], with the place's own Doppler taken out. They are made from
the samples or, where there are many, cut from the `Responses` that a map was made of.
"""

import numpy as np

from .._compute.kernel import helper, inner_kernel
from .._compute.lanes import LANES, aligned, conj, every, fill_ramp, head, put, take, total, turned
from .._echo.waveforms import BLOCK
from .geometry import Geometry
from .reference import Reference
from .residuals import Residuals
from .walking import correlate_walking

LAGS = 12  # Half samples. Interpolation takes 9, so an echo can move by 3/4 of a sample either way.
_PLACES_AT_ONCE = 16  # That share a pass over the tabulated waveform.
_LONG_FRAME = 2**14


def segments_in_a_frame(geometry: Geometry) -> int:
    """16 or more in a CPI: once an echo has moved by a cell, their error is 44 dB down. Long frames need less error."""
    in_a_cpi = 16 if geometry.size <= _LONG_FRAME else 32
    in_a_frame = max(in_a_cpi >> (geometry.frames.bit_length() - 1), 1)
    frames_per_pulse = max(round(geometry.size / geometry.length / geometry.cells_per_bin), 1)
    return min(in_a_frame * frames_per_pulse, geometry.size)


def _empty(geometry: Geometry, places: int) -> np.ndarray:
    return np.zeros((places, geometry.elements, geometry.frames * segments_in_a_frame(geometry), LAGS), np.complex64)


@helper
def first_lag(place: np.record) -> int:
    """In half samples."""
    return int(np.floor(2 * place.delay)) - (LAGS // 2 - 1)


@helper
def _correlate_block(
    block: np.ndarray, waves: np.ndarray, count: int, half_sample: int, phase: complex, out: np.ndarray
) -> None:
    """Add a block's inner products with `waves[whole or half delay]` to `out`.

    At the last lag, the block's first sample meets the waveform's `half_sample`.
    """
    for earlier in (0, 1, 6, 7):  # Each with the lags one and two samples before it.
        wave = waves[(half_sample + earlier) % 2]
        start = (half_sample + earlier + 1) // 2
        one = two = three = every(0j)
        for n in range(0, count, LANES):
            samples = take(block, n)
            one += samples * conj(take(wave, start + n))
            two += samples * conj(take(wave, start + n + 1))
            three += samples * conj(take(wave, start + n + 2))
        for whole_samples, sums in enumerate((total(one), total(two), total(three))):
            out[LAGS - 1 - earlier - 2 * whole_samples] += phase * sums


@inner_kernel
def _correlate(
    geometry: Geometry, planes: np.ndarray, waves: np.ndarray, places: np.ndarray, ramps: np.ndarray, out: np.ndarray
) -> None:
    segments = out.shape[2] // geometry.frames
    rate_per_bin = -2 * np.pi / geometry.length
    block = ramps[_PLACES_AT_ONCE]
    for first in range(0, len(places), _PLACES_AT_ONCE):
        some = places[first : first + _PLACES_AT_ONCE]
        for index, place in enumerate(some):
            fill_ramp(rate_per_bin * place.doppler, min(BLOCK, geometry.size // segments + 1), ramps[index])
        for segment in range(out.shape[2]):
            frame, part = divmod(segment, segments)
            end = (part + 1) * geometry.size // segments
            for start in range(part * geometry.size // segments, end, BLOCK):
                count = min(BLOCK, end - start)
                from_centre = frame * geometry.spacing + start - (geometry.span - 1) / 2
                for index, place in enumerate(some):
                    phase = turned(rate_per_bin * place.doppler * from_centre)
                    half_sample = (2 * start - first_lag(place) - LAGS + 1) % (2 * geometry.period)
                    for element in range(out.shape[1]):
                        sender, channel = divmod(element, geometry.channels)
                        look, ramp = planes[place.frame, frame * geometry.channels + channel], ramps[index]
                        for n in range(0, count, LANES):
                            put(block, n, head(take(look, start + n) * take(ramp, n), count - n))
                        patch = out[first + index, element, segment]
                        _correlate_block(block, waves[place.row + sender], count, half_sample, phase, patch)


@inner_kernel
def _correlate_walking(
    geometry: Geometry, planes: np.ndarray, tables: np.ndarray, places: np.ndarray, out: np.ndarray
) -> None:
    segments = out.shape[2] // geometry.frames
    for index, place in enumerate(places):
        for element in range(out.shape[1]):
            sender, channel = divmod(element, geometry.channels)
            table = tables[place.row + sender]
            for frame in range(geometry.frames):
                look = planes[place.frame, frame * geometry.channels + channel]
                patch = out[index, element, frame * segments : (frame + 1) * segments]
                correlate_walking(geometry, table, look, frame, first_lag(place) / 2, place.doppler, patch)


def from_samples(residuals: Residuals, reference: Reference, places: np.ndarray) -> np.ndarray:
    out = _empty(residuals.geometry, len(places))
    if residuals.geometry.stretch:
        _correlate_walking(residuals.geometry, residuals.planes, reference.tables, places, out)
        return out
    ramps = aligned((_PLACES_AT_ONCE + 1, 2, BLOCK + 2 * LANES))
    _correlate(residuals.geometry, residuals.planes, reference.planes, places, ramps, out)
    return out


@inner_kernel
def _cut(
    geometry: Geometry,
    responses: np.ndarray,
    frames: np.ndarray,
    first: int,
    places: np.ndarray,
    out: np.ndarray,
    reached: np.ndarray,
) -> None:
    channels = geometry.channels
    segments = out.shape[2] // geometry.frames
    blocks_per_segment = responses.shape[1] // segments
    hop = geometry.size / responses.shape[1]
    lags = responses.shape[2] // geometry.rows
    position = 0
    for index, place in enumerate(places):
        while frames[position] < place.frame:
            position += 1
        rate = -2 * np.pi * place.doppler / geometry.length
        lag = first_lag(place) - first
        reached[index] = 0 < lag <= lags - LAGS and abs(rate) * hop < np.pi / 2
        if not reached[index]:
            continue
        step = turned(rate * hop)
        half_turn = rate * hop / 2 + 1e-9
        gain = half_turn / np.sin(half_turn)  # A block loses that much of an echo that turns within it.
        for element in range(geometry.senders * channels):
            sender, channel = divmod(element, channels)
            column = (place.row + sender) * lags + lag
            for frame in range(geometry.frames):
                lines = responses[(position * geometry.frames + frame) * channels + channel]
                phase = gain * turned(rate * (frame * geometry.spacing + (hop - geometry.span) / 2))
                for segment in range(segments):
                    early = late = every(0j)  # Two overlapping runs of lanes cover the lags.
                    for block in range(segment * blocks_per_segment, (segment + 1) * blocks_per_segment):
                        early += take(lines[block], column) * phase
                        late += take(lines[block], column + LAGS - LANES) * phase
                        phase *= step
                    patch = out[index, element, frame * segments + segment]
                    put(patch, 0, early)
                    put(patch, LAGS - LANES, late)


def from_responses(
    residuals: Residuals,
    reference: Reference,
    responses: np.ndarray,
    frames: np.ndarray,
    first: int,
    places: np.ndarray,
) -> np.ndarray:
    """Cut from the `responses` of some `frames`, which begin at the half sample `first`, as far as those reach."""
    if residuals.geometry.stretch:  # The responses follow no walk.
        return from_samples(residuals, reference, places)
    out = _empty(residuals.geometry, len(places))
    reached = np.empty(len(places), bool)
    _cut(residuals.geometry, responses, frames, first, places, out, reached)
    if not reached.all():
        out[~reached] = from_samples(residuals, reference, places[~reached])
    return out
