"""What the views share: the scale of the axes, and plots that are cheap to draw."""

from typing import Any, NamedTuple

import numpy as np
import pyqtgraph as pg
from PyQt5 import QtCore, QtWidgets


class Axes(NamedTuple):
    """The zone in bins, and the size of a bin where it is known."""

    max_delay: float = 16
    max_doppler: float = 16
    range_bin_m: float | None = None
    velocity_bin_mps: float | None = None
    baseline_m: float | None = None

    def range_of(self, delay: Any) -> Any:
        return delay * self.scale[0] + (self.baseline_m or 0) / 2 * bool(self.range_bin_m)

    def delay_of(self, distance: Any) -> Any:
        return (distance - self.range_of(0)) / self.scale[0]

    @property
    def scale(self) -> np.ndarray:
        return np.array([self.range_bin_m or 1, self.velocity_bin_mps or 1])

    @property
    def distance(self) -> str:
        return "Range (m)" if self.range_bin_m else "Delay (samples)"

    @property
    def speed(self) -> str:
        return "Velocity (m/s)" if self.velocity_bin_mps else "Doppler (bins)"


def new_plot(**options: Any) -> Any:
    """Its axes are drawn once and then copied, since Python draws them slowly and the detector waits meanwhile."""
    plot = pg.PlotWidget(**options)
    plot.hideButtons()
    for side in ("left", "bottom"):
        axis = plot.getAxis(side)
        axis.enableAutoSIPrefix(False)
        for item in (axis, axis.label):
            item.setCacheMode(QtWidgets.QGraphicsItem.DeviceCoordinateCache)
    return plot


def extent(x: np.ndarray, y: np.ndarray) -> QtCore.QRectF:
    """The rectangle of an image whose cells lie at these evenly spaced centres."""
    wide, high = ((axis[-1] - axis[0]) / (len(axis) - 1) if len(axis) > 1 else 0.5 for axis in (x, y))
    return QtCore.QRectF(x[0] - wide / 2, y[0] - high / 2, wide * len(x), high * len(y))


def colour_bar(levels: tuple[float, float], colours: Any, label: str) -> Any:
    return pg.ColorBarItem(levels, width=12, colorMap=colours, label=label, interactive=False)


def heat_image() -> Any:
    image = pg.ImageItem(axisOrder="col-major")
    image.setColorMap(pg.colormap.get("inferno"))
    image.setZValue(-10)
    return image
