"""`Sounder` and `sound`: a stream of samples in, the channel's taps out."""

import contextlib
import dataclasses
import itertools
import math
from collections.abc import Callable, Generator
from typing import Any

import numpy as np
import scipy.fft

from .._common.checks import FlagError, OptionError, require_memory
from .._common.files import PathLike
from .._common.options import SoundOptions, StreamOptions, pop_reading, takes
from .._common.stateful import advances, serialised
from .._compute.threads import on_one_thread
from .._echo.ramps import delayed
from .._frames.framing import Frames
from .._frames.sync import Sync
from .._recordings.sources import Source
from .._sequences.sets import Sequences, SequenceSet, load
from .._stream.receiver import Receiver
from .._stream.settings import Settings, settle
from . import files, statistics
from .analysis import Analysis
from .channel import Channel
from .cleaning import Cleaner
from .guide import ChannelGuide, FirstPathFinder
from .kept import EvenSample
from .solvers import solver_for
from .spectra import segment_frames
from .survey import free_limits, limits_of, surveyed
from .zone import default_region, delays_of, refuse_twins

_MOST_ANALYSED = 2**22  # Taps. The statistics of a longer stream rest on runs of frames that are spread over it.
_MOST_SHOWN = 2**20  # Taps, in `Sounder.channel`.
_FEWEST_SHOWN = 256  # Snapshots
_NARROW = "the waveform fills only a part of the band: each path covers several taps"
_SINGLE_OCTAVES = 110  # complex64 holds 2^-126 to 2^128. A stream that is further from 1 gets complex128 taps.
_MOST_OCTAVES = 60  # By which a frame counts as louder than the others. More would overflow.
_PULSED = "the waveform is silent for a part of its period, and the taps there are guesses: use max_doppler=0"


def _columns(pieces: list[np.ndarray]) -> dict[str, Any]:
    return {name: np.concatenate([each[name] for each in pieces]) for name in ("taps", "sample", "time_s")}


def _snapshot_dtype(precision: str, shape: tuple[int, ...]) -> np.dtype:
    return np.dtype([("sample", "i8"), ("time_s", "f8"), ("taps", precision, shape)])


