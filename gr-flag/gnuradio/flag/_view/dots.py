"""Many coloured points, drawn cheaply: while Python draws, the detector waits for the interpreter."""

import functools
from typing import Any

import numpy as np
import pyqtgraph as pg
from PyQt5 import QtCore, QtGui

SNR_RANGE_DB = (10, 60)
_COLOURS, _AGES = 10, 4


@functools.cache
def colour_map() -> Any:
    return pg.ColorMap([0, 0.5, 1], [(60, 130, 255), (0, 220, 220), (60, 255, 90)])  # Colours that the map lacks.


class Dots(pg.GraphicsObject):
    """Points are sorted into a few shades of SNR and age, and each shade is one call to Qt."""

    def __init__(self, size: int) -> None:
        super().__init__()
        self._pens: list[QtGui.QPen] = []
        self._groups: list[tuple[QtGui.QPen, QtGui.QPolygonF]] = []
        self.points = np.zeros((0, 2))
        for age in range(_AGES, 0, -1):  # The oldest first, so that the newest lie on top.
            for shade in range(_COLOURS):
                colour = colour_map().mapToQColor((shade + 0.5) / _COLOURS)
                colour.setAlphaF(1 / age**1.5)
                self._pens.append(pg.mkPen(colour, width=size))
                self._pens[-1].setCapStyle(QtCore.Qt.RoundCap if size > 4 else QtCore.Qt.SquareCap)

    def set_points(self, x: np.ndarray, y: np.ndarray, snr_db: np.ndarray, age: np.ndarray) -> None:
        """`age` runs from 0 (new) to 1 (about to vanish)."""
        shades = np.interp(snr_db, SNR_RANGE_DB, (0, _COLOURS - 0.01)).astype(int)
        pens = (_AGES - 1 - np.clip(age * _AGES, 0, _AGES - 1).astype(int)) * _COLOURS + shades
        self.points, self._groups = np.column_stack([x, y]), []
        for pen in np.unique(pens):
            chosen = self.points[pens == pen]
            polygon = pg.functions.create_qpolygonf(len(chosen))
            pg.functions.ndarray_from_qpolygonf(polygon)[:] = chosen
            self._groups.append((self._pens[pen], polygon))
        self.update()

    def viewRangeChanged(self) -> None:
        self.prepareGeometryChange()

    def boundingRect(self) -> QtCore.QRectF:
        return self.viewRect() or QtCore.QRectF()

    def paint(self, painter: QtGui.QPainter, *_: Any) -> None:
        for pen, polygon in self._groups:
            painter.setPen(pen)
            painter.drawPoints(polygon)
