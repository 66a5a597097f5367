"""`Simulator` and `simulate`: a radar's received samples, with no radar."""

import copy
import dataclasses
import logging
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import scipy.fft

from .._common.checks import FlagError, OptionError, check_places, one_of, real, require_memory, whole
from .._common.files import PathLike
from .._common.options import shows
from .._common.records import TRUTH, add_units
from .._common.stateful import Rebuilt, advances, serialised
from .._common.units import decibels
from .._echo.ramps import delayed
from .._recordings.recording import Event, Gap, Retune
from .._recordings.writer import Labels, write_recording
from .._sequences.sets import Sequences, check_oversample, check_period, load, one_period
from . import presets
from .channel import Channel, Echo
from .radio import Radio
from .replay import Measured
from .targets import Targets

_SAME_RATE = 1e-3
_BURIED = 0.01  # Of the noise power.


@dataclasses.dataclass(frozen=True, kw_only=True)
class Scene(Radio):
    """
    sample_rate, carrier: in Hz. Metres, motion and phase noise need them.
    move: each range follows its velocity, within a frame too.
    noise_db: the noise power that each SNR refers to. noiseless: leave the noise itself out.
    seed: of the noise, the phases and a scene's layout.
    wave_speed, baseline, period, oversample, antennas, transmit_antennas: as for `Detector`.
    radio: "b210" or "pluto", for the faults of such a radio.
    scene: "street" adds its targets and sets its radio, and "cable" is that radio on a cable.
    replay: a measured channel, as `sound` returned it or as its file. It is added to the targets, at its own level.
    """

    sample_rate: float | None = None
    carrier: float | None = None
    wave_speed: float | None = None
    baseline: float = 0.0
    move: bool = False
    noise_db: float = 0.0
    noiseless: bool = False
    seed: int = 0
    period: int | None = None
    oversample: int = 1
    antennas: Sequence[float] | None = None
    transmit_antennas: Sequence[float] | None = None
    radio: str | None = None
    scene: str | None = None
    replay: Any = None


@dataclasses.dataclass(frozen=True, kw_only=True)
class Run(Scene):
    """
    frames: how many periods to simulate.
    truth: return (samples, truth), with a record for each target and frame. `score` matches detections with it.
    """

    frames: int = 100
    truth: bool = False


def _settle(given: dict[str, Any]) -> tuple[list[Any], Scene]:
    """A named scene's targets, and the options with the presets filled in."""
    if unknown := set(given) - {field.name for field in dataclasses.fields(Scene)}:
        raise FlagError(f"unknown simulation option: {', '.join(sorted(unknown))}")
    targets: list[Any] = []
    if given.get("scene"):
        targets, options = presets.scene(
            one_of("scene", given["scene"], presets.SCENES), whole("seed", given.get("seed", 0), 0, 2**63)
        )
        given = options | {name: value for name, value in given.items() if value is not None}
    if given.get("radio"):
        given = presets.RADIOS[one_of("radio", given["radio"], presets.RADIOS)] | given
    return targets, Scene(**given)


def _measured(scene: Scene, channels: int, senders: int, noise: float) -> Measured | None:
    """The channel to replay, if it suits the scene."""
    if scene.replay is None:
        return None
    measured = Measured.of(scene.replay)
    if measured.taps.shape[1:3] != (channels, senders):
        receivers, transmitters = measured.taps.shape[1:3]
        shape = f"{receivers} receiver(s) and {transmitters} transmitter(s)"
        raise OptionError("replay", f"has {shape}: give as many antennas and transmit_antennas")
    if abs(measured.sample_rate / (scene.sample_rate or math.nan) - 1) > _SAME_RATE:
        raise OptionError("replay", f"was measured at {measured.sample_rate:g} Hz, not at {scene.sample_rate:g} Hz")
    if measured.power < noise * _BURIED and not scene.noiseless:
        logging.getLogger("flagcore").warning(
            "the replayed channel has a gain of %.0f dB, far under the noise at %.0f dB: lower noise_db",
            *(decibels(measured.power), scene.noise_db),
        )
    return measured


