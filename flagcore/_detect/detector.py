"""`Detector`: a stream of samples in, detections out."""

import concurrent.futures
import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.fft

from .. import _records
from .._checks import FlagError, positive, real, require_memory, whole
from .._radio.calibration import Calibration
from .._radio.clock import Clock
from .._radio.clutter import Clutter, notch
from .._radio.framing import Framer, Frames
from .._radio.health import Health
from .._radio.oversampling import Decimator
from .._radio.sync import Sync
from .._sets import Sequences, load
from .._units import Scale, decibels
from .finder import EchoFinder, Result, Task
from .options import settle
from .paper import PaperFinder
from .waveforms import Waveforms

_BATCH_SAMPLES = 2**17
_MOST_SLIP = 2.0  # Samples in a frame. Beyond this the direct path's peak splits in two.
_PATIENCE_S, _PATIENCE_FRAMES = 2.0, 2000  # Of stream without a detection, before a warning says why.


class Detector:
    """A streaming delay-Doppler detector for a sequence set, a path or a built-in name.

    The keywords are the detection options of docs/detection.md, such as `pfa`, `sample_rate` and `carrier`.
    """

    def __init__(self, sequences: Sequences, **options: Any) -> None:
        self._sequences = flags = load(sequences)
        self._settings = settings = settle(flags, options)
        size = flags.frame_length
        per_sample = (flags.count + 1) * (64 * min(settings.period / size, 4) + 300 * settings.workers)
        require_memory(size * (per_sample + 64 * settings.oversample), "this detector")
        self._batch = min(max(_BATCH_SAMPLES // size, 1), 128)
        if settings.workers > 1 and self._batch > 1:  # Threads queue for the interpreter, so they call it less often.
            self._batch *= 4

        response, self._offset, noise_gain, self._calibration = None, 0, 1.0, None
        if settings.calibration:
            self._calibration = known = Calibration.load(settings.calibration, flags, settings.oversample)
            known.check_rate(settings.sample_rate, settings.calibration)
            response, noise_gain = known.response, known.noise_gain
            if not settings.sync:  # Whole samples move the frames. The fraction joins the response.
                self._offset = round(known.delay)
                fraction = (known.delay - self._offset) / settings.oversample
                response = response * np.exp(-2j * np.pi * fraction * np.fft.fftshift(scipy.fft.fftfreq(size)))
        self._waveforms = Waveforms(flags, settings.period, response)

        task = Task(
            self._waveforms,
            settings.region,
            settings.row,
            settings.pfa,
            settings.max_targets,
            10 ** (settings.dynamic_range / 10),
            noise_gain,
            notch(settings.clutter_frames) if settings.clutter else 0.0,
        )
        self._task = task
        self._watcher: Callable[[np.ndarray, Result], None] | None = None  # See snapshots.py.
        self._finders = [
            PaperFinder(task, self._batch, flags, response, settings.paper_grid)
            if settings.method == "paper"
            else EchoFinder(task, self._batch, settings.method == "exhaustive")
            for _ in range(1 if settings.clutter else settings.workers)  # Clutter is learned in order.
        ]
        self._pool = concurrent.futures.ThreadPoolExecutor(len(self._finders)) if len(self._finders) > 1 else None
        self._stride = self._batch * len(self._finders)
        self._decimator = Decimator(size, settings.oversample, flags.max_doppler + 2, self._stride)
        self._clutter = (
            Clutter(self._waveforms, settings.region, settings.clutter_frames, settings.period)
            if settings.clutter
            else None
        )
        self.reset()
        # Load the compiled code now, rather than while a radio's buffer fills.
        self._finders[0](self._waveforms.stream(0, 0.0)[None, :size].copy())

    def reset(self) -> None:
        """Start a new stream: frame 0 begins with the next sample, and the totals are zero."""
        settings = self._settings
        period = settings.period * settings.oversample
        self._framer: Framer | Sync
        if settings.sync:
            self._framer = Sync(self._waveforms, self._decimator, period, self._stride)
        else:
            self._framer = Framer(self._decimator, period, self._offset, self._stride, not self._clutter)
        if self._clutter:
            self._clutter.reset()
        self._clock, self._health = Clock(settings.sample_rate), Health()
        self._carrier = settings.carrier
        self._tuned: float | None = None
        self._totals = dict.fromkeys(
            ("frames", "detections", "invalid_frames", "shed_frames", "saturated_frames", "gaps", "lost_samples"), 0
        )
        self._busy_s = self._stream_samples = 0.0
        self._last_lock = 0

    def process(self, samples: np.ndarray) -> np.ndarray:
        """Take the stream's next samples, any number of them. Returns the detections of the frames they complete."""
        samples = np.asarray(samples)
        if samples.ndim != 1 or (samples.dtype.kind != "c" and len(samples)):
            raise FlagError(f"samples must be a one-dimensional complex array, not {samples.dtype} {samples.shape}")
        began, count, batches = time.perf_counter(), len(samples), []
        window = self._framer.window
        while len(samples):
            samples = samples[self._framer.append(samples) :]
            self._health.probe(window.cut(window.start, window.end - window.start), window.end, self._decimator.size)
            while frames := self._framer.pop(self._most_frames()):
                batches += self._search(frames)
        detections = self._describe(batches)
        self._watch()
        fading = math.exp(-count / (self._clock.rate or math.inf))  # The load is that of the last second or so.
        self._busy_s = self._busy_s * fading + time.perf_counter() - began
        self._stream_samples = self._stream_samples * fading + count
        return detections

    def set_time(self, seconds: int, fraction: float = 0.0) -> None:
        """The next sample was taken at this time, as a radio's `rx_time` says. A jump means lost samples."""
        seconds, fraction = whole("seconds", seconds, 0, 2**64), real("fraction", fraction, -1e9, 1e9)
        if not self._settings.follow_time:
            return
        if not self._clock.rate and self._framer.window.end:
            self._health.warn("rate", "rx_time cannot reveal lost samples while the sample rate is unknown")
        missing = self._clock.stamp(self._framer.window.end, seconds, fraction)
        if missing < 0:
            self._health.warn("clock", "rx_time went backwards: frames are counted on as if no sample was lost")
        elif missing:
            self.skip(missing)

    def skip(self, count: int) -> None:
        """`count` samples are missing before the next one. The frames that they break are dropped."""
        if count := whole("count", count, 0, 2**62):
            self._framer.skip(count)
            self._totals["gaps"] += 1
            self._totals["lost_samples"] += count

    def _shed(self, count: int) -> None:
        """Pass over samples that there is no time to search. Their frames count as dropped."""
        before = self._framer.dropped
        self._framer.skip(count)
        self._totals["shed_frames"] += self._framer.dropped - before
        self._health.warn("shed", "the stream is faster than the detector: frames are being shed")

    def _restart(self) -> None:
        """The next sample begins a frame, unless its time says otherwise. Unlike `reset`, this keeps the totals."""
        self._framer.skip(-self._framer.window.end % (self._settings.period * self._settings.oversample))

    def tune(self, sample_rate: float | None = None, carrier: float | None = None) -> None:
        """What the radio or recording says of itself. It fills in what was not given, and retunes are followed.

        A value that was given is kept, since a mixer may stand between the radio and the antenna.
        """
        settings = self._settings
        if sample_rate is not None:
            self._clock.set_rate(positive("sample_rate", sample_rate), self._framer.window.end)
            self._report_conflict("sample rate", settings.sample_rate, sample_rate)
            if self._calibration and settings.calibration:
                self._calibration.check_rate(sample_rate, settings.calibration)
        if carrier is not None and real("carrier", carrier) > 0 and carrier != self._tuned:
            if self._tuned is None:
                self._report_conflict("carrier", settings.carrier, carrier)
                self._carrier = settings.carrier or carrier
            else:
                self._carrier = (self._carrier or 0) + carrier - self._tuned
                if self._clutter:
                    self._clutter.reset()
            self._tuned = carrier

    def status(self) -> dict[str, Any]:
        """Running totals and present levels, ready for JSON. docs/formats.md lists the fields."""
        framer, health, scale, rate = self._framer, self._health, self._scale(), self._clock.rate or math.nan
        status = self._totals | {
            "frames": self._totals["frames"] + framer.unlocked,
            "dropped_frames": framer.dropped + self._totals["invalid_frames"],
            "unlocked_frames": framer.unlocked,
            "locked": framer.locked,
            "input_db": decibels(health.input_power),
            "noise_db": decibels(health.noise_power),
            "clipped_share": health.clipped_share,
            "load": self._busy_s * rate / (self._stream_samples or math.nan),
            "time_s": float(self._clock.times(framer.next_start)),
            "max_delay": self._sequences.max_delay,
            "max_doppler": self._sequences.max_doppler,
            "range_bin_m": scale.range_m,
            "velocity_bin_mps": scale.velocity_mps,
        }
        return {name: None if value != value else value for name, value in status.items()}

    def _most_frames(self) -> int:
        """How many frames the stages can take at once."""
        if self._clutter:
            return min(self._stride, self._clutter.epoch_left)
        return self._stride if self._decimator.factor > 1 else 2**31

    def _scale(self) -> Scale:
        rate = self._settings.sample_rate or self._clock.rate
        return Scale.of(self._sequences.length, rate, self._carrier, self._settings.oversample)

    def _report_conflict(self, name: str, given: float | None, reported: float) -> None:
        if given and not math.isclose(given, reported, rel_tol=1e-6):
            self._health.warn(
                name, f"{name} conflict: the stream says {reported:.9g} Hz, but the {given:.9g} Hz given is used"
            )

    def _search(self, frames: Frames) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """The echoes in some frames, in pieces, each with its frames' numbers and starts."""
        firsts, samples = range(0, len(frames.numbers), self._batch), frames.samples
        if self._clutter:
            results = [self._search_in_clutter(self._clutter, samples)]
        elif self._pool and len(firsts) > 1:
            jobs, done = iter(firsts), {}

            def work(finder: EchoFinder | PaperFinder) -> None:
                for first in jobs:
                    done[first] = finder(samples[first : first + self._batch])

            list(self._pool.map(work, self._finders))
            results = [done[first] for first in firsts]
        else:
            results = [self._finders[0](samples[first : first + self._batch]) for first in firsts]
        if self._watcher and results:
            self._watcher(samples[-1], results[-1])
        pieces = []
        for first, (found, energy, noise, saturated) in zip(firsts, results, strict=True):
            invalid = int(np.count_nonzero(np.isnan(energy)))
            self._totals["frames"] += len(energy) - invalid
            self._totals["invalid_frames"] += invalid
            self._totals["saturated_frames"] += saturated
            self._totals["detections"] += len(found)
            if invalid:
                self._health.warn("invalid", "the input holds NaN or infinite samples: their frames are dropped")
            else:
                self._health.noise_power = float(noise[-1])
            if len(found):
                index = first + found["frame"]
                pieces.append((found, frames.numbers[index], frames.starts[index]))
        return pieces

    def _search_in_clutter(self, clutter: Clutter, samples: np.ndarray) -> Result:
        finder = self._finders[0]
        clutter.subtract(samples)
        result = finder(samples) if clutter.ready else Result.empty(finder.fit, samples)
        clutter.learn(finder.fit)
        return result

    def _describe(self, pieces: list[tuple[np.ndarray, np.ndarray, np.ndarray]]) -> np.ndarray:
        if not pieces:
            return np.zeros(0, _records.DETECTION)
        found, numbers, starts = pieces[0] if len(pieces) == 1 else map(np.concatenate, zip(*pieces, strict=True))
        flags = self._sequences
        to_start = np.exp(-1j * np.pi * (flags.frame_length - 1) / flags.length * found["doppler"])
        amplitudes = found["amplitude"] * to_start / self._waveforms.norms[found["row"]]
        return _records.detections(found, numbers, self._clock.times(starts), amplitudes, self._scale())

    def _watch(self) -> None:
        """Warn when a stream has gone on for some time with no detection at all, or with no lock."""
        framer, settings = self._framer, self._settings
        if framer.locked:
            self._last_lock = framer.number
            if framer.slip > _MOST_SLIP:
                self._health.warn("slip", f"the clocks drift {framer.slip:.1f} samples in a frame: use a shorter set")
        if self._health.silence_explained or (self._totals["detections"] and framer.locked is not False):
            return
        frames = framer.number - (self._last_lock if framer.locked is False else 0)
        seconds = frames * settings.period * settings.oversample / (self._clock.rate or math.inf)
        if frames > 20 and (seconds > _PATIENCE_S or frames > _PATIENCE_FRAMES):
            self._health.explain_silence(framer.locked, self._strongest_echo())

    def _strongest_echo(self) -> tuple[float, float] | None:
        """The delay and Doppler of a clear echo of the wanted rows in a recent frame, reported or not."""
        fit = self._finders[0].fit
        echoes = fit.echoes[0, : fit.state["count"][0] if self._totals["frames"] else 0]
        clear = echoes[np.isin(echoes["row"], self._task.rows) & (echoes["power"] > 100 * fit.state["noise"][0])]
        return clear[["delay", "doppler"]][clear["power"].argmax()].item() if len(clear) else None

    def finish(self) -> None:
        """The stream has ended: if it gave no detection at all, log why."""
        if self._totals["detections"]:
            return
        if self._framer.window.end < self._decimator.size:
            self._health.warn("silence", f"the stream ended before one whole frame ({self._decimator.size} samples)")
        else:
            self._health.explain_silence(self._framer.locked, self._strongest_echo())
