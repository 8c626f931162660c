from typing import Self

from jaxtyping import Array

from ..survey import Survey
from .affine import AbstractAffine, on_axes
from .base import ALWAYS


def widening(dim: int) -> float:
    """At a widening w, weights vanish at the cube's faces like u^(w² - 1). Each axis pays."""
    return 1 + min(1.0, 16 / dim**2)


class Widened(AbstractAffine):
    """A Gaussian so much wider than a smooth peak that the weights are smooth and periodic."""

    @classmethod
    def suits(cls, survey: Survey) -> bool:
        return len(survey.z) <= 8

    @classmethod
    def fit(cls, survey: Survey) -> tuple[Self, Array]:
        mean, axes, spreads = survey.outline
        return cls(None, on_axes(mean, axes, widening(len(mean)) * spreads)), ALWAYS
