"""The decorators for compiled inner loops.

A kernel calls only kernels of its own file: the cache on disk notices changes to no other.
Loops run from zero over slices, which is what lets the compiler vectorise them.
"""

from collections.abc import Callable
from typing import Any

import numba

Function = Callable[..., Any]
_FAST_MATH = {"reassoc", "contract", "nsz", "arcp"}  # NaN and infinity keep their meaning.


def _compile(function: Function, **options: bool) -> Function:
    try:
        return numba.njit(cache=True, error_model="numpy", fastmath=_FAST_MATH, **options)(function)
    except RuntimeError:  # No folder is writable, so compile on every start.
        return numba.njit(error_model="numpy", fastmath=_FAST_MATH, **options)(function)


def kernel(function: Function) -> Function:
    """Compile with Numba, free of the interpreter lock."""
    return _compile(function, nogil=True)


def brief_kernel(function: Function) -> Function:
    """For a few microseconds' work, where handing the interpreter lock to another thread would cost more."""
    return _compile(function)


def inner_kernel(function: Function) -> Function:
    """For a kernel that neither makes nor returns an array. Not counting references doubles the fit's speed."""
    return _compile(function, nogil=True, _nrt=False)
