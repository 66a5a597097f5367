"""The decorators for compiled inner loops.

A loop that does not use lanes runs from zero over a slice, which is what lets the compiler vectorise it.
"""

import contextlib
import functools
import hashlib
import os
import re
import subprocess
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numba
from numba.core import event

Function = Callable[..., Any]
_PATIENCE_S = 120
_RELATIVE_IMPORT = re.compile(r"^from (\.+)([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
_FAST_MATH = {"reassoc", "contract", "nsz", "arcp"}  # NaN and infinity keep their meaning.


@functools.cache
def _imported_by(module: Path) -> list[Path]:
    """The files of this package that a module imports. All of those imports are relative."""
    files = []
    for dots, name, members in _RELATIVE_IMPORT.findall(module.read_text(encoding="utf-8")):
        source = module.parents[len(dots) - 1].joinpath(*name.split("."))
        if source.is_dir():
            files += [source / f"{member}.py" for member in re.findall(r"\w+", members)]
        else:
            files.append(source.with_suffix(".py"))
    return [file for file in files if file.exists()]


@functools.cache
def source_digest(module: Path) -> str:
    """Of a module and of all that it imports, directly or not: a kernel can bake in nothing else of ours."""
    reached = [module]
    for file in reached:
        reached += [other for other in dict.fromkeys(_imported_by(file)) if other not in reached]
    return hashlib.sha256(b"".join(file.read_bytes() for file in reached)).hexdigest()[:8]


@functools.cache
def _say_once(message: str) -> None:
    print(f"gr-flag: {message}", file=sys.stderr, flush=True)


def _is_ours(started: Any) -> bool:
    """Listeners hear of every function that Numba compiles in this process. One made by `exec` may have no module."""
    module = started.data["dispatcher"].py_func.__module__ or ""
    return module.startswith("flagcore.")


class _Notice(event.Listener):
    """Compiling takes long enough to look like a hang."""

    def on_start(self, started: Any) -> None:
        if _is_ours(started):
            _say_once("compiling the detector, which takes up to a minute. This happens once.")

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Notice())


@contextlib.contextmanager
def compiling_aside(code: str) -> Iterator[None]:
    """If anything is compiled within this, another process runs `code` meanwhile, to put other kernels in the cache.

    It is waited for at the end. If it fails, those kernels are compiled here when they are needed.
    """
    others: list[subprocess.Popen] = []

    class Starter(_Notice):
        def on_start(self, started: Any) -> None:
            if not others and (os.cpu_count() or 1) > 1:
                paths = {"PYTHONPATH": os.pathsep.join(sys.path)}
                quiet: Any = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
                with contextlib.suppress(OSError):
                    others.append(subprocess.Popen([sys.executable, "-c", code], env=os.environ | paths, **quiet))

    try:
        with event.install_listener("numba:compile", Starter()):
            yield
        for other in others:
            with contextlib.suppress(subprocess.TimeoutExpired):
                other.wait(_PATIENCE_S)
    finally:
        for other in others:
            other.kill()
            other.wait()


def _compile(function: Function, **options: bool) -> Function:
    # Numba names the cached code after the function, and itself checks only the function's own file.
    function.__qualname__ += "_" + source_digest(Path(function.__code__.co_filename))
    jit = functools.partial(numba.njit, error_model="numpy", fastmath=_FAST_MATH, no_cfunc_wrapper=True, **options)
    if options.get("no_cpython_wrapper"):  # It is cached as a part of its callers.
        compiled = jit()(function)
        template = compiled.get_call_template  # Numba would compile it anew for each constant that it is passed.
        compiled.get_call_template = lambda types, names: template(tuple(map(numba.types.unliteral, types)), names)
        return compiled
    try:
        return jit(cache=True)(function)
    except RuntimeError:  # Numba can write neither beside the package nor in the user's cache folder.
        _say_once("no cache folder can be written, so every start compiles: set NUMBA_CACHE_DIR to one")
        return jit()(function)


def kernel(function: Function) -> Function:
    """Compile with Numba, free of the interpreter lock."""
    return _compile(function, nogil=True)


def brief_kernel(function: Function) -> Function:
    """For a few microseconds' work, where handing the interpreter lock to another thread would cost more."""
    return _compile(function)


def inner_kernel(function: Function) -> Function:
    """For a kernel that neither makes nor returns an array. Not counting references doubles the fit's speed."""
    return _compile(function, nogil=True, _nrt=False)


def inlined(function: Function) -> Function:
    """For a helper that returns a tuple which holds a record: Numba can pass such a tuple to a call, but not back.

    Also for a thin one over large helpers, since Numba compiles all that a function calls anew with that function.
    """
    return numba.njit(inline="always")(function)


def helper(function: Function) -> Function:
    """For an inner kernel that only other kernels call. With no way in from Python, it compiles far sooner."""
    return _compile(function, nogil=True, _nrt=False, no_cpython_wrapper=True)
