"""The sequence set and its file."""

import dataclasses
import hashlib
import logging
import math
import os
from pathlib import Path
from typing import Any

import numpy as np

from .._common import files
from .._common.checks import (
    MAX_COUNT,
    MAX_LENGTH,
    MAX_OVERSAMPLE,
    MAX_PERIOD,
    MAX_SET_SAMPLES,
    MIN_LENGTH,
    FlagError,
    OptionError,
    positive,
    real,
    whole,
)
from .._common.units import Scale
from .curtains import Curtain, check_curtains, chirp

FORMAT, VERSION = "flag-set", 2
BUILT_IN = Path(__file__).parents[1] / "sets"
AMPLITUDE = 0.7  # Of full scale, at the samples.
_HEADROOM = 0.98  # Of full scale, between the samples.
MOST_PLAIN_CELLS = 2**24  # In a plain set's zone, over all its rows. Their map takes about 120 bytes each.
_FIELDS = ("length", "periodic", "max_delay", "max_doppler", "curtains")


@dataclasses.dataclass(frozen=True, eq=False)
class SequenceSet:
    """A set of M sequences of length N, with the receive reference of each. It is checked on construction.

    Get one from `load`, `design`, `import_set` or `waveform`. Each sequence is a Flag, (chirp + peak sequence) /
    sqrt(2), unless the set is *plain*. A plain set has no curtains, and may hold any waveform.

    Attributes
    ----------
    transmit, reference : ndarray of complex, shape (M, L)
        What is sent, and what the paper's receiver correlates with. Each sequence has an energy near 1, and L is
        `frame_length`. The arrays are read-only.
    length : int
        N, the samples in one sequence. One Doppler bin is the sample rate over N.
    periodic : bool
        True if frames are sent back to back. False for bursts, which have `max_delay` zeros on each side.
    max_delay, max_doppler : int
        The zone of operation, on each side of zero, in samples and Doppler bins.
    curtains : tuple of (int, int)
        (xi, q) of each sequence's chirp, exp(j pi n (xi n + q) / N). It is empty for a plain set.
    extra : dict
        Every other key of the file's metadata, such as `design`.

    Examples
    --------
    >>> flags = load("trio1024")
    >>> flags.transmit.shape, flags.max_delay, flags.max_doppler
    ((3, 1024), 10, 6)
    """

    transmit: np.ndarray = dataclasses.field(repr=False)
    reference: np.ndarray = dataclasses.field(repr=False)
    length: int
    periodic: bool
    max_delay: int
    max_doppler: int
    curtains: tuple[Curtain, ...]
    extra: dict[str, Any] = dataclasses.field(default_factory=dict, repr=False)

    def __post_init__(self) -> None:
        if not isinstance(self.periodic, bool):
            raise FlagError(f"periodic must be true or false, not {self.periodic!r}")
        shape = check_shape(self.length, self.max_delay, self.max_doppler)
        for name, value in zip(("length", "max_delay", "max_doppler"), shape, strict=True):
            object.__setattr__(self, name, value)
        object.__setattr__(self, "curtains", check_curtains(self.curtains, *shape, self.periodic))
        check_count(self.count, self.frame_length)
        if self.plain:
            check_plain_zone(*shape, self.count, self.periodic)
        for name in ("transmit", "reference"):
            object.__setattr__(self, name, self._checked_rows(name))

    def _checked_rows(self, name: str) -> np.ndarray:
        rows = np.asarray(getattr(self, name))
        if rows.dtype.kind != "c":
            raise FlagError(f"{name} must be complex, not {rows.dtype}")
        if rows.shape != (self.count, self.frame_length):
            raise FlagError(
                f"{name} has shape {rows.shape}, but the length, zone and curtains call for "
                f"{(self.count, self.frame_length)}"
            )
        if not np.isfinite(rows).all():
            raise FlagError(f"{name} holds non-finite samples (NaN or infinity)")
        if not 1e-12 < np.abs(rows).max() < 1e12:
            raise FlagError(f"{name} is all zero or far out of scale: a sequence's energy should be near 1")
        rows = rows.astype(np.complex128)
        if self.plain and not (loudest := np.abs(bursts(self, rows)).max(axis=1)).min() > 1e-12:
            raise FlagError(f"{name} sequence {loudest.argmin()} is silent")
        for index, (burst, curtain) in enumerate(zip(bursts(self, rows), self.curtains, strict=False)):
            share = curtain_share(burst, curtain)
            if share < MIN_CURTAIN_SHARE:
                raise FlagError(
                    f"the stated curtain {curtain} is not in {name} sequence {index}: it holds {share:.0%} of "
                    "the energy, where a Flag sequence has about 50%"
                )
            if share > MOST_CURTAIN_SHARE:
                raise FlagError(f"{name} sequence {index} is a bare chirp: it has a curtain but no peak")
        rows.flags.writeable = False
        return rows

    @property
    def count(self) -> int:
        """M, the number of sequences."""
        return len(self.curtains) or len(np.atleast_2d(self.transmit))

    @property
    def plain(self) -> bool:
        """Whether the set holds arbitrary waveforms instead of Flag sequences."""
        return not self.curtains

    @property
    def frame_length(self) -> int:
        """L, the samples in a frame: N, or N + 2 `max_delay` for an aperiodic set."""
        return self.length + 2 * padding(self)

    def bins(
        self,
        sample_rate: float | None,
        carrier: float | None = None,
        oversample: int = 1,
        wave_speed: float | None = None,
    ) -> Scale:
        """The size of one delay bin and one Doppler bin, in physical units.

        Parameters
        ----------
        sample_rate, carrier : float or None
            The radio's, in Hz.
        oversample : int
            Radio samples for each sample of the set.
        wave_speed : float, optional
            In m/s. The default is the speed of light.

        Returns
        -------
        namedtuple
            `range_m`, `doppler_hz` and `velocity_mps`. One that needs a missing frequency is NaN.

        Examples
        --------
        >>> round(load("n4096").bins(10e6, 77e9).velocity_mps, 2)
        4.75
        """
        rate, carrier, speed = (
            None if value is None else positive(name, value)
            for name, value in (("sample_rate", sample_rate), ("carrier", carrier), ("wave_speed", wave_speed))
        )
        return Scale.of(self.length, rate, carrier, check_oversample(oversample, 1), speed)

    def samples(
        self, sequence: int = 0, *, amplitude: float | None = None, period: int | None = None, oversample: int = 1
    ) -> np.ndarray:
        """One period of a sequence, as the transmitter sends it.

        Parameters
        ----------
        sequence : int
            Its index in the set.
        amplitude : float, optional
            The magnitude of the highest sample, with full scale as 1. The default is 0.7, or less if the waveform
            would then clip between the samples.
        period : int, optional
            For an aperiodic set, the samples from one burst to the next. The default is the frame's length.
        oversample : int
            Radio samples for each sample of the set.

        Returns
        -------
        ndarray of complex64, shape (period * oversample,)

        Examples
        --------
        >>> load("n1024").samples(oversample=2).shape
        (2048,)
        """
        row, period = self.transmit[whole("sequence", sequence, 0, self.count - 1)], check_period(self, period)
        samples = one_period(row, period, check_oversample(oversample, period))
        highest = np.abs(samples).max()
        row = np.pad(row, (0, min(period - len(row), 64)))
        # A radio's own filter shares a tone at half the sample rate between both edges of the band. Ours does not.
        edge = abs(row[::2].sum() - row[1::2].sum()) / len(row) * (oversample == 1 and len(row) % 2 == 0)
        overshoot = (true_peak(row) + edge) / highest
        if amplitude is None:
            amplitude = min(AMPLITUDE, _HEADROOM / overshoot)
        elif real("amplitude", amplitude, 0, 1) * overshoot > 1:
            logging.getLogger("flagcore").warning(
                "amplitude %g reaches %.2f of full scale between the samples, so the radio will clip: use %.2f or less",
                *(amplitude, amplitude * overshoot, math.floor(100 / overshoot) / 100),
            )
        return (samples * (amplitude / highest)).astype(np.complex64)

    def save(self, path: files.PathLike) -> None:
        """Write the set as .npz, or as .mat or .json if the name ends so. A failure leaves any old file intact."""
        meta = {**self.extra, "format": FORMAT, "version": VERSION if self.plain else 1}
        meta.update({name: getattr(self, name) for name in _FIELDS})
        files.write_store(path, meta, transmit=self.transmit, reference=self.reference)


