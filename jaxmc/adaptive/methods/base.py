import abc
from typing import ClassVar, Self

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._arrays import xp
from ...distributions.spline import Spline
from ..survey import Survey

ALWAYS = np.True_


class AbstractMethod(eqx.Module):
    """A way to move a base distribution's points toward an integrand.

    Write it with `xp`: pilots run it in NumPy, and the final run compiles it. Saved files hold the
    names of the class and its fields.

    Attributes:
        spline: Acts on the uniform numbers before `place`. Each pilot refits it.
        in_probit: Whether `place` gives points of probit space, or else of the unit cube.
        periodize: How its lattice is made periodic.
        dims: The numbers of dimensions that it is tried in.
    """

    spline: Spline | None

    in_probit: ClassVar[bool] = False
    periodize: ClassVar[str | None] = None
    dims: ClassVar[range] = range(1, 2**31)

    @classmethod
    @abc.abstractmethod
    def fit(cls, survey: Survey) -> tuple[Self, Bool[Array, ""]]:
        """A first version, and whether it is worth a pilot run."""

    def place(self, v: Float[Array, "dim n"]) -> tuple[Float[Array, "dim n"], Float[Array, " n"]]:
        """Points from those of the unit cube, and their log density over the base's."""
        return v, xp.zeros_like(v[0])

    def unplace(self, z: Float[Array, "dim n"]) -> tuple[Float[Array, "dim n"], Float[Array, " n"]]:
        """For points of probit space: the normal scores of `v`, and `place`'s log density.

        The scores are read only if there is a spline.
        """
        return z, xp.zeros_like(z[0])
