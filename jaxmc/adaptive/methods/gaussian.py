"""The methods that draw from one Gaussian in probit space.

One is overdispersed, to periodise the integrand (Sidi, 1993). The other is rotated onto the active
subspace (Constantine, Dow and Wang, 2014).
"""

from typing import ClassVar

import numpy as np
from jaxtyping import Array, Float

from ..._core.arrays import xp
from ..._core.linalg import eigh
from ..._core.normal import normal_quantile
from ..._core.numerics import divide, frozen, matmul, real
from ...distributions.gaussians import Gaussians
from .base import AbstractMethod, Candidate, Target

OVERDISPERSED_TO_DIM = 8  # each widened axis multiplies the variance
# The most widening, and a cap on it times dim². The base is widened more than a fit to the mass.
_BASE_WIDENING, _FIT_WIDENING = (1.5, 14), (1.0, 16)
_SUBSPACE_TO_DIM = 512  # beyond this, there are too few gradients
_LEADING_SHARE, _LEADING_AXES = 0.8, 3  # of the gradients' energy, in one direction in so many
_SUBSPACE_WIDENING = 2.0  # up to the base's own width, so that weights fade in the tails
_MOMENT_NOISE = 16  # plus the dimension: the χ² below which a mean or a log spread is chance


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
    mean, noise = matmul(z, weights), (_MOMENT_NOISE + len(z)) * (weights**2).sum()
    log_spread = xp.log(matmul((z - mean[:, None]) ** 2, weights) + 1e-30) / 2
    kept = lambda estimate, noise: estimate * xp.maximum(1 - divide(noise, estimate**2, 1.0), 0)
    return kept(mean, noise * xp.exp(2 * log_spread)), xp.exp(
        kept(log_spread, xp.minimum(noise, 1))
    )


class Overdispersed(AbstractGaussianMap):
    """A Gaussian so much too wide that the weights fade smoothly at the cube's faces.

    They vanish there like u^(widening² - 1). That makes them periodic and smooths a singular face,
    as the transformations of Sidi (1993) do, so a lattice converges fast. There are two candidates:
    the base widened, and a fit to the mass widened.
    """

    name: ClassVar[str] = "Widened"
    waits: ClassVar[bool] = True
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
        return [widened(*base, _BASE_WIDENING), widened(*target.outline, _FIT_WIDENING)]


class ActiveSubspace(AbstractGaussianMap):
    """The base, rotated onto the gradients' principal axes.

    Those are the active subspace (Constantine, Dow and Wang, 2014). A lattice is best on its first
    few axes, and the integrand then depends on few others (Liu and Owen, 2023). There are two
    candidates: the rotation alone, and one that is moved to the mass and widened on the first axis.
    """

    name: ClassVar[str] = "Rotated"
    needs: ClassVar[str] = f"a gradient, and 2 to {_SUBSPACE_TO_DIM} dimensions"
    reads_gradients: ClassVar[bool] = True
    periodize: ClassVar[str | None] = "tent"

    @classmethod
    def suits(cls, target: Target) -> bool:
        return target.gradients.size > 0 and target.dim in range(2, _SUBSPACE_TO_DIM + 1)

    @classmethod
    def fit(cls, target: Target) -> list[Candidate]:
        gradients, dim = target.gradients * target.has_gradient[None], target.dim
        lengths = xp.sqrt((gradients**2).sum(axis=0, keepdims=True))
        directions = divide(gradients, lengths)
        energies, axes = eigh(xp.nan_to_num(matmul(directions, directions.T)))
        shares, axes = divide(xp.maximum(energies[::-1], 0), energies.sum()), axes[:, ::-1]

        mean, spreads = denoised_moments(matmul(axes.T, target.z), target.weights)
        spreads = xp.maximum(spreads, xp.minimum(_SUBSPACE_WIDENING * spreads, 1))
        spreads *= 1 + xp.sqrt(shares) * real(np.arange(dim) == 0)
        promising = shares[: -(-dim // _LEADING_AXES)].sum() > _LEADING_SHARE
        # Where a box is covered as it is, its own axes are the formula's.
        promising &= ~(target.population.is_spread & target.chart.is_box)
        moved, turned = (matmul(axes, mean), axes, spreads), (0 * mean, axes, 0 * mean + 1)
        is_turned_apt = promising & (not target.chart.is_box)
        return [
            Candidate(cls(None, on_axes(*moved)), promising),
            Candidate(cls(None, on_axes(*turned)), is_turned_apt),
        ]
