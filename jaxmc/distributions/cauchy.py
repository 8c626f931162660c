import math

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .base import AbstractSeparable, Traits
from .parameters import AbstractLocationScale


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

    def _quantile(self, below: Array, above: Array) -> Array:
        distance = self.scale / jnp.tan(math.pi * jnp.minimum(below, above))
        return self.loc + jnp.where(below < above, -distance, distance)

    def _cdf(self, x: Array) -> Array:
        return jnp.arctan2(self.scale, self.loc - x) / math.pi

    def log_density(self, x: Float[Array, "*point"]) -> Float[Array, ""]:
        z = (x - self.loc) / self.scale
        return -(2 * jnp.log(jnp.hypot(1.0, z)) + jnp.log(math.pi * self.scale)).sum()
