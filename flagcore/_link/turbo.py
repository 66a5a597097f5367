"""One frame, from samples to its message.

Estimate the taps from the pilot, equalise, and decode. If the CRC fails, the decoder's soft symbols join the pilot as
known signal, and the three steps run again. That goes on while the decoder gets closer. Later rounds know
enough of the signal to fit shapes of the channel that were too faint for the pilot to show.
"""

import math
from typing import NamedTuple

import numpy as np

from .equaliser import Equaliser
from .layout import DATA_AMPLITUDE, PILOT_AMPLITUDE, Layout, Span
from .min_sum import decode
from .packets import Header, unseal
from .spread import Spread
from .taps import Estimate, TapEstimator

MOST_ROUNDS = 8
_WIDE_ROUND = 3  # The first with the faint shapes. They double a round's cost, and few frames get so far.
_PROGRESS = 0.95  # A round makes progress if it leaves less than this share of the fewest broken checks so far.
_PATIENCE = 2  # Rounds in a row that may make none.
_LEAST_NOISE = 0.02  # Of the frame's power. The model of the taps is no truer than that.


class Reception(NamedTuple):
    header: Header
    body: bytes
    modulation: str
    message: bytes
    sweeps: int  # Of the decoder, in all rounds.


class TurboReceiver:
    """For spans of samples at unit power, through a channel of this `spread`."""

    def __init__(self, layout: Layout, span: Span, spread: Spread) -> None:
        self._layout = layout
        self._span = span
        self.spread = spread
        self._estimator, self._equaliser = self._stages(spread)

    def __call__(self, heard: np.ndarray, most_rounds: int) -> tuple[Reception | None, int]:
        """The frame if it decodes, and how many rounds were run."""
        layout, frame, hop = self._layout, self._span.frame, self._estimator.hop
        estimator, equaliser = self._estimator, self._equaliser
        means = np.zeros(layout.length, np.complex64)
        variances = np.ones(self._span.size // hop, np.float32)  # The mean over each block's symbols.
        disturbance = 1 - PILOT_AMPLITUDE**2
        estimate = None
        fewest_broken = math.inf
        sweeps = best_round = 0
        for rounds in range(1, most_rounds + 1):
            if rounds == _WIDE_ROUND:
                estimator, equaliser = self._stages(self.spread.widened(self._span.reach))
                estimate = None
            estimate = estimator(heard, self._known(means), disturbance, estimate)
            noise = _noise(estimate, variances)
            corrections, errors = equaliser(estimate.residual, DATA_AMPLITUDE * estimate.gains, variances, noise)
            symbols = means + corrections[frame]
            errors = np.repeat(errors, hop)[frame]

            modulation = layout.modulation(symbols, errors)
            mapping = layout.mappings[modulation]
            decoded = decode(mapping.code, mapping.llrs(layout.data(symbols), layout.data(errors)))
            sweeps += decoded.sweeps
            message = np.packbits(decoded.llrs[: mapping.code.message_bits] < 0).tobytes()
            if opened := unseal(message):
                return Reception(*opened, modulation, message, sweeps), rounds
            if decoded.broken_checks < _PROGRESS * fewest_broken:
                fewest_broken = decoded.broken_checks
                best_round = rounds
            if rounds - best_round >= _PATIENCE:
                break

            data_means, data_variances = mapping.soft_symbols(decoded.llrs)
            means = layout.frame(modulation, data_means)
            variances = self._block_means(layout.frame_variances(data_variances))
            disturbance = noise + _unknown_data_power(estimate, variances)
        return None, rounds

    def snr_db(self, heard: np.ndarray, reception: Reception) -> float:
        """Of a decoded frame: the power that the pilot and the data explain, over all that is left.

        With all of the signal known, the faint shapes can be fitted too.
        """
        span = self._span
        data = self._layout.mappings[reception.modulation].symbols(reception.message)
        known = self._known(self._layout.frame(reception.modulation, data))
        # The margins' data is unknown. It is left out, and so are the samples that it has spread into.
        inside = slice(span.frame.start + span.reach, span.frame.stop - span.reach)
        estimator = TapEstimator(self.spread.widened(span.reach), self._layout.length, span.size, span.reach)
        estimate = estimator(heard, known, _LEAST_NOISE**2)
        unfitted_share = 1 - estimate.weights.size / span.size
        noise = _power(estimate.residual[inside]) / unfitted_share
        return 10 * math.log10(_power(heard[inside] - estimate.residual[inside]) / noise)

    def _stages(self, spread: Spread) -> tuple[TapEstimator, Equaliser]:
        estimator = TapEstimator(spread, self._layout.length, self._span.size, self._span.reach)
        return estimator, Equaliser(spread, estimator.hop)

    def _known(self, symbols: np.ndarray) -> np.ndarray:
        known = self._span.pilot.copy()
        known[self._span.reach :][self._span.frame] += DATA_AMPLITUDE * symbols
        return known

    def _block_means(self, frame_variances: np.ndarray) -> np.ndarray:
        variances = np.ones(self._span.size, np.float32)
        variances[self._span.frame] = frame_variances
        return variances.reshape(-1, self._estimator.hop).mean(axis=1)


def _power(values: np.ndarray) -> float:
    return float(np.vdot(values, values).real) / len(values)


def _unknown_data_power(estimate: Estimate, variances: np.ndarray) -> float:
    """As it arrives. The shapes are orthonormal, so their gains' powers add up to the channel's."""
    weighted = variances[:, None] * estimate.gains
    return DATA_AMPLITUDE**2 * float(np.vdot(estimate.gains, weighted).real) / len(variances)


def _noise(estimate: Estimate, variances: np.ndarray) -> float:
    """What the residual holds besides the unknown part of the data, plus what the taps' errors hide in it."""
    measured = _power(estimate.residual) - _unknown_data_power(estimate, variances)
    return max(measured, _LEAST_NOISE) + estimate.error
