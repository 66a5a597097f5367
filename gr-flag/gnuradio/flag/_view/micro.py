"""Micro-Doppler: velocity against time at one range, finer than a frame's bins.

The detections at that range make up the tap there, as a sounder would give it. Its spectrogram over some frames lets a
walker's limbs stand apart from the torso.
"""

import math

import numpy as np
import pyqtgraph as pg
from PyQt5 import QtWidgets

from flagcore.support import spectrogram

from .axes import Axes, colour_bar, extent, heat_image, new_plot
from .clock import Clock

FIELDS = ("frame", "frames", "delay", "doppler", "snr_db", "time_s", "doppler_hz", "amplitude_re", "amplitude_im")
_COLUMNS, _STEP_S, _MOST_KEPT = 200, 0.025, 2**15
_LOOKS, _GATE, _RANGE_DB = 16, 1.0, 35  # Frames to a column, samples to each side of the range, and of the colours.
_MOST_BINS = 64


def tap_of(found: np.ndarray, turns: float, centre: float, instants: int) -> tuple[np.ndarray, np.ndarray]:
    """The sum of some detections at so many `instants` in each frame, less `centre` bins, and their times in frames.

    `turns` is the period over the set's length.
    """
    places = np.arange(int(found["frames"].max()) * instants)
    steps, since = (found["frame"][:, None] * instants + places).astype(np.int64), (places + 0.5) / instants
    cycles = turns * ((found["doppler"][:, None] - centre) * since - centre * found["frame"][:, None])
    values = (found["amplitude_re"] + 1j * found["amplitude_im"])[:, None] * np.exp(2j * np.pi * cycles)
    steps, indices = np.unique(steps.ravel(), return_inverse=True)
    series = np.bincount(indices, values.real.ravel()) + 1j * np.bincount(indices, values.imag.ravel())
    return series[:, None], (steps + 0.5) / instants


