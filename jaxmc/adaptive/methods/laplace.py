from typing import ClassVar, Self

import numpy as np
from jaxtyping import Array

from ..._arrays import xp
from ..._linalg import cholesky, solve_lower
from ..._numerics import divide, matmul, real
from ..survey import Survey
from ..triangle import Triangle
from .triangular import AbstractTriangular

_MOST_MISFIT = 0.5  # the share of the gradients' variance that a Gaussian may leave unexplained


class Laplace(AbstractTriangular):
    """The Gaussian whose log density has the integrand's gradients, cut off at a box's faces.

    The fit needs no importance weights, and has no noise if the integrand is a Gaussian.
    """

    periodize: ClassVar[str | None] = "tent"

    @classmethod
    def suits(cls, survey: Survey) -> bool:
        return survey.slopes.size > 0 and len(survey.z) <= 256

    @classmethod
    def fit(cls, survey: Survey) -> tuple[Self, Array]:
        dim, few = survey.slopes.shape
        y, weights = (
            survey.chart.from_probit(survey.z[:, :few]),
            divide(survey.has_slope, survey.has_slope.sum()),
        )
        average = lambda rows: matmul(rows, weights)[:, None]
        centre = average(y)
        unit = xp.sqrt(average((y - centre) ** 2))
        t, slopes = (y - centre) / unit, unit * survey.scores
        tilt, eye = average(slopes), real(np.eye(dim))
        slopes = slopes - tilt

        whiten = solve_lower(cholesky(matmul(t * weights[None], t.T)), eye)
        precision = -matmul(matmul(whiten.T, whiten), matmul(t * weights[None], slopes.T))
        precision = (precision + precision.T) / 2
        misfit = average((slopes + matmul(precision, t)) ** 2).sum() / average(slopes**2).sum()

        # With precision = root.T @ root, row k of `root` makes axis k's noise from those before it.
        root = cholesky(precision[::-1, ::-1])[::-1, ::-1].T
        pull, sharpness = matmul(solve_lower(root, eye).T, tilt)[:, 0], xp.diagonal(root)
        offsets = xp.stack([pull / sharpness, -xp.log(sharpness)], axis=1)
        effects = (eye - 1) * root / sharpness[:, None]
        order = np.arange(dim, dtype=np.int32)
        triangle = Triangle(survey.chart, centre, unit, order, offsets, effects[:, None])
        return cls(None, triangle), (misfit < _MOST_MISFIT) & xp.isfinite(offsets).all()
