"""A broad distribution on a model's parameters, by way of their unconstrained coordinates."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core.numerics import frozen, with_derivative_of, zeros_with_derivative_of
from .._core.packing import Packing
from .._core.traces.traced import Traced
from ..domains import Box
from .base import AbstractDistribution, Traits, over_points
from .uniform import Reference


def log_base_measures(w: Float[Array, " dim"], side: Array, unit: Array) -> Float[Array, " dim"]:
    """The log density of `unit * w` in each unconstrained coordinate of a `Constrained`.

    Where `side` is -1 or 1, the probability on that side of `w` takes the density's place.
    """
    line = Reference(Box(-math.inf, math.inf))
    log_density = jax.vmap(line._log_density_inside)(w) - jnp.log(unit)
    return jnp.where(side == 0, log_density, jnp.log(jax.vmap(line.unmap_point)(-side * w)))


class Constrained(AbstractDistribution):
    """The image under a bijection of what the whole space is sampled with by default.

    Attributes:
        constrain: From unconstrained coordinates to a flat point.
        unconstrain: Its inverse, the log Jacobian of `constrain`, and whether the point is valid.
    """

    constrain: Traced
    unconstrain: Traced
    _packing: Packing = eqx.field(static=True)
    _dim: int = eqx.field(static=True)

    @property
    def _space(self) -> Reference:
        return Reference(Box(-math.inf, math.inf, dim=self._dim))

    @property
    def shape(self) -> tuple[int, ...]:
        return (self._packing.size,)

    @property
    def uniform_shape(self) -> tuple[int, ...]:
        return (self._dim,)

    @property
    def packing(self) -> Packing:
        return self._packing

    @property
    def traits(self) -> Traits:
        return Traits(invertible=True, continuous=True)

    def map(self, u: Float[Array, " dim"]) -> Float[Array, " size"]:
        return self.constrain(self._space.map(u))

    def map_chunk(self, u: Float[Array, "dim n"], normal: bool = False) -> Array:
        return over_points(self.constrain)(self._space.map_chunk(u, normal))

    def _log_density_inside(self, x: Float[Array, " size"]) -> Float[Array, ""]:
        y, log_jacobian, _ = self.unconstrain(x)
        return self._space._log_density_inside(y) - log_jacobian

    def log_density(self, x: Float[Array, " size"]) -> Float[Array, ""]:
        log_density, is_valid = self._log_density_inside(x), self.unconstrain(x)[2]
        return jnp.where(is_valid & jnp.isfinite(log_density), log_density, -jnp.inf)

    def unmap_point(self, x: Float[Array, " size"], normal: bool = False) -> Array:
        return self._space.unmap_point(self.unconstrain(x)[0], normal)

    def follow_support(self, x: Float[Array, " size"]) -> tuple[Array, Float[Array, ""]]:
        moved = with_derivative_of(x, self.constrain(frozen(self.unconstrain(x)[0])))
        return moved, 1 + zeros_with_derivative_of(self.unconstrain(moved)[1])

    def _follow_density(self, x: Float[Array, " size"]) -> tuple[Array, Float[Array, ""]]:
        # The two derivatives cancel, but near a bound their rounding errors would not.
        return self.follow_support(x)[0], frozen(self.log_density(x))
