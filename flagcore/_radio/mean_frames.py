"""The kernels that keep the mean of the even frames and that of the odd ones, and subtract what they agree on."""

import numpy as np

from .._compute.kernel import kernel

_STRETCH = 256  # Samples over which the two means are compared. A packet spoils one of them, and only briefly.
_LEAST_AGREEMENT = 0.3  # Of the mean's power, which must be signal for any of it to be subtracted.


@kernel
def subtract_from_frames(frames: np.ndarray, clutter: np.ndarray) -> None:
    """`frames[frame, channel]` lose `clutter[channel]`. Silence holds no clutter to take away."""
    for index in range(len(frames)):
        for channel in range(len(clutter)):
            frame, own = frames[index, channel], clutter[channel]
            first = 0
            while first < len(frame) and frame[first] == 0:
                first += 1
            if first < len(frame):
                for n in range(len(frame)):
                    frame[n] -= own[n]


@kernel
def add_residuals(
    planes: np.ndarray, dc: np.ndarray, chosen: np.ndarray, summed: int, weights: np.ndarray, sums: np.ndarray
) -> None:
    """Add the `chosen` residuals' frames with their DC to the two sums in turn, going on from `summed` frames."""
    channels = sums.shape[1]
    for index in chosen:
        for look in range(planes.shape[1]):
            channel, weight = look % channels, weights[summed]
            for part, offset in enumerate((dc[index, look].real, dc[index, look].imag)):
                plane, total = planes[index, look, part], sums[summed % 2, channel, part]
                for n in range(len(total)):
                    total[n] += weight * (plane[n] + offset)
            if channel == channels - 1:
                summed += 1


@kernel
def move_mean(mean: np.ndarray, subtracted: np.ndarray, sums: np.ndarray, count: float, weight: float) -> None:
    """By `weight`, towards that of `count` more frames, whose residuals have the planes `sums`."""
    real, imag = sums[0], sums[1]
    scale, share = np.float32(1 / count), np.float32(weight)
    for n in range(len(mean)):
        step = subtracted[n] + complex(real[n] * scale, imag[n] * scale) - mean[n]
        mean[n] += complex(step.real * share, step.imag * share)


@kernel
def agreed(even: np.ndarray, odd: np.ndarray, fixed: np.ndarray, out: np.ndarray) -> bool:
    """The `fixed` echoes, and the share of the rest on which the two means agree. Returns whether they do anywhere."""
    stretches = max(len(out) // _STRETCH, 1)
    anywhere = False
    for index in range(stretches):
        start = 2 * (index * len(out) // stretches)
        end = 2 * ((index + 1) * len(out) // stretches)
        one, other = even.view(np.float32)[start:end], odd.view(np.float32)[start:]
        known, target = fixed.view(np.float32)[start:], out.view(np.float32)[start:]
        whole = noise = np.float32(0)
        for n in range(len(one)):
            whole += (one[n] + other[n] - known[n] - known[n]) ** 2
            noise += (one[n] - other[n]) ** 2
        share = np.float32(0)
        if noise < (1 - _LEAST_AGREEMENT) * whole:
            share = np.float32(1 - noise / whole)  # The Wiener gain
            anywhere = True
        for n in range(len(one)):
            target[n] = known[n] + share * ((one[n] + other[n]) * np.float32(0.5) - known[n])
    return anywhere
