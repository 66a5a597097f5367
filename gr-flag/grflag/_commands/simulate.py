import argparse
from collections.abc import Iterator

import numpy as np

from flagcore import load
from flagcore._checks import OptionError, real, require_memory, whole
from flagcore._radio.oversampling import check_oversample, one_period
from flagcore._recordings.recording import Event
from flagcore._recordings.writer import write_recording
from flagcore._sets import check_period
from flagcore._simulate.channel import Channel, Echo
from flagcore._simulate.radio import Radio

from .arguments import add_output, add_set, add_stream, add_units, check_units, integer, keywords, numbers

_TARGET = "DELAY,DOPPLER,SNR_DB[,SEQUENCE]"


def configure(parser: argparse.ArgumentParser) -> None:
    add_set(parser)
    add_output(parser, "RECORDING", ".sigmf-meta, .sigmf-data, .sigmf or .cf32; - writes cf32 to standard output")
    add = parser.add_argument
    add(
        "--target", type=numbers(_TARGET, 3, 4), nargs="+", action="extend", default=[], metavar=_TARGET, help="an echo"
    )
    add("--frames", type=integer, default=100, metavar="K", help="default 100")
    add("--seed", type=integer, default=0, metavar="S", help="of the noise and the phases (default 0)")
    add("--noise-db", type=float, default=0.0, metavar="DB", help="the noise power that each SNR refers to (default 0)")
    add("--noiseless", action="store_true", help="leave the noise out")
    add_units(parser)
    add_stream(parser)
    add = parser.add_argument_group("the radio's faults").add_argument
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
    add("--full-scale", type=float, metavar="LEVEL", help="clip I and Q here")
    add("--bits", type=integer, metavar="B", help="quantise the full scale")
    add("--drops", type=numbers("AT,COUNT", 2), nargs="+", action="extend", metavar="AT,COUNT", help="lose samples")


def run(options: argparse.Namespace) -> None:
    flags = load(options.set)
    frames, period = whole("frames", options.frames, 1, 2**40), check_period(flags, options.period)
    factor = check_oversample(options.oversample, period)
    check_units(options)
    try:
        echoes = [
            Echo(
                real("delay", delay, -period, period),
                real("Doppler", doppler, -flags.length, flags.length),
                real("SNR", snr_db, -200, 200),
                whole("sequence", row[0] if row else 0, 0, flags.count - 1),
            )
            for delay, doppler, snr_db, *row in options.target
        ]
    except OptionError as error:
        raise OptionError("target", str(error)) from None
    require_memory(100 * flags.count * period * factor, "this simulation")
    noise = 10 ** (real("noise_db", options.noise_db, -200, 200) / 10)
    channel = Channel(flags, period, factor, noise, options.noiseless, options.seed, Radio(**keywords(options, Radio)))
    sent = np.array([one_period(row, period, factor) for row in flags.transmit])

    def events() -> Iterator[Event]:
        for frame in range(frames):
            yield from channel.radio.deliver(channel(sent, echoes), frame * channel.size)

    write_recording(options.output, events(), frames * channel.size, options.sample_rate, options.carrier)
