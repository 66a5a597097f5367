"""Micro-Doppler: velocity against time at one range, finer than a frame's bins.

Each detection gives a frame's spectrum near its own Doppler. Adding those of some frames in phase gives the spectrum
over that longer time, in which a walker's limbs stand apart from the torso.
"""

import numpy as np
from PyQt5 import QtWidgets

from .axes import Axes, extent, heat_image, new_plot

FIELDS = ("frame", "frames", "delay", "doppler", "snr_db", "time_s", "doppler_hz", "amplitude_re", "amplitude_im")
_COLUMNS, _ROWS, _STEP_S = 200, 256, 0.025
_LOOKS, _GATE, _RANGE_DB = 20, 1.0, 35  # Frames to a column, samples to each side of the range, and of the colours.


def spectrum(found: np.ndarray, dopplers: np.ndarray, turns_a_bin: float) -> np.ndarray:
    """The power at these Dopplers of some frames' detections. `turns_a_bin` is the period over the set's length."""
    frames, group = found["frame"] - found["frame"].min(), found["frames"]
    window = np.sin(np.pi * (frames + 1) / (frames.max() + 2))
    middles = (found["amplitude_re"] + 1j * found["amplitude_im"]) * np.exp(1j * np.pi * found["doppler"] * group)
    apart = (dopplers[:, None] - found["doppler"]) * group
    lobes = np.sinc(apart) * (np.abs(apart) < 0.55)  # Further out, the frames' phases repeat.
    return (
        np.abs(
            np.sum(lobes * np.exp(-2j * np.pi * turns_a_bin * dopplers[:, None] * frames) * (window * middles), axis=1)
        )
        ** 2
    )


class MicroDopplerView(QtWidgets.QWidget):
    """Shows the chosen track, or the range that was typed or clicked on the heat map."""

    def __init__(self) -> None:
        super().__init__()
        self._axes, self._places = Axes(), dict[int, float]()  # Each track's delay.
        self.choice, self.distance = QtWidgets.QComboBox(), QtWidgets.QDoubleSpinBox()
        self.choice.addItems(["Strongest echo", "At the range"])
        self.distance.setRange(-1e9, 1e9)
        self.plot, self.image = new_plot(), heat_image()
        self.plot.addItem(self.image)
        self.plot.setLabel("bottom", "Time (s)")
        controls, column = QtWidgets.QHBoxLayout(), QtWidgets.QVBoxLayout(self)
        for widget in (
            QtWidgets.QLabel("Follow"),
            self.choice,
            self.distance,
            QtWidgets.QLabel("or click on the heat map"),
        ):
            controls.addWidget(widget)
        controls.addStretch()
        column.addLayout(controls)
        column.addWidget(self.plot)
        self.choice.activated.connect(self._clear)
        self.distance.valueChanged.connect(lambda _: self.choose(self.distance.value() / self._axes.scale[0]))
        self.set_axes(self._axes)

    def _clear(self) -> None:
        self.powers, self._dopplers = np.zeros((_COLUMNS, _ROWS)), np.zeros(0)
        self._recent: np.ndarray | None = None
        self._delay: float | None = None
        self._column, self._changed = 0, True

    def set_axes(self, axes: Axes) -> None:
        self._axes = axes
        self.plot.setLabel("left", axes.speed)
        self.distance.setSuffix(" m" if axes.range_bin_m else " samples")
        self._clear()

    def choose(self, delay: float) -> None:
        """The track at this delay if there is one, and otherwise the range itself."""
        near = [number for number, place in self._places.items() if abs(place - delay) < _GATE]
        self.distance.blockSignals(True)
        self.distance.setValue(delay * self._axes.scale[0])
        self.distance.blockSignals(False)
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
        self._places = {number: distance / self._axes.scale[0] for number, distance in ranges.items()}

    def _chosen(self, detections: np.ndarray) -> np.ndarray:
        if self.choice.currentIndex():
            self._delay = self._places.get(self.choice.currentData(), self.distance.value() / self._axes.scale[0])
        elif len(detections):
            near = detections if self._delay is None else detections[np.abs(detections["delay"] - self._delay) < _GATE]
            near = near if len(near) else detections
            self._delay = near["delay"][near["snr_db"].argmax()]
        return detections[np.abs(detections["delay"] - (self._delay or 0)) < _GATE]

    def add_detections(self, detections: np.ndarray) -> None:
        if not set(FIELDS) <= set(detections.dtype.names or ()) or not len(
            found := self._chosen(detections)[list(FIELDS)]
        ):
            return
        found = found.astype([(name, float) for name in FIELDS])
        self._recent = found = (found if self._recent is None else np.concatenate([self._recent, found]))[-2048:]
        times = np.where(np.isfinite(found["time_s"]), found["time_s"], found["frame"] * _STEP_S / 4)
        low, high = found["doppler"].min() - 0.4, found["doppler"].max() + 0.4
        if not len(self._dopplers) or not self._dopplers[0] < np.median(found["doppler"][-32:]) < self._dopplers[-1]:
            self.powers[:], self._dopplers = (
                0,
                np.linspace(
                    min(low, 0) if low < high - low else low, max(high, 0) if -high < high - low else high, _ROWS
                ),
            )
        with np.errstate(all="ignore"):
            turns = np.median(found["doppler_hz"] / found["doppler"]) * np.ptp(times) / np.ptp(found["frame"])
        looks = np.clip(_ROWS / 2 / np.ptp(self._dopplers), found["frames"][-1], max(_LOOKS, found["frames"][-1]))
        newest = int(times[-1] / _STEP_S)
        for column in range(max(self._column + 1, newest - 15), newest + 1) if newest - self._column >= 0 else ():
            ended = found[times <= column * _STEP_S]
            some = ended[ended["frame"] > ended["frame"].max(initial=0) - looks]
            self.powers = np.roll(self.powers, -1, axis=0)
            self.powers[-1] = spectrum(some, self._dopplers, turns if 0 < turns < np.inf else 1.0) if len(some) else 0
        self._column, self._changed = newest, True

    def redraw(self) -> None:
        if self._changed and len(self._dopplers) and 0 < (top := self.powers.max()) < np.inf:
            self.image.setImage(10 * np.log10(self.powers / top + 1e-9), levels=(-_RANGE_DB, 0))
            self.image.setRect(extent(np.arange(1 - _COLUMNS, 1) * _STEP_S, self._dopplers * self._axes.scale[1]))
        elif self._changed:
            self.image.clear()
        self._changed = False
