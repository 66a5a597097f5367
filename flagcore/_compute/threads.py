"""Keep linear algebra on one thread.

Our matrices are small, so more threads gain little, stall for seconds on a busy machine, and would make a seed's
design depend on the number of cores.
"""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import scipy.linalg  # noqa: F401  Only libraries that are loaded can be limited, and SciPy may bring its own.
import threadpoolctl

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
_libraries = functools.cache(threadpoolctl.ThreadpoolController)  # To look for them takes a millisecond.


def on_one_thread(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    @functools.wraps(function)
    def wrapper(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        with _libraries().limit(limits=1, user_api="blas"):
            return function(*arguments, **keywords)

    return wrapper
