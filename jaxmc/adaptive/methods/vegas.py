from typing import ClassVar

from ..._core.arrays import xp
from ..._core.numerics import matmul
from ...distributions.spline import Spline
from .base import AbstractMethod, Candidate
from .target import Target


class Separable(AbstractMethod):
    """VEGAS (Lepage, 1978): a spline on each axis, which each pilot refines."""

    name: ClassVar[str] = "Separable"
    periodize: ClassVar[str | None] = "tent"

    @classmethod
    def fit(cls, target: Target) -> list[Candidate]:
        mean, axes, spreads = target.outline
        marginal = spreads if axes is None else xp.sqrt(matmul(axes**2, spreads**2))
        return [Candidate(cls(Spline.normal(mean, marginal, target.bins)))]
