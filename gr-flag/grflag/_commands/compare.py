import argparse
import dataclasses
import itertools
import json
import os
from pathlib import Path

import numpy as np

from flagcore import FlagError, SequenceSet, import_set, load, waveform
from flagcore.support import FAMILIES, MAX_LENGTH, MIN_LENGTH, parsing, read_store, real, whole

from .._bench import compare
from .._scenes import Zone
from .._terminal import progress, quiet, table
from .arguments import integer
from .import_ import add_reading, reading

EXAMPLE = "grflag compare n1024 m-sequence --frames 20 --plot compare.png"
_MOST_SETS, _LENGTH, _ZONE = 10, 2048, Zone(24, 8)


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("sets", metavar="SET", nargs="+", help=f"sets, waveforms' files as for import, or {', '.join(FAMILIES)}")
    add("--plot", "-o", metavar="FILE", help="draw the curves")
    add("--json", action="store_true", help="print them as one JSON object, in place of the table")
    add("--length", type=integer, metavar="N", help=f"the families take their nearest (the first set's, or {_LENGTH})")
    add("--max-delay", type=integer, metavar="T", help="of the scenes (default: the most that every set covers)")
    add("--max-doppler", type=integer, metavar="W", help="likewise")
    add("--frames", type=integer, default=200, metavar="K", help="for each point of each curve (default 200)")
    add("--pfa", type=float, default=1e-6, metavar="P", help="the chance of a false alarm in a frame (default 1e-6)")
    add("--seed", type=integer, default=0, metavar="S", help="of the scenes (default 0)")
    add_reading(parser)


def _is_a_set(path: str) -> bool:
    """Whether a file is one of ours, and not another program's samples."""
    try:
        with parsing(path, "a set"):
            read_store(path, ["meta"])
    except FlagError:
        return False
    return True


def _sets(options: argparse.Namespace) -> tuple[list[SequenceSet], Zone]:
    whole("the number of sets", len(options.sets), 1, _MOST_SETS)
    own: dict[str, SequenceSet] = {}
    samples: dict[str, np.ndarray] = {}  # From files that `import` takes. They have no zone of their own.
    for name in options.sets:
        if os.path.isfile(name) and not _is_a_set(name):
            samples[name] = import_set(name, options.transmit, 0, 0, plain=True, **reading(options)).transmit
            continue
        try:
            own |= {name: load(name)} if os.path.isfile(name) or name.lower() not in FAMILIES else {}
        except FlagError as error:
            raise error if os.path.exists(name) else FlagError(f"{error}, nor {', '.join(FAMILIES)}") from None
    lengths = {name: flags.length for name, flags in own.items()} | {name: len(x.T) for name, x in samples.items()}
    first_length = next((lengths[name] for name in options.sets if name in lengths), _LENGTH)
    length = first_length if options.length is None else options.length
    length, sides = whole("length", length, MIN_LENGTH, MAX_LENGTH), []
    for side, usual in _ZONE._asdict().items():
        covered, given = [getattr(flags, side) for flags in own.values()], getattr(options, side)
        most = min(covered + [lengths.get(name, length) // 5 for name in options.sets if name not in own])
        sides.append((most if own else min(most, usual)) if given is None else whole(side, given, 0, most))
    if max(zone := Zone(*sides)) < 3:
        raise FlagError(f"the zone {zone[0]} x {zone[1]} has no room for two echoes: it needs 3 samples or 3 bins")
    own |= {name: waveform(rows, *zone) for name, rows in samples.items()}
    made = [
        own.get(name) or waveform(name, *zone, length=compare.nearest_length(name.lower(), length))
        for name in options.sets
    ]
    return made, zone


def _column(result: compare.Result) -> list[tuple[str, str]]:
    """Each row's label, and this set's entry."""
    snr, strong = compare.QUOTED_DB
    at = list(compare.ERROR_DB).index(snr)
    beside = list(compare.STRONG_DB).index(strong)
    rows = [("length", str(result.length))]

    def add(label: str, style: str, *values: float | None, scale: float = 1.0) -> None:
        rows.append(
            (label, " to ".join("-" if each is None else format(scale * each, style) for each in values) or "-")
        )

    def add_with_interval(label: str, style: str, value: float | None, ends: list | None, scale: float = 1.0) -> None:
        add(label, style, value, scale=scale)
        add("  95 % interval", style, *(ends or ()), scale=scale)

    add_with_interval(
        "SNR for 90 % found (dB)", ".1f", result.snr_for_90_percent_db, result.snr_for_90_percent_interval
    )
    errors, ends, inliers = result.errors[at], result.error_intervals[at], result.errors_without_outliers[at]
    for axis, (name, unit) in enumerate((("delay", "samples"), ("Doppler", "bins"))):
        label = f"{name} error at {snr:g} dB ({unit})"
        add_with_interval(label, "#.3g", errors[axis] if errors else None, ends[axis] if ends else None)
        add("  without the outliers", "#.3g", inliers[axis] if inliers else None)
        add("  Cramer-Rao bound", "#.3g", result.bounds[at][axis])
    add_with_interval(f"outliers at {snr:g} dB (%)", ".1f", result.outliers[at], result.outlier_intervals[at], 100)
    add("  frames with no report (%)", ".1f", result.unreported[at], scale=100)
    label = f"20 dB found beside {strong:g} dB (%)"
    add_with_interval(label, ".1f", result.weak_found[beside], result.weak_found_intervals[beside], 100)
    add_with_interval("ghosts a frame there", ".3f", result.ghosts_a_frame[beside], result.ghost_intervals[beside])
    add("true PAPR (dB)", ".1f", result.true_papr_db)
    add("cost (FFT-equivalents)", ".1f", result.transforms)
    add("  range over the run", ".1f", *(result.transforms_range or ()))
    return rows


def _table(results: list[compare.Result]) -> str:
    rows = [[cells[0][0], *(entry for _, entry in cells)] for cells in zip(*map(_column, results), strict=True)]
    notes = [f"{result.name}: {result.warning}" for result in results if result.warning]
    return "\n".join([table(["", *(result.name for result in results)], rows, left=(0,)), *notes])


def run(options: argparse.Namespace) -> None:
    frames, seed = whole("frames", options.frames, 10, 10**5), whole("seed", options.seed, 0, 2**63)
    pfa, (sets, zone), done = real("pfa", options.pfa, 1e-30, 0.5), _sets(options), itertools.count(1)
    if options.plot:
        from .._plots import check_plot_path

        check_plot_path(options.plot)
    with quiet(), progress("comparing") as update:

        def tick() -> None:
            update(next(done), compare.STEPS * len(sets), "")

        results = [
            compare.Trial(flags, zone, frames, pfa, seed, tick).measure(Path(name).name)
            for name, flags in zip(options.sets, sets, strict=True)
        ]
    if options.plot:
        compare.draw(results, zone, options.plot)
    if options.json:
        axes = {"detection_db": compare.DETECTION_DB, "error_db": compare.ERROR_DB, "strong_db": compare.STRONG_DB}
        sweeps = {name: levels.tolist() for name, levels in axes.items()}
        print(json.dumps(zone._asdict() | sweeps | {"sets": list(map(dataclasses.asdict, results))}))
    else:
        print(f"Zone {zone[0]} x {zone[1]}, pfa {pfa:g}, {frames} frames for each point\n\n{_table(results)}")
