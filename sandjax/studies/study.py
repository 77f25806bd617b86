"""A study's results as tables, with the Monte Carlo error of each measure."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from numpy.typing import ArrayLike
from scipy import special

from ..errors import StudyError, require_known
from ..status import Status
from .figures import measure_figure, parameters_figure
from .outcomes import Chunk, Outcomes, missing
from .store import Header, Store, paired

if TYPE_CHECKING:
    from matplotlib.figure import Figure
MEASURES = ("bias", "mse", "relative_mse", "coverage", "width", "variance_ratio")

Replicates = Float[np.ndarray, " replicates"]


class Study:
    """The results of `simulate` or `load_study`.

    Attributes:
        estimators: The estimators' names.
        replicates: How many replicates it holds, failed ones included.
        seed: Replicate `i` was generated from `jax.random.fold_in(jax.random.key(seed), i)`.
        config: For a study run by the `sandjax` command, its settings; otherwise None.
        versions: The versions of Python and of the libraries with which it was begun.

    >>> plain = {"plain": sj.Estimator(covariance="independence", variance="CR3")}
    >>> sj.simulate(designs.Linear(30), plain, 50, progress=False)
    Study(replicates=50, seed=0, failures={'plain': 0})
    """

    def __init__(self, results: Chunk, header: Header) -> None:
        self.estimators: tuple[str, ...] = tuple(header["identity"]["names"])
        self.replicates: int = len(results.replicate)
        self.seed: int = header["identity"]["seed"]
        self.config: dict[str, Any] | None = header["config"]
        self.versions: dict[str, str | None] = header["versions"]
        self._replicate = results.replicate
        self._outcomes = {
            name: fits.widened(1, fits.extras)
            for name, fits in zip(self.estimators, results.outcomes, strict=True)
        }

    def __repr__(self) -> str:
        failures = {name: int(fits.failed.sum()) for name, fits in self._outcomes.items()}
        return f"Study(replicates={self.replicates}, seed={self.seed}, failures={failures})"

    def to_frame(self, *, extras: bool = False) -> pd.DataFrame:
        """One row for each replicate, estimator and target, failed fits included.

        The columns are `replicate`, `estimator`, `target` (0, 1, ...), `estimate`, `se`, `df`,
        `status` (the value of a `Status`) and `failed`. A fit has failed if its status says so,
        or if an estimate or standard error is not finite.

        `extras` adds the `message` of any exception, the `loss`, γ on its natural scale, a
        selector's `chosen` position, and an estimator's own extras. They are NaN where it has none.
        """
        frames = [self._frame(name, outcomes, extras) for name, outcomes in self._outcomes.items()]
        return pd.concat(frames).sort_values("replicate", kind="stable", ignore_index=True)

    def summary(
        self,
        truth: ArrayLike | Mapping[str, ArrayLike],
        *,
        baseline: str | None = None,
        level: float = 0.95,
        null: ArrayLike | Mapping[str, ArrayLike] | None = None,
    ) -> pd.DataFrame:
        """How well each estimator did, over the replicates on which it did not fail.

        Args:
            truth: The target's true value, one value for each target, or a dict of either by
                estimator.
            baseline: The estimator that `relative_mse` compares with; by default the first.
            level: The nominal coverage of the t intervals.
            null: A hypothesis about the target, given as `truth` is. It adds `rejection`, the
                share of two-sided tests at 1 − `level` that reject it: their size if it is the
                truth, and otherwise their power.

        Returns:
            A table indexed by estimator, and also by target if any estimator has several. Beside
            `replicates` and `failures` it has `bias`, `mse`, `relative_mse` (on the replicates
            where the baseline too succeeded), `coverage`, `width` and `variance_ratio` (the mean
            of se² over the variance of the estimates). Each has its Monte Carlo standard error
            in a column ending `_mcse`.
        """
        baseline = self.estimators[0] if baseline is None else baseline
        require_known([baseline], self.estimators, "baseline")
        if not 0 < level < 1:
            raise StudyError(f"level must lie between 0 and 1, such as 0.95, not {level}.")
        error = {name: self._errors(name, truth) for name in self.estimators}
        rows = {}
        for name, fits in self._outcomes.items():
            comparable = error[name].shape == error[baseline].shape
            base = error[baseline] if comparable else np.full_like(error[name], np.nan)
            for k, columns in enumerate(zip(error[name], fits.se.T, fits.df.T, base, strict=True)):
                rows[name, k] = performance(*columns, level=level)
            if null is not None:
                gaps = self._errors(name, null, "null")
                for k, columns in enumerate(zip(gaps, fits.se.T, fits.df.T, strict=True)):
                    rows[name, k] |= rejection(*columns, level=level)
        index = pd.MultiIndex.from_tuples(list(rows), names=["estimator", "target"])
        table = pd.DataFrame(list(rows.values()), index=index)
        return table.droplevel("target") if len(rows) == len(self.estimators) else table

    def plot(
        self,
        truth: ArrayLike | Mapping[str, ArrayLike],
        measure: str = "relative_mse",
        *,
        baseline: str | None = None,
        level: float = 0.95,
        null: ArrayLike | Mapping[str, ArrayLike] | None = None,
    ) -> "Figure":
        """Draw one column of the summary, with bars of two Monte Carlo standard errors.

        There is a panel for each target. `measure` names the column, and the other arguments are
        those of `summary`.
        """
        require_known([measure], (*MEASURES, "rejection"), "measure")
        if measure == "rejection" and null is None:
            raise StudyError("The measure rejection needs a hypothesis, such as null=0.0.")
        table = self.summary(truth, baseline=baseline, level=level, null=null).reset_index()
        if np.isnan(table[measure]).all():
            raise StudyError(f"No estimator has a {measure}. Each lacks a variance, or failed.")
        table = table.assign(design="", target=table.get("target", 0))
        return measure_figure(table, measure, [], level, shown=True)

    def plot_gamma(self) -> "Figure":
        """Draw box plots of γ̂ and other extras, over the fits that succeeded.

        The whiskers are at 5% and 95%, and there is a panel for each of the first twelve.
        """
        if (fits := parameters_of([("", self)])).empty:
            raise StudyError("No estimator has recorded a covariance's parameters, or any extras.")
        return parameters_figure(fits, self.estimators, shown=True)

    def _errors(
        self, name: str, truth: ArrayLike | Mapping[str, ArrayLike], what: str = "truth"
    ) -> np.ndarray:
        """Estimate minus truth, one row a target, and NaN where the fit failed."""
        if isinstance(truth, Mapping) and name not in truth:
            raise StudyError(f"{what} has no entry for estimator {name!r}.")
        values = np.asarray(truth[name] if isinstance(truth, Mapping) else truth, float)
        fits = self._outcomes[name]
        targets = fits.estimate.shape[1]
        if (fits.status == Status.RAISED).all():  # so that its number of targets is unknown
            return fits.estimate.T
        if values.shape not in ((), (targets,)) or not np.isfinite(values).all():
            raise StudyError(
                f"Estimator {name!r} has {targets} target(s), so {what} must be one finite number "
                f"or {targets} of them, not {values.tolist()}."
            )
        return np.where(fits.failed[:, None], np.nan, fits.estimate - np.atleast_1d(values)).T

    def _frame(self, name: str, outcomes: Outcomes, extras: bool) -> pd.DataFrame:
        targets = outcomes.estimate.shape[1]
        columns = {
            "replicate": self._replicate.repeat(targets),
            "estimator": name,
            "target": np.tile(np.arange(targets), self.replicates),
            "estimate": outcomes.estimate.ravel(),
            "se": outcomes.se.ravel(),
            "df": outcomes.df.ravel(),
            "status": outcomes.status.repeat(targets),
            "failed": outcomes.failed.repeat(targets),
        }
        if extras:
            more = {"message": outcomes.message} | outcomes.extras
            columns |= {label: values.repeat(targets) for label, values in more.items()}
        return pd.DataFrame(columns)


def parameters_of(studies: Sequence[tuple[str, Study]]) -> pd.DataFrame:
    """γ and the other extras of each fit that succeeded, by its study's label and its estimator."""
    frames = []
    for _, study in studies:
        fits = study.to_frame(extras=True).query("target == 0 and not failed")
        values = fits.iloc[:, list(fits).index("message") + 1 :].set_index(fits["estimator"])
        frames.append(values.drop(columns="loss", errors="ignore"))
    return pd.concat(frames, keys=[label for label, _ in studies]).dropna(axis=1, how="all")


