"""Methods that older files hold. The search no longer fits them, and their maps still work."""

from typing import ClassVar

import numpy as np
from jaxtyping import Array, Float

from .._core.arrays import xp
from .._core.normal import normal_quantile
from .._core.numerics import frozen, matmul, real, sum_axes
from ..adaptive.coordinates import Rows
from ..adaptive.methods.base import AbstractMethod, Candidate, Target
from ..adaptive.methods.gaussian import AbstractGaussianMap
from ..adaptive.methods.line_sampling import Surface


class _Retired(AbstractMethod):
    @classmethod
    def fit(cls, target: Target) -> list[Candidate]:
        return []


class Periodic(_Retired):
    """The base itself, with no tent map."""

    name: ClassVar[str] = "Periodic"


class Correlated(_Retired, AbstractGaussianMap):
    """A spline on each principal axis of one Gaussian."""

    name: ClassVar[str] = "Correlated"


class Stretched(_Retired, AbstractGaussianMap):
    """The base widened, which is now a candidate of `Overdispersed`."""

    name: ClassVar[str] = "Stretched"


class CentredLines(_Retired):
    """Line sampling in which each line's points are normal about the surface."""

    surface: Surface
    mean: Float[Array, "dim 1"]
    spread: Float[Array, "dim 1"]

    name: ClassVar[str] = "Lines"
    periodize: ClassVar[str | None] = "tent"

    def _offsets(self, w: Rows) -> Rows:
        return real(np.arange(len(w)) == 0)[:, None] * self.surface.heights(w)[None]

    def _log_ratio(self, z: Rows, noise: Rows) -> Float[Array, " n"]:
        return sum_axes(z * z - noise * noise) / 2 - xp.log(self.spread).sum()

    def place(self, v: Rows) -> tuple[Array, Array]:
        fixed, noise = frozen(self), normal_quantile(v)
        w = fixed.mean + fixed.spread * noise
        z = matmul(fixed.surface.axes, w + fixed._offsets(w))
        return z, fixed._log_ratio(z, noise)

    def unplace(self, z: Rows) -> tuple[Array, Array]:
        w = matmul((fixed := frozen(self)).surface.axes.T, z)
        noise = (w - fixed._offsets(w) - fixed.mean) / fixed.spread
        return noise, fixed._log_ratio(z, noise)
