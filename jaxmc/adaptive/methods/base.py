"""What a method is, and what it is fitted to: a weighted sample of the integrand."""

import abc
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from jaxtyping import Array, Bool, Float

from ..._core.arrays import xp
from ..._core.internal import InternalModule
from ..._core.numerics import real
from ...distributions.spline import Spline
from ...engine.evaluator import Evaluator
from ..coordinates import Chart
from ..population import Population

PROGRESS = 0.9  # a map is improving while each pilot leaves at most this share of its variance


class Target(NamedTuple):
    """The density proportional to the integrand's magnitude, as far as the search has seen it."""

    evaluator: Evaluator
    population: Population
    outline: tuple[Array, Array | None, Array]  # the mean, principal axes and spreads of it all
    bins: int  # about how many pieces on an axis a pilot has the points to resolve
    chart: Chart
    z: Float[Array, "dim n"]  # a sample in probit space
    weights: Float[Array, " n"]  # summing to 1
    has_gradient: Float[Array, " few"]  # 1 or 0, for the first few of those points
    gradients: Float[Array, "dim few"]  # in probit space, of the log of f over the base's density
    scores: Float[Array, "dim few"]  # in the chart, of the log of all that is integrated
    lines: int  # that a fit may follow to where f drops to zero

    @property
    def dim(self) -> int:
        return len(self.z)


class Candidate(NamedTuple):
    """A fitted method, whether it is worth a pilot run, and whether its spline is to be kept."""

    method: "AbstractMethod"
    promising: Bool[Array, ""] = np.True_
    is_final: Bool[Array, ""] = np.False_


class AbstractMethod(InternalModule):
    """A family of proposals, each a change of variables that moves the base toward an integrand.

    A subclass has a `name`, a `fit`, and its map: `place` and `unplace`. Write them with `xp`,
    since pilots run them in NumPy and the final run compiles them. Under a transformation `fit` is
    traced too. Saved files hold the names of the class and its fields.

    Attributes:
        spline: A VEGAS map of the uniform numbers before `place`, or None. Each pilot refines it.
        name: For `methods=` and `Tuned.method`. It never changes, since programs compare it.
        needs: What `suits` asks for, to tell a user who named the method in vain.
        periodize: How its lattice is made periodic: "tent", or None if weights fade at the faces.
        is_mixture: Whether its points come from several components.
        is_on_modes: Whether those are Newton's modes, and not the population's few.
        waits: Whether its pilots come after the others', since no sign says when it will win.
        reads_gradients: Whether its fit needs the target's gradients, which cost evaluations.
        reads_surface: The same for lines to the edge at which the integrand drops to zero.
        reads_design_points: The same for a rare event's design points. Such a method may know of
            mass that the population missed, so its pilot shows which of them can be reached.
    """

    spline: Spline | None

    name: ClassVar[str]
    needs: ClassVar[str] = ""
    periodize: ClassVar[str | None] = None
    is_mixture: ClassVar[bool] = False
    is_on_modes: ClassVar[bool] = False
    waits: ClassVar[bool] = False
    reads_gradients: ClassVar[bool] = False
    reads_surface: ClassVar[bool] = False
    reads_design_points: ClassVar[bool] = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if _overrides(cls, "place") != _overrides(cls, "unplace"):
            raise TypeError(f"{cls.__name__} needs both `place` and `unplace`, or neither.")

    @property
    def learns(self) -> bool:
        """Whether it has a `refit`."""
        return _overrides(type(self), "refit")

    @property
    def in_probit(self) -> bool:
        """Whether `place` gives points of probit space, or else of the unit cube."""
        return _overrides(type(self), "place")

    @classmethod
    def suits(cls, target: Target) -> bool:
        """Whether to fit it at all. This may depend on shapes, and not on values."""
        return True

    @classmethod
    @abc.abstractmethod
    def fit(cls, target: Target) -> list[Candidate]:
        """One or more members of the family. Each must be a valid proposal, however poor."""

    def refit(self, z: Float[Array, "dim n"], weights: Float[Array, " n"]) -> Self:
        """A better member, from the target's sample at first, and then from its own pilots'."""
        return self

    def for_edges(self) -> "AbstractMethod":
        """The map along whose lines a derivative looks for the integrand's edges."""
        return self

    def may_stray(self, variance: Float[Array, ""]) -> Bool[Array, ""]:
        """Whether it may have left a ridge unseen, given the relative variance of its weights."""
        return np.False_

    def log_narrowing(self) -> Array | float:
        """About the size of the logarithms that cancel in a weight, whose rounding errors stay."""
        return 0.0

    def first_axis_shares(self) -> Float[Array, " pieces"]:
        """Of the pieces of the first axis that `place` maps apart, as a mixture does."""
        return real([1.0])

    def place(self, v: Float[Array, "dim n"]) -> tuple[Float[Array, "dim n"], Float[Array, " n"]]:
        """Map points `v` of the unit cube, in columns, to points `z` of probit space.

        It also returns log q(z) - log φ(z), where q is their density if `v` is uniform, and φ is
        the standard normal one. The default leaves them in the cube.
        """
        return v, xp.zeros_like(v[0])

    def unplace(self, z: Float[Array, "dim n"]) -> tuple[Float[Array, "dim n"], Float[Array, " n"]]:
        """The inverse of `place`: the normal scores Φ⁻¹(v), and log q(z) - log φ(z) again.

        The scores are read only if there is a spline.
        """
        return z, xp.zeros_like(z[0])


def _overrides(method: type[AbstractMethod], name: str) -> bool:
    return getattr(method, name) is not getattr(AbstractMethod, name)
