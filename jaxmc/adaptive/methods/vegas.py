"""The methods that stay in the unit cube: the base itself, and VEGAS (Lepage, 1978)."""

from typing import ClassVar

from ..._core.arrays import xp
from ..._core.numerics import matmul
from ...distributions.spline import Spline
from .base import AbstractMethod, Candidate, Target


class Plain(AbstractMethod):
    """The base itself, on a lattice with the tent map (Hickernell, 2002)."""

    name: ClassVar[str] = "Plain"
    periodize: ClassVar[str | None] = "tent"

    @classmethod
    def fit(cls, target: Target) -> list[Candidate]:
        return [Candidate(cls(None))]


class Separable(AbstractMethod):
    """VEGAS (Lepage, 1978): a spline on each axis, which each pilot refines."""

    name: ClassVar[str] = "Separable"
    periodize: ClassVar[str | None] = "tent"

    @classmethod
    def fit(cls, target: Target) -> list[Candidate]:
        mean, axes, spreads = target.outline
        marginal = spreads if axes is None else xp.sqrt(matmul(axes**2, spreads**2))
        return [Candidate(cls(Spline.normal(mean, marginal, target.bins)))]
