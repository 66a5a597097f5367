"""The commands and snippets of the docs are run, page by page."""

import dataclasses
import os
import re
import shlex

import pytest

import flagcore
from flagcore._common.options import Options
from flagcore._common.records import DETECTION
from flagcore._simulate.simulator import Scene
from flagcore._track.tracker import TRACK
from grflag._main import COMMANDS, _parse

from harness import GRFLAG, PYTHON, ROOT, free_address, started

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def snippets(page, *languages):
    text = page.read_text().replace("tcp://127.0.0.1:5555", free_address())
    return [pair for pair in re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL) if pair[0] in languages]


@every_page
def test_the_snippets_run(page, tmp_path, shell):
    for language, code in snippets(page, "sh", "python"):
        if "zmq.SUB" not in code and "import adi" not in code:  # Those have tests of their own.
            shell(language, code, tmp_path)
    for _, code in snippets(page, "console"):
        for line in re.findall(r"(?:grflag|\./run) (?!tests)([^|#\n]*)", code):
            assert _parse(shlex.split(line))[1].command in COMMANDS


@pytest.mark.parametrize(("language", "code"), [("sh", "grflag inspect nothing"), ("python", "assert not 1")])
def test_a_snippet_that_fails_is_noticed(language, code, tmp_path, shell):
    with pytest.raises(AssertionError, match=r"no such file|AssertionError"):
        shell(language, code, tmp_path)


def test_the_subscriber_needs_only_pyzmq():
    """The demo starts cold, so that the window must choose its own Qt."""
    ((_, code),) = snippets(ROOT / "docs" / "reference" / "formats.md", "python")
    address = re.search(r"tcp://[\d.:]+", code)[0]
    alone = "import sys; sys.modules.update(gnuradio=None, pmt=None, flagcore=None, grflag=None)\n"
    assert len(code.splitlines()) <= 10
    with (
        started(PYTHON, "-c", alone + code) as subscriber,
        started(*GRFLAG, "demo", "--gui", "--address", address, env=os.environ | {"QT_QPA_PLATFORM": "offscreen"}),
    ):
        velocities = [float(subscriber.stdout.readline().split()[1]) for _ in range(3)]
    assert sorted(velocities) == pytest.approx([-41, 9, 27], abs=1)


@every_page
def test_the_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]


def test_every_option_field_and_command_is_described():
    names = {
        "guides/detection": [field.name for field in dataclasses.fields(Options)],
        "guides/simulation": [field.name for field in dataclasses.fields(Scene)],
        "reference/formats": [*DETECTION.names, *TRACK.names, *flagcore.Detector("n1024").status()],
        "reference/commands": COMMANDS,
    }
    for page, wanted in names.items():
        assert [name for name in wanted if f"`{name}`" not in (ROOT / "docs" / f"{page}.md").read_text()] == []
