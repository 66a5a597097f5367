"""The contract's signal model, written straight from its formula and sharing no code with the product."""

import functools

import numpy as np


def noise(count, seed=0):
    random = np.random.default_rng(seed)
    return (random.standard_normal(count) + 1j * random.standard_normal(count)) / np.sqrt(2)


@functools.lru_cache(maxsize=2)
def _series(period, ppm):
    return np.exp(2j * np.pi * np.outer(np.arange(period) * (1 - ppm * 1e-6), np.fft.fftfreq(period))) / period


@functools.lru_cache(maxsize=8)
def _spectrum(flags, row, period):
    return np.fft.fft(flags.transmit[row], period)


def _paths(flags, paths, doppler, row=0, *, frames=1, period=None, response=None, ppm=0.0):
    """Steady (delay, amplitude) paths with one Doppler. `ppm` stretches time by summing the Fourier series."""
    period = period or flags.frame_length
    frequencies = np.fft.fftfreq(period)
    spectrum = _spectrum(flags, row, period) * (response(frequencies) if response else 1)
    spectrum *= np.sqrt(period) / np.linalg.norm(spectrum)
    spectrum *= sum(amplitude * np.exp(-2j * np.pi * frequencies * delay) for delay, amplitude in paths)
    if ppm:
        shifts = np.arange(frames) * period * ppm * 1e-6
        wave = (_series(period, ppm) @ (spectrum[:, None] * np.exp(-2j * np.pi * np.outer(frequencies, shifts)))).T
    else:
        wave = np.fft.ifft(spectrum)
    turn = 2j * np.pi * doppler / flags.length
    return (wave * np.exp(turn * np.arange(period)) * np.exp(turn * period * np.arange(frames))[:, None]).ravel()


def echo(flags, delay, doppler, snr_db, row=0, **more):
    """A steady echo over some frames, at unit noise."""
    return _paths(flags, [(delay, 10 ** (snr_db / 20))], doppler, row, **more)


def steady(flags, targets, frames, seed=0, noisy=True, **more):
    """Targets that stay the same in every frame, with random phases."""
    random, groups = np.random.default_rng(seed + 1), {}
    for delay, doppler, snr_db, *row in targets:
        amplitude = 10 ** (snr_db / 20) * np.exp(2j * np.pi * random.random())
        groups.setdefault((doppler, *row[:1]), []).append((delay, amplitude))
    total = sum(_paths(flags, paths, *shared, frames=frames, **more) for shared, paths in groups.items())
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


