import argparse
import dataclasses
import importlib.util
import itertools
import json
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from types import ModuleType

from flagcore import FlagError, load
from flagcore.support import one_of, real

from .._bench.rows import Row
from .._bench.timing import WrongResult, on_cores
from .._install import require_gnuradio
from .._terminal import quiet, say

_QUALITY_SETS = ["n1024", "n4096", "burst1024", "trio1024", "radio4096"]
_DATA = Path(__file__).parents[4] / "shared" / "data"  # Other people's recordings, where they lie beside a checkout.
Groups = dict[str, Callable[[], Iterator[Row]]]


EXAMPLE = "grflag bench --quick --only frames"


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print the rows as one JSON object")
    parser.add_argument("--quick", action="store_true", help="fewer rounds and frames, and lengths up to 65536")
    parser.add_argument("--strict", action="store_true", help="exit with status 1 if a target is missed")
    parser.add_argument("--only", nargs="+", metavar="GROUP", help="run these groups of rows; a wrong name lists them")
    parser.add_argument(
        "--air", nargs="+", metavar="RECORDING", help="recordings of other people's signals, for their rows"
    )
    add = parser.add_mutually_exclusive_group().add_argument
    add("--quality", nargs="*", metavar="SET", help="measure detection instead, on these sets or the built-in ones")
    add("--design", action="store_true", help="measure the designer instead")
    add("--offsets", metavar="FILE", help="draw the packets found against their frequency offset instead")
    add("--link", metavar="FILE", help="draw the link's packet loss against Doppler, beside OFDM, instead")
    add("--soak", type=float, metavar="SECONDS", help="run a flowgraph with gaps and restarts for this long instead")


def _module(name: str) -> ModuleType:
    """A module of the bench, loaded only when its rows are asked for."""
    return importlib.import_module(f".._bench.{name}", __package__)


def _has_gnuradio() -> bool:
    try:
        require_gnuradio()
    except FlagError:
        say("GNU Radio is not installed, so the rows that need a flowgraph are left out.")
        return False
    return True


def _on_one_core(rows: Callable[[], Iterator[Row]]) -> Callable[[], Iterator[Row]]:
    def pinned() -> Iterator[Row]:
        with on_cores(slice(1)):
            yield from rows()

    return pinned


def speed_groups(quick: bool, air: list[Path], rounds: int) -> Groups:
    from .._bench import arrays, core, crowds, peers, plain, preambles, room, sounding, street, tracks

    longest, with_gnuradio = 2**16 if quick else 2**20, _has_gnuradio()
    groups: Groups = {
        "frames": lambda: core.frame_rows(rounds),
        "crowds": lambda: crowds.crowd_rows(rounds),
        "interference": lambda: crowds.interference_rows(rounds, air),
        "worst": lambda: crowds.worst_rows(rounds, with_gnuradio),
        "long": lambda: crowds.long_frame_rows(rounds),
        "street": lambda: street.cost_rows(min(rounds, 3), 1 if quick else 4),
        "room": lambda: itertools.chain(room.cost_rows(_DATA / "two_people.npz", rounds), crowds.room_rows(rounds)),
        "plain": lambda: plain.cost_rows(2 * rounds),
        "preambles": lambda: preambles.cost_rows(rounds),
        "sounding": lambda: sounding.cost_rows(rounds),
        "arrays": lambda: arrays.cost_rows(rounds),
        "link": lambda: _module("link").cost_rows(rounds),
        "sonar": lambda: _module("sonar").cost_rows(rounds),
        "scaling": lambda: core.scaling_rows(rounds, longest),
        "radio": lambda: core.radio_rows(rounds),
        "workers": lambda: core.parallel_rows(2 * rounds),
        "reference": lambda: _module("reference").cost_rows(rounds),
        "tracker": lambda: itertools.chain(core.tracker_rows(rounds), tracks.scaling_rows(rounds)),
        "start": lambda: core.start_rows(rounds, longest),
        "peers": lambda: peers.rows(load(core.SET), min(rounds, 3), with_gnuradio),
    }
    if not with_gnuradio:
        return {name: _on_one_core(rows) for name, rows in groups.items()}
    from .._bench import flowgraphs, radios

    groups |= {
        "blocks": lambda: flowgraphs.overhead_rows(rounds),
        "packets": lambda: preambles.block_rows(rounds, not quick),
        "transmitter": lambda: flowgraphs.transmitter_rows(rounds),
    }
    if all(map(importlib.util.find_spec, ("PyQt5", "pyqtgraph"))):
        groups["display"] = lambda: flowgraphs.display_rows(rounds, not quick)
    groups["live"] = lambda: flowgraphs.real_time_rows(rounds / 2 + 0.5, 0.85 if quick else 0.95)
    groups = {name: _on_one_core(rows) for name, rows in groups.items()}
    return (
        groups
        | {"usrp": lambda: radios.main_job_rows(rounds)}
        | ({} if quick else {"mimo": lambda: radios.array_rows(rounds)})
    )


