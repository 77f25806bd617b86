"""Intracluster correlations by REML, with intervals from the profile likelihood.

Each structure is written in shares θ between 0 and 1, so that a correlation of zero is an ordinary
point, and an estimate there still has an interval. A GLM is made linear about its unweighted fit.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from ...algorithms.loss import WorkingFit
from ...algorithms.root import Model
from ...covariances import (
    Covariance,
    Exchangeable,
    ExponentialDecay,
    Nested,
    NestedExchangeable,
    as_covariance,
)
from ...covariances.parameters import descendants
from ...equations.linearised import linearised
from ...estimation.faults import find_fault
from ...estimation.preparation import set_up
from ...families import Binomial
from ...numerics.trees import replace
from ...tuning.objectives import REML
from ..errors import FitError, InputError
from ..results.inference import critical_value, two_sided, with_scale
from ..results.outcome import Outcome
from .profile_likelihood import Expansion, ProfileLikelihood

Structure = Nested | NestedExchangeable | ExponentialDecay
Shares = Float[Array, " q"]

_PERIOD_NAMES = ["icc", "cac", "icc_between", "iac", "within_person"]


def icc(outcome: Outcome, covariance: str | Covariance | None, level: float) -> pd.DataFrame:
    """The table of `Fit.icc`."""
    structure, df = _read_structure(outcome, covariance), float(outcome.inference.residual_df)
    inputs = dataclasses.replace(outcome.inputs, dtype=np.dtype(np.float64))
    critical = float(critical_value(df, level))
    if isinstance(structure, Nested):
        names = ["icc", *(f"icc[{group}]" for group in structure.groups)]
        start = np.full(len(names), 0.1)
    else:
        names = _PERIOD_NAMES[: 3 if structure.person is None else 5]
        start = np.array([0.05, 0.7, 0.3][: 2 if structure.person is None else 3])
    with inputs.clusters() as clusters:
        try:
            setup = set_up(inputs.equation(outcome.model), structure, clusters)
        except ValueError as error:
            raise InputError(f"{error} Fit the model with that covariance, and then ask.") from None
        if (fault := find_fault(structure, clusters)) is not None:
            raise InputError(fault.message)
        given = setup.run(linearised, setup.model, setup.covariance), setup.covariance
        profile = ProfileLikelihood(
            lambda own: jax.device_get(setup.run(_expand, *given, own)), start
        )
        if not np.isfinite(profile.optimum.deviance):
            raise FitError("The restricted likelihood has no value, so there is no ICC.")
        hessian, scores = jax.device_get(setup.run(_scores, *given, profile.best))
        inflation = profile.inflation(hessian, scores[:, np.asarray(setup.model.weights) > 0])
        rows = [profile.summarise(k, critical, own) for k, own in enumerate(inflation)]
    estimate, se, t, lower, upper = np.transpose(rows)
    columns = {"estimate": estimate, "se": se, "t": t, "df": df, "p_value": two_sided(t, df)}
    table = pd.DataFrame(columns | {"lower": lower, "upper": upper}, pd.Index(names, name="term"))
    return with_scale(table, "share")


def _read_structure(outcome: Outcome, given: str | Covariance | None) -> Structure:
    sample, model = outcome.sample, outcome.model
    refusals = {
        "Absorbed effects take up what the rows of a cluster share. Fit the model without them.": (
            sample.absorption is not None
        ),
        "The ICC needs a family's mean and variance. Fit the model to the rows that were seen, "
        "without instruments or dropout=, and treat an ordinal response as a number.": (
            model.family_name in ("", "ordinal") or bool(sample.first_stage or sample.dropout)
        ),
        "These rows are proportions, whose correlation is not that of two people. Fit the model "
        "with a row for each person.": (
            isinstance(model.family.get(), Binomial) and not np.isin(sample.y, (0, 1)).all()
        ),
        "No cluster has two rows, so there is no ICC. Check cluster=.": (
            len(sample.labels) == len(sample.y)
        ),
    }
    for message in filter(refusals.get, refusals):
        raise InputError(message)
    try:
        own = model.estimator.get().covariance if given is None else as_covariance(given)
    except (TypeError, ValueError) as error:
        raise InputError(str(error)) from None
    found = next((part for part in descendants(own) if isinstance(part, Structure)), None)
    if found is None and given is not None and not isinstance(own, Exchangeable):
        raise InputError(
            "icc takes Exchangeable, Nested, NestedExchangeable or ExponentialDecay. For the "
            'parameters of another covariance, fit it with method="reml".'
        )
    return found or Nested()


def _with_shares(structure: Structure, shares: Shares) -> tuple[Covariance, Float[Array, " k"]]:
    """The covariance and its correlations."""
    if isinstance(structure, Nested):
        rest = jnp.cumprod(1 - shares)
        return replace(
            structure, raw_sigma=jnp.sqrt(shares / (1 - shares) * rest / rest[-1])
        ), 1 - rest
    icc, cac, *iac = shares
    if isinstance(structure, ExponentialDecay):  # whose share is for neighbouring periods
        cac **= 1 / np.median(np.diff(structure.periods or ()))
    odds = jnp.sqrt(shares / (1 - shares))
    structure = replace(structure, raw_icc=odds[0], raw_cac=jax.scipy.special.logit(cac))
    if not iac:
        return structure, jnp.stack([icc, cac, icc * cac])
    correlations = [icc, cac, icc * cac, iac[0], icc * cac + (1 - icc) * iac[0]]
    return replace(structure, raw_iac=odds[2]), jnp.stack(correlations)


def _deviance(shares: Shares, model: Model, structure: Structure) -> Array:
    return model.n_rows * REML().value(WorkingFit(model, _with_shares(structure, shares)[0]))


def _expand(model: Model, structure: Structure, shares: Shares) -> Expansion:
    def both(shares: Shares) -> list[list[Array]]:
        return [[_deviance(shares, model, structure), _with_shares(structure, shares)[1]]] * 2

    slopes, values = jax.jacfwd(both, has_aux=True)(shares)
    return Expansion(*values, *slopes)


def _scores(model: Model, structure: Structure, shares: Shares) -> tuple[Array, Array]:
    """The Hessian of D, and each cluster's part in its gradient."""

    def gradient(shares: Shares, weights: Array) -> Shares:
        return jax.jacfwd(_deviance)(shares, model.reweighted(weights), structure)

    return jax.jacrev(gradient, (0, 1))(shares, model.weights)
