"""A triangular transport map (Rosenblatt, 1952; Knothe, 1957), and two ways to fit one.

Each coordinate is a truncated normal, given those drawn before it. `Laplace` fits linear means to
gradients, and `TransportMap` fits polynomials to weighted points.
"""

import math
from typing import ClassVar, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._core.arrays import by_row, in_jax, put, repeat, take, xp
from ..._core.linalg import cholesky, solve, solve_lower
from ..._core.normal import normal_cdf, normal_score, normal_tails
from ..._core.numerics import (
    LOG_2PI,
    clip,
    divide,
    fast_log,
    frozen,
    matmul,
    open_unit,
    real,
    sum_axes,
    tiny,
)
from ..coordinates import Chart, Rows
from .base import AbstractMethod, Candidate, Target

_CUBICS_TO_DIM = 8  # more axes would have more terms than the points can fit
MOST_SCALING = 12.0  # of a log spread, which is extrapolated far beyond the fitted points
MOST_SHIFT = 1e4  # likewise, of a mean: a chain of powers would soon overflow
_FARTHEST_MEAN = 10.0  # in spreads, outside its bounds. Even float32 resolves this


def _monomials(t: Rows) -> Float[Array, "terms n"]:
    """Each coordinate and its square. Few axes have their cubes and products too."""
    if len(t) > _CUBICS_TO_DIM:
        return xp.concatenate([t, t * t])
    return xp.concatenate([t, t * t, t * t * t, *(t[:k] * t[k : k + 1] for k in range(1, len(t)))])


class TriangularMap(NamedTuple):
    """The map's coefficients. It works on t = (y - centre) / unit, for points y of the chart.

    Attributes:
        order: The axes, as they are drawn.
        offsets: For each axis, the constants of its mean and of its log spread.
        effects: What each of the `monomials` adds to the mean, and each t to the log spread.
            With one row, it is what each t adds to the mean.
    """

    chart: Chart
    centre: Float[Array, "dim 1"]
    unit: Float[Array, "dim 1"]
    order: Int[Array, " dim"]
    offsets: Float[Array, "dim 2"]
    effects: Float[Array, "dim rows features"]

    def _table(self) -> Float[Array, "4 dim"]:
        """For each axis: its two offsets, and the least and greatest t."""
        ends = (xp.stack(self.chart.bounds(len(self.unit))) - self.centre.T) / self.unit.T
        return xp.concatenate([self.offsets.T, ends])

    def _conditional(self, table: Array, effects: Array, t: Rows) -> tuple[Array, ...]:
        """Some axes' means, log spreads, and probabilities below, within and above their ends."""
        (mean, log_spread, low, high), is_linear = table[..., None], effects.shape[-2] == 1
        features = t if is_linear else _monomials(t)
        mean = clip(mean + matmul(effects[..., 0, :], features), -MOST_SHIFT, MOST_SHIFT)
        if not is_linear:
            scaling = matmul(effects[..., 1, : len(t)], t)
            log_spread = log_spread + clip(scaling, -MOST_SCALING, MOST_SCALING)
        if not self.chart.is_box:
            return mean, log_spread, 0 * mean, 1 + 0 * mean, 0 * mean
        spread = xp.exp(log_spread)
        mean = clip(mean, low - _FARTHEST_MEAN * spread, high + _FARTHEST_MEAN * spread)
        (below, over_low), (under_high, above) = (_tails(end, mean, spread) for end in (low, high))
        within = xp.where(below < above, under_high - below, over_low - above)
        return mean, log_spread, below, xp.maximum(within, tiny()), above

    def _log_ratio(self, y: Rows, log_density: Array) -> Float[Array, " n"]:
        constant = xp.log(self.unit).sum() + len(y) * LOG_2PI / 2
        return log_density - constant - self.chart.log_density(y)

    def place(self, v: Rows) -> tuple[Rows, Float[Array, " n"]]:
        """Points of the chart, and their log density over the base's."""
        dim, table = len(v), self._table()

        def draw_axis(turn: Array, state: tuple) -> tuple:
            (t, log_density), axis = state, take(self.order, turn)
            mean, log_spread, below, within, above = self._conditional(
                take(table.T, axis), take(self.effects, axis), t
            )
            share = take(v, axis)
            noise = normal_score(below + share * within, above + (1 - share) * within)
            t = set_row(t, axis, mean + xp.exp(log_spread) * noise)
            return t, log_density - noise * noise / 2 - log_spread - fast_log(within)

        t, log_density = repeat(dim, draw_axis, (xp.zeros_like(v), xp.zeros_like(v[0])))
        y = self.centre + self.unit * t
        return y, self._log_ratio(y, log_density)

    def unplace(self, z: Rows) -> tuple[Rows, Float[Array, " n"]]:
        """The normal scores of `place`'s input, and its log density over the base's."""
        y = self.chart.from_probit(z)
        t = (y - self.centre) / self.unit
        mean, log_spread, below, within, above = self._conditional(self._table(), self.effects, t)
        noise = (t - mean) * xp.exp(-log_spread)
        scores = normal_score(
            (normal_cdf(noise) - below) / within, (normal_cdf(-noise) - above) / within
        )
        log_density = -sum_axes(noise * noise / 2 + log_spread + fast_log(within))
        return scores, self._log_ratio(y, log_density)


