"""Distributions that a domain gives by its own map, and what those on a box share."""

from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.arrays import in_jax
from .._core.checks import require
from .._core.numerics import frozen
from ..domains import AbstractDomain, Ball, Box
from ..domains.region import require_known_measure
from .base import AbstractDistribution, AbstractSeparable, Traits, as_columns, over_points
from .fitting import Points, Weights


def require_box(box: object, *, finite: bool = False) -> None:
    """Raise unless `box` is a box that can hold a density."""
    if not isinstance(box, Box):
        raise TypeError(f"`box` must be a `jaxmc.Box`, but got {box!r}.")
    bounds = [box.lower, box.upper]
    require(bounds, lambda b: b[0] != b[1], "A distribution needs a box with some volume")
    if finite:
        require(bounds, np.isfinite, "A uniform distribution needs finite bounds")


def require_fits(box: Box, **parameters: Array) -> None:
    for name, value in parameters.items():
        if value.shape not in ((), box.shape):
            raise ValueError(
                f"`{name}` must be a scalar or have the shape of `box`, {box.shape}, "
                f"but has shape {value.shape}."
            )


def _carried_density(q: AbstractDistribution, support: AbstractDomain, x: Array) -> tuple:
    """A point that moves with the support never crosses its edge."""
    x, stretch = q.follow_support(x)
    inside = frozen(support.contains(x))
    return x, jnp.where(inside, q._log_density_inside(x), -jnp.inf) + jnp.log(stretch)


class AbstractOnBox(AbstractSeparable):
    """Independent axes, with a density that is positive on a box and zero outside it."""

    box: eqx.AbstractVar[Box]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.box.shape

    @property
    def support(self) -> Box:
        return self.box

    @property
    def traits(self) -> Traits:
        return Traits(invertible=True, fills_support=True, continuous=True)

    def log_density(self, x: Float[Array, "*point"]) -> Float[Array, ""]:
        return jnp.where(self.box.contains(x), self._log_density_inside(x), -jnp.inf)

    def _follow_density(self, x: Float[Array, "*point"]) -> tuple[Array, Float[Array, ""]]:
        return _carried_density(self, self.box, x)


class AbstractOnDomain(AbstractDistribution):
    """The distribution of a domain's own map."""

    domain: AbstractDomain

    @property
    def shape(self) -> tuple[int, ...]:
        return self.domain.shape

    @property
    def uniform_shape(self) -> tuple[int, ...]:
        return self.domain.uniform_shape

    @property
    def support(self) -> AbstractDomain:
        return self.domain

    def map(self, u: Float[Array, "*uniform"]) -> Float[Array, "*point"]:
        return self.domain.map(u)

    def log_density(self, x: Float[Array, "*point"]) -> Float[Array, ""]:
        return jnp.where(self.domain.contains(x), self._log_density_inside(x), -jnp.inf)

    def _follow_density(self, x: Float[Array, "*point"]) -> tuple[Array, Float[Array, ""]]:
        return _carried_density(self, self.domain, x)

    def _log_density_inside(self, x: Float[Array, "*point"]) -> Float[Array, ""]:
        distortion = self.domain.log_distortion(x)
        return -self.domain.scale().log() - (0.0 if distortion is None else distortion)

    @property
    def traits(self) -> Traits:
        return Traits(invertible=True, fills_support=True, continuous=True)

    def map_chunk(self, u: Float[Array, "dim n"], normal: bool = False) -> Array:
        by_axis = isinstance(self.domain, Box) and self.shape
        domain = as_columns(self.domain) if by_axis else self.domain
        place = domain.map_normal if normal else domain.map
        if isinstance(domain, Box) and not in_jax(u):
            return place(u.reshape(*self.uniform_shape, -1))
        return place(u) if by_axis else over_points(place)(u.reshape(*self.uniform_shape, -1))

    def refit(self, points: Points, weights: Weights) -> Self:
        return self

    def unmap_point(self, x: Float[Array, "*point"], normal: bool = False) -> Array:
        return self.domain.unmap_normal(x) if normal else self.domain.unmap(x)


class Reference(AbstractOnDomain):
    """What a domain is sampled with by default: uniform, with heavy tails on infinite sides."""


class Uniform(AbstractOnDomain):
    """The uniform distribution on a domain of finite measure."""

    def __check_init__(self) -> None:
        if not isinstance(self.domain, AbstractDomain):
            raise TypeError(f"`domain` must be a domain such as a `Box`, but got {self.domain!r}.")
        require_known_measure("domain", self.domain)
        if isinstance(self.domain, Box):
            require_box(self.domain, finite=True)
        if isinstance(self.domain, Ball):
            require(self.domain.radius, lambda r: r > 0, "A distribution needs a positive `radius`")
