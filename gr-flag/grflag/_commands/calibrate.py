import argparse

import numpy as np

from flagcore import FlagError, load
from flagcore._checks import positive, whole
from flagcore._files import require_writable
from flagcore._radio import calibrator
from flagcore._radio.oversampling import check_oversample
from flagcore._recordings.reader import open_recording
from flagcore._sets import check_period

from .arguments import add_output, add_recording, add_set, add_stream, add_units


def configure(parser: argparse.ArgumentParser) -> None:
    add_set(parser)
    add_recording(parser)
    add_output(parser, "CALIBRATION", "the calibration file to write")
    add_units(parser)
    add_stream(parser)


def run(options: argparse.Namespace) -> None:
    flags, recording = load(options.set), open_recording(options.recording, options.format)
    require_writable(options.output)
    rate = recording.sample_rate if options.sample_rate is None else positive("sample_rate", options.sample_rate)
    period = check_period(flags, options.period)
    oversample = check_oversample(options.oversample, period)
    events = recording.events(whole("channel", options.channel, 0, recording.channels - 1))
    try:
        calibration, snr_db = calibrator.learn(flags, events, rate, period, oversample)
    except FlagError as error:
        raise FlagError(f"{recording.name}: {str(error).removeprefix(f'{recording.name}: ')}") from None
    calibration.save(options.output)
    gains = 20 * np.log10(np.abs(calibration.response) + 1e-9)
    print(f"delay {calibration.delay:.3f} samples, gain varies by {np.ptp(gains):.1f} dB, SNR {snr_db:.1f} dB a frame")