def _tails(end: Array, mean: Array, spread: Array) -> tuple[Array, Array]:
    """Of a normal, on each side of an end. An infinite one must put no NaN in a derivative."""
    is_finite = xp.isfinite(end)
    return normal_tails(xp.where(is_finite, (xp.where(is_finite, end, 0.0) - mean) / spread, end))


def set_row(rows: Array, index: Array, row: Array) -> Array:
    """The rows with one replaced. NumPy's are changed in place, which saves a copy an axis."""
    if in_jax(rows, index, row):
        return put(rows, index, row)
    rows[index] = row
    return rows


class AbstractTriangular(AbstractMethod):
    """A method that draws from a triangular map."""

    triangle: TriangularMap

    @property
    def in_probit(self) -> bool:
        return not self.triangle.chart.is_cube

    def log_narrowing(self) -> Array:
        log_spreads = xp.log(self.triangle.unit[:, 0]) + self.triangle.offsets[:, 1]
        return (1 + xp.abs(log_spreads)).sum()

    def place(self, v: Float[Array, "dim n"]) -> tuple[Array, Array]:
        y, log_ratio = frozen(self.triangle).place(v)
        return self.triangle.chart.to_probit(y) if self.in_probit else open_unit(y), log_ratio

    def unplace(self, z: Float[Array, "dim n"]) -> tuple[Array, Array]:
        return frozen(self.triangle).unplace(z)


# The fit by score matching

_LAPLACE_TO_DIM = 256  # its map takes time as the square of the dimension
_MOST_MISFIT = 0.5  # the share of the gradients' variance that a Gaussian may leave unexplained


class Laplace(AbstractTriangular):
    """The Gaussian whose log density has the integrand's gradients, cut off at a box's faces.

    This is Laplace's approximation with the curvature averaged over the mass, by score matching
    (Hyvärinen, 2005). It needs no importance weights, and is exact if the integrand is a Gaussian.
    The map is that of Genz (1992) for a normal distribution in a box.
    """

    name: ClassVar[str] = "Laplace"
    needs: ClassVar[str] = f"a gradient, and at most {_LAPLACE_TO_DIM} dimensions"
    reads_gradients: ClassVar[bool] = True
    periodize: ClassVar[str | None] = "tent"

    @classmethod
    def suits(cls, target: Target) -> bool:
        return target.gradients.size > 0 and target.dim <= _LAPLACE_TO_DIM

    @classmethod
    def fit(cls, target: Target) -> list[Candidate]:
        dim, few = target.gradients.shape
        y = target.chart.from_probit(target.z[:, :few])
        weights = divide(target.has_gradient, target.has_gradient.sum())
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
        return [Candidate(cls(None, fitted), (misfit < _MOST_MISFIT) & is_finite)]


def _independent(target: Target) -> TriangularMap:
    """Normal axes with the sample's moments, for an integrand with no curvature to fit."""
    dim, y = target.dim, target.chart.from_probit(target.z)
    centre = matmul(y, target.weights)[:, None]
    unit = xp.sqrt(matmul((y - centre) ** 2, target.weights))[:, None]
    zeros, order = lambda *shape: real(np.zeros(shape)), np.arange(dim, dtype=np.int32)
    unit = xp.where(unit > 0, unit, 1.0)
    return TriangularMap(target.chart, centre, unit, order, zeros(dim, 2), zeros(dim, 1, dim))


# The fit by maximum likelihood

_TRANSPORT_TO_DIM = 32  # its regressions take time as the cube of the dimension

_TRANSPORT_WIDENING = 3  # over dim, up to 1: it covers a rough fit, and lets weights fade smoothly
SCORING_STEPS, _DENSE_STEPS = 6, 2  # Fisher scoring, of which the first do not prune terms
_COEFFICIENT_SCALE = 3.0  # of the ridge prior in those, for standardised coordinates
_RIDGE_PENALTY = 3  # over the effective size: a term must stand √3 errors from zero to stay
_THIN, _INEXACT = 0.125, 1.15  # of an axis's whole spread, and of an exact fit's mean square
MOST_OUTLYING = 30  # squared residuals count up to this, so that none throws the first steps


def _widening(dim: int) -> float:
    return 1 + min(1, _TRANSPORT_WIDENING / dim)