def late(flags, delays, row=0):
    """The row at unit energy, with a delay of its own at each sample, by a Taylor series in each frame."""
    size = flags.frame_length
    frequencies, spectrum = np.fft.fftfreq(size), np.fft.fft(flags.transmit[row] / np.linalg.norm(flags.transmit[row]))
    frames = np.zeros((len(delays) // size, size), complex)
    for frame, own in zip(frames, np.reshape(delays, (-1, size)), strict=True):
        term, weight = spectrum * np.exp(-2j * np.pi * frequencies * own.mean()), np.ones(size)
        for order in range(1, 7):
            frame += np.fft.ifft(term) * weight
            term, weight = term * -2j * np.pi * frequencies, weight * (own - own.mean()) / order
    return frames.ravel()


def moving(flags, ranges, snr_db, rate=10e6, carrier=5.8e9):
    """A target whose range in metres is given for each sample. Its delay and its phase both follow that."""
    flights = 2 * np.asarray(ranges) / 299792458
    return 10 ** (snr_db / 20) * late(flags, flights * rate) * np.exp(-2j * np.pi * carrier * (flights - flights[0]))


def coloured(count, shape, seed):
    values = np.fft.ifft(np.fft.fft(noise(count, seed)) * np.sqrt(shape(np.fft.fftfreq(count))))
    return values / np.sqrt(np.mean(abs(values) ** 2))


@functools.lru_cache(maxsize=2)
def synthesiser(count, degrees, seed, corner=0.012):
    """One synthesiser's phase in radians: flat to `corner` cycles a sample, and then falling 40 dB a decade."""
    return np.radians(degrees) * np.sqrt(2) * coloured(count, lambda f: 1 / (1 + (f / corner) ** 4), seed).real


def through_a_radio(flags, paths, frames, degrees=1.9, seed=0):
    """Steady paths through a compressing amplifier and two synthesisers, with drift, an IQ image and DC."""
    size, n = flags.length, np.arange(frames * flags.length)
    wave = flags.transmit[0] / np.linalg.norm(flags.transmit[0])
    cube = wave * abs(wave) ** 2
    cube -= wave * np.vdot(wave, cube)
    spectrum, total = np.fft.fft(wave - 0.01 * cube / np.linalg.norm(cube)), 0
    sender, receiver = (synthesiser(len(n), degrees / np.sqrt(2), seed + side) for side in (10, 11))
    turns = np.exp(1j * sender)
    for index, (delay, doppler, snr_db) in enumerate(paths):
        frame = np.fft.ifft(spectrum * np.exp(-2j * np.pi * np.fft.fftfreq(size) * delay)) * 10 ** (snr_db / 20)
        frame *= np.exp(1j * (2 * np.pi * doppler * n[:size] / size + index))
        total += np.outer(np.exp(2j * np.pi * doppler * np.arange(frames)), frame).ravel() * np.roll(
            turns, round(delay)
        )
    total *= np.exp(-1j * receiver + (0.01 + 0.05j) * np.sin(2 * np.pi * 3e-8 * n))
    return (total + 0.01 * total.conj() + 3 + noise(len(n), seed)).astype(np.complex64)


def others(kind, count, seed=0):
    """Other people's signals, over unit noise."""
    random = np.random.default_rng(seed)

    def gate(share, length):
        return np.repeat(random.random(count // length + 1) < share, length)[:count]

    return {
        "packets": lambda: 10**1.5 * noise(count, seed + 7) * gate(0.1, 333),
        "station": lambda: 10**1.25 * coloured(count, lambda f: abs(f + 0.21) < 0.006, seed + 8),
        "both": lambda: others("packets", count, seed) + others("station", count, seed),
        "keyed": lambda: 50 * np.exp(0.77j * np.arange(count)) * gate(0.5, 257),
        "sweep": lambda: 18 * np.exp(1j * np.pi * (np.arange(count) % 30011) ** 2 / 30011),
    }[kind]()


def on_array(flags, targets, frames, antennas, senders=(0,), seed=0, gains=1, **more):
    """Targets of (delay, doppler, snr_db, angle_deg), as (channels, samples). Row i is sent from senders[i]."""
    total = np.array([noise(frames * flags.frame_length, 100 * seed + channel) for channel in range(len(antennas))])
    for index, (*place, angle) in enumerate(targets):
        for row, sender in enumerate(senders):
            turns = np.exp(2j * np.pi * (np.array(antennas) + sender) * np.sin(np.radians(angle)) + 1j * index) * gains
            total += np.outer(turns, echo(flags, *place, row, frames=frames, **more))
    return total.astype(np.complex64)


def packets(head, truth, count, oversample=1, payload=200):
    """Each of (start, frequency, phase, amplitude) opens a packet of QPSK, which is delayed by a sum of sincs."""
    samples, random = np.zeros(count, complex), np.random.default_rng(len(head))
    for start, frequency, phase, amplitude in truth:
        symbols = np.exp(0.5j * np.pi * (random.integers(0, 4, payload) + 0.5))
        data = np.sinc(np.arange(payload * oversample)[:, None] / oversample - np.arange(payload)) @ symbols
        sent, first = np.r_[head, data], int(start) - 64
        wave = np.convolve(sent, np.sinc(np.arange(-len(sent) - 63, len(sent) + 64) - start % 1), "valid")
        n = first + np.arange(len(wave))
        wave = amplitude * wave * np.exp(1j * (phase + 2 * np.pi * frequency * (n - start)))
        samples[n[(n >= 0) & (n < count)]] += wave[(n >= 0) & (n < count)]
    return samples
