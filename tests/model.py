"""The contract's signal model, written straight from its formula and sharing no code with the product."""

import numpy as np


def noise(count, seed=0):
    random = np.random.default_rng(seed)
    return (random.standard_normal(count) + 1j * random.standard_normal(count)) / np.sqrt(2)


def echo(flags, delay, doppler, snr_db, row=0, *, frames=1, period=None, response=None, ppm=0.0):
    """A steady echo over some frames, at unit noise. `ppm` stretches time by summing the Fourier series."""
    period = period or flags.frame_length
    frequencies, n = np.fft.fftfreq(period), np.arange(frames * period)
    spectrum = np.fft.fft(flags.transmit[row], period) * (response(frequencies) if response else 1)
    spectrum *= 10 ** (snr_db / 20) / np.linalg.norm(spectrum) * np.sqrt(period)
    if ppm:
        within = np.exp(2j * np.pi * np.outer(np.arange(period) * (1 - ppm * 1e-6), frequencies)) / period
        shifts = delay + np.arange(frames) * period * ppm * 1e-6
        wave = (within @ (spectrum[:, None] * np.exp(-2j * np.pi * np.outer(frequencies, shifts)))).T.ravel()
    else:
        wave = np.tile(np.fft.ifft(spectrum * np.exp(-2j * np.pi * frequencies * delay)), frames)
    return wave * np.exp(2j * np.pi * doppler * n / flags.length)


def steady(flags, targets, frames, seed=0, noisy=True, **more):
    """Targets that stay the same in every frame, with random phases."""
    random = np.random.default_rng(seed + 1)
    total = sum(echo(flags, *t[:4], frames=frames, **more) * np.exp(2j * np.pi * random.random()) for t in targets)
    size = frames * (more.get("period") or flags.frame_length)
    return (total + noisy * noise(size, seed)).astype(np.complex64)


def changing(flags, scenes, seed=0):
    """One frame for each scene."""
    return np.concatenate([steady(flags, scene, 1, seed * 10**6 + k) for k, scene in enumerate(scenes)])


def faults(found, targets, frames, within=0.5):
    """(misses, ghosts) over the frame numbers in `frames`. Detections in other frames are ignored."""
    found, hits = found[np.isin(found["frame"], list(frames))], 0
    for delay, doppler, *_ in targets:
        near = (abs(found["delay"] - delay) <= within) & (abs(found["doppler"] - doppler) <= within)
        hits += len(set(found["frame"][near]))
    return len(targets) * len(frames) - hits, len(found) - hits


def in_chunks(detector, samples, seed=0, longest=5000):
    random, found, start = np.random.default_rng(seed), [], 0
    while start < len(samples):
        count = int(random.integers(0, longest))
        found.append(detector.process(samples[start : start + count]))
        start += count
    return np.concatenate(found)


def assert_same(first, second, tolerance=1e-4):
    assert len(first) == len(second) > 0
    for name in ("frame", "sequence", "delay", "doppler", "snr_db"):
        np.testing.assert_allclose(first[name], second[name], atol=tolerance, rtol=0)


def front_end(frequencies):
    """14 dB down at the band's edge, with 20 % ripple and a phase that is not linear."""
    rolloff = np.interp(abs(frequencies), [0, 0.3, 0.5], [1, 1, 0]) * np.pi / 2
    ripple = 1 + 0.2 * np.cos(2 * np.pi * 5.3 * frequencies + 0.4)
    return (0.2 + 0.8 * np.sin(rolloff) ** 2) * ripple * np.exp(4j * frequencies**3)


def ambiguity(transmit, reference, max_delay, max_doppler, length, periodic=True):
    """A naive loop over the zone, indexed [delay + max_delay, doppler + max_doppler]."""
    n, cells = np.arange(len(transmit)), np.zeros((2 * max_delay + 1, 2 * max_doppler + 1), complex)
    for row, column in np.ndindex(cells.shape):
        delay, doppler = row - max_delay, column - max_doppler
        late = transmit[(n - delay) % len(n)] * (periodic | ((n - delay >= 0) & (n - delay < len(n))))
        cells[row, column] = np.sum(late * np.exp(2j * np.pi * doppler * n / length) * reference.conj())
    return cells
