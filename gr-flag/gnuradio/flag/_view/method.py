"""The view of the method: its two line searches, and on request the ambiguity map that the detector never computes."""

import concurrent.futures

import numpy as np
import pyqtgraph as pg
from PyQt5 import QtCore, QtWidgets

from flagcore import SequenceSet, ambiguity

from .axes import new_plot

_MAP_RANGE_DB = 40


def _decibels(power: np.ndarray) -> np.ndarray:
    return 10 * np.log10(np.maximum(power, 1e-3))


class MethodView(QtWidgets.QWidget):
    def __init__(self, sequences: SequenceSet) -> None:
        super().__init__()
        self._sequences = sequences
        self._worker = concurrent.futures.ThreadPoolExecutor(1)
        self._job: tuple[concurrent.futures.Future, dict[str, np.ndarray]] | None = None

        line = new_plot(title="Step 1: each curtain is a tone")
        line.setLabels(bottom="Doppler - xi x delay (bins)", left="Power over noise (dB)")
        self.line = line.plot(pen=pg.mkPen((110, 170, 255)))
        self.gate = line.addLine(y=0, pen=pg.mkPen("r", style=QtCore.Qt.DashLine), label="threshold")
        self.chosen = line.addLine(
            x=0, pen=pg.mkPen("y", style=QtCore.Qt.DotLine), label="chosen", labelOpts={"position": 0.05}
        )

        along = new_plot(title="Step 2: along the chosen curtain, the peak stands 6 dB over it")
        along.setLabels(bottom="Delay (samples)", left="Power over noise (dB)")
        self.along = along.plot(pen=pg.mkPen("y"))
        self.threshold = along.addLine(y=0, pen=pg.mkPen("r", style=QtCore.Qt.DashLine), label="threshold")
        self._plots, self._top = (line, along), 0.0

        plane = pg.PlotWidget(title="Ambiguity map: curtains and peaks")
        plane.setLabels(bottom="Delay (samples)", left="Doppler (bins)")
        self.image = pg.ImageItem()
        self.image.setLookupTable(pg.colormap.get("viridis").getLookupTable())
        plane.addItem(self.image)
        self.curtains = plane.plot(pen=pg.mkPen("w", style=QtCore.Qt.DotLine), connect="pairs")
        self.peaks = plane.plot(pen=None, symbol="o", symbolSize=16, symbolBrush=None, symbolPen=pg.mkPen("r", width=2))
        delays, dopplers = sequences.max_delay + 0.5, sequences.max_doppler + 0.5
        plane.setRange(xRange=(-delays, delays), yRange=(-dopplers, dopplers), padding=0)
        self._extent = QtCore.QRectF(-delays, -dopplers, 2 * delays, 2 * dopplers)
        plane.hide()

        self.show_map = QtWidgets.QCheckBox("Show the ambiguity map")
        self.show_map.toggled.connect(plane.setVisible)
        layout = QtWidgets.QGridLayout(self)
        layout.addWidget(line, 0, 0)
        layout.addWidget(along, 1, 0)
        layout.addWidget(plane, 0, 1, 2, 1)
        layout.addWidget(self.show_map, 2, 0, 1, 2)

    def show_snapshot(self, snapshot: dict[str, np.ndarray]) -> None:
        self.line.setData(snapshot["tones"], _decibels(snapshot["powers"]))
        self.gate.setValue(float(_decibels(snapshot["gate"])[0]))
        self.chosen.setValue(float(snapshot["tone"][0]))
        self.along.setData(snapshot["along_delay"], _decibels(snapshot["along"]))
        self.threshold.setValue(float(_decibels(snapshot["threshold"])[0]))
        if not self._top - 15 < (top := max(_decibels(snapshot["along"]).max(), 20)) < self._top:
            self._top = top + 6
            for plot in self._plots:
                plot.setYRange(-10, self._top)
        if self.show_map.isChecked() and not self._job:
            flags = self._sequences
            zone = flags.max_delay, flags.max_doppler, flags.length
            self._job = (
                self._worker.submit(ambiguity, flags.reference[snapshot["row"][0]], snapshot["samples"], *zone),
                snapshot,
            )

    def redraw(self) -> None:
        if not self._job or not self._job[0].done():
            return
        (future, snapshot), self._job = self._job, None
        levels = _decibels(np.abs(future.result()) ** 2)
        top = max(levels.max(), 20)
        self.image.setImage(levels, levels=(max(top - _MAP_RANGE_DB, 0), top), axisOrder="col-major")
        self.image.setRect(self._extent)
        xi, ends = (
            self._sequences.curtains[snapshot["row"][0]][0],
            np.array([self._extent.left(), self._extent.right()]),
        )
        crossings = (snapshot["doppler"] - xi * snapshot["delay"])[:, None]
        self.curtains.setData(np.tile(ends, len(crossings)), (crossings + xi * ends).ravel())
        self.peaks.setData(snapshot["delay"], snapshot["doppler"])
