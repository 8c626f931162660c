from typing import Self

from jaxtyping import Array

from ..survey import Survey
from .affine import AbstractAffine, on_axes
from .base import ALWAYS


class Widened(AbstractAffine):
    """A Gaussian so much wider than a smooth peak that the weights are smooth and periodic."""

    @classmethod
    def suits(cls, survey: Survey) -> bool:
        return len(survey.z) <= 8

    @classmethod
    def fit(cls, survey: Survey) -> tuple[Self, Array]:
        mean, axes, spreads = survey.outline
        # Weights then vanish at a face like u^(widening² - 1), and each axis pays for that.
        widening = 1 + min(1.0, 16 / len(mean) ** 2)
        return cls(None, on_axes(mean, axes, widening * spreads)), ALWAYS
