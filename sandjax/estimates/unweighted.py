"""From an equation and data to a model with its unweighted fit, and on to the fit at one γ."""

from dataclasses import replace
from functools import partial

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..algorithms.equation import Equation, Gram
from ..algorithms.jackknife import Index
from ..algorithms.loss import WorkingFit
from ..algorithms.root import Model, Root, deleted_shares
from ..algorithms.targets import Target
from ..clusters import Clusters
from ..covariances import Covariance, Independence, Survey
from ..covariances.dense import reads
from ..covariances.space import Space
from ..equations import GLM, Ordinal
from ..equations.linearised import linearised
from ..equations.wrappers import Estimable, layers, name_of
from ..errors import instance
from ..families import FAMILIES, Family
from ..numerics.arrays import Scalar, Square, Vector, all_finite
from ..numerics.derivatives import constant
from ..numerics.linalg import epsilon, matvec, weighted_sum
from ..status import Status, first_of


def as_equation(given: Equation | Family | str) -> Equation:
    """An equation, from itself or from the family of a GLM."""
    if isinstance(given, type) and issubclass(given, Equation):
        raise TypeError(f"Pass the equation itself, not its class: {given.__name__}().")
    if isinstance(given, str):
        given = instance(given, Family, FAMILIES | {"ordinal": Ordinal}, "family")  # pyright: ignore
    return given if isinstance(given, Equation) else GLM(given)


def has_family(equation: Equation) -> bool:
    """Whether the residuals are Pearson's for some family, and the instruments their derivative."""
    return equation.symmetric and equation.family is not None


def require_family(equation: Equation, what: str, remedy: str) -> None:
    """Refuse something that an equation's residuals and instruments alone do not define."""
    if not has_family(equation):
        raise ValueError(
            f"{what} needs a family's mean and variance, and {name_of(equation)} is only "
            f"an estimating equation. {remedy}"
        )


def require_moments(equation: Equation, covariance: Covariance, clusters: Clusters) -> None:
    """Refuse a covariance that reads the mean, if the equation gives none."""
    gives_none = type(layers(equation)[-1]).moments is Equation.moments
    if gives_none and "mean" in reads(covariance, clusters.example()):
        raise ValueError(
            f"{type(covariance).__name__} reads the fitted mean, which {name_of(equation)} does "
            "not give. Add a method moments(beta, cluster) that returns the mean and the variance."
        )


def fit_unweighted(equation: Equation, clusters: Clusters, estimable_only: bool, i: Index) -> Model:
    """The model with its root under independence, less cluster i unless that is `NO_CLUSTER`."""
    shares = deleted_shares(weights := clusters.slot_weights)
    data = clusters.with_slot_weights(weights - jnp.where(jnp.arange(len(weights)) == i, shares, 0))
    model = constant(_solve_unweighted, equation, data, estimable_only)
    equation = replace(model.equation, inner=equation) if estimable_only else equation
    model = replace(model, equation=equation, clusters=data).starting_from(model.unweighted.beta)
    return replace(model, clusters=clusters, shares=shares)


def _solve_unweighted(equation: Equation, data: Clusters, estimable_only: bool) -> Model:
    fixed, start = equation, jnp.asarray(equation.initial_beta(data), data.dtype)
    count, start = len(start), jnp.append(start, fixed.initial_nuisance(data)).astype(start.dtype)
    rank = fixed.rank(len(start), data)
    if estimable_only:
        fixed = Estimable.of(fixed, start, data)
    products = data.cross(lambda *rows: (fixed.columns(start, *rows),) * 2)
    gram = Gram(products, jnp.zeros((), start.dtype), len(start))
    if (rest := data.map_slots(partial(fixed.auxiliary_gram, start))) is not None:
        gram = gram.plus(weighted_sum(data.slot_weights, rest))
    inverse = fixed.inverter()(gram.information, gram.information)
    rows, infinity = data.slot_weights @ data.slot_sizes, jnp.full((), jnp.inf, start.dtype)

    def metric(beta: Vector, squares: Scalar) -> Square:
        # Rounding limits how well the residuals are known, and so how small a step can be.
        curvature = jnp.pad(gram.curvature[:count, :count], (0, len(beta) - count))
        squares += 16 * epsilon(beta) * (beta @ matvec(curvature, beta))
        return curvature * rows / (squares + (squares == 0))

    unknown, shares = Root(start, inverse, infinity), deleted_shares(data.slot_weights)
    first = metric(start, gram.quadratic)
    model = Model(
        fixed, data, Target(), unknown, first, shares, jnp.int32(0), equation.linear, count
    )
    if equation.linear:
        beta = start + matvec(inverse, gram.score)
        root = Root(beta, inverse, model.squares(beta))
    else:
        root = model.root(Independence(), start, warm=False)
    singular = all_finite(gram.matrix) & ~all_finite(inverse)
    singular |= fixed.rank(len(start), data) < rank
    status = first_of(
        (~_is_valid(data, equation), Status.INVALID_DATA),
        (singular, Status.SINGULAR),
        (~all_finite(root.beta), Status.BETA_FAILED),
    )
    known = {"metric": metric(root.beta, root.squares), "status": status}
    root = root._replace(squares=root.squares + epsilon(start, 0.5) * rows * (not equation.linear))
    return replace(model, unweighted=root, **known)


def specialise(model: Model, covariance: Covariance) -> Model:
    """The model as this covariance and its target need it."""
    if isinstance(model.equation, Estimable):
        aimed = replace(model.equation, contrasts=_contrasts(model))
        model = replace(model, equation=aimed.reweighted(model.weights))
    require_moments(model.equation, covariance, model.clusters)
    if not model.linear or "mean" in reads(covariance, model.clusters.example()):
        return replace(model, linear=False)
    return linearised(model, covariance)


def fit_at_root(model: Model, covariance: Covariance) -> WorkingFit:
    """The fit at β̃(γ)."""
    model = specialise(model, covariance)
    if model.linear:
        return WorkingFit(model, covariance)
    root = model.root(covariance, model.unweighted.beta, warm=False)
    return WorkingFit(model, covariance, model.with_implicit_gradient(covariance, root.beta))


def space_of(model: Model, covariance: Covariance) -> Space:
    """The search box, fitted to the data at the unweighted estimate."""
    survey = Survey(model.clusters, partial(model.equation.fitted, model.unweighted.beta))
    return Space.of(covariance, survey, model.clusters.dtype)


def column_contrasts(model: Model) -> Float[Array, "k columns"]:
    """The targets' weights on the design's columns, or if they have none, each column's own."""
    count, contrasts = model.clusters.n_coefficients, _contrasts(model)
    if layers(model.equation)[-1].names is not None:
        return jnp.eye(count, dtype=contrasts.dtype)
    return contrasts[:, :count]


def _contrasts(model: Model) -> Float[Array, "k p"]:
    return model.target.on(model).contrasts(model.unweighted.beta)


def _is_valid(clusters: Clusters, equation: Equation) -> Array:
    valid = all_finite(clusters.buckets) & (clusters.slot_weights >= 0).all()
    for bucket in clusters.buckets:
        valid &= equation.supports(bucket.y).all()
        valid &= bucket.weights is None or (bucket.weights > 0).all()
    return valid
