import argparse
import json
import math
from typing import Any

from flagcore import Sounder

from .._terminal import bar, say, table
from .arguments import add_antennas, add_radio, add_recording, add_set, add_units, integer, keywords, load_set

EXAMPLE = """grflag simulate radio4096 --target 0,0,60 3.5,2,50 9,-5,45 --frames 20 --sample-rate 10M -o room.sigmf-meta
grflag sound radio4096 room.sigmf-meta --min-delay 0 --max-delay 24 --max-doppler 8 -o room.npz --plot room.png"""
_STATISTICS = (  # The label, the attribute and its unit, and the same in seconds or hertz.
    ("first path", "first_delay", "samples", "s"),
    ("mean delay, after it", "mean_delay", "samples", "s"),
    ("rms delay spread", "rms_delay_spread", "samples", "s"),
    ("mean Doppler", "mean_doppler", "bins", "Hz"),
    ("rms Doppler spread", "rms_doppler_spread", "bins", "Hz"),
    ("coherence bandwidth, to 50 %", "coherence_bandwidth", "cycles a sample", "Hz"),
    ("coherence time, to 50 %", "coherence_time", "samples", "s"),
)


def configure(parser: argparse.ArgumentParser) -> None:
    add_set(parser)
    add_recording(parser)
    add = parser.add_argument_group("output").add_argument
    add("-o", "--output", metavar="FILE", help="write the taps and the statistics as .npz or .mat")
    add("--json", action="store_true", help="print the statistics as one JSON object")
    add("--status", action="store_true", help="end with the status as JSON on standard error")
    add("--plot", metavar="FILE", help="draw the power-delay profile, the taps over time and the scattering function")
    group = parser.add_argument_group("sounding")
    add = group.add_argument
    add(
        "--min-delay",
        type=float,
        metavar="SAMPLES",
        help="of the first tap (default: the set's zone, or the part with paths)",
    )
    add("--max-delay", type=float, metavar="SAMPLES", help="of the last")
    add("--max-doppler", type=float, metavar="BINS", help="how fast a tap may change; 0 gives one snapshot a frame")
    add("--sequence", type=integer, metavar="I", help="the sequence that was sent (default 0)")
    add_units(group)
    add_antennas(group)
    add_radio(parser)


def _with_prefix(value: float, unit: str) -> str:
    if not math.isfinite(value):
        return ""
    power = min(max(math.floor(math.log10(abs(value)) / 3), -3 * (unit == "s")), 3) if value else 0
    return f"{value / 1000.0**power:.4g} {('n', 'u', 'm', '', 'k', 'M', 'G')[power + 3]}{unit}"


def _table(sounder: Sounder, channel: Any, status: dict[str, Any]) -> str:
    units = channel.in_units()
    rows = [
        ("delays sounded", f"{sounder.delay[0]} to {sounder.delay[-1]} samples", ""),
        ("Dopplers sounded", f"up to {sounder.max_doppler:g} bins", ""),
        ("power", f"{channel.power_db:.2f} dB", ""),
    ]
    for label, name, unit, physical in _STATISTICS:
        value = getattr(channel, name)
        text = f"{value:.4g} {unit}" if math.isfinite(value) else "beyond what was seen" if value > 0 else "unknown"
        rows.append((label, text, _with_prefix(units[f"{name}_{physical.lower()}"], physical)))
    factor = {math.inf: "no fading", -math.inf: "no fixed part"}.get(
        channel.k_factor_db, f"{channel.k_factor_db:.1f} dB"
    )
    rows.append(("K-factor", factor.replace("nan dB", "unknown"), ""))
    if status["clock_ppm"] is not None:
        rows.append(
            (
                "carrier offset",
                f"{status['carrier_offset']:.4g} bins",
                _with_prefix(status["carrier_offset_hz"] or math.nan, "Hz"),
            )
        )
        rows.append(("clock offset", f"{status['clock_ppm']:.2f} ppm", ""))
    frames = f"{status['frames']}" + f", and {status['dropped_frames']} dropped" * bool(status["dropped_frames"])
    return table(("frames", frames, ""), rows, left=(0, 1, 2))


def run(options: argparse.Namespace) -> None:
    if options.plot:
        from .._plots import check_plot_path, plot_channel

        check_plot_path(options.plot)
    reading = {"format": options.format, "channel": options.channel}
    sounder = Sounder.for_recording(load_set(options), options.recording, **reading, **keywords(options, Sounder))
    with bar("sounding") as progress:
        for _ in sounder.stream(options.recording, output=options.output, progress=progress, **reading):
            pass
    channel, status = sounder.channel(), sounder.status()
    if options.plot:
        plot_channel(channel, options.plot)
    if options.json:
        values = {name: getattr(channel, name) for _, name, *_ in _STATISTICS} | channel.in_units()
        numbers = {name: value for name, value in values.items() if isinstance(value, float)}
        print(json.dumps({name: value if math.isfinite(value) else None for name, value in numbers.items()}))
    else:
        print(_table(sounder, channel, status))
    if options.status:
        say(json.dumps(status))
