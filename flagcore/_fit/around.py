"""Listen to what the residual holds of each echo's peak sequence: at its place, and at the Dopplers around it."""

import numpy as np

from .._compute.kernel import helper, inner_kernel
from .._compute.lanes import LANES, conj, every, fill_ramp, head, power, squared, take, total, turned
from .._echo.waveforms import BLOCK
from .echoes import Batch, Model


@helper
def _lag(echo: np.record) -> int:
    """The nearest half sample."""
    return int(np.floor(2 * echo.delay + 0.5))


@helper
def _correlate(model: Model, looks: np.ndarray, waves: np.ndarray, echo: np.record, work: tuple) -> None:
    """Fill `parts[path, frame, segment]` at the echo's lag and Doppler."""
    (parts, ramp), rate = work, -2 * np.pi * echo.doppler / model.length
    fill_ramp(rate, min(BLOCK, model.size // parts.shape[2] + 1), ramp)
    for path, frame, segment in np.ndindex(parts.shape):
        planes, end = (
            looks[frame * model.channels + path % model.channels],
            (segment + 1) * model.size // parts.shape[2],
        )
        parts[path, frame, segment] = 0
        for start in range(segment * model.size // parts.shape[2], end, BLOCK):
            here, sums = (2 * start - _lag(echo)) % (2 * model.period), every(0j)
            wave, at = waves[echo.row + path // model.channels, here & 1], (here + 1) >> 1
            for n in range(0, min(BLOCK, end - start), LANES):
                sums += head(take(planes, start + n) * take(ramp, n), end - start - n) * conj(take(wave, at + n))
            parts[path, frame, segment] += total(sums) * turned(
                rate * (frame * model.spacing + start - (model.span - 1) / 2)
            )


@helper
def _repeats(model: Model, looks: np.ndarray, doppler: float) -> float:
    """By how much the noise is raised by what turns from frame to frame as this Doppler does.

    The learned clutter's error is the same in every frame, so a group adds it up as it does an echo on a whole bin.
    """
    turn, together, apart = turned(-2 * np.pi * doppler * model.spacing / model.length), every(0.0), every(0.0)
    for n in range(0, model.size * (model.frames > 1), max(model.size // 1024, 1) * LANES):
        for channel in range(model.channels):
            sums, phase = every(0j), 1 + 0j
            for planes in looks[channel :: model.channels]:
                sums, apart, phase = sums + take(planes, n) * phase, apart + squared(take(planes, n)), phase * turn
            together += squared(sums)
    excess = total(together) / (total(apart) + 1e-300) - 1  # Chance gives about 0.03.
    return 1 + 2.5 * excess * (excess > 0.15)  # Distortion has higher peaks than noise of the same power.


@helper
def _note(batch: Batch, frame: int, index: int, faster: float, share: float, parts: np.ndarray) -> None:
    """Set an echo's `around` and `lacking`. It is `faster` bins from the Doppler at which the `parts` were made."""
    model, now, echo, around, along = batch.model, batch.state[frame], batch.echoes[frame, index], 0.0, 0.0
    paths, segments, own = len(parts), parts[0].size, batch.amplitudes[frame, index]
    for path, look, segment in np.ndindex(parts.shape):
        part, time = parts[path, look, segment], look * model.spacing + (segment + 0.5) * model.size / parts.shape[2]
        turn = turned(2 * np.pi * faster * (time - model.span / 2) / model.length) if faster else 1 + 0j
        around += power(part) / (model.frames * paths * share)
        along += (part.conjugate() * turn * (own[0, path] - np.pi**2 / 3 * own[4, path])).real
    for other in batch.echoes[frame, : now.count]:
        near = other.pending and abs(other.doppler - echo.doppler) * model.cells < segments / 2
        lobe = max(1 - (other.delay - echo.delay) ** 2, 0) ** 3.3
        around -= near * other.energy * lobe * share / (paths * segments)
    echo.around = around if around > now.noise * (1 + 4.5 / (paths * segments) ** 0.5) else now.noise
    echo.around = max(echo.around, now.noise * _repeats(model, batch.residuals[frame], echo.doppler))
    echo.around /= np.sinc(min(abs(echo.doppler) * now.hop / model.length, 0.25)) ** 2  # A block's loss.
    echo.lacking = echo.pending - along / (share * echo.energy * (1 - now.masked))


@inner_kernel
def listen(batch: Batch, frames: np.ndarray, waves: np.ndarray, share: float, work: tuple) -> None:
    """The parts of a body share a pass over the samples, where they turn alike within a segment."""
    reach = work[0].shape[2] / 16 * batch.model.length / batch.model.size
    for frame in frames:
        echoes = batch.echoes[frame, : batch.state[frame].count]
        for echo in echoes:
            echo.around = 0
        for first in echoes:
            if not first.around:
                _correlate(batch.model, batch.residuals[frame], waves, first, work)
                for index, echo in enumerate(echoes):
                    faster = echo.doppler - first.doppler
                    if not echo.around and echo.row == first.row and _lag(echo) == _lag(first) and abs(faster) < reach:
                        _note(batch, frame, index, faster, share, work[0])
