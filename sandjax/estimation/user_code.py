"""What the user's classes and functions now compute, and whether the library can use it.

A compiled program is found again by the classes and shapes of its arguments. But a user's method
may read a global or a file, or be edited in place. So at each call, every method that the library
would use is traced, and the hash of the result is part of the program's identity.
"""

from collections.abc import Hashable
from contextlib import suppress

import jax
import jax.numpy as jnp
import numpy as np

from ..algorithms.equation import Equation
from ..algorithms.loss import Objective, WorkingFit
from ..algorithms.root import Model
from ..clusters import Cluster, Clusters
from ..covariances import Covariance, Independence
from ..covariances.axes import Survey
from ..covariances.hooks import evaluate, from_summary, is_dense, overrides
from ..covariances.parameters import is_trusted, names_in
from ..covariances.space import Space
from ..equations.rotated import Rotated
from ..equations.wrapper import innermost
from ..families import Family
from ..numerics.arrays import Series, Vector
from ..numerics.jaxprs import code_hash, fields_read, trace
from ..numerics.trees import replace
from ..runtime.cache_key import is_library
from ..runtime.compilation import has_user_code
from ..tuning.gradient_descent import Optimizer, default_optimizer, one_update


def covariance_hash(covariance: Covariance, clusters: Clusters) -> Hashable:
    """Of its matrix, its fast paths and its search box, on clusters of each width."""

    def methods(covariance: Covariance, clusters: Clusters) -> object:
        def fitted(cluster: Cluster) -> Cluster:
            return cluster.with_moments(cluster.x[:, 0], cluster.x[:, 0])

        def hooks(r: Series, cluster: Cluster) -> object:
            cluster, b = fitted(cluster), jnp.concatenate([cluster.x, r[:, None]], axis=1)
            found: list[object] = [_matrix(covariance, cluster)]
            if not is_dense(covariance) or overrides(covariance, "logdet"):
                summary = covariance.gram_summary(cluster, b)
                found += [from_summary(covariance, cluster, summary), covariance.logdet(cluster)]
                found += [evaluate(covariance, cluster, b)] * overrides(covariance, "gram")
            others = (n for n in ("solve_vector", "gee_moments") if overrides(covariance, n))
            return found, [getattr(covariance, name)(cluster, r) for name in others]

        space = Space.of(covariance, Survey(clusters, fitted), clusters.dtype)
        z = space.start
        box = space, space.covariance(z), space.ridge(z), space.on_edge(z), space.favours_means(z)
        return box, [bucket.map(hooks) for bucket in clusters.buckets]

    if not has_user_code(covariance):
        return ()
    return is_trusted(covariance), code_hash(trace(methods, covariance, clusters))


def equation_hash(equation: Equation, clusters: Clusters) -> Hashable:
    """Of all its methods, once their shapes and the columns that they read have been checked."""

    def methods(equation: Equation, clusters: Clusters) -> object:
        # A built-in class that holds a user's function uses it only through the rows' methods.
        built_in = equation.names is not None and is_library(type(equation).__module__)
        starts = [np.ones(len(equation.names or ()))]
        if not built_in:
            starts = [equation.initial_beta(clusters), equation.initial_nuisance(clusters)]
        beta = jnp.concatenate([jnp.asarray(start, clusters.dtype) for start in starts])
        _check(equation, beta, clusters.example())

        def rows(y: Series, cluster: Cluster) -> object:
            own = [equation.residuals(beta, y, cluster), equation.moments(beta, cluster)]
            own += [equation.family and _family_methods(equation.family, y)]
            if built_in:
                return own
            with suppress(NotImplementedError):
                own += [equation.predict(beta[: len(starts[0])], cluster.x, y)]
            by_row = equation.columns, equation.jacobian, equation.auxiliary
            return own, [method(beta, y, cluster) for method in by_row], equation.supports(y)

        found, sums = (
            [bucket.map(rows) for bucket in clusters.buckets],
            (beta, Independence(), clusters),
        )
        if built_in:
            return found
        scores = equation.score(*sums), equation.score_and_slope(*sums, beta[0] > 0)
        return found, beta, scores, equation.nonlinearity(beta, clusters)

    for name in names_in(equation.features):
        if name not in clusters.buckets[0].features:
            raise ValueError(
                f"{name_of(equation)} reads the feature {name!r}, which the data lack. Build the "
                f"Clusters with features={{{name!r}: ...}}."
            )
    if not has_user_code(equation):
        return ()
    flags = equation.linear, equation.symmetric, is_trusted_equation(equation)
    return flags, code_hash(trace(methods, equation, clusters))


