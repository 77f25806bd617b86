"""Each cluster's Gram matrix BᵀP⁻¹B, from which everything else follows."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ...clusters.blocks import block_size, blockwise
from ...clusters.bucket import Bucket
from ...covariances import Covariance
from ...covariances.hooks import evaluate, from_summary
from ...numerics.linalg import matvec
from . import absorption
from . import rows as equation
from .model import Model

T = TypeVar("T")
Shift = Float[Array, " p"] | None


class Terms(NamedTuple):
    """Some clusters' Gram matrices with any absorbed effects swept out, and log det P.

    In a linear model, u and the quadratic form can be moved by a `shift` in β.
    """

    gram: Float[Array, "m k k"]
    logdet: Float[Array, " m"]
    swept_logdet: Float[Array, " m"] | None = None

    @property
    def information(self) -> Float[Array, "m p p"]:
        return self.gram[:, :-1, :-1]

    def score(self, shift: Shift) -> Float[Array, "m p"]:
        score = self.gram[:, :-1, -1]
        return score if shift is None else score - matvec(self.information, shift)

    def quadratic(self, shift: Shift) -> Float[Array, " m"]:
        last = self.gram[:, -1, -1]
        return last if shift is None else last - matvec(self.score(None) + self.score(shift), shift)


def over_clusters(
    model: Model, covariance: Covariance, beta: Float[Array, " p"] | None
) -> Callable[..., PyTree]:
    """A way to evaluate `function(terms, *per_cluster)` over all clusters.

    The terms of few clusters are formed once and kept. Those of many are formed again for each
    function, block by block, which is faster than holding them all in memory.
    """
    clusters, buckets = model.clusters, model.clusters.buckets
    at, summaries = model.summaries or (beta, [None] * len(buckets))
    assert at is not None

    def terms(bucket: Bucket, summary: PyTree) -> Terms:
        moments = equation.moments(bucket, model.family, bucket.predictor(at))
        if summary is None:
            route, summary = evaluate, model.columns_of(bucket, at)
        else:
            route = from_summary
        gram, logdet = bucket.map(partial(route, covariance), moments, summary)
        gram, swept = jax.vmap(partial(absorption.sweep, size=absorption.count(bucket)))(gram)
        return Terms(gram, logdet, swept)

    if not any(map(block_size, buckets)):
        kept = join(list(map(terms, buckets, summaries)))
        return lambda function, *per_cluster: function(kept, *per_cluster)

    def streamed(function: Callable[..., T], *per_cluster: object) -> T:
        def one(bucket: Bucket, summary: PyTree, own: tuple) -> T:
            return function(terms(bucket, summary), *own)

        parts = zip(buckets, summaries, clusters.split(per_cluster), strict=True)
        return join([blockwise(one, *part) for part in parts])

    return streamed


def join(parts: list[T]) -> T:
    """Concatenate the buckets' results."""
    return jax.tree.map(lambda *arrays: jnp.concatenate(arrays), *parts)
