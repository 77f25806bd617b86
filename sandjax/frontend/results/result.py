"""The result of `fit`, and what can be asked of it."""

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..errors import InputError, unknown
from ..estimands.effects import AverageEffect
from ..estimands.shift import shift_table
from ..inputs.quantities import Affine, read_quantities
from ..types import Column, Frame, Quantities
from . import plots
from .averages import average_effect
from .correlogram import correlogram
from .export import Exported
from .inference import WaldTest
from .layout import Summary
from .pointwise import predict_pointwise
from .predict import predict, read_rows
from .profile import profile
from .report import summarise
from .resampling import Resampler, resampler
from .working import working_covariance

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Fit(Exported):
    """A fitted model, as `fit` returns it. It holds the rows that it used, and can be pickled.

    Attributes:
        coef, se, df, vcov: the coefficients and their uncertainty.
        target: the target's estimate and standard error, beside the unweighted fit's.
        covariance, dispersion: the tuned working covariance, and its natural-scale parameters.
        loss: the sandwich loss of the target at the chosen γ, whichever method chose it.
        scale: the Pearson estimate of the dispersion φ.
        loglik: the Gaussian log-likelihood, for "eqml" and "reml".
        guard_weight: under `guard=True`, the share of tuning's change that the estimate keeps.
        history: the objective after each step of an `optimizer`.
        status, converged: how the fit ended, and whether that is an ordinary outcome.
        formula, family, method, variance: the model; `variance` names the scheme really used.
        n_rows, n_clusters, n_dropped: counts of the data.
        absorbed: each cluster's own effects, under `absorb`.
        first_stage, dropout_model, dropout_weights: what instruments and `dropout` estimated.
        fitted, leave_one_out: the means by row, and the coefficients without each cluster.
    """

    def __repr__(self) -> str:
        counts = f"{self.n_rows:,} rows in {self.n_clusters:,} clusters"
        return f"<Fit {self.formula!r}, method={self.method!r}, {counts}>"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def summary(self, level: float = 0.95, *, exponentiate: bool = False) -> Summary:
        """The fit as text, which a notebook shows as tables."""
        return summarise(
            self, self._outcome, self.tidy(level, exponentiate=exponentiate), level, exponentiate
        )

    def tidy(self, level: float = 0.95, *, exponentiate: bool = False) -> pd.DataFrame:
        """A row for each coefficient: estimate, se, t, df, p_value, lower and upper.

        `exponentiate` gives odds or rate ratios, with the delta method's standard errors.
        """
        return self._inference.table(self._coefficients, level, exponentiate)

    def conf_int(self, level: float = 0.95, *, exponentiate: bool = False) -> pd.DataFrame:
        """The t interval of each coefficient, as the columns lower and upper."""
        return self.tidy(level, exponentiate=exponentiate).loc[:, ["lower", "upper"]]

    def contrast(
        self, quantities: Quantities, level: float = 0.95, *, exponentiate: bool = False
    ) -> pd.DataFrame:
        """The columns of `tidy` for functions of the coefficients.

        Args:
            quantities: text such as "2 * age - urban[T.Y]" or "a = b", or a list of them; weights
                by name in a dict, Series or DataFrame; a vector or matrix; or a JAX function of
                the coefficients, by position or by name, which gets a delta-method interval.
            level: the intervals' coverage.
            exponentiate: whether to report exp of each quantity.
        """
        return self._inference.table(self._linear(quantities), level, exponentiate)

    def wald_test(
        self, hypothesis: Quantities, value: float | Sequence[float] | np.ndarray = 0.0
    ) -> WaldTest:
        """The F test that quantities all equal `value`: statistic, df_num, df_den and p_value.

        The hypothesis is anything that `contrast` takes. A term's name stands for all its columns.
        """
        texts = [hypothesis] if isinstance(hypothesis, str) else hypothesis
        if isinstance(texts, (list, tuple)) and all(isinstance(text, str) for text in texts):
            hypothesis = [part for text in texts for part in self._columns_of(str(text))]
        linear = self._linear(hypothesis)
        if np.shape(value) not in ((), linear.constant.shape) or not np.isfinite(value).all():
            raise InputError(f"value= must be a finite number, or {len(linear.names)} of them.")
        shifted = Affine(linear.names, linear.matrix, linear.constant - np.asarray(value))
        return self._inference.wald_test(shifted)

    def shift(self) -> pd.DataFrame:
        """Each target's tuned and unweighted estimates, their difference, its se and p_value.

        The two estimate the same thing only if the mean model is right. The standard error is the
        paired jackknife's, in which both are computed without the same cluster. Under
        `guard=True` the tuned estimate is that from before the guard, with γ held in the deletions.
        """
        return shift_table(self._outcome)

    def average_effect(
        self,
        variable: str | AverageEffect,
        level: float = 0.95,
        *,
        kind: str | None = None,
        over: str = "rows",
        values: Sequence[Hashable] | None = None,
        augmented: bool = False,
        probability: float | Sequence[float] | None = None,
    ) -> pd.DataFrame:
        """The columns of `tidy` for a variable's effect on the mean, averaged over the data.

        The arguments are those of `AverageEffect`, or one of those itself. The standard error is of
        the fit's own kind, and allows for the sampling of the covariates too. A ratio is tested
        against 1.
        """
        effect = AverageEffect(
            str(variable),
            kind=kind,
            over=over,
            values=values,
            augmented=augmented,
            probability=probability,
        )
        if isinstance(variable, AverageEffect):
            if values is not None or effect != AverageEffect(effect.variable):
                raise InputError("Give the options to the AverageEffect, and not beside it.")
            effect = variable
        return average_effect(self._outcome, effect, level)

    def predict(
        self,
        data: "Frame | None" = None,
        level: float = 0.95,
        *,
        scale: str = "response",
        offset: "Column | None" = None,
    ) -> pd.DataFrame:
        """The mean at each row, with its se and confidence interval, on the data's index.

        For an ordinal response, each of those columns holds one for each category's chance.

        Args:
            data: new rows, coded with the fit's levels and knots; by default the fit's own.
            level: the intervals' coverage.
            scale: "response" or "link".
            offset: a column, array or number, in place of the fit's offset column or expression.
        """
        return predict(self._outcome, read_rows(self._outcome, data, offset), scale, level)

    def pointwise(
        self,
        data: Frame,
        level: float = 0.95,
        *,
        scale: str = "response",
        offset: "Column | None" = None,
        variance: str | None = None,
    ) -> pd.DataFrame:
        """Like `predict`, but with γ tuned anew for each row's own linear predictor.

        The table also has each row's loss, γ on its natural scale, and status. `variance` is by
        default the fit's; "CR3" is much faster than the jackknife but ignores the tuning.
        """
        if self._sample.absorption is not None:
            raise InputError(
                "With absorb=, a row's mean holds its cluster's own effects, so it has no standard "
                "error to minimise. Make a contrast of the coefficients the target."
            )
        rows = read_rows(self._outcome, data, offset)
        return predict_pointwise(
            self._outcome.inputs, self._outcome.model, rows, scale, level, variance
        )

    @property
    def fitted(self) -> pd.Series:
        """The fitted means on the input's index, NaN in the rows that were dropped.

        For an ordinal response, they are the chances of the categories that were seen.
        """
        return self._by_row(self._outcome.fitted(), "fitted")

    def residuals(self, kind: str = "response") -> pd.Series:
        """y − μ, or for "pearson" (y − μ)/√(v(μ)/w), on the input's index."""
        if kind not in ("response", "pearson"):
            raise unknown("kind of residual", kind, ("response", "pearson"))
        return self._by_row(self._outcome.residuals(kind == "pearson"), "residual")

    def influence(self) -> pd.DataFrame:
        """Each cluster's rows, leverage and share of the target's variance, by its label.

        Leverages sum to the number of coefficients, with those of any first stage or model of
        dropout. Shares sum to 1, and are averaged over targets.
        """
        found = self._outcome.tuned_and_unweighted()[0]
        squares = (np.asarray(found.without) - found.value) ** 2
        columns = {
            "rows": np.bincount(self._sample.codes[self._sample.seen]),
            "leverage": np.asarray(self._outcome.estimate.leverage)[: self.n_clusters],
            "variance_share": (squares / squares.sum(axis=0)).mean(axis=1),
        }
        return pd.DataFrame(columns, self._sample.labels)

    def working_covariance(self, label: Hashable, *, correlation: bool = False) -> pd.DataFrame:
        """One cluster's fitted covariance φA^½PA^½, or its correlation, on the data's index.

        The rows are in time order.
        """
        return working_covariance(self._outcome, label, correlation)

    def resampler(
        self,
        n_clusters: int,
        *,
        beta: ArrayLike | None = None,
        features: Mapping[str, Sequence[str]] | None = None,
    ) -> Resampler:
        """A generator for `simulate`, of `n_clusters` of this fit's own clusters.

        The truth is the unweighted estimate. A Gaussian response is its mean plus or minus the
        cluster's residuals, and clusters are drawn without replacement while there are enough.
        Other responses stay as they are, and clusters are drawn with replacement.

        Args:
            n_clusters: how many clusters each data set has.
            beta: other true coefficients, for a Gaussian response.
            features: more features for other covariances, each as columns of the design, such as
                `{"1 + Days": ["Intercept", "Days"]}`. Those of the fit's covariance are there.

        Returns:
            The generator, whose `target` suits an `Estimator` and whose `truth` suits `summary`.
            It also has the coefficients' `names` and true `beta`.
        """
        return resampler(self._outcome, n_clusters, beta, features or {})

    def plot_loss(
        self,
        ax: "Axes | None" = None,
        *,
        methods: Sequence[str] = ("sandwich", "gee", "eqml"),
        parameter: int = 0,
    ) -> "Axes":
        """The target's sandwich loss along one parameter of γ, with each method's choice marked."""
        return plots.loss(profile(self._outcome, methods, parameter), ax)

    def plot_shift(
        self,
        ax: "Axes | None" = None,
        *,
        target: str | None = None,
        parameter: int = 0,
        level: float = 0.95,
    ) -> "Axes":
        """The estimate along one parameter of γ, with its CR3 interval, beside the unweighted one.

        `target` names one of several targets; by default it is the one that shifted most clearly.
        """
        table = self.shift()
        names = list(table.index)
        if target is not None and target not in names:
            raise unknown("target", target, names)
        row = int(table["p_value"].fillna(1).argmin()) if target is None else names.index(target)
        curve = profile(self._outcome, (), parameter)
        band = curve.band(row, self._inference.residual_df, level, self._outcome.is_ratio)
        return plots.shift(curve, band, table.iloc[row], ax, level)

    def plot_coefficients(
        self,
        ax: "Axes | None" = None,
        *,
        terms: Quantities | None = None,
        level: float = 0.95,
        exponentiate: bool = False,
    ) -> "Axes":
        """A forest plot of `terms`, as for `contrast`; by default all but the intercept."""
        if terms is None:
            terms = [name for name in self._sample.names if name != "Intercept"] or "Intercept"
        table = self.contrast(terms, level, exponentiate=exponentiate)
        return plots.coefficients(table, ax, level, exponentiate)

    def plot_influence(self, ax: "Axes | None" = None, *, labelled: int = 3) -> "Axes":
        """Each cluster's share of the variance against its leverage, with the largest named."""
        return plots.influence(self.influence(), ax, labelled)

    def plot_correlation(self, ax: "Axes | None" = None) -> "Axes":
        """The working correlation and that of the Pearson residuals, by distance in time."""
        return plots.correlation(correlogram(self._outcome), self._sample.time_name, ax)

    def _columns_of(self, text: str) -> list[str]:
        """The coefficients of a term, whatever the order of its factors; or else the text."""

        def factors(term: str) -> list[str]:
            return sorted("".join(term.replace('"', "'").split()).split(":"))

        members, names = self._sample.design.members, self._sample.design.names
        if text not in members and text not in names:
            text = next((term for term in members if factors(term) == factors(text)), text)
        return [names[j] for j in members[text]] if text in members else [text]

    def _linear(self, quantities: Quantities) -> Affine:
        found = read_quantities(quantities, self._sample.names, self._outcome.model.by_name)
        return found.linearise(self._inference.beta)
