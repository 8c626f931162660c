"""Proposals that feed a base distribution with numbers that are not uniform."""

import abc
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.arrays import to_host
from .._core.numerics import frozen
from .._core.packing import Packing
from ..domains import AbstractDomain
from .base import AbstractDistribution, Traits, as_uniform, over_points
from .parameters import AbstractPartlyTrainable, untrainable
from .spline import Spline
from .trainable import trainable
from .uniform import Reference


def base_of(over: AbstractDomain | AbstractDistribution) -> AbstractDistribution:
    """The distribution that a domain or a distribution is sampled with by default."""
    if isinstance(over, AbstractDomain):
        return Reference(over)
    if isinstance(over, AbstractDistribution):
        return over
    raise TypeError(
        f"`over` must be a jaxmc domain or distribution, but got a {type(over).__name__}. Wrap "
        "another library's distribution in `External`, and integrate an `Unnormalized` density "
        "over a `Box`."
    )


class AbstractReweighted(AbstractDistribution, AbstractPartlyTrainable):
    """A base distribution, fed with numbers that are not uniform. It has the base's support."""

    base: AbstractDistribution

    @abc.abstractmethod
    def draw_relative(self, u: Float[Array, "dim n"]) -> tuple[Array, Float[Array, " n"]]:
        """Points, and the log of their density over the base's, which needs no inverse."""

    @abc.abstractmethod
    def move_relative(self, u: Float[Array, "dim n"]) -> tuple[Array, Array, Array]:
        """Points for a pathwise derivative, their log density over the base's, and the score."""

    @abc.abstractmethod
    def log_ratio(self, x: Float[Array, "*point"]) -> Float[Array, ""]:
        """The log of the density over the base's, at any point."""

    @property
    def shape(self) -> tuple[int, ...]:
        return self.base.shape

    @property
    def uniform_shape(self) -> tuple[int, ...]:
        return self.base.uniform_shape

    @property
    def support(self) -> AbstractDomain | None:
        return self.base.support

    @property
    def packing(self) -> Packing | None:
        return self.base.packing

    def map(self, u: Float[Array, "*uniform"]) -> Float[Array, "*point"]:
        return self.draw_relative(u.reshape(-1, 1))[0][..., 0]

    def log_density(self, x: Float[Array, "*point"]) -> Float[Array, ""]:
        if not self.base.traits.invertible:
            raise ValueError(
                f"A map over a {type(self.base).__name__} has no `log_prob`, because many inputs "
                "give one point. It still works as a `proposal` on its own."
            )
        log_base = self.base.log_density(x)
        generic = frozen(self.base).map(jnp.full(self.uniform_shape, 0.4))
        return log_base + self.log_ratio(jnp.where(log_base > -jnp.inf, x, generic))

    @property
    def traits(self) -> Traits:
        return self.base.traits._replace(mapped=True, invertible=False)

    def map_chunk(self, u: Float[Array, "dim n"], normal: bool = False) -> Array:
        return self.draw_relative(as_uniform(u, normal))[0]

    def move_chunk(self, u: Float[Array, "dim n"], normal: bool = False) -> tuple[Array, Array]:
        return self.move_relative(as_uniform(u, normal))[::2]

    @property
    def _moving_coordinates(self) -> np.ndarray:
        return self.base._moving_coordinates

    def follow_support(self, x: Float[Array, "*point"]) -> tuple[Array, Float[Array, ""]]:
        return self.base.follow_support(x)

    def draw_chunk(self, u: Float[Array, "dim n"], normal: bool = False) -> tuple[Array, Array]:
        x, log_ratio = self.draw_relative(as_uniform(u, normal))
        return frozen(x), over_points(frozen(self.base)._log_density_inside)(frozen(x)) + log_ratio

    def for_lattice(self) -> "AbstractReweighted":
        """What to draw from when the points are a lattice's."""
        return self

    def log_narrowing(self) -> Array | float:
        """About the size of the logarithms that cancel in a weight. Their rounding does not."""
        return 0.0

    @property
    def is_mixture(self) -> Array | bool:
        return False

    @property
    def is_settled(self) -> bool:
        return True

    def settled(self) -> "AbstractReweighted":
        """The same distribution, without the alternatives that it is known not to use."""
        return self

    def fixed(self) -> "AbstractReweighted":
        """A copy that only draws, with what every chunk would work out anew done once."""
        tabulate = lambda node: node.pieces() if isinstance(node, Spline) else node
        return jax.tree.map(tabulate, to_host(self), is_leaf=lambda node: isinstance(node, Spline))

    _pace: ClassVar[float] = 0.05  # the many small changes of a spline add up

    def _trainable(self) -> Self:
        """Its splines, and nothing of its base."""
        is_spline = lambda part: isinstance(part, Spline)
        mask = lambda part: trainable(part) if is_spline(part) else False
        marked = jax.tree.map(mask, self, is_leaf=is_spline)
        return eqx.tree_at(lambda q: q.base, marked, untrainable(self.base))
