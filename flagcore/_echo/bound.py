"""The Cramér-Rao bound on the delay and the Doppler of one echo."""

import numpy as np
from numpy.typing import ArrayLike

from .._common.checks import OptionError, whole
from .._sequences.sets import Sequences, load
from .waveforms import Waveforms

_ROUNDING = 1e-6  # The Fisher matrix is summed in single precision. Less than this share of it is no information.


def cramer_rao_bound(sequences: Sequences, snr_db: ArrayLike, *, sequence: int = 0, integrate: int = 1) -> np.ndarray:
    """The least variances with which an unbiased estimator can measure an echo's delay and Doppler.

    The echo is alone in white Gaussian noise, and its delay, Doppler and complex amplitude are all unknown. The bound
    comes from the Fisher matrix of the transmitted samples themselves, so it includes a chirp's coupling of delay and
    Doppler. A waveform that fills the band and the frame evenly gives 3 / (2 pi^2 SNR) for both.

    Parameters
    ----------
    sequences : SequenceSet, path or str
        A set, its file or a built-in name. It may be a plain set.
    snr_db : float or array_like
        The echo's energy in one frame over the noise power per sample, in dB.
    sequence : int
        The index of the transmitted sequence in the set.
    integrate : int
        The frames in one coherent processing interval, sent back to back.

    Returns
    -------
    ndarray, shape snr_db.shape + (2,)
        The variances of delay, in samples squared, and of Doppler, in bins squared. A variance is infinite if the
        waveform cannot measure that quantity. `SequenceSet.bins` gives the size of a bin in metres and m/s.

    Examples
    --------
    >>> delay_std, doppler_std = np.sqrt(cramer_rao_bound("n4096", 30))
    >>> print(delay_std.round(3), doppler_std.round(3))
    0.014 0.014
    """
    flags = load(sequences)
    row = whole("sequence", sequence, 0, flags.count - 1)
    frames = whole("integrate", integrate, 1, 2**31)
    levels = np.asarray(snr_db)
    if levels.dtype.kind not in "iuf" or not np.all(np.abs(levels) <= 300):
        raise OptionError("snr_db", f"must be a number from -300 to 300, or an array of them, not {snr_db!r:.60}")

    information = Waveforms(flags, flags.frame_length).information(row)
    (on_delay, coupling), (_, on_doppler) = information
    # The phase from frame to frame tells the Doppler, and nothing of the delay.
    radians_a_frame = 2 * np.pi * flags.frame_length / flags.length
    on_doppler += radians_a_frame**2 * (frames**2 - 1) / 12
    least = _ROUNDING * information.max()

    def variance(own: float, other: float) -> float:
        """With the other quantity unknown too: the inverse of the Schur complement."""
        left = own - (coupling**2 / other if other > least else 0.0)
        return 1 / left if left > least else np.inf

    variances = np.array([variance(on_delay, on_doppler), variance(on_doppler, on_delay)])
    return variances / (2 * frames * 10 ** (levels[..., None] / 10))
