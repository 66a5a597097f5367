"""Fill a table of fractional delays from its whole and half delays, by halving the step between them twice.

Those two sample the signal twice over, so a short filter gives what lies between them, at a third of an FFT's cost.
"""

import numpy as np

from .._compute.kernel import inlined, inner_kernel
from .._compute.lanes import LANES, put, take
from .._echo.waveforms import BLOCK, PHASES

_MARGIN = 8  # Samples at each end of the table that the filters do not reach.


def _weights(pairs: int, step: int) -> np.ndarray:
    """By least squares over the band, for the pairs that lie 1, 3, 5 and more times `step` / PHASES samples away."""
    distances = (2 * np.arange(pairs) + 1) * step / PHASES
    responses = 2 * np.cos(2 * np.pi * np.outer(np.linspace(0, 0.5, 200), distances))
    return np.linalg.lstsq(responses, np.ones(len(responses)), rcond=None)[0].astype(np.float32)


_WEIGHTS = {2: _weights(8, 2), 1: _weights(4, 1)}  # By step. Each is true to better than -110 dB.


@inlined
def _pair(table: np.ndarray, phase: int, apart: int, start: int) -> tuple:
    """The planes that are so many phases before and after one, each with its index of the sample `start`."""
    less, more = phase - apart, phase + apart
    return table[less % PHASES], start - less // PHASES, table[more % PHASES], start - more // PHASES


@inner_kernel
def _fill(table: np.ndarray, step: int, weights: np.ndarray) -> None:
    """Four pairs at a time, in blocks that stay in the cache."""
    end = table.shape[2] - _MARGIN - LANES
    for start in range(_MARGIN, end, BLOCK):
        for phase in range(step, PHASES, 2 * step):
            out = table[phase]
            for pair in range(0, len(weights), 4):
                a, at_a, b, at_b = _pair(table, phase, (2 * pair + 1) * step, start)
                c, at_c, d, at_d = _pair(table, phase, (2 * pair + 3) * step, start)
                e, at_e, f, at_f = _pair(table, phase, (2 * pair + 5) * step, start)
                g, at_g, h, at_h = _pair(table, phase, (2 * pair + 7) * step, start)
                first, second, third, fourth = weights[pair], weights[pair + 1], weights[pair + 2], weights[pair + 3]
                for n in range(0, min(BLOCK, end - start), LANES):
                    value = first * (take(a, at_a + n) + take(b, at_b + n))
                    value += second * (take(c, at_c + n) + take(d, at_d + n))
                    value += third * (take(e, at_e + n) + take(f, at_f + n))
                    value += fourth * (take(g, at_g + n) + take(h, at_h + n))
                    put(out, start + n, value + take(out, start + n) if pair else value)


def fill_midpoints(table: np.ndarray) -> None:
    """Of `table[phase, real or imaginary part, n]`, which holds s(n - phase / PHASES)."""
    for step, weights in _WEIGHTS.items():
        _fill(table, step, weights)
