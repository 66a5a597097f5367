"""What the detector and the sounder share: a stream, with its clock, its gaps, its frames and its status."""

import functools
import math
import time
from collections.abc import Callable, Iterator
from fractions import Fraction
from typing import Any

import numpy as np

from .._common.checks import FlagError, OptionError, positive, real, whole
from .._common.stateful import Rebuilt, advances, serialised
from .._common.units import decibels
from .._recordings.recording import Event, Gap, Recording, Retune
from .._recordings.sources import Source, open_source
from .chain import Chain
from .gain import Gain
from .gaps import GapChecker
from .rehearsal import rehearse
from .replay import ReplayChecker
from .settings import Settings
from .timeline import Timeline
from .watchman import Watchman

_REAL = (
    "the samples are real-valued, so a Doppler shift shows with both signs, and false alarms are more frequent: "
    "for a signal on a carrier, mix it down to I and Q"
)


class Receiver(Rebuilt):
    def __init__(self, settings: Settings) -> None:
        self._settings, self._chain = settings, Chain(settings)
        rehearse(settings)
        self._begin()

    @serialised
    def reset(self) -> None:
        """Start a new stream: frame 0 begins with the next sample, and the totals are zero."""
        self._chain.reset()
        self._begin()

    def _begin(self) -> None:
        settings = self._settings
        period = settings.period * settings.oversample
        frame = settings.sequences.frame_length * settings.oversample
        # With sync, the frame may lie anywhere in a period.
        self._gain = Gain(period, period if settings.sync else frame, settings.offset)
        self._watchman = Watchman(settings, self._chain, self._gain)
        self._health = self._watchman.health
        self._timeline = Timeline(settings, self._chain, self._health)
        self._replay = ReplayChecker(self._chain.task.waveforms, settings.period, settings.oversample)
        self._busy_s = self._stream_samples = 0.0
        self._untimed = 0
        self._buffered = 0  # Samples since the last restart.
        self._streaming = False

    def _pieces(self, samples: np.ndarray) -> Iterator[np.ndarray]:
        """The samples as the chain must take them: cut at checkpoints, and times `_gain.factor` as it then stands.

        The time until the last piece has been dealt with counts as load.
        """
        samples = self._checked(samples)
        began = time.perf_counter()
        yield from self._take(samples)
        count = samples.shape[1]
        self._buffered += count
        fading = math.exp(-count / (self.sample_rate or math.inf))  # The load is that of the last second or so.
        self._busy_s = self._busy_s * fading + time.perf_counter() - began
        self._stream_samples = self._stream_samples * fading + count

    def _take(self, samples: np.ndarray) -> Iterator[np.ndarray]:
        if self._replay.held is not None:
            if self._replay.hold(samples):
                yield from self._release()
        elif self._timeline.waiting:
            self._wait_for_time(samples.shape[1])
        elif self._timeline.lost:
            self._timeline.pass_over(samples.shape[1])
        else:
            self._replay.hear(samples)
            yield from self._cut(samples)

    def _release(self) -> Iterator[np.ndarray]:
        """Go through what was held behind a stamp that might have begun a loop."""
        looped, held = self._replay.release()
        seconds, fraction, epoch = self._suspect_stamp
        if looped:
            self._timeline.loop(seconds, fraction)
        else:
            self._timeline.set_time(seconds, fraction, epoch)
        for each in held:
            if isinstance(each, np.ndarray):
                yield from self._take(each)
            else:
                self._in_order(each)

    def _in_order(self, call: Callable[..., None], *arguments: Any) -> None:
        """Make a call that concerns the next sample. It waits behind any samples that are held."""
        if self._replay.held is None:
            call(*arguments)
        else:
            self._replay.held.append(functools.partial(call, *arguments))

    def _cut(self, samples: np.ndarray) -> Iterator[np.ndarray]:
        timeline = self._timeline
        while samples.shape[1]:
            room = timeline.room()
            to_checkpoint = self._watchman.interval - timeline.index % self._watchman.interval
            some = samples[:, : int(min(room, to_checkpoint))]
            samples = samples[:, some.shape[1] :]
            if self._settings.swap_iq:
                some = 1j * some.conj()
            for piece in self._gain.apply(some, self._chain.framer.window, self._on_new_gain):
                self._health.listen(piece[0], timeline.index)
                yield piece
            if some.shape[1] == to_checkpoint:
                self._watchman.checkpoint(timeline.clock.rate)

    def _on_new_gain(self, latest: np.ndarray) -> None:
        """The level has moved by over 100 dB, so what was learned at the old one is void, as after a retune."""
        if self._gain.heard:
            for stage in self._chain.stages:
                stage.retune()
        self._health.input_power = self._health.noise_power = math.nan
        self._health.checkpoint()
        self._health.listen(latest[0], self._timeline.index - latest.shape[1])

    def _level_db(self, power: float) -> float:
        """A power that was measured behind the gain, at the stream's own scale."""
        return decibels(power) - self._gain.db if power else decibels(0)

    def _checked(self, samples: np.ndarray) -> np.ndarray:
        samples, channels = np.asarray(samples), self._settings.layout.channels
        if samples.ndim not in (1, 2) or (samples.dtype.kind != "c" and samples.size):
            shape = "a one-dimensional complex array" if channels == 1 else "complex, of shape (channels, samples)"
            raise FlagError(f"samples must be {shape}, not {samples.dtype} {samples.shape}")
        if not samples.size:
            return np.zeros((channels, 0), np.complex64)
        if len(rows := np.atleast_2d(samples)) != channels:
            wanted = (
                f"antennas gives {channels}"
                if self._settings.antennas
                else "without antennas they must be one-dimensional"
            )
            raise FlagError(f"samples of shape {samples.shape} have {len(rows)} channel(s), but {wanted}")
        return rows

    def _wait_for_time(self, passed: int) -> None:
        self._untimed += passed
        if passed and self._untimed > 2 * (self._timeline.clock.rate or 1e6):
            self._health.warn(
                "epoch", "start_time needs rx_time and the sample rate, and none has come: nothing is searched"
            )

    @advances
    def _open(self, source: Source, format: str | None, channel: int | None) -> tuple[Recording, Iterator[Event]]:
        """Take a recording's rate and times. Returns it, and its events."""
        settings = self._settings
        recording = open_source(source, format, real=settings.sequences.plain)
        if recording.real and settings.region.max_doppler:
            self.warn(_REAL)
        events = recording.events(recording.pick(channel, len(settings.antennas or ())))
        self.tune(sample_rate=recording.sample_rate)
        epoch = None if isinstance(settings.start_time, float) else recording.epoch
        if (
            recording.start_time
            and self.sample_rate
            and (self._timeline.waiting or (epoch and not self._timeline.index))
        ):
            self.set_time(*recording.start_time, epoch)
        if self._timeline.waiting:
            raise OptionError("start_time", f"needs the radio's rate and times, which {recording.name} does not hold")
        checker = GapChecker(recording.name, self._chain.task.waveforms, settings.period, settings.oversample)
        return recording, checker(events) if settings.follow_time else events

    def _follow(
        self, recording: Recording, events: Iterator[Event], progress: Callable[[float, float], None] | None
    ) -> Iterator[np.ndarray]:
        """The samples among the events. Retunes and gaps are followed on the way."""
        done = 0
        for event in events:
            if isinstance(event, Retune):
                self.tune(carrier=event.carrier)
            elif isinstance(event, Gap):
                self.skip(event.samples * self._settings.follow_time)
            else:
                yield event
                done += event.shape[1]
                if progress and recording.samples:
                    progress(done, recording.samples)
        self.finish()

    @advances
    def set_time(self, seconds: int, fraction: float = 0.0, epoch: tuple[int, float] | None = None) -> None:
        """The next sample was taken at this time, as a radio's `rx_time` says. A jump means lost samples.

        `epoch` is the time at which frame 0 began, in the same two parts. It counts if it comes before any sample
        is searched, and a `start_time` of "tagged" waits for it.
        """
        began = epoch and whole("epoch", epoch[0], 0, 2**64) + Fraction(real("epoch", epoch[1], -1e9, 1e9))
        seconds, fraction = whole("seconds", seconds, 0, 2**64), real("fraction", fraction, -1e9, 1e9)
        self._in_order(self._stamp, seconds, fraction, began)

    def _stamp(self, seconds: int, fraction: float, epoch: Fraction | None) -> None:
        if self._replay.suspects((seconds, fraction)) and self._timeline.loop_would_move_frames():
            self._suspect_stamp = seconds, fraction, epoch
            self._replay.begin_holding()
            return
        opened = self._timeline.opening is not None
        self._timeline.set_time(seconds, fraction, epoch)
        if not opened and self._timeline.opening is not None:
            self._replay.open((seconds, fraction))

    @advances
    def skip(self, count: float) -> None:
        """`count` samples, whole or not, are missing before the next one. The frames that they break are dropped."""
        if not (isinstance(count, int) and 0 <= count <= 2**62):
            count = real("count", count, 0, 2**62)
        self._in_order(self._timeline.lose, count)

    @advances
    def shed(self, count: int) -> None:
        """Pass over `count` samples that there is no time to search. Their frames count as dropped and as shed."""
        if whole("count", count, 0, 2**62) and not self._timeline.waiting:
            self._in_order(self._shed, int(count))

    def _shed(self, count: int) -> None:
        self._health.totals["shed_frames"] += self._timeline.advance(count)
        self._health.warn("shed", "the stream is faster than the detector: frames are being shed")

    @advances
    def restart(self) -> None:
        """The next sample begins a new buffer. Unlike `reset`, this keeps the learned clutter and the totals.

        With `sync`, the buffer may begin anywhere in the sequence and at any phase. Each of its whole frames is
        reported, and two periods always hold one. Without `sync`, it begins with a frame, unless `set_time` says
        otherwise. Frames are numbered on as if no time had passed: call `set_time` next for true times.
        """
        self._warn_of_short_buffer()
        self._buffered = 0
        self._in_order(self._timeline.restart)

    def _warn_of_short_buffer(self) -> bool:
        settings = self._settings
        enough = (settings.integrate * settings.period + settings.sequences.frame_length) * settings.oversample
        is_short = settings.sync and 0 < self._buffered < enough - 1
        if is_short:
            whole = "frame" if settings.integrate == 1 else f"CPI of {settings.integrate} frames"
            advice = f"give {enough} or more at a time"
            self._health.warn(
                "short", f"{self._buffered} samples that begin anywhere may hold no whole {whole}: {advice}"
            )
        return is_short

    @advances
    def lose_place(self) -> None:
        """An unknown number of samples is missing before the next one.

        Nothing is reported until `set_time`, `mark_frame`, `restart` or sync restores the frame timing.
        """
        self._in_order(self._timeline.lose_place)

    @advances
    def mark_frame(self) -> None:
        """The next sample left the transmitter as the first of a frame, as a `frame_start` tag says.

        This changes nothing, except to restore the frame timing after `lose_place`.
        """
        self._in_order(self._timeline.mark_frame)

    @advances
    def tune(self, sample_rate: float | None = None, carrier: float | None = None) -> None:
        """What the radio or recording says of itself, in Hz. It fills in what was not given, and retunes are followed.

        A value that was given is kept, since a mixer may stand between the radio and the antenna.
        """
        if sample_rate is not None:
            self._in_order(self._timeline.set_rate, positive("sample_rate", sample_rate))
        if carrier is not None:
            self._in_order(self._timeline.set_carrier, real("carrier", carrier))

    @property
    def sample_rate(self) -> float | None:
        """The stream's, in Hz, where it is known."""
        return self._timeline.clock.rate

    def warn(self, message: str) -> None:
        """Log a warning about this stream, once, and show it in the status."""
        self._health.warn(message, message)

    @serialised
    def status(self) -> dict[str, Any]:
        """Running totals and present levels, ready for JSON. What is unknown is None.

        They include `frames`, `detections`, `dropped_frames`, `gaps`, `locked`, `input_db`, `noise_db`, `load`,
        `carrier_offset_hz`, `clock_ppm` and `warnings`.
        """
        framer, health, clock, scale = self._chain.framer, self._health, self._timeline.clock, self._timeline.scale()
        held = sum(stage.held for stage in self._chain.stages)
        status = health.totals | {
            "frames": health.totals["frames"] + framer.unlocked,
            "dropped_frames": framer.dropped
            + health.totals["invalid_frames"]
            + sum(s.dropped for s in self._chain.stages),
            "unlocked_frames": framer.unlocked,
            "locked": framer.locked,
            "input_db": self._level_db(health.input_power),
            "noise_db": self._level_db(health.noise_power),
            "clipped_share": health.clipped_share,
            "interference_share": health.interference_share,
            "load": self._busy_s * (clock.rate or math.nan) / (self._stream_samples or math.nan),
            "frame": framer.number - held,
            "time_s": float(clock.times(framer.next_start - held * self._settings.period * self._settings.oversample)),
            "max_delay": self._settings.sequences.max_delay,
            "max_doppler": self._settings.sequences.max_doppler,
            "range_bin_m": scale.range_m,
            "velocity_bin_mps": scale.velocity_mps,
            "baseline_m": self._settings.baseline,
            "carrier_offset": framer.offsets[0],
            "carrier_offset_hz": framer.offsets[0] * scale.doppler_hz,
            "clock_ppm": framer.offsets[1],
            "warnings": "\n".join(list(health.warnings.values())) or None,
        }
        return {name: None if value != value else value for name, value in status.items()}

    @advances
    def finish(self) -> None:
        """The stream has ended: if nothing of the set was found in it, log why."""
        if self._watchman.heard or not self._warn_of_short_buffer():
            self._watchman.finish()
