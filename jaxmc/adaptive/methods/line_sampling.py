from typing import ClassVar

import numpy as np
from jaxtyping import Array, Float

from ..._core.arrays import xp
from ..._core.normal import normal_quantile
from ..._core.numerics import frozen, matmul, real, sum_axes
from ..constants import ACROSS_WIDENING, ALONG_WIDENING
from ..finding.limit_state import Surface
from .base import AbstractMethod, Candidate
from .gaussian import denoised_moments
from .target import Target


class LineSampling(AbstractMethod):
    """Line sampling (Koutsourelakis, Pradlwarter and Schuëller, 2004), as a change of variables.

    Each line across a failure surface is centred where a fitted quadratic says that it crosses.
    The jump then lies in the middle of one axis of the cube, where it costs a lattice nothing.
    """

    surface: Surface
    mean: Float[Array, "dim 1"]
    spread: Float[Array, "dim 1"]

    name: ClassVar[str] = "Lines"
    needs: ClassVar[str] = "an integrand that may jump, and 2 to 16 dimensions (128 at n = 2^20)"
    reads_surface: ClassVar[bool] = True
    periodize: ClassVar[str | None] = "tent"

    @classmethod
    def suits(cls, target: Target) -> bool:
        return target.surface is not None

    @classmethod
    def fit(cls, target: Target) -> list[Candidate]:
        surface = target.surface
        assert surface is not None
        w, is_first = matmul(surface.axes.T, target.z), np.arange(target.dim) == 0
        mean, spread = denoised_moments(w, target.weights)
        depth = xp.sqrt(matmul((w - _offsets(surface, w))[0] ** 2, target.weights)) + 1e-30
        least, most, cap = ALONG_WIDENING
        along = xp.maximum(least * depth, xp.minimum(most * depth, cap))
        spread = xp.where(
            is_first, along, xp.maximum(spread, xp.minimum(ACROSS_WIDENING * spread, 1))
        )
        mean = xp.where(is_first, 0.0, mean)
        return [Candidate(cls(None, surface, mean[:, None], spread[:, None]), surface.found)]

    def _log_ratio(self, z: Array, noise: Array) -> Float[Array, " n"]:
        return sum_axes(z * z - noise * noise) / 2 - xp.log(self.spread).sum()

    def place(self, v: Float[Array, "dim n"]) -> tuple[Array, Array]:
        fixed, noise = frozen(self), normal_quantile(v)
        w = fixed.mean + fixed.spread * noise
        z = matmul(fixed.surface.axes, w + _offsets(fixed.surface, w))
        return z, fixed._log_ratio(z, noise)

    def unplace(self, z: Float[Array, "dim n"]) -> tuple[Array, Array]:
        w = matmul((fixed := frozen(self)).surface.axes.T, z)
        noise = (w - _offsets(fixed.surface, w) - fixed.mean) / fixed.spread
        return noise, fixed._log_ratio(z, noise)


def _offsets(surface: Surface, w: Float[Array, "dim n"]) -> Float[Array, "dim n"]:
    """The surface's first coordinate over each point, in the first row."""
    heights = surface.level + sum_axes(w * (surface.slope[:, None] + matmul(surface.bend, w)))
    return real(np.arange(len(w)) == 0)[:, None] * heights[None]
