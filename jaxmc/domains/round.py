"""Spheres, the hemisphere and balls. All three share one map onto directions."""

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from .._core.arrays import to_device, xp
from .._core.checks import MOST_AXES, as_count, as_real, common_shape, require
from .._core.numerics import Scaled, divide, epsilon, frozen, open_unit, real, with_derivative_of
from .base import AbstractDomain
from .simplex import break_stick, join_stick


def _stick_shapes(dim: int) -> Float[Array, " breaks"]:
    return dim / 2 - 1 - real(range(dim // 2 - 1))


def direction(u: Float[Array, " dim-1"], dim: int) -> Float[Array, " dim"]:
    """A uniform unit vector, in closed form and from as few numbers as the sphere has axes.

    The squared lengths of pairs of coordinates are Dirichlet, and each pair has a uniform angle.
    With an odd `dim` the last pair has a third coordinate, whose share is uniform (Archimedes).
    """
    pairs, odd = divmod(dim, 2)
    if dim == 1:
        return real(jnp.where(u < 0.5, -1.0, 1.0))
    lengths = jnp.sqrt(break_stick(u[odd : odd + pairs - 1], _stick_shapes(dim)))
    height = lengths[-1] * (2 * u[:odd] - 1)
    if odd:
        lengths = lengths.at[-1].multiply(2 * jnp.sqrt(u[0] * (1 - u[0])))
    angles = 2 * math.pi * u[-pairs:]
    return jnp.concatenate([lengths * jnp.cos(angles), lengths * jnp.sin(angles), height])


def undo_direction(x: Float[Array, " dim"]) -> Float[Array, " dim-1"]:
    """The inverse of `direction`, for a vector of any length."""
    pairs = len(x) // 2
    if len(x) == 1:
        return real(jnp.where(x < 0, 0.25, 0.75))
    across, along, height = x[:pairs], x[pairs : 2 * pairs], x[2 * pairs :]
    squares = (across**2 + along**2).at[-1].add((height**2).sum())
    heights = (1 + divide(height, jnp.sqrt(squares[-1]))) / 2
    turns = jnp.arctan2(along, across) / (2 * math.pi) % 1
    return open_unit(jnp.concatenate([heights, join_stick(squares, _stick_shapes(len(x))), turns]))


def _on_sphere(x: Float[Array, " dim"]) -> Bool[Array, ""]:
    return jnp.abs((x * x).sum() - 1) <= 64 * epsilon()


def _log_area(dim: int) -> float:
    return math.log(2) + dim / 2 * math.log(math.pi) - math.lgamma(dim / 2)


class Sphere(AbstractDomain):
    """The surface of the unit ball in R^dim, measured by area. `Sphere(2)` is the circle."""

    dim: int = eqx.field(static=True)

    def __init__(self, dim: int):
        self.dim = as_count("dim", dim, most=MOST_AXES)

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.dim,)

    @property
    def uniform_shape(self) -> tuple[int, ...]:
        return (max(self.dim - 1, 1),)

    def map(self, u: Float[Array, " dim-1"]) -> Float[Array, " dim"]:
        return direction(u, self.dim)

    def unmap(self, x: Float[Array, " dim"]) -> Float[Array, " dim-1"]:
        return undo_direction(x)

    def contains(self, x: Float[Array, " dim"]) -> Bool[Array, ""]:
        return _on_sphere(x)

    def scale(self) -> Scaled:
        return Scaled.product(log_constant=_log_area(self.dim))


class Hemisphere(AbstractDomain):
    """The unit vectors of R³ with `x[2] >= 0`, measured by solid angle. `x[2]` is cos θ."""

    @property
    def shape(self) -> tuple[int, ...]:
        return (3,)

    @property
    def uniform_shape(self) -> tuple[int, ...]:
        return (2,)

    def map(self, u: Float[Array, "2"]) -> Float[Array, "3"]:
        sine, angle = jnp.sqrt((1 - u[0]) * (1 + u[0])), 2 * math.pi * u[1]
        return jnp.stack([sine * jnp.cos(angle), sine * jnp.sin(angle), u[0]])

    def unmap(self, x: Float[Array, "3"]) -> Float[Array, "2"]:
        return open_unit(jnp.stack([x[2], jnp.arctan2(x[1], x[0]) / (2 * math.pi) % 1]))

    def contains(self, x: Float[Array, "3"]) -> Bool[Array, ""]:
        return _on_sphere(x) & (x[2] >= 0)

    def scale(self) -> Scaled:
        return Scaled.product(log_constant=math.log(2 * math.pi))


class Ball(AbstractDomain):
    """The solid ball in R^dim.

    Args:
        dim: The number of axes.
        radius: A scalar. At zero every integral is zero.
        center: One value for all axes, or one for each.
    """

    radius: Float[Array, ""]
    center: Float[Array, " dim"]

    def __init__(self, dim: int, radius: ArrayLike = 1, center: ArrayLike | list = 0):
        radius = as_real("radius", radius)
        require(radius, lambda r: r >= 0, "`radius` must not be negative")
        # A traced value cannot raise; NaN makes the estimate's status report it.
        self.radius = to_device(xp.where(radius >= 0, radius, np.nan))
        if self.radius.ndim:
            raise ValueError(f"`radius` must be a scalar, but has shape {self.radius.shape}.")
        center = as_real("center", center)
        shape = common_shape(center=center.shape, dim=(as_count("dim", dim, most=MOST_AXES),))
        self.center = to_device(xp.broadcast_to(center, shape))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.center.shape

    @property
    def _unit(self) -> Float[Array, ""]:
        """The radius, or 1 where that is zero."""
        return xp.where(self.radius == 0, real(1.0), self.radius)

    def map(self, u: Float[Array, " dim"]) -> Float[Array, " dim"]:
        unit = 2 * u - 1 if len(u) == 1 else u[0] ** (1 / len(u)) * direction(u[1:], len(u))
        return self.center + self.radius * unit

    def unmap(self, x: Float[Array, " dim"]) -> Float[Array, " dim"]:
        unit = (x - self.center) / self._unit
        if len(x) == 1:
            return open_unit((unit + 1) / 2)
        enclosed = (unit * unit).sum(keepdims=True) ** (len(x) / 2)
        return open_unit(jnp.concatenate([enclosed, undo_direction(unit)]))

    def contains(self, x: Float[Array, " dim"]) -> Bool[Array, ""]:
        unit = (x - self.center) / self._unit
        rounding = epsilon() * (8 + jnp.abs(self.center).max() / self._unit)
        return (unit * unit).sum() <= (1 + rounding) * xp.sign(self.radius)

    def well_inside(self, x: Float[Array, " dim"]) -> Float[Array, " dim"]:
        reach = self.radius - 4 * epsilon() * (self.radius + jnp.linalg.norm(self.center))
        share = jnp.maximum(reach, 0) / jnp.linalg.norm(x - self.center)
        return jnp.where(share < 1, self.center + share * (x - self.center), x)

    def scale(self) -> Scaled:
        (dim,) = self.shape
        return Scaled.product(xp.broadcast_to(self._unit, (dim,)), _log_area(dim) - math.log(dim))

    def carry(self, x: Float[Array, " dim"]) -> Float[Array, " dim"]:
        unit = frozen((x - self.center) / self._unit)
        return with_derivative_of(x, x + self.center + self.radius * unit)

    def stretch(self) -> Float[Array, ""]:
        ratio = self.radius / frozen(self._unit)
        return with_derivative_of(real(frozen(self.radius) != 0), ratio) ** self.shape[0]
