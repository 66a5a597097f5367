"""Tell clipping from the samples alone."""

import numpy as np

CLIPPING = 2e-3  # The clipped share that earns a warning.


def _piled_up(values: np.ndarray, tolerance: float = 0.0) -> int:
    """How many values sit at the maximum, if that is far more than sit at the next level down."""
    top = values.max()
    lower = values[values < top - tolerance * abs(top)]
    if len(lower) in (0, len(values) - 1):
        return 0
    count = len(values) - len(lower)
    return count if count > 2 + 2 * np.count_nonzero(lower >= lower.max() - 8 * tolerance * abs(top)) else 0


def clipped_share(samples: np.ndarray) -> float:
    """The share of samples on a rail. Rails are found in the data, since a recording may have any scale."""
    if not len(samples) or not np.isfinite(samples).all():
        return 0.0
    parts = np.ascontiguousarray(samples, np.complex64).view(np.float32)
    if not parts.all():  # An aperiodic set's silence is no level to compare with.
        parts = np.append(parts[parts != 0], np.float32(0))
    on_rails = _piled_up(parts) + _piled_up(-parts)
    on_circle = _piled_up(np.abs(samples), 1e-6)  # A limiter. A noiseless Flag sequence puts a few there too.
    return min(max(on_rails, on_circle * (on_circle > 0.01 * len(samples))) / len(samples), 1.0)
