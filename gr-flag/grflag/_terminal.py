"""Progress on standard error, and tables."""

import contextlib
import logging
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence


def say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


@contextlib.contextmanager
def quiet() -> Iterator[None]:
    """No warnings from the detector, for frames that are meant to be empty."""
    logger = logging.getLogger("flagcore")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(level)


@contextlib.contextmanager
def progress(title: str) -> Iterator[Callable[[float, float, str], None]]:
    """Yields update(done, total, note): a bar on a terminal, and elsewhere a line at each quarter."""
    if not sys.stderr.isatty():
        quarter = 0

        def log(done: float, total: float, note: str) -> None:
            nonlocal quarter
            if (reached := int(4 * done / total)) > quarter:
                quarter = reached
                say(f"{title}: {done / total:.0%} {note}".rstrip())

        yield log
        return

    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(title, total=None)
        yield lambda done, total, note: bar.update(task, completed=done, total=total, description=f"{title} {note}")


@contextlib.contextmanager
def bar(title: str) -> Iterator[Callable[[float, float], None] | None]:
    """Yields update(done, total) for a bar that appears on a terminal after a second. Elsewhere it yields None."""
    began, shown = time.monotonic(), list[Callable[[float, float, str], None]]()
    with contextlib.ExitStack() as stack:

        def update(done: float, total: float) -> None:
            if not shown and time.monotonic() > began + 1:
                shown.append(stack.enter_context(progress(title)))
            for each in shown:
                each(done, total, "")

        yield update if sys.stderr.isatty() else None


def table(header: Sequence[str], rows: Iterable[Sequence[str]], left: Sequence[int] = ()) -> str:
    """Columns aligned to the right, except those whose index is in `left`."""
    lines = [header, *rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join(
        "  ".join(
            cell.ljust(width) if index in left else cell.rjust(width)
            for index, (cell, width) in enumerate(zip(line, widths, strict=True))
        ).rstrip()
        for line in lines
    )


DETECTION_COLUMNS = {
    "frame": "d",
    "sequence": "d",
    "delay": ".3f",
    "doppler": ".3f",
    "snr_db": ".1f",
    "range_m": ".2f",
    "velocity_mps": ".2f",
}
TRACK_COLUMNS = {
    "track": "d",
    "sequence": "d",
    "time_s": ".3f",
    "range_m": ".2f",
    "velocity_mps": ".2f",
    "angle_deg": ".1f",
}


def header_line(columns: dict[str, str]) -> str:
    return "".join(name.rjust(max(len(name) + 2, 10)) for name in columns)


def record_line(columns: dict[str, str], record: dict) -> str:
    def cell(name: str, style: str) -> str:
        value = record.get(name)
        known = isinstance(value, int if style == "d" else int | float) and value == value
        return (format(value, style) if known else "-").rjust(max(len(name) + 2, 10))

    return "".join(cell(name, style) for name, style in columns.items())
