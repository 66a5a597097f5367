"""A look inside a running detector, a few times a second, for a display. The drawing is done on another thread."""

import concurrent.futures
import logging
import math
import time
from collections.abc import Callable

import numpy as np

from .._echo.layout import Layout
from .._fit.echoes import Limits
from .._fit.fit import Fit
from .._report.picture import Mapper, residual
from .._search.curtains import CurtainSearch
from .._search.finder import SPARE
from .._search.peaks import PeakSearch
from .._search.task import GUARD, Task
from .._stream.chain import Batch

Snapshot = dict[str, np.ndarray]
_INTERVAL_S = 0.25
_IDLE_SHARE = 4  # The drawing thread rests this many times as long as it works.


class Snapshots:
    """docs/formats.md lists a snapshot's fields. One is made only when `wanted()` says that somebody is looking."""

    def __init__(self, task: Task, deliver: Callable[[Snapshot], None], wanted: Callable[[], bool]) -> None:
        self.task, self._row, self._deliver, self._wanted = task, max(task.row, 0), deliver, wanted
        region, self._mapper = task.region.widened(GUARD), Mapper(task, curtains=False)
        self._fit = Fit(task.waveforms, 1, task.max_targets + SPARE, Limits(0.0, math.inf, math.inf))
        if not task.waveforms.plain:
            self._curtains = CurtainSearch(task.waveforms, region, 1, task.level, Layout())
            self._peaks = PeakSearch(task.waveforms, task.region, 2, Layout())
        self._thread, self._due = concurrent.futures.ThreadPoolExecutor(1), 0.0
        self._thread.submit(int)  # Started now, it does not inherit a core that the detector is later pinned to.

    def __call__(self, batch: Batch) -> None:
        frames, fit, report = batch
        last, now = fit.count - 1, fit.state[fit.count - 1]
        if time.monotonic() < self._due or not (frames.searched and now["noise"] > 0 and now["input"] > 0):
            return
        self._due = time.monotonic() + _INTERVAL_S
        if self._wanted():
            first = last * fit.layout.frames
            found = report.records[
                (report.records["frame"] == frames.numbers[first]) & (report.records["sequence"] == self._row)
            ]
            left, echoes = residual(fit, last, 1), fit.echoes[last, : now["count"]].copy()
            self._due, self._fit.amplitudes[0, :, :, 0] = math.inf, 0
            self._fit.amplitudes[0, : len(echoes), :, 0] = fit.amplitudes[last, : len(echoes), :, 0]
            self._thread.submit(
                self._draw, frames.samples[first, 0].copy(), left, echoes, found, float(now["noise"]), frames.late
            )

    def _draw(
        self, samples: np.ndarray, left: np.ndarray, echoes: np.ndarray, found: np.ndarray, noise: float, late: float
    ) -> None:
        began, mapper, layout = time.monotonic(), self._mapper, self.task.layout
        try:
            cells = mapper.powers(left, late) + mapper.peaks(echoes, layout.frames * layout.paths, late)
            snapshot = {"row": np.array([self._row]), "delay": found["delay"], "doppler": found["doppler"]}
            snapshot |= {
                "map_db": 10 * np.log10(cells.ravel() / noise + 0.1),
                "map_delay": mapper.delay,
                "map_doppler": mapper.doppler,
            }
            samples = (self._cleaned(left[0], echoes) if layout.frames == 1 else samples) * np.float32(noise**-0.5)
            self._deliver(snapshot | self._steps(samples, found) | {"samples": samples})
        except Exception:  # Nobody waits for this thread, so nobody else would hear of it.
            logging.getLogger("flagcore").exception("a snapshot for the display failed")
        self._due = time.monotonic() + max(_INTERVAL_S, _IDLE_SHARE * (time.monotonic() - began))

    def _cleaned(self, left: np.ndarray, echoes: np.ndarray) -> np.ndarray:
        """The frame as the search came to see it: with its echoes, and without interference and phase noise."""
        fit = self._fit
        fit.start(left)
        fit.echoes[0, : len(echoes)], fit.state["count"][0] = echoes, len(echoes)
        fit.put_back(np.ones(fit.echoes.shape, bool))
        return residual(fit, 0, 1)[0]

    def _steps(self, samples: np.ndarray, found: np.ndarray) -> Snapshot:
        """The two line searches in a frame of unit noise. The second follows the strongest detection's curtain."""
        if self.task.waveforms.plain:
            return {}
        self._fit.start(samples)
        tones, powers, gate = self._curtains.line(self._fit, self._row)
        path = self._peaks.path
        tone = found["doppler"][0] - path.rates[self._row] * found["delay"][0] if len(found) else tones[powers.argmax()]
        along = self._peaks.line(self._fit, 0, self._row, tone)
        first = {"tones": tones, "powers": powers, "gate": np.array([gate]), "tone": np.array([tone])}
        second = {"along_delay": path.first + np.arange(len(along)) / 2, "along": np.abs(along) ** 2}
        return first | second | {"threshold": np.array([self.task.level])}
