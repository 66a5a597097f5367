import argparse

import numpy as np

from flagcore import calibrate
from flagcore._common.files import require_writable

from .arguments import add_antennas, add_output, add_recording, add_set, add_stream, add_units, keywords, load_set

EXAMPLE = """grflag simulate radio4096 --scene cable --frames 40 -o cable.sigmf-meta
grflag calibrate radio4096 cable.sigmf-meta -o radio.npz"""


def configure(parser: argparse.ArgumentParser) -> None:
    add_set(parser)
    add_recording(parser)
    add_output(parser, "CALIBRATION", "the calibration file to write: .npz, .mat or .json")
    add_units(parser)
    add_stream(parser)
    add_antennas(parser)


def run(options: argparse.Namespace) -> None:
    flags = load_set(options)
    require_writable(options.output)
    found = calibrate(flags, options.recording, **keywords(options, calibrate))
    found.save(options.output)
    gains = 20 * np.log10(np.abs(found.responses[0]) + 1e-9)
    print(f"delay {found.delay:.3f} samples, gain varies by {np.ptp(gains):.1f} dB, SNR {found.snr_db:.1f} dB a frame")
    for channel, response in enumerate(found.responses[1:], 1):
        ratio = response * found.responses[0].conj()
        later = -np.angle(np.vdot(ratio[:-1], ratio[1:])) * len(ratio) / (2 * np.pi)
        print(f"channel {channel}: {later:+.3f} samples, {np.degrees(np.angle(ratio[len(ratio) // 2])):+.1f} degrees")
