"""Figures in files. They are drawn without a window, so they work over SSH and import no Qt."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from matplotlib.projections import get_projection_names

from flagcore import FlagError, SequenceSet, ambiguity
from flagcore.support import PathLike, replacing, require_writable

_MOST_ROWS = 8
_MOST_POINTS, _MOST_TRACKS = 50_000, 500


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


def _solid_axes(figure: Any, place: Any) -> Any:
    """3-D axes, or flat ones where Matplotlib has none: that is so when two installs of it share `mpl_toolkits`."""
    return figure.add_subplot(place, projection="3d" if "3d" in get_projection_names() else None)


def _draw_flag(axes: Any, flags: SequenceSet) -> None:
    """The peak on its curtain, near the origin and between the bins too."""
    reach, length = 4 if flags.plain else min(8, flags.max_delay, flags.max_doppler) or 1, flags.length
    steps, spectrum = np.arange(-4 * reach, 4 * reach + 1) / 4, np.fft.fft(flags.transmit[0])
    ramps = (
        np.exp(2j * np.pi * np.outer(np.arange(len(spectrum)) - len(spectrum) / 2, steps) / length).astype(np.complex64)
        if length <= 2**16
        else None
    )
    if ramps is None:
        steps, cells = steps[::4], np.abs(ambiguity(flags.transmit[0], flags.reference[0], reach, reach, length))
    else:
        late = (
            np.fft.ifft(spectrum * np.exp(-2j * np.pi * np.fft.fftfreq(len(spectrum), 1.0) * delay)) for delay in steps
        )
        cells = np.abs([(wave * flags.reference[0].conj()).astype(np.complex64) @ ramps for wave in late])
    surface = *np.meshgrid(steps, steps, indexing="ij"), cells / cells.max()
    title = "The peak" if flags.plain else "The Flag: a peak standing on its curtain"
    axes.set(xlabel="Delay (samples)", ylabel="Doppler (bins)", title=title)
    if axes.name != "3d":
        axes.pcolormesh(*surface, cmap="inferno", shading="nearest")
        return
    axes.plot_surface(*surface, cmap="inferno", rstride=1, cstride=1)
    axes.locator_params(nbins=4)
    axes.view_init(22, -45 * np.sign(1 if flags.plain else flags.curtains[0][0] or 1) - 15)


def _draw_envelope(axes: Any, flags: SequenceSet) -> None:
    wave = np.abs(flags.samples(oversample=8 if flags.length <= 2**20 else 1)) ** 2
    factor = len(wave) // flags.frame_length
    levels = 10 * np.log10(wave / (wave.sum() / factor / flags.length) + 1e-9)
    first = min(max(int(levels.argmax()) // factor - 40, 0), max(flags.frame_length - 80, 0))
    shown = np.arange(first * factor, min((first + 80) * factor, len(wave)))
    axes.plot(shown / factor, levels[shown], linewidth=1, label="between the samples")
    axes.plot(shown[::factor] / factor, levels[shown[::factor]], "k.", markersize=4, label="at the samples")
    axes.axhline(levels.max(), color="r", linestyle=":", label=f"true peak, {levels.max():.1f} dB")
    axes.set(
        xlabel="Sample",
        ylabel="Power over the mean (dB)",
        ylim=(-15, max(levels.max() + 2, 10)),
        title="The envelope, around its peak",
    )
    axes.legend(loc="lower right", fontsize="small")


def plot_set(flags: SequenceSet, path: PathLike, floor_db: float) -> None:
    maps, width = ambiguity_maps(flags), max(6.0, 3.6 * flags.count)
    figure = Figure(figsize=(width + 5.6, max(7.0, 3.0 * flags.count)), layout="constrained")
    FigureCanvasAgg(figure)
    left, right = figure.subfigures(1, 2, width_ratios=[5, width])
    rows = left.add_gridspec(2, 1, height_ratios=[3, 2])
    _draw_flag(_solid_axes(left, rows[0]), flags)
    _draw_envelope(left.add_subplot(rows[1]), flags)
    grid = right.subplots(flags.count, flags.count, squeeze=False)
    delays, dopplers = flags.max_delay + 0.5, flags.max_doppler + 0.5
    for (sent, expected), axes in np.ndenumerate(grid):
        image = draw_map(axes, maps[sent, expected], f"transmit {sent}, reference {expected}", floor_db)
        axes.add_patch(Rectangle((-delays, -dopplers), 2 * delays, 2 * dopplers, fill=False, color="w", label="zone"))
        if sent == expected and not flags.plain:
            axes.axline((0, 0), slope=flags.curtains[sent][0], color="b", linestyle=":", linewidth=1, label="curtain")
    grid[0, 0].legend(loc="upper left", facecolor="0.7", fontsize="small")
    right.colorbar(image, ax=grid, label="dB from the peak", shrink=0.8)
    save(figure, path)


class _Thinned:
    """Keeps an even sample of the records, so that a long recording needs no more memory than a short one."""

    def __init__(self, path: PathLike) -> None:
        check_plot_path(path)
        self._path, self._stride, self._count, self._time = path, 1, 0, None
        self._batches: list[np.ndarray] = []
        self._turns: list[np.ndarray] = []  # For each record: how many frames or reports had come by then.

    def add(self, records: np.ndarray) -> None:
        if not len(records):
            return
        times = records["frame" if "frame" in (records.dtype.names or ()) else "time_s"]
        turns = self._count + np.cumsum(np.r_[times[0] != self._time, times[1:] != times[:-1]])
        self._count, self._time = turns[-1], times[-1]
        self._batches.append(records[turns % self._stride == 0])
        self._turns.append(turns[turns % self._stride == 0])
        if len(self._batches) > 100 or sum(map(len, self._batches)) > _MOST_POINTS:
            kept, turns = np.concatenate(self._batches), np.concatenate(self._turns)
            self._stride *= 2 if len(kept) > _MOST_POINTS else 1
            self._batches, self._turns = [kept[turns % self._stride == 0]], [turns[turns % self._stride == 0]]


class DetectionPlot(_Thinned):
    """`cells()` gives the recording's map once it has been searched."""

    def __init__(self, path: PathLike, cells: Callable[[], Any]) -> None:
        super().__init__(path)
        self._cells = cells

    def save(self, status: dict[str, Any]) -> None:
        cells, metres, speed = self._cells(), status["range_bin_m"], status["velocity_bin_mps"]
        origin = status["baseline_m"] / 2 * bool(metres)
        x, y, label = (
            cells.delay * (metres or 1) + origin,
            cells.doppler * (speed or 1),
            "Range (m)" if metres else "Delay (samples)",
        )
        figure, ((plane, history),) = new_figure(1, 2, 6.0, 4.4)
        image = plane.pcolormesh(
            x,
            y,
            cells.snr_db.T,
            vmin=0,
            vmax=max(cells.snr_db.max(), 20),
            cmap="inferno",
            shading="nearest",
            rasterized=True,
        )
        figure.colorbar(image, ax=plane, label="Mean SNR (dB)")
        nearest = -2.0
        if self._batches:
            found = np.concatenate(self._batches)
            distance, nearest = found["delay"] * (metres or 1) + origin, min(found["delay"].min(initial=0) - 2, nearest)
            places = (
                np.unique(np.rint(2 * np.c_[found["delay"], found["doppler"]]), axis=0) / 2 * (metres or 1, speed or 1)
            )
            plane.scatter(*np.add(places, [origin, 0]).T, s=90, facecolors="none", edgecolors="c", linewidths=0.6)
            dots = history.scatter(found["time_s" if metres else "frame"], distance, c=found["snr_db"], s=5)
            figure.colorbar(dots, ax=history, label="SNR (dB)")
        span = max(nearest * (metres or 1) + origin, x[0]), x[-1] + 1e-9
        plane.set(xlabel=label, xlim=span, title=f"{status['detections']} detections in {status['frames']} frames")
        plane.set_ylabel(f"{'Velocity (m/s)' if speed else 'Doppler (bins)'}, approaching is positive")
        history.set(xlabel="Time (s)" if metres else "Frame", ylabel=label, ylim=span)
        history.grid(alpha=0.3)
        save(figure, self._path)