def load_study(directory: str | Path, *, partial: bool = False) -> Study:
    """Read back a study stored by `simulate` or by the `sandjax` command. This runs no code.

    Args:
        directory: The directory that holds `study.json`.
        partial: Accept an unfinished study, and return the replicates that all its estimators have.

    >>> import tempfile
    >>> plain = {"plain": sj.Estimator(covariance="independence", variance="CR3")}
    >>> with tempfile.TemporaryDirectory() as out:
    ...     _ = sj.simulate(designs.Linear(30), plain, 50, out=out, progress=False)
    ...     sj.load_study(out).replicates
    50
    """
    store = Store(directory)
    if store.header() is None:
        found = next(store.directory.rglob("study.json"), None)
        hint = f" There is one in {found.parent}." if found else ""
        raise StudyError(f"{directory} holds no study.json.{hint}")
    if not (groups := store.results()):
        raise StudyError(f"{directory} holds no results yet. Run the study again to resume it.")
    wanted = max(header["replicates"] for _, header in groups)
    study = Study(*paired(groups, wanted))
    if study.replicates < wanted and not partial:
        late = [name for group in groups if missing(group.chunks, wanted) for name in group.names]
        whose = f" of {', '.join(map(repr, late))}" if len(groups) > 1 else ""
        undo = " To give up an added estimator, delete its directory added-N." * bool(whose)
        raise StudyError(
            f"{directory} holds {study.replicates} of {wanted} replicates{whose}. "
            f"Run the study again to resume it, or pass partial=True.{undo}"
        )
    return study


