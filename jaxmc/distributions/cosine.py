"""Directions weighted by a power of the cosine, as in rendering."""

import math
from typing import ClassVar, Self

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._core.arrays import on_host
from .._core.checks import as_real, require
from .._core.numerics import open_unit, tiny
from ..domains import Hemisphere
from .base import AbstractDistribution, Traits, as_input
from .fitting import Points, Weights, weighted_mean
from .parameters import Positive


class CosinePower(AbstractDistribution):
    """Directions on the hemisphere with density (m + 1) cos^m θ / (2π), for an exponent m > -1.

    An exponent of 0 is uniform, and 1 is the cosine law of a matte surface.
    """

    _declares_ends: ClassVar[bool] = True
    _order: Positive  # exponent + 1

    def __init__(self, exponent: ArrayLike):
        exponent = as_real("exponent", exponent)
        if exponent.ndim:
            raise ValueError(f"`exponent` must be a scalar, but has shape {exponent.shape}.")
        require(exponent, lambda m: m > -1, "`exponent` must be above -1")
        self._order = Positive(exponent + 1)

    @property
    @on_host
    def exponent(self) -> Float[Array, ""]:
        return self._order.value - 1

    @property
    def shape(self) -> tuple[int, ...]:
        return (3,)

    @property
    def uniform_shape(self) -> tuple[int, ...]:
        return (2,)

    def map(self, u: Float[Array, "2"]) -> Float[Array, "3"]:
        return Hemisphere().map(open_unit(jnp.stack([u[0] ** (1 / self._order.value), u[1]])))

    def log_density(self, x: Float[Array, "3"]) -> Float[Array, ""]:
        log_cosine = jnp.log(jnp.maximum(x[2], tiny()))
        inside = jnp.log(self._order.value / (2 * math.pi)) + self.exponent * log_cosine
        return jnp.where(Hemisphere().contains(x), inside, -jnp.inf)

    @property
    def traits(self) -> Traits:
        return Traits(invertible=True, continuous=True)

    def refit(self, points: Points, weights: Weights) -> Self:
        return type(self)(
            -1 / weighted_mean(jnp.log(jnp.maximum(points[:, 2], tiny())), weights) - 1
        )

    def unmap_point(self, x: Float[Array, "3"], normal: bool = False) -> Float[Array, "2"]:
        cosine, turn = Hemisphere().unmap(x)
        return as_input(jnp.stack([cosine**self._order.value, turn]), normal)
