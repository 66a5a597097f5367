"""The method, top to bottom: frames, radio stages, find, report. Samples pass each step once."""

import concurrent.futures
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .._fit.fit import Fit
from .._frames.framing import Framer, Frames
from .._frames.oversampling import Decimator
from .._frames.sync import Sync
from .._radio.stages import stages_for
from .._report.reporter import Report, Reporter
from .._search.finder import EchoFinder
from .._search.paper import PaperFinder
from .settings import Settings

_BATCH_SAMPLES = 2**18
Batch = tuple[Frames, Fit, Report]


class Chain:
    def __init__(self, settings: Settings) -> None:
        self._settings, flags, layout = settings, settings.sequences, settings.layout
        self.task = task = settings.task()
        batch = min(max(_BATCH_SAMPLES // (flags.frame_length * layout.channels), 1), 128)
        if settings.workers > 1 and batch > 1:  # Threads queue for the interpreter, so they call it less often.
            batch *= 2
        groups = max(batch // layout.frames, 1)
        self._finders = [
            PaperFinder(task, groups, flags, settings.response(), settings.paper_grid)
            if settings.method == "paper"
            else EchoFinder(task, groups, settings.method == "exhaustive")
            for _ in range(settings.workers)
        ]
        self._helpers = concurrent.futures.ThreadPoolExecutor(settings.workers)  # It starts threads as needed.
        self._most, self._cut = groups * layout.frames * settings.workers, batch * settings.workers
        self._decimator = Decimator(
            flags.frame_length, settings.oversample, flags.max_doppler + 2, self._cut * layout.channels
        )
        self.stages = stages_for(task, settings.calibration, settings.clutter_frames * settings.clutter, self._most)
        self.reporter = Reporter(task, settings.antennas, settings.transmit_antennas)
        self.reset()

    def reset(self) -> None:
        settings, channels = self._settings, self._settings.layout.channels
        period = settings.period * settings.oversample
        self.framer: Framer | Sync
        if settings.sync:
            self.framer = Sync(self.task.waveforms, self._decimator, channels, period, self._cut)
        else:
            may_borrow = not (self.stages and self.stages[0].writes)
            self.framer = Framer(self._decimator, channels, period, settings.offset, self._cut, may_borrow)
        for stage in self.stages:
            stage.reset()

    def __call__(self, samples: np.ndarray) -> Iterator[Batch]:
        """Take samples of shape (channels, count). Yields each batch that they complete, valid until the next."""
        while samples.shape[1]:
            samples = samples[:, self.framer.append(samples) :]
            while frames := self.framer.pop(self._room()):
                for stage in self.stages:
                    frames = stage(frames) if len(frames.numbers) else frames
                batches = self._share_out(self._find, list(zip(self._finders, self._shares(frames), strict=False)))
                yield from batches
                for stage in self.stages:
                    self._share_out(stage.sift, [(fit,) for _, fit, _ in batches] * stage.writes)
                    for _, fit, _ in batches:
                        stage.learn(fit)

    def _room(self) -> int:
        room = self._most
        for stage in reversed(self.stages):
            room = stage.room(room)
        return min(room, self._cut)

    def _shares(self, frames: Frames) -> Iterator[Frames]:
        """An even share of whole groups for each worker."""
        count, group = len(frames.numbers), self._settings.integrate
        step = max(-(-count // (group * len(self._finders))), 1) * group
        for first in range(0, count, step):
            numbers, starts, samples = (values[first : first + step] for values in frames[:3])
            yield Frames(numbers, starts, samples, *frames[3:])

    def _share_out(self, work: Callable[..., Any], jobs: list[tuple]) -> list:
        """This thread takes the first share itself: to sleep and be woken would cost as much as a few frames."""
        others = [self._helpers.submit(work, *job) for job in jobs[1:]]
        return [work(*job) for job in jobs[:1]] + [other.result() for other in others]

    def _find(self, finder: EchoFinder | PaperFinder, frames: Frames) -> Batch:
        if frames.searched:
            finder(frames.samples, frames.fixed)
        else:
            finder.fit.start(frames.samples)
        return frames, finder.fit, self.reporter(finder.fit, frames)
