"""The detector's options, checked in one place for the class, the block and the command."""

import dataclasses
from typing import Any

from .._checks import FlagError, OptionError, one_of, positive, real, whole
from .._files import PathLike
from .._radio.oversampling import check_oversample
from .._sets import SequenceSet, check_period
from .region import Region

METHODS = ("flag", "paper", "exhaustive")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """docs/detection.md describes each."""

    sample_rate: float | None = None
    carrier: float | None = None
    sequence: int | str = 0
    pfa: float = 1e-6
    method: str = "flag"
    max_targets: int = 16
    min_delay: float | None = None
    max_delay: float | None = None
    max_doppler: float | None = None
    dynamic_range: float = 80.0
    paper_grid: int = 1
    period: int | None = None
    oversample: int = 1
    follow_time: bool = True
    sync: bool = False
    calibration: PathLike | None = None
    clutter: bool = False
    clutter_frames: int = 128
    workers: int = 1


@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings(Options):
    """Options that have been checked against a set, with its defaults filled in."""

    period: int
    row: int  # -1 for all
    region: Region


def settle(sequences: SequenceSet, given: dict[str, Any]) -> Settings:
    if unknown := set(given) - {field.name for field in dataclasses.fields(Options)}:
        raise FlagError(f"unknown detection option: {', '.join(sorted(unknown))}")
    options = Options(**given)
    values: dict[str, Any] = vars(options) | {
        "method": one_of("method", options.method, METHODS),
        "max_targets": whole("max_targets", options.max_targets, 1, 128),
        "pfa": real("pfa", options.pfa, 1e-30, 0.5),
        "dynamic_range": real("dynamic_range", options.dynamic_range, 1, 200),
        "paper_grid": whole("paper_grid", options.paper_grid, 1, 16),
        "clutter_frames": whole("clutter_frames", options.clutter_frames, 4, 10**6),
        "workers": whole("workers", options.workers, 1, 64),
        "period": check_period(sequences, options.period),
        "calibration": options.calibration or None,
    }
    values["oversample"] = check_oversample(options.oversample, values["period"])
    for name in ("sample_rate", "carrier"):
        values[name] = None if values[name] is None else positive(name, values[name])
    for name in ("follow_time", "sync", "clutter"):
        if values[name] not in (True, False):
            raise OptionError(name, f"must be True or False, not {values[name]!r}")

    def limit(name: str, default: int, low: float, high: float) -> float:
        return real(name, default if values[name] is None else values[name], low, high)

    delays, dopplers = sequences.max_delay, sequences.max_doppler
    max_delay, max_doppler = (limit("max_delay", delays, -delays, delays), limit("max_doppler", dopplers, 0, dopplers))
    nearest = -abs(max_delay) if max_delay >= 0 else -delays
    min_delay = real("min_delay", nearest if options.min_delay is None else options.min_delay, -delays, max_delay)
    row = -1 if options.sequence == "all" else whole("sequence", options.sequence, 0, sequences.count - 1)
    return Settings(**values, row=row, region=Region(min_delay, max_delay, -max_doppler, max_doppler))
