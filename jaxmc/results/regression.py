"""How much of each control, and of the normalising weight, to take from each output."""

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
from ..engine.moments import Moments
from ..engine.weights import NOTHING
from ..problem.problem import Problem


def coefficients(
    moments: Moments, problem: Problem, scale: Scaled, orientation: Array
) -> tuple[Float[Array, "replicates outputs auxiliary"], Float[Array, " auxiliary"]]:
    """The multiple of each auxiliary column, and those columns' true means.

    The normalising weight is treated as a control too, which linearises the ratio.
    """
    controls, outputs, (columns, replicates) = problem.controls, problem.outputs, moments.mean.shape
    if columns == outputs:
        return real(np.zeros((replicates, outputs, 0))), real([])
    exponents = moments.exponent[outputs : outputs + controls.size, 0]
    fixed = controls.given * power_of_two(
        clip(exponents[None] - moments.exponent[:outputs, :1], -40, 40)
    )
    shift = xp.where(exponents == NOTHING, 0.0, -exponents - scale.exponent)
    known = times_power_of_two(controls.integrals * orientation / scale.mantissa, shift)
    if problem.normalised:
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
