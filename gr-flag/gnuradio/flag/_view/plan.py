"""The tracks from above, for a radar with several antennas."""

import numpy as np
import pyqtgraph as pg
from PyQt5 import QtCore, QtWidgets

from .axes import Axes, new_plot
from .clock import Clock
from .trails import Trails


class PlanView(QtWidgets.QWidget):
    def __init__(self, clock: Clock) -> None:
        super().__init__()
        self.plot = new_plot()
        self.plot.setLabels(bottom="x (m), along the antennas", left="y (m), at broadside")
        self.plot.setAspectLocked()
        self._rings = self.plot.plot(pen=pg.mkPen((90, 90, 90), style=QtCore.Qt.DotLine), connect="finite")
        self._heads = self.plot.plot(pen=None, symbol="o", symbolSize=9, symbolBrush="c")
        self.trails = Trails(self.plot, "x_m", "y_m", clock)
        QtWidgets.QVBoxLayout(self).addWidget(self.plot)

    def set_axes(self, axes: Axes) -> None:
        """Draws rings at each quarter of the zone, and spokes every 30 degrees."""
        far = axes.range_of(axes.max_delay)
        rings = np.outer(np.arange(1, 5) / 4, np.r_[np.exp(1j * np.linspace(0, np.pi, 60)), np.nan])
        spokes = np.outer(np.exp(1j * np.radians(np.arange(0, 181, 30))), [0, 1, np.nan])
        points = far * np.r_[rings.ravel(), spokes.ravel()]
        self._rings.setData(points.real.copy(), points.imag.copy(), connect="finite")
        self.plot.setRange(xRange=(-far, far), yRange=(0, far))

    def redraw(self) -> None:
        self.trails.redraw()
        self._heads.setData(*np.reshape([trail[-1] for _, trail, _ in self.trails.tracks.values()], (-1, 2)).T)
