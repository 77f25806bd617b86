"""Standard errors, t intervals and Wald tests for linear functions of the coefficients."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import special

from ..data.basis import Identification
from ..data.quantities import Affine
from ..errors import InputError, listing
from ..estimates.cr2 import Blend, Satterthwaite


class WaldTest(NamedTuple):
    """A joint test: `statistic` is referred to the F distribution on (`df_num`, `df_den`)."""

    statistic: float
    df_num: int
    df_den: float
    p_value: float


@dataclass(frozen=True)
class Inference:
    """An estimate θ in the orthonormal basis, where variances of contrasts lose no digits.

    Attributes:
        bias: what the guard added to the unweighted estimate. The covariance holds its square.
    """

    theta: Float[np.ndarray, " p"]
    covariance: Float[np.ndarray, "p p"]
    transform: Float[np.ndarray, "p p"]
    identification: Identification
    residual_df: float
    adjustment: Satterthwaite | Blend | None = None

    bias: Float[np.ndarray, " p"] | None = None

    @property
    def beta(self) -> Float[np.ndarray, " p"]:
        """The coefficients of the user's design."""
        return self.transform @ self.theta

    def about(self, theta: Any, covariance: Any) -> "Inference":
        """The same for another, unguarded estimate of θ."""
        theta, covariance = np.asarray(theta, np.float64), np.asarray(covariance, np.float64)
        return replace(self, theta=theta, covariance=covariance, bias=None)

    def value(self, quantities: Affine) -> Float[np.ndarray, " k"]:
        """The quantities' estimates."""
        return quantities.in_basis(self.transform) @ self.theta + quantities.constant

    def vcov(self, quantities: Affine) -> Float[np.ndarray, "k k"]:
        """Their covariance, NaN for those that one cluster alone identifies."""
        rows = self._estimable(quantities.in_basis(self.transform))
        return rows @ self.covariance @ rows.T

    def se(self, rows: Float[np.ndarray, "k p"]) -> Float[np.ndarray, " k"]:
        """Standard errors of contrasts of θ."""
        rows = self._estimable(rows)
        return np.sqrt(np.maximum(np.sum(rows @ self.covariance * rows, axis=1), 0))

    def roots(self, rows: Float[np.ndarray, "k p"]) -> Float[np.ndarray, "k p"]:
        """L such that LLᵀ is the covariance of contrasts of θ."""
        values, vectors = np.linalg.eigh(self.covariance)
        return rows @ (vectors * np.sqrt(np.maximum(values, 0)))

    def df(self, rows: Float[np.ndarray, "k p"]) -> Float[np.ndarray, " k"]:
        """Degrees of freedom of contrasts of θ: Satterthwaite's, if there is an adjustment."""
        df = np.where(np.isnan(self.se(rows)), np.nan, self.residual_df)
        if self.adjustment is not None and (wanted := np.isfinite(df) & rows.any(axis=1)).any():
            df[wanted] = self.adjustment.df(rows[wanted])
        return df

    def table(self, quantities: Affine, level: float, exponentiate: bool) -> pd.DataFrame:
        """Estimates with their tests against zero and their intervals."""
        rows = quantities.in_basis(self.transform)
        numbers = self.value(quantities), self.se(rows), self.df(rows)
        return tabulate(quantities.names, *numbers, level, exponentiate)

    def wald_test(self, quantities: Affine) -> WaldTest:
        """The F test that every quantity is zero; with an adjustment, clubSandwich's "HTZ"."""
        rows = quantities.in_basis(self.transform)
        blank = np.isnan(self.se(rows))
        if blank.any():
            names = listing(np.array(quantities.names)[blank])
            raise InputError(f"There is no standard error for {names}, so there is no test.")
        # In standard errors, so that neither the rank nor the test hangs on a parameter's units.
        units = np.sqrt(np.abs(np.diagonal(self.covariance)))
        units = np.where(units > 0, units, 1)
        rows, values = _independent(rows * units, self.value(quantities))
        rows = rows / units
        count, variance = len(rows), rows @ self.covariance @ rows.T
        spectrum = np.linalg.eigvalsh(variance)
        shrink, df = 1.0, self.residual_df
        if count > self.residual_df or spectrum[0] <= 1e-13 * spectrum[-1]:
            raise InputError(f"There are too few clusters to test {count} constraints jointly.")
        if self.adjustment is not None:
            df = self.adjustment.joint_df(rows) - count + 1
            df = df if df > 0 else 1.0  # the fewest on which Hotelling's T² exists
            shrink = df / (df + count - 1)
        statistic = float(shrink * values @ np.linalg.solve(variance, values) / count)
        return WaldTest(statistic, count, float(df), float(special.fdtrc(count, df, statistic)))

    def _estimable(self, rows: Float[np.ndarray, "k p"]) -> Float[np.ndarray, "k p"]:
        return np.where(self.identification.lost(rows)[:, None], np.nan, rows)


