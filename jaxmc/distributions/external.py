import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._core.compile import memoised
from .._core.numerics import real
from ..domains import Box
from . import libraries, numpyro_laws, transport
from .base import AbstractDistribution, Traits, as_uniform, over_points
from .libraries import built, has_moving_sample, is_a, with_live_bounds
from .transport import Levels

_SEED_NUMBERS = 4  # uniform numbers per point that seed a library's own sampler, 16 bits each


class External(AbstractDistribution):
    """A NumPyro, Distrax or FlowJAX distribution, as a proposal or a target.

    A point has the shape `batch_shape + event_shape`, and batch axes are independent. Where it has
    an inverse distribution function, or is a bijection of a base that has one, any sampler works
    and both tails are kept. Otherwise only `IID` works, and the others say so. A sampler that
    contradicts its own density or support gives the status `mismatch`.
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
        self.distribution, shape = distribution, self._shape
        try:
            jax.eval_shape(lambda: transport.point(distribution, Levels.of(jnp.full(shape, 0.5))))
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
        live = self._live
        if len(self._shape) > 1 or (is_a(live, "numpyro") and numpyro_laws.is_discrete(live)):
            return None
        ends = numpyro_laws.bounds(live) if is_a(live, "numpyro") else libraries.bounds(live)
        return None if all(map(numpyro_laws.is_missing, ends)) else Box(*ends, *self._shape[:1])

    def map(self, u: Float[Array, "*uniform"]) -> Float[Array, "*point"]:
        return self._place(u, normal=False)

    def map_chunk(self, u: Float[Array, "dim n"], normal: bool = False) -> Array:
        place = functools.partial(self._place, normal=normal)
        return over_points(place)(u.reshape(*self.uniform_shape, -1))

    def _place(self, u: Float[Array, "*uniform"], normal: bool) -> Float[Array, "*point"]:
        live = self._live
        if self._mapped:
            return real(transport.point(live, Levels.of(u, normal)))
        halves = (as_uniform(u, normal) * 65536).astype(jnp.uint32)
        key = jax.random.wrap_key_data((halves[:2] << 16) | halves[2:], impl="threefry2x32")
        return real(live.sample(seed=key) if is_a(live, "distrax") else live.sample(key))

    def log_density(self, x: Float[Array, "*point"]) -> Float[Array, ""]:
        live = self._live
        if not is_a(live, "numpyro"):
            log_density, (low, high) = real(live.log_prob(x)).sum(), libraries.bounds(live)
            outside = jnp.any((x < low) | (x > high))
            return jnp.where(outside | jnp.isnan(log_density), -jnp.inf, log_density)
        given = x.astype(int) if numpyro_laws.is_discrete(live) else x
        inside, logs = numpyro_laws.density(live, given)
        return jnp.where(inside.all() & (real(given) == x).all(), logs.sum(), -jnp.inf)

    @property
    def traits(self) -> Traits:
        kind = memoised(_kind, self)
        return Traits(self._mapped, continuous=not kind.discrete, gaussian_base=kind.gaussian)

    @property
    def uses_icdf(self) -> bool:
        """Whether its map rests on the library's inverse distribution function."""
        return self._mapped and not memoised(_kind, self).has_formula

    def misplaces(self) -> Bool[Array, ""]:
        """Whether that function contradicts the density."""
        return transport.misplaces(self._live, self._shape)

    @property
    def has_density(self) -> bool:
        """Whether it fills a volume, unlike a discrete distribution or one on a simplex."""
        live = self._live
        if is_a(live, "numpyro"):
            return self.traits.continuous and not getattr(
                numpyro_laws.support_of(live), "event_dim", 0
            )
        return self.traits.continuous and not is_a(live, "distrax", "Dirichlet")

    @property
    def _is_reparameterised(self) -> bool:
        return self._mapped or has_moving_sample(self._live)

    def draw_chunk(self, u: Float[Array, "dim n"], normal: bool = False) -> tuple[Array, Array]:
        # Neural networks run faster with points in rows.
        place = functools.partial(self._place, normal=normal)
        x = lax.stop_gradient(jax.vmap(place)(u.T.reshape(-1, *self.uniform_shape)))
        return jnp.moveaxis(x, 0, -1), jax.vmap(self.log_density)(x)


class _Kind(NamedTuple):
    discrete: bool
    gaussian: bool
    has_formula: bool


def _kind(external: External) -> _Kind:
    live = external._live
    if is_a(live, "numpyro"):
        is_discrete = numpyro_laws.is_discrete(live)
    else:
        is_discrete = is_a(live, "distrax") and not jnp.issubdtype(live.dtype, jnp.floating)
    return _Kind(is_discrete, transport.is_gaussian(live), transport.has_formula(live))
