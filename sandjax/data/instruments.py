"""The instruments of `y ~ w + [x ~ z]`, and the strength of their first stage."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from ..errors import InputError, counted, listing
from .basis import orthonormalise, triangle_of

INSTRUMENTS = "(instruments)"
Matrix = Float[np.ndarray, "rows _"]


class FirstStage(NamedTuple):
    """The instruments that are not covariates, and a row of strengths for each endogenous one."""

    excluded: list[str]
    table: pd.DataFrame


def instrument(
    design: tuple[Matrix, Sequence[str]],
    instruments: tuple[Matrix, Sequence[str]],
    codes: Int[np.ndarray, " rows"],
    weights: Float[np.ndarray, " rows"] | None,
    absorbed: bool,
) -> tuple[Matrix, Float[np.ndarray, "p p"], Matrix, FirstStage]:
    """The design's orthonormal basis and its transform, then the instruments' basis.

    Both bases start with the exogenous columns, which are those that the instruments span.
    """
    (x, names), basis = design, orthonormalise(*instruments)[0]
    # Householder's triangle shows what is spanned to rounding, even a calendar year and its square.
    endogenous, width = ~np.isin(names, instruments[1]), basis.shape[1]
    triangle = triangle_of(np.column_stack([instruments[0], x[:, endogenous]]))[:, width:]
    unexplained = np.linalg.norm(triangle[width:], axis=0)
    endogenous[endogenous] = unexplained > 1e-12 * np.linalg.norm(triangle, axis=0)
    excluded, chosen = [n for n in instruments[1] if n not in names], np.array(names)[endogenous]
    if not endogenous.any():
        raise InputError("The instruments hold the very terms that they are for. Remove those.")
    if width < x.shape[1]:
        raise InputError(
            f"{listing(chosen)} need {counted(len(chosen), 'instrument')} or more, and have "
            f"{listing(excluded) or 'none'}. Add instruments, or move terms out of the brackets."
        )
    order, count = np.argsort(endogenous, kind="stable"), int((~endogenous).sum())
    z, transform = orthonormalise(x[:, order], [names[int(j)] for j in order])
    beside = basis @ np.linalg.svd(basis.T @ z[:, :count])[0][:, count:]
    basis = np.column_stack([z[:, :count], beside])
    weighted, covariates = basis, x[:, endogenous]
    if weights is not None:
        root = np.sqrt(weights)[:, None]
        weighted, covariates = orthonormalise(root * basis, instruments[1])[0], root * covariates
    table = _strengths(covariates, weighted / len(x) ** 0.5, count, codes, absorbed)
    first = FirstStage(excluded, table.set_axis(pd.Index(chosen, name="term")))
    return z, transform[np.argsort(order)], basis, first


def _strengths(
    x: Matrix, basis: Matrix, exogenous: int, codes: np.ndarray, absorbed: bool
) -> pd.DataFrame:
    """Montiel Olea and Pflueger's effective F, which for one instrument is the cluster-robust F.

    Among several endogenous columns, each is first regressed on the others by two-stage least
    squares, as in Sanderson and Windmeijer's conditional F. Effects that were `absorbed` lie
    within the clusters, and so together use up one degree of freedom.
    """
    (rows, count), clusters, z = basis.shape, codes.max() + 1, basis[:, exogenous:]
    x = x - basis[:, :exogenous] @ (basis[:, :exogenous].T @ x)
    slopes, found = z.T @ x, []
    for j in range(x.shape[1]):
        others = np.arange(x.shape[1]) != j
        part = x[:, j] - x[:, others] @ np.linalg.lstsq(slopes[:, others], slopes[:, j])[0]
        errors = part - z @ (slope := z.T @ part)
        noise = sum((np.bincount(codes, column * errors) ** 2).sum() for column in z.T)
        noise *= clusters / max(clusters - 1, 1) * (rows - 1) / (rows - count - absorbed)
        noise *= 1 - others.sum() / z.shape[1]
        found.append({"F": slope @ slope / noise, "partial_r2": slope @ slope / (part @ part)})
    return pd.DataFrame(found)
