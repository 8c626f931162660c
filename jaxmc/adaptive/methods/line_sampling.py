"""Line sampling (Koutsourelakis, Pradlwarter and Schuëller, 2004) as a change of variables.

Newton's method takes a few parallel lines to the edge at which the integrand drops to zero, and a
quadratic is fitted to that surface. Each point of a run is then drawn along its line from the base,
given its side of the surface (Achtsis, Cools and Nuyens, 2013). A jump or a kink there becomes a
plane of the cube at which the weights fade, so a lattice sees a smooth integrand, as it would after
preintegration (Griewank, Kuo, Leovey and Sloan, 2018). A point still takes one evaluation.
"""

from typing import ClassVar, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from ..._core.arrays import repeat, xp
from ..._core.linalg import eigh, solve
from ..._core.normal import normal_quantile, normal_score, normal_tails
from ..._core.numerics import clip, divide, fast_log, frozen, matmul, real, sum_axes, tiny
from ...engine.evaluator import Evaluator
from ..coordinates import Rows
from ..design_points import nearest_margins
from .base import AbstractMethod, Candidate, Target
from .gaussian import ActiveSubspace, denoised_moments, on_axes

STEPS_FOR_A_LINE = 3
_LONGEST_STEP, _AT_SURFACE = 3.0, 0.2  # along a line: in any step, and in the last
_MOST_GROWTH = 0.8  # of a margin's slope, in a step
_LEAST_CROSSING = 0.8  # of the lines must meet the edge near the fitted surface
_LEAST_STIFFNESS = 0.6  # a surface that bends further toward the origin may hold mass far off
_BAND_MARGIN = 0.5  # of the way from a band's first face to its middle, is added before it
_FITS = 3  # each is along the normal at the last one's design point
_LINES_FOR_AN_AXIS = 2  # along which its slope is fitted to change
_FARTHEST_SURFACE = 10.0  # float32 holds the probability beyond it
_OUTSIDE = 1 / 8  # of the points, for wherever the surface is wrong
_ALONG_WIDENING = 1.7  # weights fade at the surface as a power, which is its square less 1
_LEAST_ALONG = 1.1  # below 1 they would grow there, as in a thin band
_ACROSS_WIDENING = 1.3  # of a fitted spread, up to the base's own


class Surface(NamedTuple):
    """The first coordinate on `axes` is `level + slope @ w + w @ bend @ w`, for the others w."""

    axes: Float[Array, "dim dim"]
    level: Float[Array, ""]
    slope: Float[Array, " dim"]
    bend: Float[Array, "dim dim"]
    found: Bool[Array, ""]

    @property
    def stiffness(self) -> Float[Array, " dim"]:
        """About the precision on each axis of the base's mass beyond it (Breitung, 1984)."""
        return 1 + 2 * xp.maximum(self.level, 0) * xp.diagonal(self.bend)

    def heights(self, w: Rows) -> Float[Array, " n"]:
        """Its first coordinate on the line through each point."""
        return self.level + sum_axes(w * (self.slope[:, None] + matmul(self.bend, w)))


class _Crossings(NamedTuple):
    """Points of the surface, and its inward normals there.

    A band has a second face, which runs beside the first. Its normals are turned round.
    """

    z: Rows
    normals: Rows
    exist: Bool[Array, " lines"]
    are_turned: Bool[Array, " lines"]


def _find_crossings(evaluator: Evaluator, starts: Rows) -> _Crossings:
    """On the lines through these points, along the mean of their normals.

    A margin is often a difference of exponentials, so each step takes its slope to go on changing
    by the factor that the last one showed.
    """
    outward = starts.mean(axis=1, keepdims=True) * float(evaluator.conditions().size > 1)

    def step(turn: Array, state: tuple) -> tuple:
        (z, *_), direction, last_falls, last_moves = state
        margins, gradients = nearest_margins(evaluator, z)
        are_turned = sum_axes(outward * gradients) > 0
        signs = xp.where(are_turned, real(-1), real(1))
        margins, gradients = signs * margins, signs[None] * gradients
        normals = -_unit(gradients)
        direction = xp.where(turn == 0, _unit(normals.sum(axis=1, keepdims=True)), direction)
        falls = -sum_axes(direction * gradients)
        growth = divide(xp.log(falls / last_falls), last_moves) * margins / falls
        growth = clip(xp.nan_to_num(growth), -_MOST_GROWTH, _MOST_GROWTH)
        moves = margins / falls * divide(xp.log1p(growth), growth, 1.0)
        moves = xp.where(falls > 0, xp.nan_to_num(moves), _LONGEST_STEP)
        moves = clip(moves, -_LONGEST_STEP, _LONGEST_STEP)
        exist = xp.abs(moves) < _AT_SURFACE
        found = _Crossings(z + direction * moves[None], normals, exist, are_turned)
        return found, direction, falls, moves

    zero = xp.zeros_like(starts[0])
    first = _Crossings(starts, starts, zero > 0, zero > 0), starts[:, :1], zero, zero
    return repeat(STEPS_FOR_A_LINE, step, first)[0]


