from typing import ClassVar

from ..._core.arrays import xp
from ..._core.linalg import eigh
from ..._core.numerics import divide, matmul
from ..constants import LEADING_AXES, LEADING_SHARE, SUBSPACE_TO_DIM, SUBSPACE_WIDENING
from .base import Candidate
from .gaussian import AbstractGaussianMap, denoised_moments, on_axes
from .target import Target


class ActiveSubspace(AbstractGaussianMap):
    """The base, rotated onto the gradients' principal axes, and widened along the first.

    Those are the active subspace (Constantine, Dow and Wang, 2014). A lattice is best on its first
    few axes, and the integrand then depends on few others (Liu and Owen, 2023).
    """

    name: ClassVar[str] = "Rotated"
    needs: ClassVar[str] = f"a gradient, and 2 to {SUBSPACE_TO_DIM} dimensions"
    reads_gradients: ClassVar[bool] = True
    periodize: ClassVar[str | None] = "tent"

    @classmethod
    def suits(cls, target: Target) -> bool:
        return target.gradients.size > 0 and target.dim in range(2, SUBSPACE_TO_DIM + 1)

    @classmethod
    def fit(cls, target: Target) -> list[Candidate]:
        gradients, dim = target.gradients * target.has_gradient[None], target.dim
        lengths = xp.sqrt((gradients**2).sum(axis=0, keepdims=True))
        directions = divide(gradients, lengths)
        energies, axes = eigh(xp.nan_to_num(matmul(directions, directions.T)))
        shares, axes = divide(xp.maximum(energies[::-1], 0), energies.sum()), axes[:, ::-1]

        mean, spreads = denoised_moments(matmul(axes.T, target.z), target.weights)
        spreads = xp.maximum(spreads, xp.minimum(SUBSPACE_WIDENING * spreads, 1)) * (
            1 + xp.sqrt(shares)
        )
        promising = shares[: -(-dim // LEADING_AXES)].sum() > LEADING_SHARE
        return [Candidate(cls(None, on_axes(matmul(axes, mean), axes, spreads)), promising)]
