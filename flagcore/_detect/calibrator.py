"""Learn a Calibration from a recording of a cable, of the leakage, or of a reflector straight ahead."""

import logging
import math
from collections.abc import Iterable, Iterator, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.interpolate

from .._common.checks import MAX_ANTENNAS, MAX_PERIOD, FlagError, OptionError, check_places, positive, real
from .._compute.threads import on_one_thread
from .._echo.waveforms import Waveforms
from .._frames.fixes import Fix
from .._frames.framing import Frames
from .._frames.oversampling import Decimator
from .._frames.sync import Sync
from .._radio.calibration import Calibration
from .._radio.scene import Scene, scene_in
from .._recordings.recording import Event, Gap, Recording, note
from .._recordings.sources import Source, open_source
from .._sequences.sets import Sequences, SequenceSet, check_oversample, check_period, fingerprint, load
from .._stream.clipping import CLIPPING, clipped_share
from .._stream.gain import Gain, at_ordinary_level
from .._stream.gaps import GapChecker

_FEWEST_FRAMES, _MOST_FRAMES = 3, 4096
_ADVISED_FRAMES = 10
_WEAKEST_DB = 35  # Summed over the frames. Below this the response would be mostly noise.
_CLEAR_PATH = 30  # Times the mean power of the impulse response, which the direct path must have.
_MOST_NOISE_GAIN = 100
_STEADY_DELAY = 0.5  # Samples. A direct path that moves further has jumped, or drifts.
_FIRST_STEP = 1.5  # The same from the first sighting, which is less exact.
_DRIFT_ERROR = 0.2  # Of the clocks' drift, as `sync` has measured it.
_SPLINE_DEGREE = 5
_SPLINE_PIECES = 2 ** np.arange(11)  # That are tried,
_BINS_IN_A_PIECE = 4  # while each has so many.
_TRANSMITTER_TAPS = 8  # On each side of the direct path, in which the transmitters are compared.
_MOST_IMBALANCE = 10  # In amplitude, between two transmitters that are both on.
_OVERFLOW = (
    "the delay jumps by {:.1f} samples after frame {}, as it does when a radio overflows and a raw file hides the gap"
)


class _Average:
    """The spectra of the aligned frames, up to the first jump in the direct path's delay."""

    def __init__(self, sync: Sync, period: int) -> None:
        self._sync = sync
        self._period = period
        self._gain = Gain(period, period)
        self._first_gain: float | None = None  # Every frame is summed at the gain of the first.
        self.total: np.ndarray | float = 0.0
        self.squares: np.ndarray | float = 0.0
        self.delays: list[float] = []
        self.clipped: list[float] = []
        self.row = 0
        self.jump = ""  # What has ended the average, in words.
        self._last: tuple[np.ndarray, float] | None = None  # Held back: a jump may begin in its last samples.
        self._place: tuple[int, float] | None = None  # The last frame's number, and its direct path's delay.

    def _jumps(self, fix: Fix, delay: float) -> bool:
        if self._place is None and (first := self._sync.first_sighting):
            self._place = first.start // self._period, first.start + first.delay
        number, before = self._place or (fix.number, delay)
        self._place = fix.number, delay
        drift = self._sync.drift * (fix.number - number)
        step = math.remainder(delay - before - drift, self._period)
        if abs(step) > (_STEADY_DELAY if self._last else _FIRST_STEP) + _DRIFT_ERROR * abs(drift):
            self.jump = _OVERFLOW.format(step, number)
        return bool(self.jump)

    def _keep_last(self) -> None:
        if self._last and not self.jump:
            spectra, delay = self._last
            self.total = self.total + spectra
            self.squares = self.squares + np.abs(spectra) ** 2
            self.delays.append(delay)

    def take(self, events: Iterable[Event]) -> None:
        late = 0.0  # The fraction of a sample that gaps have left over.
        for event in events:
            if isinstance(event, Gap):
                whole = round(event.samples + late)
                late += event.samples - whole
                self._sync.skip(whole, late)
            elif isinstance(event, np.ndarray) and event.size:
                self.clipped.append(max(map(clipped_share, at_ordinary_level(event))))
                for frames in self._frames(event):
                    fix = self._sync.direct_path
                    delay = fix.start % self._period + fix.delay + late
                    if self._jumps(fix, delay) or len(self.delays) >= _MOST_FRAMES:
                        return
                    self._add(frames.samples[0], delay, fix.row)
        self._keep_last()

    def _frames(self, samples: np.ndarray) -> Iterator[Frames]:
        """One at a time."""
        for piece in self._gain.apply(samples, self._sync.window):
            while piece.shape[1]:
                piece = piece[:, self._sync.append(piece) :]
                while frames := self._sync.pop(1):
                    yield frames

    def _add(self, frame: np.ndarray, delay: float, row: int) -> None:
        self._first_gain = self._first_gain or self._gain.factor
        spectra = scipy.fft.fft(frame.astype(complex)) * (self._first_gain / self._gain.factor)
        if np.isfinite(spectra).all():
            self._keep_last()
            self._last = spectra, delay
            self.row = row