class Simulator(Rebuilt):
    """Simulates a radar's received stream, one period of the sequence at a time. For a whole array, use `simulate`.

    Parameters
    ----------
    sequences : SequenceSet, path or built-in name
        What was transmitted.
    targets : list of tuples or dicts
        A tuple is (delay in samples, Doppler in bins, SNR in dB over one frame). A fourth value selects a sequence of
        the set. A dict has `delay` or `range_m`, `doppler` or `velocity_mps`, and `snr_db`. It may add `sequence`,
        `angle_deg`, `acceleration` in m/s^2, and a `kind`: "point", "walker", "car" or "tree".

    Attributes
    ----------
    size : int
        The samples in one period.
    channels : int
        The number of receivers.

    Examples
    --------
    >>> simulator = Simulator("n1024", [(3.5, -2, 30)])
    >>> (samples,) = simulator.step()
    >>> samples.shape, simulator.truth()["delay"].tolist()
    ((1, 1024), [3.5])
    """

    @shows(Scene)
    def __init__(self, sequences: Sequences, targets: Sequence[Any] = (), **options: Any) -> None:
        flags, (self._scene_targets, scene) = load(sequences), _settle(options)
        period = check_period(flags, scene.period)
        factor = check_oversample(scene.oversample, period)
        scale = flags.bins(scene.sample_rate, scene.carrier, factor, scene.wave_speed)
        self._baseline = real("baseline", scene.baseline, 0, 1e12)
        if scene.move and math.isnan(scale.velocity_mps):
            raise OptionError("move", "needs a sample rate and a carrier")
        places = [check_places(name, getattr(scene, name)) for name in ("antennas", "transmit_antennas")]
        if len(places[1] or ()) > flags.count:
            raise OptionError(
                "transmit_antennas", f"has {len(places[1] or ())} positions, but the set has {flags.count} sequence(s)"
            )
        self.size, self.channels, self.sample_rate, self.carrier = (
            period * factor,
            len(places[0] or [0]),
            scene.sample_rate,
            scene.carrier,
        )
        require_memory(100 * (flags.count + self.channels) * self.size, "this simulation")
        noise = 10 ** (real("noise_db", scene.noise_db, -200, 200) / 10)
        measured = _measured(scene, self.channels, len(places[1] or [0]), noise)
        self._channel = Channel(
            flags,
            period,
            factor,
            noise,
            scene.noiseless,
            scene.seed,
            scene,
            scene.sample_rate,
            places[0] or [0.0],
            places[1],
            measured,
        )
        self._sent = np.array([one_period(row, period, factor) for row in flags.transmit])
        if measured:  # Its taps are gains on rows of unit mean power.
            self._sent *= math.sqrt(flags.frame_length * factor) / np.linalg.norm(self._sent, axis=1, keepdims=True)
        self._scale, self._echoes = scale, list[Echo]()
        self._gains = np.sqrt(noise / factor) / np.linalg.norm(flags.transmit, axis=1)  # Of each row, at 0 dB.
        self._targets, self._start = Targets(flags, scale, bool(scene.move), int(scene.seed), self._baseline), 0
        self._made_from = flags, options | {"replay": measured}
        self.set_targets(targets)

    @serialised
    def set_targets(self, targets: Sequence[Any]) -> None:
        """Takes effect from the next period. It may be called from another thread."""
        self._targets.set([*self._scene_targets, *targets] if self._scene_targets else targets)
        flags, options = self._made_from
        self._remember(flags, copy.deepcopy(targets), **options)

    @advances
    def step(self, sent: np.ndarray | None = None) -> list[np.ndarray | float]:
        """The next period: complex64 pieces of shape (channels, count), and between them the counts of lost samples.

        `sent` is what each transmitter sends in it, of shape (sequences, size). By default that is the set.
        """
        channel, pieces, done = self._channel, list[np.ndarray | float](), 0
        self._echoes = self._targets.step(self.size / (self.sample_rate or math.nan))
        samples = channel(self._sent if sent is None else sent, self._echoes)
        for at, count in channel.radio.drops:
            first, last = max(at - self._start, done), min(at + math.floor(count) - self._start, self.size)
            if first < last:
                fraction = count % 1 * (at >= self._start)
                pieces += [samples[:, done:first], last - first + fraction]
                done, channel.late = last, channel.late + fraction
                if fraction:
                    samples = scipy.fft.ifft([delayed(row, -fraction) for row in scipy.fft.fft(samples)])
        self._start += self.size
        return [piece for piece in (*pieces, samples[:, done:]) if np.size(piece)]

    @serialised
    def truth(self) -> np.ndarray:
        """Where each target was in the latest period, as a detection would have it, with its index as `target`.

        An extended target is given by its centre and its whole energy. The radio's faults and the fixed echoes are
        left out.
        """
        records: np.ndarray = np.zeros(len(self._echoes), TRUTH)
        start = self._start - self.size
        for name, field in (("delay",) * 2, ("doppler",) * 2, ("snr_db",) * 2, ("sequence", "row"), ("angle_deg",) * 2):
            records[name] = [getattr(echo, field) for echo in self._echoes]
        gains = self._gains[records["sequence"]] * 10 ** (records["snr_db"] / 20)
        gains = gains * np.exp(2j * np.pi * np.array(self._channel.turns))
        are_bodies = [echo.parts is not None and bool(np.any(echo.parts[1] != 1)) for echo in self._echoes]
        gains[are_bodies] = complex(math.nan, math.nan)
        records["amplitude_re"], records["amplitude_im"] = gains.real, gains.imag
        records["frame"], records["frames"], records["target"] = start // self.size, 1, np.arange(len(records))
        add_units(records, np.full(len(records), start / (self.sample_rate or math.nan)), self._scale, self._baseline)
        return records

    def save(self, path: PathLike, frames: int, progress: Callable[[float, float], None] | None = None) -> None:
        """Write the next `frames` periods as SigMF, with the gaps and the truth, or as .cf32. - is standard output."""
        frames = whole("frames", frames, 1, 2**40)

        def events() -> Iterator[Event | Labels]:
            yield from [Retune(self.carrier)] if self.carrier else []
            for frame in range(frames):
                pieces = self.step()
                yield Labels(self.truth, sum(piece.shape[1] for piece in pieces if isinstance(piece, np.ndarray)))
                yield from (piece if isinstance(piece, np.ndarray) else Gap(piece) for piece in pieces)
                if progress:
                    progress(frame + 1, frames)

        write_recording(str(path), events(), self.channels, frames * self.size, self.sample_rate)


