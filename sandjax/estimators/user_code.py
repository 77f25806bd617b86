"""What the user's classes and functions now compute, and whether the library can use them.

A compiled program is found again by the classes and shapes of its arguments. But a user's method
may read a global or a file, or be edited in place. So at each call the methods that a fit would use
are traced, and the hash of the result is part of the program's identity.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from ..algorithms.equation import Equation
from ..algorithms.loss import Objective, WorkingFit
from ..algorithms.root import Model
from ..clusters import Cluster, Clusters
from ..covariances import Covariance, Independence, Survey
from ..covariances.base import evaluate, is_dense, overrides, pairs_in
from ..covariances.dense import is_skew, padded_matrix
from ..covariances.parameters import descendants, leaves, names_in
from ..covariances.space import Space
from ..equations.wrappers import given_equation, innermost, layers, name_of
from ..estimates.variances import Deletions, FinalFit, Variance
from ..families import Family
from ..numerics.arrays import Columns, Scalar, Series, Vector, detach
from ..numerics.jaxprs import Code, code_of, fields_read
from ..numerics.linalg import epsilon
from ..runtime.programs import has_user_code
from ..status import Status, first_of

_PROBE_ROWS = 3


def code_in(part: object, methods: Callable[..., object], *args: object) -> Code:
    """What `methods(part, *args)` computes, or nothing if the part holds no code of the user's."""
    return code_of(methods, part, *args) if has_user_code(part) else ()


def covariance_code(covariance: Covariance, clusters: Clusters) -> Code:
    """That of its matrix and its fast paths on a cluster of each width, and of its search box.

    This runs at every call, so it traces one cluster, and nothing that the user has left alone.
    """
    if not has_user_code(covariance):
        return ()
    examples = [bucket.example() for bucket in clusters.buckets]
    columns = [np.ones((len(a.time), a.x.shape[1] + 1), clusters.dtype) for a in examples]
    code = code_of(_row_methods, covariance, examples, columns)
    parts = (part for part in descendants(covariance) if is_users(part))
    if any(overrides(part, name) for part in parts for name in ("bounds", "search_axes")):
        code += code_of(_box, covariance, clusters)
    return code


def _row_methods(covariance: Covariance, examples: list[Cluster], columns: list[Columns]) -> object:
    found: list[object] = []
    for cluster, b in zip(examples, columns, strict=True):
        cluster = cluster.with_moments(cluster.mean, cluster.variance)
        others = (name for name in ("solve_vector", "gee_moments") if overrides(covariance, name))
        found += [getattr(covariance, name)(cluster, cluster.mean) for name in others]
        found += [] if is_dense(covariance) else evaluate(covariance, cluster, b)
        found.append(covariance.matrix(cluster))
    return found


def _box(covariance: Covariance, clusters: Clusters) -> object:
    survey = Survey(clusters, lambda cluster: cluster.with_moments(cluster.time, cluster.x[:, 0]))
    space = Space.of(covariance, survey, clusters.dtype)
    z = space.start
    return space, space.covariance(z), space.ridge(z), space.on_edge(z), space.favours_means(z)


def equation_code(equation: Equation, clusters: Clusters) -> Code:
    """That of all its methods, once their shapes and the columns that they read are checked."""
    for name in set(names_in(equation.features)) - clusters.buckets[0].features.keys():
        raise ValueError(
            f"{name_of(equation)} reads the feature {name!r}, which the data lack. Build the "
            f"Clusters with features={{{name!r}: ...}}."
        )
    code = code_in(equation, _equation_methods, clusters)
    return code and (*code, f"{equation.linear} {equation.symmetric}")


def _equation_methods(equation: Equation, clusters: Clusters) -> object:
    # A built-in class that holds a user's function uses it only through the rows' methods.
    built_in = equation.names is not None and not is_users(equation)
    starts = [np.ones(len(equation.names or ()))]
    if not built_in:
        starts = [equation.initial_beta(clusters), equation.initial_nuisance(clusters)]
    beta = jnp.concatenate([jnp.asarray(start, clusters.dtype) for start in starts])
    _check(equation, beta, clusters.example())

    def rows(y: Series, cluster: Cluster) -> object:
        found = [equation.residuals(beta, y, cluster), equation.moments(beta, cluster)]
        found += [equation.family and family_methods(equation.family, y)]
        if built_in:
            return found
        with suppress(NotImplementedError):
            found += [equation.predict(beta[: len(starts[0])], cluster.x, y)]
        by_row = equation.columns, equation.jacobian, equation.auxiliary
        return found, [method(beta, y, cluster) for method in by_row], equation.supports(y)

    found, sums = [b.map(rows) for b in clusters.buckets], (beta, Independence(), clusters)
    if built_in:
        return found
    scores = equation.score(*sums), equation.score_and_slope(*sums, beta[0] > 0)
    return found, beta, scores, equation.nonlinearity(beta, clusters)


def family_methods(family: Family, a: Series) -> object:
    """Those of a family and its link."""
    functions = (family.variance, family.supports, family.link, family.link.inverse)
    return [f(a) for f in functions], family.standardise(a, a), family.quasi_loglik(a, a)


def objective_value(objective: Objective, model: Model, covariance: Covariance) -> Scalar:
    """Its value on some fit."""
    beta, _, squares = model.unweighted
    return objective.value(WorkingFit(model, covariance, beta, squares))


