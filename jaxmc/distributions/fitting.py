"""What the families' `refit` methods share: a safeguard, weighted means, and a root finder."""

from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.arrays import repeat
from .._core.numerics import clip, divide, frozen, real
from .base import AbstractDistribution, uniform_dim
from .weights import effective_size

Family = TypeVar("Family", bound=AbstractDistribution)
Points = Float[Array, "n *point"]
Weights = Float[Array, " n"]
Bracket = tuple[Array, Array]

_PRIOR_POINTS = 64  # of the old proposal, which stand in for those that a sample lacks
_LEAST_SHARE = 1e-3  # of an equal share, so that a component that saw nothing can come back
_BISECTIONS = 30


def enough_points(proposal: AbstractDistribution, n: int) -> float:
    """The effective size above which a sample of `n` points is fitted as it is."""
    return max(min(30 + 4 * uniform_dim(proposal), n / 4), 8)


def safely_refit(proposal: Family, points: Points, weights: Weights) -> Family:
    """Refit a proposal to points with weights of any size and any sum.

    With few effective points, the proposal's own points make up the rest of the weight, as a
    conjugate prior would. With none, or if the fit fails, the proposal stays as it is.
    """
    rows = lambda mask: mask.reshape(-1, *(1,) * len(proposal.shape))
    own = jnp.moveaxis(frozen(proposal).map_chunk(_latin_square(uniform_dim(proposal))), -1, 0)
    counts = (weights > 0) & (jax.vmap(proposal.log_density)(points) > -np.inf)
    points, weights = jnp.where(rows(counts), points, own[:1]), jnp.where(counts, weights, 0.0)
    weights = divide(weights, weights.max())
    size = effective_size(weights)
    prior = jnp.maximum(1 - size / enough_points(proposal, len(weights)), 0) ** 2
    weights = jnp.concatenate(
        [divide(weights, weights.sum()) * (1 - prior), jnp.full(len(own), prior / len(own))]
    )
    fitted = proposal.refit(jnp.concatenate([points, own]), weights)
    _require_alike(fitted, proposal)
    is_usable = size > 0
    for leaf, old in zip(jax.tree.leaves(fitted), jax.tree.leaves(proposal), strict=True):
        if eqx.is_inexact_array(leaf):  # a bound may be infinite from the start
            is_usable &= (jnp.isfinite(leaf) | (leaf == jnp.asarray(old, leaf.dtype))).all()
    centre = fitted.map(jnp.full(proposal.uniform_shape, 0.4))
    is_usable &= jnp.isfinite(centre).all() & (fitted.log_density(centre) > -np.inf)

    def if_usable(new: Array, old: Array) -> Array:
        if not eqx.is_inexact_array(new):
            return old
        return jnp.where(is_usable, new.astype(jnp.result_type(old)), old)

    return jax.tree.map(if_usable, fitted, proposal)


def _latin_square(dim: int) -> Float[Array, "dim points"]:
    midpoints = np.tile(np.arange(0.5, _PRIOR_POINTS) / _PRIOR_POINTS, (dim, 1))
    return jnp.asarray(real(np.random.default_rng(0).permuted(midpoints, axis=1)))


def _require_alike(fitted: object, proposal: AbstractDistribution) -> None:
    outline = lambda q: (jax.tree.structure(q), list(map(np.shape, jax.tree.leaves(q))))
    if outline(fitted) != outline(proposal):
        raise TypeError(
            f"`{type(proposal).__name__}.refit` must return its own class, with arrays of the same "
            f"shapes, but turned {proposal} into {fitted}."
        )


def weighted_mean(values: Points, weights: Weights) -> Float[Array, "*point"]:
    return (values * weights.reshape(-1, *(1,) * (values.ndim - 1))).sum(axis=0)


def mean_and_variance(points: Points, weights: Weights) -> tuple[Array, Array]:
    mean = weighted_mean(points, weights)
    return mean, weighted_mean((points - mean[None]) ** 2, weights)


def pooled(values: Float[Array, "*point"], parameter: Array) -> Array:
    """The mean over the axes that share one value of a parameter, in that parameter's shape."""
    shape = (1,) * (values.ndim - parameter.ndim) + parameter.shape
    shared = tuple(axis for axis, length in enumerate(shape) if length == 1)
    return values.mean(axis=shared).reshape(parameter.shape)


def with_floor(shares: Float[Array, " k"], old: Float[Array, " k"]) -> Float[Array, " k"]:
    """No share becomes zero, which would leave part of the support out for good."""
    return jnp.where(old > 0, clip(shares, _LEAST_SHARE / len(shares), 1), 0.0)


def bisect(score: Callable[[Array], Array], bracket: Bracket) -> Array:
    """Where each element of a log likelihood's gradient falls through zero, or else at an end."""

    def halve(_: Array, bracket: Bracket) -> Bracket:
        low, high = bracket
        rises = score(middle := (low + high) / 2) > 0
        return jnp.where(rises, middle, low), jnp.where(rises, high, middle)

    low, high = repeat(_BISECTIONS, halve, bracket)
    return (low + high) / 2


def bisect_profile(score: Callable, outer: Bracket, inner: Bracket) -> tuple[Array, Array]:
    """Maximise a likelihood of two parameters, by the profile of the one with fewer elements."""
    if outer[0].size > inner[0].size:
        return bisect_profile(lambda b, a: score(a, b)[::-1], inner, outer)[::-1]
    best_inner = lambda a: bisect(lambda b: score(a, b)[1], inner)
    best = bisect(lambda a: score(a, best_inner(a))[0], outer)
    return best, best_inner(best)
