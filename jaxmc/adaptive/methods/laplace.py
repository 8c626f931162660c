from typing import ClassVar

import jax
import numpy as np

from ..._core.arrays import xp
from ..._core.linalg import cholesky, solve_lower
from ..._core.numerics import divide, matmul, real
from ..constants import LAPLACE_TO_DIM, MOST_MISFIT
from .base import Candidate
from .target import Target
from .triangular_map import AbstractTriangular, TriangularMap


class Laplace(AbstractTriangular):
    """The Gaussian whose log density has the integrand's gradients, cut off at a box's faces.

    This is Laplace's approximation with the curvature averaged over the mass, by score matching
    (Hyvärinen, 2005). It needs no importance weights, and is exact if the integrand is a Gaussian.
    The map is that of Genz (1992) for a normal distribution in a box.
    """

    name: ClassVar[str] = "Laplace"
    needs: ClassVar[str] = f"a gradient, and at most {LAPLACE_TO_DIM} dimensions"
    reads_gradients: ClassVar[bool] = True
    periodize: ClassVar[str | None] = "tent"

    @classmethod
    def suits(cls, target: Target) -> bool:
        return target.gradients.size > 0 and target.dim <= LAPLACE_TO_DIM

    @classmethod
    def fit(cls, target: Target) -> list[Candidate]:
        dim, few = target.gradients.shape
        y, weights = (
            target.chart.from_probit(target.z[:, :few]),
            divide(target.has_gradient, target.has_gradient.sum()),
        )
        average = lambda rows: matmul(rows, weights)[:, None]
        centre = average(y)
        unit = xp.sqrt(average((y - centre) ** 2))
        t, gradients = (y - centre) / unit, unit * target.scores
        tilt, eye = average(gradients), real(np.eye(dim))
        gradients = gradients - tilt

        whiten = solve_lower(cholesky(matmul(t * weights[None], t.T)), eye)
        precision = -matmul(matmul(whiten.T, whiten), matmul(t * weights[None], gradients.T))
        precision = (precision + precision.T) / 2
        misfit = (
            average((gradients + matmul(precision, t)) ** 2).sum() / average(gradients**2).sum()
        )

        # With precision = root.T @ root, row k of `root` makes axis k's noise from those before it.
        root = cholesky(precision[::-1, ::-1])[::-1, ::-1].T
        pull, sharpness = matmul(solve_lower(root, eye).T, tilt)[:, 0], xp.diagonal(root)
        offsets = xp.stack([pull / sharpness, -xp.log(sharpness)], axis=1)
        effects = (eye - 1) * root / sharpness[:, None]
        order = np.arange(dim, dtype=np.int32)
        fitted = TriangularMap(target.chart, centre, unit, order, offsets, effects[:, None])
        is_finite = xp.isfinite(offsets).all() & xp.isfinite(effects).all()
        otherwise = _independent(target)
        fitted = jax.tree.map(lambda new, old: xp.where(is_finite, new, old), fitted, otherwise)
        return [Candidate(cls(None, fitted), (misfit < MOST_MISFIT) & is_finite)]


def _independent(target: Target) -> TriangularMap:
    """Normal axes with the sample's moments, for an integrand with no curvature to fit."""
    dim, y = target.dim, target.chart.from_probit(target.z)
    centre = matmul(y, target.weights)[:, None]
    unit = xp.sqrt(matmul((y - centre) ** 2, target.weights))[:, None]
    zeros, order = lambda *shape: real(np.zeros(shape)), np.arange(dim, dtype=np.int32)
    unit = xp.where(unit > 0, unit, 1.0)
    return TriangularMap(target.chart, centre, unit, order, zeros(dim, 2), zeros(dim, 1, dim))
