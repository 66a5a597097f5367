"""The link's code: a quasi-cyclic LDPC code of rate 1/2, at any length.

The parity-check matrix has 16 by 32 blocks. Each is zero, or an identity of `lifting` rows turned by a shift. The first
16 columns are the message. The parity columns form a staircase, so that encoding is a running sum.
"""

import collections
import functools
import itertools
from typing import NamedTuple

import numpy as np

from .whitening import random_order

ROWS = 16
COLUMNS = 2 * ROWS
_MESSAGE_DEGREES = (7,) * 6 + (3,) * 10  # Checks on each message column. The well-checked bits settle first.
_SHORT_CYCLE_COST = 1000  # Of a cycle of four edges, in cycles of six.


class Block(NamedTuple):
    """Check i of the block row `row` includes bit (i + shift) % lifting of the block column `column`."""

    row: int
    column: int
    shift: int


class Code:
    """`blocks` lists the nonzero blocks by row, and those of row r begin at `row_starts[r]`."""

    def __init__(self, lifting: int) -> None:
        self.lifting = lifting
        self.message_bits = ROWS * lifting
        self.length = COLUMNS * lifting
        self.blocks = np.array(sorted(_construct(lifting)))
        self.row_starts = np.searchsorted(self.blocks[:, 0], np.arange(ROWS + 1))

        rows, columns, shifts = self.blocks[self.blocks[:, 1] < ROWS].T
        self._checked_bits = columns[:, None] * lifting + (np.arange(lifting) + shifts[:, None]) % lifting
        self._message_row_starts = np.searchsorted(rows, np.arange(ROWS))

    def encode(self, message: np.ndarray) -> np.ndarray:
        """From `message_bits` bits, one to a uint8, to the codeword, which begins with them."""
        sums = np.bitwise_xor.reduceat(message[self._checked_bits], self._message_row_starts)
        # In the sum of all rows the staircase cancels, and so do the two turned blocks of the first parity column.
        first = np.bitwise_xor.reduce(sums)
        sums[0] ^= np.roll(first, -1)
        sums[ROWS // 2] ^= first
        staircase = np.bitwise_xor.accumulate(sums[:-1])
        return np.concatenate([message, first, staircase.ravel()])


@functools.cache
def code_of(lifting: int) -> Code:
    return Code(lifting)


def _construct(lifting: int) -> list[Block]:
    """Add the message's blocks one by one, each in the emptiest row and with the shift that closes fewest cycles."""
    blocks = [Block(0, ROWS, 1), Block(ROWS // 2, ROWS, 0), Block(ROWS - 1, ROWS, 1)]
    for step in range(1, ROWS):
        blocks += [Block(step - 1, ROWS + step, 0), Block(step, ROWS + step, 0)]
    for column, degree in enumerate(_MESSAGE_DEGREES):
        filled = collections.Counter(block.row for block in blocks)
        emptiest = sorted(random_order(f"rows {column}", ROWS).tolist(), key=filled.__getitem__)
        for row in emptiest[:degree]:
            shifts = random_order(f"shifts {row} {column}", lifting)
            costs = _cycle_costs(blocks, row, column, lifting)
            blocks.append(Block(row, column, int(shifts[costs[shifts].argmin()])))
    return blocks


def _cycle_costs(blocks: list[Block], row: int, column: int, lifting: int) -> np.ndarray:
    """For each shift of a new block, the cycles of four and of six edges that it would close.

    A closed walk through the blocks is a cycle of the code if its shifts, with alternate signs, sum to zero.
    """
    in_row = collections.defaultdict(list)
    in_column = collections.defaultdict(list)
    for block in blocks:
        in_row[block.row].append(block)
        in_column[block.column].append(block)

    costs = np.zeros(lifting, int)
    walks = [(block, block.shift) for block in in_column[column]]
    for cost in (_SHORT_CYCLE_COST, 1):
        walks = [
            (down, total - along.shift + down.shift)
            for last, total in walks
            for along in in_row[last.row]
            for down in in_column[along.column]
            if all(one is not other for one, other in itertools.pairwise((last, along, down)))
        ]
        np.add.at(costs, [total % lifting for last, total in walks if last.row == row], cost)
    return costs