class TrackPlot(_Thinned):
    def save(self) -> None:
        tracks = np.concatenate(self._batches) if self._batches else np.zeros(0, [("track", int), ("x_m", float)])
        views = [("time_s", "range_m"), ("time_s", "velocity_mps")] + [("x_m", "y_m")] * bool(
            np.isfinite(tracks["x_m"]).any()
        )
        labels = {
            "time_s": "Time (s)",
            "range_m": "Range (m)",
            "velocity_mps": "Velocity (m/s)",
            "x_m": "x (m)",
            "y_m": "y (m)",
        }
        figure, (row,) = new_figure(1, len(views))
        for axes, (x, y) in zip(row, views, strict=True):
            for number in np.unique(tracks["track"])[:_MOST_TRACKS]:
                own = tracks[tracks["track"] == number]
                axes.plot(own[x], own[y], ".-", markersize=3, label=f"#{number}")
            axes.set(xlabel=labels[x], ylabel=labels[y])
            axes.grid(alpha=0.3)
        row[0].set_title(f"{len(np.unique(tracks['track']))} tracks")
        if 0 < len(row[0].lines) <= 12:
            row[0].legend(fontsize="small")
        save(figure, self._path)


def plot_channel(channel: Any, path: PathLike) -> None:
    """In microseconds, seconds and hertz where the sample rate is known."""
    units = channel.in_units()
    known = bool(np.isfinite(units["sample_rate"]))
    delay, across = (1e6 * units["delay_s"], "Delay (\N{MICRO SIGN}s)") if known else (channel.delay, "Delay (samples)")
    times = channel.time_s - channel.time_s[0] if known else channel.sample
    powers = np.mean(np.abs(channel.taps.reshape(len(times), -1, len(delay))) ** 2, axis=1)
    top = 10 * np.log10(max(powers.max(), 1e-30))
    floor = min(max(10 * np.log10(channel.noise_power + 1e-30), top - 60), top - 10)

    def levels(power: np.ndarray) -> np.ndarray:
        return 10 * np.log10(np.maximum(power, 1e-30))

    figure, ((profile, history, plane),) = new_figure(1, 3, 4.6, 3.9)
    half = (delay[1] - delay[0]) / 2 if len(delay) > 1 else 0.5
    edges = np.r_[delay - half, delay[-1] + half]
    profile.stairs(np.maximum(levels(channel.power_delay_profile), floor - 10), edges, baseline=floor - 10, fill=True)
    profile.axhline(levels(channel.noise_power), color="k", linestyle=":", label="a tap's noise, which is taken out")
    profile.set(title="Power-delay profile", xlabel=across, ylabel="Power (dB)", ylim=(floor - 10, top + 8))
    profile.legend(fontsize="small", loc="upper right")
    style = {"cmap": "inferno", "shading": "nearest", "rasterized": True}
    step = np.median(np.diff(times)) if len(times) > 1 else 0
    gaps = np.flatnonzero(np.diff(times) > 1.9 * step) + 1  # An empty snapshot stands at each end of one.
    places = np.repeat(gaps, 2).astype(int)
    times = np.insert(
        times * 1.0, places, [time for gap in gaps for time in (times[gap - 1] + step * 0.9, times[gap] - step * 0.9)]
    )
    image = history.pcolormesh(
        times, delay, np.insert(levels(powers), places, np.nan, axis=0).T, vmin=floor, vmax=top, **style
    )
    history.set(title="Taps over time", xlabel="Time (s)" if known else "Sample", ylabel=across, facecolor="0.6")
    history.locator_params(axis="x", nbins=4)
    figure.colorbar(image, ax=history, label="Power (dB)")
    doppler, cells = units["doppler_hz"] if known else channel.doppler, levels(channel.scattering)
    image = plane.pcolormesh(delay, doppler, cells.T, vmin=cells.max() - 45, vmax=cells.max(), **style)
    if len(held := doppler[cells.max(axis=0) > cells.max() - 45]):
        reach = min(1.5 * np.abs(held).max() + 2 * np.ptp(doppler) / len(doppler), doppler[-1])
        plane.set_ylim(*[-reach, reach] * bool(reach))
    plane.set(title="Scattering function", xlabel=across, ylabel="Doppler (Hz)" if known else "Doppler (bins)")
    figure.colorbar(image, ax=plane, label="Power (dB)")
    save(figure, path)
