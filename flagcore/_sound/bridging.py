"""Find the packets in a look, and carry the channel across them from the samples on either side."""

import numpy as np

from .paths import sharpen
from .solvers import Solver

_BLOCK = 32  # Samples whose power is judged together.
_OVER_NOISE = 4.0  # Noise alone never gets there in a block.
_OVER_SIGNAL = 0.3  # A weaker packet does less harm than the loss of its samples would.
_MOST_BLANKED = 0.85  # Of a look.
_SPECTRUM_STEPS = 12
_STRONG = 0.01  # Of the strongest column's energy.
_DEPTH = 1e-5  # Of the strongest column's energy. Nothing is taken to be known better.


def find_packets(look: np.ndarray, residual: np.ndarray) -> np.ndarray:
    """Whether each sample lies in a packet. The quietest quarter of the look must be free of them."""
    starts = np.arange(0, max(len(look) - _BLOCK // 2, 1), _BLOCK)
    lengths = np.diff(starts, append=len(look))
    received = np.add.reduceat(np.abs(look) ** 2, starts) / lengths
    left = np.add.reduceat(np.abs(residual) ** 2, starts) / lengths
    quartile = len(starts) // 4
    usual = np.partition(received, quartile)[quartile]
    stands_out = left > max(_OVER_NOISE * np.partition(left, quartile)[quartile], _OVER_SIGNAL * usual)
    # A model that a packet has spoiled leaves a residual where nothing more was received. So does too fast a path.
    real = received > np.maximum(left / 2, (1 + _OVER_SIGNAL) * usual)
    hit = np.convolve(stands_out & real, np.ones(3))[1:-1] > 0
    return np.repeat(hit, lengths) if hit.mean() < _MOST_BLANKED else np.zeros(len(look), bool)


def bridge(
    solver: Solver, look: np.ndarray, packets: np.ndarray, earlier: tuple[np.ndarray, np.ndarray] | None
) -> tuple[np.ndarray, float]:
    """The look's weights and its noise power, from the samples outside the packets.

    Within them it starts from nothing, or from `earlier` weights and their samples.

    Blanking multiplies each tap by the same gate, and so its weights by a small matrix. That is undone as far as the
    channel's own Doppler spectrum allows, and the result fills the packets' place. What is left in doubt is noise.
    """
    count, size = solver.functions.shape
    hidden = solver.functions[:, packets].astype(float)
    unseen = hidden @ hidden.T / size
    weights, noise = solver.fit_one(np.where(packets, earlier[1] if earlier else 0, look))
    of_model = earlier[0] if earlier else np.zeros_like(weights)
    gated = solver.by_column(weights) - solver.by_column(of_model) @ unseen
    solver.by_column(weights)[:], doubt = _ungate(gated, np.eye(count) - unseen, solver, noise)
    dc = slice(gated.size, None)
    weights[dc] = (weights[dc] - of_model[dc] * packets.mean()) / (1 - packets.mean())
    weights, noise = solver.fit_one(np.where(packets, solver.synthesise(weights), look))
    return weights, noise + doubt / size


def _ungate(gated: np.ndarray, seen: np.ndarray, solver: Solver, noise: float) -> tuple[np.ndarray, float]:
    """The Wiener estimate of weights[column, function] from `gated` = weights @ `seen` + noise, and its error's energy.

    All the columns are taken to share one Doppler spectrum, which is learned from the strong ones.
    """
    by_function = np.median(solver.weight_noise, axis=0)
    by_column = np.maximum(solver.weight_noise.sum(axis=1) / by_function.sum(), 1)
    noise = max(
        noise / (1e-3 + np.trace(seen) / len(seen)),
        _DEPTH * np.sum(np.abs(gated) ** 2, axis=1).max() / len(seen),
        1e-60,
    )
    levels, axes = np.linalg.eigh(seen + np.diag(np.maximum(by_function - 0.9, 0.1)))
    whitener = axes / np.sqrt(levels * noise)
    whitened = gated @ whitener / np.sqrt(by_column)[:, None]
    vectors = whitener.T @ seen @ solver.tones

    energies = np.sum(np.abs(whitened) ** 2, axis=1)
    strong = whitened[energies >= _STRONG * energies.max()]
    covariance = strong.T @ strong.conj() / len(strong)
    flat = np.full(vectors.shape[1], energies.max() / np.sum(np.abs(vectors) ** 2))
    spectrum = sharpen(flat, vectors, covariance, 1.0, _SPECTRUM_STEPS)

    levels, modes = np.linalg.eigh((vectors * spectrum) @ vectors.conj().T)
    scales = np.maximum(energies - len(seen), 0)[:, None] / max(levels.sum(), 1e-60)
    gains = scales / (scales * np.maximum(levels, 0) + 1)
    to_weights = (solver.tones * spectrum) @ vectors.conj().T @ modes
    estimate = ((whitened @ modes.conj()) * gains) @ to_weights.T
    prior = np.sum(np.abs(solver.tones) ** 2 * spectrum)
    errors = scales[:, 0] * (prior - gains @ np.sum(np.abs(to_weights) ** 2, axis=0))
    return estimate * np.sqrt(by_column)[:, None], max(float(errors @ by_column), 0.0)
