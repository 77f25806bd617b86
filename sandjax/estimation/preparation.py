"""From a user's objects and data to a model with its unweighted fit, and the programs for it."""

from collections.abc import Callable, Hashable
from functools import partial
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..algorithms.equation import Equation, Gram
from ..algorithms.jackknife import Index
from ..algorithms.loss import Objective, WorkingFit
from ..algorithms.root import Model, Root, deleted_shares
from ..algorithms.targets import Leading, Target, TargetLike, as_target, of_vector
from ..clusters import Clusters
from ..covariances import Covariance, Independence
from ..covariances.dense import reads
from ..covariances.hooks import overrides, uses_grid
from ..covariances.parameters import descendants, frozen, with_dtype
from ..equations import GLM, Ordinal
from ..equations.absorbed import ABSORBED, SWEPT, Absorbed, Swept
from ..equations.linearised import linearised
from ..equations.restricted import Estimable
from ..families import FAMILIES, Family
from ..names import instance
from ..numerics.arrays import Scalar, Square, Vector
from ..numerics.linalg import epsilon, matvec, weighted_sum
from ..numerics.trees import all_finite, detach, namespace, replace
from ..runtime.compilation import cached_jit, memoized, usual_rules
from ..status import Status, first_of
from . import user_code
from .padding import sees_padding

R = TypeVar("R")
# In place of the index of a cluster to leave out.
NO_CLUSTER = np.int32(-1)


class Setup(NamedTuple):
    """A model and a covariance, with hashes of the user's code in the whole and in the equation.

    `arguments` are those from which `fit_unweighted` made the model.
    """

    model: Model
    covariance: Covariance
    code: Hashable
    equation_code: Hashable
    arguments: tuple[Equation, Clusters, bool]

    def run(self, function: Callable[..., R], *args: object) -> R:
        """Call a function of this model's objects as a cached program."""
        return cached_jit(function, self.code)(*args)

    def unweighted_without(self, i: Index | np.int32) -> Vector:
        """The unweighted estimate without a cluster."""
        return cached_jit(fit_unweighted, self.equation_code)(*self.arguments, i).unweighted.beta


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
            f"{what} needs a family's mean and variance, and {user_code.name_of(equation)} is only "
            f"an estimating equation. {remedy}"
        )


def bind(covariance: Covariance, clusters: Clusters) -> tuple[Covariance, Clusters]:
    """The covariance with its shapes and the data's dtype, and the data as programs take them."""
    with usual_rules():
        covariance = frozen(with_dtype(covariance.initialize(clusters), clusters.dtype))
    return covariance, clusters.stripped(uses_grid(covariance))


def fields_read(covariance: Covariance, clusters: Clusters) -> set[str]:
    """The fields of a cluster on which a bound covariance depends."""
    with usual_rules():
        return memoized(reads, covariance, clusters.example())


@usual_rules()
def at_beta(
    function: Callable[..., R],
    beta: ArrayLike,
    covariance: Covariance,
    clusters: Clusters,
    equation: Equation,
    *more: object,
) -> R:
    """Call a function of these arguments as a cached program. It needs no fit."""
    (covariance, data), equation = bind(covariance, clusters), equation.initialize(clusters)
    if "mean" in fields_read(covariance, data):
        user_code.require_moments(equation, covariance)
    code = user_code.equation_hash(equation, data), user_code.covariance_hash(covariance, data)
    beta = namespace(beta).asarray(beta, data.dtype)
    return cached_jit(function, code)(beta, covariance, data, _with_effects(equation, data), *more)


