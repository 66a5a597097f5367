import argparse
from typing import Any

import numpy as np

from flagcore import calibrate
from flagcore.support import require_writable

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
    parser.add_argument(
        "--reach",
        type=float,
        metavar="SAMPLES",
        help="echoes this near to the strongest path are the radio's own, and others are targets "
        "(default: those that look like ripple)",
    )


def _print_scene(scene: Any) -> None:
    """A near echo may be either, so the user is told which it was taken for."""
    for chosen, what in (
        (scene.is_target, "kept as fixed targets"),
        (~scene.is_target, "taken for the radio's own ripple (--reach changes that)"),
    ):
        if chosen.any():
            sizes = np.abs(scene.gains) * chosen
            strongest = f"{20 * np.log10(sizes.max()):.0f} dB at {scene.delays[sizes.argmax()]:.1f} samples"
            print(f"{chosen.sum()} echo(es) {what}: the strongest is {strongest}")


def run(options: argparse.Namespace) -> None:
    flags = load_set(options)
    require_writable(options.output)
    found = calibrate(flags, options.recording, **keywords(options, calibrate))
    found.save(options.output)
    gains = 20 * np.log10(np.abs(found.responses[0]) + 1e-9)
    print(f"delay {found.delay:.3f} samples, gain varies by {np.ptp(gains):.1f} dB, SNR {found.snr_db:.1f} dB a frame")
    _print_scene(found.scene)
    for channel, response in enumerate(found.responses[1:], 1):
        ratio = response * found.responses[0].conj()
        later = -np.angle(np.vdot(ratio[:-1], ratio[1:])) * len(ratio) / (2 * np.pi)
        print(f"channel {channel}: {later:+.3f} samples, {np.degrees(np.angle(ratio[len(ratio) // 2])):+.1f} degrees")
