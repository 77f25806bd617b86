"""An equation made linear about one β, with the statistics that are free of γ formed once."""

from collections.abc import Hashable

import jax
from jaxtyping import PyTree

from ..algorithms.equation import Equation, Gram, Terms
from ..algorithms.root import Model
from ..clusters import Cluster, Clusters
from ..clusters.bucket import (
    Bucket,
    Stream,
    block_size,
    blockwise,
    by_blocks,
    from_blocks,
    join,
    lengthened,
    spare_slots,
)
from ..covariances import Covariance
from ..covariances.base import from_summary
from ..numerics.arrays import Series, Vector, replace
from ..numerics.jaxprs import fingerprint, pruned, trace
from .wrappers import Wrapper


class Linearised(Wrapper):
    """Its terms suit only the covariance for which the summaries were formed, at any γ.

    Attributes:
        summaries: each bucket's `gram_summary` and `auxiliary_gram` at β = `reference`. If the
            covariance then reads no row they are one set, so that a pass is compiled for one shape.
    """

    reference: Vector
    summaries: list[PyTree]

    def terms(self, beta: Vector, covariance: Covariance, clusters: Clusters) -> Terms:
        def gram(_: Series, cluster: Cluster, summary: PyTree) -> Gram:
            fitted = self.fitted(self.reference, cluster)
            return Gram(*from_summary(covariance, fitted, summary[0]), len(beta)).plus(summary[1])

        merged = len(self.summaries) < len(clusters.buckets)
        buckets = [_merged(clusters)] if merged else clusters.buckets
        grams = Stream(gram, buckets, self.summaries, clusters.n_clusters)
        return Terms(grams, clusters.slot_weights, self.reference).moved(beta - self.reference)


def linearised(model: Model, covariance: Covariance) -> Model:
    """The model made linear about its unweighted estimate."""
    equation = _linearise(model.equation, model.unweighted.beta, covariance, model.clusters)
    return replace(model, equation=equation, linear=True)


def without_summaries(equation: Equation) -> Equation:
    """The equation as it was, for another covariance or other clusters."""
    if isinstance(equation, Linearised):
        return equation.inner
    if isinstance(equation, Wrapper):
        return replace(equation, inner=without_summaries(equation.inner))
    return equation


def _linearise(
    equation: Equation, beta: Vector, covariance: Covariance, clusters: Clusters
) -> Equation:
    if isinstance(equation, Linearised):
        return equation
    if isinstance(equation, Wrapper) and type(equation).terms is not Equation.terms:
        return replace(equation, inner=_linearise(equation.inner, beta, covariance, clusters))

    def summary(y: Series, cluster: Cluster) -> PyTree:
        b = equation.columns(beta, y, cluster)
        summarised = covariance.gram_summary(equation.fitted(beta, cluster), b)
        return summarised, equation.auxiliary_gram(beta, y, cluster)

    def computation(bucket: Bucket, summaries: PyTree) -> Hashable:
        """What a cluster's terms are computed by. It differs between widths if a row is read."""

        def first(bucket: Bucket, summaries: PyTree) -> tuple:
            views = bucket.map(lambda _, cluster: equation.fitted(beta, cluster))
            return jax.tree.map(lambda a: a[0], (views, from_blocks(summaries[0])))

        shapes = jax.eval_shape(first, bucket, summaries)
        return fingerprint(pruned(trace(from_summary, covariance, *shapes)))

    parts = [blockwise(lambda block: by_blocks(block.map(summary), 1), b) for b in clusters.buckets]
    if len(parts) > 1 and len(set(map(computation, clusters.buckets, parts))) == 1:
        spare, bucket = spare_slots(clusters.n_clusters), _merged(clusters)
        whole = jax.tree.map(lambda a: lengthened(a, spare), join(map(from_blocks, parts)))
        parts = [by_blocks(whole, len(bucket.y) // (block_size(bucket) or len(bucket.y)))]
    return Linearised(equation, beta, parts)


def _merged(clusters: Clusters) -> Bucket:
    """One bucket of whole blocks, whose clusters keep their sizes but only their first rows."""
    last = clusters.buckets[-1]

    def cut(bucket: Bucket) -> Bucket:
        features = jax.tree.map(lambda a, b: a[..., : b.shape[2]], bucket.features, last.features)
        return replace(bucket, features=features).resized(last.y.shape[1])

    whole = join(map(cut, clusters.buckets))
    return jax.tree.map(lambda a: lengthened(a, spare_slots(clusters.n_clusters)), whole)
