"""One last look at the samples for each fitted echo, which measures what the minor cycle cannot see.

The residual is correlated with the echo's peak sequence alone, and so is the clutter that was subtracted.
"""

from typing import NamedTuple

import numpy as np

from .._compute.kernel import helper, inner_kernel
from .._compute.lanes import LANES, aligned, conj, every, fill_ramp, head, squared, take, total, turned
from .._echo.waveforms import BLOCK, SLOPE
from .conditions import Conditions
from .echoes import Echoes
from .geometry import Geometry, delay_cells
from .reference import Reference
from .residuals import Residuals

# Echoes at one lag share a pass over the samples, if they differ by under this part of a cycle in a segment.
_SHARED_TURN = 1 / 16
_LEAST_SEGMENTS = 16  # In a CPI.
_LONGEST_SEGMENT = 512

_REPEAT_SAMPLES = 1024  # Of each look, in which repeating noise is measured. Chance then gives an excess of 0.03.
_LEAST_REPEATING = 0.15
# Times its mean: the power that the clutter has along any echo's negative in one case of 400. That is one real
# Gaussian, at sqrt(2 * 4) deviations.
_CHANCE_IMPRINT = 4.0
_DISTORTION_PEAKS = 2.5  # Distortion has higher peaks than noise of its power. Set on the bench's sweep of ghosts.


# Where a mover has been cleared from the learned clutter. The distortion that looked like it went with it.
BLIND_SPOT = np.dtype(
    [
        ("row", "i8"),
        ("delay", "f8"),
        ("doppler", "f8"),
        ("energy", "f8"),  # The mover's, in one frame.
        ("unlearned", "f8"),  # The share of that distortion's power which has not been learned again.
    ]
)
_SPOT = 0.7  # Its radius, in cells of delay and in bins.
_MOVER_GONE = 0.1  # Of its energy. A weaker echo there is not that mover.


class Remainder(NamedTuple):
    """What has been subtracted from every frame as clutter, but for DC and the fixed echoes."""

    planes: np.ndarray  # For each channel.
    power: float  # In a sample.
    blind_spots: np.ndarray = np.zeros(0, BLIND_SPOT)


class _Sums(NamedTuple):
    """Correlations at one lag and Doppler, as [element, frame, segment]."""

    residual: np.ndarray
    clutter: np.ndarray  # For the first frame alone, since the clutter is the same in all.
    ramp: np.ndarray


@helper
def _nearest_lag(echo: np.record) -> int:
    """In half samples."""
    return int(np.floor(2 * echo.delay + 0.5))


