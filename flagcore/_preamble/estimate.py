"""Step 3: fit a candidate's start, frequency and gain on the samples themselves, and judge it against what is there.

The fit is Gauss-Newton on three correlations: with the head, and with its derivatives by start and by frequency. The
derivatives are cut to the head's own samples before they are delayed, so a payload that follows at once is orthogonal
to them.
"""

from typing import NamedTuple

import numpy as np
import scipy.ndimage
import scipy.signal

from .._compute.kernel import helper, inner_kernel
from .filters import FREQUENCY, POWER, ROW, START
from .heads import Chirp, delayed_heads

# A result's columns. SCORE is the correlation's power over what the samples would give by chance. PEAK is the same for
# the peak sequence alone.
FIELDS = ("start", "frequency", "phase", "amplitude", "snr_db", "sequence")
AT, OWNER, SCORE, PEAK = 0, 5, 6, 7
_PHASES, _TURN, _ROUNDS = 32, 32, 12
_SETTLED = 0.003  # The share of the power that the last step may add. That step is a thirtieth of a bin.
_TONAL, _STEADY = 0.4, 16  # A share of the energy, and samples.
_HEAD, _BY_START, _BY_FREQUENCY, _CHIRP = range(4)
_SMOOTH = 16  # Of the set's samples, over which the head's power and spectrum are taken as even.


class Model(NamedTuple):
    """What the kernels know of each row. The head has unit energy, and its derivatives are orthogonal to it."""

    length: int
    margin: int  # Samples on each side, for a fractional delay's tails.
    shapes: np.ndarray  # [row, phase, shape, real or imaginary part, n]
    norms: np.ndarray  # [row]: of a head at unit mean power, as it is fitted.
    leans: np.ndarray  # [row, shape]: each one's part along the head, before that was taken out.
    information: np.ndarray  # [row, 2, 2], for a start in samples and a frequency in cycles over the head.
    envelopes: np.ndarray  # [row, n]: where in time the head lets noise in.
    colours: np.ndarray  # [row, tap]: a filter that says the same of frequency.
    crests: np.ndarray  # [row]: a sample with more than this times the middle's power is someone else's.
    cells: np.ndarray  # [row]: the independent samples that a score rests on.


