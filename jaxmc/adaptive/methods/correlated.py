from typing import ClassVar, Self

from jaxtyping import Array, Float

from ..._arrays import xp
from ..._normal import normal_cdf, normal_quantile
from ..._numerics import frozen, open_unit
from ...distributions.spline import Spline
from .. import fit_spline
from ..explore import Explored
from ..gaussians import Gaussians
from .base import AbstractMethod

_WIDENING = 3.0  # the Gaussian is this much too wide, up to the base, and its spline narrows it


class Correlated(AbstractMethod):
    """A spline on each principal axis of one Gaussian."""

    spline: Spline
    gaussian: Gaussians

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

    def draw(self, u: Float[Array, "dim n"]) -> tuple[Array, Array]:
        (v, log_ratio), gaussian = self.spline.draw(u), frozen(self.gaussian)
        noise = normal_quantile(v)[None]
        z = gaussian.colour(noise)[0]
        return z, log_ratio + gaussian.log_ratios(z, noise)[0]

    def log_ratio(self, z: Float[Array, "dim n"]) -> Float[Array, " n"]:
        gaussian = frozen(self.gaussian)
        noise = gaussian.whiten(z)
        _, log_ratio = self.spline.inverse(open_unit(normal_cdf(noise[0])))
        return log_ratio + gaussian.log_ratios(z, noise)[0]

    def refined(self, u: Float[Array, "dim n"], sizes: Float[Array, " n"]) -> Self:
        return type(self)(fit_spline.refit(self.spline, u, sizes), self.gaussian)
