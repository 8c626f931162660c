import abc
import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from .._checks import as_count, as_key
from .._normal import normal_cdf, normal_quantile, normal_tails
from .._numerics import open_unit, real
from .._threefry import seed, uniforms
from ..domains import AbstractDomain


def over_points(function: Callable) -> Callable:
    """Vectorise over a trailing axis of points, the layout that CPUs run fastest."""
    return jax.vmap(function, in_axes=-1, out_axes=-1)


def as_columns(tree: PyTree) -> PyTree:
    """Per-axis parameters as columns, so that elementwise formulas apply to a whole chunk.

    `vmap` would move the points' axis first to broadcast them, which halves a CPU's speed.
    """
    return jax.tree.map(lambda leaf: leaf[:, None] if leaf.ndim else leaf, tree)


class AbstractDistribution(eqx.Module):
    """A probability distribution, given as a map from the unit cube and a density.

    To add one, write `map` and `log_density` for a single point, and `shape` if points are not
    scalars. Every floating-point array field is a parameter that `tune` may change.
    """

    @abc.abstractmethod
    def map(self, u: Float[Array, "*uniform"]) -> Float[Array, "*point"]:
        """One point, from uniform numbers in (0, 1)."""

    @abc.abstractmethod
    def log_density(self, x: Float[Array, "*point"]) -> Float[Array, ""]:
        """The log density at one point, and -inf off the support."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of a point."""
        return ()

    @property
    def uniform_shape(self) -> tuple[int, ...]:
        """The shape of the uniform numbers that make one point."""
        return self.shape

    @property
    def support(self) -> AbstractDomain | None:
        """The domain that holds all the mass, if its bounds are parameters."""
        return None

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...] | int = ()) -> Float[Array, "..."]:
        """Independent points, in an array of shape `(*shape, *self.shape)`."""
        sizes = shape if isinstance(shape, tuple | list) else (shape,)
        shape = tuple(as_count("shape", size, least=0) for size in sizes)
        if 0 in shape:
            return jnp.zeros(shape + self.shape)
        return _sample(self, as_key(key), shape)

    def log_prob(self, x: ArrayLike) -> Float[Array, "..."]:
        """The log density of a point or a batch of points, and -inf off the support."""
        return _batched(self.log_density, "x", real(x), self.shape)

    def from_uniform(self, u: ArrayLike) -> Float[Array, "..."]:
        """The map from the unit cube, for a point or a batch of points."""
        self._require_map()
        return _batched(self.map, "u", real(u), self.uniform_shape)

    # What follows has defaults that suit any distribution. Built-in ones refine them.

    @property
    def _dim(self) -> int:
        return math.prod(self.uniform_shape)

    @property
    def _invertible(self) -> bool:
        return False

    @property
    def _fills_support(self) -> bool:
        """Whether the density is surely positive on all of `support`, or everywhere if none."""
        return False

    @property
    def _has_map(self) -> bool:
        """False if `map` only seeds a foreign sampler, so that balanced points would be wasted."""
        return True

    def _require_map(self) -> None:
        if not self._has_map:
            raise ValueError(
                "This `External` distribution offers no inverse CDF or bijection, so it has no "
                "`from_uniform`. Use it with `sampler=IID()`, or as a target with a `proposal`."
            )

    def _unmap(self, x: Float[Array, "*point"]) -> Float[Array, "*uniform"]:
        raise NotImplementedError

    def _map_normal(self, z: Float[Array, "*uniform"]) -> Float[Array, "*point"]:
        """`map` from standard normal numbers. Refinements reach further into the upper tail."""
        return self.map(open_unit(normal_cdf(z)))

    def _unmap_normal(self, x: Float[Array, "*point"]) -> Float[Array, "*uniform"]:
        return normal_quantile(self._unmap(x))

    def _carry(self, x: Float[Array, "*point"]) -> tuple[Array, Float[Array, ""]]:
        """`x`, moving with the support when differentiated, and the Jacobian of that motion."""
        if self.support is None:
            return x, real(1.0)
        return self.support.carry(x), jnp.abs(self.support.stretch())

    def _map_chunk(self, u: Float[Array, "dim n"]) -> Float[Array, "*point n"]:
        return over_points(self.map)(u.reshape(*self.uniform_shape, -1))

    def _map_normal_chunk(self, z: Float[Array, "dim n"]) -> Float[Array, "*point n"]:
        return over_points(self._map_normal)(z.reshape(*self.uniform_shape, -1))

    def _draw(self, u: Float[Array, "dim n"]) -> tuple[Array, Float[Array, " n"]]:
        """Points and their log densities, which are differentiated with the points held fixed."""
        x = lax.stop_gradient(self._map_chunk(u))
        return x, over_points(self._log_density_inside)(x)

    def _log_density_inside(self, x: Float[Array, "*point"]) -> Float[Array, ""]:
        """`log_density` at a point known to be in the support."""
        return self.log_density(x)


