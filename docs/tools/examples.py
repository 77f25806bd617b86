"""Run the examples on some pages, and write their output and figures into the manual.

    python docs/tools/examples.py [PAGE ...]

A block of Python is followed by a block of text with all that it prints. The tests check this.
"""

import contextlib
import io
import re
import shutil
import sys
import tempfile
import types
import warnings
from pathlib import Path

import jax
import matplotlib
import pandas as pd

import sandjax as sj

ROOT = Path(__file__).resolve().parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
EXAMPLE = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```\n)?", re.M | re.S)


def examples(page):
    """Each example's code, and the output that the page shows for it."""
    return EXAMPLE.findall(page.read_text("utf-8"))


def run(page, folder):
    """What each example prints, when they run in turn in a new session. Files go to `folder`."""
    matplotlib.use("agg")
    module, printed, x64 = types.ModuleType("manual"), [], jax.config.jax_enable_x64
    with (
        contextlib.chdir(folder),
        contextlib.ExitStack() as stack,
        warnings.catch_warnings(),
        pd.option_context("display.width", 100, "display.max_columns", 20),
    ):
        sys.modules["manual"] = module
        stack.callback(sys.modules.pop, "manual")
        stack.callback(jax.config.update, "jax_enable_x64", x64)
        jax.config.update("jax_enable_x64", False)
        warnings.simplefilter("ignore", sj.SandjaxWarning)
        for code, _ in examples(page):
            with contextlib.redirect_stdout(output := io.StringIO()):
                exec(compile(code, page.name, "exec"), vars(module))
            printed.append(re.sub(r" +$", "", output.getvalue(), flags=re.M))
    return printed


def refresh(page):
    with tempfile.TemporaryDirectory() as folder:
        printed = iter(run(page, folder))
        for figure in Path(folder).glob("*.png"):
            shutil.copy(figure, ROOT / "docs" / "figures")

    def with_output(match):
        output = next(printed)
        return f"```python\n{match[1]}```\n" + (f"\n```text\n{output}```\n" if output else "")

    page.write_text(EXAMPLE.sub(with_output, page.read_text("utf-8")), "utf-8")


if __name__ == "__main__":
    for page in [Path(name).resolve() for name in sys.argv[1:]] or filter(examples, PAGES):
        refresh(page)
