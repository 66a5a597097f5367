"""The manual: its site builds, and the commands and examples in its pages and docstrings run."""

import dataclasses
import doctest
import inspect
import json
import os
import re
import shlex

import numpy as np
import pytest
from gnuradio import blocks, flag, gr

import flagcore
from flagcore._common.options import Options
from flagcore._common.records import DETECTION
from flagcore._simulate.simulator import Scene
from flagcore._track.tracker import TRACK
from grflag._main import COMMANDS, _parse

from harness import GRFLAG, PYTHON, ROOT, free_address, started, succeed

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
PUBLIC = [f"{module.__name__}.{name}" for module in (flagcore, flag) for name in module.__all__]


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
    ((_, code),) = snippets(ROOT / "docs" / "tutorials" / "zmq.md", "python")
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
        "reference/api": flagcore.__all__,
    }
    for page, wanted in names.items():
        assert [name for name in wanted if f"`{name}`" not in (ROOT / "docs" / f"{page}.md").read_text()] == []


def test_the_site_builds_with_no_warning_and_holds_every_page_and_name(tmp_path):
    succeed(PYTHON, "-m", "sphinx", "-W", "-q", "-c", ROOT / "docs", ROOT, tmp_path)
    index = (tmp_path / "docs" / "index.html").read_text()
    assert [page.name for page in PAGES if f'{page.stem}.html"' not in index and page.stem != "index"] == []
    reference = "".join((tmp_path / "docs" / "reference" / f"{page}.html").read_text() for page in ("api", "blocks"))
    assert [name for name in PUBLIC if f'id="{name}"' not in reference] == []


def test_the_notebook_holds_its_output_and_still_runs(tmp_path, shell):
    cells = json.loads((ROOT / "docs" / "tutorials" / "detections.ipynb").read_text())["cells"]
    cells = [cell for cell in cells if cell["cell_type"] == "code"]
    assert all(cell["outputs"] for cell in cells)
    code = "\n".join("".join(cell["source"]) for cell in cells)
    shell("python", code.replace("%matplotlib inline", "import matplotlib; matplotlib.use('agg')"), tmp_path)


class AnyOutputIfNoneIsShown(doctest.OutputChecker):
    def check_output(self, want, got, optionflags):
        return not want or super().check_output(want, got, optionflags)


@pytest.mark.parametrize("name", [name for name in PUBLIC if name != "gnuradio.flag.display"])  # That one needs Qt.
def test_a_docstrings_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    home, _, name = name.rpartition(".")
    target = getattr(flagcore if home == "flagcore" else flag, name)
    names = {each: getattr(flagcore, each) for each in flagcore.__all__}
    names |= {"flagcore": flagcore, "np": np, "flag": flag, "gr": gr, "blocks": blocks}
    runner = doctest.DocTestRunner(AnyOutputIfNoneIsShown(), verbose=False)
    for test in doctest.DocTestFinder().find(target, name, inspect.getmodule(target), globs=names):
        runner.run(test)
    assert runner.tries, "it has no example"
    assert not runner.failures
