from typing import ClassVar, Self

from jaxtyping import Array

from ..._arrays import xp
from ..._numerics import matmul
from .. import fit_spline
from ..survey import Survey
from .base import ALWAYS, AbstractMethod


class Separable(AbstractMethod):
    """A spline on each axis, as in VEGAS."""

    periodize: ClassVar[str | None] = "tent"

    @classmethod
    def fit(cls, survey: Survey) -> tuple[Self, Array]:
        mean, axes, spreads = survey.outline
        marginal = spreads if axes is None else xp.sqrt(matmul(axes**2, spreads**2))
        return cls(fit_spline.normal_spline(mean, marginal, survey.bins)), ALWAYS
