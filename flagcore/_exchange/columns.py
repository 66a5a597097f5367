"""From a file's columns of numbers to its waveforms. Where there are two readings, it is refused and both are named."""

import dataclasses
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._common.checks import FlagError, one_of

PAIRS = ("iq", "polar-deg", "polar-rad", "none")
LAYOUTS = ("columns", "rows", "wrapped")
INDEX = "index"  # The label of a table's row numbers, where the file gives them none.

_PART = re.compile(
    r"(?<![a-z])(?:(?P<real>real|re|i|in[- _]?phase)|imaginary|imag|im|q|quadrature)(?:[ _]?part)?(?![a-z])", re.I
)
_MAGNITUDE = re.compile(r"(?<![a-z])(magnitude|mag|amplitude|ampl?|abs|modulus)(?![a-z])", re.I)
_ANGLE = re.compile(r"(?<![a-z])(phase|angle|ang|arg|phi|theta)(?![a-z])", re.I)
_DEGREES = re.compile(r"(?<![a-z])deg(rees?)?(?![a-z])|\N{DEGREE SIGN}", re.I)
_RADIANS = re.compile(r"(?<![a-z])rad(ians?)?(?![a-z])", re.I)
_DECIBELS = re.compile(r"(?<![a-z])db(m|v|fs)?(?![a-z])", re.I)
_TIME = re.compile(r"(time|timestamp|t|seconds?|index)(?![a-z\d])", re.I)
_FREQUENCY = re.compile(r"freq|(?<![a-z])[kmg]?hz(?![a-z])", re.I)
_UNIT = re.compile(r"\s*[(\[].*[)\]]$")
_UNEVEN = 0.25  # Of a step. One missing row puts some time half a step or more from its place.
_FEWEST_STEPS = 8  # Fewer values may rise by chance.
_PAIRS_CHOICE = "give --pairs iq, polar-deg or polar-rad, or --pairs none for a waveform in each"


@dataclasses.dataclass(frozen=True)
class Reading:
    """What the user says of a file, as `import_set` describes it.

    With `flags_only` the usual reading is taken without doubt, since a wrong one would show no curtain and be refused.
    """

    pairs: str | None = None
    layout: str | None = None
    decimal: str | None = None
    header: bool | None = None
    flags_only: bool = False

    def __post_init__(self) -> None:
        for name, choices in (("pairs", PAIRS), ("layout", LAYOUTS), ("decimal", (".", ","))):
            if getattr(self, name) is not None:
                one_of(name, getattr(self, name), choices)


class Named(NamedTuple):
    """A column or a waveform. Its label is empty where the file gives it none."""

    label: str
    values: np.ndarray


def layout_of(matrix: np.ndarray, reading: Reading, typed: bool) -> str:
    """Of a matrix without headings. Time runs along its longer side, unless the user says otherwise.

    The line breaks of one that was `typed` as text may mean nothing.
    """
    if reading.layout:
        return reading.layout
    lines, width = matrix.shape
    waveforms = [each for each in (matrix.T if lines > width else matrix) if not _rises_evenly(each)]
    if (lines == width > 1 or (typed and len(waveforms) > 2)) and not reading.flags_only:
        raise FlagError(
            f"has {lines} rows of {width} numbers and no header: give --layout wrapped if they are one waveform, "
            "or --layout columns or rows for a waveform in each"
        )
    return "columns" if lines > width else "rows"


def columns_of(matrix: np.ndarray, reading: Reading, typed: bool) -> list[Named]:
    """Those of a matrix without headings, in its layout."""
    rows = {"columns": matrix.T, "rows": matrix, "wrapped": matrix.reshape(1, -1)}[layout_of(matrix, reading, typed)]
    return [Named("", row) for row in rows]


def choose(columns: list[Named], names: Sequence[str], reading: Reading) -> list[Named]:
    """The waveforms that `names` ask for: by heading, by their number from 0, or "all"."""
    headed = [_headed(columns, name) for name in names]
    if all(headed):
        return join([column for found in headed for column in found], reading, chosen=True)
    if not all(name.isdigit() or name == "all" for name in names) and not _is_nameless(columns, names):
        missing = next(name for name, found in zip(names, headed, strict=True) if not found)
        labels = [label or "one with no name" for label, _ in columns]
        raise FlagError(f"has no column '{missing}' (it holds: {', '.join(labels[:40])})")
    waveforms = join(_without_empty(_without_axes(columns), reading), reading, chosen=False)
    waveforms = [Named(label or f"sequence {number}", values) for number, (label, values) in enumerate(waveforms)]
    if not all(map(str.isdigit, names)):
        return waveforms
    if (highest := max(map(int, names))) >= len(waveforms):
        raise FlagError(f"has no sequence {highest}: it holds {len(waveforms)}, numbered from 0")
    return [waveforms[int(name)] for name in names]


