"""Reading the rows of a data set, to shape a covariance or to find fault with it."""

from collections.abc import Callable, Iterator

import numpy as np
from jaxtyping import Bool, Float

from ...clusters import Clusters, Stack
from ...numerics.arrays import Either, Labels
from ..base import Fault


def row_mean(
    clusters: Clusters, columns: Callable[[Stack], Float[Either, "_ _ k"]]
) -> Float[Either, " k"]:
    """The mean of some columns over the real rows."""
    stacks = clusters.stacks()
    total = sum((columns(stack) * stack.real[:, :, None]).sum((0, 1)) for stack in stacks)
    return total / sum(stack.real.sum() for stack in stacks)  # pyright: ignore[reportReturnType]


def first_fault(
    clusters: Clusters,
    flags: Callable[[Stack], Bool[Either, " m"]],
    message: str,
    tie: bool = False,
) -> Iterator[Fault]:
    """A fault for the first cluster that is flagged, if any is."""
    ids = np.concatenate(
        [stack.ids[flags(stack) & stack.real[:, 0]] for stack in clusters.stacks()]
    )
    if len(ids):
        yield Fault(int(ids.min()), message, tie)


def has_repeats(stack: Stack, feature: str) -> Bool[np.ndarray, " m"]:
    """Which clusters have two rows with the same value of a feature."""
    cluster = np.nonzero(stack.real)[0]
    rows = np.column_stack([cluster, np.asarray(stack.features[feature])[stack.real]])
    distinct = np.unique(rows, axis=0)[:, 0].astype(int)
    return np.bincount(distinct, minlength=len(stack.real)) < stack.real.sum(1)


def feature_width(clusters: Clusters, name: str) -> int:
    """The number of columns of a feature."""
    features = clusters.stacks()[0].features
    if name not in features:
        raise ValueError(
            f"The covariance needs the feature {name!r}, but the clusters have {list(features)}. "
            f"Pass features={{{name!r}: ...}} when you build them."
        )
    return features[name].shape[-1]


def column_labels(labels: Labels, feature: str, count: int) -> list[str]:
    """The names of a feature's columns."""
    if labels and len(labels.get(feature, ())) == count:
        return list(labels[feature])
    return [feature] if count == 1 else [str(j) for j in range(count)]