def _fit_surface(crossings: _Crossings) -> tuple[Surface, Float[Array, " dim"]]:
    """The surface, and its root mean square slope along each axis."""
    (z, normals, exist, are_turned), dim = crossings, len(crossings.z)

    def refit(_: Array, state: tuple[Surface, Array]) -> tuple[Surface, Array]:
        last = state[0]
        stiffness = xp.maximum(last.stiffness, 1)
        direction = _unit(last.axes[:, :1] - matmul(last.axes, last.slope / stiffness)[:, None])
        cosines = sum_axes(direction * normals)
        counts = real(exist & (cosines > 0))
        weights, slopes = divide(counts, counts.sum()), direction - divide(normals, cosines[None])

        # The lines' own direction comes first, and then those in which the surface is steepest.
        products = matmul(slopes * weights[None], slopes.T)
        along = direction * direction.T * (1 + xp.trace(products))
        axes = eigh(-xp.nan_to_num(products + along))[1]
        axes *= xp.where(matmul(direction[:, 0], axes) < 0, real(-1), real(1))[None]
        w, slopes = matmul(axes.T, z), matmul(axes.T, slopes)
        surface = Surface(axes, real(0), *_regress(w, slopes, weights), np.False_)
        gaps, on_first_face = w[0] - surface.heights(w), counts * real(~are_turned)
        level = divide(matmul(gaps, on_first_face), on_first_face.sum())
        # A sliver that the fit left outside would be a large part of a thin band.
        level -= _BAND_MARGIN * xp.abs(matmul(gaps, weights) - level)
        found = (counts * real(xp.abs(gaps - level) < _AT_SURFACE)).mean() > _LEAST_CROSSING
        return surface._replace(level=level, found=found), xp.sqrt(matmul(slopes**2, weights))

    zero, mean = real(np.zeros((dim, dim))), matmul(normals, real(exist))
    first = Surface(zero + mean[:, None], real(0), zero[0], zero, np.False_)
    return repeat(_FITS, refit, (first, zero[0]))


def _unit(vectors: Rows) -> Rows:
    return divide(vectors, xp.sqrt(sum_axes(vectors * vectors))[None])


