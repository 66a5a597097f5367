"""Fading channels between two radios, for the link's tests. They share no code with the product."""

import numpy as np
import scipy.fft
import scipy.signal

_STEP = 8  # Samples between the points at which a gain is worked out. Between them it is a straight line.


def packets(count, seed=0, sizes=(100, 700)):
    random = np.random.default_rng(seed)
    return [random.bytes(size) for size in random.integers(sizes[0], sizes[1] + 1, count)]


def _gain(random, model, times, doppler):
    """A path's gain, at unit mean power. `doppler` is the highest, in cycles a sample."""
    if model == "flat":  # Gaussian noise through a brick-wall filter.
        size = scipy.fft.next_fast_len(len(times))
        inside = abs(scipy.fft.fftfreq(size, _STEP)) <= doppler
        spectrum = inside * (random.standard_normal(size) + 1j * random.standard_normal(size))
        return scipy.fft.ifft(spectrum, norm="forward")[: len(times)] / np.sqrt(2 * inside.sum())
    rays = {"jakes": 16, "rays": 1}[model]  # From all directions, or one with a Doppler of its own.
    dopplers = doppler * np.cos(random.uniform(0, 2 * np.pi, rays))
    turns = (np.outer(dopplers, times) + random.random((rays, 1))) % 1
    angles = (2 * np.pi * turns).astype(np.float32)
    return (np.cos(angles).sum(axis=0) + 1j * np.sin(angles).sum(axis=0)) / np.sqrt(rays)


def channel(sent, snr_db, doppler, seed=0, *, model="jakes", paths=6, spread=10, offset=0.011, ppm=5, start=None):
    """`doppler` and `offset` are in cycles a sample. The signal begins `start` samples into the noise.

    The transmitter's clock is slow by `ppm`, to the nearest sample over the whole stream. The paths have random delays
    within `spread` samples, and equal mean powers. `spread` may also list the delays, and `paths` the powers.
    """
    random = np.random.default_rng(seed)
    start = random.integers(10_000) if start is None else start
    padded = np.pad(sent / np.sqrt(np.mean(abs(sent) ** 2)), (start, 200))
    padded = np.pad(padded, (0, scipy.fft.next_fast_len(len(padded)) - len(padded)))
    stretched = scipy.signal.resample(padded, len(padded) + round(len(padded) * ppm * 1e-6))
    size = scipy.fft.next_fast_len(len(stretched))
    spectrum = scipy.fft.fft(stretched.astype(np.complex64), size)

    powers = np.ones(paths) if np.isscalar(paths) else np.array(paths)
    delays = random.uniform(0, spread, len(powers)) if np.isscalar(spread) else spread
    samples, times = np.arange(size), np.arange(0, size + _STEP, _STEP)
    frequencies = scipy.fft.fftfreq(size).astype(np.float32)
    heard = np.zeros(size, complex)
    for delay, power in zip(delays, powers / powers.sum(), strict=True):
        angles = frequencies * np.float32(-2 * np.pi * delay)
        late = scipy.fft.ifft(spectrum * (np.cos(angles) + 1j * np.sin(angles)))
        heard += np.sqrt(power) * np.interp(samples, times, _gain(random, model, times, doppler)) * late
    heard *= np.exp(2j * np.pi * offset * samples)
    noise = random.standard_normal(2 * size).view(complex) * np.sqrt(10 ** (-snr_db / 10) / 2)
    return (heard + noise)[: start + len(sent) + 200].astype(np.complex64)
