import collections
import time
from typing import Any

import numpy as np
from gnuradio import gr

from flagcore import SequenceSet, load
from flagcore.support import PathLike, positive

from ._block import Block, guarded
from ._messages import to_columns, to_map, to_records, to_status
from ._view.window import REDRAWS_A_SECOND, RadarView

_NEWEST = 256  # Messages kept for one redraw.
_STATUS_INTERVAL_S = 0.45


class display(Block, gr.basic_block):
    """A live range-Doppler map, with the messages of the ports `detections`, `tracks`, `status`, `method` and `truth`.

    It needs a QApplication, and `qwidget()` gives the widget. It redraws `rate` times a second, and detections fade
    over `fade` seconds. With None or "" for `sequences`, as for a `sonar`, the window has no Method tab.

    Examples
    --------
    >>> display = flag.display("n4096")
    >>> for port in ("detections", "status", "method"):
    ...     graph.msg_connect(detector, port, display, port)
    >>> display.qwidget().show()
    """

    def __init__(
        self, sequences: SequenceSet | PathLike | None, *, fade: float = 2.0, rate: float = REDRAWS_A_SECOND
    ) -> None:
        flags = None if sequences is None or sequences == "" else load(sequences)
        self._view = RadarView(self._poll, flags, positive("fade", fade), positive("rate", rate))
        gr.basic_block.__init__(self, "flag_display", None, None)
        self._status_due = self._watched_until = 0.0
        self._patience_s = 1 + 2 / rate
        self._inbox: dict[str, collections.deque] = {}
        for port, kept in (("detections", _NEWEST), ("tracks", _NEWEST), ("status", 1), ("method", 1), ("truth", 1)):
            self._inbox[port] = collections.deque(maxlen=kept)
            self._listen(port, getattr(self, f"_on_{port}"))

    def qwidget(self) -> RadarView:
        return self._view

    def _is_watching(self) -> bool:
        return time.monotonic() < self._watched_until

    # GNU Radio looks a handler up by its name, so each port has a method of its own.
    def _on_detections(self, message: Any) -> None:
        self._inbox["detections"].append(message)

    def _on_tracks(self, message: Any) -> None:
        self._inbox["tracks"].append(message)

    def _on_status(self, message: Any) -> None:
        self._inbox["status"].append(message)

    def _on_method(self, message: Any) -> None:
        self._inbox["method"].append(message)

    def _on_truth(self, message: Any) -> None:
        self._inbox["truth"].append(message)

    def _drain(self, port: str) -> list[Any]:
        return [self._inbox[port].popleft() for _ in range(len(self._inbox[port]))]

    @guarded
    def _poll(self) -> None:
        self._watched_until = (time.monotonic() + self._patience_s) * self._view.wants_snapshots()
        if time.monotonic() > self._status_due and self._inbox["status"]:
            self._status_due = time.monotonic() + _STATUS_INTERVAL_S
            self._view.show_status(to_status(self._inbox["status"].pop()))
        batches, (fields, enough) = list[np.ndarray](), self._view.wanted_detections()
        for message in reversed(self._drain("detections")):
            if sum(map(len, batches)) < enough:
                batches.insert(0, to_records(message, fields))
        if batches:
            self._view.add_detections(np.concatenate(batches))
        for message in self._drain("tracks")[-16:]:
            self._view.add_tracks(to_records(message))
        for message in self._drain("truth"):
            truth = to_records(message, ("frame", "delay", "doppler"))
            self._view.targets.show_truth(truth[truth["frame"] == truth["frame"].max(initial=0)])
        for message in self._drain("method"):
            if self._view.method and self._view.method.isVisible():
                self._view.method.show_snapshot(to_columns(message))
            elif self._view.targets.isVisible():
                self._view.targets.show_map(*to_map(message))
