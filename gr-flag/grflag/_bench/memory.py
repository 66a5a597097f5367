"""The process's memory, on systems that tell it."""

import contextlib
import gc
import math
import mmap
import sys
from pathlib import Path


def peak_mb() -> float:
    try:
        import resource
    except ImportError:
        return math.nan
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def resident_mb() -> float:
    """Or the peak, where the present size is not told."""
    gc.collect()
    with contextlib.suppress(OSError):
        return int(Path("/proc/self/statm").read_text().split()[1]) * mmap.PAGESIZE / 1e6
    return peak_mb()
