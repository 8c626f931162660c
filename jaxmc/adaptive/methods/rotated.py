from typing import ClassVar, Self

from jaxtyping import Array

from ..._arrays import xp
from ..._linalg import eigh
from ..._numerics import divide, matmul
from ..survey import Survey
from .affine import AbstractAffine, denoised_moments, on_axes

_LEADING_SHARE = 0.8  # of the gradients' energy must lie in a third of the directions


class Rotated(AbstractAffine):
    """The base, turned onto the principal axes of the gradient, and widened along the first."""

    periodize: ClassVar[str | None] = "tent"

    @classmethod
    def suits(cls, survey: Survey) -> bool:
        return survey.slopes.size > 0 and len(survey.z) in range(2, 513)

    @classmethod
    def fit(cls, survey: Survey) -> tuple[Self, Array]:
        slopes, dim = survey.slopes * survey.has_slope[None], len(survey.z)
        lengths = xp.sqrt((slopes**2).sum(axis=0, keepdims=True))
        directions = divide(slopes, lengths)
        energies, axes = eigh(xp.nan_to_num(matmul(directions, directions.T)))
        shares, axes = divide(xp.maximum(energies[::-1], 0), energies.sum()), axes[:, ::-1]

        mean, spreads = denoised_moments(matmul(axes.T, survey.z), survey.weights)
        spreads = xp.maximum(spreads, xp.minimum(2 * spreads, 1)) * (1 + xp.sqrt(shares))
        promising = shares[: -(-dim // 3)].sum() > _LEADING_SHARE
        return cls(None, on_axes(matmul(axes, mean), axes, spreads)), promising