class AbstractSeparable(AbstractDistribution):
    """Independent axes, each given by its quantile and distribution functions."""

    @abc.abstractmethod
    def _quantile(self, below: Array, above: Array) -> Array:
        """The point with these probabilities on each side. Use whichever is smaller."""

    @abc.abstractmethod
    def _cdf(self, x: Array) -> Array: ...

    def map(self, u: Float[Array, "*point"]) -> Float[Array, "*point"]:
        return self._quantile(u, 1 - u)

    def _map_normal(self, z: Float[Array, "*point"]) -> Float[Array, "*point"]:
        return self._quantile(*normal_tails(z))

    def _map_chunk(self, u: Float[Array, "dim n"]) -> Float[Array, "*point n"]:
        return as_columns(self).map(u) if self.shape else jax.vmap(self.map)(u[0])

    def _map_normal_chunk(self, z: Float[Array, "dim n"]) -> Float[Array, "*point n"]:
        return as_columns(self)._map_normal(z) if self.shape else jax.vmap(self._map_normal)(z[0])

    @property
    def _invertible(self) -> bool:
        return True

    def _unmap(self, x: Float[Array, "*point"]) -> Float[Array, "*point"]:
        return open_unit(self._cdf(x))


class Unnormalized(eqx.Module):
    """A target for `expectation` that is known up to a constant factor. It needs a proposal.

    `log_density` takes one point and returns a scalar.
    """

    log_density: Callable[[Array], Array]

    def __check_init__(self) -> None:
        if not callable(self.log_density):
            raise TypeError(f"`log_density` must be a function, but got {self.log_density!r}.")


def minus_log_above(below: Array, above: Array) -> Array:
    """-log(above), accurate at both ends."""
    return jnp.where(below < 0.5, -jnp.log1p(-jnp.minimum(below, 0.5)), -jnp.log(above))


def require_distribution(name: str, value: object) -> None:
    if not isinstance(value, AbstractDistribution):
        cure = "Uniform(domain)" if isinstance(value, AbstractDomain) else "External(distribution)"
        raise TypeError(
            f"`{name}` must be a jaxmc distribution, but got a {type(value).__name__}. "
            f"Did you mean `jaxmc.{cure}`?"
        )


@eqx.filter_jit
def _sample(distribution: AbstractDistribution, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
    index = jnp.arange(math.prod(shape), dtype=jnp.uint32)
    u = uniforms(seed(key), distribution.uniform_shape, index)
    return jax.vmap(distribution.map, in_axes=-1)(u).reshape(shape + distribution.shape)


def _batched(function: Callable, name: str, points: Array, shape: tuple[int, ...]) -> Array:
    batch_axes = points.ndim - len(shape)
    if batch_axes < 0 or points.shape[batch_axes:] != shape:
        raise ValueError(f"`{name}` must end in axes of shape {shape}, but is {points.shape}.")
    for _ in range(batch_axes):
        function = jax.vmap(function)
    return function(points)
