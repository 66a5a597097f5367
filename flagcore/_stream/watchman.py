"""Watch over one stream, and warn of what keeps it from giving good detections."""

import copy
import math

import numpy as np

from .._common.stretch import longest_walk, stretch_of
from .._common.units import Scale
from . import diagnosis
from .chain import Batch, Chain
from .gain import Gain
from .health import Health
from .settings import Settings

_MOST_SLIP = 2.0  # Samples in a frame. Beyond this the direct path's peak splits in two.
_PATIENCE_S, _PATIENCE_FRAMES = 2.0, 2000  # Of stream without a detection, before a warning says why.
_LONGEST_BUILT_IN = 2**16
_DEAD_AFTER = 4  # Echoes.


class Watchman:
    """It looks at the stream at checkpoints, which lie at multiples of `interval` samples."""

    def __init__(self, settings: Settings, chain: Chain, gain: Gain) -> None:
        self._gain = gain
        self.settings, self._chain = settings, chain
        self._period = period = settings.period * settings.oversample
        self._size = size = settings.sequences.frame_length * settings.oversample
        self.interval = period * min(max(2**21 // period, 2), 256)
        excerpt = min(max(period + 2 * size, _LONGEST_BUILT_IN * settings.oversample), size + 2**22, self.interval)
        self.health = Health(min(size, 2**16), excerpt)
        self.sounding = False  # Whether the strongest path's place has yet to be checked.
        self.heard = False  # Whether anything of the set has been found.
        self._last_lock: int | None = None
        self._missed = np.zeros(
            settings.layout.elements, int
        )  # How many more echoes each element has lacked than held.
        if twin := chain.task.twin:
            self.health.warn("twin", f"{twin}. An echo may be misplaced by that much: search less of the zone")
        array = chain.reporter.array
        if array and array.unambiguous_deg < 89:
            limit = f"{array.unambiguous_deg:.0f} degrees"
            self.health.warn(
                "angles", f"with this spacing, angles are ambiguous: those beyond {limit} appear inside it"
            )

    @property
    def _offset(self) -> int:
        """How far into a frame the excerpt begins."""
        return (self.health.excerpt_start - self.settings.offset) % self._period

    def see(self, batch: Batch) -> None:
        _, solution, report = batch
        self.health.count(solution, report)
        self.heard |= bool(len(report.records))
        if "saturation" not in self.health.warnings and np.count_nonzero(report.saturated):
            settings, frame = self.settings, int(np.argmax(report.saturated))
            causes = settings.max_targets, bool(settings.calibration), settings.clutter
            self.health.warn("saturation", diagnosis.saturation(solution, frame, *causes))
        if report.dead is not None and "dead" not in self.health.warnings and (report.dead.any() or self._missed.any()):
            self._watch_paths(report.dead)
        self.see_lock()

    def see_lock(self) -> None:
        if self._chain.framer.locked and self._chain.framer.slip > _MOST_SLIP:
            self.health.warn("slip", f"the clocks drift over {_MOST_SLIP:g} samples in a frame: use a shorter set")

    def see_speed(self, dopplers: np.ndarray, scale: Scale, carrier: float | None) -> None:
        """An echo's delay changes by its Doppler shift over the carrier, from each sample to the next."""
        geometry = self._chain.task.geometry
        walk = longest_walk(is_modelled=geometry.stretch > 0)
        limit = walk / stretch_of(scale)  # In bins.
        if carrier and "stretch" not in self.health.warnings and np.abs(dopplers).max() > limit:
            self.health.warn(
                "stretch",
                f"an echo moves by over {walk:g} sample(s) within a frame, as any does beyond "
                f"{limit * scale.velocity_mps:.3g} m/s: it is smeared, and may be split or "
                "misplaced. Use a shorter set",
            )

    def _watch_paths(self, dead: np.ndarray) -> None:
        for lacking in dead:
            self._missed = np.maximum(self._missed + 2 * lacking - 1, 0)
            if self._missed.max() >= _DEAD_AFTER:
                sender, channel = divmod(int(self._missed.argmax()), self.settings.layout.channels)
                path = f"channel {channel}" + f", from transmitter {sender}," * (self.settings.layout.senders > 1)
                message = f"{path} lacks the echoes that the others hold: check for a dead antenna or cable. "
                self.health.warn("dead", message + "Angles rest on the other antennas, and one alone gives none")
                return

    def checkpoint(self, rate: float | None) -> None:
        """Warn when a stream has gone on for some time with no detection at all, or with no lock."""
        framer, totals = self._chain.framer, self.health.totals
        if framer.locked or self._last_lock is None:
            self._last_lock = framer.number
        frames = framer.number - self._last_lock if framer.locked is False else totals["frames"] * (not self.heard)
        if frames > 20 and (frames * self._period / (rate or math.inf) > _PATIENCE_S or frames > _PATIENCE_FRAMES):
            self._explain_silence(False)
        self._check_taps()
        self.health.checkpoint()

    def _check_taps(self) -> None:
        """Only a stream that the taps leave much of is worth the search."""
        if (
            self.sounding
            and self.heard
            and self.health.noise_power > self.health.input_power / 4 / self.settings.oversample
        ):
            self.sounding, health = False, self.health
            if problem := diagnosis.outside_taps(
                self._chain.task, self.settings.oversample, health.excerpt, self._offset
            ):
                health.warn("taps", problem)

    def finish(self) -> None:
        group = self.settings.integrate
        if self.heard:
            self._check_taps()
            return
        if self._chain.framer.window.end < (group - 1) * self._period + self._size:
            wanted = f"one whole frame ({self._size} samples)" if group == 1 else f"one whole CPI of {group} frames"
            if group > 1 or not self._identify(True):
                self.health.warn("silence", f"the stream ended before {wanted}")
        elif "silence" in self.health.warnings:
            self._identify(True)
        else:
            self._explain_silence(True)

    def _identify(self, other_sets: bool) -> bool:
        """Look for the set itself in the last excerpt, and say so where it is there. Returns whether it is."""
        settings, health = self.settings, self.health
        if "set" in health.warnings or self._chain.framer.locked:
            return "set" in health.warnings
        found = diagnosis.find_set(
            self._chain.task, settings.sequences, settings.oversample, health.excerpt, self._offset, other_sets
        )
        if found:
            health.warn("set", found)
        return bool(found)

    def _explain_silence(self, other_sets: bool) -> None:
        if "silence" not in self.health.warnings and not self._identify(other_sets):
            at_own_scale = copy.copy(self.health)
            at_own_scale.input_power = self.health.input_power / self._gain.factor / self._gain.factor
            self.health.warn("silence", at_own_scale.silence(self._chain.framer.locked))
