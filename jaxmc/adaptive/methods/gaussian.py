"""What the methods that draw from one Gaussian share."""

from jaxtyping import Array, Float

from ..._core.arrays import xp
from ..._core.normal import normal_quantile
from ..._core.numerics import divide, frozen, matmul
from ...distributions.gaussians import Gaussians
from ..constants import MOMENT_NOISE
from .base import AbstractMethod


class AbstractGaussianMap(AbstractMethod):
    """An affine map of standard normal numbers, onto one Gaussian in probit space."""

    gaussian: Gaussians

    def log_narrowing(self) -> Array:
        return xp.abs(self.gaussian.log_det[0])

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


def denoised_moments(z: Float[Array, "dim n"], weights: Float[Array, " n"]) -> tuple[Array, Array]:
    """Each row's mean and spread, or the base's 0 and 1 where they may differ by chance.

    Noise in an axis that f hardly depends on would make the weights depend on it.
    """
    mean, noise = matmul(z, weights), (MOMENT_NOISE + len(z)) * (weights**2).sum()
    log_spread = xp.log(matmul((z - mean[:, None]) ** 2, weights) + 1e-30) / 2
    kept = lambda estimate, noise: estimate * xp.maximum(1 - divide(noise, estimate**2, 1.0), 0)
    return kept(mean, noise * xp.exp(2 * log_spread)), xp.exp(
        kept(log_spread, xp.minimum(noise, 1))
    )
