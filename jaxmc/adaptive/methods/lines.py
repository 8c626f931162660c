from typing import ClassVar, Self

import numpy as np
from jaxtyping import Array, Float

from ..._arrays import xp
from ..._normal import normal_quantile
from ..._numerics import frozen, matmul, real, sum_axes
from ..crossings import Surface
from ..survey import Survey
from .affine import denoised_moments
from .base import AbstractMethod


class Lines(AbstractMethod):
    """Lines across a cut or a failure surface, each centred where it is expected to cross.

    The jump then lies in the middle of one axis of the cube, where it costs a lattice nothing.
    """

    surface: Surface
    mean: Float[Array, "dim 1"]
    spread: Float[Array, "dim 1"]

    periodize: ClassVar[str | None] = "tent"

    @classmethod
    def suits(cls, survey: Survey) -> bool:
        return survey.surface is not None

    @classmethod
    def fit(cls, survey: Survey) -> tuple[Self, Array]:
        surface = survey.surface
        assert surface is not None
        w, is_first = matmul(surface.axes.T, survey.z), np.arange(len(survey.z)) == 0
        mean, spread = denoised_moments(w, survey.weights)
        depth = xp.sqrt(matmul((w - _offsets(surface, w))[0] ** 2, survey.weights)) + 1e-30
        # Past the surface the base falls off more slowly than a Gaussian of that depth.
        along = xp.maximum(1.5 * depth, xp.minimum(3 * depth, 1.2))
        spread = xp.where(is_first, along, xp.maximum(spread, xp.minimum(1.3 * spread, 1)))
        mean = xp.where(is_first, 0.0, mean)
        return cls(None, surface, mean[:, None], spread[:, None]), surface.found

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
