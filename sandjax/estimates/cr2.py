"""CR2, and Satterthwaite's degrees of freedom for it and CR3, as clubSandwich defines them.

With working covariance Θ = LLᵀ, whitened derivative D̃ = L⁻¹D and M = ΣD̃ᵀD̃, each cluster's
whitened residual is multiplied by Ã = (K(I − H)K)^-½ K, where K = LᵀL and H = D̃M⁻¹D̃ᵀ. The
sandwich is then unbiased if Θ is right. γ is held fixed, and a cluster of n rows costs O(n³).

The degrees of freedom take NumPy or JAX arrays, so that a single fit need not compile them.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..algorithms.equation import Equation
from ..algorithms.loss import WorkingFit
from ..algorithms.root import deleted_shares
from ..clusters import Cluster, Clusters
from ..clusters.bucket import Bucket, join
from ..covariances import Covariance
from ..covariances.dense import padded_matrix
from ..equations.absorbed import basis_of, orthonormal
from ..numerics.arrays import Either, Scalar, Series, Square, Vector, namespace
from ..numerics.linalg import epsilon, full_precision, restrict, weighted_sum

_BATCH_ENTRIES = 2_000_000
# The degrees of freedom of CR3 take this many clusters exactly, and a sample of the others.
_LEAST_EXACT, _EXACT_PER_COEFFICIENT = 1024, 64
_GOLDEN_RATIO = (1 + 5**0.5) / 2

T = TypeVar("T")
Rows = Float[Array, "n n"]


class Satterthwaite(NamedTuple):
    """All that the degrees of freedom of any contrast need.

    With T = M⁻¹D̃ᵀÃ for each cluster, `spread` is TTᵀ and `overlap` is S = TD̃M^-½. If P is right,
    two clusters' adjusted terms have the covariance −SᵢSⱼᵀ, and one has the variance TTᵀ − SSᵀ.
    """

    weights: Either
    spread: Either
    overlap: Either

    def df(self, contrasts: Either) -> Either:
        """Satterthwaite's degrees of freedom for each row of a (k, p) matrix."""
        xp, (count, p, _) = namespace(self, contrasts), self.spread.shape
        # Predictions are as many as the rows, and must not each cost a pass over the clusters.
        many = min(len(contrasts), count) > p**2
        moments = self._by_quartic_form() if many else self._by_cluster
        step = max(_BATCH_ENTRIES // (p * (p if many else count + p)), 1)
        parts = np.split(contrasts, range(step, len(contrasts), step)) if xp is np else [contrasts]
        return xp.concatenate([mean**2 / scatter for mean, scatter in map(moments, parts)])

    def joint_df(self, constraints: Either) -> Either:
        """Those of Hotelling's T² for the rows C of a (q, p) matrix together.

        They match the total variance of CV̂Cᵀ to a Wishart's.
        """
        xp, q = namespace(self, constraints), len(constraints)

        def squares(a: Either) -> Either:
            return ((a**2).sum((1, 2)) + xp.trace(a, axis1=1, axis2=2) ** 2) @ self.weights

        def terms(c: Either) -> tuple[Either, Either]:
            shared = c[None] @ self.overlap
            return c[None] @ self.spread @ c.T[None] - shared @ shared.mT, shared

        mean = xp.tensordot(self.weights, terms(constraints)[0], 1)
        variances, shared = terms(xp.linalg.solve(xp.linalg.cholesky(mean), constraints))
        pairs = self._second_moment(shared).reshape(2 * shared.shape[1:])
        across = (pairs * (pairs + pairs.swapaxes(0, 2))).sum()
        return q * (q + 1) / (squares(variances) + across - squares(shared @ shared.mT))

    def _by_cluster(self, c: Either) -> tuple[Either, Either]:
        """The mean of cᵀV̂c and half its variance, for each row c."""
        shared = namespace(self, c).tensordot(c, self.overlap, (1, 1))
        lengths = (shared**2).sum(2)
        variances = _products(c) @ self.spread.reshape(len(self.weights), -1).T - lengths
        across = (((self.weights[None, :, None] * shared).mT @ shared) ** 2).sum((1, 2))
        return variances @ self.weights, (variances**2 - lengths**2) @ self.weights + across

    def _by_quartic_form(self) -> Callable[[Either], tuple[Either, Either]]:
        """The same as a function of ccᵀ, with the sums over the clusters taken beforehand."""
        squares, p = self.overlap @ self.overlap.mT, self.spread.shape[1]
        variances = (self.spread - squares).reshape(-1, p**2)
        pairs = self._second_moment(self.overlap).reshape(2 * self.overlap.shape[1:])
        pairs, mean = pairs.swapaxes(1, 2).reshape(p**2, -1), self.weights @ variances
        form = self._second_moment(variances) - self._second_moment(squares) + pairs @ pairs.T

        def moments(c: Either) -> tuple[Either, Either]:
            return (products := _products(c)) @ mean, (products @ form * products).sum(1)

        return moments

    def _second_moment(self, a: Either) -> Either:
        flat = a.reshape(len(a), -1)
        return (self.weights[:, None] * flat).T @ flat


class Grams(NamedTuple):
    """Each cluster's Mᵢ, which for CR3 is all that is needed, since its Ã is (I − H)⁻¹.

    `root` is M^-½, and `steps` takes the coordinates that it gives to the coefficients.
    """

    weights: Either
    grams: Either
    root: Either
    steps: Either

    def adjusted(self) -> Satterthwaite:
        """With T = (M − Mᵢ)⁻¹D̃ᵀ. A direction that one cluster fits exactly contributes nothing."""
        xp, (weights, grams) = namespace(self), self._thinned()
        hats = self.root.T[None] @ grams @ self.root[None]
        rest = (eye := xp.eye(len(self.root), dtype=hats.dtype)[None]) - hats
        steps = self.steps[None] @ xp.linalg.solve(rest @ rest + epsilon(hats, 0.9) * eye, rest)
        return Satterthwaite(weights, (overlap := steps @ hats) @ steps.mT, overlap)

    def _thinned(self) -> tuple[Either, Either]:
        """Of thousands of clusters, those of most leverage, and as many to stand for the rest.

        A contrast that the rest decide has so many degrees of freedom that their number hardly
        matters.
        """
        xp, (weights, grams, root, _) = namespace(self), self
        if len(grams) <= 2 * (count := max(_LEAST_EXACT, _EXACT_PER_COEFFICIENT * len(root))):
            return weights, grams
        order = xp.argsort(xp.where(weights > 0, -xp.tensordot(grams, root @ root.T), np.inf))
        stride, first = xp.maximum(((weights > 0).sum() - count) / count, 1), np.arange(count)
        # An uneven place in each stride, so that no pattern in the ids lines up with the sample.
        places = (first * stride + first * _GOLDEN_RATIO % 1 * (stride - 1)).astype(np.int32)
        chosen = order[xp.concatenate([first, count + places])]
        stands_for = xp.where(np.arange(2 * count) < count, 1, stride).astype(weights.dtype)
        return weights[chosen] * stands_for, grams[chosen]


class Blend(NamedTuple):
    """The guard's degrees of freedom. Their reciprocal moves between two fits' as V̂ does."""

    plain: Satterthwaite
    tuned: Satterthwaite
    weight: Either

    def df(self, contrasts: Either) -> Either:
        """Those for each row of a (k, p) matrix."""
        return self._between(self.plain.df(contrasts), self.tuned.df(contrasts))

    def joint_df(self, constraints: Either) -> Either:
        """Those of Hotelling's T² for the rows of a (q, p) matrix together."""
        return self._between(self.plain.joint_df(constraints), self.tuned.joint_df(constraints))

    def _between(self, plain: Either, tuned: Either) -> Either:
        return 1 / ((1 - self.weight) / plain + self.weight / tuned)


def _products(c: Either) -> Either:
    return (c[:, :, None] * c[:, None, :]).reshape(len(c), c.shape[1] ** 2)


def cr2(
    beta: Vector, covariance: Covariance, clusters: Clusters, equation: Equation
) -> tuple[Square, Satterthwaite]:
    """The variance, to which a direction that one cluster fits exactly contributes nothing.

    A cluster of weight ω stands for ω/s copies of weight s, where s is what a deletion takes.
    """
    (equation, clusters), weights = equation.held(beta, covariance, clusters), clusters.slot_weights
    shares = jnp.where(weights > 0, deleted_shares(weights), 1)
    copies, parts = weights / shares, clusters.split(shares)

    def over(function: Callable[..., T], *shared: Array) -> T:
        pairs = zip(clusters.buckets, parts, strict=True)
        return join(_over(equation, covariance, beta, *pair, function, *shared) for pair in pairs)

    information = weighted_sum(copies, over(_information))
    root = _inverse_root(restrict(information, equation.inverter().columns))
    shift, spread, overlap = over(_adjusted, root)
    shift = shift / shares[:, None]
    vcov = (weights[:, None] * shift).T @ shift
    return vcov, Satterthwaite(copies, spread, overlap)


def cr3(fit: WorkingFit) -> Grams:
    """What the degrees of freedom of CR3 need. Where M is not symmetric, it is the instruments'."""
    shares, total = jnp.where(fit.weights > 0, fit.model.shares, 1), fit.terms.total
    grams = fit.terms.map(lambda gram: jnp.moveaxis(gram.matrix[: gram.p, : gram.p], -1, 0))
    total = total.matrix[: total.p, : total.p]
    root = _inverse_root(restrict(total, jnp.diagonal(total) > 0))
    steps = (fit.bread @ total @ root)[: fit.model.n_coefficients]
    return Grams(fit.weights / shares, shares[:, None, None] * grams, root, steps)


def _inverse_root(matrix: Square) -> Square:
    factor = jnp.linalg.cholesky(matrix)
    return jax.scipy.linalg.solve_triangular(factor.T, jnp.eye(len(matrix), dtype=matrix.dtype))


def _over(
    equation: Equation,
    covariance: Covariance,
    beta: Vector,
    bucket: Bucket,
    shares: Float[Array, " m"],
    function: Callable[..., T],
    *shared: Array,
) -> T:
    """Map `function(L, D̃, r̃, Q̃, *shared)` over a bucket, a few n×n matrices at a time.

    Q̃ is an orthonormal basis of the whitened absorbed effects, which are swept out of D̃.
    """

    def one(y: Series, cluster: Cluster, share: Scalar) -> T:
        fitted, b = equation.fitted(beta, cluster), equation.columns(beta, y, cluster)
        q = basis_of(equation, beta, cluster)
        factor, count = jnp.linalg.cholesky(padded_matrix(covariance, fitted)), q.shape[1]
        white = jax.scipy.linalg.solve_triangular(factor, jnp.hstack([q, b]), lower=True)
        basis = orthonormal(white[:, :count]) if count else white[:, :0]
        white = jnp.sqrt(share) * (white[:, count:] - basis @ (basis.T @ white[:, count:]))
        factor = jnp.sqrt(fitted.variance)[:, None] * factor
        return function(factor, white[:, :-1], white[:, -1], basis, *shared)

    if bucket.y.size * bucket.y.shape[1] <= _BATCH_ENTRIES:
        return bucket.map(one, shares)
    return jax.lax.map(lambda rows: one(*rows), bucket.map(lambda *rows: rows, shares))


def _information(_: Array, derivative: Float[Array, "n p"], *__: Array) -> Float[Array, "p p"]:
    return derivative.T @ derivative


def _adjusted(
    factor: Float[Array, "n n"],
    derivative: Float[Array, "n p"],
    residual: Float[Array, " n"],
    absorbed: Float[Array, "n a"],
    root: Float[Array, "p p"],
) -> tuple[Float[Array, " p"], Float[Array, "p p"], Float[Array, "p p"]]:
    """Tr̃, TTᵀ and TD̃M^-½, where root · rootᵀ = M⁻¹.

    With S = (I − H)^½, Ã is the polar factor of KS times S⁺, which avoids squaring K.
    """
    scaled = derivative @ root
    half, inverse = _residual_roots(jnp.concatenate([scaled, absorbed], axis=1))
    polar = _polar(factor.T @ factor @ half, _null(half, inverse))
    influence = root @ scaled.T @ polar @ inverse
    return influence @ residual, influence @ influence.T, influence @ scaled


# Singular vectors have no derivative where their values repeat, as they do under independence or
# equal correlation. The next two functions of them have one, so each has a rule of its own.


@jax.custom_jvp
def _residual_roots(u: Float[Array, "n k"]) -> tuple[Rows, Rows]:
    """S = (I − UUᵀ)^½ and its pseudo-inverse."""
    vectors, singular, _ = _svd(u)
    kept = 1 - singular**2 > epsilon(singular, 0.6)
    values, eye = jnp.sqrt(jnp.where(kept, 1 - singular**2, 1)), jnp.eye(len(u), dtype=u.dtype)
    changes = (jnp.where(kept, spectrum, 0) - 1 for spectrum in (values, 1 / values))
    half, inverse = (eye + (vectors * change[None, :]) @ vectors.T for change in changes)
    return half, inverse


@_residual_roots.defjvp
def _residual_roots_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
    with full_precision(primals):
        (half, inverse), cross = _residual_roots(*primals), primals[0] @ tangents[0].T
        change = _sylvester(half, null := _null(half, inverse), -cross - cross.T)
        turn = inverse @ inverse @ change @ null
        return (half, inverse), (change, turn + turn.T - inverse @ change @ inverse)


@jax.custom_jvp
def _polar(a: Rows, null: Rows) -> Rows:
    """The orthogonal Q for which Qᵀa is positive semidefinite. `null` projects on a's kernel."""
    left, _, right = _svd(a)
    return left @ right


@_polar.defjvp
def _polar_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    with full_precision(primals):
        (a, null), change = primals, (q := _polar(*primals)).T @ tangents[0]
        return q, q @ _sylvester(q.T @ a, null, change - change.T)


def _null(half: Rows, inverse: Rows) -> Rows:
    return jnp.eye(len(half), dtype=half.dtype) - half @ inverse


def _sylvester(p: Rows, null: Rows, c: Rows) -> Rows:
    """X such that PX + XP + NXN = C, where N projects on the kernel of a semidefinite P."""
    scale = jax.lax.stop_gradient(jnp.where(jnp.trace(null) < len(p) - 0.5, jnp.trace(p), 1))
    p, c = p / scale, c / scale
    values, vectors = jnp.linalg.eigh(jax.lax.stop_gradient(p - null))
    kernel, values = values < -0.5, jnp.maximum(values, 0)
    sums = values[:, None] + values[None, :] + (kernel[:, None] & kernel[None, :])

    def solve(_: Callable, c: Rows) -> Rows:
        return vectors @ (vectors.T @ c @ vectors / sums) @ vectors.T

    return jax.lax.custom_linear_solve(
        lambda x: p @ x + x @ p + null @ x @ null, c, solve, symmetric=True
    )


def _svd(a: Float[Array, "n k"]) -> tuple[Array, Array, Array]:
    """The thin SVD. On a CPU with few cores, the default algorithm of jaxlib 0.9 can deadlock."""
    svd = partial(jax.lax.linalg.svd, full_matrices=False, compute_uv=True)
    if jax.__version_info__ >= (0, 10):
        return svd(a)
    by_qr = partial(svd, algorithm=jax.lax.linalg.SvdAlgorithm.QR)
    return jax.lax.platform_dependent(a, cpu=by_qr, default=svd)
