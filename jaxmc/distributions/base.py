import abc
import math
from collections.abc import Callable
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from .._core.arrays import xp
from .._core.checks import as_count, as_key, require_size
from .._core.compile import compiled, kernel, memoised
from .._core.normal import normal_cdf, normal_quantile, normal_tails
from .._core.numerics import frozen, open_unit, real, zeros_with_derivative_of
from .._core.packing import Packing
from .._core.traces.decisions import has_edges
from ..domains import AbstractDomain
from ..samplers import IID, AbstractSampler
from ..samplers.base import points_of, require_sampler
from .trainable import maximise_likelihood


def over_points(function: Callable) -> Callable:
    """Vectorise over a trailing axis of points, the layout that CPUs run fastest."""

    def vectorised(*points: Array) -> PyTree:
        if points[0].shape[-1] > 1:
            return jax.vmap(function, in_axes=-1, out_axes=-1)(*points)
        # An axis of length 1 in the middle of a function's arrays slows XLA down severalfold.
        results = function(*(jnp.squeeze(rows, -1) for rows in points))
        return jax.tree.map(lambda leaf: jnp.expand_dims(leaf, -1), results)

    return vectorised


def as_columns(tree: PyTree, shape: tuple[int, ...] | None = None) -> PyTree:
    """Per-axis parameters as columns, so that elementwise formulas apply to a whole chunk.

    `vmap` would move the points' axis first to broadcast them, which halves a CPU's speed.
    """
    column = lambda leaf: xp.broadcast_to(leaf, shape or leaf.shape).reshape(-1, 1)
    return jax.tree.map(lambda leaf: column(leaf) if leaf.ndim else leaf, tree)


class Traits(NamedTuple):
    """What is known about a distribution at trace time.

    Attributes:
        mapped: False if `map` only seeds another library's sampler, which wastes quasi-random
            points.
        invertible: Whether it has `unmap_point`.
        fills_support: Whether the density is positive on all of `support`, or everywhere if none.
        continuous: Whether `map` is known to have no jump. If not, its operations are read.
        gaussian_base: Whether `map_chunk` takes normal numbers as they are, so that it goes on
            where tail probabilities underflow.
    """

    mapped: bool = True
    invertible: bool = False
    fills_support: bool = False
    continuous: bool = False
    gaussian_base: bool = False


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

    def sample(
        self,
        key: PRNGKeyArray,
        shape: tuple[int, ...] | int = (),
        *,
        sampler: AbstractSampler = IID(),
    ) -> PyTree:
        """Points in an array of shape `(*shape, *self.shape)`, which move with the parameters.

        With a `sampler` such as `Sobol(1)` they are quasi-random: each follows the distribution,
        and together they cover it more evenly than independent points.
        """
        sizes = shape if isinstance(shape, tuple | list) else (shape,)
        shape = tuple(as_count("shape", size, least=0) for size in sizes)
        require_size("shape", math.prod(filter(None, shape + self.shape)))
        require_sampler(sampler)
        if not isinstance(sampler, IID):
            require_map(self)
        if 0 in shape:
            return named(self.packing, jnp.zeros(shape + self.shape))
        return compiled(_sample, self, sampler, as_key(key), shape)

    def log_prob(self, x: PyTree) -> Float[Array, "..."]:
        """The log density of a point or a batch of points, and -inf off the support."""
        return kernel(_batched, self.log_density, "x", real(flat(self, "x", x)), self.shape)

    def from_uniform(self, u: ArrayLike) -> PyTree:
        """The map from the unit cube, for a point or a batch of points."""
        require_map(self)
        return named(self.packing, kernel(_batched, self.map, "u", real(u), self.uniform_shape))

    def refit(self, points: Float[Array, "n *point"], weights: Float[Array, " n"]) -> Self:
        """The member of this family that best fits weighted points, for `jaxmc.refit` and `tune`.

        The default takes 150 steps of Adam on the weighted log likelihood. Override it with a
        closed form, which returns arrays of the same shapes. It need not guard against a poor
        sample: its callers do.

        Args:
            points: In rows, all within the support.
            weights: One for each. They are not negative, and sum to 1.
        """
        return maximise_likelihood(self, points, weights)

    # The estimators use only what is above and what follows, whose defaults suit any distribution.

    @property
    def packing(self) -> Packing | None:
        """The pytree that users see for a point, if any. `map` and `log_density` have it flat."""
        return None

    @property
    def traits(self) -> Traits:
        """What the estimators may assume."""
        return Traits()

    def map_chunk(self, u: Float[Array, "dim n"], normal: bool = False) -> Array:
        """Points in columns, from uniform numbers or from standard `normal` ones.

        Normal numbers resolve both tails, so an override can reach further into the upper one.
        """
        return over_points(self.map)(as_uniform(u, normal).reshape(*self.uniform_shape, -1))

    def draw_chunk(self, u: Float[Array, "dim n"], normal: bool = False) -> tuple[Array, Array]:
        """Points in columns, and their log densities, differentiated with the points held fixed."""
        x = frozen(frozen(self).map_chunk(u, normal))  # its derivative is not even traced
        return x, over_points(self._log_density_inside)(x)

    def move_chunk(self, u: Float[Array, "dim n"], normal: bool = False) -> tuple[Array, Array]:
        """Points for a pathwise derivative, and zeros that have the score of what cannot move.

        Points move with the parameters unless the map may jump.
        """
        if self._is_reparameterised:
            return self.map_chunk(u, normal), jnp.zeros_like(u[0])
        x, log_density = follow_density(self, frozen(frozen(self).map_chunk(u, normal)))
        return x, zeros_with_derivative_of(log_density)

    def continuous_cell(self, u: Float[Array, "dim n"]) -> tuple[Array, Array]:
        """The low corner and the widths of a cell about each `u`, within which a mixture keeps its
        component."""
        return jnp.zeros_like(u), jnp.ones_like(u)

    @property
    def _is_reparameterised(self) -> bool:
        return not map_may_jump(self)

    @property
    def _lower_end(self) -> float:
        """Of every axis, if there is no `support`."""
        return -math.inf

    @property
    def _has_unconstrained_coordinates(self) -> bool:
        """Whether `map` is that of the whole space's default distribution, and then a bijection."""
        return False

    def unmap_point(self, x: Float[Array, "*point"], normal: bool = False) -> Array:
        """The uniform or `normal` numbers that give one point, if `traits.invertible`."""
        raise NotImplementedError

    def follow_support(self, x: Float[Array, "*point"]) -> tuple[Array, Float[Array, ""]]:
        """The point as it moves with the support's bounds, and the Jacobian of that motion."""
        if self.support is None:
            return x, real(1.0)
        x = self.support.carry(x)
        local = self.support.stretch_at(x)
        return x, jnp.abs(self.support.stretch() * (1 if local is None else local))

    def _follow_density(self, x: Float[Array, "*point"]) -> tuple[Array, Float[Array, ""]]:
        x, stretch = self.follow_support(x)
        return x, self.log_density(x) + jnp.log(stretch)

    def _log_density_inside(self, x: Float[Array, "*point"]) -> Float[Array, ""]:
        """The log density at a point known to be in the support."""
        return self.log_density(x)


