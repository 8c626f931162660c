from typing import Self

import numpy as np
from jaxtyping import Array

from ..._numerics import real
from ..survey import Survey
from .affine import AbstractAffine, on_axes
from .base import ALWAYS


class Stretched(AbstractAffine):
    """The base, pushed toward its faces or tails. That smooths what is singular there."""

    @classmethod
    def suits(cls, survey: Survey) -> bool:
        return len(survey.z) <= 8

    @classmethod
    def fit(cls, survey: Survey) -> tuple[Self, Array]:
        dim = len(survey.z)
        # Weights then vanish at a face like u^(spread² - 1), and each axis pays for that.
        zero, spread = real(np.zeros(dim)), 1 + min(1.5, 14 / dim**2)
        return cls(None, on_axes(zero, real(np.eye(dim)), zero + spread)), ALWAYS
