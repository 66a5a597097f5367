"""Draw flag.png and method.png beside this file.

The other plots come from the commands on their pages, and the windows are screenshots.
"""

import queue
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import flagcore

HERE = Path(__file__).parent
DELAY, DOPPLER = "Delay (samples)", "Doppler (bins)"


def draw_flag():
    flags, reach = flagcore.load("radio4096"), 12
    cells = np.abs(flagcore.ambiguity(flags.transmit[0], flags.reference[0], reach, reach))
    steps = np.arange(-reach, reach + 1)
    delay, doppler = (axis.ravel() for axis in np.meshgrid(steps, steps, indexing="ij"))
    axes = plt.figure(figsize=(7, 4.2)).add_axes((0, 0.04, 1, 1.04), projection="3d")
    axes.bar3d(delay - 0.5, doppler - 0.5, 0, 1, 1, cells.ravel(), color=plt.cm.viridis(0.25 + 0.75 * cells.ravel()))
    axes.text(1, 1, 1.0, "  The peak")
    axes.text(3, 3, 0.66, "The curtain")
    axes.set(xlabel=DELAY, ylabel=DOPPLER, zlabel="Magnitude", zticks=[0, 0.5, 1])
    axes.set_box_aspect((1, 1, 0.6))
    axes.locator_params(nbins=4)
    axes.view_init(24, -62)
    plt.savefig(HERE / "flag.png", dpi=110)


def draw_method():
    samples = flagcore.simulate("n4096", [(14.3, 5.6, 34), (-22.6, -8.2, 30), (41.4, 1.7, 27)], frames=1)
    detector, snapshots = flagcore.Detector("n4096"), queue.Queue()
    detector.watch(snapshots.put)
    found = detector.process(samples)
    steps, cells = snapshots.get(timeout=60), flagcore.delay_doppler_map("n4096", samples)
    _, (across, along, plane) = plt.subplots(1, 3, figsize=(13, 3.9), layout="constrained")

    across.plot(steps["tones"], 10 * np.log10(steps["powers"]), linewidth=1, color="C0")
    across.axhline(10 * np.log10(steps["gate"][0]), color="k", linestyle=":", label="Gate")
    across.set(title="Step 1: each curtain is a tone", xlabel="Doppler - xi * delay (bins)")
    along.plot(steps["along_delay"], 10 * np.log10(steps["along"]), linewidth=1, color="C3")
    along.axhline(10 * np.log10(steps["threshold"][0]), color="k", linestyle=":", label="Threshold")
    along.set(title="Step 2: the peak on the strongest curtain", xlabel=DELAY)
    for axes in (across, along):
        axes.set(ylabel="Power over the noise (dB)", ylim=(-5, 38))
        axes.legend(loc="upper left")

    image = plane.pcolormesh(cells.delay, cells.doppler, cells.snr_db.T, vmin=5, cmap="Greys")
    plane.set(xlim=cells.delay[[0, -1]], ylim=cells.doppler[[0, -1]])
    plane.axhline(0, color="C0", label="Step 1: across")
    plane.axline((0, steps["tone"][0]), slope=1, color="C3", linewidth=1, label="Step 2: along")
    plane.scatter(found["delay"], found["doppler"], s=120, facecolors="none", edgecolors="C2", label="Detections")
    plane.set(title="The two lines on the range-Doppler map", xlabel=DELAY, ylabel=DOPPLER)
    plane.legend(loc="upper left", fontsize="small")
    plt.colorbar(image, label="SNR (dB)")
    plt.savefig(HERE / "method.png", dpi=100)


if __name__ == "__main__":
    draw_flag()
    draw_method()
