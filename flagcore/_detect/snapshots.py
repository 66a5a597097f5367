"""A look inside a running detector, a few times a second, for a display. The drawing is done on another thread."""

import concurrent.futures
import logging
import math
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._echo.layout import Layout
from .._fit.echoes import Echoes
from .._fit.residuals import Residuals
from .._report.picture import Mapper
from .._search.curtains import CurtainSearch
from .._search.peaks import PeakSearch
from .._search.task import GUARD, Task
from .._stream.chain import Batch

Snapshot = dict[str, np.ndarray]
_INTERVAL_S = 0.25
_IDLE_SHARE = 4  # The drawing thread rests this many times as long as it works.
_DARKEST = 0.1  # Noise powers, added to every cell of the map.


class _Frame(NamedTuple):
    """A copy of what is drawn: the first look of one frame."""

    samples: np.ndarray
    residual: np.ndarray  # Of shape (1, size)
    echoes: Echoes  # On the first virtual element.
    found: np.ndarray
    noise: float
    late: float


class Snapshots:
    """A snapshot is made only when `wanted()` says that somebody is looking."""

    def __init__(self, task: Task, deliver: Callable[[Snapshot], None], wanted: Callable[[], bool]) -> None:
        self.task = task
        self._row = max(task.row, 0)
        self._deliver = deliver
        self._wanted = wanted
        self._mapper = Mapper(task, curtains=False)
        self._residuals = Residuals(task.waveforms, 1)
        if not task.waveforms.plain:
            self._curtains = CurtainSearch(task.waveforms, task.region.widened(GUARD), task.level, Layout())
            self._peaks = PeakSearch(task.waveforms, task.region, 2, Layout())
        self._due = 0.0
        self._thread = concurrent.futures.ThreadPoolExecutor(1)
        self._thread.submit(int)  # Started now, it does not inherit a core that the detector is later pinned to.

    def __call__(self, batch: Batch) -> None:
        frames, solution, report = batch
        last = solution.frames - 1
        noise = float(solution.noise[last])
        if time.monotonic() < self._due or not (frames.searched and noise > 0 and solution.input_energy[last] > 0):
            return
        self._due = time.monotonic() + _INTERVAL_S
        if not self._wanted():
            return
        first = last * solution.geometry.frames
        records = report.records
        found = records[(records["frame"] == frames.numbers[first]) & (records["sequence"] == self._row)]
        fitted, own = solution.echoes, slice(last, last + 1)
        echoes = Echoes(fitted.records[own].copy(), fitted.amplitudes[own, ..., :1].copy(), fitted.counts[own].copy())
        samples, residual = frames.samples[first, 0].copy(), solution.residuals.looks(last, 1)
        self._due = math.inf
        self._thread.submit(self._draw, _Frame(samples, residual, echoes, found, noise, frames.late))

    def _draw(self, frame: _Frame) -> None:
        began = time.monotonic()
        mapper, layout = self._mapper, self.task.layout
        try:
            cells = mapper.powers(frame.residual, frame.late)
            cells += mapper.peaks(frame.echoes.of(0), layout.frames * layout.elements, frame.late)
            samples = self._cleaned(frame) if layout.frames == 1 else frame.samples
            samples = samples * np.float32(frame.noise**-0.5)
            snapshot = {
                "row": np.array([self._row]),
                "delay": frame.found["delay"],
                "doppler": frame.found["doppler"],
                "map_db": 10 * np.log10(cells.ravel() / frame.noise + _DARKEST),
                "map_delay": mapper.delay,
                "map_doppler": mapper.doppler,
            }
            self._deliver(snapshot | self._steps(samples, frame.found) | {"samples": samples})
        except Exception:  # Nobody waits for this thread, so nobody else would hear of it.
            logging.getLogger("flagcore").exception("a snapshot for the display failed")
        self._due = time.monotonic() + max(_INTERVAL_S, _IDLE_SHARE * (time.monotonic() - began))

    def _cleaned(self, frame: _Frame) -> np.ndarray:
        """The frame as the search came to see it: with its echoes, and without interference and phase noise."""
        records, amplitudes, counts = frame.echoes
        negated = np.where(records["pending"][..., None, None], 0, -amplitudes)
        self._residuals.load(frame.residual)
        self._residuals.subtract(np.zeros(1, np.int64), Echoes(records, negated, counts), np.full(1, frame.noise))
        return self._residuals.looks(0, 1)[0]

    def _steps(self, samples: np.ndarray, found: np.ndarray) -> Snapshot:
        """The two line searches in a frame of unit noise. The second follows the strongest detection's curtain."""
        if self.task.waveforms.plain:
            return {}
        self._residuals.load(samples)
        tones, powers, gate = self._curtains.line(self._residuals, self._row)
        points = self._peaks.points
        tone = tones[powers.argmax()]
        if len(found):
            tone = found["doppler"][0] - points.slopes[self._row] * found["delay"][0]
        along = self._peaks.line(self._residuals, 0, self._row, tone)
        return {
            "tones": tones,
            "powers": powers,
            "gate": np.array([gate]),
            "tone": np.array([tone]),
            "along_delay": points.first + np.arange(len(along)) / 2,
            "along": np.abs(along) ** 2,
            "threshold": np.array([self.task.level]),
        }
