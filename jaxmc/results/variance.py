"""The variance of a mean, from the independent units that its layout has.

Controls, and the weight that a ratio is divided by, are first regressed out. A fitted coefficient
is applied only to replicates that it was not fitted on, so it adds no bias.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from .._core.arrays import put, xp
from .._core.linalg import solve
from .._core.numerics import (
    Scaled,
    clip,
    divide,
    epsilon,
    matmul,
    power_of_two,
    real,
    times_power_of_two,
)
from ..engine.integral import Integral
from ..engine.moments import Moments
from ..engine.weights import NOTHING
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
    for length, early in zip(prefixes, moments.prefix_means, strict=True):
        if length:
            share = float(length) / moments.positions[0, 0]
            before = deviations(early / share)
            floor = floors.chance_agreement(observed, (before**2).sum(axis=1), share)
            variance = xp.maximum(
                variance,
                floor * real(floors.on_few_levels(before[:, :_MOST_COMPARED])) if smooth else floor,
            )
    return Spread(variance, matmul(spread, spread.T) if covariance else None, real(count - 1))


def coefficients(
    moments: Moments, integral: Integral, scale: Scaled, orientation: Array
) -> tuple[Float[Array, "replicates outputs auxiliary"], Float[Array, " auxiliary"]]:
    """The multiple of each auxiliary column, and those columns' true means.

    The normalising weight is treated as a control too, which linearises the ratio.
    """
    controls, outputs = integral.integrand.controls, integral.integrand.outputs
    columns, replicates = moments.mean.shape
    if columns == outputs:
        return real(np.zeros((replicates, outputs, 0))), real([])
    exponents = moments.exponent[outputs : outputs + controls.size, 0]
    fixed = controls.given * power_of_two(
        clip(exponents[None] - moments.exponent[:outputs, :1], -40, 40)
    )
    shift = xp.where(exponents == NOTHING, 0.0, -exponents - scale.exponent)
    known = times_power_of_two(controls.integrals * orientation / scale.mantissa, shift)
    if integral.measure.self_normalised:
        pooled = moments.mean.mean(axis=1)
        fixed = xp.concatenate([fixed, divide(pooled[:outputs], pooled[-1])[:, None]], axis=1)
        known = real(np.zeros(columns - outputs))
    multiples = xp.broadcast_to(fixed, (replicates, *fixed.shape))
    if len(fitted := controls.fitted):
        cross = (moments.cross * moments.positions[None]).T[:, :, outputs - columns :][:, :, fitted]
        among, against = cross[:, outputs:], cross[:, :outputs]
        fit = _cross_fit(among[:, fitted], against - matmul(multiples, among))
        multiples = put(multiples, np.s_[:, :, fitted], fit)
    return multiples, known


def _cross_fit(
    among: Float[Array, "replicates k k"], against: Float[Array, "replicates outputs k"]
) -> Float[Array, "replicates outputs k"]:
    """Least-squares coefficients for each replicate, from the products of all the others."""
    others = 1 - real(np.eye(len(among)))
    leave_out = lambda a: matmul(others, a.reshape(len(a), -1)).reshape(a.shape)
    among, against = leave_out(among), leave_out(against)
    spread = xp.sqrt(xp.diagonal(among, axis1=1, axis2=2))
    # Columns are scaled to about 1, so less spread than this is rounding: a constant control.
    inverse = xp.where(spread > 1e3 * epsilon(), divide(1.0, spread), 0.0)[:, None, :]
    # The ridge lets controls repeat one another.
    ridge = 16 * epsilon() * real(np.eye(among.shape[1]))[None]
    correlation = among * inverse * inverse.swapaxes(1, 2) + ridge
    return solve(correlation, (against * inverse).swapaxes(1, 2)).swapaxes(1, 2) * inverse