Sequences = SequenceSet | files.PathLike
MIN_CURTAIN_SHARE = 0.28  # A chirp that is wrong by half a bin still holds 0.2.
MOST_CURTAIN_SHARE = 0.98


def check_shape(length: Any, max_delay: Any, max_doppler: Any) -> tuple[int, int, int]:
    return (
        whole("length", length, MIN_LENGTH, MAX_LENGTH),
        whole("max_delay", max_delay, 0, length - 1),
        whole("max_doppler", max_doppler, 0, length - 1),
    )


def check_plain_zone(length: int, max_delay: int, max_doppler: int, count: int, periodic: bool) -> None:
    if periodic and max_delay > (length + 1) // 2:
        raise OptionError("max_delay", f"must be at most {length // 2}: that covers the whole period of {length}")
    if max_doppler > length // 4:
        raise OptionError("max_doppler", f"must be at most {length // 4}, which is a quarter of the sample rate")
    if (cells := (2 * max_delay + 1) * (2 * max_doppler + 1) * count) > MOST_PLAIN_CELLS:
        raise FlagError(
            f"the zone {max_delay} x {max_doppler} has {cells} cells in {count} sequence(s), over a plain set's "
            f"limit of {MOST_PLAIN_CELLS}: lower max_delay or max_doppler"
        )


