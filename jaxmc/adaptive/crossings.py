"""Finding the surface on which an integrand drops to zero, by bisecting parallel lines."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from .._arrays import repeat, xp
from .._linalg import eigh, solve
from .._numerics import divide, epsilon, matmul, real
from ..problem.observe import observe_in_probit
from ..problem.problem import Problem

BISECTIONS = 32
AIMS = 2  # the first set of lines shows the surface's normal, and the second runs along it
_REACH = 8.0  # how far back along its line a point looks, in probit space
_MOST_COUPLED = 16  # axes whose products there are lines enough to fit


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
    """From a sample of the integrand. Its mean points away from where the base's mass is lost."""
    dim, centre = len(z), matmul(z, weights)
    covariance = matmul((z - centre[:, None]) * weights[None], z.T)

    def aim(_: Array, last: Surface) -> Surface:
        normal = last.axes[:, 0] - matmul(last.axes, last.slope)
        axes = _frame(divide(normal, xp.sqrt((normal**2).sum())), covariance)
        starts = matmul(axes.T, z[:, :lines])
        back = _bisect(problem, z[:, :lines], axes[:, :1])
        crossed = real((back < 0.999 * _REACH) & (weights[:lines] > 0))
        return Surface(axes, *_regress(starts, starts[0] - back, crossed), crossed.mean() > 0.8)

    zero = real(np.zeros((dim, dim)))
    return repeat(AIMS, aim, Surface(zero + centre[:, None], real(0), zero[0], zero, np.False_))


def _frame(first: Float[Array, " dim"], covariance: Array) -> Float[Array, "dim dim"]:
    """Orthonormal axes: this one, and the sample's principal axes across it."""
    along = xp.outer(first, first)
    across = real(np.eye(len(first))) - along
    axes = eigh(xp.nan_to_num(matmul(matmul(across, covariance), across) - along))[1]
    return axes * xp.where(matmul(first, axes) < 0, real(-1), real(1))[None]


def _bisect(problem: Problem, z: Array, direction: Float[Array, "dim 1"]) -> Float[Array, " lines"]:
    """How far back from each point the integrand is last seen."""

    def halve(turn: Array, back: Array) -> Array:
        trial = back + _REACH / 2 * 0.5 ** real(turn)
        observed = observe_in_probit(problem, z - direction * trial[None], xp.zeros_like(back))
        return xp.where(observed.log_size > -np.inf, trial, back)

    return repeat(BISECTIONS, halve, xp.zeros_like(z[0]))


def _regress(w: Array, heights: Array, weights: Array) -> tuple[Array, Array, Array]:
    """The least-squares quadratic in all rows of `w` but the first, as far as lines suffice."""
    dim, lines = w.shape
    rows, columns = (i + 1 for i in np.triu_indices(dim - 1))
    if dim > _MOST_COUPLED or 3 * (dim + len(rows)) > 2 * lines:
        rows = columns = np.arange(1, dim if 3 * dim <= lines else 1)
    features = xp.concatenate([xp.ones_like(w[:1]), w[1:], w[rows] * w[columns]])
    gram = matmul(features * weights[None], features.T)
    gram += real(np.eye(len(gram))) * (16 * epsilon() * xp.diagonal(gram)[None] + 1e-30)
    fit = solve(gram, matmul(features, weights * heights))
    eye = real(np.eye(dim))
    return fit[0], fit[:dim] * (1 - eye[0]), matmul(eye[:, rows] * fit[None, dim:], eye[columns])
