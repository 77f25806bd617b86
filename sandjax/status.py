"""How a computation in the core ended."""

import enum

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Int


class Status(enum.IntEnum):
    """The outcome of a solve, a tuning or a fit.

    Results carry the integer, so that they can be batched; `Status(int(result.status))` names it.
    The first four are ordinary outcomes and the rest are failures.

    >>> sj.Status(1).name, sj.Status(1).ok
    ('EDGE', True)
    """

    CONVERGED = 0
    EDGE = 1
    FLAT = 2
    STOPPED = 3
    TUNING_FAILED = 4
    VARIANCE_FAILED = 5
    BETA_FAILED = 6
    SINGULAR = 7
    INVALID_COVARIANCE = 8
    INVALID_DATA = 9
    SEES_PADDING = 10
    RAISED = 11
    DEGENERATE = 12

    @property
    def ok(self) -> bool:
        """Whether this is an ordinary outcome."""
        return self <= Status.STOPPED

    @property
    def message(self) -> str:
        """What happened, and what to do next."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.CONVERGED: "Converged.",
    Status.EDGE: "The best gamma lies on the edge of its range. The fit is valid.",
    Status.FLAT: "The objective does not depend on gamma, so every value of it is equally good.",
    Status.STOPPED: "Tuning stopped at max_steps. The fit is valid at the gamma that it reached.",
    Status.TUNING_FAILED: (
        "The search for gamma did not converge. The estimates are those at the gamma that it "
        "reached, and the standard errors may not allow for tuning it. Raise max_steps, or try "
        "another method, optimizer or learning rate, or a simpler working covariance."
    ),
    Status.VARIANCE_FAILED: (
        "The estimates are valid but their variance could not be computed, usually because the "
        'model cannot be fitted without some cluster. Simplify the model, or use variance="CR0". '
        "Cluster weights count clusters, so they must sum to 2 or more."
    ),
    Status.BETA_FAILED: (
        "The estimating equation has no solution that Fisher scoring could find. Look for "
        "separation, or use a link that keeps the mean inside the family's support."
    ),
    Status.SINGULAR: (
        "The design is rank deficient, or becomes so when a cluster is left out. Drop collinear "
        "columns; if the target survives every deletion, pass estimable_only=True."
    ),
    Status.INVALID_COVARIANCE: (
        "The working covariance is not positive definite on some cluster. Check its values and "
        "the times (no ties, and whole numbers for AR1 and ARMA) with check_covariance."
    ),
    Status.INVALID_DATA: (
        "The data hold a value that is not finite, a weight that is not positive, or a response "
        "outside the family's support. Remove those rows."
    ),
    Status.SEES_PADDING: (
        "The working covariance or the equation depends on the filler rows or on the length of "
        'the arrays. Use cluster.size and cluster.mask, or build Clusters with padding="none".'
    ),
    Status.RAISED: "An estimator on the host raised an exception. The study keeps its message.",
    Status.DEGENERATE: (
        "Tuning has put nearly all of a target's weight on the rows of one or two clusters, whose "
        "small residuals would give far too small a standard error. Use a covariance with fewer "
        'parameters or narrower bounds(), method="adaptive", or folds=5.'
    ),
}


def is_ok(status: Int[Array, "*batch"]) -> Bool[Array, "*batch"]:
    """Whether each status is an ordinary outcome."""
    return status <= int(Status.STOPPED)


def first_of(
    *cases: tuple[ArrayLike, ArrayLike], otherwise: ArrayLike = Status.CONVERGED
) -> Int[Array, ""]:
    """The status of the first case whose condition holds."""
    status = jnp.asarray(otherwise, jnp.int32)
    for condition, value in reversed(cases):
        status = jnp.where(condition, jnp.asarray(value, jnp.int32), status)
    return status
