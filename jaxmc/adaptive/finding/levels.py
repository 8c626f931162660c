"""Following a cut's limit-state function down to zero, as the cross-entropy method does
(Rubinstein, 1999; Kurtz and Song, 2013).

While few points are inside, the population is fitted to the base below a level of that function,
which each round lowers. Only ranks are used, so the function's scale and shape do not matter.
"""

import numpy as np
from jaxtyping import Array, Float

from ..._core.arrays import xp
from ..._core.numerics import divide, real
from ...integrands.cut import is_inside
from ..constants import BELOW_LEVEL, LOG_STEP_FOR_A_RANK, LOG_UNDER_ANY


def guiding_weights(
    log_weights: Float[Array, " n"],
    log_ratio: Array,
    limits: Float[Array, "conditions n"],
    elite: int,
) -> Float[Array, " n"]:
    """The log weights to fit to: those of a level, until an `elite` of points is inside.

    The other points come after these in order, for a component that has none of them.
    """
    rank, inside = real(xp.argsort(xp.argsort(_worst(limits)))), is_inside(limits)
    hits, seen = real(inside).sum(), real(log_weights > -np.inf).sum()
    in_order = LOG_UNDER_ANY - LOG_STEP_FOR_A_RANK * rank
    is_below = inside | (rank < BELOW_LEVEL * len(rank)) & (hits < elite)
    at_level = xp.where(is_below, -log_ratio, in_order)
    # A few points at which `f` is not zero must not be lost among those outside.
    own = xp.where(inside | (seen < elite), log_weights, in_order)
    return xp.where((hits < elite) | (seen == 0), at_level, own)


def _worst(limits: Float[Array, "conditions n"]) -> Float[Array, " n"]:
    """The largest condition, with each in units of its median size."""
    limits = xp.where(xp.isnan(limits), np.inf, limits)
    if len(limits) == 1:
        return limits[0]
    median = xp.sort(xp.abs(limits), axis=1)[:, limits.shape[1] // 2, None]
    return divide(limits, xp.minimum(median, 1e30), limits).max(axis=0)
