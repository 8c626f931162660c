"""The simplex, and the stick-breaking map onto it, which directions use too."""

import math

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._core.checks import MOST_AXES, as_count
from .._core.numerics import Scaled, divide, epsilon, none_positive, open_unit, real, running_sum
from .base import AbstractDomain


def break_stick(u: Float[Array, " k"], shapes: Float[Array, " k"]) -> Float[Array, " k+1"]:
    """Pieces of a unit stick. Each break takes a Beta(1, shape) share of what is left."""
    log_kept = jnp.log1p(-u) / shapes
    left = jnp.exp(jnp.concatenate([jnp.zeros(1), running_sum(log_kept)]))
    return left * jnp.concatenate([-jnp.expm1(log_kept), jnp.ones(1)])


def join_stick(pieces: Float[Array, " k+1"], shapes: Float[Array, " k"]) -> Float[Array, " k"]:
    """The inverse of `break_stick`."""
    left = running_sum(pieces[::-1])[::-1]
    share = jnp.clip(divide(pieces, left)[:-1], 0, 1)
    return open_unit(-jnp.expm1(shapes * jnp.log1p(-share)))


class Simplex(AbstractDomain):
    """The points of R^dim with no negative coordinate and a sum of at most 1.

    Its volume is 1/dim!.
    """

    dim: int = eqx.field(static=True)

    def __init__(self, dim: int):
        self.dim = as_count("dim", dim, most=MOST_AXES)

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.dim,)

    def map(self, u: Float[Array, " dim"]) -> Float[Array, " dim"]:
        return break_stick(u, real(range(self.dim, 0, -1)))[:-1]

    def unmap(self, x: Float[Array, " dim"]) -> Float[Array, " dim"]:
        pieces = jnp.append(x, jnp.maximum(1 - x.sum(), 0))
        return join_stick(pieces, real(range(self.dim, 0, -1)))

    def contains(self, x: Float[Array, " dim"]) -> Bool[Array, ""]:
        return none_positive(-x) & (x.sum() <= 1 + 4 * epsilon())

    def well_inside(self, x: Float[Array, " dim"]) -> Float[Array, " dim"]:
        return x * jnp.minimum((1 - 4 * epsilon()) / x.sum(), 1)

    def scale(self) -> Scaled:
        return Scaled.product(log_constant=-math.lgamma(self.dim + 1))
