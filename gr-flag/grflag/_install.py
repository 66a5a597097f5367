"""Where GNU Radio and our Companion files are."""

import os
import re
import shutil
import site
import subprocess
import sys
import sysconfig
from pathlib import Path

from flagcore import FlagError
from flagcore.support import blaming, replacing

HOW_TO_INSTALL = (
    "Install GNU Radio 3.10 (Debian, Ubuntu: apt-get install gnuradio; Fedora: dnf install gnuradio; macOS: "
    "brew install gnuradio; or conda-forge), then install gr-flag in a venv made by that Python with "
    "--system-site-packages. In a checkout, ./run does all of this."
)
_LOCAL_PATH = re.compile(r"^[ \t]*local_blocks_path[ \t]*=.*$", re.MULTILINE)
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


def _configured_folders(option: str) -> list[str]:
    from gnuradio import gr

    return [folder for folder in gr.prefs().get_string("grc", option, "").split(os.pathsep) if folder]


def stock_companion_finds_blocks() -> bool:
    """Whether gnuradio-companion and grcc look in our folder by themselves."""
    from gnuradio import gr

    beside_its_own = os.path.join(gr.prefix(), "share/gnuradio/grc/blocks")
    folders = [beside_its_own, *_configured_folders("local_blocks_path"), *_configured_folders("global_blocks_path")]
    return block_folder().resolve() in [Path(folder).resolve() for folder in folders]


def _is_another_install(folder: str) -> bool:
    names = [path.name for path in Path(folder).glob("*.block.yml")]
    return "flag_detector.block.yml" in names and all(name.startswith("flag_") for name in names)


def register_blocks() -> Path | None:
    """Add our folder to `local_blocks_path` in the user's GNU Radio settings. Returns their file, if that was needed.

    It takes the place of another gr-flag's folder. Only that line changes: GNU Radio's own `save` would drop the
    comments, and copy every system setting into the file.
    """
    from gnuradio import gr

    if stock_companion_finds_blocks():
        return None
    others = [folder for folder in _configured_folders("local_blocks_path") if not _is_another_install(folder)]
    line = f"local_blocks_path = {os.pathsep.join([*others, str(block_folder())])}"
    path = Path(gr.userconf_path(), "config.conf")
    with blaming(path, "cannot write"):
        path.parent.mkdir(parents=True, exist_ok=True)
        settings = os.fsdecode(path.read_bytes()) if path.exists() else ""
    settings, replaced = _LOCAL_PATH.subn(lambda _: line, settings)
    if not replaced:
        settings += f"\n[grc]\n{line}\n"
    with replacing(path) as stream:
        stream.write(os.fsencode(settings))
    return path


def companion_command(program: str) -> tuple[list[str], dict[str, str]]:
    """The command and environment that run gnuradio-companion or grcc under this Python, with our blocks."""
    require_gnuradio()
    script = shutil.which(program) or shutil.which(f"{program}.exe")
    if not script:
        raise FlagError(f"{program} is not on PATH. {HOW_TO_INSTALL}")
    launcher = [] if script.lower().endswith((".exe", ".bat", ".cmd")) else [sys.executable]
    paths = filter(None, [str(block_folder()), os.environ.get("GRC_BLOCKS_PATH")])
    return [*launcher, script], os.environ | {"GRC_BLOCKS_PATH": os.pathsep.join(paths)}
