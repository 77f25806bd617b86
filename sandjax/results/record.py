"""The numbers that a fit holds, under the user's names."""

import copy
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from ..covariances import Covariance
from ..errors import available
from ..families import Family
from ..numerics.arrays import Dispersion
from ..status import Status
from .effects import target_table
from .result import Result, dropout_model_table, dropout_weights, linear_without

_COLUMNS = {"estimate": "b", "p_value": "p", "lower": "ci95l", "upper": "ci95u"}
_LATEX = str.maketrans(
    {character: f"\\{character}" for character in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "^": r"\textasciicircum{}", "~": r"\textasciitilde{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
)


class Record:
    """The attributes of a `Fit`."""

    def __init__(self, result: Result) -> None:
        data, estimate = result.data, result.estimate
        self._result, self._data, self._inference = result, data, result.inference
        self._coefficients = data.shown
        self._rows = self._coefficients.in_basis(data.transform)
        self._names = pd.Index(self._coefficients.names, name="term")

        self.formula: str = data.formula
        self.method: str = result.method
        self.variance: str | None = estimate.variance
        self.status: Status = Status(int(estimate.status))
        self.converged: bool = self.status.ok
        self.n_rows: int = int(data.seen.sum())
        self.n_clusters: int = len(data.labels)
        self.n_dropped: int = int((~data.keep[: data.n_input]).sum())
        self.scale: float = float(estimate.scale)
        self.dispersion: Dispersion = result.dispersion
        self.history = None if estimate.history is None else np.asarray(estimate.history)
        self.loss: float = result.loss
        self.loglik: float | None = None if estimate.loglik is None else float(estimate.loglik)
        self.guard_weight = None if estimate.guard_weight is None else float(estimate.guard_weight)
        if self.loglik is not None and result.method == "reml":
            # The restricted likelihood holds log det XᵀWX, which the core saw in another basis.
            self.loglik += float(np.linalg.slogdet(data.transform).logabsdet)
            self.loglik -= 0 if data.absorption is None else data.absorption.logdet / 2

    @property
    def family(self) -> Family:
        """The family, with its link; or the equation, if that has none."""
        data = self._data
        return available(data.equation if data.family_name in ("", "ordinal") else data.family)  # pyright: ignore[reportReturnType]

    @property
    def first_stage(self) -> pd.DataFrame | None:
        """For each instrumented column, the first stage's effective F and partial R²."""
        return self._data.first_stage and self._data.first_stage.table.copy()

    @property
    def dropout_model(self) -> pd.DataFrame | None:
        """The columns of `tidy` for the log odds of staying, and of attending if some return."""
        return self._data.dropout and dropout_model_table(self._result)

    @property
    def dropout_weights(self) -> pd.Series | None:
        """Each response's weight on the input's index, and zero at a missed visit."""
        return self._data.dropout and self._by_row(dropout_weights(self._result), "weight")

    @property
    def covariance(self) -> Covariance:
        """The working covariance at the chosen γ."""
        return self._result.covariance

    @cached_property
    def coef(self) -> pd.Series:
        """The coefficients."""
        return pd.Series(
            self._coefficients.matrix @ self._inference.beta, self._names, name="estimate"
        )

    @cached_property
    def se(self) -> pd.Series:
        """Their standard errors; NaN for those that one cluster alone identifies."""
        return pd.Series(self._inference.se(self._rows), self._names, name="se")

    @cached_property
    def df(self) -> pd.Series:
        """Their degrees of freedom: Satterthwaite's, or clusters − 1."""
        return pd.Series(self._inference.df(self._rows), self._names, name="df")

    @cached_property
    def vcov(self) -> pd.DataFrame:
        """Their covariance matrix."""
        return pd.DataFrame(self._inference.vcov(self._coefficients), self._names, self._names)

    @cached_property
    def target(self) -> pd.DataFrame:
        """The target's rows of `tidy`, and the unweighted fit's estimate and standard error."""
        table = target_table(self._result, 0.95, exponentiate=False)
        plain = self._result.on_natural_scale()[1]
        if plain is None:
            return table
        return table.assign(unweighted_estimate=plain.value, unweighted_se=plain.se)

    @cached_property
    def absorbed(self) -> pd.DataFrame | None:
        """The absorbed effects of each cluster or cell, NaN where its rows do not determine one."""
        if (absorption := self._data.absorption) is None:
            return None
        names, labels = absorption.design.names, self._data.cells.labels
        codes = np.arange(len(labels))
        units = (np.tile(unit, (len(codes), 1)) for unit in np.eye(len(names)))
        known = np.column_stack([absorption.identifies(unit, codes) for unit in units])
        effects = np.where(known, self._result.effects, np.nan)
        return pd.DataFrame(effects, labels, pd.Index(names, name="term"))

    @cached_property
    def leave_one_out(self) -> pd.DataFrame:
        """The coefficients without each cluster: the jackknife's, or else one step at fixed γ."""
        thetas = self._result.estimate.leave_one_out
        values = linear_without(self._coefficients, self._data, thetas)
        return pd.DataFrame(values, self._data.labels, self._names)

    def _by_row(self, values: np.ndarray, name: str) -> pd.Series:
        full = np.full(len(self._data.keep), np.nan)
        full[self._data.keep] = values
        return pd.Series(full, self._data.index, name=name).iloc[: self._data.n_input]

    def __copy__(self) -> Self:
        """A shallow copy, which unlike a pickle leaves nothing behind."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    # With the rest, `maketables.ETable` can set a fit beside others.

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
        return self._data.response

    @property
    def __maketables_fixef_string__(self) -> str | None:
        """Such as "state+state:year". maketables does not find a term that has spaces around it."""
        data, names = self._data, []
        if data.absorption is not None and not (data.factors and data.factors.cells):
            terms = (term.replace("+", "plus") for term in data.absorption.design.members)
            names = [self._ids + ("" if term == "1" else f":{term}") for term in terms]
        names += data.factors.names if data.factors else []
        return "+".join(dict.fromkeys(names)) or None

    @property
    def __maketables_vcov_info__(self) -> dict[str, str | None]:
        return {"vcov_type": self.variance, "clustervar": self._ids}

    def __maketables_stat__(self, key: str) -> object:
        result, data = self._result, self._data
        return {
            "N": self.n_rows,
            "n_clusters": self.n_clusters,
            "family": data.family_name or data.equation_name,
            "covariance": result.covariance_name,
            "method": self.method + ", guarded" * bool(result.guard),
            "se_type": self.variance,
            "scale": self.scale,
            "ll": self.loglik,
        }.get(key)

    @property
    def _ids(self) -> str:
        return ":".join(str(name or "cluster") for name in self._data.labels.names)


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