def tabulate(
    names: list[str],
    estimate: Float[np.ndarray, " k"],
    se: Float[np.ndarray, " k"],
    df: Float[np.ndarray, " k"],
    level: float,
    exponentiate: bool,
) -> pd.DataFrame:
    """The columns of `Fit.tidy`."""
    lower, upper = interval(estimate, se, df, level)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        t = estimate / se
        if exponentiate:
            estimate, lower, upper = np.exp([estimate, lower, upper])
            se = estimate * se
    columns = {"estimate": estimate, "se": se, "t": t, "df": df}
    columns |= {"p_value": two_sided(t, df), "lower": lower, "upper": upper}
    table = pd.DataFrame(columns, index=pd.Index(names, name="term"))
    return with_scale(table, "log" if exponentiate else "identity")


def with_scale(table: pd.DataFrame, scale: str, **notes: object) -> pd.DataFrame:
    """The table, whose `attrs` now name the link on which its tests and intervals were formed."""
    table.attrs = {"scale": scale, **notes}
    return table


def two_sided(t: np.ndarray, df: np.ndarray | float) -> np.ndarray:
    """The p-value of a t statistic."""
    return 2 * special.stdtr(df, -np.abs(t))


def critical_value(df: np.ndarray | float, level: float) -> np.ndarray:
    """How many standard errors a t interval reaches."""
    if not 0 < level < 1:
        raise InputError(f"level= is a probability between 0 and 1, such as 0.95, not {level!r}.")
    return special.stdtrit(df, (1 + level) / 2)


def interval(
    estimate: Float[np.ndarray, " k"], se: Float[np.ndarray, " k"], df: np.ndarray, level: float
) -> tuple[Float[np.ndarray, " k"], Float[np.ndarray, " k"]]:
    """The ends of a t interval."""
    distinct, inverse = np.unique(df, return_inverse=True)
    half = critical_value(distinct, level)[inverse] * se
    return estimate - half, estimate + half


def _independent(
    rows: Float[np.ndarray, "k p"], values: Float[np.ndarray, " k"]
) -> tuple[Float[np.ndarray, "rank p"], Float[np.ndarray, " rank"]]:
    """The same hypothesis as orthonormal constraints, without those that the others imply."""
    lengths = np.linalg.norm(rows, axis=1)
    if not lengths.all():
        raise InputError("A constraint does not depend on the coefficients.")
    left, singular, right = np.linalg.svd(rows / lengths[:, None], full_matrices=False)
    kept = singular > 1e-11 * singular[0]
    scaled = values / lengths
    projected = left[:, kept].T @ scaled
    if np.linalg.norm(scaled - left[:, kept] @ projected) > 1e-8 * np.linalg.norm(scaled) + 1e-14:
        raise InputError("The constraints contradict each other.")
    return right[kept], projected / singular[kept]
