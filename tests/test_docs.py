"""The examples in the README, the manual and the docstrings run, and the manual is complete."""

import doctest
import importlib
import pkgutil
import re
import sys
import types
import warnings
from pathlib import Path

import jax
import matplotlib
import pytest

import sandjax as sj

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MODULES = [m.name for m in pkgutil.walk_packages(sj.__path__, "sandjax.") if "__main" not in m.name]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


@pytest.mark.slow
@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_examples_run(page, monkeypatch, tmp_path):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    module = types.ModuleType("manual")
    monkeypatch.setitem(sys.modules, "manual", module)
    with warnings.catch_warnings(), jax.numpy_rank_promotion("allow"):
        warnings.simplefilter("ignore", sj.SandjaxWarning)
        for example in examples(page):
            exec(compile(example, page.name, "exec"), vars(module))
    assert module.sj is sj


@pytest.mark.slow
def test_docstring_examples_run():
    results = [doctest.testmod(importlib.import_module(name)) for name in MODULES]
    assert sum(result.attempted for result in results) > 30
    assert not any(result.failed for result in results)


def test_the_readme_shows_the_example_script_and_ci_runs_its_command():
    script = (ROOT / "examples" / "bangladesh.py").read_text()
    assert script.endswith(examples(PAGES[0])[0])
    command = re.search(r"^.*pytest.*$", PAGES[0].read_text(encoding="utf-8"), re.M)[0]
    assert command in (ROOT / ".ci" / "run").read_text()


def test_the_api_page_lists_exactly_the_public_names():
    table = (
        (ROOT / "docs" / "api.md").read_text(encoding="utf-8").split("## ")[0].split("|---", 1)[1]
    )
    assert set(re.findall(r"`(\w+)`", table)) == set(sj.__all__)
    assert all(getattr(sj, name).__doc__ for name in sj.__all__)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / file if file else page
        assert path.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
