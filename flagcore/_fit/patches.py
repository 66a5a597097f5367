"""A patch is all that the fit sees of the residual: its correlation around one place, in a few segments of time.

Patches are indexed [place, path, segment, half sample], with the place's own Doppler taken out. They are made from
the samples or, where there are many, cut from the frame's `Responses`.
"""

import numpy as np

from .._compute.kernel import helper, inner_kernel
from .._compute.lanes import LANES, conj, every, fill_ramp, head, put, take, total, turned
from .._echo.waveforms import BLOCK
from .echoes import Batch, Model

LAGS = 12  # Half samples. Interpolation takes 9, so an echo can move by 3/4 of a sample either way.


def segments_in_a_frame(model: Model) -> int:
    """16 or more in a group: once an echo has moved by a cell, their error is 44 dB down. Long frames need less."""
    sparse = max(round(model.size / model.length / model.cells), 1)  # A pulse fills only a part of its frame.
    return min(max((16 if model.size <= 2**14 else 32) >> (model.frames.bit_length() - 1), 1) * sparse, model.size)


@helper
def first_lag(place: np.record) -> int:
    """In half samples."""
    return int(np.floor(2 * place.delay)) - (LAGS // 2 - 1)


@helper
def _correlate_block(rows: tuple, count: int, here: int, phase: complex, out: np.ndarray) -> None:
    """Add a block's inner products with `waves[phase]` to `out`, whose last lag lies at the half sample -`here`."""
    planes, ramp, waves, scratch = rows
    for n in range(0, count, LANES):
        put(scratch, n, head(take(planes, n) * take(ramp, n), count - n))
    for earlier in (0, 1, 6, 7):  # Each with the lags one and two samples before it.
        wave, at = waves[(here + earlier) & 1], (here + earlier + 1) >> 1
        one = two = three = every(0j)
        for n in range(0, count, LANES):
            block = take(scratch, n)
            one += block * conj(take(wave, at + n))
            two += block * conj(take(wave, at + n + 1))
            three += block * conj(take(wave, at + n + 2))
        for more, sums in enumerate((total(one), total(two), total(three))):
            out[LAGS - 1 - earlier - 2 * more] += phase * sums


@inner_kernel
def correlate(batch: Batch, waves: np.ndarray, places: np.ndarray, ramps: np.ndarray, out: np.ndarray) -> None:
    """Add the patches from the samples to `out`."""
    model, segments, step = batch.model, out.shape[2] // batch.model.frames, -2 * np.pi / batch.model.length
    for first in range(0, len(places), len(ramps) - 1):  # As many as have room share a pass over the waveform.
        some = places[first : first + len(ramps) - 1]
        for index, place in enumerate(some):
            fill_ramp(step * place.doppler, min(BLOCK, model.size // segments + 1), ramps[index])
        for segment in range(out.shape[2]):
            frame, part = divmod(segment, segments)
            end = (part + 1) * model.size // segments
            for start in range(part * model.size // segments, end, BLOCK):
                for index, place in enumerate(some):
                    phase = turned(step * place.doppler * (frame * model.spacing + start - (model.span - 1) / 2))
                    here, count = (
                        (2 * start - first_lag(place) - LAGS + 1) % (2 * model.period),
                        min(BLOCK, end - start),
                    )
                    for path in range(out.shape[1]):
                        planes = batch.residuals[place.frame, frame * model.channels + path % model.channels, :, start:]
                        rows = planes, ramps[index], waves[place.row + path // model.channels], ramps[-1]
                        _correlate_block(rows, count, here, phase, out[first + index, path, segment])


@inner_kernel
def cut(
    model: Model, responses: np.ndarray, frames: np.ndarray, first: int, places: np.ndarray, out: np.ndarray
) -> None:
    """Make the patches from the `responses` of some `frames`, which begin at the half sample `first`.

    Those that the responses do not reach stay as they are.
    """
    blocks, segments, lags = responses.shape[1], out.shape[2] // model.frames, responses.shape[2] // model.rows
    hop, each, slot = model.size / blocks, blocks // segments, 0
    for index, place in enumerate(places):
        while frames[slot] < place.frame:
            slot += 1
        rate, lag = -2 * np.pi * place.doppler / model.length, first_lag(place) - first
        reached = 0 < lag <= lags - LAGS and abs(rate) * hop < np.pi / 2
        step, gain = turned(rate * hop), (rate * hop / 2 + 1e-9) / np.sin(rate * hop / 2 + 1e-9)
        for path in range(model.senders * model.channels * reached):
            column = (place.row + path // model.channels) * lags + lag
            for frame in range(model.frames):
                lines = responses[(slot * model.frames + frame) * model.channels + path % model.channels]
                phase = gain * turned(rate * (frame * model.spacing + (hop - model.span) / 2))
                for part in range(segments):
                    early = late = every(0j)
                    for block in range(part * each, (part + 1) * each):
                        early += take(lines[block], column) * phase
                        late += take(lines[block], column + LAGS - LANES) * phase
                        phase *= step
                    put(out[index, path, frame * segments + part], 0, early)
                    put(out[index, path, frame * segments + part], LAGS - LANES, late)
