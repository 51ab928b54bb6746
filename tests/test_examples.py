"""The examples in the docstrings, the README and the manual all run."""

import doctest
import importlib
import inspect
import pkgutil
import re
import runpy
from pathlib import Path

import pytest

import sklearn_lsmc

ROOT = Path(__file__).parents[1]
MODULES = [info.name for info in pkgutil.walk_packages(sklearn_lsmc.__path__, "sklearn_lsmc.")]
PUBLIC = [name for name in MODULES if "._" not in name]
PAGES = [
    page
    for page in [
        ROOT / "README.md",
        *sorted(ROOT.glob("doc/*.rst")),
        *sorted(ROOT.glob("doc/methods/*.rst")),
    ]
    if ">>>" in page.read_text("utf-8")
]
FLAGS = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("scratch")]


@pytest.mark.parametrize("name", PUBLIC)
def test_every_public_name_has_an_example_that_runs(name):
    module, runner = importlib.import_module(name), doctest.DocTestRunner(optionflags=FLAGS)
    for public in module.__all__:
        item = getattr(module, public)
        assert ">>>" in inspect.getdoc(item), public
        for test in doctest.DocTestFinder().find(item):
            assert runner.run(test).failed == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_pages(page):
    text = page.read_text("utf-8").replace("```", "")
    test = doctest.DocTestParser().get_doctest(
        text, {"__name__": "__main__"}, page.name, str(page), 0
    )
    assert doctest.DocTestRunner(optionflags=FLAGS).run(test).failed == 0


def test_quickstart(capsys):
    runpy.run_path(str(ROOT / "examples" / "quickstart.py"))
    _, low, high, exact = map(float, re.findall(r"\d{3}\.\d", capsys.readouterr().out))
    assert low < exact < high < low + 15
    assert Path("quickstart.png").stat().st_size > 10_000
