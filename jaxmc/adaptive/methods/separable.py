from typing import ClassVar, Self

from ..._arrays import xp
from ..._numerics import matmul
from .. import fit_spline
from ..explore import Explored
from .base import AbstractMethod


class Separable(AbstractMethod):
    """A spline on each axis, as in VEGAS."""

    pilots: ClassVar[int] = 2
    handicap: ClassVar[float | None] = 1.0

    @classmethod
    def fit(cls, explored: Explored, bins: int) -> Self:
        mean, axes, spreads = explored.outline()
        marginal = spreads if axes is None else xp.sqrt(matmul(axes**2, spreads**2))
        return cls(fit_spline.normal_spline(mean, marginal, bins))
