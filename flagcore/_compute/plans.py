"""FFTW from inside a kernel. A loop of short transforms then stays in the cache, and never needs the interpreter."""

import ctypes
import functools
from pathlib import Path
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from .._common.checks import FlagError
from .fft import planned, planning
from .fftw import pyfftw
from .lanes import aligned

Plan = tuple[int, int]  # The addresses of fftwf_execute_dft and of the plan that it takes.
_FROM_WISDOM, _ESTIMATE = 1 << 21, 1 << 6  # FFTW's flags.
_POINTER, _INT = ctypes.c_void_p, ctypes.c_int


def _places_of_fftw() -> list[str | None]:
    """Where the FFTW that pyFFTW uses may be, in the loader's order. None stands for the process itself.

    On Windows a module does not show the functions of the DLLs that it loads, so those are named too. PyPI's wheel
    has its DLL beside the module, and conda-forge's is found by its name.
    """
    module = Path(pyfftw.pyfftw.__file__)
    return [None, str(module), *map(str, module.parent.glob("*fftw3f*.dll")), "fftw3f.dll"]


@functools.cache
def _library() -> ctypes.CDLL:
    for path in _places_of_fftw():
        try:
            library = ctypes.CDLL(path)
            planner = library.fftwf_plan_guru_dft  # A static build has only the planner that pyFFTW itself calls.
            planner.argtypes, planner.restype = (_INT, _POINTER, _INT, *[_POINTER] * 3, _INT, _INT), _POINTER
            return library
        except (OSError, AttributeError, TypeError):
            continue
    raise FlagError("this build of pyFFTW hides FFTW's own functions: install pyFFTW from PyPI or conda-forge")


@functools.cache
def plan(size: int, inverse: bool = False) -> Plan:
    """For `transform`. A plan holds no samples, so any thread may use it, and it is kept for good."""
    library = _library()
    source, result = (aligned(size, np.complex64) for _ in range(2))
    with planning:
        planned(source, result, inverse)  # pyFFTW measures and saves the plan, but will not hand it out.
        problem = 1, (_INT * 3)(size, 1, 1), 0, None, source.ctypes.data, result.ctypes.data, 1 if inverse else -1
        planner = library.fftwf_plan_guru_dft
        handle = planner(*problem, _FROM_WISDOM) or planner(*problem, _ESTIMATE)
    return ctypes.cast(library.fftwf_execute_dft, _POINTER).value or 0, handle


@intrinsic
def transform(_: Any, plan: Any, source: Any, result: Any) -> Any:
    """Unnormalised, from one complex64 row to another. Both begin on 16 bytes, and `source` stays as it is."""

    def lower(context: Any, builder: Any, signature: Any, values: list) -> Any:
        word = context.get_value_type(types.intp)
        function, handle = (
            context.cast(builder, builder.extract_value(values[0], n), plan[n], types.intp) for n in (0, 1)
        )
        rows = [context.make_array(signature.args[n])(context, builder, values[n]).data for n in (1, 2)]
        kind = ir.FunctionType(ir.VoidType(), [word, rows[0].type, rows[1].type])
        builder.call(builder.inttoptr(function, kind.as_pointer()), [handle, *rows])
        return context.get_dummy_value()

    return types.none(plan, source, result), lower