@usual_rules()
def set_up(
    equation: Equation,
    covariance: Covariance,
    clusters: Clusters,
    target: TargetLike = None,
    estimable_only: bool = False,
) -> Setup:
    """Fit the unweighted model, and ready the covariance and the target for it."""
    (bound, data), equation = bind(covariance, clusters), equation.initialize(clusters)
    equation_code = user_code.equation_hash(equation, data)
    arguments = (_with_effects(equation, data), data, estimable_only)
    model = cached_jit(fit_unweighted, equation_code)(*arguments, NO_CLUSTER)
    count = model.n_coefficients
    if callable(target) and hasattr(equation, "parameters"):
        target = of_vector(target, count, equation.parameters)  # pyright: ignore[reportAttributeAccessIssue]
    target = as_target(target, count, clusters.dtype)
    whole = count == len(model.unweighted.beta)
    model = replace(model, target=target if whole else Leading(target, count))
    if any(overrides(part, "for_targets") for part in descendants(covariance)):
        contrasts = cached_jit(_column_contrasts, equation_code)(model)
        bound = bind(covariance.for_targets(clusters, contrasts), clusters)[0]
    if "mean" in fields_read(bound, data):
        user_code.require_moments(equation, bound)
        model = replace(model, linear=False)
    code = (equation_code, user_code.covariance_hash(bound, data))
    return Setup(model, bound, code, equation_code, arguments)


def fit_unweighted(equation: Equation, clusters: Clusters, estimable_only: bool, i: Index) -> Model:
    """The model with its root under independence, less cluster i unless that is `NO_CLUSTER`."""
    weights = clusters.slot_weights
    left_out = jnp.where(jnp.arange(len(weights)) == i, deleted_shares(weights), 0)
    fixed, data = detach((equation, clusters.with_slot_weights(weights - left_out)))
    start = jnp.asarray(fixed.initial_beta(data), clusters.dtype)
    count, start = len(start), jnp.append(start, fixed.initial_nuisance(data)).astype(start.dtype)
    rank = fixed.rank(len(start), data)
    if estimable_only:
        fixed = Estimable.of(fixed, start, data)
        equation = replace(fixed, inner=equation)
    products = data.cross(lambda *own: (fixed.columns(start, *own),) * 2)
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

    unknown, shares = Root(start, inverse, infinity), deleted_shares(weights)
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
    return replace(model, equation=equation, clusters=clusters, unweighted=root, **known)


def specialise(model: Model, covariance: Covariance) -> Model:
    """The model as this covariance and its target need it."""
    given = model.equation, model.unweighted.beta, covariance, model.clusters
    padded = sees_padding(*detach(given))
    valid = model.status != Status.INVALID_DATA
    status = first_of((padded & valid, Status.SEES_PADDING), otherwise=model.status)
    model = replace(model, status=status)
    if isinstance(model.equation, Estimable):
        aimed = replace(model.equation, contrasts=_contrasts(model))
        model = replace(model, equation=aimed.reweighted(model.weights))
    return linearised(model, covariance) if model.linear else model


def fit_at_root(model: Model, covariance: Covariance) -> WorkingFit:
    """The fit at β̃(γ)."""
    model = specialise(model, covariance)
    if model.linear:
        return WorkingFit(model, covariance)
    root = model.root(covariance, model.unweighted.beta, warm=False)
    return WorkingFit(model, covariance, model.with_implicit_gradient(covariance, root.beta))


def objective_at_root(objective: Objective, model: Model, covariance: Covariance) -> Scalar:
    """An objective's value at β̃(γ)."""
    return objective.value(fit_at_root(model, covariance))


def _with_effects(equation: Equation, clusters: Clusters) -> Equation:
    features = clusters.buckets[0].features
    equation = Swept(equation) if SWEPT in features else equation
    return Absorbed(equation) if ABSORBED in features else equation


def _contrasts(model: Model) -> Float[Array, "k p"]:
    return model.target.on(model).contrasts(model.unweighted.beta)


def _column_contrasts(model: Model) -> Float[Array, "k columns"]:
    """The targets' weights on the design's columns, or if they have none, each column's own."""
    count, contrasts = model.clusters.n_coefficients, _contrasts(model)
    if user_code.unwrapped(model.equation).names is not None:
        return jnp.eye(count, dtype=contrasts.dtype)
    return contrasts[:, :count]


def _is_valid(clusters: Clusters, equation: Equation) -> Array:
    valid = all_finite(clusters.buckets) & (clusters.slot_weights >= 0).all()
    for bucket in clusters.buckets:
        valid &= equation.supports(bucket.y).all()
        valid &= bucket.weights is None or (bucket.weights > 0).all()
    return valid
