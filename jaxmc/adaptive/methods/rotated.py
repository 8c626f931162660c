from typing import ClassVar, Self

from jaxtyping import Array

from ..._arrays import linalg, xp
from ..._numerics import LOG_2PI, divide, matmul
from ..survey import Survey
from .affine import AbstractAffine, on_axes

_LEADING_SHARE = 0.8  # of the gradients' energy must lie in a third of the directions


class Rotated(AbstractAffine):
    """The base, turned onto the principal axes of the gradient, and widened along the first."""

    dims: ClassVar[range] = range(2, 513)
    periodize: ClassVar[str | None] = "tent"

    @classmethod
    def fit(cls, survey: Survey) -> tuple[Self, Array]:
        slopes, (dim, few) = survey.slopes, survey.slopes.shape
        if survey.chart.is_box:  # the chain rule, into probit space
            z, y = survey.z[:, :few], survey.y[:, :few]
            slopes = slopes * xp.exp(-(z * z + LOG_2PI) / 2 - survey.chart.log_densities(y))
        lengths = xp.sqrt((slopes**2).sum(axis=0, keepdims=True))
        directions, centre = divide(slopes, lengths), matmul(survey.z, survey.weights)
        energies, axes = linalg.eigh(xp.nan_to_num(matmul(directions, directions.T)))
        shares, axes = divide(xp.maximum(energies[::-1], 0), energies.sum()), axes[:, ::-1]

        along, noise = matmul(axes.T, survey.z - centre[:, None]), 16 * (survey.weights**2).sum()
        # Noise in an axis that f hardly depends on would make the weights depend on it.
        denoised = lambda estimates: estimates * xp.maximum(1 - divide(noise, estimates**2, 1.0), 0)
        mean = denoised(matmul(centre, axes))
        spreads = xp.exp(denoised(xp.log(matmul(along**2, survey.weights) + 1e-30) / 2))
        spreads = xp.maximum(spreads, xp.minimum(2 * spreads, 1)) * (1 + xp.sqrt(shares))
        promising = shares[: -(-dim // 3)].sum() > _LEADING_SHARE
        return cls(None, on_axes(matmul(axes, mean), axes, spreads)), promising
