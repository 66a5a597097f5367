"""Where GNU Radio and our Companion files are."""

import os
import shutil
import site
import sys
import sysconfig
from pathlib import Path

from flagcore import FlagError

HOW_TO_INSTALL = (
    "Install GNU Radio 3.10 (Debian, Ubuntu: apt-get install gnuradio; Fedora: dnf install gnuradio; macOS: "
    "brew install gnuradio; or conda-forge), then install gr-flag in a venv made by that Python with "
    "--system-site-packages. In a checkout, ./run does all of this."
)


def require_gnuradio() -> None:
    try:
        from gnuradio import gr  # noqa: F401
    except ImportError as error:
        raise FlagError(f"GNU Radio does not import in {sys.executable} ({error}). {HOW_TO_INSTALL}") from None


def require_screen() -> None:
    """Qt and GTK abort the process where there is none."""
    if sys.platform == "linux" and not any(map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM"))):
        raise FlagError("there is no screen to open a window on: DISPLAY is not set")


def block_folder() -> Path:
    """In a checkout, or where pip put the wheel's data."""
    installed = [Path(base, "share/gnuradio/grc/blocks") for base in (sysconfig.get_path("data"), site.getuserbase())]
    for folder in [Path(__file__).parents[2] / "grc", *installed]:
        if (folder / "flag_detector.block.yml").is_file():
            return folder
    raise FlagError(f"the Companion block files are not in {installed[0]}: install gr-flag again")


def companion_command(program: str) -> tuple[list[str], dict[str, str]]:
    """The command and environment that run gnuradio-companion or grcc under this Python, with our blocks."""
    require_gnuradio()
    script = shutil.which(program) or shutil.which(f"{program}.exe")
    if not script:
        raise FlagError(f"{program} is not on PATH. {HOW_TO_INSTALL}")
    launcher = [] if script.lower().endswith((".exe", ".bat", ".cmd")) else [sys.executable]
    paths = filter(None, [str(block_folder()), os.environ.get("GRC_BLOCKS_PATH")])
    return [*launcher, script], os.environ | {"GRC_BLOCKS_PATH": os.pathsep.join(paths)}
