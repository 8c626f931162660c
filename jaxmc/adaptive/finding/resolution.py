"""How much of an integral floats cannot reach, as the population's points show it."""

import math

import numpy as np
from jaxtyping import Array, Bool

from ..._core.arrays import to_host, xp
from ..._core.numerics import divide, epsilon, faint_exp, frozen, log_abs, matmul, real, real_dtype
from ..._core.tables import top_k
from ...distributions import AbstractDistribution
from ...distributions.base import as_columns
from ...domains import Box
from ...results.survey import Kind, Places
from ..constants import (
    CAPPED_DECAY,
    DIVERGENT_SLIVER,
    LAST_SLIVER,
    LOG_ORDINARY,
    MOST_SLIVERS,
    QUICK_DECAY,
    SENTINEL_DEPTH,
    SHALLOWEST_END,
    SHORTFALL,
    SLOWEST_DECAY,
    WITNESSES,
)
from .population import Points


def unresolved(
    base: AbstractDistribution, points: Points, in_probit: Array, dtype: np.dtype
) -> tuple[Places, Bool[Array, ""]]:
    """The shares that floats of this type cannot resolve, and whether the integral diverges.

    `in_probit` says whether the final run's map works there, or in the coarser unit cube.
    """
    z, x, log_weights, log_ratio, finite = points
    step, tiny = float(np.finfo(dtype).eps), float(np.finfo(dtype).tiny)
    masses, heights = _masses_and_heights(log_weights, log_ratio)
    log_values = log_weights + log_ratio
    masses *= 1 - faint_exp(xp.minimum(LOG_ORDINARY - log_values, 0))
    x, on_face = real(x.astype(dtype)).reshape(-1, len(masses)), np.zeros((1, len(masses)), bool)
    if isinstance(base.support, Box) and x.shape == z.shape:
        box = as_columns(frozen(to_host(base.support)))
        on_face = xp.minimum(x - box.low, box.high - x) < 4 * (step * xp.abs(x) + tiny)
    beyond, nearness, diverges = _beyond(z, masses, on_face, finite, _deepest(base, dtype))

    coarse = masses * real(on_face).max(axis=0)
    if base.traits.fills_support:
        peak = xp.argmax(log_values - (z * z).sum(axis=0) / 2)
        # A map of the unit cube has no finer steps than this, even near zero.
        near = xp.abs(z - z[:, peak, None]) < step * real(~in_probit)
        ties = real(xp.concatenate([x == x[:, peak, None], near]))
        tied = xp.where(ties.sum(axis=1) > 2, matmul(ties, masses), 0.0) / 2
        coarse = xp.where(tied.max() > coarse.sum(), ties[xp.argmax(tied)] * masses / 2, coarse)

    def places(kind: Kind, share: Array, merits: Array) -> Places:
        """The points of most merit stand for all of a share."""
        merits, best = top_k(xp.maximum(merits, -1e30), WITNESSES)
        parts = xp.exp(merits - merits.max())
        shares, is_lower = share * parts / parts.sum(), dtype != real_dtype()
        return Places.of(kind, z[:, best], heights[best], shares, in_float32=is_lower)

    both = [
        places(Kind.beyond, beyond, nearness),
        places(Kind.coarse, coarse.sum(), log_abs(coarse)),
    ]
    return Places.joined(both), diverges


def last_floats(base: AbstractDistribution, points: Points, dtype: np.dtype) -> list[Places]:
    """Places just short of where floats end, on the axes along which the mass goes furthest.

    A proposal may take another integrand's tail that far, and its height there shows what is left.
    """
    if base.traits.gaussian_base:
        return []
    z, _, log_weights, log_ratio, _ = points
    masses, heights = _masses_and_heights(log_weights, log_ratio)
    mean = matmul(z, masses)
    spread = xp.sqrt(matmul((z - mean[:, None]) ** 2, masses))
    ends = top_k(xp.concatenate([spread - mean, spread + mean]), min(2 * len(z), WITNESSES))[1]
    axes, far = ends % len(z), math.sqrt(2 * SENTINEL_DEPTH * _deepest(base, dtype))
    peak = xp.argmax(heights - (z * z).sum(axis=0) / 2)
    is_moved = np.arange(len(z), dtype=axes.dtype)[:, None] == axes[None]
    moved = xp.where(is_moved, xp.where(ends < len(z), -far, far)[None], z[:, peak, None])
    # The height at the peak, over that of the marginal on the axis, which is taken to be normal.
    across = heights[peak] - z[axes, peak] ** 2 / 2 + log_abs(spread[axes])
    # A tail that is slow enough to matter holds its density times about a quarter of its depth.
    depth, nothing = _depth(real(far)), xp.zeros_like(across) + epsilon() ** 2
    holds_nothing = across + depth - xp.log(depth / 4) + xp.log(nothing)
    return [Places.of(Kind.end, moved, holds_nothing, nothing, in_float32=dtype != real_dtype())]


def _masses_and_heights(log_weights: Array, log_ratio: Array) -> tuple[Array, Array]:
    """Each point's share of the integral, and the log of the integrand over its mean."""
    relative = log_weights - xp.maximum(log_weights.max(), -1e30)
    masses = faint_exp(relative)
    log_mean = xp.log(xp.maximum(masses.sum(), 1) / len(masses))
    return divide(masses, masses.sum()), relative + log_ratio - log_mean


def _depth(z: Array) -> Array:
    return z * z / 2 + xp.log1p(xp.abs(z)) + 0.7  # by Mills's ratio


def _deepest(base: AbstractDistribution, dtype: np.dtype) -> float:
    """Only a Gaussian's map goes on where tail probabilities underflow."""
    return 1e30 if base.traits.gaussian_base else -math.log(np.finfo(dtype).tiny) - 2


def _beyond(z: Array, masses: Array, on_face: Array, finite: Array, deepest: float) -> tuple:
    """A power law has masses in geometric progression in equal bands of depth, which is -log of the
    base's tail probability. So at each end of each axis, the last two bands predict the rest.

    Returns that share, how near each point is to the ends that hold it, and whether it diverges.
    """
    depth = _depth(z)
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
    is_short = (depth < end[..., None]) & (masses > 0)[None, None]
    nearness = xp.where(is_short, (log_abs(beyond) - end)[..., None] + depth, -np.inf)
    return beyond.sum(), nearness.max(axis=(0, 1)), diverges.any()
