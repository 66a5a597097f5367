"""Run import-linter on the contracts in pyproject.toml.

Our blocks live inside GNU Radio's package, which hides them from it. So it is shown a package that holds them alone.
"""

import sys
import tempfile
from pathlib import Path

from importlinter.cli import lint_imports

with tempfile.TemporaryDirectory() as folder:
    package, blocks = Path(folder, "gnuradio"), Path(__file__).parents[1] / "gr-flag" / "gnuradio" / "flag"
    package.mkdir()
    (package / "__init__.py").touch()
    (package / "flag").symlink_to(blocks.resolve())
    sys.path.insert(0, folder)
    sys.exit(lint_imports(no_cache=True))