def _is_nameless(columns: list[Named], names: Sequence[str]) -> bool:
    """Whether one name, whatever it is, can only mean the whole file."""
    return len(names) == 1 and not any(_stem(label) for label, values in columns if not _rises_evenly(values))


def _stem(label: str) -> str:
    """A heading without the word that makes it a real or an imaginary part."""
    if not (part := _part(label)):
        return label
    return (label[: part.start()] + label[part.end() :]).strip(" _-.()[]")


def _part(label: str) -> re.Match[str] | None:
    matches = list(_PART.finditer(label))
    return matches[-1] if matches else None


def _headed(columns: list[Named], name: str) -> list[Named]:
    """The column with this heading, or the two parts of a waveform of this name."""
    for spelling in (str, str.lower, lambda label: _UNIT.sub("", label).lower(), lambda label: _stem(label).lower()):
        wanted = name if spelling is str else name.lower()
        if found := [column for column in columns if column.label and spelling(column.label) == wanted]:
            if len(found) > 1 and not all(_part(label) for label, _ in found):
                raise FlagError(f"has {len(found)} columns named '{name}': choose one by its number")
            return found
    return []


def _rises_evenly(values: np.ndarray) -> bool:
    if values.dtype.kind in "cb" or len(values) < _FEWEST_STEPS:
        return False
    even, step = np.linspace(float(values[0]), float(values[-1]), len(values), retstep=True)
    return bool(step > 0 and np.abs(values - even).max() < _UNEVEN * step)


def is_part(label: str) -> bool:
    return bool(_part(label))


def is_time(label: str) -> bool:
    return bool(_TIME.match(label))


def _called(label: str, number: int) -> str:
    return f"the column '{label}'" if label else f"column {number}"


def _without_axes(columns: list[Named]) -> list[Named]:
    """Leave out the columns of times and of row numbers."""
    kept = []
    for number, (label, values) in enumerate(columns):
        name = _called(label, number)
        is_i_or_q = is_part(label) and not (label == "i" and _rises_evenly(values))  # That i counts rows.
        is_alone = len(columns) == 1 and not _TIME.fullmatch(label)
        if values.dtype.kind in "cb" or is_i_or_q or is_alone or _is_empty(values):
            kept.append(Named(label, values))
        elif _rises_evenly(values):
            if _FREQUENCY.search(label):
                raise FlagError(f"{name} holds frequencies, so this is a spectrum: give the waveform's samples in time")
        elif is_time(label) or _never_turns(values):
            raise FlagError(
                f"{name} seems to hold times, but does not rise in even steps, as those of samples must. "
                "If the samples are evenly spaced, name their columns with --transmit, or delete that one"
            )
        else:
            kept.append(Named(label, values))
    if all(_is_empty(values) for _, values in kept) and len(kept) < len(columns):
        raise FlagError("holds times or row numbers, and no waveform beside them")
    return kept


def _is_empty(values: np.ndarray) -> bool:
    return bool(np.isnan(values).all())


def _without_empty(columns: list[Named], reading: Reading) -> list[Named]:
    """A column with no values may be a margin, a place for notes or a delimiter at each line's end. Or a lost Q."""
    filled = [column for column in columns if not _is_empty(column.values)]
    if len(filled) in (0, len(columns)) or reading.pairs == "none":
        return filled or columns
    for label, values in columns:
        if _is_empty(values) and (_part(label) or _ANGLE.search(label) or _MAGNITUDE.search(label)):
            raise FlagError(f"the column '{label}' is empty: fill it, or name those to use with --transmit")
    unnamed = [values for label, values in filled if not label and values.dtype.kind != "c"]
    if len(unnamed) % 2:
        raise FlagError(
            "a column beside the numbers is empty, so I or Q may be missing: give --pairs none if the waveform is real"
        )
    return filled


def _never_turns(values: np.ndarray) -> bool:
    steps = np.diff(values.astype(float))
    return np.count_nonzero(steps) >= _FEWEST_STEPS and bool((steps >= 0).all() or (steps <= 0).all())


def join(columns: list[Named], reading: Reading, chosen: bool) -> list[Named]:
    """Make complex waveforms of the real columns that belong together. The user may have `chosen` them by name."""
    real = [column for column in columns if column.values.dtype.kind != "c"]
    if reading.pairs == "none" or not real:
        return columns
    if len(real) < len(columns):
        if chosen:
            return columns
        raise FlagError("holds both real and complex columns: name the waveforms with --transmit, or give --pairs none")
    if len({len(values) for _, values in columns}) > 1:
        return columns
    if reading.pairs in (None, "iq") and (waveforms := _by_headings(columns)):
        return waveforms
    if reading.pairs:
        return _as_neighbours(columns, reading.pairs)
    if polar := _polar_by_headings(columns):
        return [polar]
    if chosen:
        return columns
    _refuse_loose_parts(columns)
    if len(columns) % 2:
        _refuse_constants(columns)
        return columns
    if not reading.flags_only:
        _refuse_doubtful_pairs(columns)
    return _as_neighbours(columns, "iq")


