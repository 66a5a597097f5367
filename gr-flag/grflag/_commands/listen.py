import argparse
import contextlib
import json
import math
import sys
import time
from collections.abc import Callable, Iterator

from flagcore.support import ADDRESS, positive, status_line, whole

from .._install import require_screen
from .._subscriber import Subscriber
from .._terminal import DETECTION_COLUMNS, TRACK_COLUMNS, header_line, record_line, say
from .arguments import integer

_TOPICS = ("detection", "track", "status")
_QUIET_S = 3.0


EXAMPLE = "grflag listen tcp://127.0.0.1:5555 --seconds 1"


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("address", metavar="ADDRESS", nargs="?", default=ADDRESS, help=f"default {ADDRESS}")
    add("--json", action="store_true", help="JSON Lines, on a terminal too")
    add("--topic", choices=_TOPICS, action="append", help="what the JSON Lines hold; repeatable (default detection)")
    add("--gui", action="store_true", help="show the range-Doppler map, the detections and the tracks in a window")
    add("--count", type=integer, metavar="K", help="stop after this many records")
    add("--seconds", type=float, metavar="S", help="stop after this long")
    add("--until-end", action="store_true", help="stop when the flowgraph does")


@contextlib.contextmanager
def _live_table() -> Iterator[Callable[[str, list[dict]], None]]:
    """Shows the newest frame's detections, the newest tracks and the status, in place."""
    from rich.live import Live
    from rich.text import Text

    newest: dict[str, list[dict]] = {topic: [] for topic in _TOPICS}

    def render() -> Text:
        lines = [header_line(DETECTION_COLUMNS), *(record_line(DETECTION_COLUMNS, r) for r in newest["detection"])]
        if newest["track"]:
            lines += ["", header_line(TRACK_COLUMNS), *(record_line(TRACK_COLUMNS, r) for r in newest["track"])]
        return Text("\n".join([*lines, "", *map(status_line, newest["status"])]))

    def show(topic: str, records: list[dict]) -> None:
        key = "frame" if topic == "detection" else "time_s"
        newest[topic] = [record for record in records if record.get(key) == records[-1].get(key)]

    with Live(get_renderable=render, refresh_per_second=5):
        yield show


def _print_json(topic: str, records: list[dict]) -> None:
    print("".join(json.dumps(record) + "\n" for record in records), end="", flush=True)


def run(options: argparse.Namespace) -> None:
    seconds = None if options.seconds is None else min(positive("seconds", options.seconds), 1e6)
    left = sys.maxsize if options.count is None else whole("count", options.count, 1, sys.maxsize)
    as_table = sys.stdout.isatty() and not (options.json or options.topic)
    topics = _TOPICS if as_table else options.topic or ["detection"]
    subscriber = Subscriber(options.address, (*_TOPICS, "map") if options.gui else ("",))
    if options.gui:
        require_screen()
        from .. import _gui

        _gui.application()
        _gui.show(_gui.stream_view(subscriber), f"gr-flag: {options.address}", seconds)
        return

    began, heard = time.monotonic(), False
    output = _live_table() if as_table else contextlib.nullcontext(_print_json)
    with contextlib.closing(subscriber), contextlib.suppress(KeyboardInterrupt), output as show:
        while (waited := time.monotonic() - began) < (seconds or math.inf):
            if not heard and waited > _QUIET_S:
                say(f"nothing from {options.address} yet: is the flowgraph running?")
                heard = True
            for topic, lines in subscriber.receive(0.1):
                records, heard = subscriber.parse(lines), True
                if topic in topics:
                    show(topic, records[:left])
                    left -= len(records)
                if left <= 0 or (options.until_end and topic == "status" and any(r.get("final") for r in records)):
                    return
