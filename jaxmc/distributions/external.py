import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._core.compile import memoised
from .._core.numerics import real
from ..domains import Box
from .base import AbstractDistribution, Traits, as_uniform
from .libraries import (
    bounds,
    built,
    fills_volume,
    has_moving_sample,
    is_a,
    numpyro_holds,
    transport,
    with_live_bounds,
)

_SEED_NUMBERS = 4  # uniform numbers per point that seed a library's own sampler, 16 bits each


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
        if is_a(distribution, "flowjax", "AbstractDistribution"):
            if distribution.cond_shape is not None:
                raise ValueError("`distribution` is conditional. Fix its condition first.")
            self._shape = tuple(distribution.shape)
        elif any(is_a(distribution, name) for name in ("numpyro", "distrax")):
            self._shape = (*distribution.batch_shape, *distribution.event_shape)
        else:
            raise TypeError(
                "`distribution` must come from NumPyro, Distrax or FlowJAX, but got a "
                f"{type(distribution).__name__}. For others, subclass `AbstractDistribution`."
            )
        self.distribution = distribution
        try:
            jax.eval_shape(lambda: transport(distribution, jnp.full(self._shape, 0.5)))
            self._mapped = True
        except (NotImplementedError, ImportError):  # some inverses need an optional package
            self._mapped = False

    @property
    def _live(self) -> Any:
        return with_live_bounds(built(self.distribution))

    @property
    def shape(self) -> tuple[int, ...]:
        return self._shape

    @property
    def uniform_shape(self) -> tuple[int, ...]:
        return self._shape if self._mapped else (_SEED_NUMBERS,)

    @property
    def support(self) -> Box | None:
        if len(self._shape) > 1:
            return None
        low, high = bounds(self._live)
        if low is None and high is None:
            return None
        low, high = (-math.inf if low is None else low), (math.inf if high is None else high)
        return Box(low, high, *self._shape[:1])

    def map(self, u: Float[Array, "*uniform"]) -> Float[Array, "*point"]:
        live = self._live
        if self._mapped:
            return real(transport(live, u))
        halves = (u * 65536).astype(jnp.uint32)
        key = jax.random.wrap_key_data((halves[:2] << 16) | halves[2:], impl="threefry2x32")
        return real(live.sample(seed=key) if is_a(live, "distrax") else live.sample(key))

    def log_density(self, x: Float[Array, "*point"]) -> Float[Array, ""]:
        live = self._live
        if not is_a(live, "numpyro"):
            log_density, (low, high) = real(live.log_prob(x)).sum(), bounds(live)
            outside = (low is not None and x < low) | (high is not None and x > high)
            return jnp.where(jnp.any(outside) | jnp.isnan(log_density), -jnp.inf, log_density)
        # NumPyro's formulas take the support for granted.
        inside = numpyro_holds(live, x)
        x = jnp.where(inside, x, real(lax.stop_gradient(live.support.feasible_like(x))))
        x = x.astype(int) if live.support.is_discrete else x
        return jnp.where(inside, real(live.log_prob(x)).sum(), -jnp.inf)

    @property
    def traits(self) -> Traits:
        return Traits(self._mapped, continuous=not memoised(_is_discrete, self))

    @property
    def has_density(self) -> bool:
        """Whether it fills a volume, unlike a discrete distribution or one on a simplex."""
        return self.traits.continuous and fills_volume(self._live)

    @property
    def _is_reparameterised(self) -> bool:
        return self._mapped or has_moving_sample(self._live)

    def draw_chunk(self, u: Float[Array, "dim n"], normal: bool = False) -> tuple[Array, Array]:
        u = as_uniform(u, normal)
        # Neural networks run faster with points in rows.
        x = lax.stop_gradient(jax.vmap(self.map)(u.T.reshape(-1, *self.uniform_shape)))
        return jnp.moveaxis(x, 0, -1), jax.vmap(self.log_density)(x)


def _is_discrete(external: External) -> bool:
    live = external._live
    if is_a(live, "numpyro"):
        return live.support.is_discrete
    return is_a(live, "distrax") and not jnp.issubdtype(live.dtype, jnp.floating)