@shows(Run)
def simulate(sequences: Sequences, targets: Sequence[Any] = (), **options: Any) -> Any:
    """Simulate the echoes of a set in noise.

    The samples are ``y[n] = sum_k a_k s(n - delay_k) exp(j 2 pi doppler_k n / N) + noise[n]``.

    Parameters
    ----------
    sequences : SequenceSet, path or built-in name
        What was transmitted.
    targets : list of tuples or dicts
        A tuple is (delay in samples, Doppler in bins, SNR in dB over one frame). A dict has `delay` or `range_m`,
        `doppler` or `velocity_mps`, and `snr_db`. `Simulator` lists its other keys.

    Returns
    -------
    numpy.ndarray
        complex64, of shape (samples,) or, with `antennas`, (channels, samples).

    Examples
    --------
    >>> simulate("n4096", [(20.3, -4.6, 30)], frames=4).shape
    (16384,)
    """
    frames = whole("frames", options.pop("frames", Run.frames), 1, 2**40)
    wanted, truth = options.pop("truth", False), []
    simulator = Simulator(sequences, targets, **options)
    require_memory(8 * frames * simulator.size * simulator.channels, f"frames={frames}")
    samples, done = np.empty((simulator.channels, frames * simulator.size), np.complex64), 0
    for _ in range(frames):
        for piece in simulator.step():
            if isinstance(piece, np.ndarray):
                samples[:, done : done + piece.shape[1]], done = piece, done + piece.shape[1]
        if wanted:
            truth.append(simulator.truth())
    samples = samples[0, :done] if options.get("antennas") is None else samples[:, :done]
    return (samples, np.concatenate(truth)) if wanted else samples