def family_hash(family: Family) -> Hashable:
    """Of a family's methods, and its link's."""
    if not has_user_code(family):
        return ()
    return code_hash(trace(_family_methods, family, np.ones(1)))


def search_hash(
    objective: Objective, optimizer: Optimizer | None, model: Model, covariance: Covariance
) -> Hashable:
    """Of an objective's value and of an optimiser's step."""

    def value(objective: Objective, model: Model, covariance: Covariance) -> jax.Array:
        fit = WorkingFit(model, covariance, model.unweighted.beta, model.unweighted.squares)
        return objective.value(fit)

    traces, z = [], np.ones(2, model.clusters.dtype)
    if has_user_code(objective):
        traces.append(trace(value, objective, model, covariance))
    if optimizer is not None and optimizer is not default_optimizer():
        traces.append(trace(lambda *arrays: one_update(optimizer, *arrays), z, z))
    return objective.beta, *map(code_hash, traces)


def is_trusted_equation(equation: Equation) -> bool:
    """Whether the very class of the user's equation says so."""
    return vars(type(_own(equation))).get("trusted", False)


def name_of(equation: Equation) -> str:
    """The name of the user's class."""
    return type(_own(equation)).__name__


def require_moments(equation: Equation, covariance: Covariance) -> None:
    """Refuse a covariance that reads the mean, if the equation gives none."""
    if type(unwrapped(equation)).moments is Equation.moments:
        raise ValueError(
            f"{type(covariance).__name__} reads the fitted mean, which {name_of(equation)} does "
            "not give. Add a method moments(beta, cluster) that returns the mean and the variance."
        )


def unwrapped(equation: Equation) -> Equation:
    """The equation inside any that hold another, such as `Dropout`."""
    inner = getattr(equation, "inner", None)
    return unwrapped(inner) if isinstance(inner, Equation) else equation


def _own(equation: Equation) -> Equation:
    equation = innermost(equation)
    return equation.inner if isinstance(equation, Rotated) else equation


def _check(equation: Equation, beta: Vector, cluster: Cluster) -> None:
    name, rows = name_of(equation), len(cluster.time)
    own = _own(equation)
    view = cluster if own is innermost(equation) else replace(cluster, covariates=None)
    extra = jax.eval_shape(lambda *a: own.auxiliary(*a), beta, view.time, view)
    width = len(beta) - (0 if extra is None else extra.shape[-1])
    shapes = {
        "residuals": (jax.eval_shape(own.residuals, beta, view.time, view).shape, (rows,)),
        "instruments": (jax.eval_shape(own.instruments, beta, view).shape, (rows, width)),
    }
    for method, (shape, wanted) in shapes.items():
        if shape != wanted:
            raise ValueError(
                f"{name}.{method} returned shape {shape} for a cluster of {rows} rows and "
                f"{len(beta)} coefficients; it must return {wanted}."
            )

    def residuals(fields: dict, beta: Vector) -> Series:
        return own.residuals(beta, view.time, replace(view, **fields))

    if cluster.offset is not None and not fields_read(residuals, {"offset": cluster.offset}, beta):
        raise ValueError(f"The data have an offset, but {name}.residuals ignores cluster.offset.")


def _matrix(covariance: Covariance, cluster: Cluster) -> jax.Array | None:
    try:
        return covariance.matrix(cluster)
    except NotImplementedError:
        return None


def _family_methods(family: Family, a: Series) -> object:
    functions = (family.variance, family.supports, family.link, family.link.inverse)
    return [f(a) for f in functions], family.standardise(a, a), family.quasi_loglik(a, a)