def _by_headings(columns: list[Named]) -> list[Named]:
    """The waveforms, if every column is headed as the real or the imaginary part of one."""
    real_parts: dict[str, np.ndarray] = {}
    imaginary_parts: dict[str, np.ndarray] = {}
    for label, values in columns:
        if part := _part(label):
            (real_parts if part["real"] else imaginary_parts)[_stem(label)] = values
    if real_parts.keys() != imaginary_parts.keys() or 2 * len(real_parts) != len(columns):
        return []
    return [Named(stem, real + 1j * imaginary_parts[stem]) for stem, real in real_parts.items()]


def _polar_by_headings(columns: list[Named]) -> Named | None:
    magnitudes = [column for column in columns if _MAGNITUDE.search(column.label)]
    angles = [column for column in columns if _ANGLE.search(column.label) and not _MAGNITUDE.search(column.label)]
    if not (len(columns) == 2 and len(magnitudes) == len(angles) == 1):
        return None
    angle = angles[0]
    if not (_DEGREES.search(angle.label) or _RADIANS.search(angle.label)):
        raise FlagError(f"the column '{angle.label}' states no unit: give --pairs polar-deg or --pairs polar-rad")
    return _polar(magnitudes[0], angle, in_degrees=bool(_DEGREES.search(angle.label)))


def _polar(magnitude: Named, angle: Named, in_degrees: bool) -> Named:
    if _MAGNITUDE.search(angle.label) and _ANGLE.search(magnitude.label):
        magnitude, angle = angle, magnitude
    sizes = 10 ** (magnitude.values / 20) if _DECIBELS.search(magnitude.label) else magnitude.values
    radians = np.radians(angle.values.astype(float)) if in_degrees else angle.values
    return Named("", sizes * np.exp(1j * radians))


def _as_neighbours(columns: list[Named], pairs: str) -> list[Named]:
    if len(columns) % 2:
        raise FlagError(f"has {len(columns)} real column(s), which make no pairs: name them with --transmit")
    neighbours = zip(columns[::2], columns[1::2], strict=True)
    if pairs == "iq":
        return [Named("", real.values + 1j * imaginary.values) for real, imaginary in neighbours]
    return [_polar(magnitude, angle, pairs == "polar-deg") for magnitude, angle in neighbours]


def _refuse_loose_parts(columns: list[Named]) -> None:
    """A column that is headed as a part of a complex waveform is no waveform by itself."""
    for label, _ in columns:
        word = _UNIT.sub("", label)
        if len(columns) == 1:  # Its heading may be a title, in which these words mean nothing.
            loose = word.lower() != "real" and (_PART.fullmatch(word) or _ANGLE.fullmatch(word))
        else:
            loose = _part(label) or _ANGLE.search(label)
        if loose or _DEGREES.search(label) or _RADIANS.search(label) or _DECIBELS.search(label):
            labels = ", ".join(label for label, _ in columns[:40])
            raise FlagError(
                f"the column '{label}' is only a part of a waveform, and the columns ({labels}) make no whole pairs: "
                "name those to use with --transmit"
            )


def _refuse_constants(columns: list[Named]) -> None:
    """A table may repeat a setting, such as the sample rate, on every line."""
    for number, (label, values) in enumerate(columns):
        if len(columns) > 1 and (values == values[0]).all():
            raise FlagError(
                f"{_called(label, number)} is constant, so it may be no waveform: "
                "name those to use with --transmit, or give --pairs none for a waveform in each"
            )


def _refuse_doubtful_pairs(columns: list[Named]) -> None:
    """Two real columns with no headings are I and Q, unless their values suggest something else."""
    if any(label for label, _ in columns):
        labels = ", ".join(label for label, _ in columns[:40])
        raise FlagError(
            f"the headings ({labels}) do not say what is I and Q: name columns with --transmit, or {_PAIRS_CHOICE}"
        )
    if len(columns) > 2:
        raise FlagError(f"has {len(columns)} real columns with no headings: {_PAIRS_CHOICE}")
    if all(len(np.unique(values)) == 2 for _, values in columns):
        raise FlagError(f"its two columns may be two binary codes, or I and Q: {_PAIRS_CHOICE}")
    one_sided = [values.any() and not values.min() < 0 < values.max() for _, values in columns]
    if any(one_sided):
        raise FlagError(f"one of its two columns never changes sign, so it may be a magnitude: {_PAIRS_CHOICE}")
