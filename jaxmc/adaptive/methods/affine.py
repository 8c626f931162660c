from typing import ClassVar

from jaxtyping import Array, Float

from ..._arrays import xp
from ..._normal import normal_quantile
from ..._numerics import frozen
from ..gaussians import Gaussians
from .base import AbstractMethod


class AbstractAffine(AbstractMethod):
    """One Gaussian in probit space."""

    gaussian: Gaussians

    in_probit: ClassVar[bool] = True

    def place(self, v: Float[Array, "dim n"]) -> tuple[Array, Array]:
        gaussian, noise = frozen(self.gaussian), normal_quantile(v)[None]
        z = gaussian.colour(noise)[0]
        return z, gaussian.log_ratios(z, noise)[0]

    def unplace(self, z: Float[Array, "dim n"]) -> tuple[Array, Array]:
        noise = (gaussian := frozen(self.gaussian)).whiten(z)
        return noise[0], gaussian.log_ratios(z, noise)[0]


def on_axes(mean: Array, axes: Array | None, spreads: Array) -> Gaussians:
    """The Gaussian with these spreads along orthonormal axes, which None means are the usual."""
    factor, inverse = spreads, 1 / spreads
    if axes is not None:
        factor, inverse = axes * spreads[None], axes.T / spreads[:, None]
    return Gaussians(mean[None], factor[None], inverse[None], xp.log(spreads).sum()[None])
