"""Check the detection options against a set, and work out from them what to look for."""

import dataclasses
import functools
from typing import Any

import numpy as np
import scipy.fft

from .._common.checks import FlagError, OptionError, check_places, one_of, positive, real, require_memory, whole
from .._common.options import METHODS, Options
from .._common.stretch import modelled_stretch
from .._echo.layout import MOST_PATHS, Layout
from .._echo.region import Region
from .._echo.waveforms import Waveforms
from .._fit.reference import Reference
from .._radio.calibration import Calibration
from .._radio.clutter import notch
from .._search.task import Task
from .._sequences.sets import SequenceSet, check_oversample, check_period

MOST_INTEGRATED = 4096

_LONGEST_STRETCHED = 8192  # A longer frame's table takes many seconds, and would serve only up to 4 cm/s in air.
_LARGEST_KEPT = 2**16  # Samples of the waveforms whose tables outlive their detector: 40 MB or so.


@functools.lru_cache(maxsize=6)
def _kept(*key: Any) -> list[tuple[Waveforms, Reference, Reference]]:
    return []


@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings(Options):
    """Options that have been checked against a set, with its defaults filled in."""

    sequences: SequenceSet
    period: int
    calibration: Calibration | None
    row: int  # -1 for all
    region: Region
    layout: Layout

    def options(self) -> dict[str, Any]:
        """The options from which `settle` makes these settings again."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(Options)}

    @property
    def offset(self) -> int:
        """The whole samples of the radio's own delay. They move the frames, and the fraction joins the response."""
        return round(self.calibration.delay) if self.calibration and not self.sync else 0

    def response(self) -> np.ndarray | None:
        """The first channel's gain over the band, in rising frequency."""
        if not (known := self.calibration):
            return None
        fraction = 0 if self.sync else (known.delay - self.offset) / self.oversample
        frequencies = np.fft.fftshift(scipy.fft.fftfreq(self.sequences.frame_length))
        return known.responses[0] * np.exp(-2j * np.pi * fraction * frequencies)

    @property
    def stretch(self) -> float:
        """That which the search follows. Its table holds the walk within one frame, and not from frame to frame."""
        if self.integrate > 1 or self.sequences.length > _LONGEST_STRETCHED:
            return 0.0
        scale = self.sequences.bins(self.sample_rate, self.carrier, self.oversample, self.wave_speed)
        return modelled_stretch(scale, self.sequences.length, self.sequences.max_doppler)

    def _references(self) -> tuple[Waveforms, Reference, Reference]:
        """They take most of the time to set up, and never change. So detectors of the same waveforms share them."""
        flags, response = self.sequences, self.response()
        rows = flags.transmit[: self.layout.senders] if self.transmit_antennas else flags.transmit
        if self.calibration and self.layout.senders > 1:
            rows = rows * np.exp(1j * self.calibration.phases_of(self.layout.senders))[:, None]
        kept = []
        if len(rows) * self.period <= _LARGEST_KEPT:
            shape = flags.length, flags.periodic, flags.max_delay, flags.max_doppler, flags.curtains, self.period
            kept = _kept(shape, rows.shape, rows.tobytes(), response is not None and response.tobytes(), self.stretch)
        if not kept:
            waveforms = Waveforms(flags, self.period, response, rows, self.stretch)
            whole = Reference(waveforms, waveforms.zone)
            kept.append(
                (waveforms, whole, whole if flags.plain else Reference(waveforms, waveforms.zone, peak_only=True))
            )
        return kept[0]

    def waveforms(self) -> Waveforms:
        return self._references()[0]

    def task(self) -> Task:
        return Task(
            *self._references(),
            self.region,
            self.row,
            self.pfa,
            self.max_targets,
            10 ** (self.dynamic_range / 10),
            self.layout,
            float(self.calibration.noise_gain) if self.calibration and not self.sequences.plain else 1.0,
            notch(self.clutter_frames) if self.clutter else 0.0,
        )


def _region(sequences: SequenceSet, options: Options) -> Region:
    def limit(name: str, default: float, low: float, high: float) -> float:
        return real(name, default if getattr(options, name) is None else getattr(options, name), low, high)

    delays, dopplers = sequences.max_delay, sequences.max_doppler
    max_delay, max_doppler = limit("max_delay", delays, -delays, delays), limit("max_doppler", dopplers, 0, dopplers)
    min_delay = limit("min_delay", -max_delay if max_delay >= 0 else -delays, -delays, max_delay)
    return Region(min_delay, max_delay, -max_doppler, max_doppler)