def _give_one_gain(frames: np.ndarray) -> int:
    """Each came with the stream's gain of its time. Bring all to that of the middle one, and return its exponent."""
    exponent = int(np.sort(frames["exponent"])[len(frames) // 2])
    if (octaves := (exponent - frames["exponent"]).clip(max=_MOST_OCTAVES)).any():
        frames["taps"] *= np.exp2(octaves)[:, None, None, None]
        frames["noise"] *= np.exp2(2 * octaves)
    return exponent


def _settle(flags: SequenceSet, options: dict[str, Any]) -> Settings:
    if unknown := set(options) - {field.name for field in dataclasses.fields(StreamOptions)}:
        raise FlagError(f"unknown sounding option: {', '.join(sorted(unknown))}")
    if (settings := settle(flags, options)).row < 0:
        raise OptionError("sequence", "must be a single sequence: to sound several at once, give transmit_antennas")
    return settings


class Sounder(Receiver):
    """Measures a channel's taps in a stream that arrives in chunks. For a whole array or recording, use `sound`.

    `process` takes complex samples of shape (samples,) or, with `antennas`, (channels, samples). It returns a record
    for each snapshot of the channel, with its `sample` in the stream, its `time_s` and its complex `taps`. `channel()`
    gives the statistics so far. By default the set's whole zone is sounded, or as much as can be set up in seconds.

    Parameters
    ----------
    sequences : SequenceSet, path or built-in name
        What was transmitted.

    Attributes
    ----------
    delay : numpy.ndarray
        The taps' delays, in samples.
    snapshots : int
        How many snapshots each frame gives.

    Examples
    --------
    >>> sounder = Sounder("n1024", min_delay=0, max_delay=7, max_doppler=0)
    >>> sounder.process(simulate("n1024", [(3, 0, 50)], frames=4))["taps"].shape
    (4, 8)
    """

    @takes(StreamOptions)
    def __init__(self, sequences: Sequences, **options: Any) -> None:
        flags = load(sequences)
        whole = _settle(flags, options)
        region = default_region(whole.region, free_limits(options), whole.layout.senders, whole.waveforms())
        settings = _settle(flags, options | limits_of(region))
        waveforms = settings.waveforms()
        refuse_twins(waveforms, region)
        delays = delays_of(region)[: flags.frame_length]
        rows = list(range(settings.row, settings.row + settings.layout.senders))
        self._solver = solver = solver_for(waveforms, rows, delays, region.max_doppler)
        self.delay = np.array(delays)
        self.max_doppler = region.max_doppler
        self.snapshots = len(solver.instants)
        self._step = flags.length / self.snapshots if self.snapshots > 1 else settings.period  # Between snapshots.
        self._segment = segment_frames(self.snapshots, joined=flags.periodic or self.snapshots == 1)

        # From the solver's gains, on a waveform of unit energy, to those on each row at unit mean power.
        norms = np.linalg.norm(flags.transmit[rows], axis=1) / waveforms.norms[rows]
        self._gains = (norms / math.sqrt(flags.frame_length)).astype(np.float32)[:, None]
        pairs = (settings.layout.channels, len(rows)) if settings.antennas or settings.transmit_antennas else ()
        self._taps_shape = (*pairs, len(delays))
        self._dtype = _snapshot_dtype("c8", self._taps_shape)
        fitted = self.snapshots, settings.layout.elements, len(solver.fitted)
        self._frame_dtype = np.dtype([("number", "i8"), ("exponent", "i8"), ("noise", "f8"), ("taps", "c8", fitted)])

        # With clutter, the taps lack the fixed paths. Sync then follows the direct path, as it does for a detector.
        self._first_path = FirstPathFinder(settings) if settings.sync and not settings.clutter else None
        super().__init__(settings)
        self._remember(flags, **{name: getattr(settings, name) for name in {*options, *limits_of(region)}})

    def _begin(self) -> None:
        super()._begin()
        settings, solver = self._settings, self._solver
        self._frames = EvenSample(self._segment, _MOST_ANALYSED // math.prod(self._frame_dtype["taps"].shape))
        self._shown = EvenSample(1, max(_MOST_SHOWN // math.prod(self._dtype["taps"].shape), _FEWEST_SHOWN))
        self._sounded = 0
        self._tap_power, self._tap_noise = np.zeros(len(self.delay)), np.zeros(len(self.delay))
        self._cleaners = [Cleaner(solver, self._chain.task.waveforms.pulsed) for _ in range(settings.layout.channels)]
        self._guide: ChannelGuide | None = None
        if self._first_path and isinstance(self._chain.framer, Sync):
            self._guide = ChannelGuide(self._first_path, solver, self._step, settings.sequences.length)
            self._chain.framer.guide = self._guide
        self._watchman.sounding = solver.leaks and not (settings.sync or settings.clutter)
        if self._solver.ridge:
            self.warn(_NARROW)
        if self._chain.task.waveforms.pulsed and self.snapshots > 1:
            self.warn(_PULSED)

    @advances
    @on_one_thread
    def process(self, samples: np.ndarray) -> np.ndarray:
        """Take the stream's next samples, any number of them. Returns the snapshots of the frames that they complete.

        Each record has `sample`, `time_s` and `taps`, as `Channel` describes them.
        """
        chain, records = self._chain, []
        for some in self._pieces(samples):
            # Clutter is learned from what the search leaves. Without it, nothing need be searched.
            for frames in (batch[0] for batch in chain(some)) if self._settings.clutter else chain.frames(some):
                records.append(self._sound(frames))
        return np.concatenate(records) if records else np.zeros(0, self._dtype)

    def _fit(self, frames: Frames) -> tuple[np.ndarray, np.ndarray]:
        """The weights and the noise power of each frame's channels in turn, with interference taken out."""
        looks = frames.samples.reshape(-1, frames.samples.shape[-1])
        if frames.late:
            looks = scipy.fft.ifft([delayed(spectrum, frames.late) for spectrum in scipy.fft.fft(looks)])
        weights, noise = self._solver.fit(looks)
        for index, (look, clean) in enumerate(zip(looks, itertools.cycle(self._cleaners))):
            weights[index], noise[index] = clean(look, weights[index], noise[index])
        return weights, noise

    def _by_frame(self, taps: np.ndarray) -> np.ndarray:
        """From [look, instant, row, delay] to [frame, instant, channel, row, delay]."""
        return taps.reshape(-1, self._settings.layout.channels, *taps.shape[1:]).swapaxes(1, 2)

    def _sound(self, frames: Frames) -> np.ndarray:
        count, solver, settings = len(frames.numbers), self._solver, self._settings
        if not (count and frames.searched):
            self._health.count_frames(count, 0)
            return np.zeros(0, self._dtype)
        with np.errstate(all="ignore"):
            weights, noises = self._fit(frames)
            best = self._by_frame(solver.best_taps(weights, noises) * self._gains)
            linear = self._by_frame(solver.taps(weights))
        noise = noises.reshape(count, -1).mean(axis=1)
        valid = np.isfinite(noise)
        self._health.count_frames(int(valid.sum()), int(count - valid.sum()))
        self._watchman.see_lock()
        precision = "c16" if abs(self._gain.exponent) > _SINGLE_OCTAVES else "c8"
        records = np.zeros(valid.sum() * self.snapshots, _snapshot_dtype(precision, self._taps_shape))
        if not len(records):
            return records
        places = (frames.starts[valid, None] + settings.oversample * solver.instants).ravel() + settings.offset
        records["sample"] = places
        records["time_s"] = self._timeline.clock.times(places)
        taps = best[valid].reshape(records["taps"].shape)
        records["taps"] = taps.astype(complex) / self._gain.factor if self._gain.exponent else taps
        self._shown.add(records)
        self._take_in(frames.numbers[valid], linear[valid], noise[valid])
        return records

    def _take_in(self, numbers: np.ndarray, taps: np.ndarray, noise: np.ndarray) -> None:
        """The solver's taps[frame, instant, channel, row, fitted delay], for the statistics, sync and the status."""
        solver = self._solver
        kept = np.empty(len(numbers), self._frame_dtype)
        kept["number"] = numbers
        kept["exponent"] = self._gain.exponent
        kept["noise"] = noise
        kept["taps"] = (taps * self._gains).reshape(kept["taps"].shape)
        framer = self._chain.framer
        if (guide := self._guide) and isinstance(framer, Sync) and framer.coasting:
            for frame in zip(numbers.tolist(), taps.reshape(kept["taps"].shape), noise.tolist(), strict=True):
                guide.see(*frame)
        self._frames.add(kept)
        self._sounded += len(kept)
        self._health.noise_power = float(noise[-1])
        if not self._watchman.heard:
            self._tap_power += np.mean(np.abs(taps[..., solver.wanted]) ** 2, axis=(1, 2, 3)).sum(axis=0)
            self._tap_noise += noise.sum() * solver.tap_noise[:, solver.wanted].mean(axis=0)
            looks = self._sounded * self._settings.layout.elements * statistics.independent_looks(solver.noise_shape)
            self._watchman.heard = bool(statistics.without_noise(self._tap_power, self._tap_noise, looks).any())

    def stream(
        self,
        source: Source,
        *,
        format: str | None = None,
        channel: int | None = None,
        output: PathLike | None = None,
        progress: Callable[[float, float], None] | None = None,
    ) -> Generator[np.ndarray, None, None]:
        """Go through a whole recording or array, as `Detector.stream` does. Yields snapshots as they come.

        `output` names a .npz or .mat file for all of them, and for the statistics. Memory does not grow with it.
        """
        recording, events = self._open(source, format, channel)
        with files.writing(output) if output else contextlib.nullcontext() as writer:
            for samples in self._follow(recording, events, progress):
                records = self.process(samples)
                if writer:
                    writer.add(**_columns([records]))
                yield records
            if writer:
                writer.finish(self.channel()._summary())

    @serialised
    @on_one_thread
    def channel(self) -> Channel:
        """The statistics of the stream so far. Of a long stream, `taps` holds evenly spaced snapshots, and not all."""
        settings, scale = self._settings, self._timeline.scale()
        if not self._sounded:
            why = "sync found no direct path" if settings.sync else "the source holds no whole, finite frame"
            if settings.clutter:
                why += ", beyond those that clutter learns from"
            raise FlagError(f"there is no snapshot of the channel: {why}")
        first, last = self.delay[0] - 0.5, self.delay[-1] + 0.5
        if self._guide and self.delay[0] <= 0:  # A path that had faded when sync locked may lie just before delay 0.
            first = min(first, self._solver.fitted[0] - 0.5)
        gain = float(np.sqrt(np.mean(self._gains**2)))
        jammed = np.mean([cleaner.jammed for cleaner in self._cleaners], axis=0) / self._sounded
        frames = self._frames.records()
        if self._guide and (trusted := self._guide.is_trusted(frames["number"])).any():
            frames = frames[trusted]
        exponent = _give_one_gain(frames)
        analysis = Analysis(frames, self._solver, gain, self._segment, (first, last), jammed)
        return Channel(
            **_columns([self._shown.records()]),
            **analysis.results(self._step, settings.sequences.length, exponent),
            delay=self.delay,
            range_m=self.delay * scale.range_m + settings.baseline / 2,
            _length=settings.sequences.length,
            _oversample=settings.oversample,
            _scale=scale,
        )

    @classmethod
    def for_recording(cls, sequences: Sequences, source: Source, **options: Any) -> "Sounder":
        """A sounder whose delays and Dopplers, where they are left out, hold the paths at the start of this source.

        It takes the options of `sound`, and reads nothing from a source that can be read only once.
        """
        reading = pop_reading(options)
        flags = load(sequences)
        return cls(flags, **surveyed(_settle(flags, options), source, options, reading))


@takes(SoundOptions)
def sound(sequences: Sequences, source: Source, **options: Any) -> Channel:
    """Measure the channel in a recording or an array: its taps over time, and their statistics.

    Parameters
    ----------
    sequences : SequenceSet, path or built-in name
        What was transmitted.
    source : path or complex array of shape (samples,) or (channels, samples)
        What was received.

    Returns
    -------
    Channel
        `taps` is complex, of shape (snapshots, delays) or, with antennas, (snapshots, receivers, transmitters, delays).
        Its axes are `time_s` and `delay`, in samples. `mean_delay` and `rms_delay_spread` are in samples,
        `mean_doppler` and `rms_doppler_spread` in bins, and `in_units()` gives them in seconds and hertz. It also has
        `power_delay_profile`, `scattering`, `spectrogram(delay)` and `save(path)`.

    Examples
    --------
    Two paths of equal power, four samples apart:

    >>> samples = simulate("n1024", [(1, 0, 50), (5, 0, 50)], frames=4)
    >>> channel = sound("n1024", samples, min_delay=0, max_delay=7, max_doppler=0)
    >>> channel.taps.shape, round(float(channel.rms_delay_spread), 1)
    ((4, 8), 2.0)
    """
    sounder = Sounder.for_recording(sequences, source, **options)
    pieces, size = [], 0
    for records in sounder.stream(source, **pop_reading(options)):
        pieces.append(records)
        size += records.nbytes
        require_memory(2 * size, "keeping every snapshot (Sounder.stream writes them to a file instead)")
    return dataclasses.replace(sounder.channel(), **_columns(pieces))
