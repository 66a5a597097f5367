"""Write a set for MATLAB or for a signal generator."""

from pathlib import Path

from .._common.checks import FlagError
from .._common.files import PathLike, replacing
from .._sequences.sets import Sequences, load


def export_set(
    sequences: Sequences,
    path: PathLike,
    *,
    sequence: int = 0,
    amplitude: float | None = None,
    period: int | None = None,
    oversample: int = 1,
) -> None:
    """Write a set for MATLAB, or one of its sequences for a signal generator.

    Parameters
    ----------
    sequences : SequenceSet, path or str
        A set, its file or a built-in name.
    path : path
        A .mat file gets the whole set. A .cf32 file gets one period of one sequence, as little-endian complex64.
    sequence, amplitude, period, oversample
        For a .cf32 file, as in `SequenceSet.samples`.

    Examples
    --------
    >>> export_set("n1024", "period.cf32", amplitude=0.5)
    >>> read("period.cf32").samples.shape
    (1024,)
    """
    flags, suffix = load(sequences), Path(path).suffix.lower()
    if suffix not in (".mat", ".cf32"):
        raise FlagError(f"{path}: unknown export type '{suffix}': use .mat or .cf32")
    if suffix == ".mat":
        flags.save(path)
        return
    samples = flags.samples(sequence, amplitude=amplitude, period=period, oversample=oversample)
    with replacing(path) as stream:
        stream.write(samples.astype("<c8").tobytes())
