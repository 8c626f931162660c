from typing import ClassVar, Self

from jaxtyping import Array, Float

from ..._arrays import xp
from ..._normal import normal_cdf
from ..._numerics import matmul, open_unit
from ...distributions.spline import Spline
from .. import fit_spline
from ..explore import Explored
from .base import AbstractMethod


class Separable(AbstractMethod):
    """A spline on each axis, as in VEGAS."""

    spline: Spline

    in_probit: ClassVar[bool] = False
    pilots: ClassVar[int] = 2
    handicap: ClassVar[float | None] = 1.0

    @classmethod
    def fit(cls, explored: Explored, bins: int) -> Self:
        mean, axes, spreads = explored.outline()
        marginal = spreads if axes is None else xp.sqrt(matmul(axes**2, spreads**2))
        return cls(fit_spline.normal_spline(mean, marginal, bins))

    def draw(self, u: Float[Array, "dim n"]) -> tuple[Array, Array]:
        return self.spline.draw(u)

    def log_ratio(self, z: Float[Array, "dim n"]) -> Float[Array, " n"]:
        return self.spline.inverse(open_unit(normal_cdf(z)))[1]

    def refined(self, u: Float[Array, "dim n"], sizes: Float[Array, " n"]) -> Self:
        return type(self)(fit_spline.refit(self.spline, u, sizes))
