"""The built-in covariances as a user would have them: outside the package, on public names."""

import importlib
import re
import shutil
import sys
from pathlib import Path

import jax.numpy as jnp

import sandjax as sj

PACKAGE = Path(sj.__file__).parent
NAME = "outside_covariances"


class Intercept(sj.Covariance):
    """The manual's example of a fast path. Unlike the copies, it has no derivative rules."""

    log_ratio: float
    time_rule = None

    def matrix(self, cluster):
        return jnp.eye(len(cluster.time)) + jnp.exp(self.log_ratio)

    def gram_summary(self, cluster, b):
        return b.T @ b, b.sum(0)

    def gram_and_logdet(self, cluster, summary):
        (square, total), ratio = summary, jnp.exp(self.log_ratio)
        shrink = ratio / (1 + cluster.size * ratio)
        return square - shrink * jnp.outer(total, total), jnp.log1p(cluster.size * ratio)


def copy_structures(folder):
    """Copy the structures and their plain numerical helpers, and return the copy's `import`.

    Whatever else they take from the library must then come from `sandjax` itself.
    """
    root = Path(folder) / NAME
    sources = {"structures": "covariances/structures", "numerics": "numerics"}
    for name, source in sources.items():
        shutil.copytree(PACKAGE / source, root / name, ignore=shutil.ignore_patterns("__pycache__"))
    for path in (root / "structures").glob("*.py"):
        text = path.read_text("utf-8").replace("from ...numerics", f"from {NAME}.numerics")
        path.write_text(re.sub(r"from \.\.[.\w]* import", "from sandjax import", text), "utf-8")
    for earlier in [module for module in sys.modules if module.partition(".")[0] == NAME]:
        del sys.modules[earlier]
    sys.path.insert(0, str(folder))
    return lambda module: importlib.import_module(f"{NAME}.structures.{module}")
