"""The method for one frame, top to bottom: filter both streams, cancel the clutter, search, and report."""

import functools
import math
from typing import NamedTuple

import numpy as np

from .._clean.learned import Leakage, LearnedClutter
from .._compute.kernel import inner_kernel
from .._compute.lanes import LANES, aligned, put, take
from .._echo.layout import Layout
from .._fit.solution import Solution
from .._frames.framing import Frames
from .._radio.calibration import Calibration
from .._radio.clutter import notch
from .._report.reporter import Report, Reporter
from .._stream.settings import Settings
from .band import Band, exponent_of, low_pass
from .cut import Cut
from .framing import Pair
from .pursuit import SentPursuit, SentTask
from .reference import SentReference, SentWaveforms
from .sent import Sent
from .settings import TAPS_NOTCH
from .taps import Taps

_PILOT = 2e4  # The energy, in noise powers, from which the clutter can show phase noise.
_WIDTHS_IN_AN_OCTAVE = 3  # A search serves the main lobes within 12 % of its own, which moves pfa by as much.
_FAINTEST_GAIN = 1e-4  # A channel is not raised where its power gain is far under this.
_KEPT_SAMPLES = 2**20  # In the frames of the searches that are kept.


class Search(NamedTuple):
    task: SentTask
    pursuit: SentPursuit
    reporter: Reporter


class Searched(NamedTuple):
    """It holds until the next frame. Its records are in the user's units, and its solution in the fit's."""

    frames: Frames
    solution: Solution
    report: Report
    task: SentTask
    explained: float  # The share of what was heard that the clutter and the echoes make up.
    clutter_delay: int  # Of the strongest fixed path with the radio's own delay, or just that delay.
    has_twins: bool  # What was sent repeats within the zone.


class Result(NamedTuple):
    pair: Pair
    exponent: int | None  # Levels are behind a gain of 2^exponent. None if either stream's samples are not finite.
    input_power: float = 0.0
    searched: Searched | None = None  # None too if either stream is silent.


@inner_kernel
def _subtract(planes: np.ndarray, samples: np.ndarray) -> None:
    for n in range(0, len(samples), LANES):
        put(samples, n, take(samples, n) - take(planes, n))


def _matching(calibration: Calibration | None, channels: int) -> list[np.ndarray | None]:
    """For each channel, the response that makes it like the first."""
    if calibration is None:
        return [None] * channels
    first, *others = calibration.responses[:channels]
    return [None] + [first * other.conj() / (np.abs(other) ** 2 + _FAINTEST_GAIN) for other in others]


class FrameSearch:
    """One worker's. A frame's result depends on no other frame."""

    def __init__(self, settings: Settings, cut: Cut) -> None:
        self._settings = settings
        self._cut = cut
        self._region = cut.to_fit(settings.region)
        self._channels = settings.layout.channels
        filters = [low_pass(cut.reach, response=each) for each in _matching(settings.calibration, self._channels)]
        self.band = Band(cut, cut.lead, cut.size, filters)
        self.sent = Sent(cut, self._region.max_doppler, settings.calibration)
        self._taps = Taps(self.sent, cut) if settings.clutter else None
        self._samples = aligned((1, self._channels, cut.size), np.complex64)
        self._clutter = aligned((self._channels, 2, cut.size + 2 * LANES))
        self.search_for = functools.lru_cache(max(min(_KEPT_SAMPLES // cut.size, 32), 2))(self._new_search)

    def _new_search(self, widths: tuple[float, float]) -> Search:
        """The threshold and the size of a cell rest on the main lobe, so each shape of that has a search of its own."""
        settings, cut = self._settings, self._cut
        zone = cut.taps // 2, math.ceil(self._region.max_doppler)
        waveforms = SentWaveforms(self.sent, cut, zone, widths)
        reference = SentReference(self.sent, waveforms, settings.clutter)
        task = SentTask(
            waveforms,
            reference,
            reference,
            self._region,
            row=0,
            pfa=settings.pfa,
            max_targets=settings.max_targets,
            dynamic_range=10 ** (settings.dynamic_range / 10),
            layout=Layout(spacing=cut.size, channels=self._channels),
            notch=max(TAPS_NOTCH, notch(settings.clutter_frames) / cut.bin) if settings.clutter else 0.0,
        )
        return Search(task, SentPursuit(task, self.sent, cut, self._taps), Reporter(task, settings.antennas, None))

    def __call__(self, pair: Pair) -> Result:
        exponent, sent_exponent = exponent_of(pair.heard), exponent_of(pair.sent)
        if exponent is None or sent_exponent is None:
            return Result(pair, None)
        energy = 0.0
        for channel, heard in enumerate(pair.heard):
            energy += self.band.load(heard, exponent)
            self.band.write(self._samples[0, channel], which=channel)
        input_power = energy / pair.heard.size
        if not (energy and self.sent.load(pair.sent, sent_exponent)):
            return Result(pair, exponent, input_power)

        clutter, clutter_energy, clutter_delay = self._cancel_clutter()
        steps = np.rint(_WIDTHS_IN_AN_OCTAVE * np.log2(self.sent.ambiguity.widths))
        task, pursuit, reporter = self.search_for(tuple((2 ** (steps / _WIDTHS_IN_AN_OCTAVE)).tolist()))
        solution = pursuit(self._samples, clutter)

        frames = Frames(np.array([pair.number]), np.array([pair.number * self._cut.length]), self._samples)
        report = reporter(solution, frames)
        self._to_users_units(report.records, np.ldexp(self.sent.gain, sent_exponent - exponent))
        left = solution.residuals.levels["energy"][0] / (solution.input_energy[0] + clutter_energy + 1e-300)
        searched = Searched(frames, solution, report, task, 1 - left, clutter_delay, pursuit.search.has_twins)
        return Result(pair, exponent, input_power, searched)

    def _cancel_clutter(self) -> tuple[LearnedClutter | None, float, int]:
        """Returns the clutter as a pilot for the radio's phase, its energy, and its strongest path's delay."""
        if not self._taps:
            return None, 0.0, self._cut.offset
        self._taps.start()
        fits = [self._taps.fit(samples) for samples in self._samples[0]]
        for fit, planes, samples in zip(fits, self._clutter, self._samples[0], strict=True):
            fit.write(planes)
            _subtract(planes, samples)
        strongest = max(fits, key=lambda fit: fit.energy)
        energy = sum(fit.energy for fit in fits)
        parts = self._samples.view(np.float32).ravel()
        if strongest.energy < _PILOT * np.dot(parts, parts) / self._samples.size:
            return None, energy, strongest.delay
        leakage = Leakage.of(self._clutter, self._clutter, self._cut.size, float(strongest.delay - self._cut.lead))
        return LearnedClutter(leakage), energy, strongest.delay

    def _to_users_units(self, records: np.ndarray, gain: float) -> None:
        """From those of the searched samples to the whole frame's. `gain` makes an amplitude that over `sent`."""
        cut = self._cut
        frames = cut.span // cut.length
        to_frame_start = np.exp(-2j * np.pi * records["doppler"] * cut.lead / cut.size)
        amplitudes = (records["amplitude_re"] + 1j * records["amplitude_im"]) * to_frame_start * gain
        records["amplitude_re"], records["amplitude_im"] = amplitudes.real, amplitudes.imag
        records["delay"] += cut.origin
        records["doppler"] *= cut.bin
        records["doppler_std"] *= cut.bin
        records["snr_db"] += 10 * math.log10(self.sent.energy / frames)
        records["frames"] = frames