def _smooth_ratio(received: np.ndarray, sent: np.ndarray, noise: float) -> np.ndarray:
    """received / sent, as the spline that the Bayesian information criterion prefers.

    The plain ratio is all noise wherever the sequence's own spectrum is weak.
    """
    size = len(sent)
    weights = np.maximum(np.abs(sent), 1e-9)
    ratio = received * sent.conj() / weights**2
    parts = np.stack([ratio.real, ratio.imag], axis=1)
    bins = np.arange(size, dtype=float)
    best, lowest = ratio, math.inf
    for pieces in _SPLINE_PIECES[size // _BINS_IN_A_PIECE >= _SPLINE_PIECES].tolist():
        knots = np.pad(np.linspace(0, size - 1, pieces + 1), _SPLINE_DEGREE, mode="edge")
        fitted = scipy.interpolate.make_lsq_spline(bins, parts, knots, _SPLINE_DEGREE, weights)(bins) @ [1, 1j]
        cost = np.sum(np.abs(received - fitted * sent) ** 2) / noise + pieces * math.log(size) / 2
        if cost < lowest:
            best, lowest = fitted, cost
    return best


class _Learned(NamedTuple):
    response: np.ndarray
    noise_gain: float
    snr: float
    scene: Scene


def _learn_channel(mean: np.ndarray, noise: np.ndarray, sent: np.ndarray, count: int, reach: float | None) -> _Learned:
    """From one channel's mean spectrum over `count` frames, and its variance."""
    snr = np.sum(np.abs(mean) ** 2) / noise.mean()
    seen = np.abs(scipy.fft.ifft(mean * sent.conj())) ** 2
    if not 10 * math.log10(snr * count + 1e-30) > _WEAKEST_DB or seen.max() < _CLEAR_PATH * seen.mean():
        raise FlagError("too little signal to calibrate on: raise the level or record for longer")
    frequencies = np.fft.fftshift(scipy.fft.fftfreq(len(sent)))
    turn = np.exp(-2j * np.pi * frequencies * seen.argmax())  # A spline cannot follow a long delay.
    received, direct = np.fft.fftshift(mean), np.fft.fftshift(sent) * turn
    scene = scene_in(received, direct, reach)
    response = _smooth_ratio(received, direct * scene.response(frequencies), noise.mean() / count) * turn
    heard = np.abs(np.fft.ifftshift(response) * sent) ** 2
    response /= np.sqrt(heard.sum() / np.sum(np.abs(sent) ** 2))
    noise_gain = float(np.clip(np.average(noise, weights=heard) / noise.mean(), 1, _MOST_NOISE_GAIN))
    return _Learned(response, noise_gain, snr, scene)


def _transmit_gains(mean: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Each row's gain over the first's, from the rows' spectra and a spectrum that holds them all."""
    reach = min(_TRANSMITTER_TAPS, len(mean) // (8 * len(rows)))
    turns = np.exp(-2j * np.pi * np.outer(np.arange(-reach, reach + 1), scipy.fft.fftfreq(len(mean))))
    delayed_rows = (rows[:, None] * turns).reshape(-1, len(mean))
    taps = np.linalg.lstsq(delayed_rows.T, mean, rcond=None)[0].reshape(len(rows), -1)
    gains = taps @ taps[0].conj() / np.vdot(taps[0], taps[0])
    if not 1 / _MOST_IMBALANCE < np.abs(gains).min() <= np.abs(gains).max() < _MOST_IMBALANCE:
        raise FlagError(
            f"transmit_antennas needs each of the first {len(rows)} sequences to be sent, and one is missing"
        )
    return gains


def _learn(
    flags: SequenceSet, average: _Average, senders: int, needed: int, reach: float | None
) -> tuple[list[_Learned], np.ndarray]:
    """What each channel gives, and the transmitters' gains. Channels beyond the `needed` may hold no signal."""
    count = len(average.delays)
    means = np.asarray(average.total) / count
    noises = np.maximum(average.squares - count * np.abs(means) ** 2, 1e-12 * np.mean(average.squares)) / (count - 1)
    rows = scipy.fft.fft(flags.transmit[:senders] if senders > 1 else flags.transmit[[average.row]])
    means[:, 0] = noises[:, 0] = rows[:, 0] = 0  # The receiver's own DC lies here.
    gains = _transmit_gains(means[0], rows) if senders > 1 else np.ones(1)
    learned: list[_Learned] = []
    for channel, (mean, noise) in enumerate(zip(means, noises, strict=True)):
        try:
            learned.append(_learn_channel(mean, noise, gains @ rows, count, reach))
        except FlagError as error:
            if channel < needed:
                raise FlagError(f"channel {channel}: {error}" if channel else str(error)) from None
            logging.getLogger("flagcore").warning(
                "channel %d has too little signal: only channel 0 is calibrated", channel
            )
            return learned[:1], gains
    return learned, gains


def _check(average: _Average, samples: int, period: int) -> None:
    if average.clipped and (share := np.mean(average.clipped)) > CLIPPING:
        raise FlagError(f"{share:.1%} of the samples are clipped: lower the gain and record again")
    if len(average.delays) >= _FEWEST_FRAMES:
        return
    if average.jump:
        raise FlagError(
            f"{average.jump}. Too few frames come before the overflow: record again, at a lower rate if need be"
        )
    if samples < (advised := _ADVISED_FRAMES * period):
        raise FlagError(f"too short: record at least {_ADVISED_FRAMES} frames ({advised} samples) of the signal")
    raise FlagError("no signal: this set's sequence is not in the recording")


def _sample_rate(recording: Recording, given: float | None) -> float | None:
    if given is None:
        return recording.sample_rate
    rate, own = positive("sample_rate", given), recording.sample_rate
    if own and not math.isclose(rate, own, rel_tol=1e-6):
        note(recording.name, f"sample rate conflict: it says {own:.9g} Hz, but the {rate:.9g} Hz given is used")
    return rate


def _start_lag(recording: Recording, start_time: float | None, rate: float | None) -> float | None:
    """The samples from the transmitter's start to the recording's first, where both times are known."""
    epoch = recording.epoch if start_time is None else (0, real("start_time", start_time, 0, 1e15))
    if epoch and recording.start_time and rate:
        seconds, fraction = recording.start_time
        if not (seconds or fraction):  # A stream that begins at exactly 0 has no radio's clock.
            return 0.0
        return float(seconds - epoch[0] - Fraction(epoch[1]) + Fraction(fraction)) * rate
    if start_time is not None:
        raise OptionError("start_time", f"needs the radio's rate and times, which {recording.name} does not hold")
    return None


def _usual_delay(name: str, delays: list[float], period: int) -> float:
    """The median of the frames' delays, which wrap round the period."""
    wander = np.array([math.remainder(delay - delays[0], period) for delay in delays])
    if (drift := np.ptp(wander)) > _STEADY_DELAY:
        note(name, f"the delay drifts by {drift:.1f} samples in this recording: use the calibration with sync")
    return delays[0] + float(np.median(wander))


@on_one_thread
def calibrate(
    sequences: Sequences,
    source: Source,
    *,
    sample_rate: float | None = None,
    period: int | None = None,
    oversample: int = 1,
    antennas: Sequence[float] | None = None,
    transmit_antennas: Sequence[float] | None = None,
    start_time: float | None = None,
    reach: float | None = None,
    format: str | None = None,
    channel: int | None = None,
) -> Calibration:
    """Learn a radio's delay and frequency response from a recording of a cable, the leakage or one strong reflector.

    The strongest path becomes delay 0. Other fixed echoes are left out of the response, so a detector still finds them.

    Parameters
    ----------
    sequences : SequenceSet, path or built-in name
        What was sent.
    source : path or complex array of shape (samples,) or (channels, samples)
        Ten frames or more, with no clipping.
    sample_rate : float, optional
        In Hz. By default the recording's own. The calibration is refused at any other rate.
    period, oversample, antennas, transmit_antennas, start_time, format, channel
        As for `detect`. Every channel is learned, with its phase, unless `channel` picks one. With
        `transmit_antennas`, so is the phase of each transmitter.
    reach : float, optional
        Echoes within so many samples of the strongest path belong to the radio, and those beyond are targets. Ripple
        in a response is an echo too, so by default two kinds count as the radio's: a pair that lies evenly on both
        sides of the strongest path, and a near, strong one: over -26 dB within 4 samples, rising to -20 dB at 8. An
        echo within 1 to 4 samples cannot be told from the response at all: the more the radio's gain bends over the
        band, the further that goes.

    Returns
    -------
    Calibration
        Give it to a detector or a sounder as `calibration=`, or `.save(path)` it. It has `delay` in the radio's
        samples, `response` over the band in rising frequency, and `snr_db` for one frame. Its `scene` lists the other
        echoes that were seen, as the arrays `delays`, `gains` and `is_target`.

    Examples
    --------
    >>> cable = flagcore.simulate("n1024", [(0, 0, 60)], frames=20, hardware_delay=46.5)
    >>> round(flagcore.calibrate("n1024", cable).delay, 1)
    46.5
    """
    flags = load(sequences)
    reach = None if reach is None else real("reach", reach, 0, MAX_PERIOD)
    recording = open_source(source, format, real=flags.plain)
    rate = _sample_rate(recording, sample_rate)
    lag = _start_lag(recording, start_time, rate)
    period = check_period(flags, period)
    oversample = check_oversample(oversample, period)
    places = check_places("antennas", antennas) or ()
    senders = len(check_places("transmit_antennas", transmit_antennas) or [0])
    if senders > flags.count:
        raise OptionError("transmit_antennas", f"has {senders} positions, but the set has {flags.count} sequence(s)")
    channels = recording.pick(channel, len(places))
    if channel is None and not places and recording.channels <= MAX_ANTENNAS:
        channels = list(range(recording.channels))

    waveforms = Waveforms(flags, period, rows=flags.transmit[:1] if senders > 1 else None)
    stream_period = period * oversample
    sync = Sync(waveforms, Decimator(flags.frame_length, oversample, 0, len(channels)), len(channels), stream_period, 1)
    average = _Average(sync, stream_period)
    average.take(GapChecker(recording.name, waveforms, period, oversample)(recording.events(channels)))
    try:
        _check(average, sync.window.end, stream_period)
        learned, gains = _learn(flags, average, senders, max(len(places), 1), reach)
    except FlagError as error:
        raise FlagError(f"{recording.name}: {error}") from None

    if average.jump:
        note(recording.name, f"{average.jump}. Only the part before the overflow is used")
    delay = _usual_delay(recording.name, average.delays, stream_period) + (lag or 0)
    return Calibration(
        learned[0].response if len(learned) == 1 else np.array([each.response for each in learned]),
        fingerprint(flags),
        rate,
        oversample,
        (delay + 0.5) % stream_period - 0.5,  # A delay just under 0 stays there.
        max(each.noise_gain for each in learned),
        tuple(np.angle(gains).tolist()),
        10 * math.log10(learned[0].snr),
        start_lag=lag,
        scene=learned[0].scene,
    )