def _quality_groups(quick: bool, sets: list[str], air: list[Path]) -> Groups:
    from .._bench import arrays, ghosts, pairs, plain, preambles, quality, room, sounding, street, world

    scale = 0.2 if quick else 1
    groups: Groups = {"sets": lambda: quality.rows(sets or _QUALITY_SETS, scale)}
    if sets:
        return groups
    return groups | {
        "interference": lambda: world.interference_rows(int(1000 * scale), air),
        "ghosts": lambda: ghosts.rows(scale),
        "leakage": lambda: world.phase_noise_rows(int(300 * scale)),
        "reference": lambda: _module("reference").quality_rows(scale),
        "motion": lambda: world.motion_rows(int(100 * scale), _has_gnuradio()),
        "overflows": world.overflow_rows,
        "pulses": lambda: _module("pulses").rows(_DATA / "captures" / "meteor.npz"),
        "integration": lambda: arrays.integration_rows(int(1000 * scale)),
        "antennas": lambda: arrays.antenna_rows(int(1500 * scale)),
        "pairs": lambda: pairs.rows(int(400 * scale)),
        "plain": lambda: itertools.chain(plain.quality_rows(scale), plain.gps_rows(_DATA / "captures" / "gps.npz")),
        "preambles": lambda: preambles.quality_rows(scale, air, _DATA),
        "sounding": lambda: itertools.chain(
            sounding.quality_rows(int(200 * scale), _has_gnuradio(), _DATA / "captures" / "phone_sonar.npz"),
            sounding.robustness_rows(40),
            sounding.two_radio_rows(200),
        ),
        "air": lambda: world.harder_air_rows(_DATA / "harder_air"),
        "link": lambda: _module("link").quality_rows(scale),
        "sonar": lambda: _module("sonar").quality_rows(scale),
        "room": lambda: room.quality_rows(_DATA / "two_people.npz", int(20 * scale)),
        "street": lambda: street.quality_rows(int(10 * scale)),
    }


def _rows(options: argparse.Namespace) -> Iterator[Row]:
    if options.design:
        from .._bench import designs

        return designs.rows(2**16 if options.quick else 2**20)
    if options.offsets:
        require_gnuradio()
        from .._bench import preambles

        return preambles.offset_rows(options.offsets, 40 if options.quick else 400)
    if options.link:
        require_gnuradio()
        return _module("link").doppler_rows(options.link, 0.2 if options.quick else 1)
    if options.soak is not None:
        seconds = real("soak", options.soak, 10, 1e6)
        require_gnuradio()
        from .._bench import soak

        return soak.rows(seconds)
    air = list(map(Path, options.air)) if options.air else sorted(_DATA.glob("air/*.c[su]*"))
    groups = (
        speed_groups(options.quick, air, 2 if options.quick else 5)
        if options.quality is None
        else _quality_groups(options.quick, options.quality, air)
    )
    return (row for name in [one_of("only", name, groups) for name in options.only or groups] for row in groups[name]())


def _line(row: Row) -> str:
    rate = f"{row.msps:7.1f} MS/s" if row.msps else ""
    verdict = {True: "met", False: "MISSED", None: ""}[row.met]
    return f"{row.name:66}{row.value:9.2f} {row.unit:16}{rate:13} {row.target:17}{verdict:7}{row.note}".rstrip()


def run(options: argparse.Namespace) -> int:
    rows = []
    try:
        with quiet():
            for row in _rows(options):
                rows.append(row)
                say(_line(row)) if options.json else print(_line(row), flush=True)
    except WrongResult as error:
        say(f"grflag: {error}")
        return 1
    if options.json:
        records = [
            dataclasses.asdict(row) | {"met": row.met, "value": float(row.value) if math.isfinite(row.value) else None}
            for row in rows
        ]
        print(json.dumps({"rows": records}))
    return int(options.strict and any(row.met is False for row in rows))
