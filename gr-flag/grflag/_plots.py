"""Figures in files. They are drawn without a window, so they work over SSH and import no Qt."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from flagcore import FlagError, SequenceSet, ambiguity
from flagcore._files import PathLike, replacing, require_writable

_MOST_ROWS = 8
_MOST_POINTS = 50_000


def check_plot_path(path: PathLike) -> str:
    require_writable(path)
    if (kind := Path(path).suffix.lower()[1:]) not in ("png", "pdf", "svg", "jpg", "jpeg"):
        raise FlagError(f"{path}: unknown picture type: use .png, .pdf, .svg or .jpg")
    return kind


def new_figure(rows: int, columns: int, width: float = 5.0, height: float = 3.8) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(width * columns + 0.6, height * rows + 0.3), layout="constrained")
    FigureCanvasAgg(figure)
    return figure, figure.subplots(rows, columns, squeeze=False)


def save(figure: Figure, path: PathLike) -> None:
    kind = check_plot_path(path)
    with replacing(path) as stream:
        figure.savefig(stream, format=kind, dpi=100)


def draw_map(axes: Any, magnitude: np.ndarray, title: str, floor_db: float) -> Any:
    """A [delay, doppler] array of amplitudes, centred on the origin, in dB."""
    delays, dopplers = magnitude.shape[0] / 2, magnitude.shape[1] / 2
    levels = 20 * np.log10(np.maximum(magnitude.T, 1e-15))
    axes.set(title=title, xlabel="Delay (samples)", ylabel="Doppler (bins)")
    extent = (-delays, delays, -dopplers, dopplers)
    image = axes.imshow(
        levels,
        origin="lower",
        extent=extent,
        vmin=floor_db,
        vmax=0,
        aspect="auto",
        interpolation="nearest",
        cmap="inferno",
    )
    axes.autoscale(False)
    return image


def ambiguity_maps(flags: SequenceSet) -> np.ndarray:
    """|A| of every pair over the reference's peak, a little beyond the zone: (M, M, delays, dopplers)."""
    if flags.count > _MOST_ROWS:
        raise FlagError(f"a plot holds up to {_MOST_ROWS} sequences, and this set has {flags.count}")
    delays, dopplers = (
        min(reach + reach // 2 + 2, flags.length // 2) for reach in (flags.max_delay, flags.max_doppler)
    )
    pad = ((0, 0), (0, 0 if flags.periodic else flags.length))  # So that no shift wraps round.
    pairs = np.pad(flags.transmit, pad), np.pad(flags.reference, pad)
    maps = np.abs([[ambiguity(s, r, delays, dopplers, flags.length) for r in pairs[1]] for s in pairs[0]])
    return maps / np.diagonal(maps[:, :, delays, dopplers])[None, :, None, None]


def plot_set(flags: SequenceSet, path: PathLike, floor_db: float) -> None:
    maps = ambiguity_maps(flags)
    figure, grid = new_figure(flags.count, flags.count, *((6.0, 4.6) if flags.count == 1 else (3.8, 3.1)))
    delays, dopplers = flags.max_delay + 0.5, flags.max_doppler + 0.5
    for (sent, expected), axes in np.ndenumerate(grid):
        image = draw_map(axes, maps[sent, expected], f"transmit {sent}, reference {expected}", floor_db)
        axes.add_patch(Rectangle((-delays, -dopplers), 2 * delays, 2 * dopplers, fill=False, color="w", label="zone"))
        if sent == expected:
            axes.axline((0, 0), slope=flags.curtains[sent][0], color="b", linestyle=":", linewidth=1, label="curtain")
    grid[0, 0].legend(loc="upper left", facecolor="0.7", fontsize="small")
    figure.colorbar(image, ax=grid, label="dB from the peak", shrink=0.8)
    save(figure, path)


class DetectionPlot:
    """Keeps an even sample of the frames, so that a long recording needs no more memory than a short one."""

    def __init__(self, path: PathLike) -> None:
        check_plot_path(path)
        self._path, self._stride = path, 1
        self._batches: list[np.ndarray] = []

    def add(self, detections: np.ndarray) -> None:
        self._batches.append(detections[detections["frame"] % self._stride == 0])
        if len(self._batches) > 100 or sum(map(len, self._batches)) > _MOST_POINTS:
            kept = np.concatenate(self._batches)
            self._stride *= 2 if len(kept) > _MOST_POINTS else 1
            self._batches = [kept[kept["frame"] % self._stride == 0]]

    def save(self, status: dict[str, Any]) -> None:
        found = np.concatenate(self._batches)
        metres, speed = status["range_bin_m"], status["velocity_bin_mps"]
        distance = found["delay"] * (metres or 1)
        label = "Range (m)" if metres else "Delay (samples)"
        far, fast = (status["max_delay"] + 0.5) * (metres or 1), (status["max_doppler"] + 0.5) * (speed or 1)
        figure, ((plane, history),) = new_figure(1, 2)
        dots = plane.scatter(distance, found["doppler"] * (speed or 1), c=found["snr_db"], s=14)
        plane.set(xlabel=label, xlim=(-far, far), ylim=(-fast, fast), title=f"{status['detections']} detections")
        plane.set_ylabel(f"{'Velocity (m/s)' if speed else 'Doppler (bins)'}, approaching is positive")
        history.scatter(found["time_s" if metres else "frame"], distance, c=found["snr_db"], s=5)
        history.set(xlabel="Time (s)" if metres else "Frame", ylabel=label, ylim=(-far, far))
        for axes in (plane, history):
            axes.grid(alpha=0.3)
        figure.colorbar(dots, ax=history, label="SNR (dB)")
        save(figure, self._path)
