"""Pass a stream through the steps: frames, radio stages, search and report. `_search/pursuit.py` is the search."""

import concurrent.futures
import dataclasses
import os
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .._fit.solution import Solution
from .._frames.framing import Framer, Frames
from .._frames.oversampling import Decimator
from .._frames.sync import Sync
from .._radio.stage import Stage
from .._radio.stages import stages_for
from .._report.reporter import Report, Reporter
from .._search.paper import PaperSearch
from .._search.pursuit import Pursuit
from .settings import Settings

_BATCH_SAMPLES, _BATCH_FRAMES = 2**19, 128  # A batch shares the cost of the interpreter, and of fetching the tables.
Batch = tuple[Frames, Solution, Report]


class Setup:
    """All that the thresholds and `clutter` decide. A running chain can take another in its place."""

    def __init__(self, settings: Settings, batch: int) -> None:
        self.settings, self.task = settings, settings.task()
        groups = max(batch // settings.layout.frames, 1)
        self.finders = [
            PaperSearch(self.task, groups, settings.sequences, settings.response(), settings.paper_grid)
            if settings.method == "paper"
            else Pursuit(self.task, groups, settings.method == "exhaustive")
            for _ in range(settings.workers)
        ]
        self.most = groups * settings.layout.frames * settings.workers
        self.stages = stages_for(self.task, settings.calibration, settings.clutter_frames * settings.clutter, self.most)
        self.reporter = Reporter(self.task, settings.antennas, settings.transmit_antennas)


class Chain:
    def __init__(self, settings: Settings) -> None:
        flags, layout = settings.sequences, settings.layout
        self.batch = min(max(_BATCH_SAMPLES // (flags.frame_length * layout.channels), 1), _BATCH_FRAMES)
        if settings.workers > 1 and self.batch > 8:  # With short frames, threads queue for the interpreter.
            self.batch *= 2
        self._cut, self._process = self.batch * settings.workers, 0
        self._decimator = Decimator(
            flags.frame_length, settings.oversample, flags.max_doppler + 2, self._cut * layout.channels
        )
        self.stages: list[Stage] = []
        self._units = settings.sample_rate, settings.carrier
        self.adopt(Setup(settings, self.batch))
        self.reset()

    def adopt(self, setup: Setup) -> None:
        """The stages that both have stay, with the frames that they hold and what they have learned."""
        kept = {type(stage): stage for stage in self.stages}
        for stage in setup.stages:
            kept.setdefault(type(stage), stage).follow(stage)
        self.stages = [kept[type(stage)] for stage in setup.stages]
        self._settings, self._finders, self._most = setup.settings, setup.finders, setup.most
        self.task, self.reporter = setup.task, setup.reporter
        self.tune(*self._units)

    def tune(self, sample_rate: float | None, carrier: float | None) -> None:
        """The stream's own values, which may have come after the options. They decide how far an echo walks."""
        self._units = sample_rate, carrier
        settings = dataclasses.replace(self._settings, sample_rate=sample_rate, carrier=carrier)
        if settings.stretch != self._settings.stretch:
            self.adopt(Setup(settings, self.batch))

    def reset(self) -> None:
        settings, channels = self._settings, self._settings.layout.channels
        period = settings.period * settings.oversample
        self.framer: Framer | Sync
        if settings.sync:
            self.framer = Sync(self.task.waveforms, self._decimator, channels, period, self._cut)
        else:
            self.framer = Framer(self._decimator, channels, period, settings.offset, self._cut)
        for stage in self.stages:
            stage.reset()

    def frames(self, samples: np.ndarray) -> Iterator[Frames]:
        """Take samples of shape (channels, count). Yields the frames that they complete, through the radio stages."""
        if isinstance(self.framer, Framer):
            self.framer.written = bool(self.stages and self.stages[0].writes)
        while samples.shape[1]:
            samples = samples[:, self.framer.append(samples) :]
            while frames := self.framer.pop(self._room()):
                for stage in self.stages:
                    frames = stage(frames) if len(frames.numbers) else frames
                yield frames

    def __call__(self, samples: np.ndarray) -> Iterator[Batch]:
        """The same, with their search. Each batch is valid until the next."""
        for frames in self.frames(samples):
            batches = self._share_out(self._find, list(zip(self._finders, self._shares(frames), strict=False)))
            yield from batches
            for stage in self.stages:
                self._share_out(stage.sift, [(solution,) for _, solution, _ in batches] if stage.writes else [])
                for _, solution, _ in batches:
                    stage.learn(solution)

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
        if len(jobs) > 1 and self._process != os.getpid():  # A forked child has none of its parent's threads.
            self._helpers, self._process = concurrent.futures.ThreadPoolExecutor(len(self._finders)), os.getpid()
        others = [self._helpers.submit(work, *job) for job in jobs[1:]]
        return [work(*job) for job in jobs[:1]] + [other.result() for other in others]

    def _find(self, finder: Pursuit | PaperSearch, frames: Frames) -> Batch:
        if frames.searched:
            finder(frames.samples, frames.clutter)
        else:
            finder.load(frames.samples)
        return frames, finder.solution, self.reporter(finder.solution, frames)
