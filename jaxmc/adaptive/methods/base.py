import abc
from typing import ClassVar, Self

import equinox as eqx
from jaxtyping import Array, Float

from ..explore import Explored


class AbstractMethod(eqx.Module):
    """A way to move a base distribution's points toward an integrand.

    Write it with `xp`: pilots run it in NumPy, and the final run compiles it. Saved files hold the
    names of the class and its fields.

    Attributes:
        in_probit: Whether `draw` gives points of probit space, or else of the unit cube.
        pilots: How many pilot runs it is sure to get.
        handicap: Spare pilots go to the method whose risk times this is least. None asks for none.
    """

    in_probit: ClassVar[bool] = True
    pilots: ClassVar[int] = 1
    handicap: ClassVar[float | None] = None

    @classmethod
    @abc.abstractmethod
    def fit(cls, explored: Explored, bins: int) -> Self:
        """A first version. A pilot has the points to resolve about `bins` pieces on an axis."""

    @abc.abstractmethod
    def draw(self, u: Float[Array, "dim n"]) -> tuple[Float[Array, "dim n"], Float[Array, " n"]]:
        """Points, and the log of their density over the base's."""

    @abc.abstractmethod
    def log_ratio(self, z: Float[Array, "dim n"]) -> Float[Array, " n"]:
        """The log of the density over the base's, at any points of probit space."""

    def refined(self, u: Float[Array, "dim n"], sizes: Float[Array, " n"]) -> Self:
        """A better version, given the sizes of the weighted values that `u` led to in a pilot."""
        return self
