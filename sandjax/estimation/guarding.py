"""A tuned estimate and the unweighted one, joined by the guard."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..algorithms.guard import Guard
from ..algorithms.jackknife import changes_per_copy, sum_of_squares
from ..algorithms.root import Model
from ..equations.restricted import Estimable
from ..numerics.arrays import Scalar
from ..numerics.trees import all_finite, nan_unless, replace
from ..status import Status, first_of
from .estimate import Estimate, Unweighted


def guarded(
    tuned: Estimate,
    plain: Unweighted,
    model: Model,
    estimable: Bool[Array, "clusters k"] | bool,
    dropout: Scalar,
    held: bool,
) -> tuple[Estimate, Float[Array, "k p"]]:
    """The estimate that keeps a safe share of tuning's change, and the targets' gradients there.

    Args:
        dropout: the |z| of a test that dropout follows the response, or zero.
        held: whether the tuned fit's deletions are single steps at a fixed γ.
    """
    by_slot: Callable[..., Any] = model.clusters.by_slot
    target = model.target.on(model)
    influences = by_slot(plain.influence), by_slot(tuned.influence)
    lasting = jnp.diag(jnp.diagonal(tuned.model_vcov) > 0).astype(tuned.beta.dtype)
    if isinstance(model.equation, Estimable):
        lasting = model.equation.lasting(model.weights, len(lasting))
    guard = Guard.of(tuned.beta - plain.beta, *influences, model.weights, tuned.model_vcov, lasting)
    safe = guard.weight(target, plain.beta, estimable)
    weight = safe + (trust := guard.trust(dropout.astype(safe.dtype))) * (1 - safe)
    without = tuned.leave_one_out
    if held:  # the two fits' deletions must pair, so this one takes the error of the other's step
        steps = model.clusters.by_id(model.shares)[:, None] * plain.influence
        without += plain.leave_one_out - plain.beta[None, :] + steps
    beta, nuisance, mixed = jax.tree.map(
        lambda start, end: start + weight * (end - start),
        (plain.beta, plain.nuisance, plain.leave_one_out),
        (tuned.beta, tuned.nuisance, without),
    )
    found = {"beta": beta, "nuisance": nuisance, "leave_one_out": mixed, "guard_weight": weight}
    found |= {"tuned_beta": tuned.beta, "tuned_vcov": tuned.vcov, "tuned_leave_one_out": without}
    found |= {"target": target.value(beta), "absorbed": None}
    if tuned.absorbed is not None:  # the unweighted fit's are zero
        found["absorbed"] = weight * tuned.absorbed
    contrasts, vcov = target.contrasts(beta), None
    if tuned.vcov is not None and tuned.se is not None:
        found["vcov"] = vcov = guard.variance(safe, plain.vcov, tuned.vcov, trust)
        # An average effect takes its standard error from the deletions, which show only part of V̂.
        changes = changes_per_copy(model.shares, beta, by_slot(mixed))
        shown = sum_of_squares(model.weights, changes) * (1 - 1 / model.weights.sum())
        rest = ((contrasts @ (vcov - shown)) * contrasts).sum(1)
        se = jnp.sqrt(target.se(beta, shown, -changes) ** 2 + rest)
        found["se"] = se * nan_unless(~jnp.isnan(tuned.se))
    status = first_of(
        (tuned.status > Status.VARIANCE_FAILED, tuned.status),
        (~all_finite(beta), Status.SINGULAR),
        (vcov is not None and ~all_finite(vcov), Status.VARIANCE_FAILED),
        otherwise=tuned.status,
    )
    return replace(plain.beside(tuned), status=status, **found), contrasts
