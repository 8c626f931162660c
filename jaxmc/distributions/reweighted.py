"""Proposals that feed a base distribution with numbers that are not uniform.

There is one way to draw: `Numbers` are warped any number of times, and a distribution's `map_chunk`
then makes points of them. Each warp adds to their log density, so no inverse is needed.
"""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._core.arrays import cond, to_host
from .._core.normal import normal_quantile
from .._core.numerics import frozen
from .._core.packing import Packing
from .._core.refusal import one_unless_moved
from .._core.traces.traced import Result
from ..domains import AbstractDomain
from .base import MOVING_JUMP, AbstractDistribution, Traits, as_uniform
from .libraries import is_foreign
from .parameters import AbstractPartlyTrainable, untrainable
from .spline import Spline
from .trainable import trainable
from .uniform import Reference


class Numbers(NamedTuple):
    """What points are made from, with a column for each point.

    Attributes:
        normal: Whether they stand in probit space, and not in the unit cube. It may be traced.
        log_density: Theirs over that of uniform or standard normal numbers, or None if it is 0.
        score: For a pathwise derivative, zeros with the derivative of that log density, if the
            numbers could not move with it.
    """

    values: Float[Array, "dim n"]
    normal: Bool[Array, ""] | bool = False
    log_density: Float[Array, " n"] | None = None
    score: Float[Array, " n"] | None = None

    def fed_to(self, draw: Callable[..., Result]) -> Result:
        """`draw` is a distribution's `map_chunk`, `draw_chunk` or `move_chunk`."""
        return cond(self.normal, lambda: draw(self.values, normal=True), lambda: draw(self.values))

    def in_cube(self) -> Float[Array, "dim n"]:
        return cond(self.normal, lambda: as_uniform(self.values, True), lambda: self.values)

    def in_probit(self) -> Float[Array, "dim n"]:
        return cond(self.normal, lambda: self.values, lambda: normal_quantile(self.values))


def plus(a: Array | None, b: Array | None) -> Any:
    """The sum of two terms, where None is a zero that costs nothing."""
    return b if a is None else a if b is None else a + b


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
    def warp(self, numbers: Numbers, pathwise: bool = False) -> Numbers:
        """The numbers to feed the base with. They move with the parameters only if `pathwise`."""

    @abc.abstractmethod
    def log_ratio(self, x: Float[Array, "*point"]) -> Float[Array, ""]:
        """The log of the density over the base's, at any point."""

    @abc.abstractmethod
    def log_ratio_in_probit(self, z: Float[Array, "dim n"]) -> Float[Array, " n"]:
        """The same, at the normal numbers that feed the base. It needs no inverse of the base."""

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
        return self.map_chunk(u.reshape(-1, 1))[..., 0]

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
        return self.warp(Numbers(u, normal), pathwise=True).fed_to(self.base.map_chunk)

    def draw_chunk(self, u: Float[Array, "dim n"], normal: bool = False) -> tuple[Array, Array]:
        numbers = self.warp(Numbers(u, normal))
        x, log_base = numbers.fed_to(frozen(self.base).draw_chunk)
        return x, plus(log_base, numbers.log_density)

    def move_chunk(self, u: Float[Array, "dim n"], normal: bool = False) -> tuple[Array, Array]:
        numbers = self.warp(Numbers(u, normal), pathwise=True)
        x, score = numbers.fed_to(self.base.move_chunk)
        return x, plus(score, numbers.score)

    def follow_support(self, x: Float[Array, "*point"]) -> tuple[Array, Float[Array, ""]]:
        return self.base.follow_support(x)

    def _one_unless_jumps_move(self) -> Float[Array, ""]:
        warp = None if self.base.traits.continuous else self.with_base(None)
        return self.base._one_unless_jumps_move() * one_unless_moved(warp, MOVING_JUMP)

    def with_base(self, base: AbstractDistribution | None) -> "AbstractReweighted":
        """`warp` and `log_ratio_in_probit` need none, if no point is to move."""
        return eqx.tree_at(lambda q: q.base, self, base, is_leaf=is_foreign)

    def for_lattice(self) -> "AbstractReweighted":
        """What to draw from when the points are a lattice's."""
        return self

    def for_edges(self) -> "AbstractReweighted":
        """What to draw lines from, to find an integrand's edges: a map that moves at them."""
        return self

    def log_narrowing(self) -> Array | float:
        """About the size of the logarithms that cancel in a weight. Their rounding does not."""
        return 0.0

    @property
    def is_mixture(self) -> Array | bool:
        return False

    @property
    def is_settled(self) -> bool:
        """Whether it has one map, and not a choice of them that is made at run time."""
        return True

    def settled(self) -> "AbstractReweighted":
        """The same distribution, without the alternatives that it is known not to use."""
        return self

    def tabulated(self) -> "AbstractReweighted":
        """A copy that only draws: each spline is its table of `Pieces`, worked out once."""
        tabulate = lambda node: node.pieces() if isinstance(node, Spline) else node
        return jax.tree.map(tabulate, to_host(self), is_leaf=lambda node: isinstance(node, Spline))

    _pace: ClassVar[float] = 0.05  # the many small changes of a spline add up

    def _trainable(self) -> Self:
        """Its splines, and nothing of its base."""
        is_spline = lambda part: isinstance(part, Spline)
        mask = lambda part: trainable(part) if is_spline(part) else False
        marked = jax.tree.map(mask, self, is_leaf=is_spline)
        return eqx.tree_at(lambda q: q.base, marked, untrainable(self.base))
