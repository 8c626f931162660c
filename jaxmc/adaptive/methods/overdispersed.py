from typing import ClassVar

import numpy as np
from jaxtyping import Array

from ..._core.numerics import real
from ..constants import BASE_WIDENING, FIT_WIDENING, OVERDISPERSED_TO_DIM
from .base import Candidate
from .gaussian import AbstractGaussianMap, on_axes
from .target import Target


class Overdispersed(AbstractGaussianMap):
    """A Gaussian so much too wide that the weights fade smoothly at the cube's faces.

    They vanish there like u^(widening² - 1). That makes them periodic and smooths a singular face,
    as the transformations of Sidi (1993) do, so a lattice converges fast. There are two candidates:
    the base widened, and a fit to the mass widened.
    """

    name: ClassVar[str] = "Widened"
    needs: ClassVar[str] = f"at most {OVERDISPERSED_TO_DIM} dimensions"

    @classmethod
    def suits(cls, target: Target) -> bool:
        return target.dim <= OVERDISPERSED_TO_DIM

    @classmethod
    def fit(cls, target: Target) -> list[Candidate]:
        def widened(mean: Array, axes: Array | None, spreads: Array, limits: tuple) -> Candidate:
            widening = 1 + min(limits[0], limits[1] / target.dim**2)
            return Candidate(cls(None, on_axes(mean, axes, widening * spreads)))

        zero = real(np.zeros(target.dim))
        base = zero, real(np.eye(target.dim)), zero + 1
        return [widened(*base, BASE_WIDENING), widened(*target.outline, FIT_WIDENING)]
