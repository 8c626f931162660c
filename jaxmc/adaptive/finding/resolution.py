"""How much of an integral floats cannot reach, as the population's points show it."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from ..._core.arrays import to_host, xp
from ..._core.numerics import divide, epsilon, faint_exp, frozen, matmul, real, tiny
from ...distributions import AbstractDistribution
from ...distributions.base import as_columns
from ...domains import Box
from ..constants import (
    CAPPED_DECAY,
    DIVERGENT_SLIVER,
    LAST_SLIVER,
    LOG_ORDINARY,
    MOST_SLIVERS,
    QUICK_DECAY,
    SHALLOWEST_END,
    SHORTFALL,
    SLOWEST_DECAY,
)
from .population import Points


class Unresolved(NamedTuple):
    """Shares of the integral."""

    beyond: Float[Array, ""]  # extrapolated past the last floats of a tail or a singularity
    coarse: Float[Array, ""]  # on a face, or on the single float where the integrand peaks
    diverges: Bool[Array, ""]


def unresolved(base: AbstractDistribution, points: Points, in_probit: Array) -> Unresolved:
    """`in_probit` says whether the final run's map works there, or in the coarser unit cube."""
    z, x, log_weights, log_ratio, finite = points
    masses = faint_exp(log_weights - xp.maximum(log_weights.max(), -1e30))
    log_values = log_weights + log_ratio
    masses = divide(masses, masses.sum()) * (
        1 - faint_exp(xp.minimum(LOG_ORDINARY - log_values, 0))
    )
    x, on_face = x.reshape(-1, len(masses)), np.zeros((1, len(masses)), bool)
    if isinstance(base.support, Box) and x.shape == z.shape:
        box = as_columns(frozen(to_host(base.support)))
        on_face = xp.minimum(x - box.low, box.high - x) < 4 * (epsilon() * xp.abs(x) + tiny())
    deepest = 1e30 if base.traits.gaussian_base else -math.log(tiny()) - 2
    beyond, diverges = _beyond(z, masses, on_face, finite, deepest)

    coarse = (masses * real(on_face).max(axis=0)).sum()
    if base.traits.fills_support:
        peak = xp.argmax(log_values - (z * z).sum(axis=0) / 2)
        # A map of the unit cube has no finer steps than this, even near zero.
        near = xp.abs(z - z[:, peak, None]) < epsilon() * real(~in_probit)
        ties = real(xp.concatenate([x == x[:, peak, None], near]))
        coarse = xp.maximum(
            coarse, xp.where(ties.sum(axis=1) > 2, matmul(ties, masses), 0.0).max() / 2
        )
    return Unresolved(beyond, coarse, diverges)


def _beyond(z: Array, masses: Array, on_face: Array, finite: Array, deepest: float) -> tuple:
    """A power law has masses in geometric progression in equal bands of depth, which is -log of the
    base's tail probability. So at each end of each axis, the last two bands predict the rest."""
    depth = z * z / 2 + xp.log1p(xp.abs(z)) + 0.7  # by Mills's ratio
    lost = on_face | (~finite[None] & (depth == depth.max(axis=0, keepdims=True)))
    depth = xp.stack([xp.where(z < 0, depth, 0.0), xp.where(z > 0, depth, 0.0)])
    end = xp.where(lost[None] & (depth > 0), depth, deepest).min(axis=2).clip(max=deepest)
    past = lambda share: matmul(real(depth > share * end[..., None]), masses)
    tails = xp.stack([past(share) for share in (0.25, 0.5, 0.75, 1.0)])
    (early, middle, late), edge = tails[:-1] - tails[1:], past(LAST_SLIVER)
    rest = lambda band, decay: band * decay / (1 - decay)
    beyond = rest(late, xp.minimum(divide(late, middle, 1.0), CAPPED_DECAY))
    # Where the decay is quick, the last band has too few points to measure it.
    decay = divide(middle, early, 1.0)
    goes_on = (decay < QUICK_DECAY) & (late > decay * middle / SHORTFALL)
    beyond = xp.maximum(
        beyond, xp.where(goes_on, rest(middle * decay, xp.minimum(decay, QUICK_DECAY)), 0.0)
    )
    # If points went past the end, they also show whether the integrand had faded before it.
    beyond = xp.where(end < deepest, xp.minimum(beyond, MOST_SLIVERS * edge), beyond)
    diverges = (late >= SLOWEST_DECAY * middle) & (edge > DIVERGENT_SLIVER) & (end > SHALLOWEST_END)
    return beyond.sum(), diverges.any()
