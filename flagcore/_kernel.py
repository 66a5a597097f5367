"""The decorator for compiled inner loops."""

from collections.abc import Callable
from typing import Any

import numba

_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz", "arcp"}}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile with Numba, cached on disk and free of the interpreter lock.

    A kernel calls only kernels of its own file: the cache notices changes to no other.
    Loops run from zero over slices, which is what lets the compiler vectorise them.
    """
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # No folder is writable, so compile on every start.
        return numba.njit(**_OPTIONS)(function)
