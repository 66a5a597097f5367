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
from .arrays import read_sequences
from .columns import Named, Reading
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


def _within_range(row: np.ndarray) -> np.ndarray:
    """Complex, and at a scale at which a double can hold its fourth power. Any usual scale is kept."""
    row = row.astype(complex)
    peak = np.abs(row).max()
    return row if not peak or 1e-30 < peak < 1e30 else row.real / peak + 1j * (row.imag / peak)


def _flag_set(
    sent_named: list[Named], expected_named: list[Named], max_delay: int, max_doppler: int, periodic: bool
) -> SequenceSet:
    for label, row in sent_named + expected_named:
        if row.any() and not row.imag.any():
            raise FlagError(f"{label} is real-valued, so it has no curtain: a Flag sequence is complex. {_NO_FLAG}")
    if len(sent_named) != len(expected_named):
        raise FlagError(f"there are {len(sent_named)} transmit sequences but {len(expected_named)} references")
    sent = np.array([_within_range(row) for _, row in sent_named])
    expected = np.array([_within_range(row) for _, row in expected_named])
    framed = max_delay > 0 and not sent[:, :max_delay].any() and not sent[:, -max_delay:].any()
    padding = max_delay if framed else 0
    length = check_shape(sent.shape[1] - 2 * padding, max_delay, max_doppler)[0]
    check_count(len(sent), sent.shape[1])
    burst = slice(padding, padding + length)

    curtains = []
    for index, (label, _) in enumerate(sent_named):
        curtain = _curtain_of(label, sent[index, burst])
        if curtain_share(expected[index, burst], curtain) < MIN_CURTAIN_SHARE:
            raise FlagError(f"the reference for {label} does not have its curtain {curtain}")
        sent[index], gain = _rescaled(sent[index], burst, curtain)
        expected[index], _ = _rescaled(expected[index], burst, curtain, gain)
        curtains.append(curtain)

    if not periodic and not framed:
        sent = pad_rows(sent, max_delay)
        expected = pad_rows(expected, max_delay)
    periodic = periodic and not framed
    if not periodic and not expected[:, :max_delay].any():  # Theorem 2's extended reference.
        padded, extended = curtain_rows(length, curtains, max_delay)
        expected += (extended - padded) / np.sqrt(2)
    return SequenceSet(sent, expected, length, periodic, max_delay, max_doppler, tuple(curtains))


def _as_list(names: str | Sequence[str] | None) -> list[str]:
    return [names] if isinstance(names, str) else [str(name) for name in names or ()]


def import_set(
    path: PathLike,
    transmit: str | Sequence[str],
    max_delay: int,
    max_doppler: int,
    *,
    reference: str | Sequence[str] | None = None,
    periodic: bool = True,
    plain: bool = False,
    bits: str | None = None,
    pairs: str | None = None,
    layout: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
) -> SequenceSet:
    """Make a set from the sequences in another program's file.

    The scale and the chirp of each Flag sequence are inferred from its samples. A file that can be read in two ways is
    refused, and the message names the option that settles it.

    Parameters
    ----------
    path : path
        A .mat, .npy, .npz or CSV file, a list in brackets, Octave's text, a recording, or a MATLAB script, which is
        parsed and never run.
    transmit : str or list of str
        The names or numbers of the arrays or columns to take, or "all".
    max_delay, max_doppler : int
        The zone, on each side of zero, in samples and Doppler bins.
    reference : str or list of str, optional
        The receive references, if they differ from the transmitted sequences.
    periodic : bool
        False takes the sequences as bursts, and pads them. Sequences that have `max_delay` zeros on each side are
        always taken as the frames of an aperiodic set.
    plain : bool
        Take any waveform, as `waveform` does, instead of Flag sequences.
    bits : {"bpsk", "ook"}, optional
        How a code of 0 and 1 is sent.
    pairs : {"iq", "polar-deg", "polar-rad", "none"}, optional
        What neighbouring real columns are. With "none", each holds a waveform.
    layout : {"columns", "rows", "wrapped"}, optional
        Whether each column or each row holds a waveform, or one waveform runs on from line to line.
    decimal : {".", ","}, optional
        The decimal mark.
    header : bool, optional
        Whether a first row of numbers names the columns.

    Returns
    -------
    SequenceSet

    Examples
    --------
    >>> np.save("theirs.npy", 3 * load("n1024").transmit[0])
    >>> import_set("theirs.npy", "all", 16, 8).curtains == load("n1024").curtains
    True
    """
    sent_names = _as_list(transmit)
    expected_names = _as_list(reference)
    if not sent_names:
        raise OptionError("transmit", "must name at least one array")
    if plain and expected_names:
        raise OptionError("reference", "is for Flag sets: a plain set is received with the samples that are sent")
    if bits is not None and not plain:
        raise OptionError("bits", "is for plain sets: a Flag sequence is no code")
    max_delay = whole("max_delay", max_delay, 0, 2**22)
    reading = Reading(pairs, layout, decimal, header, flags_only=not plain)
    with parsing(path, f"a valid {Path(path).suffix} file"):
        sent = read_sequences(path, sent_names, reading)
        expected = read_sequences(path, expected_names, reading) if expected_names else sent
        lengths = {label: len(row) for label, row in sent + expected}
        if len(set(lengths.values())) > 1:
            raise FlagError(f"the sequences differ in length: {lengths}")
        if plain:
            made = waveform(np.array([row for _, row in sent]), max_delay, max_doppler, periodic=periodic, bits=bits)
        else:
            made = _flag_set(sent, expected, max_delay, max_doppler, periodic)
        return dataclasses.replace(made, extra={"design": {"method": "import", "source": Path(path).name}})
