"""Where GNU Radio and our Companion files are."""

import os
import shutil
import site
import subprocess
import sys
import sysconfig
from pathlib import Path

from flagcore import FlagError

HOW_TO_INSTALL = (
    "Install GNU Radio 3.10 (Debian, Ubuntu: apt-get install gnuradio; Fedora: dnf install gnuradio; macOS: "
    "brew install gnuradio; or conda-forge), then install gr-flag in a venv made by that Python with "
    "--system-site-packages. In a checkout, ./run does all of this."
)
_GTK = "import gi, cairo; gi.require_version('Gtk', '3.0')"


def to_install(debian: str, conda: str) -> str:
    """The command that adds these packages to this Python's own kind of installation."""
    in_conda = Path(sys.base_prefix, "conda-meta").is_dir()
    return f"conda install -c conda-forge {conda}" if in_conda else f"apt-get install {debian}"


def ask(code: str, python: str = sys.executable) -> tuple[bool, str]:
    """Run a check in a process of its own, since a broken binding can crash. Returns its last line."""
    try:
        done = subprocess.run([python, "-c", code], capture_output=True, text=True, timeout=300, check=False)
    except (OSError, subprocess.TimeoutExpired) as error:
        return False, str(error)
    lines = (done.stderr if done.returncode else done.stdout).strip().splitlines()
    return not done.returncode, lines[-1] if lines else f"exit status {done.returncode}"


def gtk_problem() -> str | None:
    """Why Companion cannot open a window, and the remedy. Companion itself would blame the screen."""
    works, answer = ask(_GTK)
    remedy = to_install("gnuradio gir1.2-gtk-3.0 python3-gi-cairo", "gnuradio-grc")
    return None if works else f"Companion's window needs GTK 3 ({answer}): {remedy}"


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
