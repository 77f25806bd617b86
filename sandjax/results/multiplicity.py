"""p-values and intervals that hold for a family of t statistics together.

Tukey's method and the multivariate t both refer the largest |t| to M/S. Here M is the largest of
some standard normals in absolute value, and νS² is χ² on ν degrees of freedom. The tail of M is
tabulated once, and then averaged over S for each row's own ν.
"""

import numpy as np
from jaxtyping import Float
from scipy import special

from .inference import critical_value, two_sided

Rows = Float[np.ndarray, " rows"]
Tail = Float[np.ndarray, " reaches"]

ADJUSTMENTS = ("bonferroni", "holm", "mvt", "tukey")

_REACHES = np.linspace(0, 14, 561)
_NODES, _CHUNK = 400, 2048
# The multivariate t takes as many directions as this work allows, between two powers of 2.
_BUDGET, _POWERS = 4e9, (12, 15)


def bonferroni(t: Rows, df: Rows, level: float) -> tuple[Rows, Rows]:
    """The p-values, and how many standard errors the intervals reach."""
    return np.minimum(len(t) * two_sided(t, df), 1), critical_value(df, 1 - (1 - level) / len(t))


def holm(t: Rows, df: Rows, level: float) -> tuple[Rows, Rows]:
    """Holm's p-values, with Bonferroni's intervals."""
    order = np.argsort(plain := two_sided(t, df))
    stepped = np.maximum.accumulate((len(t) - np.arange(len(t))) * plain[order])
    return np.minimum(stepped, 1)[np.argsort(order)], bonferroni(t, df, level)[1]


def sidak(t: Rows, df: Rows, level: float, count: int) -> tuple[Rows, Rows]:
    """For families of `count` rows."""
    with np.errstate(divide="ignore"):
        p_values = -np.expm1(count * np.log1p(-two_sided(t, df)))
    return p_values, critical_value(df, level ** (1 / count))


def tukey(t: Rows, df: Rows, level: float, means: int) -> tuple[Rows, Rows]:
    """For the pairs of so many means, whose range is √2 M."""
    z, step = np.linspace(-8, 18, 521, retstep=True)
    largest = means * np.exp(-(z**2) / 2 + (means - 1) * special.log_ndtr(z)) / np.sqrt(2 * np.pi)
    far = special.ndtr(z - 2**0.5 * _REACHES[:, None]) / special.ndtr(z)
    with np.errstate(divide="ignore"):
        tail = -np.expm1((means - 1) * np.log1p(-far)) @ largest * step
    return _studentised(tail, t, df, level, means * (means - 1) // 2)


def multivariate_t(
    t: Rows, df: Rows, level: float, roots: Float[np.ndarray, "rows p"]
) -> tuple[Rows, Rows]:
    """For estimates that are `roots` times independent standard normals.

    Those normals are a length, which is integrated exactly, times a direction, which is sampled.
    """
    from scipy.stats import qmc  # which is slow to import

    roots = _canonical(roots / np.linalg.norm(roots, axis=1)[:, None])
    power = int(np.clip(np.log2(_BUDGET / len(roots) / (roots.shape[1] + 30)), *_POWERS))
    points = qmc.Sobol(roots.shape[1], seed=0).random_base2(power)  # pyright: ignore[reportCallIssue]
    directions = special.ndtri(points + 2.0**-31)
    directions /= np.linalg.norm(directions, axis=1)[:, None]
    parts = np.array_split(directions, 1 + len(roots) * len(directions) // 2**22)
    heights = np.concatenate([np.abs(part @ roots.T).max(1) for part in parts])
    heights = np.sort(heights).reshape(512, -1).mean(1)
    tail = special.chdtrc(roots.shape[1], (_REACHES[:, None] / heights) ** 2).mean(1)
    return _studentised(tail, t, df, level, len(t))


def _canonical(roots: Float[np.ndarray, "rows p"]) -> Float[np.ndarray, "rows rank"]:
    """Gram and Schmidt's coordinates, which depend on the correlations alone."""
    basis, left = np.zeros((0, roots.shape[1])), np.ones(len(roots))
    while (left > 1e-9).any():
        new = roots[np.argmax(left > 1e-9)]
        for _ in range(2):
            new = new - basis.T @ (basis @ new)
        basis = np.vstack([basis, new / np.linalg.norm(new)])
        left -= (roots @ basis[-1]) ** 2
    return roots @ basis.T


def _studentised(tail: Tail, t: Rows, df: Rows, level: float, count: int) -> tuple[Rows, Rows]:
    """P(M/S > t) and its quantile, which lie between those of one row and Bonferroni's."""
    from scipy.interpolate import CubicSpline  # which is slow to import

    log_tail = CubicSpline(_REACHES, np.log(np.maximum(tail, 1e-300)))

    def beyond(t: Rows, df: Rows) -> Rows:
        """By the trapezium rule in log S."""
        ends = special.gammaincinv(df / 2, 1e-16), special.gammainccinv(df / 2, 1e-16)
        low, high = np.log(np.divide(ends, df / 2)) / 2
        logs = np.linspace(low, high, _NODES)
        density = special.softmax(df * (logs - np.expm1(2 * logs) / 2), axis=0)
        return (density * np.exp(log_tail(np.minimum(t * np.exp(logs), _REACHES[-1])))).sum(0)

    parts = np.array_split(np.array([t, df]), 1 + len(t) // _CHUNK, axis=1)
    p_values, plain = np.concatenate([beyond(*part) for part in parts]), two_sided(t, df)
    knots = np.unique(df)
    knots = knots if len(knots) <= 256 else np.geomspace(knots[0], knots[-1], 256)
    low, high = (np.log(critical_value(knots, 1 - (1 - level) / ways)) for ways in (1, count))
    for _ in range(40):
        short = beyond(np.exp(middle := (low + high) / 2), knots) > 1 - level
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    reach = np.exp(np.interp(-1 / df, -1 / knots, low))
    return np.clip(p_values, plain, np.minimum(count * plain, 1)), reach
