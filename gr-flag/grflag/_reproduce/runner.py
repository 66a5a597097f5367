"""Run the experiments on every core, and write each one's CSV and PNG."""

import csv
import functools
import io
import logging
import multiprocessing
import signal
from collections.abc import Callable, Iterator
from pathlib import Path

from flagcore.support import replacing

from .._plots import save
from .._terminal import progress
from . import ambiguities, designs, detection, figures

_FRAMES = 2000  # For each point of a curve.


def _jobs(quick: bool, seed: int) -> list[Callable[[], ambiguities.Tables]]:
    job, frames = functools.partial, _FRAMES // 10 if quick else _FRAMES
    roc_frames = frames // 2 if quick else 3 * frames
    return [
        *(job(detection.roc_and_mse, name, roc_frames, frames, quick, seed) for name in detection.RECEIVERS),
        *(job(detection.against_golay, name, frames // 2, seed) for name in detection.AGAINST_GOLAY),
        job(ambiguities.three_users, quick, seed),
        job(ambiguities.two_targets, quick, seed),
        ambiguities.heisenberg_weil,
        *(job(designs.table_row, case, count, quick, seed) for count in (1, 3) for case in designs.CASES),
    ]


def _start_worker() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle.
    logging.getLogger("flagcore").setLevel(logging.ERROR)


def _call(job: Callable[[], ambiguities.Tables]) -> ambiguities.Tables:
    return job()


def reproduce(folder: Path, quick: bool, seed: int) -> Iterator[Path]:
    jobs = _jobs(quick, seed)
    tables: ambiguities.Tables = {}
    with (
        multiprocessing.get_context("spawn").Pool(initializer=_start_worker) as pool,
        progress("experiments") as update,
    ):
        for done, result in enumerate(pool.imap(_call, jobs), 1):
            for name, rows in result.items():
                tables.setdefault(name, []).extend(rows)
            update(done, len(jobs), "")
    for name, rows in tables.items():
        text = io.StringIO()
        writer = csv.DictWriter(text, rows[0])
        writer.writeheader()
        writer.writerows({key: f"{v:.6g}" if isinstance(v, float) else v for key, v in row.items()} for row in rows)
        with replacing(folder / f"{name}.csv") as stream:
            stream.write(text.getvalue().encode())
        save(figures.draw(name, rows), folder / f"{name}.png")
        yield from (folder / f"{name}.{kind}" for kind in ("csv", "png"))
