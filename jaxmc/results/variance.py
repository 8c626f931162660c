"""The variance of a mean, from the independent units that its layout has."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from .._core.arrays import xp
from .._core.numerics import divide, matmul, real
from ..engine.moments import Moments
from ..samplers import Layout
from . import floors

_MOST_COMPARED = 256  # replicates, each with every other


class Spread(NamedTuple):
    variance: Float[Array, " outputs"]
    covariance: Float[Array, "outputs outputs"] | None
    dof: Float[Array, ""]


def from_positions(
    moments: Moments,
    layout: Layout,
    b: Float[Array, "replicates outputs auxiliary"],
    covariance: bool,
) -> Spread:
    """From the noise of single points or pairs, less `b` times the auxiliary columns'."""
    outputs, auxiliary = b.shape[1:]
    variance = moments.variance[:outputs].T
    matrix = moments.cross.T[:, :outputs, :outputs] if covariance else None
    if auxiliary:
        cross = moments.cross.T[:, :, -auxiliary:]
        gain = 2 * cross[:, :outputs] - matmul(b, cross[:, outputs:])
        variance = xp.maximum(variance - (b * gain).sum(axis=2), floors.cancellation(variance))
        if matrix is not None:
            gained = matmul(b, gain.swapaxes(1, 2))
            matrix = matrix - (gained + gained.swapaxes(1, 2)) / 2
    dof = moments.positions[0, 0] - (0 if layout.error_from == "pair differences" else 1)
    factor = divide(1.0, dof * layout.replicates**2)
    variance = xp.where(dof > 0, variance.sum(axis=0) * factor, np.inf)
    return Spread(variance, None if matrix is None else matrix.sum(axis=0) * factor, dof * len(b))


def from_replicates(
    moments: Moments, prefixes: np.ndarray, residuals: Callable, covariance: bool, smooth: bool
) -> Spread:
    """From the spread of whole replicates, whose means `residuals` turns into the outputs'.

    `smooth` says that they are lattices, and that the integrand is not known to jump.
    """
    count = moments.mean.shape[1]

    def deviations(means: Array) -> Array:
        shifted = residuals(means) - residuals(means)[:, :1]
        return (shifted - shifted.mean(axis=1, keepdims=True)) / (count * (count - 1)) ** 0.5

    spread = deviations(moments.mean)
    variance = observed = (spread * spread).sum(axis=1)
    for length, early in zip(prefixes, moments.early, strict=True):
        if length:
            share = float(length) / moments.positions[0, 0]
            before = deviations(early / share)
            floor = floors.chance_agreement(observed, (before**2).sum(axis=1), share)
            variance = xp.maximum(
                variance,
                floor * real(floors.on_few_levels(before[:, :_MOST_COMPARED])) if smooth else floor,
            )
    return Spread(variance, matmul(spread, spread.T) if covariance else None, real(count - 1))