def check_count(count: Any, frame_length: int) -> int:
    count = whole("count", count, 1, MAX_COUNT)
    if count * frame_length > MAX_SET_SAMPLES:
        raise FlagError(f"{count} sequences of {frame_length} samples are over the limit of {MAX_SET_SAMPLES} in a set")
    return count


def curtain_share(burst: np.ndarray, curtain: Curtain) -> float:
    """The share of a burst's energy that lies in the chirp."""
    return abs(np.vdot(chirp(len(burst), curtain), burst)) ** 2 / max(np.vdot(burst, burst).real, 1e-300)


def padding(sequences: SequenceSet) -> int:
    """The zeros on each side of the burst."""
    return 0 if sequences.periodic else sequences.max_delay


def bursts(sequences: SequenceSet, rows: np.ndarray) -> np.ndarray:
    """The N samples of each row that lie between the paddings."""
    return rows[:, padding(sequences) :][:, : sequences.length]


def check_period(sequences: SequenceSet, period: Any) -> int:
    """Samples from one frame's start to the next."""
    if period is None:
        return sequences.frame_length
    period = whole("period", period, sequences.frame_length, MAX_PERIOD)
    if sequences.periodic and period != sequences.length:
        raise OptionError("period", f"must be {sequences.length}: a periodic set's frames run back to back")
    return period


def check_oversample(factor: object, period: int) -> int:
    factor = whole("oversample", factor, 1, MAX_OVERSAMPLE)
    if factor * period > MAX_PERIOD:
        raise OptionError("oversample", f"makes a period of {factor * period} samples, over {MAX_PERIOD}")
    return factor


def one_period(row: np.ndarray, period: int, factor: int) -> np.ndarray:
    """What a transmitter repeats: the row and its silence, interpolated over the band [-fs/2, fs/2)."""
    if factor == 1:
        return np.pad(row, (0, period - len(row)))
    spectrum, negative = np.fft.fft(row, period), period // 2
    wide = np.zeros(period * factor, complex)
    wide[: period - negative], wide[-negative:] = spectrum[: period - negative], spectrum[-negative:]
    return np.fft.ifft(wide) * factor


def true_peak(row: np.ndarray, factor: int = 16) -> float:
    """The highest amplitude of a repeating row, between its samples too, at `factor` points to a sample."""
    spectrum, step = np.fft.fft(row), np.exp(2j * np.pi * np.fft.fftfreq(len(row), 1.0) / factor)
    highest = 0.0
    for _ in range(factor):
        highest, spectrum = max(highest, np.abs(np.fft.ifft(spectrum)).max()), spectrum * step
    return float(highest)


def true_papr_db(sequences: SequenceSet) -> float:
    """The worst row's peak power between the samples, over its burst's mean power."""
    means = np.mean(np.abs(bursts(sequences, sequences.transmit)) ** 2, axis=1)
    return 10 * math.log10(max(true_peak(row) ** 2 / mean for row, mean in zip(sequences.transmit, means, strict=True)))


def fingerprint(sequences: SequenceSet) -> str:
    """Names the transmitted samples, whether they were stored in single or double precision."""
    return hashlib.sha256(sequences.transmit.astype("<c8").tobytes()).hexdigest()[:16]


def built_in_names() -> list[str]:
    return sorted(path.stem for path in BUILT_IN.glob("*.npz"))


def load(source: Sequences) -> SequenceSet:
    """Open a sequence set.

    Parameters
    ----------
    source : str, path or SequenceSet
        A set's file (.npz, .mat or .json), or the name of a built-in set, such as "n4096" or "radio65536". The error
        for an unknown name lists them all. A `SequenceSet` is returned as it is.

    Returns
    -------
    SequenceSet

    Examples
    --------
    >>> load("radio4096").length
    4096
    """
    if isinstance(source, SequenceSet):
        return source
    if not isinstance(source, str | os.PathLike):
        raise FlagError(f"sequences must be a set, a path or a built-in name, not {type(source).__name__}")
    path = Path(source)
    if not os.path.isfile(path) and str(source) in built_in_names():
        path = BUILT_IN / f"{source}.npz"
    if not os.path.exists(path):
        raise FlagError(f"{source}: no such file or built-in set (built in: {', '.join(built_in_names())})")
    with files.parsing(source, "a sequence set file"):
        meta = files.read_meta(path, FORMAT, VERSION, _FIELDS)
        arrays = files.read_store(path, ["transmit", "reference"])
        fields = {name: meta.pop(name) for name in _FIELDS}
        del meta["format"], meta["version"]
        return SequenceSet(arrays["transmit"], arrays["reference"], **fields, extra=meta)