class MicroDopplerView(QtWidgets.QWidget):
    """Shows the chosen track, or the range that was typed or clicked on the range-Doppler map."""

    def __init__(self, clock: Clock) -> None:
        super().__init__()
        self._clock = clock
        self._axes, self._places = Axes(), dict[int, float]()  # Each track's delay.
        self.choice, self.distance = QtWidgets.QComboBox(), QtWidgets.QDoubleSpinBox()
        self.choice.addItems(["Strongest echo", "At the range"])
        self.distance.setRange(-1e9, 1e9)
        self.distance.setKeyboardTracking(False)
        self.plot, self.image = new_plot(), heat_image()
        self.plot.addItem(self.image)
        self.bar = colour_bar((-_RANGE_DB, 0), pg.colormap.get("inferno"), "Power under the highest (dB)")
        self.bar.setImageItem(self.image, insert_in=self.plot.getPlotItem())
        controls, column = QtWidgets.QHBoxLayout(), QtWidgets.QVBoxLayout(self)
        for widget in (
            QtWidgets.QLabel("Follow"),
            self.choice,
            self.distance,
            QtWidgets.QLabel("or click on the range-Doppler map"),
        ):
            controls.addWidget(widget)
        controls.addStretch()
        column.addLayout(controls)
        column.addWidget(self.plot)
        self.choice.activated.connect(self._clear)
        self.distance.valueChanged.connect(lambda _: self.choose(self._axes.delay_of(self.distance.value())))
        self.set_axes(self._axes)

    def _clear(self) -> None:
        self.powers, self._dopplers = np.zeros((_COLUMNS, 0)), np.zeros(0)
        self._centre, self._bins = 0.0, 0
        self._recent: np.ndarray | None = None
        self._delay: float | None = None
        self._column, self._changed = 0, True

    def set_axes(self, axes: Axes) -> None:
        self._axes = axes
        self.plot.setLabel("left", axes.speed)
        self.distance.setSuffix(" m" if axes.range_bin_m else " samples")
        self._clear()

    def _show_range(self, delay: float) -> None:
        self.distance.blockSignals(True)
        self.distance.setValue(self._axes.range_of(delay))
        self.distance.blockSignals(False)

    def choose(self, delay: float) -> None:
        """The track at this delay if there is one, and otherwise the range itself."""
        near = [number for number, place in self._places.items() if abs(place - delay) < _GATE]
        self._show_range(delay)
        self.choice.setCurrentIndex(self.choice.findData(near[0]) if near else 1)
        self._clear()

    def set_tracks(self, ranges: dict[int, float]) -> None:
        """The live tracks' ranges in metres, by number."""
        for number in set(self._places) - set(ranges):
            if (index := self.choice.findData(number)) == self.choice.currentIndex():
                self.choice.setCurrentIndex(0)
                self._clear()
            self.choice.removeItem(index)
        for number in sorted(set(ranges) - set(self._places)):
            self.choice.addItem(f"Track #{number}", number)
        self._places = {number: self._axes.delay_of(distance) for number, distance in ranges.items()}

    def _chosen(self, detections: np.ndarray) -> np.ndarray:
        if self.choice.currentIndex():
            self._delay = self._places.get(self.choice.currentData(), self._axes.delay_of(self.distance.value()))
        elif len(detections):
            near = detections if self._delay is None else detections[np.abs(detections["delay"] - self._delay) < _GATE]
            near = near if len(near) else detections
            self._delay = near["delay"][near["snr_db"].argmax()]
        if self.choice.currentIndex() != 1 and self._delay is not None and not self.distance.hasFocus():
            self._show_range(self._delay)
        return np.abs(detections["delay"] - (self._delay or 0)) < _GATE

    def add_detections(self, detections: np.ndarray, times: np.ndarray) -> None:
        if not set(FIELDS) <= set(detections.dtype.names or ()):
            return
        chosen = (
            self._chosen(detections)
            & np.isfinite(times + detections["frame"])
            & (np.abs(detections["frames"] - 2048.5) < 2048)
        )
        found = detections[chosen][list(FIELDS)].astype([(name, float) for name in FIELDS])
        found["time_s"] = times[chosen]
        if self._recent is not None and len(found) and found["time_s"][0] >= self._recent["time_s"][-1]:
            found = np.concatenate([self._recent, found])[-_MOST_KEPT:]
        if len(found):
            self._recent = found[found["time_s"] >= found["time_s"][-1] - _COLUMNS * _STEP_S]
            self._add_columns(self._recent)

    def _add_columns(self, found: np.ndarray) -> None:
        """The view holds every Doppler that was seen, and half a bin more. When they outgrow it, it is made anew."""
        if not (np.ptp(found["frame"]) > 0 and (frame_s := np.ptp(found["time_s"]) / np.ptp(found["frame"])) > 0):
            return
        with np.errstate(all="ignore"):
            turns = np.median(found["doppler_hz"][-9:] / found["doppler"][-9:]) * frame_s
        turns, newest = turns if 0 < turns < 1e6 else 1.0, int(found["time_s"][-1] / _STEP_S)
        low, high = found["doppler"].min() - 0.5 / turns, found["doppler"].max() + 0.5 / turns
        fits = self._bins and 2 * turns * max(high - self._centre, self._centre - low) <= self._bins
        fresh = newest - self._column
        if not (fits or self._bins == _MOST_BINS) or not 0 <= fresh < _COLUMNS:
            self._centre, self._bins = (low + high) / 2, min(math.ceil(1.2 * turns * (high - low)), _MOST_BINS)
            fresh = _COLUMNS
        if not fresh:
            return
        span = max(min(_LOOKS, 256 / self._bins), found["frames"][-1])
        ends = (
            found["frame"][-1] + (np.arange(newest - fresh + 1, newest + 1) * _STEP_S - found["time_s"][-1]) / frame_s
        )
        found = found[found["frame"] + found["frames"] > ends[0] - span]
        series, times = tap_of(found, turns, self._centre, self._bins)
        powers, _, cycles = spectrogram(series, times, span, ends - span / 2, 1 / self._bins)
        # A detection tells of half a bin around it. Further out lie only the repeats of its frames' phases.
        near = (
            np.abs(found["doppler"][:, None] - self._centre - cycles / turns) * turns * found["frames"][:, None] < 0.5
        )
        counts = np.cumsum(np.r_[near[:1] * 0, near], axis=0)
        first, last = (np.searchsorted(found["frame"] + found["frames"] / 2, edge) for edge in (ends - span, ends))
        powers *= (counts[last] - counts[first]) * found["frames"][-1] >= span / 3
        same = fresh < _COLUMNS and powers.shape[1] == self.powers.shape[1]
        earlier = self.powers[fresh:] if same else np.zeros((_COLUMNS - fresh, powers.shape[1]))
        self.powers, self._dopplers = np.concatenate([earlier, np.nan_to_num(powers)]), self._centre + cycles / turns
        self._column, self._changed = newest, True

    def redraw(self) -> None:
        if self._changed and len(self._dopplers) and 0 < (top := self.powers.max()) < np.inf:
            times = np.arange(1 - _COLUMNS, 1) * _STEP_S * self._clock.scale
            held = np.flatnonzero(self.powers.any(axis=0))
            shown = slice(max(held[0] - 1, 0), held[-1] + 2)
            self.image.setImage(10 * np.log10(self.powers[:, shown] / top + 1e-9), levels=(-_RANGE_DB, 0))
            self.image.setRect(extent(times, self._dopplers[shown] * self._axes.scale[1]))
            self.plot.setLabel("bottom", self._clock.label)
        elif self._changed:
            self.image.clear()
        self._changed = False
