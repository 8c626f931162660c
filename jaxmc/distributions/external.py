"""Distributions of NumPyro, Distrax and FlowJAX. None of them is imported here."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._normal import normal_cdf, normal_quantile
from .._numerics import matmul, open_unit, real
from ..domains import Box
from .base import AbstractDistribution, Traits

_SEED_NUMBERS = 4  # uniform numbers per point that seed a library's own sampler, 16 bits each


def _is_a(value: Any, library: str, *names: str) -> bool:
    return any(
        cls.__module__.partition(".")[0] == library and cls.__name__ in names
        for cls in type(value).__mro__
    )


class External(AbstractDistribution):
    """A NumPyro, Distrax or FlowJAX distribution, as a proposal or a target.

    A point has the shape `batch_shape + event_shape`, and batch axes are independent. Where the
    library offers an inverse distribution function, or a bijection from a base that has one, any
    sampler works. Otherwise only `IID` does, and the others say so.
    """

    distribution: Any
    _shape: tuple[int, ...] = eqx.field(static=True)
    _mapped: bool = eqx.field(static=True)

    def __init__(self, distribution: Any):
        if _is_a(distribution, "flowjax", "AbstractDistribution"):
            if distribution.cond_shape is not None:
                raise ValueError("`distribution` is conditional. Fix its condition first.")
            self._shape = tuple(distribution.shape)
        elif any(_is_a(distribution, name, "Distribution") for name in ("numpyro", "distrax")):
            self._shape = (*distribution.batch_shape, *distribution.event_shape)
        else:
            raise TypeError(
                "`distribution` must come from NumPyro, Distrax or FlowJAX, but got a "
                f"{type(distribution).__name__}. For others, subclass `AbstractDistribution`."
            )
        self.distribution = distribution
        try:
            jax.eval_shape(lambda: _transport(distribution, jnp.full(self._shape, 0.5)))
            self._mapped = True
        except (NotImplementedError, ImportError):  # some inverses need an optional package
            self._mapped = False

    @property
    def shape(self) -> tuple[int, ...]:
        return self._shape

    @property
    def uniform_shape(self) -> tuple[int, ...]:
        return self._shape if self._mapped else (_SEED_NUMBERS,)

    @property
    def support(self) -> Box | None:
        if math.prod(self._shape) != (self._shape or (1,))[0]:
            return None
        low, high = _bounds(self.distribution)
        if low is None and high is None:
            return None
        low, high = (-math.inf if low is None else low), (math.inf if high is None else high)
        return Box(low, high, *self._shape[:1])

    def map(self, u: Float[Array, "*uniform"]) -> Float[Array, "*point"]:
        if self._mapped:
            return real(_transport(self.distribution, u))
        halves = (u * 65536).astype(jnp.uint32)
        key = jax.random.wrap_key_data((halves[:2] << 16) | halves[2:], impl="threefry2x32")
        if _is_a(self.distribution, "distrax", "Distribution"):
            return real(self.distribution.sample(seed=key))
        return real(self.distribution.sample(key))

    def log_density(self, x: Float[Array, "*point"]) -> Float[Array, ""]:
        if not _is_a(self.distribution, "numpyro", "Distribution"):
            log_density = real(self.distribution.log_prob(x)).sum()
            inside = True if self.support is None else self.support.contains(x)
            return jnp.where(inside & ~jnp.isnan(log_density), log_density, -jnp.inf)
        # NumPyro's formulas take the support for granted.
        support = self.distribution.support
        inside = support(x).all()
        x = jnp.where(inside, x, real(lax.stop_gradient(support.feasible_like(x))))
        x = x.astype(int) if support.is_discrete else x
        return jnp.where(inside, real(self.distribution.log_prob(x)).sum(), -jnp.inf)

    @property
    def traits(self) -> Traits:
        return Traits(mapped=self._mapped)

    def draw_chunk(self, u: Float[Array, "dim n"], normal: bool = False) -> tuple[Array, Array]:
        u = open_unit(normal_cdf(u)) if normal else u
        # Neural networks run faster with points in rows.
        x = lax.stop_gradient(jax.vmap(self.map)(u.T.reshape(-1, *self.uniform_shape)))
        return jnp.moveaxis(x, 0, -1), jax.vmap(self.log_density)(x)


def _bounds(distribution: Any) -> tuple[Any, Any]:
    """The ends of a continuous support, as far as the library tells."""
    if _is_a(distribution, "numpyro", "Distribution"):
        support = distribution.support
        while hasattr(support, "base_constraint"):
            support = support.base_constraint
        if not support.is_discrete:
            return getattr(support, "lower_bound", None), getattr(support, "upper_bound", None)
    elif _is_a(distribution, "distrax", "Independent"):
        return _bounds(distribution.distribution)
    elif _is_a(distribution, "distrax", "Uniform"):
        return distribution.low, distribution.high
    elif _is_a(distribution, "distrax", "Gamma"):
        return 0.0, None
    elif _is_a(distribution, "distrax", "Beta"):
        return 0.0, 1.0
    elif _is_a(distribution, "flowjax", "Uniform"):
        return distribution.minval, distribution.maxval
    return None, None


def _transport(distribution: Any, u: Array) -> Array:
    """The library's map from the unit cube. Raises NotImplementedError where there is none."""
    if _is_a(distribution, "numpyro", "Distribution"):
        return _numpyro_transport(distribution, u)
    if _is_a(distribution, "distrax", "Distribution"):
        return _distrax_transport(distribution, u)
    return _flowjax_transport(distribution, u)


def _numpyro_transport(distribution: Any, u: Array) -> Array:
    if _is_a(distribution, "numpyro", "Independent", "ExpandedDistribution"):
        return _numpyro_transport(distribution.base_dist, u)
    if _is_a(distribution, "numpyro", "TransformedDistribution"):
        if distribution.base_dist.shape() != distribution.shape():
            raise NotImplementedError
        x = _numpyro_transport(distribution.base_dist, u)
        for transform in distribution.transforms:
            x = transform(x)
        return x
    if _is_a(distribution, "numpyro", "MultivariateNormal"):
        return (
            distribution.loc
            + matmul(distribution.scale_tril, normal_quantile(u)[..., None])[..., 0]
        )
    if distribution.event_shape or distribution.support.is_discrete:
        raise NotImplementedError
    return distribution.icdf(u)


def _distrax_transport(distribution: Any, u: Array) -> Array:
    if _is_a(distribution, "distrax", "Independent"):
        return _distrax_transport(distribution.distribution, u)
    if _is_a(distribution, "distrax", "Transformed"):
        return distribution.bijector.forward(_distrax_transport(distribution.distribution, u))
    if _is_a(distribution, "distrax", "Normal"):
        return distribution.loc + distribution.scale * normal_quantile(u)
    if _is_a(distribution, "distrax", "Uniform"):
        return distribution.low + distribution.range * u
    raise NotImplementedError


def _flowjax_transport(distribution: Any, u: Array) -> Array:
    from paramax import unwrap  # comes with FlowJAX

    distribution = unwrap(distribution)
    if _is_a(distribution, "flowjax", "AbstractTransformed"):
        return distribution.bijection.transform(_flowjax_transport(distribution.base_dist, u))
    if _is_a(distribution, "flowjax", "StandardNormal"):
        return normal_quantile(u)
    if _is_a(distribution, "flowjax", "_StandardUniform"):
        return u
    raise NotImplementedError