@helper
def _correlate(
    geometry: Geometry, looks: np.ndarray, waves: np.ndarray, echo: np.record, ramp: np.ndarray, out: np.ndarray
) -> None:
    """Fill `out[element, frame, segment]`, with the Doppler taken out from the start of each frame."""
    elements, frames, segments = out.shape
    rate = -2 * np.pi * echo.doppler / geometry.length
    lag = _nearest_lag(echo)
    out[:] = 0
    for segment in range(segments):
        end = (segment + 1) * geometry.size // segments
        for start in range(segment * geometry.size // segments, end, BLOCK):
            count = min(BLOCK, end - start)
            half_sample = (2 * start - lag) % (2 * geometry.period)
            first = (half_sample + 1) // 2
            phase = turned(rate * start)
            for element in range(elements):
                sender, channel = divmod(element, geometry.channels)
                wave = waves[echo.row + sender, half_sample % 2]
                for frame in range(frames):
                    planes = looks[frame * geometry.channels + channel]
                    sums = every(0j)
                    for n in range(0, count, LANES):
                        sums += head(take(planes, start + n) * take(ramp, n), count - n) * conj(take(wave, first + n))
                    out[element, frame, segment] += total(sums) * phase


@helper
def _along_echo(
    geometry: Geometry, sums: np.ndarray, summed_at: float, echo: np.record, amplitudes: np.ndarray
) -> float:
    """The real inner product of an echo with what gave these `sums`, which were made at the Doppler `summed_at`."""
    elements, frames, segments = sums.shape
    rate = -2 * np.pi * echo.doppler / geometry.length
    offset = -2 * np.pi * (echo.doppler - summed_at) / geometry.length * geometry.size / segments
    first_phase = turned(offset / 2 - rate * (geometry.span - 1) / 2)
    segment_turn = turned(offset)
    frame_turn = turned(rate * geometry.spacing)
    along = 0.0
    for element in range(elements):
        correlation = 0j
        frame_phase = first_phase
        for frame in range(geometry.frames):
            phase = frame_phase
            for value in sums[element, min(frame, frames - 1)]:
                correlation += value * phase
                phase *= segment_turn
            frame_phase *= frame_turn
        mean_amplitude = amplitudes[0, element] - SLOPE * amplitudes[4, element]  # The last shape's mean is not 0.
        along += (correlation.conjugate() * mean_amplitude).real
    return along


@helper
def _repeating_share(geometry: Geometry, looks: np.ndarray, doppler: float) -> float:
    """The power of what turns from frame to frame as this Doppler does, as a CPI adds it up, over the noise."""
    turn = turned(-2 * np.pi * doppler * geometry.spacing / geometry.length)
    coherent = incoherent = every(0.0)
    for n in range(0, geometry.size, max(geometry.size // _REPEAT_SAMPLES, 1) * LANES):
        for channel in range(geometry.channels):
            sums = every(0j)
            phase = 1 + 0j
            for planes in looks[channel :: geometry.channels]:
                sums += take(planes, n) * phase
                incoherent += squared(take(planes, n))
                phase *= turn
            coherent += squared(sums)
    excess = total(coherent) / (total(incoherent) + 1e-300) - 1
    return _DISTORTION_PEAKS * excess if excess > _LEAST_REPEATING else 0.0


@helper
def _clutter_imprint(geometry: Geometry, echo: np.record, held: float, clutter: Remainder, share: float) -> float:
    """The energy of an echo that may be the clutter's error. The clutter has `held` of the echo's amplitude."""
    by_chance = _CHANCE_IMPRINT * geometry.frames * clutter.power / share
    imprint = max(-held, 0.0) ** 2 * echo.energy
    if imprint <= by_chance:
        imprint = 0.0
    for spot in clutter.blind_spots:
        is_faint = echo.energy < _MOVER_GONE * geometry.frames * spot.energy
        is_there = delay_cells(geometry, spot, echo) < _SPOT and abs(spot.doppler - echo.doppler) < _SPOT
        if is_faint and is_there and spot.row == echo.row:
            imprint = max(imprint, spot.unlearned * by_chance)
    return imprint


@inner_kernel
def _inspect(
    geometry: Geometry,
    planes: np.ndarray,
    clutter: Remainder,
    waves: np.ndarray,
    share: float,
    conditions: Conditions,
    frames: np.ndarray,
    echoes: Echoes,
    sums: _Sums,
    inspected: np.ndarray,
) -> None:
    segments = sums.residual.shape[2]
    shared_bins = _SHARED_TURN * segments * geometry.length / geometry.size
    for frame in frames:
        records = echoes.records[frame, : echoes.counts[frame]]
        kept = 1 - conditions.blanking[frame].share
        inspected[:] = False
        for leader_slot, leader in enumerate(records):
            if inspected[leader_slot]:
                continue
            rate = -2 * np.pi * leader.doppler / geometry.length
            fill_ramp(rate, min(BLOCK, geometry.size // segments + 1), sums.ramp)
            _correlate(geometry, planes[frame], waves, leader, sums.ramp, sums.residual)
            if len(clutter.planes):
                _correlate(geometry, clutter.planes, waves, leader, sums.ramp, sums.clutter)
            for slot, echo in enumerate(records):
                same_lag = echo.row == leader.row and _nearest_lag(echo) == _nearest_lag(leader)
                if inspected[slot] or not same_lag or abs(echo.doppler - leader.doppler) >= shared_bins:
                    continue
                inspected[slot] = True
                amplitudes = echoes.amplitudes[frame, slot]
                whole = share * echo.energy  # What the echo itself would give.
                left = _along_echo(geometry, sums.residual, leader.doppler, echo, amplitudes) / (whole * kept)
                expected = 1.0 if echo.pending else 0.0  # A pending echo is still in the residual.
                echo.missing_peak = expected - left
                if len(clutter.planes):
                    held = _along_echo(geometry, sums.clutter, leader.doppler, echo, amplitudes) / whole
                    echo.clutter_imprint = _clutter_imprint(geometry, echo, held, clutter, share)
                if geometry.frames > 1:
                    repeating = _repeating_share(geometry, planes[frame], echo.doppler)
                    echo.repeating_noise = repeating * conditions.levels[frame].noise


class Inspector:
    """`peak_sequence` is the reference with no curtain."""

    def __init__(self, geometry: Geometry, peak_sequence: Reference) -> None:
        self._reference = peak_sequence
        segments = max(-(-_LEAST_SEGMENTS // geometry.frames), geometry.size // _LONGEST_SEGMENT // geometry.frames)
        self._sums = _Sums(
            np.zeros((geometry.elements, geometry.frames, segments), complex),
            np.zeros((geometry.elements, 1, segments), complex),
            aligned((2, BLOCK + 2 * LANES)),
        )
        self._no_clutter = Remainder(aligned((0, 2, 0)), 0.0)

    def __call__(
        self,
        residuals: Residuals,
        clutter: Remainder | None,
        conditions: Conditions,
        frames: np.ndarray,
        echoes: Echoes,
    ) -> None:
        """Set these frames' `missing_peak`, `repeating_noise` and `clutter_imprint`."""
        _inspect(
            residuals.geometry,
            residuals.planes,
            self._no_clutter if clutter is None else clutter,
            self._reference.planes,
            self._reference.share,
            conditions,
            frames,
            echoes,
            self._sums,
            np.empty(echoes.capacity, bool),
        )
