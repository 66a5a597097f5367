"""Learn a Calibration from a recording of a cable or of the leakage."""

import logging
import math
from collections.abc import Iterable

import numpy as np
import scipy.fft
import scipy.interpolate

from .._checks import FlagError
from .._detect.waveforms import Waveforms
from .._recordings.recording import Event, Gap
from .._sets import SequenceSet, fingerprint
from .calibration import Calibration
from .health import CLIPPING, clipped_share
from .oversampling import Decimator
from .sync import Sync

_FEWEST_FRAMES, _MOST_FRAMES = 3, 4096
_WEAKEST_DB = 35  # Summed over the frames. Below this the response would be mostly noise.


def learn(
    sequences: SequenceSet, events: Iterable[Event], sample_rate: float | None, period: int, oversample: int
) -> tuple[Calibration, float]:
    """The calibration, and the SNR in dB of one frame of the recording."""
    size, stream_period = sequences.frame_length, period * oversample
    waveforms = Waveforms(sequences, period)
    sync = Sync(waveforms, Decimator(size, oversample, 0, 1), stream_period, 1)
    total, squares, delays, clipped = np.zeros(size, complex), np.zeros(size), [], []
    for event in events:
        if isinstance(event, Gap):
            sync.skip(event.samples)
        elif isinstance(event, np.ndarray):
            clipped.append(clipped_share(event))
            while len(event):
                event = event[sync.append(event) :]
                while frames := sync.pop(1):
                    if np.isfinite(spectrum := scipy.fft.fft(frames.samples[0].astype(complex))).all():
                        total += spectrum
                        squares += np.abs(spectrum) ** 2
                        delays.append(sync.direct_path.start % stream_period + sync.direct_path.delay)
        if len(delays) >= _MOST_FRAMES:
            break
    if clipped and np.mean(clipped) > CLIPPING:
        raise FlagError(f"{np.mean(clipped):.1%} of the samples are clipped: lower the gain and record again")
    if sync.window.end < 10 * stream_period and len(delays) < _FEWEST_FRAMES:
        raise FlagError(f"too short: record at least 10 frames ({10 * stream_period} samples) of the signal")
    if (count := len(delays)) < _FEWEST_FRAMES:
        raise FlagError("no signal: this set's sequence is not in the recording")

    mean = total / count
    noise = np.maximum(squares - count * np.abs(mean) ** 2, 1e-12 * squares.mean()) / (count - 1)
    mean[0] = noise[0] = 0  # The receiver's own DC lies here.
    snr = np.sum(np.abs(mean) ** 2) / noise.mean()
    if 10 * math.log10(snr * count) < _WEAKEST_DB:
        raise FlagError("too little signal to calibrate on: raise the level or record for longer")
    sent = scipy.fft.fft(sequences.transmit[sync.direct_path.row])
    sent[0] = 0
    response = _smooth_ratio(np.fft.fftshift(mean), np.fft.fftshift(sent), noise.mean() / count)
    heard = np.abs(np.fft.ifftshift(response) * sent) ** 2
    response /= np.sqrt(heard.sum() / np.sum(np.abs(sent) ** 2))
    noise_gain = float(np.clip(np.average(noise, weights=heard) / noise.mean(), 1, 100))

    wander = np.array([math.remainder(delay - delays[0], stream_period) for delay in delays])
    if np.ptp(wander) > 0.5:
        logging.getLogger("flagcore").warning(
            "the delay moves by %.1f samples in this recording: use the calibration with sync", np.ptp(wander)
        )
    delay = (delays[0] + float(np.median(wander)) + 0.5) % stream_period - 0.5
    calibration = Calibration(response, fingerprint(sequences), sample_rate, oversample, delay, noise_gain)
    return calibration, 10 * math.log10(snr)


def _smooth_ratio(received: np.ndarray, sent: np.ndarray, noise: float) -> np.ndarray:
    """received / sent, as the spline that the Bayesian information criterion prefers.

    The plain ratio is all noise wherever the sequence's own spectrum is weak.
    """
    size, degree = len(sent), 5
    weights = np.maximum(np.abs(sent), 1e-9)
    ratio, bins = received * sent.conj() / weights**2, np.arange(size, dtype=float)
    best, lowest = ratio, math.inf
    for pieces in (2**power for power in range(11) if 2**power <= size // 4):
        knots = np.pad(np.linspace(0, size - 1, pieces + 1), degree, mode="edge")
        parts = np.stack([ratio.real, ratio.imag], axis=1)
        fitted = scipy.interpolate.make_lsq_spline(bins, parts, knots, degree, weights)(bins) @ [1, 1j]
        if (cost := np.sum(np.abs(received - fitted * sent) ** 2) / noise + pieces * math.log(size) / 2) < lowest:
            best, lowest = fitted, cost
    return best
