"""Errors for bad input, the size limits, and the checks that every entry point shares."""

import math
import numbers
import os
from collections.abc import Collection
from typing import Any

MIN_LENGTH = 16
MAX_LENGTH = 2**22
MAX_COUNT = 64
MAX_SET_SAMPLES = 2**25
MAX_PERIOD = 2**26
MAX_OVERSAMPLE = 16
MAX_ANTENNAS = 16


class FlagError(ValueError):
    """The error for bad input. Its message names the file or the option, and the cause.

    Examples
    --------
    >>> try:
    ...     load("no_such_set")
    ... except FlagError as error:
    ...     print(str(error).split(" (")[0])
    no_such_set: no such file or built-in set
    """


class OptionError(FlagError):
    """The `FlagError` for one bad argument. The command line shows the argument's name as its flag.

    Attributes
    ----------
    option : str
        The argument's name.
    problem : str
        The rest of the message.

    Examples
    --------
    >>> print(OptionError("pfa", "must be at most 0.5"))
    pfa must be at most 0.5
    """

    def __init__(self, option: str, problem: str) -> None:
        super().__init__(option, problem)
        self.option, self.problem = option, problem

    def __str__(self) -> str:
        return f"{self.option} {self.problem}"


def is_finite(value: Any) -> bool:
    """Whether `value` is a real number that a float can hold. A bool is not one."""
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and abs(float_or_inf(value)) < math.inf


def float_or_inf(value: Any) -> float:
    try:
        return float(value)
    except OverflowError:
        return math.inf


def whole(name: str, value: Any, low: int, high: int) -> int:
    """Return `value` as an int from `low` to `high`, or raise `OptionError`. Companion's 4.0 passes for 4."""
    if not is_finite(value) or value != int(value) or not low <= value <= high:
        raise OptionError(name, f"must be a whole number from {low} to {high}, not {value!r}")
    return int(value)


def real(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> float:
    """Return `value` as a finite float from `low` to `high`, or raise `OptionError`."""
    if not is_finite(value) or not low <= value <= high:
        kind = "a finite number" if low == -high == -math.inf else f"a number from {low:g} to {high:g}"
        raise OptionError(name, f"must be {kind}, not {value!r}")
    return float(value)


def positive(name: str, value: Any) -> float:
    """Return `value` as a float from 1e-18 to 1e18, or raise `OptionError`."""
    if not is_finite(value) or not 1e-18 <= value <= 1e18:
        raise OptionError(name, f"must be a positive number (1e-18 to 1e18), not {value!r}")
    return float(value)


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    """Return `value` if it is one of `choices`, or raise `OptionError`."""
    if not isinstance(value, str) or value not in choices:
        raise OptionError(name, f"must be one of {', '.join(choices)}, not {value!r}")
    return value


def check_places(name: str, value: Any) -> tuple[float, ...] | None:
    """Return antenna positions in wavelengths as a tuple, or None for one antenna. Raise `OptionError` if bad."""
    if value is None:
        return None
    if isinstance(value, str) or not isinstance(value, Collection):
        raise OptionError(name, f"must be a list of positions in wavelengths, such as [0, 0.5], not {value!r}")
    if len(value) > MAX_ANTENNAS:
        raise OptionError(name, f"gives {len(value)} positions, over the limit of {MAX_ANTENNAS}")
    places = tuple(real(name, place, -1000, 1000) for place in value)
    if twice := [place for index, place in enumerate(places) if place in places[:index]]:
        raise OptionError(name, f"gives the position {twice[0]:g} twice")
    return places or None


def require_memory(needed: float, job: str) -> None:
    """Refuse a job whose estimated bytes exceed the machine's memory, before it allocates."""
    try:
        installed = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):  # Windows does not say.
        installed = 64 * 10**9
    if needed > 0.8 * installed:
        raise FlagError(
            f"{job} needs about {needed / 1e9:.1f} GB of memory, and this machine has {installed / 1e9:.1f} GB"
        )
