"""Runs a compiled example, so that a bad argument or a missing file gives one line and not a traceback.

python _run_example.py SCRIPT [ARGUMENT ...]
"""

import runpy
import sys
from pathlib import Path

from flagcore import FlagError

if __name__ == "__main__":
    del sys.argv[0]
    sys.path[0] = str(Path(sys.argv[0]).parent)  # Companion puts a flowgraph's embedded blocks beside it.
    try:
        runpy.run_path(sys.argv[0], run_name="__main__")
    except (FlagError, OSError) as error:
        print(f"grflag: {error}", file=sys.stderr)
        sys.exit(2)
