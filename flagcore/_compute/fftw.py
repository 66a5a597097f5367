"""Import pyFFTW so that it can share the system's FFTW with GNU Radio, as Debian's build does.

That build starts FFTW's OpenMP threads, and GNU Radio its POSIX ones. With both, FFTW refuses the plans that GNU Radio
has saved, which are then overwritten. Loaded first, the POSIX library serves both. Its lock also keeps the two from
planning at once. pyFFTW's own wheels carry a private FFTW, and need none of this.
"""

import contextlib
import ctypes
import importlib.util
from pathlib import Path


def _shares_fftw() -> bool:
    spec = importlib.util.find_spec("pyfftw")
    extensions = Path(spec.origin).parent.glob("pyfftw*.so") if spec and spec.origin else ()
    return any(b"libfftw3f.so.3\0" in extension.read_bytes() for extension in extensions)


with contextlib.suppress(OSError, AttributeError):
    if _shares_fftw():
        ctypes.CDLL("libfftw3f_threads.so.3", ctypes.RTLD_GLOBAL).fftwf_make_planner_thread_safe()

import pyfftw  # noqa: E402

__all__ = ["pyfftw"]