def uniform_dim(distribution: AbstractDistribution) -> int:
    """How many uniform numbers make one point."""
    return math.prod(distribution.uniform_shape)


def follow_density(distribution: AbstractDistribution, x: Array) -> tuple[Array, Array]:
    """Fixed points as they move with the support, and their log density with that motion's."""
    return over_points(distribution._follow_density)(x)


def map_may_jump(distribution: AbstractDistribution) -> bool:
    traits = distribution.traits
    return traits.mapped and not traits.continuous and memoised(_map_has_edges, distribution)


def _map_has_edges(distribution: AbstractDistribution) -> bool:
    u = real(np.zeros(distribution.uniform_shape))
    return has_edges(distribution.map, u)


def named(packing: Packing | None, x: Array) -> PyTree:
    """Flat points in rows, as users see them."""
    return x if packing is None else packing.unpack(x)


def flat(distribution: AbstractDistribution, name: str, points: PyTree) -> PyTree:
    """Points as users give them, made flat if they have names."""
    packing = distribution.packing
    return points if packing is None else packing.pack_points(name, points)


def as_uniform(u: Array, normal: bool) -> Array:
    """Uniform numbers, from either uniform or standard `normal` ones."""
    return open_unit(normal_cdf(u)) if normal else u


def as_input(u: Array, normal: bool) -> Array:
    """Uniform numbers as they are, or as the standard normal ones that stand for them."""
    return normal_quantile(open_unit(u)) if normal else open_unit(u)


class AbstractSeparable(AbstractDistribution):
    """Independent axes, each given by its quantile and distribution functions."""

    @abc.abstractmethod
    def _quantile(self, below: Array, above: Array) -> Array:
        """The point with these probabilities on each side. Use whichever is smaller."""

    @abc.abstractmethod
    def _cdf(self, x: Array) -> Array: ...

    def map(self, u: Float[Array, "*point"]) -> Float[Array, "*point"]:
        return self._quantile(u, 1 - u)

    @property
    def traits(self) -> Traits:
        return Traits(invertible=True, continuous=True)

    def map_chunk(self, u: Float[Array, "dim n"], normal: bool = False) -> Array:
        tails = normal_tails(u) if normal else (u, 1 - u)
        if self.shape:
            return as_columns(self, self.shape)._quantile(*tails).reshape(*self.shape, -1)
        return jax.vmap(self._quantile)(tails[0][0], tails[1][0])

    def unmap_point(self, x: Float[Array, "*point"], normal: bool = False) -> Array:
        return as_input(self._cdf(x), normal)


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


def require_map(distribution: AbstractDistribution) -> None:
    if not distribution.traits.mapped:
        raise ValueError(
            "This `External` distribution offers no inverse CDF or bijection, so it has no "
            "`from_uniform`. Use it with `sampler=IID()`, or as a target with a `proposal`."
        )


def _sample(
    distribution: AbstractDistribution,
    sampler: AbstractSampler,
    key: PRNGKeyArray,
    shape: tuple[int, ...],
) -> PyTree:
    x = distribution.map_chunk(points_of(sampler, key, uniform_dim(distribution), math.prod(shape)))
    return named(distribution.packing, jnp.moveaxis(x, -1, 0).reshape(shape + distribution.shape))


def _batched(function: Callable, name: str, points: Array, shape: tuple[int, ...]) -> Array:
    batch_axes = points.ndim - len(shape)
    if batch_axes < 0 or points.shape[batch_axes:] != shape:
        raise ValueError(f"`{name}` must end in axes of shape {shape}, but is {points.shape}.")
    for _ in range(batch_axes):
        function = jax.vmap(function)
    return function(jnp.asarray(points))
