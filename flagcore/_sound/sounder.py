"""`Sounder` and `sound`: a stream of samples in, the channel's taps out."""

import contextlib
import dataclasses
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
from .._recordings.sources import Source
from .._sequences.sets import Sequences, load
from .._stream.receiver import Receiver
from .._stream.settings import settle
from . import files, statistics
from .averages import Averages
from .channel import Channel
from .solvers import solver_for

_NARROW = "the waveform fills only a part of the band: a path covers several taps, which widens the delay spread"
_BEYOND_TAPS = "the input lies beyond 1e-38 to 1e38, which is all that complex64 taps can hold: scale it"
_PULSED = "the waveform is silent for a part of its period, and the taps there are guesses: use max_doppler=0"


def _columns(pieces: list[np.ndarray]) -> dict[str, Any]:
    return {name: np.concatenate([each[name] for each in pieces]) for name in ("taps", "sample", "time_s")}


class Sounder(Receiver):
    """A streaming channel sounder. `delay` holds the taps' delays, and `snapshots` is how many a frame gives.

    >>> sounder = Sounder("radio4096", min_delay=0, max_delay=24, max_doppler=8)
    >>> snapshots = sounder.process(samples)
    """

    @takes(StreamOptions)
    def __init__(self, sequences: Sequences, **options: Any) -> None:
        if unknown := set(options) - {field.name for field in dataclasses.fields(StreamOptions)}:
            raise FlagError(f"unknown sounding option: {', '.join(sorted(unknown))}")
        flags = load(sequences)
        if (settings := settle(flags, options)).row < 0:
            raise OptionError("sequence", "must be one row: to sound several at once, give transmit_antennas")
        region, waveforms = settings.region, settings.waveforms()
        delays = range(math.floor(region.min_delay), math.ceil(region.max_delay) + 1)[: flags.frame_length]
        rows = list(range(settings.row, settings.row + settings.layout.senders))
        self._solver = solver = solver_for(waveforms, rows, delays, region.max_doppler)
        self.delay, self.snapshots = np.array(delays), len(solver.instants)
        self._gains = (
            np.linalg.norm(flags.transmit[rows], axis=1) / waveforms.norms[rows] / math.sqrt(flags.frame_length)
        )[:, None]
        paths = (settings.layout.channels, len(rows)) if settings.antennas or settings.transmit_antennas else ()
        self._dtype = np.dtype([("sample", "i8"), ("time_s", "f8"), ("taps", "c8", (*paths, len(delays)))])
        super().__init__(settings)
        self._remember(flags, **{name: getattr(settings, name) for name in options})

    def _begin(self) -> None:
        super()._begin()
        settings = self._settings
        self._averages = Averages(self._solver, len(self.delay), settings.sequences.periodic or self.snapshots == 1)
        self._watchman.sounding = self._solver.leaks and not (settings.sync or settings.clutter)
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

    def _sound(self, frames: Frames) -> np.ndarray:
        count, channels, size = frames.samples.shape
        if not (count and frames.searched):
            self._health.count_frames(count, 0)
            return np.zeros(0, self._dtype)
        looks = frames.samples.reshape(-1, size)
        with np.errstate(all="ignore"):
            if frames.late:
                looks = scipy.fft.ifft([delayed(spectrum, frames.late) for spectrum in scipy.fft.fft(looks)])
            taps, noise = self._solver(looks)
            taps = (taps * self._gains.astype(np.float32)).reshape(-1, count, channels, *taps.shape[2:]).swapaxes(2, 3)
        valid = np.isfinite(noise := noise.reshape(count, channels).mean(axis=1))
        self._health.count_frames(int(valid.sum()), int(count - valid.sum()))
        self._watchman.see_lock()
        records = np.zeros(valid.sum() * self.snapshots, self._dtype)
        if len(records):
            self._health.noise_power = float(noise[valid][-1])
            settings = self._settings
            taps, noise = self._at_own_scale(taps[:, valid], noise[valid])
            places = (frames.starts[valid, None] + settings.oversample * self._solver.instants).ravel()
            records["sample"], records["time_s"] = (
                places + settings.offset,
                self._timeline.clock.times(places + settings.offset),
            )
            with np.errstate(over="ignore"):
                records["taps"] = taps[-1].reshape(records["taps"].shape)
            noises = np.outer(noise, np.mean(self._solver.tap_noise * self._gains**2, axis=0))
            linear = taps[0].reshape(len(noise), self.snapshots, -1, len(self.delay))
            self._averages.add(frames.numbers[valid], linear, noises, records)
            self._watchman.heard = self._watchman.heard or bool(self._profile(1.0).any())
        return records

    def _at_own_scale(self, taps: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Undo the stream's gain, in double precision, which can hold the squares at any scale."""
        if not self._gain.exponent:
            return taps, noise
        if abs(self._gain.exponent) > -np.finfo(np.float32).minexp:
            self.warn(_BEYOND_TAPS)
        factor = self._gain.factor
        return taps.astype(complex) / factor, noise.astype(float) / factor / factor

    def _looks(self) -> float:
        """How many independent values of noise each tap's mean power rests on."""
        shape = self._solver.noise_shape
        return self._averages.frames * self._settings.layout.paths * len(shape) ** 2 / np.sum(np.abs(shape) ** 2)

    def _profile(self, share: float) -> np.ndarray:
        averages = self._averages
        return statistics.without_noise(averages.power, share * averages.noise, self._looks()) / averages.frames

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
        averages, settings, scale = self._averages, self._settings, self._timeline.scale()
        if not averages.frames:
            why = "sync found no direct path" if settings.sync else "the source holds no whole, finite frame"
            raise FlagError(
                f"there is no snapshot of the channel: {why}"
                + ", beyond those that clutter learns from" * settings.clutter
            )
        kept, noise, length = averages.kept(), averages.noise / averages.frames, settings.sequences.length
        paths = kept["linear"]
        taps = paths.reshape(-1, len(self.delay))
        share = statistics.noise_share(taps, noise, min(self._looks(), len(taps)))
        profile, noise = self._profile(share), share * noise
        mean_delay, delay_spread = statistics.delay_moments(self.delay, profile, noise, taps)

        spectra, held = averages.spectra(), profile > 0
        step = length / self.snapshots if self.snapshots > 1 else settings.period
        doppler = scipy.fft.fftshift(scipy.fft.fftfreq(len(spectra.noise), step / length))
        power, floor, window = (
            scipy.fft.fftshift(each, axes=-1) / max(spectra.snapshots, 1)
            for each in (spectra.power, np.outer(noise, spectra.noise), spectra.window)
        )
        looks = max(spectra.segments / 2, 1) * settings.layout.paths
        spectrum = statistics.without_noise(
            power[held].sum(axis=0), floor[held].sum(axis=0), looks * max(held.sum() / 2, 1)
        )
        mean_doppler, variance = statistics.moments(doppler, spectrum)
        return Channel(
            **_columns([kept["record"]]),
            delay=self.delay,
            range_m=self.delay * scale.range_m + settings.baseline / 2,
            power_delay_profile=profile,
            doppler=doppler,
            doppler_spectrum=spectrum,
            scattering=statistics.without_noise(power, floor, looks),
            noise_power=float(noise.mean()),
            mean_delay=mean_delay,
            rms_delay_spread=delay_spread,
            mean_doppler=mean_doppler,
            rms_doppler_spread=math.sqrt(np.maximum(variance - statistics.moments(doppler, window)[1], 0)),
            coherence_bandwidth=statistics.coherence_bandwidth(profile),
            coherence_time=statistics.coherence_time(spectrum, window, step),
            k_factor_db=statistics.k_factor_db(paths * held, float(noise @ held)),
            _length=length,
            _oversample=settings.oversample,
            _scale=scale,
        )


@takes(SoundOptions)
def sound(sequences: Sequences, source: Source, **options: Any) -> Channel:
    """The channel in a recording or a complex array: its taps over time, and their statistics.

    >>> channel = sound("radio4096", samples, min_delay=0, max_delay=24, max_doppler=8)
    >>> channel.taps.shape, channel.rms_delay_spread
    """
    reading = pop_reading(options)
    sounder, pieces, size = Sounder(sequences, **options), [], 0
    for records in sounder.stream(source, **reading):
        pieces.append(records)
        size += records.nbytes
        require_memory(2 * size, "keeping every snapshot (Sounder.stream writes them to a file instead)")
    return dataclasses.replace(sounder.channel(), **_columns(pieces))
