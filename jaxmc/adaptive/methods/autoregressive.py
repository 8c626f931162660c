"""An autoregressive density whose conditionals are mixtures of normals (Uria et al., 2013).

It is a triangular transport map that can split an axis between modes, and widen it along a funnel.

It is fitted one axis at a time. Each is first one normal, whose mean and log spread are sparse
regressions on earlier axes. It becomes a product of two normals, or a mixture of experts (Jacobs
et al., 1991), if that fits better.

The fit is then polished to the values of the log density, and not only to its points. That loss is
the spread of the log weights (Richter et al., 2020). It has no sampling noise where the fit is
exact, so the fit then holds far into tails that few points have reached.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._core.arrays import (
    by_row,
    cond,
    eager,
    put,
    put_row,
    repeat,
    take,
    take_row,
    while_loop,
    xp,
)
from ..._core.linalg import solve
from ..._core.normal import normal_quantile
from ..._core.numerics import (
    LOG_2PI,
    clip,
    divide,
    epsilon,
    faint_exp,
    log_abs,
    log_sum_exp,
    matmul,
    open_unit,
    real,
    running_sum,
    sum_axes,
    tiny,
)
from ..._core.tables import top_k
from ...distributions.weights import truncated_weights
from ..coordinates import Rows
from .base import PROGRESS
from .triangular import MOST_OUTLYING, MOST_SCALING, MOST_SHIFT, SCORING_STEPS, set_row

_TERMS, _EXPERTS = 6, 3  # for each axis, besides the constant and the linear one
_UNUSED_LOG_ODDS = -1e4  # of an expert that only fills the table
# A wide normal's widening and share. The latter is over dim + 4, so most points have none.
_WIDE_EXPERT, _WIDE_EXPERT_SHARE = 3.0, 0.3

_FEWEST_FLOATS = 64  # that a standard deviation spans


def finest_spread(mean: Array) -> Array:
    """Rounding would take a narrower normal's own points to where it has no density."""
    return _FEWEST_FLOATS * epsilon() * xp.abs(mean) + tiny() ** 0.4


def _basis(t: Rows) -> Float[Array, "1+2*dim n"]:
    """A row of ones, the coordinates, and a rounded `abs` of each. Terms are products of two."""
    return xp.concatenate([xp.ones_like(t[:1]), t, _rounded_abs(t)])


def _rounded_abs(t: Array) -> Array:
    return xp.sqrt(1 + t * t) - 1


def _bounded(log_spread: Array) -> Array:
    return clip(log_spread, -2 * MOST_SCALING, MOST_SCALING)


def _product_of_normals(
    mean: Array, log_spread: Array, other: Array, other_log: Array
) -> tuple[Array, Array]:
    """The mean and the log spread of the normal that is proportional to the product of two."""
    log_spread = _bounded(log_spread)
    ratio = xp.exp(2 * (log_spread - _bounded(other_log)))
    return mean + (other - mean) * (ratio / (1 + ratio)), log_spread - xp.log(1 + ratio) / 2


class Autoregressive(NamedTuple):
    """It works on t = (w - centre) / unit. Each of the last four fields has a row for each turn.

    An axis's features are 1, a `linear` combination of the earlier axes, and a few terms.

    Attributes:
        order: The axes, as they are drawn.
        pairs: The two rows of the `basis` whose product is each term.
        experts: What each feature adds to each normal's log odds, mean and log spread.
        factor: The same for the mean and log spread of one more normal, which multiplies each.
    """

    centre: Float[Array, "dim 1"]
    unit: Float[Array, "dim 1"]
    order: Int[Array, " dim"]
    linear: Float[Array, "dim dim"]
    pairs: Int[Array, "dim terms 2"]
    experts: Float[Array, "dim 3 experts features"]
    factor: Float[Array, "dim 2 features"]

    @staticmethod
    def standard(dim: int) -> "Autoregressive":
        column, order = real(np.zeros((dim, 1))), np.arange(dim, dtype=np.int32)
        return Autoregressive(column, column + 1, order, *_Conditional.standard(dim))

    def features(self, turn: Array | int, t: Rows) -> Float[Array, "features n"]:
        dim, pairs = len(t), take_row(self.pairs, turn)
        rows, kind = take(t, (pairs - 1) % dim), pairs[..., None]
        rows = xp.where(kind == 0, 1.0, xp.where(kind > dim, _rounded_abs(rows), rows))
        linear = matmul(take_row(self.linear, turn), t)[None]
        return xp.concatenate([xp.ones_like(linear), linear, rows[:, 0] * rows[:, 1]])

    def _conditional(self, turn: Array, t: Rows) -> tuple[Array, Array, Array]:
        """Each normal's share, mean and log spread, for the axis of this turn."""
        dim, features = len(t), self.features(turn, t)
        table = take_row(self.experts, turn).reshape(-1, len(features))
        log_odds, *normals = matmul(table, features).reshape(3, -1, t.shape[1])
        means, log_spreads = _product_of_normals(
            *normals, *matmul(take_row(self.factor, turn), features)[:, None]
        )
        odds = xp.exp(log_odds - log_odds.max(axis=0, keepdims=True))
        shares, means = odds / sum_axes(odds)[None], clip(means, -MOST_SHIFT, MOST_SHIFT)
        log_spreads = xp.maximum(log_spreads, xp.log(finest_spread(means)))
        # One more normal, which is wider than all of them together, gives heavy tails.
        mean = sum_axes(shares * means)[None]
        variance = sum_axes(shares * (xp.exp(2 * log_spreads) + (means - mean) ** 2))[None]
        wide = _WIDE_EXPERT_SHARE / (dim + 4)
        return (
            xp.concatenate([(1 - wide) * shares, wide + 0 * mean]),
            xp.concatenate([means, mean]),
            xp.concatenate([log_spreads, xp.log(variance * _WIDE_EXPERT**2) / 2]),
        )

    def draw(self, v: Rows) -> Rows:
        def draw_axis(turn: Array, t: Rows) -> Rows:
            shares, means, log_spreads = self._conditional(turn, t)
            axis, count = take_row(self.order, turn), len(shares)
            # The axis's number picks a normal, and what is left of it is used again.
            beyond = take_row(v, axis)[None] - matmul(
                np.tri(count, k=-1, dtype=shares.dtype), shares
            )
            entry = (beyond[1:] >= 0).sum(axis=0, dtype=np.int32)
            own = lambda rows: xp.where(
                np.arange(count, dtype=np.int32)[:, None] == entry[None], rows, 0.0
            ).sum(axis=0)
            noise = normal_quantile(open_unit(divide(own(beyond), own(shares))))
            return set_row(t, axis, clip(own(means) + xp.exp(own(log_spreads)) * noise, -1e8, 1e8))

        return self.centre + self.unit * repeat(len(v), draw_axis, xp.zeros_like(v))

    def log_density(self, w: Rows) -> Float[Array, " n"]:
        t = (w - self.centre) / self.unit

        def add_axis(turn: Array, total: Array) -> Array:
            shares, means, log_spreads = self._conditional(turn, t)
            noise = (take_row(t, take_row(self.order, turn))[None] - means) * xp.exp(-log_spreads)
            return total + log_sum_exp(xp.log(shares) - log_spreads - noise * noise / 2)

        total = repeat(len(t), add_axis, xp.zeros_like(t[0]))
        return total - xp.log(self.unit).sum() - len(t) * LOG_2PI / 2


