"""Line sampling (Koutsourelakis, Pradlwarter and Schuëller, 2004).

Bisected lines find the limit-state surface, where the integrand drops to zero, and a quadratic is
fitted to it.
"""

from typing import ClassVar, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from ..._core.arrays import repeat, xp
from ..._core.linalg import eigh, solve
from ..._core.normal import normal_quantile
from ..._core.numerics import divide, epsilon, frozen, matmul, real, sum_axes
from ...engine.evaluator import Evaluator
from .base import AbstractMethod, Candidate, Target
from .gaussian import denoised_moments

_BISECTIONS = 32  # of each line, which is about all that float32 resolves
_LINE_PASSES = 2  # the first set of lines shows the surface's normal, and the second runs along it
EVALUATIONS_FOR_A_LINE = _LINE_PASSES * _BISECTIONS
_LINE_REACH = 8.0  # how far back along its line a point looks
_LEAST_CROSSING = 0.8  # of the lines must meet the surface
_COUPLED_TO_DIM = 16  # axes whose products there are lines enough to fit
_LINES_FOR_A_TERM = 1.5  # in the quadratic that is fitted to the crossings
# Along the lines: times the depth of the mass, at least and at most, and the cap on the latter.
_ALONG_WIDENING = (1.5, 3, 1.2)  # past the surface, the base falls off more slowly than a Gaussian
_ACROSS_WIDENING = 1.3  # up to the base's own width


class Surface(NamedTuple):
    """The first coordinate on `axes` is `level + slope @ w + w @ bend @ w`, for the others w."""

    axes: Float[Array, "dim dim"]
    level: Float[Array, ""]
    slope: Float[Array, " dim"]
    bend: Float[Array, "dim dim"]
    found: Bool[Array, ""]


def _find_surface(
    evaluator: Evaluator, z: Float[Array, "dim n"], weights: Float[Array, " n"], lines: int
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
        back = _bisect(evaluator, z[:, :lines], axes[:, :1])
        crossed = real((back < 0.999 * _LINE_REACH) & (weights[:lines] > 0))
        return Surface(
            axes, *_regress(starts, starts[0] - back, crossed), crossed.mean() > _LEAST_CROSSING
        )

    zero = real(np.zeros((dim, dim)))
    return repeat(
        _LINE_PASSES, aim, Surface(zero + centre[:, None], real(0), zero[0], zero, np.False_)
    )


def _frame(first: Float[Array, " dim"], covariance: Array) -> Float[Array, "dim dim"]:
    """Orthonormal axes: this one, and the sample's principal axes across it."""
    along = xp.outer(first, first)
    across = real(np.eye(len(first))) - along
    axes = eigh(xp.nan_to_num(matmul(matmul(across, covariance), across) - along))[1]
    return axes * xp.where(matmul(first, axes) < 0, real(-1), real(1))[None]


def _bisect(
    evaluator: Evaluator, z: Array, direction: Float[Array, "dim 1"]
) -> Float[Array, " lines"]:
    """How far back from each point the integrand is last seen."""

    def halve(turn: Array, back: Array) -> Array:
        trial = back + _LINE_REACH / 2 * 0.5 ** real(turn)
        observed = evaluator.observe_in_probit(z - direction * trial[None], xp.zeros_like(back))
        return xp.where(observed.log_size > -np.inf, trial, back)

    return repeat(_BISECTIONS, halve, xp.zeros_like(z[0]))


def _regress(w: Array, heights: Array, weights: Array) -> tuple[Array, Array, Array]:
    """The least-squares quadratic in all rows of `w` but the first, as far as lines suffice."""
    dim, lines = w.shape
    rows, columns = (i + 1 for i in np.triu_indices(dim - 1))
    if dim > _COUPLED_TO_DIM or _LINES_FOR_A_TERM * (dim + len(rows)) > lines:
        rows = columns = np.arange(1, dim if _LINES_FOR_A_TERM * 2 * dim <= lines else 1)
    features = xp.concatenate([xp.ones_like(w[:1]), w[1:], w[rows] * w[columns]])
    gram = matmul(features * weights[None], features.T)
    gram += real(np.eye(len(gram))) * (16 * epsilon() * xp.diagonal(gram)[None] + 1e-30)
    fit = solve(gram, matmul(features, weights * heights))
    eye = real(np.eye(dim))
    return fit[0], fit[:dim] * (1 - eye[0]), matmul(eye[:, rows] * fit[None, dim:], eye[columns])


class LineSampling(AbstractMethod):
    """Line sampling as a change of variables.

    Each line across a failure surface is centred where a fitted quadratic says that it crosses.
    The jump then lies in the middle of one axis of the cube, where it costs a lattice nothing.
    """

    surface: Surface
    mean: Float[Array, "dim 1"]
    spread: Float[Array, "dim 1"]

    name: ClassVar[str] = "Lines"
    needs: ClassVar[str] = "an integrand that may jump, and 2 to 16 dimensions (128 at n = 2^20)"
    reads_surface: ClassVar[bool] = True
    periodize: ClassVar[str | None] = "tent"

    @classmethod
    def suits(cls, target: Target) -> bool:
        return target.lines > 0

    @classmethod
    def fit(cls, target: Target) -> list[Candidate]:
        surface = _find_surface(target.evaluator, target.z, target.weights, target.lines)
        w, is_first = matmul(surface.axes.T, target.z), np.arange(target.dim) == 0
        mean, spread = denoised_moments(w, target.weights)
        depth = xp.sqrt(matmul((w - _offsets(surface, w))[0] ** 2, target.weights)) + 1e-30
        least, most, cap = _ALONG_WIDENING
        along = xp.maximum(least * depth, xp.minimum(most * depth, cap))
        spread = xp.where(
            is_first, along, xp.maximum(spread, xp.minimum(_ACROSS_WIDENING * spread, 1))
        )
        mean = xp.where(is_first, 0.0, mean)
        return [Candidate(cls(None, surface, mean[:, None], spread[:, None]), surface.found)]

    def _log_ratio(self, z: Array, noise: Array) -> Float[Array, " n"]:
        return sum_axes(z * z - noise * noise) / 2 - xp.log(self.spread).sum()

    def place(self, v: Float[Array, "dim n"]) -> tuple[Array, Array]:
        fixed, noise = frozen(self), normal_quantile(v)
        w = fixed.mean + fixed.spread * noise
        z = matmul(fixed.surface.axes, w + _offsets(fixed.surface, w))
        return z, fixed._log_ratio(z, noise)

    def unplace(self, z: Float[Array, "dim n"]) -> tuple[Array, Array]:
        w = matmul((fixed := frozen(self)).surface.axes.T, z)
        noise = (w - _offsets(fixed.surface, w) - fixed.mean) / fixed.spread
        return noise, fixed._log_ratio(z, noise)


def _offsets(surface: Surface, w: Float[Array, "dim n"]) -> Float[Array, "dim n"]:
    """The surface's first coordinate over each point, in the first row."""
    heights = surface.level + sum_axes(w * (surface.slope[:, None] + matmul(surface.bend, w)))
    return real(np.arange(len(w)) == 0)[:, None] * heights[None]
