"""The Cauchy distribution, a proposal for heavy tails."""

import math
from typing import Self

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._core.arrays import repeat
from .base import AbstractSeparable, Traits
from .fitting import Points, Weights, pooled, weighted_mean
from .parameters import AbstractLocationScale

_EM_STEPS = 32


class Cauchy(AbstractLocationScale, AbstractSeparable):
    """Independent Cauchy axes. Points have the shape that `loc` and `scale` broadcast to."""

    def __init__(self, loc: ArrayLike | list, scale: ArrayLike | list):
        self._place(loc, scale)

    @property
    def shape(self) -> tuple[int, ...]:
        return self._broadcast_shape

    @property
    def traits(self) -> Traits:
        return Traits(invertible=True, fills_support=True, continuous=True)

    def refit(self, points: Points, weights: Weights) -> Self:
        """By the EM algorithm, in the faster form of Kent, Tyler and Vardi (1994)."""
        widened = lambda parameter: jnp.broadcast_to(parameter, self.shape)

        def step(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            loc, scale = state
            offsets = (points - widened(loc)[None]) / widened(scale)[None]
            pulls = 1 / (1 + offsets**2)
            pull, move = weighted_mean(pulls, weights), weighted_mean(pulls * offsets, weights)
            shift = pooled(move / scale, loc) / pooled(pull / scale**2, loc)
            squares = weighted_mean(pulls * (offsets - widened(shift / scale)[None]) ** 2, weights)
            return loc + shift, scale * jnp.sqrt(pooled(squares, scale) / pooled(pull, scale))

        return type(self)(*repeat(_EM_STEPS, step, (self.loc, self.scale)))

    def _quantile(self, below: Array, above: Array) -> Array:
        distance = self.scale / jnp.tan(math.pi * jnp.minimum(below, above))
        return self.loc + jnp.where(below < above, -distance, distance)

    def _cdf(self, x: Array) -> Array:
        return jnp.arctan2(self.scale, self.loc - x) / math.pi

    def log_density(self, x: Float[Array, "*point"]) -> Float[Array, ""]:
        z = (x - self.loc) / self.scale
        return -(2 * jnp.log(jnp.hypot(1.0, z)) + jnp.log(math.pi * self.scale)).sum()
