"""One frame, from samples to its message.

Estimate the taps from the pilot, equalise, and decode. If the CRC fails, the decoder's soft symbols join the pilot as
known signal, and the three steps run again. That goes on while the decoder gets closer.
"""

import math
from typing import NamedTuple

import numpy as np

from .equaliser import Equaliser
from .layout import DATA_AMPLITUDE, PILOT_AMPLITUDE, Layout
from .min_sum import decode
from .packets import Header, unseal
from .scattering import Spread
from .taps import Estimate, TapEstimator, span_for

_MOST_ROUNDS = 8
_PROGRESS = 0.95  # A round must leave less than this share of the broken checks, or it is the last.
_LEAST_NOISE = 0.005  # Of the frame's power. The model of the taps is no truer than that.


class Reception(NamedTuple):
    header: Header
    body: bytes
    modulation: str
    message: bytes


class TurboReceiver:
    """It takes `span` samples at unit power, in which the frame begins at `margin`.

    The margins hold what the channel spreads beyond the frame. Their pilot is known, and their data is not.
    """

    def __init__(self, layout: Layout, reach: int) -> None:
        self._layout = layout
        self.span = span_for(layout.length + reach)
        self.margin = (self.span - layout.length) // 2
        self._frame = slice(self.margin, self.margin + layout.length)
        self._reach = reach
        self._pilot = layout.pilot.take(np.arange(-reach, self.span + reach) - self.margin, mode="wrap")
        self.rounds = 0

    def __call__(self, heard: np.ndarray, spread: Spread) -> Reception | None:
        layout = self._layout
        estimator = TapEstimator(heard, spread, layout.length)
        equaliser = Equaliser(spread, estimator.hop)
        means = np.zeros(layout.length, np.complex64)
        variances = np.ones(self.span, np.float32)
        disturbance = 1 - PILOT_AMPLITUDE**2
        broken_before = math.inf
        for _ in range(_MOST_ROUNDS):
            self.rounds += 1
            estimate = estimator(self._known(means), disturbance)
            block_variances = variances.reshape(-1, estimator.hop).mean(axis=1)
            noise = _noise(estimate, block_variances)
            corrections, errors = equaliser(estimate.residual, DATA_AMPLITUDE * estimate.gains, block_variances, noise)
            symbols = means + corrections[self._frame]
            errors = np.repeat(errors, estimator.hop)[self._frame]

            modulation = layout.modulation(symbols, errors)
            mapping = layout.mappings[modulation]
            decoded = decode(mapping.code, mapping.llrs(layout.data(symbols), layout.data(errors)))
            message = np.packbits(decoded.llrs[: mapping.code.message_bits] < 0).tobytes()
            if opened := unseal(message):
                return Reception(*opened, modulation, message)
            if decoded.broken_checks >= _PROGRESS * broken_before:
                break
            broken_before = decoded.broken_checks

            data_means, data_variances = mapping.soft_symbols(decoded.llrs)
            means = layout.frame(modulation, data_means)
            variances[self._frame] = layout.frame_variances(data_variances)
            disturbance = noise + _unknown_data_power(estimate, variances.reshape(-1, estimator.hop).mean(axis=1))
        return None

    def snr_db(self, heard: np.ndarray, spread: Spread, reception: Reception) -> float:
        """Of a decoded frame: the power that the pilot and the data explain, over all that is left."""
        data = self._layout.mappings[reception.modulation].symbols(reception.message)
        known = self._known(self._layout.frame(reception.modulation, data))
        residual = TapEstimator(heard, spread, self._layout.length)(known, _LEAST_NOISE).residual
        inside = slice(self.margin + self._reach, self.margin + self._layout.length - self._reach)
        return 10 * math.log10(_power(heard[inside] - residual[inside]) / _power(residual[inside]))

    def _known(self, symbols: np.ndarray) -> np.ndarray:
        known = self._pilot.copy()
        known[self._reach :][self._frame] += DATA_AMPLITUDE * symbols
        return known


def _power(values: np.ndarray) -> float:
    return float(np.vdot(values, values).real) / len(values)


def _unknown_data_power(estimate: Estimate, block_variances: np.ndarray) -> float:
    """As it arrives. The shapes are orthonormal, so their gains' powers add up to the channel's."""
    channel_powers = np.sum(np.abs(estimate.gains) ** 2, axis=1)
    return DATA_AMPLITUDE**2 * float(np.mean(block_variances * channel_powers))


def _noise(estimate: Estimate, block_variances: np.ndarray) -> float:
    """What the residual holds besides the unknown part of the data, and at least what the taps' errors must leave."""
    measured = _power(estimate.residual) - _unknown_data_power(estimate, block_variances)
    return max(measured, estimate.error, _LEAST_NOISE)