# Fitting one axis given earlier ones: a normal, a product of two, or a mixture

_LINEAR_PENALTY = 2.0  # in log likelihood, that a linear term must add: two standard errors
_NEAR_AXES = 8  # among which the next term is sought
_LEAST_GAIN = 1e-3  # in mean log likelihood. A term that adds less is not worth its time
_UNEVEN_SPREAD = 0.1  # a log spread that varies by more may be a funnel's
_SCALES = 2  # of a product's terms set its prior's spread, and the others its mean
_PRODUCT_STEPS, _STEP_LENGTHS = 20, (1, 0.3, 0.1, 0.01)
_PRODUCT_BONUS = 0.01  # in mean log likelihood
_EXPERT_EM_STEPS = 12
_EXPERT_FLOOR = 4  # effective points' worth of the whole sample, in each expert's fit

Row = Float[Array, " n"]
Features = Float[Array, "features n"]
Coefficients = Float[Array, " features"]
Pairs = Int[Array, "terms 2"]  # a term that is not in use is (0, 0)


class _Standardised(NamedTuple):
    """Standardised points, whose weights sum to 1 and are worth `size` independent ones."""

    t: Rows
    rows: Float[Array, "1+2*dim n"]  # their `basis`
    weights: Row
    size: Float[Array, ""]
    covariance: Float[Array, "dim dim"]

    @staticmethod
    def of(t: Rows, weights: Row, size: Array) -> "_Standardised":
        t = xp.where(weights[None] > 0, t, 0.0)
        centred = t - matmul(t, weights)[:, None]
        covariance = matmul(centred * weights[None], centred.T)
        return _Standardised(t, _basis(t), weights, size, covariance)

    @property
    def penalty(self) -> Float[Array, ""]:
        """What a term must add to the mean log likelihood, as one that is chosen among many."""
        return (xp.log(self.size) / 2 + xp.log(real(len(self.t)))) / self.size

    @property
    def least_gain(self) -> Float[Array, ""]:
        return xp.maximum(self.penalty, _LEAST_GAIN)

    def terms(self, pairs: Pairs) -> Float[Array, "terms n"]:
        return take(self.rows, pairs[:, 0]) * take(self.rows, pairs[:, 1])

    def features(self, linear: Float[Array, " dim"], pairs: Pairs) -> Features:
        return xp.concatenate([self.rows[:1], matmul(linear, self.t)[None], self.terms(pairs)])

    def mean(self, row: Row) -> Float[Array, ""]:
        return matmul(row, self.weights)


