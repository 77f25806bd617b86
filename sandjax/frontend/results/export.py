"""Tables for a paper, through the package maketables."""

import copy
from typing import Any, ClassVar

import pandas as pd

from .record import Record

_COLUMNS = {"estimate": "b", "p_value": "p", "lower": "ci95l", "upper": "ci95u"}
_LATEX = str.maketrans(
    {character: f"\\{character}" for character in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "^": r"\textasciicircum{}", "~": r"\textasciitilde{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
)


def to_latex(table: Any, **options: Any) -> str:
    """A table of the package maketables as LaTeX, in which names such as `log_sales` stay text.

    The table's own `make` takes its labels and cells for LaTeX. Here only the caption and
    the notes are left as they are.

    Args:
        table: a table from maketables.
        **options: passed on to its method `make`.

    >>> import maketables
    >>> options = {"cluster": "Subject", "method": "fixed", "variance": "CR3"}
    >>> fit = sj.fit("Reaction ~ Days", sj.datasets.sleepstudy(), **options)
    >>> "tabular" in sj.to_latex(maketables.ETable([fit]))
    True
    """

    def escape(value: object) -> object:
        return value.translate(_LATEX) if isinstance(value, str) else value

    escaped = copy.copy(table)
    escaped.df = table.df.rename(index=escape, columns=escape).map(escape)
    return escaped.make(type="tex", **options)


class Exported(Record):
    """A fit that `maketables.ETable` can set beside others."""

    __maketables_stat_labels__: ClassVar[dict[str, str]] = {
        "family": "Family",
        "covariance": "Working covariance",
        "method": "Method",
        "scale": "Scale",
        "ll": "Log-likelihood",
    }
    __maketables_default_stat_keys__: ClassVar[list[str]] = [
        *("N", "n_clusters", "covariance", "method", "se_type")
    ]

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        table = self._inference.table(self._coefficients, 0.95, exponentiate=False)
        return table.rename(columns=_COLUMNS).rename_axis("Coefficient")

    @property
    def __maketables_depvar__(self) -> str:
        return self._sample.response

    @property
    def __maketables_fixef_string__(self) -> str | None:
        """Such as "state+state:year". maketables does not find a term that has spaces around it."""
        sample, names = self._sample, []
        if sample.absorption is not None and not (sample.factors and sample.factors.cells):
            terms = (term.replace("+", "plus") for term in sample.absorption.design.members)
            names = [self._ids + ("" if term == "1" else f":{term}") for term in terms]
        names += sample.factors.names if sample.factors else []
        return "+".join(dict.fromkeys(names)) or None

    @property
    def __maketables_vcov_info__(self) -> dict[str, str | None]:
        return {"vcov_type": self.variance, "clustervar": self._ids}

    def __maketables_stat__(self, key: str) -> object:
        model = self._outcome.model
        return {
            "N": self.n_rows,
            "n_clusters": self.n_clusters,
            "family": model.family_name or model.equation_name,
            "covariance": model.covariance_name,
            "method": self.method + ", guarded" * bool(model.guard),
            "se_type": self.variance,
            "scale": self.scale,
            "ll": self.loglik,
        }.get(key)

    @property
    def _ids(self) -> str:
        return ":".join(str(name or "cluster") for name in self._sample.labels.names)