class TransportMap(AbstractTriangular):
    """A triangular (Knothe-Rosenblatt) transport map, fitted by maximum likelihood (Marzouk,
    Moselhy, Parno and Spantini, 2016).

    Means that are polynomials in earlier axes follow ridges, and linear log spreads follow funnels.
    """

    name: ClassVar[str] = "Curved"
    needs: ClassVar[str] = f"2 to {_TRANSPORT_TO_DIM} dimensions"

    @classmethod
    def suits(cls, target: Target) -> bool:
        return target.dim in range(2, _TRANSPORT_TO_DIM + 1)

    @classmethod
    def fit(cls, target: Target) -> list[Candidate]:
        """A standard normal, until the `refit` that comes before its first pilot."""
        dim, zeros = target.dim, lambda *shape: real(np.zeros(shape))
        column, order = zeros(dim, 1), np.arange(dim, dtype=np.int32)
        effects = zeros(dim, 2, len(_monomials(column)))
        blank = TriangularMap(target.chart, column, column + 1, order, zeros(dim, 2), effects)
        return [Candidate(cls(None, blank), target.population.found & ~target.population.is_spread)]

    def may_stray(self, variance: Float[Array, ""]) -> Bool[Array, ""]:
        """A polynomial leaves a thin ridge, unless it is exact. Then the widening is all that
        makes the weights vary."""
        dim, widening = len(self.triangle.order), _widening(len(self.triangle.order))
        if_exact = (widening**2 / math.sqrt(2 * widening**2 - 1)) ** dim
        is_thin = self.triangle.offsets[:, 1].min() < math.log(_THIN * widening)
        return is_thin & (1 + variance > _INEXACT * if_exact)

    def refit(self, z: Float[Array, "dim n"], weights: Float[Array, " n"]) -> Self:
        dim, chart = len(z), self.triangle.chart
        y = chart.from_probit(z)
        centre = matmul(y, weights)[:, None]
        unit = xp.sqrt(matmul((y - centre) ** 2, weights))[:, None] + 1e-30
        t = (y - centre) / unit
        # An axis that others shift or scale has heavier tails than they do.
        listed, by_tails = np.arange(dim, dtype=np.int32), xp.argsort(matmul((t * t) ** 2, weights))
        orders = xp.stack([listed, listed[::-1], by_tails.astype(np.int32)])
        features = xp.concatenate([xp.ones_like(t[:1]), _monomials(t)])

        def try_order(turn: Array, state: tuple) -> tuple:
            entropy, table = _regress(t, features, weights, take(orders, turn))
            return put(state[0], turn, entropy), put(state[1], turn, table)

        blank = real(np.zeros(len(orders))), real(np.zeros((len(orders), dim, 2, len(features))))
        entropies, tables = repeat(len(orders), try_order, blank)
        best = xp.argmin(xp.fmin(entropies, 1e30))
        table = take(tables, best)
        offsets = table[..., 0] + real([[0, math.log(_widening(dim))]])
        triangle = TriangularMap(chart, centre, unit, take(orders, best), offsets, table[..., 1:])
        usable = xp.isfinite(table).all() & (weights.sum() > 0)
        if_usable = lambda new, old: xp.where(usable, new, old)
        return type(self)(None, jax.tree.map(if_usable, triangle, self.triangle))


def _regress(
    t: Float[Array, "dim n"], features: Float[Array, "terms n"], weights: Array, order: Array
) -> tuple[Float[Array, ""], Float[Array, "dim 2 terms"]]:
    """The sum of the mean log spreads, and each axis's coefficients.

    This is Fisher scoring. Each step's ridge penalty is the inverse square of the last step's
    coefficients, which drives those that are mere noise to zero (Figueiredo, 2003).
    """
    dim, terms, rank = len(t), len(features), xp.argsort(order)
    # A monomial of ones and zeros is 1 if all its axes come earlier.
    allowed = _monomials(real(rank[:, None] < rank[None])).T
    shifts = xp.pad(allowed, ((0, 0), (1, 0)), constant_values=1)
    scales, is_constant = shifts * real(np.arange(terms) <= dim)[None], np.arange(terms)[None] == 0
    gram = matmul(features * weights[None], features.T)
    penalty = _RIDGE_PENALTY * (weights**2).sum()

    def ridge(grams: Array, target: Array, size: Array, penalty: Array) -> Array:
        scaled = grams * size[:, :, None] * size[:, None] + penalty * real(np.eye(terms))[None]
        return size * solve(scaled, (size * target)[..., None])[..., 0]

    def step(turn: Array, state: tuple) -> tuple:
        means, logs = state
        size = lambda now, allowed: (
            allowed * xp.where((turn < _DENSE_STEPS) | is_constant, _COEFFICIENT_SCALE, xp.abs(now))
        )
        sharp = (
            xp.exp(-2 * clip(matmul(logs, features), -MOST_SCALING, MOST_SCALING)) * weights[None]
        )
        square = lambda rows: matmul(rows, rows.T)
        grams = by_row(lambda root: square(features * root[None]), xp.sqrt(sharp))
        means = ridge(grams, matmul(sharp * t, features.T), size(means, shifts), penalty)
        squares = (t - matmul(means, features)) ** 2 * sharp
        level = squares.sum(axis=1, keepdims=True) + 1e-30
        excess = xp.minimum(squares / level, MOST_OUTLYING * weights[None]) - weights[None]
        target = matmul(logs, gram) + matmul(excess, features.T) / 2
        logs = ridge(gram[None], target, size(logs, scales), penalty / 2)
        return means, logs + real(is_constant) * xp.log(level) / 2

    means, logs = repeat(SCORING_STEPS, step, (0 * shifts, 0 * scales))
    return matmul(logs, gram[0]).sum(), xp.stack([means, logs], axis=1)
