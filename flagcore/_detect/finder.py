"""The method for one batch of frames: search, refine, subtract, and search the residual again."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._kernel import brief_kernel
from . import threshold
from .carriers import CarrierSearch
from .fit import Fit
from .region import Region
from .searches import ExhaustiveSearch, FlagSearch
from .waveforms import Waveforms

GUARD = 2.0  # Bins searched beyond the region, so that an echo at its edge is seen whole.
SPARE = 12  # Echoes fitted beyond max_targets: carriers, other users and echoes outside the region.
_WORTH_REFINING = 0.6  # Of the threshold: the most that a guess loses by lying between searched points.

FOUND = np.dtype(
    [
        ("frame", "i8"),  # Within the batch.
        ("row", "i8"),
        ("delay", "f8"),
        ("doppler", "f8"),
        ("amplitude", "c16"),  # Of the unit-energy waveform, with its phase at the frame's middle.
        ("noise", "f8"),
        ("delay_std", "f8"),
        ("doppler_std", "f8"),
    ]
)


class Result(NamedTuple):
    found: np.ndarray  # By frame, and strongest first within one.
    energy: np.ndarray  # Of each frame. NaN marks one with non-finite samples.
    noise: np.ndarray  # Power per sample in each frame.
    saturated: int  # Frames that held more echoes than were reported.

    @classmethod
    def of(cls, fit: Fit, found: np.ndarray, saturated: int) -> "Result":
        state = fit.state[: len(fit.frames)]
        return cls(found, state["input"].copy(), state["noise"].copy(), saturated)

    @classmethod
    def empty(cls, fit: Fit, frames: np.ndarray) -> "Result":
        """Measure the frames without searching them."""
        fit.start(frames)
        return cls.of(fit, np.zeros(0, FOUND), 0)


@dataclasses.dataclass(frozen=True)
class Task:
    """What to look for. `row` is -1 for all rows, and `dynamic_range` is a power ratio."""

    waveforms: Waveforms
    region: Region
    row: int
    pfa: float
    max_targets: int
    dynamic_range: float
    noise_gain: float = 1.0  # The noise that the waveform sees, over the mean across the band.
    notch: float = 0.0  # Doppler bins around zero that are not reported.

    @property
    def rows(self) -> Sequence[int]:
        return range(self.waveforms.count) if self.row < 0 else [self.row]

    @functools.cached_property
    def level(self) -> float:
        """The threshold for known noise. An echo is reported up to half a bin outside the region."""
        informations = [self.waveforms.information(row) for row in self.rows]
        return threshold.level_for(self.pfa, self.region.widened(0.5), informations)


class _Rules(NamedTuple):
    region: Region
    row: int
    rows: int
    threshold: float
    max_targets: int
    dynamic_range: float
    noise_gain: float
    notch: float


@brief_kernel
def _promising(guesses: np.ndarray, state: np.ndarray, level: float) -> np.ndarray:
    total = 0
    for guess in guesses:
        if guess.power > level * state[guess.frame].noise:
            guesses[total] = guess
            total += 1
    return guesses[:total]


@brief_kernel
def _within(value: float, std: float, low: float, high: float) -> bool:
    """An echo on the region's edge is measured a little outside it half of the time."""
    margin = min(5 * std + 1e-3, 0.5)
    return low - margin <= value <= high + margin


@brief_kernel
def _report(echoes: np.ndarray, state: np.ndarray, rules: _Rules, out: np.ndarray) -> tuple[int, int]:
    """Write the echoes that the user asked for. Returns their count and the count of saturated frames."""
    total, saturated, region = 0, 0, rules.region
    for frame, now in enumerate(state):
        first, strongest, noise = total, 0.0, now.noise * rules.noise_gain
        for echo in echoes[frame, : now.count]:
            if echo.row < rules.rows:
                strongest = max(strongest, abs(echo.amplitude) ** 2)
        for echo in echoes[frame, : now.count]:
            delay_std, doppler_std = (np.sqrt(noise * echo.delay_variance), np.sqrt(noise * echo.doppler_variance))
            if (
                echo.row < rules.rows
                and rules.row in (-1, echo.row)
                # A click or a frame's broken edge is noise to some waveforms far more than on average.
                and echo.power > rules.threshold * max(noise, echo.local_noise / 2)
                and abs(echo.amplitude) ** 2 * rules.dynamic_range >= strongest
                and _within(echo.delay, delay_std, region.min_delay, region.max_delay)
                and _within(echo.doppler, doppler_std, region.min_doppler, region.max_doppler)
                and not (rules.notch and abs(echo.doppler) < max(rules.notch, min(4 * doppler_std, 0.5)))
            ):
                place = total
                while place > first and abs(out[place - 1].amplitude) < abs(echo.amplitude):
                    out[place] = out[place - 1]
                    place -= 1
                new = out[place]
                new.frame, new.row, new.delay, new.doppler = frame, echo.row, echo.delay, echo.doppler
                new.amplitude, new.noise, new.delay_std, new.doppler_std = (
                    echo.amplitude,
                    noise,
                    delay_std,
                    doppler_std,
                )
                total += 1
        saturated += total - first > rules.max_targets or now.count == echoes.shape[1]
        total = min(total, first + rules.max_targets)
    return total, saturated


class EchoFinder:
    """Every row of the set is fitted, so that other users are subtracted, and only the task's are reported."""

    def __init__(self, task: Task, batch: int, exhaustive: bool = False) -> None:
        waveforms, size = task.waveforms, task.waveforms.frame_length
        self._to_accept = threshold.against_residual(task.level, size) * task.noise_gain
        self._level = threshold.against_frame(task.level, size) * task.noise_gain
        self._rounds = task.max_targets + 2 * SPARE  # With the fit's own limit, this bounds a frame's time.
        self.fit = Fit(waveforms, batch, min(task.max_targets + SPARE, size // 4))
        searched = task.region.widened(GUARD)
        self._search = (
            ExhaustiveSearch(waveforms, searched)
            if exhaustive
            else FlagSearch(waveforms, searched, batch, self._level, task.row)
        )
        self._carriers = CarrierSearch(waveforms.length, size)
        self._found = np.zeros(self.fit.echoes.size, FOUND)
        self._rules = _Rules(
            task.region,
            task.row,
            waveforms.count,
            self._to_accept / task.noise_gain,
            task.max_targets,
            task.dynamic_range,
            task.noise_gain,
            task.notch,
        )

    def _add(self, guesses: np.ndarray) -> np.ndarray:
        guesses = _promising(guesses, self.fit.state, _WORTH_REFINING * self._level)
        return self.fit.add(guesses, self._to_accept, self._rules.dynamic_range)

    def __call__(self, frames: np.ndarray) -> Result:
        fit = self.fit
        active = fit.start(frames)
        for _ in range(self._rounds):
            if not len(active):
                break
            guesses = self._search(fit, active)
            carriers = self._carriers(fit, guesses)
            # A carrier goes first where it is stronger. If the fit refuses it, the echo still gets its turn.
            taken = self._add(carriers) if len(carriers) else active[:0]
            if len(taken):
                guesses = guesses[~np.isin(guesses["frame"], taken)]
            active = np.concatenate([taken, self._add(guesses)])
        count, saturated = _report(fit.echoes, fit.state[: len(frames)], self._rules, self._found)
        return Result.of(fit, self._found[:count].copy(), saturated)