class _Conditional(NamedTuple):
    """One axis given earlier ones: a row of the last four fields of `Autoregressive`."""

    linear: Float[Array, "*turns dim"]
    pairs: Int[Array, "*turns terms 2"]
    experts: Float[Array, "*turns 3 experts features"]
    factor: Float[Array, "*turns 2 features"]

    @staticmethod
    def of(linear: Array, pairs: Pairs, normal: Float[Array, "2 features"]) -> "_Conditional":
        """With one expert, of this mean and log spread, and a factor that does nothing."""
        is_constant = np.arange(2 + _TERMS) == 0
        log_odds = real(np.outer(np.arange(_EXPERTS) > 0, _UNUSED_LOG_ODDS * is_constant))
        experts = xp.concatenate([log_odds[None], xp.repeat(normal[:, None], _EXPERTS, 1)])
        return _Conditional(linear, pairs, experts, real(np.outer([0, MOST_SCALING], is_constant)))

    @staticmethod
    def standard(dim: int) -> "_Conditional":
        """A row for each turn."""
        one = _Conditional.of(real(np.zeros(dim)), _NO_TERMS, real(np.zeros((2, 2 + _TERMS))))
        return _Conditional(*(np.repeat(field[None], dim, 0) for field in one))

    def row(self, turn: Array) -> "_Conditional":
        return _Conditional(*(take_row(field, turn) for field in self))

    def with_row(self, turn: Array, row: "_Conditional") -> "_Conditional":
        return _Conditional(*(put_row(all, turn, one) for all, one in zip(self, row, strict=True)))

    def score(self, sample: _Standardised, y: Row) -> Float[Array, ""]:
        """The mean log likelihood, less a penalty for each coefficient."""
        features = sample.features(self.linear, self.pairs)
        log_odds, *normals = matmul(self.experts, features)
        products = _product_of_normals(*normals, *matmul(self.factor, features)[:, None])
        logs = log_sum_exp(_log_softmax(log_odds) + _log_normal(y[None], *products))
        has_experts, has_factor = map(real, _kind(self.experts[0], self.factor))
        in_experts = (_EXPERTS - 1) * matmul(real([1, 2]), real(_uses(self.pairs)).sum(axis=1)) / 4
        penalty = (real(_count(self.pairs)) + has_experts * in_experts) * sample.penalty
        penalty += real(self.linear * self.experts[1, 0, 1] != 0).sum() / sample.size
        # A product gets the benefit of the doubt, since it is the one that holds beyond the points.
        return xp.fmax(sample.mean(logs) - penalty + has_factor * _PRODUCT_BONUS, -np.inf)


def _kind(log_odds: Float[Array, "experts features"], factor: Array) -> tuple[Array, Array]:
    """Whether an axis has several experts, and whether it is a product."""
    return log_odds[1, 0] > _UNUSED_LOG_ODDS, factor[1, 0] < MOST_SCALING


def _log_softmax(logs: Float[Array, "experts n"]) -> Float[Array, "experts n"]:
    return logs - log_sum_exp(logs)[None]


_NO_TERMS = np.zeros((_TERMS, 2), np.int32)


def _count(pairs: Pairs) -> Int[Array, ""]:
    return (pairs[:, 1] > 0).sum(dtype=np.int32)


def _with_term(pairs: Pairs, first: Array, second: Array, is_wanted: Array) -> Pairs:
    """With the product of these two rows, if it is new and there is room."""
    pair = xp.stack([first, second]).astype(np.int32)[None]
    is_new, is_empty = is_wanted & ~(pairs == pair).all(axis=1).any(), pairs[:, 1] == 0
    is_first = is_empty & (running_sum(is_empty.astype(np.int32)) == 1)
    return xp.where(is_new & is_first[:, None], pair, pairs)


def _uses(pairs: Pairs) -> Bool[Array, "2 features"]:
    """The features that may set a mean, and those that may set a log spread or a gate, since they
    grow no faster than linearly."""
    is_used = pairs[:, 1] > 0
    terms = xp.stack([is_used, is_used & (pairs[:, 0] == 0)])
    return xp.concatenate([np.array([[True, True], [True, False]]), terms], 1)


def _lags(order: Int[Array, " dim"], turn: Array) -> Int[Array, " dim"]:
    """How many turns ago each axis was drawn."""
    return turn - xp.argsort(order).astype(np.int32)


