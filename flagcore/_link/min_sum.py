"""The LDPC decoder: layered, normalised min-sum. It works on all the checks of a block row at once."""

from typing import NamedTuple

import numpy as np

from .._compute.kernel import helper, kernel
from .code import COLUMNS, Code

_SCALE = np.float32(0.8)  # The least of a check's other inputs overstates what they say together.
_MOST_SWEEPS = 40
_PATIENCE = 5  # Sweeps in a row that may fail to lower the count of broken checks.


class Decoded(NamedTuple):
    llrs: np.ndarray  # Of the whole codeword, after decoding.
    broken_checks: int
    sweeps: int


def decode(code: Code, llrs: np.ndarray) -> Decoded:
    """`llrs` is float32, and positive for a bit of 0. It is overwritten."""
    broken, sweeps = _decode(code.blocks, code.row_starts, llrs.reshape(COLUMNS, code.lifting))
    return Decoded(llrs, broken, sweeps)


@kernel
def _decode(blocks: np.ndarray, row_starts: np.ndarray, beliefs: np.ndarray) -> tuple[int, int]:
    lifting = beliefs.shape[1]
    replies = np.zeros((len(blocks), lifting), np.float32)  # What each check last told each of its bits.
    inputs = np.empty((COLUMNS, lifting), np.float32)
    summary = np.empty((4, lifting), np.float32)
    fewest = beliefs.size
    best_sweep = 0
    for sweep in range(_MOST_SWEEPS):
        broken = 0
        for row in range(len(row_starts) - 1):
            first = row_starts[row]
            count = row_starts[row + 1] - first
            for edge in range(count):
                _turn(beliefs[blocks[first + edge, 1]], blocks[first + edge, 2], inputs[edge])
            broken += _update_checks(inputs[:count], replies[first : first + count], summary)
            for edge in range(count):
                _turn(inputs[edge], lifting - blocks[first + edge, 2], beliefs[blocks[first + edge, 1]])
        if broken < fewest:
            fewest = broken
            best_sweep = sweep
        if broken == 0 or sweep - best_sweep >= _PATIENCE:
            break
    return fewest, sweep + 1


@helper
def _turn(values: np.ndarray, shift: int, out: np.ndarray) -> None:
    """out[i] = values[(i + shift) % size]."""
    head = values[shift:]
    for i in range(len(head)):
        out[i] = head[i]
    tail = out[len(head) :]
    for i in range(len(tail)):
        tail[i] = values[i]


@helper
def _update_checks(beliefs: np.ndarray, replies: np.ndarray, summary: np.ndarray) -> int:
    """Renew the replies and the beliefs, both [bit of the check, check]. Returns how many checks were broken before."""
    least, second, sign, parity = summary[0], summary[1], summary[2], summary[3]
    checks = len(least)
    for i in range(checks):
        least[i] = np.inf
        second[i] = np.inf
        sign[i] = _SCALE
        parity[i] = 1
    for edge in range(len(beliefs)):
        belief, reply = beliefs[edge], replies[edge]
        for i in range(checks):
            parity[i] = -parity[i] if belief[i] < 0 else parity[i]
            belief[i] -= reply[i]
        for i in range(checks):
            size = abs(belief[i])
            sign[i] = -sign[i] if belief[i] < 0 else sign[i]
            second[i] = min(second[i], max(least[i], size))
            least[i] = min(least[i], size)
    for edge in range(len(beliefs)):
        belief, reply = beliefs[edge], replies[edge]
        for i in range(checks):
            value, smallest, next_smallest = belief[i], least[i], second[i]
            others = sign[i] * (next_smallest if abs(value) == smallest else smallest)
            reply[i] = -others if value < 0 else others
            belief[i] = value + reply[i]
    broken = 0
    for i in range(checks):
        if parity[i] < 0:
            broken += 1
    return broken
