"""The options of detection and sounding, defined once for the classes, the functions, the blocks and the commands."""

import dataclasses
import inspect
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Concatenate, ParamSpec, TypeVar

from .files import PathLike

if TYPE_CHECKING:
    from .._radio.calibration import Calibration

METHODS = ("flag", "paper", "exhaustive")
DESIGN_METHODS = ("auto", "free", "lbfgs", "apmm", "hws")
FAMILIES = ("zadoff-chu", "m-sequence", "ofdm")  # Of plain sets.
Keywords = ParamSpec("Keywords")
Result = TypeVar("Result")
Function = TypeVar("Function", bound=Callable[..., Any])


@dataclasses.dataclass(frozen=True, kw_only=True)
class StreamOptions:
    """
    sample_rate, carrier: in Hz, for metres and m/s. By default, what the stream or the recording says.
    wave_speed: in m/s, in place of the speed of light.
    baseline: metres from the transmitter to the receiver, with delay 0 at the direct path.
    sequence: which of the set's sequences to report, from 0, or "all". The detector subtracts the others.
    min_delay, max_delay: in samples, to search less than the set's zone.
    max_doppler: in bins, to search less than the set's zone.
    antennas: the receivers' positions along a line, in wavelengths. Samples then have the shape (channels, samples).
    transmit_antennas: the positions from which sequences 0, 1, ... of the set are sent, in wavelengths.
    period: samples from burst to burst, for an aperiodic set.
    oversample: the number of radio samples for each sample of the sequence.
    swap_iq: exchange I and Q, for a source that has them the wrong way round.
    follow_time: keep the frames on the radio's clock when samples are lost.
    start_time: in seconds on the radio's clock, when the transmitter began frame 0. "tagged" waits to be told.
    sync: take the timing and the CFO from the direct path, for radios with no shared clock.
    calibration: what `calibrate` returned, or the path of its file.
    clutter: learn and subtract the echoes that do not move.
    clutter_frames: frames over which clutter is learned.
    """

    sample_rate: float | None = None
    carrier: float | None = None
    wave_speed: float | None = None
    baseline: float = 0.0
    sequence: int | str = 0
    min_delay: float | None = None
    max_delay: float | None = None
    max_doppler: float | None = None
    antennas: Sequence[float] | None = None
    transmit_antennas: Sequence[float] | None = None
    period: int | None = None
    oversample: int = 1
    swap_iq: bool = False
    follow_time: bool = True
    start_time: float | str | None = None
    sync: bool = False
    calibration: "Calibration | PathLike | None" = None
    clutter: bool = False
    clutter_frames: int = 128


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options(StreamOptions):
    """
    pfa: the probability that a coherent processing interval (CPI) with no echo yields a detection.
    method: "flag", or one of the baselines "paper" and "exhaustive".
    max_targets: the most echoes reported for a frame, up to 128. It also bounds the work for one.
    dynamic_range: in dB. Nothing this far below a frame's strongest echo is reported.
    paper_grid: for method "paper", refine on a grid this many times finer.
    integrate: the number of frames in a CPI.
    workers: threads. The output stays the same.
    """

    pfa: float = 1e-6
    method: str = "flag"
    max_targets: int = 16
    dynamic_range: float = 80.0
    paper_grid: int = 1
    integrate: int = 1
    workers: int = 1


@dataclasses.dataclass(frozen=True, kw_only=True)
class Reading:
    """
    format: the type of raw samples, such as "cf32" or "cs16". It overrides what the file says.
    channel: the one to read from a recording with several, where there are no `antennas`.
    """

    format: str | None = None
    channel: int | None = None


@dataclasses.dataclass(frozen=True, kw_only=True)
class Shedding:
    """
    shed: when a live stream comes too fast, lose whole frames rather than overflow the radio.
    """

    shed: bool = False


@dataclasses.dataclass(frozen=True, kw_only=True)
class SourceOptions(Reading, Options):
    """ """


@dataclasses.dataclass(frozen=True, kw_only=True)
class BlockOptions(Shedding, Options):
    """ """


@dataclasses.dataclass(frozen=True, kw_only=True)
class SoundOptions(Reading, StreamOptions):
    """ """


@dataclasses.dataclass(frozen=True, kw_only=True)
class SounderBlockOptions(Shedding, StreamOptions):
    """ """


def pop_reading(options: dict[str, Any]) -> dict[str, Any]:
    """Take out the options that say how a recording is read."""
    return {field.name: options.pop(field.name, None) for field in dataclasses.fields(Reading)}


def shows(options: Any) -> Callable[[Function], Function]:
    """For a function with `**options`: show each field of the class `options` to help(), with its description."""

    def decorate(function: Any) -> Any:
        own = inspect.signature(function)
        leading = [each for each in own.parameters.values() if each.kind is each.POSITIONAL_OR_KEYWORD]
        function.__signature__ = own.replace(parameters=[*leading, *inspect.signature(options).parameters.values()])
        described = "\n".join(
            filter(None, (inspect.cleandoc(kind.__doc__ or "").strip() for kind in inspect.getmro(options)[-2::-1]))
        )
        function.__doc__ = f"{inspect.cleandoc(function.__doc__ or '')}\n\n{described}".strip()
        return function

    return decorate


def takes(
    options: Callable[Keywords, Any],
) -> Callable[[Callable[..., Result]], Callable[Concatenate[Any, Any, Keywords], Result]]:
    """The same for a function of exactly two arguments, whose options an editor can then show and check too."""
    return shows(options)
