"""Make a set from another program's samples, inferring their scale and curtains."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import scipy.fft

from .._common.checks import FlagError, OptionError, whole
from .._common.files import PathLike, parsing
from .._sequences.curtains import Curtain, chirp, curtain_rows, pad_rows
from .._sequences.sets import (
    MIN_CURTAIN_SHARE,
    MOST_CURTAIN_SHARE,
    SequenceSet,
    check_count,
    check_shape,
    curtain_share,
)
from .arrays import read_rows
from .plain import waveform

_NO_FLAG = "To use it as it is, import it with --plain (in Python, plain=True)"
_AS_IT_IS = 0.1  # A chirp this near to its proper gain shows a row that is already scaled.


def find_curtain(burst: np.ndarray) -> Curtain:
    """The chirp that holds most of the burst. Its lag product is a tone at xi; dechirped, it is one at q / 2."""
    length = len(burst)
    lag = np.abs(scipy.fft.fft(burst[1:] * burst[:-1].conj(), length))
    best, highest = (0, 0), -1.0
    for index in np.argsort(-lag)[: max(4, 2**16 // length)]:
        xi = int((index + length // 2) % length - length // 2)
        tones = np.abs(scipy.fft.fft(burst * chirp(length, (xi, 0)).conj(), 2 * length))
        if tones.max() > highest:
            best, highest = (xi, length - (length - int(tones.argmax())) % (2 * length)), tones.max()
    return best


def _rescaled(row: np.ndarray, burst: slice, curtain: Curtain, gain: complex = 1) -> tuple[np.ndarray, complex]:
    """The row as (curtain + peak) / sqrt(2), and the gain that makes it so. The `gain` given is tried first."""
    samples = row[burst]
    ideal = chirp(len(samples), curtain)
    seen = np.sqrt(2) * np.vdot(ideal, samples)
    # A peak of constant modulus gives the gain g exactly: |g s|^2 = sqrt(2) Re(g s conj(c)) at every sample.
    scale = 1 / np.linalg.norm(samples)
    terms, powers = np.sqrt(2) * scale * samples * ideal.conj(), np.abs(scale * samples) ** 2
    (real, imaginary), misfit, *_ = np.linalg.lstsq(np.stack([terms.real, terms.imag], axis=1), powers, rcond=None)
    if abs(gain * seen - 1) > _AS_IT_IS:
        exact = len(misfit) and misfit[0] < 1e-4 * np.sum(powers**2)
        gain = complex(scale / complex(real, imaginary) if exact else 1 / seen)
    return gain * row, gain


def _curtain_of(label: str, burst: np.ndarray) -> Curtain:
    if not burst.any():
        raise FlagError(f"{label} is silent: all zeros")
    share = curtain_share(burst, curtain := find_curtain(burst))
    if share < max(MIN_CURTAIN_SHARE, min(12 / len(burst), 0.4)):
        raise FlagError(
            f"{label} has no curtain: its strongest chirp holds {share:.0%} of its energy, "
            f"where a Flag sequence has about 50%. {_NO_FLAG}"
        )
    if share > MOST_CURTAIN_SHARE:
        raise FlagError(f"{label} is a bare chirp: it has a curtain but no peak. {_NO_FLAG}")
    return curtain


def import_set(
    path: PathLike,
    transmit: str | Sequence[str],
    max_delay: int,
    max_doppler: int,
    *,
    reference: str | Sequence[str] | None = None,
    periodic: bool = True,
    plain: bool = False,
) -> SequenceSet:
    """Read the arrays named by `transmit` and `reference` from a .mat, .npy, .npz, CSV or MATLAB script file.

    Rows with `max_delay` zeros on each side are taken as an aperiodic set's frames. With `periodic` off,
    other rows are taken as bursts, and padded. With `plain` they may be any waveform, as for `flagcore.waveform`.
    """
    sent_names, expected_names = (
        [names] if isinstance(names, str) else list(names or ()) for names in (transmit, reference)
    )
    if not sent_names:
        raise OptionError("transmit", "must name at least one array")
    if plain and expected_names:
        raise OptionError("reference", "is for Flag sets: a plain set is received with the samples that are sent")
    pad = whole("max_delay", max_delay, 0, 2**22)
    design = {"method": "import", "source": Path(path).name}
    with parsing(path, f"a valid {Path(path).suffix} file"):
        arrays = read_rows(path, sent_names + expected_names)
        labels = [name for name in sent_names for _ in arrays[name]]
        if len(lengths := {name: rows.shape[1] for name, rows in arrays.items()}) and len(set(lengths.values())) > 1:
            raise FlagError(f"the sequences differ in length: {lengths}")
        sent = np.concatenate([arrays[name] for name in sent_names])
        if plain:
            made = waveform(sent, max_delay, max_doppler, periodic=periodic)
            return dataclasses.replace(made, extra={"design": design})
        if real := [name for name in arrays if arrays[name].any() and not arrays[name].imag.any()]:
            raise FlagError(f"{real[0]} is real-valued, so it has no curtain: a Flag sequence is complex. {_NO_FLAG}")
        expected = np.concatenate([arrays[name] for name in expected_names or sent_names])
        if len(sent) != len(expected):
            raise FlagError(f"there are {len(sent)} transmit sequences but {len(expected)} references")
        framed = pad > 0 and not sent[:, :pad].any() and not sent[:, -pad:].any()
        length = check_shape(sent.shape[1] - 2 * pad * framed, max_delay, max_doppler)[0]
        check_count(len(sent), sent.shape[1])
        burst = slice(pad * framed, pad * framed + length)

        curtains = [_curtain_of(label, row[burst]) for label, row in zip(labels, sent, strict=True)]
        for index, (label, curtain) in enumerate(zip(labels, curtains, strict=True)):
            if curtain_share(expected[index, burst], curtain) < MIN_CURTAIN_SHARE:
                raise FlagError(f"the reference for {label} does not have its curtain {curtain}")
            sent[index], gain = _rescaled(sent[index], burst, curtain)
            expected[index], _ = _rescaled(expected[index], burst, curtain, gain)

        if not periodic and not framed:
            sent, expected = pad_rows(sent, pad), pad_rows(expected, pad)
        if (framed or not periodic) and not expected[:, :pad].any():  # Theorem 2's extended reference.
            padded, extended = curtain_rows(length, curtains, pad)
            expected += (extended - padded) / np.sqrt(2)
        return SequenceSet(
            sent, expected, length, periodic and not framed, max_delay, max_doppler, tuple(curtains), {"design": design}
        )
