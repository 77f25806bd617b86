"""The examples in the README, the manual and the docstrings print what they show."""

import doctest
import inspect
import re
import runpy
from decimal import Decimal
from pathlib import Path

import jax
import pytest
from matplotlib import pyplot

import sandjax as sj
from sandjax.studies import designs

ROOT = Path(__file__).parents[1]
TOOL = runpy.run_path(str(ROOT / "docs" / "tools" / "examples.py"))
PAGES, examples = TOOL["PAGES"], TOOL["examples"]
NUMBER = re.compile(r"(-?\d+(?:\.\d+)?(?:e[-+]\d+)?)")

PUBLIC = {name: getattr(sj, name) for name in sj.__all__ if name != "datasets"}
PUBLIC |= {f"studies.designs.{name}": getattr(designs, name) for name in designs.__all__}
PUBLIC |= {
    f"datasets.{name}": function
    for name, function in inspect.getmembers(sj.datasets, inspect.isfunction)
    if function.__module__ == sj.datasets.__name__ and not name.startswith("_")
}
ENTRIES = {
    page.stem: re.findall(r"^::: sandjax\.(\S+)", page.read_text("utf-8"), re.M)
    for page in sorted((ROOT / "docs" / "api").glob("*.md"))
}


@pytest.fixture(autouse=True)
def figures_are_closed():
    pyplot.switch_backend("agg")
    yield
    pyplot.close("all")


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def agree(printed, shown):
    """The same words and counts. Another processor may round a last decimal the other way."""

    def close(one, other):
        unit = Decimal(1).scaleb(Decimal(other).as_tuple().exponent)
        return abs(Decimal(one) - Decimal(other)) <= (unit if "." in other else 0)

    ours, theirs = NUMBER.split(printed), NUMBER.split(shown)
    words = [["".join(part.split()) for part in own[::2]] for own in (ours, theirs)]
    return words[0] == words[1] and all(map(close, ours[1::2], theirs[1::2]))


def test_output_agrees_only_to_its_last_decimal():
    assert agree("rho  0.124, 60 rows", "rho 0.123, 60 rows")
    for other in ("rho 0.125, 60 rows", "rho 0.123, 61 rows", "tau 0.123, 60 rows", ""):
        assert not agree(other, "rho 0.123, 60 rows")


@pytest.mark.slow
@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=name_of)
def test_examples_print_what_they_show(page, tmp_path):
    # A page with no JAX of its own keeps the tests' strict setting, and so shares their programs.
    uses_jax = any("import jax" in code for code, _ in examples(page))
    with jax.numpy_rank_promotion("allow" if uses_jax else "raise"):
        outputs = TOOL["run"](page, tmp_path)
    for printed, (code, shown) in zip(outputs, examples(page), strict=True):
        assert agree(printed, shown), f"{code}\nprints\n\n{printed}\nand not\n\n{shown}"


@pytest.mark.slow
@pytest.mark.parametrize("page", ENTRIES)
def test_each_public_name_has_an_example_that_needs_only_the_usual_imports(page):
    exec(examples(ROOT / "docs" / "api.md")[0][0], imports := {"__name__": "__main__"})
    for name in ENTRIES[page]:
        test = doctest.DocTestParser().get_doctest(
            inspect.getdoc(PUBLIC[name]), imports, name, "", 0
        )
        with jax.enable_x64(False):
            result = doctest.DocTestRunner().run(test)
        assert result.attempted and not result.failed, name


def test_the_readme_shows_the_example_script_and_ci_runs_its_command():
    script = (ROOT / "examples" / "bangladesh.py").read_text()
    assert script.endswith(examples(PAGES[0])[0][0])
    command = re.search(r"^.*pytest.*$", PAGES[0].read_text(encoding="utf-8"), re.M)[0]
    assert command in (ROOT / ".ci" / "run").read_text()


def test_the_reference_has_exactly_the_public_names():
    table = (ROOT / "docs" / "api.md").read_text("utf-8").split("## ")[0].split("|---", 1)[1]
    assert set(re.findall(r"`(\w+)`", table)) == set(sj.__all__)
    assert sorted(name for names in ENTRIES.values() for name in names) == sorted(PUBLIC)


@pytest.mark.parametrize("name", [n for n, own in PUBLIC.items() if inspect.isfunction(own)])
def test_a_function_describes_each_of_its_arguments(name):
    text = inspect.getdoc(PUBLIC[name]).split(">>>")[0]
    text += sj.fit.__doc__ if name == "compare" else ""
    arguments = inspect.signature(PUBLIC[name]).parameters
    assert [own for own in arguments if not re.search(rf"\b{own}\b", text)] == []


@pytest.mark.parametrize(
    "page",
    [*PAGES, *ROOT.glob("C*.md"), *sorted(ROOT.glob("experiments/*/README.md"))],
    ids=name_of,
)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", page.read_text("utf-8")):
        path = page.parent / file if file else page
        assert path.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
