"""Finding the limit-state surface, where an integrand drops to zero, by bisecting lines."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from ..._core.arrays import repeat, xp
from ..._core.linalg import eigh, solve
from ..._core.numerics import divide, epsilon, matmul, real
from ...problem.observe import observe_in_probit
from ...problem.problem import Problem
from ..constants import (
    BISECTIONS,
    COUPLED_TO_DIM,
    LEAST_CROSSING,
    LINE_PASSES,
    LINE_REACH,
    LINES_FOR_A_TERM,
)


class Surface(NamedTuple):
    """The first coordinate on `axes` is `level + slope @ w + w @ bend @ w`, for the others w."""

    axes: Float[Array, "dim dim"]
    level: Float[Array, ""]
    slope: Float[Array, " dim"]
    bend: Float[Array, "dim dim"]
    found: Bool[Array, ""]


def find_surface(
    problem: Problem, z: Float[Array, "dim n"], weights: Float[Array, " n"], lines: int
) -> Surface:
    """Fit the surface to lines through a sample. Their first direction is that of its mean."""
    dim, centre = len(z), matmul(z, weights)
    covariance = matmul((z - centre[:, None]) * weights[None], z.T)

    def aim(_: Array, last: Surface) -> Surface:
        # Toward the design point of the last fit, which a bend brings nearer to its first axis.
        stiffness = 1 + 2 * xp.maximum(last.level * xp.diagonal(last.bend), 0)
        normal = last.axes[:, 0] - matmul(last.axes, last.slope / stiffness)
        axes = _frame(divide(normal, xp.sqrt((normal**2).sum())), covariance)
        starts = matmul(axes.T, z[:, :lines])
        back = _bisect(problem, z[:, :lines], axes[:, :1])
        crossed = real((back < 0.999 * LINE_REACH) & (weights[:lines] > 0))
        return Surface(
            axes, *_regress(starts, starts[0] - back, crossed), crossed.mean() > LEAST_CROSSING
        )

    zero = real(np.zeros((dim, dim)))
    return repeat(
        LINE_PASSES, aim, Surface(zero + centre[:, None], real(0), zero[0], zero, np.False_)
    )


def _frame(first: Float[Array, " dim"], covariance: Array) -> Float[Array, "dim dim"]:
    """Orthonormal axes: this one, and the sample's principal axes across it."""
    along = xp.outer(first, first)
    across = real(np.eye(len(first))) - along
    axes = eigh(xp.nan_to_num(matmul(matmul(across, covariance), across) - along))[1]
    return axes * xp.where(matmul(first, axes) < 0, real(-1), real(1))[None]


def _bisect(problem: Problem, z: Array, direction: Float[Array, "dim 1"]) -> Float[Array, " lines"]:
    """How far back from each point the integrand is last seen."""

    def halve(turn: Array, back: Array) -> Array:
        trial = back + LINE_REACH / 2 * 0.5 ** real(turn)
        observed = observe_in_probit(problem, z - direction * trial[None], xp.zeros_like(back))
        return xp.where(observed.log_size > -np.inf, trial, back)

    return repeat(BISECTIONS, halve, xp.zeros_like(z[0]))


def _regress(w: Array, heights: Array, weights: Array) -> tuple[Array, Array, Array]:
    """The least-squares quadratic in all rows of `w` but the first, as far as lines suffice."""
    dim, lines = w.shape
    rows, columns = (i + 1 for i in np.triu_indices(dim - 1))
    if dim > COUPLED_TO_DIM or LINES_FOR_A_TERM * (dim + len(rows)) > lines:
        rows = columns = np.arange(1, dim if LINES_FOR_A_TERM * 2 * dim <= lines else 1)
    features = xp.concatenate([xp.ones_like(w[:1]), w[1:], w[rows] * w[columns]])
    gram = matmul(features * weights[None], features.T)
    gram += real(np.eye(len(gram))) * (16 * epsilon() * xp.diagonal(gram)[None] + 1e-30)
    fit = solve(gram, matmul(features, weights * heights))
    eye = real(np.eye(dim))
    return fit[0], fit[:dim] * (1 - eye[0]), matmul(eye[:, rows] * fit[None, dim:], eye[columns])