def _layout(sequences: SequenceSet, values: dict[str, Any]) -> Layout:
    channels, senders = len(values["antennas"] or [0]), len(values["transmit_antennas"] or [0])
    if senders > sequences.count:
        raise OptionError(
            "transmit_antennas", f"has {senders} positions, but the set has {sequences.count} sequence(s)"
        )
    if channels * senders > MOST_PATHS:
        raise OptionError("antennas", f"make {channels * senders} virtual elements, over the limit of {MOST_PATHS}")
    if values["transmit_antennas"] and values["sequence"] not in (0, "all"):
        raise OptionError("sequence", "must be 0 with transmit_antennas: each detection combines all sequences")
    layout = Layout(values["integrate"], values["period"], channels, senders)
    if values["method"] == "paper" and layout.frames * layout.elements > 1:
        raise OptionError("method", "paper judges one frame of one channel: it takes no integrate or antennas")
    if values["method"] == "paper" and sequences.plain:
        raise OptionError("method", "paper follows a Flag's curtains, and a plain set has none")
    size, looks = sequences.frame_length, layout.frames * channels
    tables = (sequences.count + 1) * (64 * min(values["period"] / size, 4) + 500 * values["workers"])
    copies = looks * (32 * values["workers"] * (1 + sequences.count / 4) + 64 * values["oversample"] * (looks < 2))
    require_memory(size * (tables + copies), f"integrate={layout.frames}" if layout.frames > 1 else "this detector")
    return layout


def settle(sequences: SequenceSet, given: dict[str, Any]) -> Settings:
    if unknown := set(given) - {field.name for field in dataclasses.fields(Options)}:
        raise FlagError(f"unknown detection option: {', '.join(sorted(unknown))}")
    options = Options(**given)
    values: dict[str, Any] = vars(options) | {
        "method": one_of("method", options.method, METHODS),
        "max_targets": whole("max_targets", options.max_targets, 1, 128),
        "pfa": real("pfa", options.pfa, 1e-30, 0.5),
        "dynamic_range": real("dynamic_range", options.dynamic_range, 1, 200),
        "paper_grid": whole("paper_grid", options.paper_grid, 1, 16),
        "integrate": whole("integrate", options.integrate, 1, MOST_INTEGRATED),
        "antennas": check_places("antennas", options.antennas),
        "transmit_antennas": check_places("transmit_antennas", options.transmit_antennas),
        "clutter_frames": whole("clutter_frames", options.clutter_frames, 4, 10**6),
        "workers": whole("workers", options.workers, 1, 64),
        "baseline": real("baseline", options.baseline, 0, 1e12),
        "period": check_period(sequences, options.period),
    }
    if options.start_time not in (None, "tagged"):
        values["start_time"] = real("start_time", options.start_time, 0, 1e15)
    values["oversample"] = check_oversample(options.oversample, values["period"])
    for name in ("sample_rate", "carrier", "wave_speed"):
        values[name] = None if values[name] is None else positive(name, values[name])
    for name in ("follow_time", "sync", "clutter", "swap_iq"):
        if not isinstance(values[name], int | float | np.bool_) or values[name] not in (True, False):
            raise OptionError(name, f"must be True or False, not {values[name]!r}")
    row = -1 if options.sequence == "all" else whole("sequence", options.sequence, 0, sequences.count - 1)
    layout = _layout(sequences, values)
    values["calibration"] = None
    if options.calibration not in (None, "", False):
        values["calibration"] = known = Calibration.of(options.calibration)
        known.check(sequences, values["oversample"], layout.channels)
        known.check_rate(values["sample_rate"])
    row = 0 if values["transmit_antennas"] else row
    region = _region(sequences, options)
    if sequences.plain:  # Its map holds each frame's responses, and the templates that make them.
        cells = (region.max_delay - region.min_delay + 16) * (2 * region.max_doppler + 5) * sequences.count
        looks = layout.frames * (40 * layout.channels + 20)
        require_memory(cells * values["workers"] * (looks + 60 + 110 * values["clutter"]), "the map of this zone")
    return Settings(**values, sequences=sequences, row=row, region=region, layout=layout)
