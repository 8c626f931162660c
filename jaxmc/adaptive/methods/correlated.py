from typing import ClassVar, Self

from jaxtyping import Array, Float

from ..._arrays import xp
from ..._normal import normal_quantile
from ..._numerics import frozen
from .. import fit_spline
from ..explore import Explored
from ..gaussians import Gaussians
from .base import AbstractMethod

_WIDENING = 3.0  # the Gaussian is this much too wide, up to the base, and its spline narrows it


class Correlated(AbstractMethod):
    """A spline on each principal axis of one Gaussian."""

    gaussian: Gaussians

    in_probit: ClassVar[bool] = True
    pilots: ClassVar[int] = 2
    # A separable map starts further from its best, and is cheaper to sample.
    handicap: ClassVar[float | None] = 2.0

    @classmethod
    def fit(cls, explored: Explored, bins: int) -> Self:
        mean, axes, spreads = explored.outline()
        wide = xp.maximum(spreads, xp.minimum(_WIDENING * spreads, 1))
        factor, inverse = wide, 1 / wide
        if axes is not None:
            factor, inverse = axes * wide[None], axes.T / wide[:, None]
        gaussian = Gaussians(mean[None], factor[None], inverse[None], xp.log(wide).sum()[None])
        return cls(fit_spline.normal_spline(0 * mean, spreads / wide, bins), gaussian)

    def place(self, v: Float[Array, "dim n"]) -> tuple[Array, Array]:
        gaussian, noise = frozen(self.gaussian), normal_quantile(v)[None]
        z = gaussian.colour(noise)[0]
        return z, gaussian.log_ratios(z, noise)[0]

    def unplace(self, z: Float[Array, "dim n"]) -> tuple[Array, Array]:
        noise = (gaussian := frozen(self.gaussian)).whiten(z)
        return noise[0], gaussian.log_ratios(z, noise)[0]