def _regress(w: Rows, slopes: Rows, weights: Float[Array, " lines"]) -> tuple[Array, Array]:
    """The slope at the origin and the bend, from how the slopes change along the leading axes.

    A second derivative is symmetric, so only that between two lesser axes is left out.
    """
    (dim, lines), is_across = w.shape, real(np.arange(len(w)) > 0)
    leading = min(dim, lines // _LINES_FOR_AN_AXIS)
    features = xp.concatenate([xp.ones_like(w[:1]), w[1:leading]])
    gram = matmul(features * weights[None], features.T) + real(1e-6 * np.eye(leading))
    fit = solve(gram, matmul(features * weights[None], slopes.T)) * is_across[None]
    halved = real(np.where(np.arange(dim) < leading, 0.5, 1))
    bend = xp.pad(fit[1:] * halved[None], ((1, dim - leading), (0, 0)))
    return fit[0], bend


class _Sides(NamedTuple):
    """The base's probability on a point's side of the surface, and on the other, along its line."""

    sign: Float[Array, " n"]  # 1 inside
    own: Float[Array, " n"]
    other: Float[Array, " n"]

    @staticmethod
    def of(heights: Float[Array, " n"], is_inside: Bool[Array, " n"]) -> "_Sides":
        sign = xp.where(is_inside, real(1), real(-1))
        return _Sides(sign, *normal_tails(-sign * heights))

    def place(self, scores: Float[Array, " n"]) -> Float[Array, " n"]:
        """The first coordinate, from its normal score within its side, away from the surface."""
        nearer, further = normal_tails(scores)
        return self.sign * normal_score(self.other + self.own * nearer, self.own * further)

    def scores(self, first: Float[Array, " n"]) -> Float[Array, " n"]:
        behind, further = normal_tails(self.sign * first)
        nearer = xp.where(self.own < self.other, self.own - further, behind - self.other)
        return normal_score(xp.maximum(nearer / self.own, tiny()), further / self.own)


class LineSampling(AbstractMethod):
    """Normal numbers with a `mean` and a `spread`. The first is a score within one side."""

    surface: Surface
    mean: Float[Array, "dim 1"]
    spread: Float[Array, "dim 1"]

    name: ClassVar[str] = "Lines"
    needs: ClassVar[str] = "a comparison or a `cut` past which f is zero, and 2 to 512 dimensions"
    reads_surface: ClassVar[bool] = True
    periodize: ClassVar[str | None] = "tent"

    @classmethod
    def suits(cls, target: Target) -> bool:
        return target.lines > 0

    @classmethod
    def fit(cls, target: Target) -> list[Candidate]:
        crossings = _find_crossings(target.evaluator, target.z[:, : target.lines])
        surface, steepness = _fit_surface(crossings)
        mean, spread = _moments_beyond(surface, target.z, target.weights)
        across = spread * (1 + xp.minimum(steepness, 1))  # so that weights fade where it leans
        across = xp.maximum(across, xp.minimum(_ACROSS_WIDENING * spread, 1))
        along = xp.maximum(_ALONG_WIDENING * spread, _LEAST_ALONG)
        spread = xp.where(np.arange(target.dim) == 0, along, across)
        is_apt = surface.found & (surface.stiffness > _LEAST_STIFFNESS).all()
        return [Candidate(cls(None, surface, mean[:, None], spread[:, None]), is_apt)]

    def for_edges(self) -> AbstractMethod:
        """A Gaussian about the surface, where this map stands still to within rounding."""
        is_first, axes = np.arange(len(self.mean)) == 0, self.surface.axes
        centre = _with_first(self.mean, _within_reach(self.surface.heights(self.mean)))[:, 0]
        spreads = xp.where(is_first, 1.0, self.spread[:, 0])
        return ActiveSubspace(None, on_axes(matmul(axes, centre), axes, spreads))

    def _moments(self, is_inside: Bool[Array, " n"]) -> tuple[Rows, Rows]:
        is_fitted = is_inside[None] | (np.arange(len(self.mean)) > 0)[:, None]
        spread = xp.where(is_fitted, self.spread, _ALONG_WIDENING)
        return xp.where(is_fitted, self.mean, 0.0), spread

    def _log_ratio(self, sides: _Sides, y: Rows, noise: Rows) -> Float[Array, " n"]:
        inside, outside = (1 - _OUTSIDE) / self.spread[0], _OUTSIDE / _ALONG_WIDENING
        share = xp.where(sides.sign > 0, inside, outside)
        log_normals = sum_axes(y * y - noise * noise) / 2 - xp.log(self.spread[1:]).sum()
        return log_normals + fast_log(share / sides.own)

    def place(self, v: Rows) -> tuple[Array, Array]:
        fixed, is_inside = frozen(self), v[0] > _OUTSIDE
        away = xp.where(is_inside, (v[0] - _OUTSIDE) / (1 - _OUTSIDE), 1 - v[0] / _OUTSIDE)
        noise, (mean, spread) = normal_quantile(_with_first(v, away)), fixed._moments(is_inside)
        y = mean + spread * noise
        sides = _Sides.of(_within_reach(fixed.surface.heights(y)), is_inside)
        z = matmul(fixed.surface.axes, _with_first(y, sides.place(y[0])))
        return z, fixed._log_ratio(sides, y, noise)

    def unplace(self, z: Rows) -> tuple[Array, Array]:
        w = matmul((fixed := frozen(self)).surface.axes.T, z)
        heights = _within_reach(fixed.surface.heights(w))
        sides, (mean, spread) = _Sides.of(heights, w[0] > heights), fixed._moments(w[0] > heights)
        y = _with_first(w, sides.scores(w[0]))
        return z, fixed._log_ratio(sides, y, (y - mean) / spread)


def _moments_beyond(surface: Surface, z: Rows, weights: Float[Array, " n"]) -> tuple[Array, Array]:
    """Each axis's mean and spread: as the surface implies, unless a sample shows otherwise."""
    w = matmul(surface.axes.T, z)
    heights = _within_reach(surface.heights(w))
    y = _with_first(w, _Sides.of(heights, np.True_).scores(w[0]))
    inside = weights * real(w[0] > heights)
    weights = divide(inside, inside.sum())
    implied = xp.fmax(surface.stiffness, _LEAST_STIFFNESS) ** -0.5
    mean, spread = denoised_moments(y / implied[:, None], weights)
    are_enough = (weights.sum() > 0) & (len(z) * (weights**2).sum() < 1 / 2)
    return xp.where(are_enough, implied * mean, 0.0), implied * xp.where(are_enough, spread, 1.0)


def _within_reach(heights: Array) -> Array:
    return clip(heights, -_FARTHEST_SURFACE, _FARTHEST_SURFACE)


def _with_first(rows: Rows, first: Float[Array, " n"]) -> Rows:
    return xp.where(np.arange(len(rows))[:, None] == 0, first[None], rows)
