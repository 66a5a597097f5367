"""Which of a frame's echoes are reported: one for each thing that moves."""

import numpy as np

_NEAREST = 2.0  # Samples. Nearer than this lies only the direct path's own unsteadiness.
_SLOWEST = 0.25  # Bins. A slower echo may be clutter that has changed, such as a hand that has come to rest.
# A hand is no point, it brakes within a frame, and the loudspeaker's response is known only roughly.
_BODY = 3.0  # Samples within which a weaker echo is a part of the same mover,
_BODY_BINS = 2.0  # if its Doppler is within so many bins.
_SKIRT = 8.0  # Samples within which one is at any Doppler,
_SKIRT_DB = 15.0  # if it is so much weaker.


def one_for_each(echoes: np.ndarray, with_fixed: bool) -> np.ndarray:
    """A mask of detection records, whose delays count from the direct path. Each frame's strongest comes first."""
    is_kept = echoes["delay"] > _NEAREST
    if not with_fixed:
        is_kept &= np.abs(echoes["doppler"]) > _SLOWEST
    for index in np.flatnonzero(is_kept):
        echo = echoes[index]
        stronger = echoes[echoes["frame"].searchsorted(echo["frame"]) : index]
        apart = np.abs(stronger["delay"] - echo["delay"])
        in_body = (apart < _BODY) & (np.abs(stronger["doppler"] - echo["doppler"]) < _BODY_BINS)
        in_skirt = (apart < _SKIRT) & (stronger["snr_db"] > echo["snr_db"] + _SKIRT_DB)
        is_kept[index] = not np.any(in_body | in_skirt)
    return is_kept
