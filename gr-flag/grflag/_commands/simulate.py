import argparse
import re
from typing import Any

from flagcore import OptionError, Simulator

from .._terminal import bar
from .arguments import (
    NUMBER,
    add_antennas,
    add_baseline,
    add_output,
    add_set,
    add_stream,
    add_units,
    integer,
    keywords,
    numbers,
)

EXAMPLE = """grflag simulate n4096 --target 20.3,-4.6,30 -o bins.cf32
grflag simulate n4096 --target 300m,25m/s,30dB --move --sample-rate 10M --carrier 77G -o car.sigmf-meta"""
_TARGET = "DELAY,DOPPLER,SNR_DB[,SEQUENCE]"
_BARE = ("delay", "doppler", "snr_db", "sequence")
_UNITS = {
    "m": ("range_m", 1.0),
    "km": ("range_m", 1e3),
    "m/s": ("velocity_mps", 1.0),
    "mps": ("velocity_mps", 1.0),
    "km/h": ("velocity_mps", 1 / 3.6),
    "db": ("snr_db", 1.0),
    "deg": ("angle_deg", 1.0),
    "\N{DEGREE SIGN}": ("angle_deg", 1.0),
    "m/s2": ("acceleration", 1.0),
    "m/s^2": ("acceleration", 1.0),
}


def _target(text: str) -> dict[str, Any]:
    """A bare number means what its place says. A number with a unit, or a kind such as walker, may stand anywhere."""
    target: dict[str, Any] = {}
    for index, part in enumerate(parts := [part.strip().lower() for part in text.split(",")]):
        match = re.fullmatch(rf"({NUMBER}|nan|inf) ?(.*)", part)
        if match and (match[2] in _UNITS or (not match[2] and index < len(_BARE))):
            name, factor = _UNITS.get(match[2]) or (_BARE[index], 1.0)
            target[name] = float(match[1]) * factor
        elif part.isalpha() and index > 2:
            target["kind"] = part
    if len(target) != len(parts) or len(parts) < 3:
        raise argparse.ArgumentTypeError(f"expected {_TARGET}, or units as in 300m,25m/s,30dB,12deg, not {text!r}")
    return target


def configure(parser: argparse.ArgumentParser) -> None:
    add_set(parser)
    add_output(parser, "RECORDING", ".sigmf-meta, .sigmf-data, .sigmf or .cf32; - writes cf32 to standard output")
    add = parser.add_argument
    text = "an echo, in samples and bins, or as 300m,25m/s,30dB and if wanted 12deg, -5m/s2 and walker, car or tree"
    add("--target", type=_target, nargs="+", action="extend", default=[], metavar=_TARGET, help=text)
    add("--move", action="store_true", default=None, help="ranges follow the velocities")
    add(
        "--scene",
        metavar="NAME",
        help="street: a B210 among walls, trees, a walker and a car. cable: the same radio alone",
    )
    add("--replay", metavar="FILE", help="a measured channel, as grflag sound wrote it, at its own level")
    add("--frames", type=integer, default=100, metavar="K", help="default 100")
    add("--seed", type=integer, default=0, metavar="S", help="of the noise and the phases (default 0)")
    add("--noise-db", type=float, default=0.0, metavar="DB", help="the noise power that each SNR refers to (default 0)")
    add("--noiseless", action="store_true", help="leave the noise out")
    add_units(parser)
    add_baseline(parser)
    add_stream(parser)
    add_antennas(parser)
    add = parser.add_argument_group("the radio's faults").add_argument
    add("--radio", metavar="NAME", help="b210 or pluto: the faults of such a radio")
    add("--hardware-delay", type=float, metavar="SAMPLES", help="added to every echo")
    add("--rolloff-db", type=float, metavar="DB", help="loss at the band's edge")
    add("--ripple", type=float, metavar="SHARE", help="gain ripple, such as 0.2")
    add("--leakage-db", type=float, metavar="SNR", help="a direct path")
    add("--scatterers", type=integer, metavar="K", help="fixed echoes of 30 to 55 dB")
    add("--dc-db", type=float, metavar="DB", help="DC power over the noise")
    add("--iq-gain-db", type=float, metavar="DB", help="gain of Q over I")
    add("--iq-phase-deg", type=float, metavar="DEGREES", help="skew of Q")
    add("--carrier-offset", type=float, metavar="BINS", help="added to every Doppler shift")
    add("--clock-ppm", type=float, metavar="PPM", help="how fast the receiver's clock runs")
    profile = numbers("HZ,DBC_PER_HZ", 2)
    add("--phase-noise", type=profile, nargs="+", action="extend", metavar="HZ,DBC", help="its profile, point by point")
    add("--phase-noise-deg", type=float, metavar="DEGREES", help="its size, rms")
    add("--drift-db", type=float, metavar="DB", help="how far the gain wanders in about a second")
    add("--drift-deg", type=float, metavar="DEGREES", help="how far the phase does")
    add("--distortion-db", type=float, metavar="DB", help="the amplifier's compression, such as -40")
    add(
        "--channel-skew",
        type=float,
        metavar="SAMPLES",
        help="further channels get their own phases, and delays up to this",
    )
    add("--full-scale", type=float, metavar="LEVEL", help="clip I and Q here")
    add("--bits", type=integer, metavar="B", help="quantise the full scale")
    add("--drops", type=numbers("AT,COUNT", 2), nargs="+", action="extend", metavar="AT,COUNT", help="lose samples")
    add = parser.add_argument_group("other people's signals, in dB over the noise").add_argument
    add("--packets-db", type=float, metavar="DB", help="wideband packets, while they last")
    add("--packet-share", type=float, metavar="SHARE", help="of the time (default 0.1)")
    add("--station-db", type=float, metavar="DB", help="a narrowband interferer")
    add("--keyed-db", type=float, metavar="DB", help="an on-off keyed interferer")
    add("--air", metavar="RECORDING", help="any recording, repeated")
    add("--air-db", type=float, metavar="DB", help="its mean power (default 10)")


def run(options: argparse.Namespace) -> None:
    try:
        simulator = Simulator(options.set, options.target, **keywords(options, Simulator))
    except OptionError as error:
        if error.option != "targets":
            raise
        raise OptionError("target", error.problem.removeprefix("are unusable: ")) from None
    with bar("simulating") as progress:
        simulator.save(options.output, options.frames, progress)