def _fit_normal(sample: _Standardised, order: Array, turn: Array) -> _Conditional:
    """A normal whose terms are chosen by forward selection."""
    axis, lags, weights = take_row(order, turn), _lags(order, turn), sample.weights
    y, linear = take_row(sample.t, axis), _linear_predictor(sample, axis, lags > 0)

    def add_term(state: tuple) -> tuple:
        pairs, normal, _ = state
        features, count = sample.features(linear, pairs), _count(pairs)
        step = lambda _, now: _scoring_step(features, _uses(pairs), y, weights, now[1])
        normal = repeat(1 + (SCORING_STEPS // 2 - 1) * xp.minimum(count, 1), step, normal)
        mean, log_spread = matmul(normal, features)
        root = xp.exp(-_bounded(log_spread))
        noise = (y - mean) * root
        scores = xp.stack([noise * root, xp.minimum(noise**2, MOST_OUTLYING) - 1])
        information = xp.stack([root**2, 2 + 0 * root])
        pulls = scores * weights[None], information * weights[None]
        pairs = _with_best_term(sample, lags, pairs, features, *pulls, sample.least_gain)
        return pairs, normal, _count(pairs) > count

    start = _NO_TERMS, real(np.zeros((2, 2 + _TERMS))), np.True_
    pairs, normal, _ = while_loop(lambda state: state[2], add_term, start)
    features = sample.features(linear, pairs)
    normal = _pruned(sample, features, _uses(pairs), y, normal)
    return _Conditional.of(linear, pairs, normal)


def _as_product(
    sample: _Standardised, y: Row, is_earlier: Array, normal: _Conditional, log_spreads: Row
) -> _Conditional:
    """A normal whose log spread is linear, times one of fixed spread: a prior times a likelihood.

    That is exact for a level of a hierarchical model, however deep into its funnel.
    """
    weights, axes = sample.weights, np.arange(len(sample.t), dtype=np.int32)
    is_on_axis = (normal.pairs[None, :, 1] - 1) % len(axes) == axes[:, None]
    effects = xp.where(is_on_axis, xp.abs(normal.experts[2, :1, 2:]), 0.0).max(axis=1)
    effects, scales = top_k(xp.pad(effects, (0, _SCALES)), _SCALES)
    scales = xp.where(effects > 0, 1 + scales.astype(np.int32), 0)
    precise = truncated_weights(log_abs(weights) - 2 * _bounded(log_spreads))
    parents = _parents(sample, y, precise, is_earlier & (axes != scales[0] - 1))
    pairs = xp.pad(xp.concatenate([scales, parents])[:, None], ((0, 0), (1, 0)))
    features, is_used = sample.features(0 * normal.linear, pairs), _uses(pairs)[1]

    def step(state: tuple) -> tuple:
        turn, table, score, _ = state
        change = _product_step(table, is_used, features, y, weights)
        trials = table[None] + real(_STEP_LENGTHS)[:, None, None] * change[None]
        rows = xp.moveaxis(matmul(trials, features), 1, 0)
        scores = xp.fmax(sample.mean(_log_normal(y[None], *_product_of_normals(*rows))), -np.inf)
        gain = scores.max() - score
        table = xp.where(gain > 0, take(trials, xp.argmax(scores)), table)
        return turn + 1, table, xp.maximum(scores.max(), score), gain > 0.1 / sample.size

    # The prior's mean and log spread, and the likelihood's. The latter starts by mattering little.
    in_mean, in_spread, is_constant = _PRODUCT_USES[0], _PRODUCT_USES[1], real(_PRODUCT_USES[2])
    first = [
        _regress(features, is_used & in_mean, precise, y),
        1.2 * _regress(features, is_used & in_spread, weights, log_spreads) + 0.1 * is_constant,
        0 * is_constant,
        (sample.mean(log_spreads) + 2 * log_spreads.std() + 0.5) * is_constant,
    ]
    goes_on = lambda state: state[3] & (state[0] < _PRODUCT_STEPS)
    table = while_loop(goes_on, step, (np.int32(0), xp.stack(first), real(-np.inf), np.True_))[1]
    return _Conditional.of(0 * normal.linear, pairs, table[:2])._replace(factor=table[2:])


# The features of a product's prior mean and log spread, and of its likelihood's.
_PRODUCT_USES = np.array(
    [
        [k == 0 or k in own for k in range(2 + _TERMS)]
        for own in (range(2 + _SCALES, 2 + _TERMS), range(2, 2 + _SCALES), (), ())
    ]
)


def _is_not_normal(sample: _Standardised, mean: Row, noise: Row) -> Bool[Array, ""]:
    """Jarque and Bera's test (1980), but the skewness may depend on the mean."""
    square = noise * noise
    moments = xp.stack([noise * (square - 3) / 6**0.5, (square * (square - 6) + 3) / 24**0.5])
    trends = xp.stack([xp.ones_like(mean), divide(mean - sample.mean(mean), mean.std())])
    return (matmul(moments * sample.weights[None], trends.T) ** 2).sum() / 2 > 2 * sample.least_gain


def _as_experts(sample: _Standardised, y: Row, normal: _Conditional, noise: Row) -> _Conditional:
    """A mixture of experts (Jacobs et al., 1991), from bands of one normal's residuals."""
    weights, pairs = sample.weights, normal.pairs
    # A gate may need an axis on its own, where the mean was content with their sum.
    sizes, axes = top_k(xp.pad(xp.abs(normal.linear), (0, 1)), 2)
    for k in range(2):
        pairs = _with_term(pairs, 0 * axes[k], 1 + axes[k], sizes[k] > 0)
    features, uses = sample.features(normal.linear, pairs), _uses(pairs)

    def refit_expert(expert: Array, share: Row, odds: Row) -> Float[Array, "3 features"]:
        # Each keeps a little of every point, so that none can collapse onto a few.
        own = weights * (share + _EXPERT_FLOOR / sample.size)
        curvature = xp.maximum(odds * (1 - odds), 0.02)
        step = _regress(features, uses[1], weights * curvature, (share - odds) / curvature, 1e-3)
        moved = _scoring_step(features, uses, y, own, expert[2])
        return xp.concatenate([(expert[0] + step / 2)[None], moved])

    def step(_: Array, state: tuple) -> tuple:
        experts, shares = state
        odds = xp.exp(_log_softmax(matmul(experts[0], features)))
        experts = by_row(refit_expert, experts.swapaxes(0, 1), shares, odds).swapaxes(0, 1)
        gates, *normals = matmul(experts, features)
        return experts, xp.exp(_log_softmax(gates + _log_normal(y[None], *normals)))

    ranks = xp.argsort(noise)
    below = running_sum(weights[ranks])[xp.argsort(ranks)]
    band = xp.minimum(xp.floor(below * _EXPERTS), _EXPERTS - 1)[None]
    shares = real(band == real(np.arange(_EXPERTS))[:, None])
    alike = normal.experts * real([0, 1, 1])[:, None, None]
    return normal._replace(pairs=pairs, experts=repeat(_EXPERT_EM_STEPS, step, (alike, shares))[0])


def _log_normal(y: Array, mean: Array, log_spread: Array) -> Array:
    log_spread = _bounded(log_spread)
    return -(((y - mean) * xp.exp(-log_spread)) ** 2) / 2 - log_spread


def _solve_among(gram: Array, targets: Array, is_used: Array, ridge: Array | float = 0.0) -> Array:
    """Solve normal equations for the unknowns that are used. The others are zero."""
    scale = xp.nan_to_num(divide(real(is_used), xp.sqrt(xp.diagonal(gram))))[:, None]
    diagonal = xp.diag(real(scale[:, 0] == 0) + ridge + max(8 * epsilon(), 1e-10))
    return scale * solve(xp.nan_to_num(gram * scale * scale.T) + diagonal, scale * targets)


def _regress(
    features: Features, is_used: Array, weights: Row, target: Row, ridge: float = 0.0
) -> Coefficients:
    """Weighted least squares."""
    weighted = features * weights[None]
    targets = matmul(weighted, target)[:, None]
    return _solve_among(matmul(weighted, features.T), targets, is_used, ridge)[:, 0]


def _gains(
    candidates: Features, known: Features, is_used: Array, scores: Row, information: Row
) -> Float[Array, " candidates"]:
    """What each would add to a regression's objective, by the score test.

    Each point has its own weighted slope and curvature of that objective, in the fitted value.
    """
    weighted = known * information[None]
    cross = matmul(weighted, candidates.T)
    projected = _solve_among(matmul(weighted, known.T), cross, is_used)
    whole = matmul(candidates * candidates, information)
    new = whole - (cross * projected).sum(axis=0)
    score = matmul(candidates, scores) - matmul(matmul(known, scores), projected)
    return xp.where(new > max(1e-6, 256 * epsilon()) * whole, divide(score**2, 2 * new), 0.0)


def _linear_predictor(
    sample: _Standardised, axis: Array, is_earlier: Array
) -> Float[Array, " dim"]:
    """By backward elimination, since collinear axes may matter only together."""
    cross, eye = take_row(sample.covariance, axis), real(np.eye(len(sample.t)))

    def eliminate(state: tuple) -> tuple:
        inverse = _solve_among(sample.covariance, eye, is_kept := state[0])
        linear = matmul(inverse, cross)
        left = xp.maximum(take(cross, axis) - matmul(linear, cross), 64 * epsilon())
        gains = xp.where(is_kept, divide(linear**2, xp.diagonal(inverse)) / left / 2, np.inf)
        weak = (gains < _LINEAR_PENALTY / sample.size).sum(dtype=np.int32)
        ranks = xp.argsort(xp.argsort(gains)).astype(np.int32)
        return is_kept & (3 * ranks >= weak), linear, weak > 0

    return while_loop(lambda state: state[2], eliminate, (is_earlier, 0 * cross, np.True_))[1]


def _scoring_step(
    features: Features, uses: Array, y: Row, weights: Row, log_spread: Coefficients
) -> Float[Array, "2 features"]:
    """A step of Fisher scoring, for the coefficients of a normal's mean and of its log spread."""
    precisions = xp.exp(-2 * _bounded(matmul(log_spread, features)))
    mean = _regress(features, uses[0], weights * precisions, y)
    squares = (y - matmul(mean, features)) ** 2 * precisions
    level = matmul(weights, squares) / weights.sum() + 1e-30
    excess = (xp.minimum(squares / level, MOST_OUTLYING) - 1) / 2
    step = _regress(features, uses[1], weights, excess, 1e-3)
    return xp.stack([mean, log_spread + step + xp.log(level) / 2 * real(np.arange(len(step)) == 0)])


def _pruned(
    sample: _Standardised, features: Features, uses: Array, y: Row, normal: Array
) -> Float[Array, "2 features"]:
    """The coefficients, less those that add little (Wald's test): they would do harm in a tail."""
    weights, places = sample.weights, np.arange(len(features))

    def without_weakest(is_used: Array, coefficients: Coefficients, weights: Row) -> Array:
        gram = matmul(features * weights[None], features.T)
        errors = xp.diagonal(_solve_among(gram, real(np.eye(len(gram))), is_used))
        gains = xp.where(is_used & (places > 0), divide(coefficients**2, 2 * errors), np.inf)
        return is_used & ~((gains == gains.min()) & (gains < sample.least_gain))

    def prune(state: tuple) -> tuple:
        uses, normal, _ = state
        log_spread = _scoring_step(features, uses, y, weights, normal[1] * real(uses[1]))[1]
        precise = weights * xp.exp(-2 * _bounded(matmul(log_spread, features)))
        normal = xp.stack([_regress(features, uses[0], precise, y), log_spread])
        kept = by_row(without_weakest, uses, normal, xp.stack([precise, 2 * weights]))
        return kept, normal, (kept != uses).any()

    return while_loop(lambda state: state[2], prune, (uses, normal, np.True_))[1]


def _with_best_term(
    sample: _Standardised,
    lags: Int[Array, " dim"],
    pairs: Pairs,
    features: Features,
    scores: Float[Array, "2 n"],
    information: Float[Array, "2 n"],
    least: Array,
) -> Pairs:
    """With the term that would add most to a mean and a log spread, if that is at `least` this."""
    # Among many axes, only those are tried that show some effect on their own, or are in use.
    dim, effects = len(sample.t), matmul(scores, sample.rows[1:].T) ** 2
    effects = divide(effects, information.sum(axis=1, keepdims=True)).reshape(4, dim).max(axis=0)
    rows, axes = pairs.reshape(-1, 1), np.arange(dim, dtype=np.int32)[None]
    is_favoured = ((rows > 0) & ((rows - 1) % dim == axes)).any(axis=0) | (lags == 1)
    merits = xp.where(lags > 0, xp.nan_to_num(effects / effects.max()) + real(is_favoured), -1.0)
    merits, near = top_k(merits, min(_NEAR_AXES, dim))
    near = xp.where(merits >= 0, 1 + near.astype(np.int32), 0)
    alone = xp.concatenate([near, xp.where(near > 0, dim + near, 0)])
    products = near[np.transpose(np.triu_indices(len(near)))]
    terms = xp.concatenate([xp.stack([0 * alone, alone], 1), products])
    values, uses = sample.terms(terms), _uses(pairs)
    in_spread = _gains(values[: len(alone)], features, uses[1], scores[1], information[1])
    gains = _gains(values, features, uses[0], scores[0], information[0])
    gains = xp.nan_to_num(gains + xp.pad(in_spread, (0, len(products)))) * real(terms[:, 1] > 0)
    (first, second), is_worth = take(terms, xp.argmax(gains)), gains.max() > least
    pairs = _with_term(pairs, first, second, is_worth)
    for factor in (first, second):  # a product needs them too, since the axes are centred
        pairs = _with_term(pairs, 0 * factor, factor, is_worth & (first > 0))
    return pairs


def _parents(sample: _Standardised, y: Row, weights: Row, may_be: Array) -> Int[Array, " few"]:
    """The rows of the few axes that set the mean where it is best known, by forward selection."""
    least = sample.penalty * (weights**2).sum() / (sample.weights**2).sum()

    def add_parent(state: tuple) -> tuple:
        count, rows, _ = state
        known, is_used = take(sample.rows, rows), (rows > 0) | (np.arange(len(rows)) == 0)
        residual = y - matmul(_regress(known, is_used, weights, y), known)
        gains = _gains(sample.t, known, is_used, weights * residual, weights) * real(may_be)
        is_worth = gains.max() > xp.maximum(least, _LEAST_GAIN) * matmul(weights, residual**2)
        row = xp.where(is_worth, 1 + xp.argmax(gains), 0).astype(np.int32)
        return count + 1, put(rows, count + 1, row), is_worth

    most = _TERMS - _SCALES
    goes_on = lambda state: state[2] & (state[0] < most)
    none = np.int32(0), np.zeros(1 + most, np.int32), np.True_
    return while_loop(goes_on, add_parent, none)[1][1:]


def _product_step(table: Array, is_used: Array, features: Features, y: Row, weights: Row) -> Array:
    """A step of Fisher scoring, for the coefficients of a product of two normals."""
    first, first_log, second, _ = parts = matmul(table, features)
    mean, log_spread = _product_of_normals(*parts)
    share = xp.exp(2 * (log_spread - _bounded(first_log)))  # the first's, of the precision
    bend, root = 2 * share * (1 - share) * (first - second), xp.exp(-log_spread)
    in_mean = xp.stack([share, -bend, 1 - share, bend]) * root[None]
    in_log = xp.stack([0 * share, share, 0 * share, 1 - share]) * 2**0.5
    noise, (rows, columns) = (y - mean) * root, np.nonzero(_PRODUCT_USES)
    targets = xp.concatenate([noise, (xp.minimum(noise**2, MOST_OUTLYING) - 1) / 2**0.5])
    jacobian = xp.concatenate([part[rows] * features[columns] for part in (in_mean, in_log)], 1)
    weighted = jacobian * xp.tile(weights, 2)[None]
    gram = matmul(weighted, jacobian.T) + real(1e-4 * np.eye(len(rows)))
    step = _solve_among(gram, matmul(weighted, targets)[:, None], is_used[columns])[:, 0]
    step = put(0 * table, (rows, columns), step)
    return step / xp.maximum(xp.abs(step[1::2]).max(), 1)


# Fitting all the axes


def refitted(
    last: Autoregressive, w: Rows, weights: Row, size: Array, is_first: Bool[Array, ""]
) -> Autoregressive:
    """To weights that sum to 1, and are worth `size` points.

    The first fit sets the units and the order. In a later one, each axis may stay as it was.
    """
    dim, centre = len(w), matmul(w, weights)[:, None]
    unit = xp.sqrt(matmul((w - centre) ** 2, weights))[:, None] + finest_spread(centre)
    centre, unit = xp.where(is_first, centre, last.centre), xp.where(is_first, unit, last.unit)
    sample = _Standardised.of((w - centre) / unit, weights, size)
    # The others to try are the reverse, and that with the axes first that scale the others most.
    scaling = matmul(sample.t * weights[None], xp.minimum(sample.t**2, MOST_OUTLYING).T)
    by_scaling = xp.argsort(-(scaling**2 * real(1 - np.eye(dim))).sum(axis=1)).astype(np.int32)
    orders = xp.stack([last.order, last.order[::-1], by_scaling])

    def try_order(number: Array, best: tuple) -> tuple:
        order = take_row(orders, number)

        def fit_axis(turn: Array, state: tuple) -> tuple:
            fit, y = _fit_normal(sample, order, turn), take_row(sample.t, take_row(order, turn))
            return state[0] + fit.score(sample, y), state[1].with_row(turn, fit)

        # The user's order is likeliest to be the model's own.
        favour = xp.where(number == 0, dim * sample.penalty, 0.0)
        score, fits = repeat(dim, fit_axis, (favour, _Conditional.standard(dim)))
        return cond(score > best[0], lambda: (score, order, fits), lambda: best)

    tries = xp.where(is_first, np.int32(len(orders)), np.int32(1))
    none = real(-np.inf), last.order, _Conditional.standard(dim)
    _, order, normals = repeat(tries, try_order, none)

    def enrich(turn: Array, fits: _Conditional) -> _Conditional:
        y, normal = take_row(sample.t, take_row(order, turn)), normals.row(turn)
        richer = _richer(sample, y, _lags(order, turn) > 0, normal)
        choices = jax.tree.map(lambda *rows: xp.stack(rows), normal, *richer, fits.row(turn))
        scores = by_row(lambda *fit: _Conditional(*fit).score(sample, y), *choices)
        return fits.with_row(turn, choices.row(xp.argmax(scores)))

    return Autoregressive(centre, unit, order, *repeat(dim, enrich, _Conditional(*last[3:])))


def _richer(
    sample: _Standardised, y: Row, is_earlier: Array, normal: _Conditional
) -> tuple[_Conditional, _Conditional]:
    """A product and a mixture, where the normal's residuals suggest them."""
    mean, log_spread = matmul(normal.experts[1:, 0], sample.features(normal.linear, normal.pairs))
    noise = (y - mean) * xp.exp(-_bounded(log_spread))
    product = lambda: _as_product(sample, y, is_earlier, normal, log_spread)
    experts = lambda: _as_experts(sample, y, normal, noise)
    return (
        cond(log_spread.std() > _UNEVEN_SPREAD, product, lambda: normal),
        cond(_is_not_normal(sample, mean, noise), experts, lambda: normal),
    )


# Polishing

_MOST_POLISHED, _POLISHED_FOR_AN_AXIS = 2048, 32  # coefficients. A step takes time as their square
_PASSES, _POLISHING_TRIALS = 3, 6  # the terms grow between passes
_DAMPING = (1e-3, 10.0)  # at first, and at most
_EXACT = 1e-5  # a loss that leaves nothing to gain
# A fit loses likelihood by putting mass where there are no points, as it must to find a tail.
_MOST_LIKELIHOOD_LOST = 1.0


class _Polish(NamedTuple):
    """A table of all the coefficients, and how it fits the log density's values.

    Attributes:
        weights: An outlier counts by its size, and not its square (Huber, 1964).
        scores: The derivative of the fit's log density in the value of each row of the table.
    """

    table: Float[Array, "dim rows features"]
    loss: Float[Array, ""]
    likelihood: Float[Array, ""]
    residual: Row
    weights: Row
    scores: Float[Array, "dim rows n"]

    @staticmethod
    def of(table: Array, features: Array, y: Rows, log_density: Row, weights: Array) -> "_Polish":
        logs = by_row(_log_density_and_scores, table, features, y)
        log_fit = xp.fmax(logs[:, -1].sum(axis=0), -1e15)
        ranks = xp.argsort(residual := log_density - log_fit)
        residual -= take(residual[ranks], xp.argmax(running_sum(weights[0][ranks]) >= 0.5))
        sizes = xp.hypot(1.0, residual)
        loss = matmul(weights.mean(axis=0), sizes - 1)
        fit = loss, matmul(weights[0], log_fit), residual, weights.mean(axis=0) / sizes
        return _Polish(table, *fit, logs[:, :-1])


def polished(
    fit: Autoregressive, w: Rows, log_density: Row, weights: Float[Array, "2 n"]
) -> Autoregressive:
    """Steps of Levenberg and Marquardt's method, and terms that the values show to be lacking.

    The first row of `weights` is of the density's own points, and the second of any others.
    """
    dim, both = len(w), weights.mean(axis=0)
    sample = _Standardised.of((w - fit.centre) / fit.unit, both, 1 / (both**2).sum())
    turns, y = np.arange(dim, dtype=np.int32) + 0 * fit.order, take(sample.t, fit.order)

    def one_pass(state: tuple) -> tuple:
        left, pairs, table, least = state
        features = by_row(sample.features, fit.linear, pairs)
        assess = lambda table: _Polish.of(table, features, y, log_density, weights)
        is_free, now = by_row(_free_coefficients, table, pairs), assess(table)
        slack = _MOST_LIKELIHOOD_LOST + real(is_free).sum() * (weights[0] ** 2).sum()
        least = xp.where(left == _PASSES, now.likelihood - slack, least)
        now = _descended(now, assess, features, is_free, least)

        def grown(turn: Array, pairs: Pairs, features: Features, scores: Array) -> Pairs:
            slopes = scores[_EXPERTS : 3 * _EXPERTS].reshape(2, _EXPERTS, -1).sum(axis=1)
            pulls = slopes * (now.weights * now.residual)[None], slopes**2 * now.weights[None]
            least = 2 * sample.penalty * matmul(now.weights, now.residual**2)
            least = xp.maximum(least, _LEAST_GAIN / 2)
            return _with_best_term(sample, _lags(fit.order, turn), pairs, features, *pulls, least)

        goes_on = (left > 1) & (now.loss > _EXACT)
        more = cond(
            goes_on, lambda: by_row(grown, turns, pairs, features, now.scores), lambda: pairs
        )
        return xp.where((more != pairs).any(), left - 1, np.int32(0)), more, now.table, least

    table = xp.concatenate([fit.experts.reshape(dim, 3 * _EXPERTS, -1), fit.factor], 1)
    first = np.int32(_PASSES), fit.pairs, table, real(0)
    _, pairs, table, _ = while_loop(lambda state: state[0] > 0, one_pass, first)
    experts = table[:, :-2].reshape(fit.experts.shape)
    return fit._replace(pairs=pairs, experts=experts, factor=table[:, -2:])


def _descended(
    start: _Polish, assess: Callable, features: Array, is_free: Array, least_likelihood: Array
) -> _Polish:
    slots = min(_MOST_POLISHED, _POLISHED_FOR_AN_AXIS * len(features))
    slots = min(slots, int(is_free.sum())) if eager() else slots  # a trace must keep the empty ones
    is_used, places = top_k(real(is_free).ravel(), slots)
    is_used = xp.pad(is_used > 0, (0, 1), constant_values=True)  # the last is the integral itself
    axes, rows, columns = places = xp.unravel_index(places, is_free.shape)

    def step(state: tuple) -> tuple:
        left, damping, now = state
        jacobian = now.scores[axes, rows] * features[axes, columns]
        terms = xp.concatenate([jacobian, xp.stack([xp.ones_like(now.residual), now.residual])])
        terms = terms * xp.sqrt(now.weights)[None]
        gram = matmul(terms, terms.T)[:-1]
        is_better = lambda new: (new.loss < now.loss) & (new.likelihood > least_likelihood)

        def damped_more(state: tuple) -> tuple:
            change = _solve_among(gram[:, :-1], gram[:, -1:], is_used, state[1])[:-1, 0]
            trial = put(now.table, places, now.table[places] + change)
            return state[0] - 1, 10 * state[1], assess(trial)

        may_retry = lambda s: (s[0] > 0) & (s[1] <= _DAMPING[1]) & ~is_better(s[2])
        left, damping, new = while_loop(may_retry, damped_more, state)
        goes_on = is_better(new) & (new.loss < PROGRESS * now.loss) & (new.loss > _EXACT)
        best = cond(is_better(new), lambda: new, lambda: now)
        return xp.where(goes_on, left, np.int32(0)), damping / 100, best

    first = np.int32(_POLISHING_TRIALS), real(_DAMPING[0]), start
    return while_loop(lambda state: state[0] > 0, step, first)[2]


def _free_coefficients(table: Array, pairs: Pairs) -> Bool[Array, "rows features"]:
    """Those of one axis's table that are in use."""
    has_experts, has_factor = _kind(table[:_EXPERTS], table[-2:])
    experts = (np.arange(_EXPERTS) == 0)[:, None] | has_experts
    (in_mean, tame), is_constant = _uses(pairs)[:, None], np.arange(table.shape[1])[None] == 0
    own = experts & has_experts & tame, experts & in_mean, experts & tame
    return xp.concatenate([*own, *[has_factor & is_constant] * 2])


def _log_density_and_scores(table: Array, features: Features, y: Row) -> Float[Array, "rows+1 n"]:
    """The derivative in each row's value of an axis's log density without its wide normal, and
    last that log density."""
    values = matmul(table, features)
    log_odds, means, log_spreads = values[:-2].reshape(3, _EXPERTS, -1)
    other, other_log = values[-2:, None]
    mean, log_spread = _product_of_normals(means, log_spreads, other, other_log)
    root, log_shares = xp.exp(-log_spread), _log_softmax(log_odds)
    noise = (y[None] - mean) * root
    total = log_sum_exp(terms := log_shares - noise**2 / 2 - log_spread)[None]
    posterior, share = faint_exp(terms - total), xp.exp(2 * (log_spread - _bounded(log_spreads)))
    in_mean, in_log = posterior * noise * root, posterior * (noise**2 - 1)
    bend = 2 * share * (1 - share) * (means - other) * in_mean
    own = posterior - faint_exp(log_shares), share * in_mean, share * in_log - bend
    factor = xp.stack([(1 - share) * in_mean, (1 - share) * in_log + bend]).sum(axis=1)
    return xp.concatenate([*own, factor, total])
