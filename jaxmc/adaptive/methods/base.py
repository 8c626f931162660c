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
        periodize: How its lattice is made periodic.
        learns: Whether it has a `refit`.
        is_mixture: Whether its points come from several components.
    """

    spline: Spline | None

    periodize: ClassVar[str | None] = None
    learns: ClassVar[bool] = False
    is_mixture: ClassVar[bool] = False

    @property
    def in_probit(self) -> bool:
        """Whether `place` gives points of probit space, or else of the unit cube."""
        return type(self).place is not AbstractMethod.place

    @classmethod
    def suits(cls, survey: Survey) -> bool:
        """Whether to fit it at all. This may depend on shapes, and not on values."""
        return True

    @classmethod
    @abc.abstractmethod
    def fit(cls, survey: Survey) -> tuple[Self, Bool[Array, ""]]:
        """A first version, and whether it is worth a pilot run."""

    def refit(self, z: Float[Array, "dim n"], weights: Float[Array, " n"]) -> Self:
        """A better version, from the survey's sample at first, and then from its own pilots'."""
        return self

    def log_narrowing(self) -> Array | float:
        """About the size of the logarithms that cancel in a weight. Their rounding does not."""
        return 0.0

    def place(self, v: Float[Array, "dim n"]) -> tuple[Float[Array, "dim n"], Float[Array, " n"]]:
        """Points from those of the unit cube, and their log density over the base's."""
        return v, xp.zeros_like(v[0])

    def unplace(self, z: Float[Array, "dim n"]) -> tuple[Float[Array, "dim n"], Float[Array, " n"]]:
        """For points of probit space: the normal scores of `v`, and `place`'s log density.

        The scores are read only if there is a spline.
        """
        return z, xp.zeros_like(z[0])
