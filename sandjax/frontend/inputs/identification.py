"""Finding the coefficients that one or two clusters alone identify.

In an orthonormal design the clusters' Gram matrices sum to the identity. Deleting a set of
clusters loses exactly the directions in which their Gram matrices sum to 1.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float, Int

_FULL = 1 - 1e-9


@dataclass(frozen=True)
class Identification:
    """What deleting clusters does to the rank of the design.

    Attributes:
        directions: orthonormal rows, each lost when one cluster is deleted.
        owners: that cluster, for each direction.
        fragile: whether deleting some one or two clusters loses a direction.
    """

    directions: Float[np.ndarray, "lost p"]
    owners: Int[np.ndarray, " lost"]
    fragile: bool

    def needs(self, contrasts: Float[np.ndarray, "k p"]) -> Bool[np.ndarray, "k lost"]:
        """Which lost directions each contrast depends on."""
        lengths = np.linalg.norm(contrasts, axis=1, keepdims=True)
        return np.abs(contrasts @ self.directions.T) > 1e-7 * lengths

    def lost(self, contrasts: Float[np.ndarray, "k p"]) -> Bool[np.ndarray, " k"]:
        """Which contrasts cannot be estimated without some one cluster."""
        return self.needs(contrasts).sum(axis=1) > 0


def identify(z: Float[np.ndarray, "rows p"], codes: Int[np.ndarray, " rows"]) -> Identification:
    """Examine a design with ZᵀZ = rows × identity. At most 2p clusters need a closer look."""
    heavy = list(_heavy(z, codes, len(z), 0.5 * _FULL))
    lost = [
        (cluster, vector)
        for cluster, shares, vectors in heavy
        for vector in vectors.T[shares > _FULL]
    ]
    fragile = bool(lost) or any(_has_partner(z, codes, *cluster) for cluster in heavy)
    directions = np.array([vector for _, vector in lost]).reshape(-1, z.shape[1])
    return Identification(directions, np.array([owner for owner, _ in lost], dtype=int), fragile)


def _heavy(
    z: Float[np.ndarray, "rows p"], codes: Int[np.ndarray, " rows"], total: float, share: float
) -> Iterator[tuple[int, Float[np.ndarray, " k"], Float[np.ndarray, "p k"]]]:
    """The clusters that hold more than a share of some direction, with their Gram spectra."""
    traces = np.bincount(codes, np.einsum("ij,ij->i", z, z)) / total
    for cluster in np.flatnonzero(traces > share):
        rows = z[codes == cluster]
        if len(rows) < z.shape[1]:
            _, singular, vectors = np.linalg.svd(rows, full_matrices=False)
            shares, vectors = singular**2 / total, vectors.T
        else:
            shares, vectors = np.linalg.eigh(rows.T @ rows / total)
        if shares.max() > share:
            yield int(cluster), shares, vectors


def _has_partner(
    z: Float[np.ndarray, "rows p"],
    codes: Int[np.ndarray, " rows"],
    cluster: int,
    shares: Float[np.ndarray, " k"],
    vectors: Float[np.ndarray, "p k"],
) -> bool:
    """Whether, once this cluster is deleted, another one alone identifies a direction."""
    whitening = np.eye(z.shape[1]) + (vectors * ((1 - shares) ** -0.5 - 1)) @ vectors.T
    others = codes != cluster
    return any(True for _ in _heavy(z[others] @ whitening, codes[others], len(z), 1 - 1e-7))
