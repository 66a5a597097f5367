"""The display for `grflag sonar`."""

import collections
import concurrent.futures
import threading
from collections.abc import Iterator

import numpy as np
from gnuradio.flag._view.window import RadarView

from flagcore import Sonar

from . import _gui

_NEWEST = 256  # Results kept for one redraw.
_FADE_S = 0.7  # About one wave of a hand.
_REDRAWS_A_SECOND = 10.0


def show_sonar(sonar: Sonar, results: Iterator[tuple[np.ndarray, np.ndarray]], stopping: threading.Event) -> None:
    """Show the detections and tracks that `results` yields, until they end or the window closes.

    They are made on another thread, so that a paused window holds nothing up. They must end once `stopping` is set.
    """
    newest: collections.deque[tuple[np.ndarray, np.ndarray]] = collections.deque(maxlen=_NEWEST)
    snapshots: collections.deque[dict[str, np.ndarray]] = collections.deque(maxlen=1)

    def poll() -> None:
        view.show_status(sonar.status())
        while newest:
            detections, tracks = newest.popleft()
            view.add_detections(detections)
            view.add_tracks(tracks)
        if snapshots:
            snapshot = snapshots.pop()
            delay, doppler = snapshot["map_delay"], snapshot["map_doppler"]
            view.targets.show_map(snapshot["map_db"].reshape(len(delay), -1), delay, doppler)
        if listening.done():
            application.quit()

    def listen() -> None:
        for result in results:
            newest.append(result)

    application = _gui.application()
    view = RadarView(poll, None, _FADE_S, _REDRAWS_A_SECOND)
    sonar.watch(snapshots.append)
    with concurrent.futures.ThreadPoolExecutor(1) as thread:
        listening = thread.submit(listen)
        try:
            _gui.show(view, "gr-flag sonar")
        finally:
            stopping.set()
        listening.result()
