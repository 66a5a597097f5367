"""One figure for each table of results."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from .._plots import draw_map, new_figure
from .detection import GOLAY_PFA, GOLAY_SNR_DB, ROC_SNR_DB

Rows = list[dict[str, Any]]


def _groups(rows: Rows, key: str) -> dict[Any, Rows]:
    return {name: [row for row in rows if row[key] == name] for name in dict.fromkeys(row[key] for row in rows)}


def _column(rows: Rows, name: str) -> np.ndarray:
    return np.array([row[name] for row in rows], float)


def _curves(axes: Any, rows: Rows, key: str, x: str, y: str, **settings: Any) -> None:
    groups = sorted(_groups(rows, key).items(), key=lambda group: "bound" in group[0])
    for (name, some), marker in zip(groups, "osDx^v+", strict=False):
        style = {
            "linestyle": "--" if "bound" in name else "-",
            "marker": marker if len(some) < 20 and "bound" not in name else "",
        }
        axes.plot(_column(some, x), _column(some, y), label=name, fillstyle="none", **style)
    axes.set(**settings)
    axes.grid(alpha=0.3)
    axes.legend(fontsize="small")


def _table(rows: Rows) -> Figure:
    figure, (panels,) = new_figure(1, 2, 5.6, 5.4)
    for axes, (count, some) in zip(panels, _groups(rows, "count").items(), strict=True):
        places = np.arange(len(some))
        axes.barh(places, _column(some, "pmmsr_db"), color="lightsteelblue", label="measured here")
        axes.plot(_column(some, "printed_pmmsr_db"), places, "ko", fillstyle="none", label="printed")
        axes.plot(_column(some, "printed_pmmsr_doubled_db"), places, "rx", label="printed, doubled")
        axes.set_yticks(places, [row["case"] if count == 1 else "" for row in some])
        axes.set(title=f"Table I, M = {count}", xlabel="PMmSR (dB)", ylim=(len(some) - 0.4, -0.6))
    panels[0].legend(loc="upper right", fontsize="small")
    return figure


def _convergence(rows: Rows) -> Figure:
    figure, ((axes,),) = new_figure(1, 1, 6)
    _curves(
        axes,
        rows,
        "case",
        "iteration",
        "nwimsl_db",
        xlabel="Iteration",
        ylabel="NWImSL (dB)",
        title="AP-MM, N = 509, M = 3",
    )
    return figure


def _maps(rows: Rows) -> Figure:
    panels = _groups(rows, "panel")
    figure, grid = new_figure(len(panels) // 3, 3, 4.2, 3.2)
    for axes, (title, cells) in zip(grid.flat, panels.items(), strict=True):
        magnitudes = _column(cells, "magnitude").reshape(len(_groups(cells, "delay")), -1)
        image = draw_map(axes, magnitudes, title, -70 if len(panels) > 3 else -45)
    figure.colorbar(image, ax=grid, label="dB")
    return figure


def _roc(rows: Rows) -> Figure:
    figure, ((axes,),) = new_figure(1, 1, 6)
    labels = {
        "xlabel": "Measured false-alarm probability per frame",
        "ylabel": "Detection probability",
        "title": f"N = 509, {ROC_SNR_DB} dB, off the grid",
    }
    measurable = [row for row in rows if row["false_alarm_rate"]]
    _curves(axes, measurable, "receiver", "false_alarm_rate", "detection_rate", xscale="log", ylim=(0, 1.02), **labels)
    return figure


def _golay(rows: Rows) -> Figure:
    figure, ((axes,),) = new_figure(1, 1, 6)
    labels = {"xlabel": "Largest Doppler, in cycles per segment", "ylabel": "Detection probability"}
    title = f"2048 samples, {GOLAY_SNR_DB} dB, pfa {GOLAY_PFA:g}, off the grid"
    _curves(axes, rows, "receiver", "doppler_per_segment", "detection_rate", ylim=(0, 1.03), title=title, **labels)
    return figure


def _mse(rows: Rows) -> Figure:
    figure, panels = new_figure(2, 2)
    columns = {
        "range_mse_m2": ("Range MSE (m$^2$)", "Every detection"),
        "speed_mse_m2s2": ("Speed MSE (m$^2$/s$^2$)", "Every detection"),
        "range_inlier_mse_m2": ("Range MSE (m$^2$)", "Detections within a bin of the target"),
        "speed_inlier_mse_m2s2": ("Speed MSE (m$^2$/s$^2$)", "Detections within a bin of the target"),
    }
    for axes, (column, (label, title)) in zip(panels.flat, columns.items(), strict=True):
        _curves(axes, rows, "receiver", "snr_db", column, yscale="log", xlabel="SNR (dB)", ylabel=label, title=title)
    figure.suptitle("N = 509, 10 MHz, 77 GHz")
    return figure


def draw(name: str, rows: Rows) -> Figure:
    drawers: dict[str, Callable[[Rows], Figure]] = {
        "table1": _table,
        "convergence": _convergence,
        "roc": _roc,
        "golay": _golay,
        "mse": _mse,
    }
    return drawers.get(name, _maps)(rows)