def performance(
    error: Replicates, se: Replicates, df: Replicates, baseline_error: Replicates, level: float
) -> dict[str, float]:
    """Each of `MEASURES` and its `_mcse`, over the replicates whose `error` is not NaN.

    Every measure is a mean or a ratio of two, so one delta-method formula gives all the errors.
    """
    ok = ~np.isnan(error)
    paired = ok & ~np.isnan(baseline_error)
    measures = {
        "bias": _ratio_of_means(error[ok]),
        "mse": _ratio_of_means(error[ok] ** 2),
        "relative_mse": _ratio_of_means(error[paired] ** 2, baseline_error[paired] ** 2),
    }
    if ok.any() and not np.isnan(se[ok]).any():
        measures |= _intervals(error[ok], se[ok].astype(float), df[ok].astype(float), level)
    columns: dict[str, float] = {"replicates": len(error), "failures": int((~ok).sum())}
    for name in MEASURES:
        columns[name], columns[f"{name}_mcse"] = measures.get(name, (np.nan, np.nan))
    return columns


def rejection(gap: Replicates, se: Replicates, df: Replicates, level: float) -> dict[str, float]:
    """How often the interval leaves out a value, from which the estimates differ by `gap`."""
    ok, missed, error = ~np.isnan(gap), np.nan, np.nan
    if ok.any() and not np.isnan(se[ok]).any():
        covered, error = _intervals(gap[ok], se[ok], df[ok].astype(float), level)["coverage"]
        missed = 1 - covered
    return {"rejection": missed, "rejection_mcse": error}


def _intervals(
    error: Replicates, se: Replicates, df: Replicates, level: float
) -> dict[str, tuple[float, float]]:
    distinct, where = np.unique(df, return_inverse=True)
    half_width = special.stdtrit(distinct, (1 + level) / 2)[where] * se
    spread = (error - error.mean()) ** 2 * len(error) / max(len(error) - 1, 1)
    return {
        "coverage": _ratio_of_means((np.abs(error) <= half_width).astype(float)),
        "width": _ratio_of_means(2 * half_width),
        "variance_ratio": _ratio_of_means(se**2, spread),
    }


def _ratio_of_means(top: Replicates, bottom: Replicates | None = None) -> tuple[float, float]:
    """mean(top) / mean(bottom) and its standard error; without `bottom`, the plain mean."""
    bottom = np.ones_like(top) if bottom is None else bottom
    if not bottom.any():
        return np.nan, np.nan
    ratio = top.mean() / bottom.mean()
    if len(top) < 2:
        return ratio, np.nan
    influence = (top - ratio * bottom) / bottom.mean()
    return ratio, influence.std(ddof=1) / np.sqrt(len(top))
