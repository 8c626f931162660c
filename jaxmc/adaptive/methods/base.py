import abc
from typing import ClassVar, Self

import equinox as eqx
from jaxtyping import Array, Float

from ..._arrays import xp
from ...distributions.spline import Spline
from ..explore import Explored


class AbstractMethod(eqx.Module):
    """A way to move a base distribution's points toward an integrand.

    Write it with `xp`: pilots run it in NumPy, and the final run compiles it. Saved files hold the
    names of the class and its fields.

    Attributes:
        spline: Acts on the uniform numbers before `place`. Each pilot refits it.
        in_probit: Whether `place` gives points of probit space, or else of the unit cube.
        pilots: How many pilot runs it is sure to get.
        handicap: Spare pilots go to the method whose risk times this is least. None asks for none.
    """

    spline: Spline | None

    in_probit: ClassVar[bool] = False
    pilots: ClassVar[int] = 1
    handicap: ClassVar[float | None] = None

    @classmethod
    @abc.abstractmethod
    def fit(cls, explored: Explored, bins: int) -> Self:
        """A first version. A pilot has the points to resolve about `bins` pieces on an axis."""

    def place(self, v: Float[Array, "dim n"]) -> tuple[Float[Array, "dim n"], Float[Array, " n"]]:
        """Points from those of the unit cube, and their log density over the base's."""
        return v, xp.zeros_like(v[0])

    def unplace(self, z: Float[Array, "dim n"]) -> tuple[Float[Array, "dim n"], Float[Array, " n"]]:
        """For points of probit space: the normal scores of `v`, and `place`'s log density.

        The scores are read only if there is a spline.
        """
        return z, xp.zeros_like(z[0])
