import argparse
import dataclasses
import json
from typing import Any

from flagcore import SequenceSet, load, measure

from .._terminal import table
from .arguments import add_set, add_units

_LABELS = {
    "pmmsr_db": "worst masked sidelobe (PMmSR), below the peak",
    "sidelobe_db": "worst sidelobe off the curtain, below the peak",
    "cross_db": "worst cross-ambiguity, below the peak",
    "nwimsl_db": "NWImSL, against Heisenberg-Weil",
    "papr_db": "peak to average power (PAPR)",
    "true_papr_db": "the same between the samples (true PAPR)",
    "lpg_db": "processing gain (LPG)",
    "delta_db": "curtain-peak overlap (Delta)",
}
_PLAIN_LABELS = {"sidelobe_db": "worst sidelobe, below the peak"} | {
    name: _LABELS[name] for name in ("cross_db", "papr_db", "true_papr_db")
}


EXAMPLE = "grflag inspect radio4096 --sample-rate 10M --carrier 77G --plot flag.png"


def configure(parser: argparse.ArgumentParser) -> None:
    add_set(parser)
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    parser.add_argument(
        "--plot", metavar="FILE", help="draw the peak, the envelope, and every auto- and cross-ambiguity"
    )
    add_units(parser)


def summary(flags: SequenceSet, options: argparse.Namespace, metrics: Any = None) -> str:
    sample_rate, carrier, wave_speed = (
        getattr(options, name, None) for name in ("sample_rate", "carrier", "wave_speed")
    )
    values = dataclasses.asdict(metrics or measure(flags))
    rows = [
        ("length", f"{flags.length} ({flags.frame_length} in a frame)"),
        ("zone", f"delay +-{flags.max_delay}, Doppler +-{flags.max_doppler}"),
        ("curtains (xi, q)", " ".join(map(str, flags.curtains)) or "none: this is a plain set"),
    ]
    labels = _PLAIN_LABELS if flags.plain else _LABELS
    if flags.plain:
        rows.append(("main lobe", f"{values['delay_width']:.2f} samples by {values['doppler_width']:.2f} bins"))
    scale = flags.bins(sample_rate, carrier, 1, wave_speed)
    if sample_rate:
        rows.append(("range resolution", f"{scale.range_m:.4g} m, out to {flags.max_delay * scale.range_m:.5g} m"))
        if carrier:
            speed = scale.velocity_mps
            rows.append(("velocity resolution", f"{speed:.4g} m/s, up to {flags.max_doppler * speed:.5g} m/s"))
        rows.append(("frames a second", f"{sample_rate / flags.frame_length:.5g}"))
    rows += [
        (label, f"{round(values[name], 2) + 0:.2f} dB") for name, label in labels.items() if values[name] is not None
    ]
    rows += [("WARNING", values["warning"])] if values["warning"] else []
    return table(("sequences", f"{flags.count}, {'periodic' if flags.periodic else 'aperiodic'}"), rows, left=(0, 1))


def run(options: argparse.Namespace) -> None:
    flags = load(options.set)
    flags.bins(options.sample_rate, options.carrier, 1, options.wave_speed)
    metrics = measure(flags)
    if options.plot:
        from .._plots import plot_set

        plot_set(flags, options.plot, -min(max(10 * (metrics.sidelobe_db // 10) + 20, 40), 120))
    if options.json:
        names = ("length", "frame_length", "count", "periodic", "max_delay", "max_doppler", "curtains", "plain")
        shape = {name: getattr(flags, name) for name in names}
        print(json.dumps(shape | dataclasses.asdict(metrics) | {"design": flags.extra.get("design")}))
    else:
        print(summary(flags, options, metrics))
