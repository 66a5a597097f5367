"""Write a set for MATLAB or for a signal generator."""

from pathlib import Path

import numpy as np
import scipy.io

from .._checks import FlagError
from .._files import PathLike, replacing
from .._radio.oversampling import AMPLITUDE, transmit_period
from .._sets import Sequences, load


def export_set(
    sequences: Sequences,
    path: PathLike,
    *,
    sequence: int = 0,
    amplitude: float = AMPLITUDE,
    period: int | None = None,
    oversample: int = 1,
) -> None:
    """A .mat file gets the whole set. A .cf32 file gets one period of one sequence, as the transmitter sends it."""
    flags, suffix = load(sequences), Path(path).suffix.lower()
    if suffix not in (".mat", ".cf32"):
        raise FlagError(f"{path}: unknown export type '{suffix}': use .mat or .cf32")
    with replacing(path) as stream:
        if suffix == ".cf32":
            stream.write(transmit_period(flags, sequence, amplitude, period, oversample).astype("<c8").tobytes())
        else:
            numbers = {
                name: np.array(getattr(flags, name), float)
                for name in ("length", "max_delay", "max_doppler", "curtains")
            }
            rows = {"transmit": flags.transmit, "reference": flags.reference, "periodic": flags.periodic}
            scipy.io.savemat(stream, rows | numbers)