def variance_code(variance: Variance | None, model: Model, covariance: Covariance) -> Code:
    """That of its V̂ on some fit, and what it asks for."""

    def vcov(variance: Variance, model: Model, covariance: Covariance) -> object:
        fit = FinalFit(model, covariance, model.unweighted.beta, Deletions())
        return variance.with_adjustment(fit)

    code = code_in(variance, vcov, model, covariance)
    return code and (*code, f"{variance and variance.name}")


def is_users(*parts: object) -> bool:
    """Whether any of these is of a class that the library does not define."""
    return any(type(part).__module__.partition(".")[0] != "sandjax" for part in parts)


def vetted(model: Model, covariance: Covariance) -> Int[Array, ""]:
    """The model's status, after the tests of `check_covariance` whose failure would be silent.

    A Cholesky factorisation would quietly symmetrise P, and filler rows would quietly count.
    """
    model, covariance = detach((model, covariance))
    beta, parts = model.unweighted.beta, descendants(_moved(covariance))

    def skew(_: Series, cluster: Cluster) -> Bool[Array, " parts"]:
        fitted = model.equation.fitted(beta, cluster)
        return jnp.array([is_skew(padded_matrix(a, fitted)) for a in parts if is_dense(a)], bool)

    return first_of(
        (model.status == Status.INVALID_DATA, model.status),
        (model.clusters.map_slots(skew).any(), Status.INVALID_COVARIANCE),
        (sees_padding(model.equation, beta, covariance, model.clusters), Status.SEES_PADDING),
        otherwise=model.status,
    )


def sees_padding(
    equation: Equation, beta: Vector, covariance: Covariance, clusters: Clusters
) -> Bool[Array, ""]:
    """Whether marking a cluster's later rows as filler differs from cutting them off."""

    def probe(y: Series, cluster: Cluster) -> Array:
        b = jnp.where(cluster.mask, 1 + jnp.arange(len(y), dtype=y.dtype), 0)[:, None]
        fitted, given = equation.fitted(beta, cluster), (jnp.nan_to_num(beta), y, cluster)
        found: list = [evaluate(each, fitted, b) for each in (covariance, _moved(covariance))]
        if is_users(*layers(equation)):
            found += [equation.columns(*given).sum(0), equation.auxiliary_score(*given)]
        return jnp.concatenate([a.ravel() for a in jax.tree.leaves(found)])

    padded = tuple(bucket for bucket in clusters.buckets if bucket.size is not None)
    if not padded:
        return jnp.array(False)
    pairs = pairs_in([*descendants(covariance), equation])
    return _differs(probe, *_largest(replace(clusters, buckets=padded)), pairs)


def _moved(covariance: Covariance) -> Covariance:
    """Off its start, since independence would hide most faults."""
    values = [leaf.value + 0.1 if leaf.tuned else leaf.value for leaf in leaves(covariance)]
    return jax.tree.unflatten(jax.tree.structure(covariance), values)


def _largest(clusters: Clusters) -> tuple[Series, Cluster]:
    views = clusters.buckets[0].map(lambda y, cluster: (y, replace(cluster, grid=None)))
    return jax.tree.map(lambda a: a[0], views)


def _differs(
    probe: Callable[..., Array], y: Series, cluster: Cluster, pairs: list[str]
) -> Bool[Array, ""]:
    def cut(size: Array, rows: int) -> Array:
        index = jnp.minimum(jnp.arange(rows), cluster.size - 1)
        return probe(y[index], replace(cluster.rows(index, pairs), size=size))

    # With fewer real rows than the probe both have filler, so the shortest cut is tried too.
    size, one = jnp.clip(cluster.size - 1, 1, _PROBE_ROWS), jnp.int32(1)
    exact = jnp.concatenate([cut(size, _PROBE_ROWS), cut(one, 1)])
    padded = jnp.concatenate([cut(size, _PROBE_ROWS + 2), cut(one, 2)])
    return (jnp.abs(exact - padded) > epsilon(exact, 0.4) * (1 + jnp.abs(exact))).any()


def _check(equation: Equation, beta: Vector, cluster: Cluster) -> None:
    name, rows = name_of(equation), len(cluster.time)
    given = given_equation(equation)
    view = cluster if given is innermost(equation) else replace(cluster, covariates=None)
    extra = jax.eval_shape(lambda *a: given.auxiliary(*a), beta, view.time, view)
    width = len(beta) - (0 if extra is None else extra.shape[-1])
    shapes = {
        "residuals": (jax.eval_shape(given.residuals, beta, view.time, view).shape, (rows,)),
        "instruments": (jax.eval_shape(given.instruments, beta, view).shape, (rows, width)),
    }
    for method, (shape, wanted) in shapes.items():
        if shape != wanted:
            raise ValueError(
                f"{name}.{method} returned shape {shape} for a cluster of {rows} rows and "
                f"{len(beta)} coefficients; it must return {wanted}."
            )

    def residuals(fields: dict, beta: Vector) -> Series:
        return given.residuals(beta, view.time, replace(view, **fields))

    if cluster.offset is not None and not fields_read(residuals, {"offset": cluster.offset}, beta):
        raise ValueError(f"The data have an offset, but {name}.residuals ignores cluster.offset.")
