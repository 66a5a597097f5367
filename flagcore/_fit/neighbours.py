"""Which echoes disturb each other: those that are close in the plane, or on one curtain."""

import numpy as np

from .._kernel import inner_kernel
from .waves import Model

LARGEST_GROUP = 5  # Echoes that are refined jointly.
JOINT = 0.08  # The coupling from which two are: 1.7 bins apart, or on curtains 0.9 bins apart.


@inner_kernel
def _lobe(apart: float, repeat: float) -> float:
    """The envelope of sinc^2 and of its slope's square, `apart` bins from the top."""
    apart -= repeat * np.rint(apart / repeat)
    return 1 / (1 + 4 * apart * apart)


@inner_kernel
def coupling(model: Model, one: np.record, other: np.record) -> float:
    """About what share of the energy of a change in one echo looks like a misfit of the other."""
    rows, sidelobes = len(model.tables), 2.5 / model.size
    later, faster = one.delay - other.delay, one.doppler - other.doppler
    # From frame to frame of a group, two Dopplers keep in step only if they differ by whole cycles.
    in_step = _lobe(faster * model.frames * model.spacing / model.length, model.frames)
    if max(one.row, other.row) == 2 * rows:
        return in_step * (sidelobes + (_lobe(faster, model.length) if one.row == other.row else 0.0))
    if one.row % rows != other.row % rows:
        return in_step * sidelobes
    curtain = 0.0
    for sender in range(model.senders):
        curtain += _lobe(faster - model.rates[(one.row + sender) % rows] * later, model.length) / model.senders
    if max(one.row, other.row) >= rows:
        return in_step * (sidelobes + curtain)
    return in_step * (sidelobes + 0.35 * curtain + 0.65 * _lobe(later, model.period) * _lobe(faster, model.length))


@inner_kernel
def is_member(members: np.ndarray, index: int) -> bool:
    found = False
    for member in members:
        found |= member == index
    return found


@inner_kernel
def group_around(model: Model, echoes: np.ndarray, first: int, members: np.ndarray) -> int:
    """Fill `members` with `first` and the indices of its closest neighbours. Returns their count."""
    members[0] = first
    for count in range(1, len(members)):
        closest, highest = -1, JOINT
        for index in range(len(echoes)):
            share = coupling(model, echoes[first], echoes[index])
            if share > highest and not is_member(members[:count], index):
                closest, highest = index, share
        if closest < 0:
            return count
        members[count] = closest
    return len(members)
