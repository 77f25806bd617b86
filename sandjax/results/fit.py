"""The result of `fit`, and what can be asked of it."""

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..covariances import Covariance
from ..data.quantities import Affine
from ..data.table import Column, Frame, Quantities
from ..errors import InputError, choose, unknown
from ..numerics.scales import flatten
from . import plots
from .bias import shift_table
from .draws import permutation_test, wild_bootstrap
from .effects import AverageEffect, average_effect
from .icc import icc
from .inference import WaldTest
from .means import MarginalMeans, MeansOptions, marginal_means
from .predict import predict, predict_pointwise, read_rows
from .record import Record
from .resampling import Resampler, resampler
from .summary import Summary, summarise
from .working import correlogram, leave_one_out_dispersion, profile, working_covariance

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Fit(Record):
    """A fitted model, as `fit` returns it. It holds the rows that it used, and can be pickled.

    Attributes:
        coef, se, df, vcov: the coefficients and their uncertainty.
        target: the target's estimate and standard error, beside the unweighted fit's.
        covariance, dispersion: the tuned working covariance, and its natural-scale parameters.
        loss: the sandwich loss of the target at the chosen γ, whichever method chose it.
        scale: the Pearson estimate of the dispersion φ.
        loglik: the Gaussian log-likelihood, for "eqml" and "reml".
        guard_weight: under the guard, the share of tuning's change that the estimate keeps.
        history: the objective after each step of an `optimizer`.
        status, converged: how the fit ended, and whether that is an ordinary outcome.
        formula, family, method, variance: the model; `variance` names the scheme really used.
        n_rows, n_clusters, n_dropped: counts of the data.
        absorbed: the effects of each cluster, or of each level of the factors that divide it.
        first_stage, dropout_model, dropout_weights: what instruments and `dropout` estimated.
        fitted, leave_one_out: the means by row, and the coefficients without each cluster.

    >>> options = {"cluster": "Subject", "method": "fixed", "variance": "CR3"}
    >>> fit = sj.fit("Reaction ~ Days", sj.datasets.sleepstudy(), **options)
    >>> fit.n_clusters, fit.se.round(2).to_dict()
    (18, {'Intercept': 7.02, 'Days': 1.59})
    """

    def __repr__(self) -> str:
        counts = f"{self.n_rows:,} rows in {self.n_clusters:,} clusters"
        return f"<Fit {self.formula!r}, method={self.method!r}, {counts}>"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def summary(self, level: float = 0.95, *, exponentiate: bool = False) -> Summary:
        """The fit as text, which a notebook shows as tables."""
        return summarise(
            self, self._result, self.tidy(level, exponentiate=exponentiate), level, exponentiate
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
        paired jackknife's, in which both are computed without the same cluster. The tuned
        estimate is that from before any guard.
        """
        return shift_table(self._result)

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
        by: str | Sequence[str] | None = None,
        at: Mapping[str, Any] | None = None,
    ) -> pd.DataFrame:
        """The columns of `tidy` for a variable's effect on the mean, averaged over the data.

        The arguments are those of `AverageEffect`, or one of those itself. The standard error is of
        the fit's own kind, and allows for the sampling of the covariates too. A ratio is tested
        against 1. The values of `by` and `at` are the first levels of the index.
        """
        effect = AverageEffect(
            str(variable),
            kind=kind,
            over=over,
            values=values,
            augmented=augmented,
            probability=probability,
            by=by,
            at=at,
        )
        if isinstance(variable, AverageEffect):
            if values is not None or at is not None or effect != AverageEffect(effect.variable):
                raise InputError("Give the options to the AverageEffect, and not beside it.")
            effect = variable
        return average_effect(self._result, effect, level)

    def marginal_means(
        self,
        variable: str | MarginalMeans,
        level: float = 0.95,
        *,
        scale: str | None = None,
        adjust: str | None = None,
        exponentiate: bool = False,
        **options: Unpack[MeansOptions],
    ) -> pd.DataFrame:
        """The columns of `tidy` for the mean at each value of a variable, or for their differences.

        Args:
            variable: a column of the formula, or a `MarginalMeans`.
            level: the intervals' coverage.
            scale: "link", or "response" to map each mean back before any is subtracted. That is the
                default, except that an ordinal response is on its latent scale.
            adjust: make the p-values and intervals hold for all the rows together, by "holm",
                "bonferroni" or "mvt", the multivariate t, which includes Dunnett's method. Or for
                the rows at each value of `by`, by "tukey", which unless they are all the pairs is
                Šidák's method.
            exponentiate: report exp of the link scale, so that differences are odds or rate ratios.
            **options: `by`, `at`, `compare`, `reference`, `weights` and `offset`, as for
                `MarginalMeans`.
        """
        if isinstance(variable, MarginalMeans) and options:
            raise InputError("Give the options to the MarginalMeans, and not beside it.")
        means = (
            variable if isinstance(variable, MarginalMeans) else MarginalMeans(variable, **options)
        )
        return marginal_means(self._result, means, level, scale, adjust, exponentiate)

    def icc(
        self, level: float = 0.95, *, covariance: str | Covariance | None = None
    ) -> pd.DataFrame:
        """The columns of `tidy` for the intracluster correlations, on the response's scale.

        They are estimated afresh by REML, whatever γ was tuned to. The interval is the profile
        likelihood's, widened if the clusters vary more than normal data would.

        Args:
            level: the intervals' coverage.
            covariance: whose correlations to estimate. By default they are those of the fit's
                `Nested`, `NestedExchangeable` or `ExponentialDecay`, or else the one ICC.
        """
        return icc(self._result, covariance, level)

    def permutation_test(
        self,
        treatment: str,
        level: float | None = 0.95,
        *,
        draws: int = 999,
        seed: int = 0,
        strata: "Column | Sequence[str] | None" = None,
        period: "Column | None" = None,
        schedule: pd.DataFrame | None = None,
        contrast: Quantities | None = None,
    ) -> pd.DataFrame:
        """Test a randomised treatment by assigning it to the clusters again, and tuning each time.

        The statistic is the estimate over its CR3 standard error, or over CR0 for a fit with that
        variance. With one treated cluster it is the estimate itself, which has no standard error.
        The interval holds the effects that the test does not reject.

        Args:
            treatment: a column of the formula.
            level: the interval's coverage, or None for the p-value alone, which is quicker.
            draws: how many random assignments to take. If there are no more in all, each is taken.
            seed: for the draws.
            strata: what the randomisation was stratified by: columns of the formula, or an array.
            period: for a treatment that changes, as in a stepped wedge, the column or array that it
                changes with; by default the fit's time. The clusters swap whole sequences.
            schedule: each cluster's treatment in each period, as a table, if the rows leave some
                of that unknown.
            contrast: what to test; by default each coefficient of the treatment.

        Returns:
            The columns estimate, se, t, p_value, lower, upper, draws and enumerated.
        """
        design = (strata, period, schedule)
        return permutation_test(self._result, treatment, design, contrast, level, draws, seed)

    def wild_bootstrap(
        self,
        quantities: Quantities,
        level: float | None = 0.95,
        *,
        draws: int = 999,
        seed: int = 0,
        weights: str = "rademacher",
    ) -> pd.DataFrame:
        """The restricted wild cluster bootstrap, with γ tuned again in each draw.

        The statistic, the table and the other arguments are those of `permutation_test`. A GLM is
        made linear about its estimate first.

        Args:
            quantities: coefficients or contrasts, each tested against zero, or the name of a term.
            weights: what multiplies a cluster's residuals: "rademacher" for ±1, or "webb" for six
                values, which give finer p-values below ten clusters.
        """
        named = isinstance(quantities, str)
        linear = self._linear(self._columns_of(quantities) if named else quantities)
        return wild_bootstrap(self._result, linear, weights, level, draws, seed)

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
        return predict(self._result, read_rows(self._result, data, offset), scale, level)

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
        if self._data.absorption is not None:
            raise InputError(
                "With absorbed effects, a row's mean holds its cluster's own, so it has no "
                "standard error to minimise. Make a contrast of the coefficients the target."
            )
        rows = read_rows(self._result, data, offset)
        return predict_pointwise(self._result, rows, scale, level, variance)

    @property
    def fitted(self) -> pd.Series:
        """The fitted means on the input's index, NaN in the rows that were dropped.

        For an ordinal response, they are the chances of the categories that were seen.
        """
        return self._by_row(self._result.fitted(), "fitted")

    def residuals(self, kind: str = "response") -> pd.Series:
        """y − μ, or for "pearson" (y − μ)/√(v(μ)/w), on the input's index."""
        choose(kind, ("response", "pearson"), "kind of residual")
        return self._by_row(self._result.residuals(kind == "pearson"), "residual")

    def influence(self) -> pd.DataFrame:
        """Each cluster's rows, leverage and share of the target's variance, by its label.

        Leverages sum to the number of coefficients, with those of any first stage or model of
        dropout. Shares sum to 1, and are averaged over targets.
        """
        found = self._result.tuned_and_unweighted()[0]
        squares = (np.asarray(found.without) - found.value) ** 2
        columns = {
            "rows": np.bincount(self._data.codes[self._data.seen]),
            "leverage": np.asarray(self._result.estimate.leverage)[: self.n_clusters],
            "variance_share": (squares / squares.sum(axis=0)).mean(axis=1),
        }
        return pd.DataFrame(columns, self._data.labels)

    def leave_one_out_dispersion(self) -> pd.DataFrame:
        """γ̂ tuned again without each cluster, on its natural scale, by the cluster's label."""
        return leave_one_out_dispersion(self._result)

    def working_covariance(self, label: Hashable, *, correlation: bool = False) -> pd.DataFrame:
        """One cluster's fitted covariance φA^½PA^½, or its correlation, on the data's index.

        The rows are in time order.
        """
        return working_covariance(self._result, label, correlation)

    def resampler(
        self,
        n_clusters: int,
        *,
        beta: "ArrayLike | Mapping[str, float] | None" = None,
        features: Mapping[str, Sequence[str]] | None = None,
    ) -> Resampler:
        """A generator for `simulate`, of `n_clusters` of this fit's own clusters.

        The truth is the unweighted estimate. A Gaussian response is its mean plus or minus the
        cluster's residuals, and clusters are drawn without replacement while there are enough.
        Other responses are drawn with replacement, and stay as they are unless `beta` is given.

        Args:
            n_clusters: how many clusters each data set has.
            beta: other true coefficients, in order, or some of them by name. Events and counts are
                then removed or added at random, so as to keep their correlation.
            features: more features for other covariances, each as columns of the design, such as
                `{"1 + Days": ["Intercept", "Days"]}`. Those of the fit's covariance are there.

        Returns:
            The generator, whose `target` suits an `Estimator` and whose `truth` suits `summary`.
            It also has the coefficients' `names` and true `beta`.
        """
        return resampler(self._result, n_clusters, beta, features or {})

    def plot_loss(
        self,
        ax: "Axes | None" = None,
        *,
        methods: Sequence[str] = ("sandwich", "gee", "eqml"),
        parameter: int = 0,
    ) -> "Axes":
        """The target's sandwich loss along one parameter of γ, with each method's choice marked."""
        return plots.loss(profile(self._result, methods, parameter), ax)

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
        curve = profile(self._result, (), parameter, centred=False)
        band = curve.band(row, self._inference.residual_df, level, self._result.is_ratio)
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
            terms = [name for name in self._names if name != "Intercept"] or "Intercept"
        table = self.contrast(terms, level, exponentiate=exponentiate)
        return plots.coefficients(table, ax, level, exponentiate)

    def plot_influence(self, ax: "Axes | None" = None, *, labelled: int = 3) -> "Axes":
        """Each cluster's share of the variance against its leverage, with the largest named."""
        return plots.influence(self.influence(), ax, labelled)

    def plot_jackknife(
        self, ax: "Axes | None" = None, *, parameter: str | None = None, labelled: int = 3
    ) -> "Axes":
        """One parameter of γ̂ without each cluster, with the clusters that move it most named.

        Points far from the fit's own value show that tuning is unstable. `parameter` is a name in
        `dispersion`, and by default the one that moves most for its size.
        """
        table = self.leave_one_out_dispersion()
        name = str((table.std() / table.abs().mean()).idxmax()) if parameter is None else parameter
        if name not in table:
            raise unknown("parameter", name, list(table))
        values = table.loc[:, name]
        return plots.jackknife(values, flatten(self._result.dispersion)[name], ax, labelled)

    def plot_correlation(self, ax: "Axes | None" = None) -> "Axes":
        """The working correlation and that of the Pearson residuals, by distance in time."""
        return plots.correlation(correlogram(self._result), self._data.time_name, ax)

    def _columns_of(self, text: str) -> list[str]:
        """The coefficients of a term, whatever the order of its factors; or else the text."""

        def factors(term: str) -> list[str]:
            return sorted("".join(term.replace('"', "'").split()).split(":"))

        members, names = self._data.design.members, self._data.design.names
        if text not in members and text not in names:
            text = next((term for term in members if factors(term) == factors(text)), text)
        return [names[j] for j in members[text]] if text in members else [text]

    def _linear(self, quantities: Quantities) -> Affine:
        found = self._data.read(quantities)
        return found.linearise(self._inference.beta)
