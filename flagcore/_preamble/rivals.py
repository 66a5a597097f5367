"""Choose among results that overlap.

Of one row only the best is a packet, so neither a sidelobe nor an echo gives a second one. Rows may share a chirp or
training symbols, so a result is also judged on what a better one of another row leaves of its correlation.
"""

import numpy as np

from .._compute.kernel import helper, inner_kernel
from .estimate import AMPLITUDE, FREQUENCY, NEEDED, PHASE, ROW, SCORE, START
from .shapes import HEAD, PHASES, Shapes

# Of a correlation's power, the least that must be its own. The better result's echoes leak into it too, and are not
# modelled. Two equal senders that share half their symbols keep a quarter at the worst.
_LEAST_OWN = 0.2


@helper
def _own_share(shapes: Shapes, result: np.ndarray, better: np.ndarray) -> float:
    """The share of a result's power that is left when the better result's preamble is taken out of the samples."""
    sample, phase = divmod(int(np.rint(result[START] * PHASES)), PHASES)
    other_sample, other_phase = divmod(int(np.rint(better[START] * PHASES)), PHASES)
    row, other_row = int(result[ROW]), int(better[ROW])
    head = shapes.tables[row, phase, HEAD]
    other = shapes.tables[other_row, other_phase, HEAD]
    size = head.shape[1]
    shift = sample - other_sample
    first = max(-shift, 0)

    time = sample - shapes.margin + first
    angle = result[PHASE] + 2 * np.pi * result[FREQUENCY] * (time - result[START])
    other_angle = better[PHASE] + 2 * np.pi * better[FREQUENCY] * (time - better[START])
    turn = np.exp(1j * (other_angle - angle))
    for_a_sample = np.exp(2j * np.pi * (better[FREQUENCY] - result[FREQUENCY]))
    overlap = 0j
    for n in range(first, min(size - shift, size)):
        overlap += complex(other[0, n + shift], other[1, n + shift]) * complex(head[0, n], -head[1, n]) * turn
        turn *= for_a_sample
    gain = result[AMPLITUDE] * shapes.norms[row, phase]
    other_gain = better[AMPLITUDE] * shapes.norms[other_row, other_phase]
    return abs(1 - overlap * other_gain / gain) ** 2


@inner_kernel
def choose(results: np.ndarray, shapes: Shapes, kept: np.ndarray) -> None:
    """Clear `kept` for each of the results, which are in order of start, that is no packet of its own."""
    reach = shapes.length - 0.5
    first = 0
    for index in range(len(results)):
        result = results[index]
        while results[first, START] < result[START] - reach:
            first += 1
        for other in range(first, len(results)):
            rival = results[other]
            if not kept[index] or rival[START] > result[START] + reach:
                break
            is_better = rival[SCORE] > result[SCORE] or (rival[SCORE] == result[SCORE] and other < index)
            if is_better and rival[ROW] == result[ROW]:
                kept[index] = False
            elif is_better:
                kept[index] = _own_share(shapes, result, rival) > max(result[NEEDED], _LEAST_OWN)