def _colour(head: np.ndarray, oversample: int) -> np.ndarray:
    """Taps with the head's smoothed spectrum, scaled to read low neither white noise nor noise in its band."""
    size, reach = 4 * len(head), min(_SMOOTH * oversample, len(head) // 8)
    spectrum, lags = np.abs(np.fft.fft(head, size)) ** 2, np.arange(-reach, reach + 1)
    weights = np.zeros(size, complex)
    weights[lags] = np.fft.ifft(spectrum)[lags] * scipy.signal.get_window(("kaiser", 3), len(lags), fftbins=False)
    smooth = np.maximum(np.fft.fft(weights).real, 0)
    taps, band = np.fft.ifft(np.sqrt(smooth))[lags], smooth > 0.4 * np.sum(smooth**2) / np.sum(smooth)
    taps[np.abs(lags) > np.abs(lags[np.abs(taps) > 0.03 * np.abs(taps).max()]).max()] = 0
    gains = np.abs(np.fft.fft(taps, size)) ** 2
    return taps * np.sqrt(max(np.sum(spectrum * noise) / np.sum(gains * noise) for noise in (1, band)))


def model_of(heads: np.ndarray, chirps: list[Chirp], oversample: int) -> Model:
    rows, length = heads.shape
    margin, times = min(length // 8, 32), np.arange(length)
    size = -(-(length + 2 * margin) // _TURN) * _TURN
    units = heads.astype(complex) / np.sqrt(length)
    by_start = np.subtract(*np.moveaxis(delayed_heads(units, np.array([1e-3, -1e-3]), 0, length), 1, 0)) / 2e-3
    bare = np.array([chirp(times) for chirp in chirps]) / np.sqrt(length) if chirps else 0 * units
    shapes = np.stack([units, by_start, 2j * np.pi * (times / length - 0.5) * units, bare], axis=1)
    # What lies at the band's edge would have tails far beyond the margin, so that little is left out of every shape.
    edge = np.linalg.qr((-1.0) ** times[:, None] / (length - times[:, None] + margin * np.array([1, 5])))[0]
    shapes -= shapes @ edge @ edge.T
    shares = np.linalg.norm(shapes[:, _HEAD], axis=1)
    shapes /= np.maximum(shares, 1e-6)[:, None, None]
    shapes[:, _CHIRP] /= np.linalg.norm(shapes[:, _CHIRP], axis=1, keepdims=True) + 1e-30
    units = shapes[:, _HEAD].copy()
    leans = np.einsum("rn,rsn->rs", units.conj(), shapes)
    shapes[:, 1:3] -= leans[:, 1:3, None] * units[:, None]
    information = np.einsum("ran,rbn->rab", shapes[:, 1:3].conj(), shapes[:, 1:3]).real + 1e-4 * np.eye(2)
    tables = np.empty((rows, _PHASES, 4, 2, size), np.float32)
    for row, own in enumerate(shapes):
        late = delayed_heads(own, np.arange(_PHASES) / _PHASES, margin, size).swapaxes(0, 1)
        tables[row, :, :, 0], tables[row, :, :, 1] = late.real, late.imag
    powers = np.mean(tables[:, :, _HEAD] ** 2, axis=1, dtype=float).sum(axis=1)
    inner = slice(margin, margin + length)
    powers[:, inner] = scipy.ndimage.uniform_filter1d(powers[:, inner], _SMOOTH * oversample, mode="reflect")
    powers, colours = np.maximum(powers, 0), np.array([_colour(unit, oversample) for unit in units])
    unused = np.flatnonzero(colours.any(axis=0))[0]
    gains, own = np.abs(np.fft.fft(colours, 4 * length)) ** 2, np.abs(units) ** 2
    return Model(
        length,
        margin,
        tables,
        shares * np.sqrt(length),
        leans,
        information,
        np.sqrt(powers).astype(np.float32),
        np.ascontiguousarray(colours[:, unused : colours.shape[1] - unused]),
        8 + 2 * own.max(axis=1) / (own[:, length // 4 : length - length // 4].mean(axis=1) + 1e-12),
        powers.sum(axis=1) ** 2 / np.sum(powers**2, axis=1) * gains.mean(axis=1) ** 2 / np.mean(gains**2, axis=1),
    )


@helper
def _take(parts: np.ndarray, model: Model, row: int, frequency: float, work: np.ndarray) -> float:
    """The window, turned back about its first sample, in work[0] and work[1]. Returns what it was divided by."""
    middle, total = parts[2 * (model.margin + model.length // 4) :], np.float32(0)
    for n in range(model.length // 2 * 2):
        total += middle[n] * middle[n]
    scale = np.sqrt(total / (model.length // 2)) + 1e-18 if model.crests[row] < 1e6 else 1.0
    most, shrink = np.float32(model.crests[row]), np.float32(1 / scale)
    cosines, sines, step, turn = work[2], work[3], np.exp(-2j * np.pi * frequency), 1 + 0j
    for n in range(_TURN):
        cosines[n], sines[n], turn = turn.real, turn.imag, turn * step
    step, turn = turn, 1 + 0j
    for first in range(0, model.shapes.shape[4], _TURN):
        given, real, imag = parts[2 * first :], work[0, first:], work[1, first:]
        c, s = np.float32(turn.real), np.float32(turn.imag)
        for n in range(_TURN):
            a, b = given[2 * n] * shrink, given[2 * n + 1] * shrink
            weight = most / max(a * a + b * b, most)
            x, y = (c * cosines[n] - s * sines[n]) * weight, (c * sines[n] + s * cosines[n]) * weight
            real[n], imag[n] = a * x - b * y, a * y + b * x
        turn *= step
    return scale


@helper
def _lagged(work: np.ndarray, size: int, lag: int) -> complex:
    a, b, c, d, real, imag = work[0, lag:], work[1, lag:], work[0], work[1], np.float32(0), np.float32(0)
    for n in range(size - lag):
        real += a[n] * c[n] + b[n] * d[n]
        imag += b[n] * c[n] - a[n] * d[n]
    return complex(real, imag)


@helper
def _without_tone(work: np.ndarray, size: int) -> None:
    """Take out a tone that has a good part of the window's energy: a carrier, or the tail of a far stronger packet.

    It may swell or fade, so it is fitted anew every few samples. What that costs a head is made up for.
    """
    first = _lagged(work, size, 1)
    if abs(first) <= _TONAL * _lagged(work, size, 0).real:
        return
    step = first.conjugate() / abs(first)
    error = _lagged(work, size, 4) * step**4
    step *= np.exp(-0.25j * np.arctan2(error.imag, error.real))
    for start in range(0, size, _STEADY):
        tone, turn = 0j, 1 + 0j
        for n in range(start, start + _STEADY):
            tone, turn = tone + complex(work[0, n], work[1, n]) * turn / _STEADY, turn * step
        for n in range(start, start + _STEADY):
            left = (complex(work[0, n], work[1, n]) - tone) * (_STEADY / (_STEADY - 1))
            work[0, n], work[1, n], tone = left.real, left.imag, tone * step.conjugate()


@helper
def _correlate(work: np.ndarray, shape: np.ndarray) -> complex:
    a, b, c, d, real, imag = work[0], work[1], shape[0], shape[1], np.float32(0), np.float32(0)
    for n in range(len(c)):
        real += a[n] * c[n] + b[n] * d[n]
        imag += b[n] * c[n] - a[n] * d[n]
    return complex(real, imag)


@helper
def _chance(model: Model, row: int, work: np.ndarray) -> float:
    """The window's energy where the head has its own, in time and in frequency."""
    envelope, taps, total = model.envelopes[row], model.colours[row], np.float32(0)
    a, b, real, imag = work[0], work[1], work[2], work[3]
    for n in range(len(envelope) + len(taps)):
        real[n] = imag[n] = 0
    for tap in range(len(taps)):
        c, s, x, y = np.float32(taps[tap].real), np.float32(taps[tap].imag), real[tap:], imag[tap:]
        for n in range(len(envelope)):
            x[n] += envelope[n] * (a[n] * c - b[n] * s)
            y[n] += envelope[n] * (a[n] * s + b[n] * c)
    for n in range(len(envelope) + len(taps)):
        total += real[n] * real[n] + imag[n] * imag[n]
    return float(total) + 1e-30


@helper
def _noise(model: Model, shapes: np.ndarray, gain: complex, later: float, faster: float, work: np.ndarray) -> float:
    """Per sample, from sums of neighbours in the residual: the tails of a payload alternate in sign, and cancel."""
    first, count, total = model.margin + model.length // 16, model.length - model.length // 8, np.float32(0)
    c, s, p, q = np.float32(gain.real), np.float32(gain.imag), np.float32(later), np.float32(faster)
    for part in range(2):
        given, left = work[part, first:], work[2 + part]
        same, other, mixed = shapes[_HEAD, part, first:], shapes[_HEAD, 1 - part, first:], s if part else -s
        same_a, other_a = shapes[_BY_START, part, first:], shapes[_BY_START, 1 - part, first:]
        same_b, other_b = shapes[_BY_FREQUENCY, part, first:], shapes[_BY_FREQUENCY, 1 - part, first:]
        for n in range(count):
            left[n] = given[n] - c * (same[n] + p * same_a[n] + q * same_b[n])
        for n in range(count):
            left[n] -= mixed * (other[n] + p * other_a[n] + q * other_b[n])
        following = left[1:]
        for n in range(count - 1):
            total += (left[n] + following[n]) * (left[n] + following[n])
    return float(total) / (2 * (count - 1))


@inner_kernel
def fit(
    parts: np.ndarray,
    found: np.ndarray,
    model: Model,
    gate: float,
    thresholds: np.ndarray,
    slack: int,
    origin: int,
    work: np.ndarray,
    out: np.ndarray,
) -> int:
    """Writes a result for each candidate that passes its threshold, and returns how many.

    None moves by more than `slack`. `origin` is the stream's index of the first sample of `parts`.
    """
    count = 0
    for own in found:
        if own[POWER] < gate:
            continue
        row, frequency, later, faster, rise = int(own[ROW]), own[FREQUENCY], 0.0, 0.0, 1.0
        (a, b), d = (model.information[row, 0, 0], model.information[row, 0, 1]), model.information[row, 1, 1]
        place = int(own[START] * _PHASES)
        for _ in range(_ROUNDS):
            place, frequency = place + int(np.rint(later * _PHASES)), frequency + faster / model.length
            if abs(place / _PHASES - own[START]) > slack:
                break
            scale = _take(parts[2 * (place // _PHASES - model.margin) :], model, row, frequency, work)
            if model.colours.shape[1] == 1:  # Then the head itself is far from a tone.
                _without_tone(work, model.shapes.shape[4])
            shapes = model.shapes[row, place % _PHASES]
            gain = _correlate(work, shapes[_HEAD])
            power = gain.real**2 + gain.imag**2 + 1e-30
            x = (_correlate(work, shapes[_BY_START]) * gain.conjugate()).real / power
            y = (_correlate(work, shapes[_BY_FREQUENCY]) * gain.conjugate()).real / power
            later, faster = (d * x - b * y) / (a * d - b * b), (a * y - b * x) / (a * d - b * b)
            rise = later * x + faster * y
            if rise < _SETTLED:
                break
            later, faster = later / max(rise, 1) ** 0.5, faster / max(rise, 1) ** 0.5
        if not rise < _SETTLED:
            continue
        chance, chirp, lean = _chance(model, row, work), _correlate(work, shapes[_CHIRP]), model.leans[row, _CHIRP]
        if power * (1 + rise) < max(thresholds[row] * chance, abs(chirp) ** 2):  # A chirp alone is no preamble.
            continue
        noise = _noise(model, shapes, gain, later, faster, work)
        result, count = out[count], count + 1
        result[SCORE] = power * (1 + rise) / chance
        result[PEAK] = abs(gain - lean * chirp) ** 2 / (1 - abs(lean) ** 2) / chance
        gain *= (1 + rise / 2) / (1 + later * model.leans[row, _BY_START] + faster * model.leans[row, _BY_FREQUENCY])
        since = model.margin + place % _PHASES / _PHASES + later  # From the window's first sample to the start.
        gain *= np.exp(1j * np.pi * (2 * frequency * since - faster))
        energy = abs(gain / model.norms[row]) ** 2 * model.length
        result[0], result[1] = (origin * _PHASES + place) / _PHASES + later, frequency + faster / model.length
        result[2], result[3] = np.arctan2(gain.imag, gain.real), abs(gain) * scale / model.norms[row]
        result[4], result[5] = 10 * np.log10(energy / (noise + 1e-14 * power)), row
    return count
