"""Checking that another library's sampler follows its own density."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._core.arrays import xp
from .._core.normal import normal_quantile
from .._core.numerics import divide, frozen, real
from .._core.threefry import Words, substream, uniforms
from ..distributions import AbstractDistribution, External
from ..distributions.base import over_points, uniform_dim
from ..engine.batches import in_batches

_POINTS = 2**14
_BATCH = 2**12
_MOST_SIGMAS = 6.0


def disagrees(proposal: AbstractDistribution, words: Words) -> Bool[Array, ""]:
    """Whether any `External` in the proposal fails the test."""
    is_external = lambda node: isinstance(node, External)
    parts = [n for n in jax.tree.leaves(frozen(proposal), is_external) if is_external(n)]
    verdict = np.False_
    for part in parts:
        if len(part.shape) <= 1:
            verdict |= _drifts(part, words)
    return verdict


def _drifts(q: External, words: Words) -> Bool[Array, ""]:
    """A Metropolis step leaves a sample of the density as it is, and moves any other toward it."""
    index = np.arange(_POINTS, dtype=np.uint32)
    x, log_q = in_batches(_draw, q, uniforms(words, uniform_dim(q), index), _BATCH)
    x = x.reshape(-1, _POINTS)
    centre = xp.median(x[:, :256], axis=1, keepdims=True)
    spread = xp.median(xp.abs(x[:, :256] - centre), axis=1, keepdims=True)
    noise = real(normal_quantile(uniforms(substream(words, 1), len(x), index)))
    moved = x + 2 * spread * noise / len(x) ** 0.5
    log_moved = in_batches(_log_density, q, moved.reshape(*q.shape, -1), _BATCH)
    chance = xp.nan_to_num(xp.exp(xp.minimum(log_moved - log_q, 0)))

    def features(x: Array) -> Float[Array, "features n"]:
        place = xp.tanh(divide(x - centre, 3 * spread))
        return xp.concatenate([place, place**2, (place**2).mean(axis=0, keepdims=True)])

    drift = chance[None] * (features(moved) - features(x))
    drifts = xp.abs(drift.mean(axis=1)) > _MOST_SIGMAS * drift.std(axis=1) / _POINTS**0.5
    # Whole numbers, a simplex and a sphere have no density in the space around them.
    is_fixed = lambda row: row.std() < 1e-4 * xp.abs(row).mean()
    thin = (x == xp.round(x)).all() | is_fixed(x.sum(axis=0)) | is_fixed((x * x).sum(axis=0))
    return drifts.any() & ~thin


def _draw(q: External, u: Array) -> tuple[Array, Array]:
    return q.draw_chunk(jnp.asarray(u))


def _log_density(q: External, x: Array) -> Array:
    return over_points(q.log_density)(x)
