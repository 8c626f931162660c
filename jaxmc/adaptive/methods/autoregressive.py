"""An autoregressive density whose conditionals are mixtures of normals (Uria et al., 2013).

It is a triangular transport map that can split an axis between modes, and widen it along a funnel.

It is fitted one axis at a time. Each is first one normal, whose mean and log spread are sparse
regressions on earlier axes. It becomes a product of two normals, or a mixture of experts (Jacobs
et al., 1991), if that fits better.

The fit is then polished to the values of the log density, and not only to its points. That loss is
the spread of the log weights (Richter et al., 2020). It has no sampling noise where the fit is
exact, so the fit then holds far into tails that few points have reached.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int
from scipy import special

from ..._core.arrays import repeat, take, take_row, xp
from ..._core.normal import normal_quantile
from ..._core.numerics import (
    LOG_2PI,
    clip,
    divide,
    epsilon,
    log_abs,
    log_sum_exp,
    matmul,
    open_unit,
    sum_axes,
)
from ..coordinates import Points, Row, Rows
from .base import PROGRESS
from .triangular import MOST_OUTLYING, MOST_SCALING, MOST_SHIFT, SCORING_STEPS, set_row

# A wide normal's widening and share. The latter is over dim + 4, so most points have none.
_WIDE_EXPERT, _WIDE_EXPERT_SHARE = 3.0, 0.3

FEWEST_FLOATS = 64  # that a standard deviation spans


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
        # Rounding would take a narrower normal's own points to where it has no density.
        log_spreads = xp.maximum(log_spreads, log_abs(FEWEST_FLOATS * epsilon() * means))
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
_NONLINEAR_TERMS = 6  # for each axis
_NEAR_AXES = 6  # among which the next term is sought
_LEAST_GAIN = 1e-3  # in mean log likelihood. A term that adds less is not worth its time
_UNEVEN_SPREAD = 0.1  # a log spread that varies by more may be a funnel's
_PRODUCT_STEPS = 20
_PRODUCT_BONUS = 0.01  # in mean log likelihood
_EXPERTS, _EXPERT_EM_STEPS = 3, 12
_UNUSED_LOG_ODDS = -1e4  # of an expert that only fills the table
_EXPERT_FLOOR = 4  # effective points' worth of the whole sample, in each expert's fit


Features = Float[np.ndarray, "features n"]


class _Standardised(NamedTuple):
    """Standardised points, whose weights sum to 1 and are worth `size` independent ones."""

    t: Points
    rows: np.ndarray  # their `basis`
    weights: Row
    size: float
    covariance: np.ndarray

    @property
    def penalty(self) -> float:
        """What a term must add to the mean log likelihood, as one that is chosen among many."""
        return (np.log(self.size) / 2 + np.log(len(self.t))) / self.size

    def features(self, linear: Row, pairs: np.ndarray) -> Features:
        products = self.rows[pairs[:, 0]] * self.rows[pairs[:, 1]]
        return np.concatenate([self.rows[:1], (linear @ self.t)[None], products])


class _Conditional(NamedTuple):
    """The first four fields are a row of those of `Autoregressive`, before they are filled up."""

    linear: Float[np.ndarray, " dim"]
    pairs: Int[np.ndarray, "terms 2"]
    experts: Float[np.ndarray, "3 experts features"]
    factor: Float[np.ndarray, "2 features"]
    score: float  # the mean log likelihood, less the penalties


def _fit_normal(sample: _Standardised, axis: int, earlier: np.ndarray) -> _Conditional:
    """A normal whose terms are chosen by forward selection."""
    y, weights = sample.t[axis], sample.weights
    linear = _linear_predictor(sample, axis, earlier)
    pairs, log_spread = np.zeros((0, 2), int), np.zeros(2)
    while True:
        features, tame = sample.features(linear, pairs), _is_tame(pairs)
        for _ in range(SCORING_STEPS // 2 if len(pairs) else 1):
            mean, log_spread = _scoring_step(features, tame, y, weights, log_spread)
        if len(pairs) == _NONLINEAR_TERMS or not len(earlier):
            break
        pair, gain = _best_term(sample, earlier, pairs, features, y - mean @ features, log_spread)
        if not gain > max(sample.penalty, _LEAST_GAIN):
            break
        # A product needs its factors too, since the axes are centred.
        new = [tuple(pair), *((0, row) for row in pair if pair[0])]
        terms = list(dict.fromkeys([*map(tuple, pairs), *new]))[:_NONLINEAR_TERMS]
        pairs, log_spread = np.array(terms), np.pad(log_spread, (0, len(terms) - len(pairs)))
    mean, log_spread = _pruned(sample, features, tame, y, log_spread)
    score = weights @ _log_normal(y, mean @ features, log_spread @ features)
    score -= len(pairs) * sample.penalty + np.count_nonzero(linear * mean[1]) / sample.size
    experts = np.stack([0 * mean, mean, log_spread])[:, None]
    return _Conditional(linear, pairs, experts, _flat_factor(len(mean)), score)


def _as_product(
    sample: _Standardised, axis: int, earlier: np.ndarray, normal: _Conditional
) -> _Conditional | None:
    """A normal whose log spread is linear, times one of fixed spread: a prior times a likelihood.

    That is exact for a level of a hierarchical model, however deep into its funnel.
    """
    y, weights, dim = sample.t[axis], sample.weights, len(sample.t)
    log_spreads = normal.experts[2, 0] @ sample.features(normal.linear, normal.pairs)
    if log_spreads.std() < _UNEVEN_SPREAD:
        return None
    sizes = np.abs(normal.experts[2, 0, 2:])
    scales = list(dict.fromkeys((normal.pairs[np.argsort(-sizes), 1] - 1) % dim))[
        : min(np.count_nonzero(sizes), 2)
    ]
    precise = weights * np.exp(-2 * _bounded(log_spreads))
    parents = _parents(sample, y, precise / precise.sum(), earlier, scales[0])
    pairs = np.array([(0, 1 + k) for k in dict.fromkeys([*scales, *parents])], int)
    features = sample.features(0 * normal.linear, pairs)
    among = lambda axes: np.flatnonzero(np.r_[True, False, np.isin(pairs[:, 1] - 1, axes)])
    free = [among(parents), among(scales), among([]), among([])]

    # The prior's mean and log spread, and the likelihood's. The latter starts by mattering little.
    table = np.zeros((4, len(features)))
    table[0, free[0]] = _solve(features[free[0]], precise, y)
    table[1, free[1]] = _solve(features[free[1]], weights, log_spreads) * 1.2
    table[1, 0] += 0.1
    table[3, 0] = weights @ log_spreads + 2 * log_spreads.std() + 0.5
    score_of = lambda table: weights @ _log_normal(y, *_product_of_normals(*table @ features))
    for _ in range(_PRODUCT_STEPS):
        step, score = _product_step(table, free, features, y, weights), score_of(table)
        trials = (table + length * step for length in (1, 0.3, 0.1, 0.01))
        table = next((trial for trial in trials if score_of(trial) > score), table)
        if score_of(table) - score < 0.1 / sample.size:
            break
    # It gets the benefit of the doubt, since it is the one that holds beyond the points.
    score = score_of(table) + _PRODUCT_BONUS - len(pairs) * sample.penalty
    experts = np.stack([0 * table[0], *table[:2]])[:, None]
    return _Conditional(0 * normal.linear, pairs, experts, table[2:], score)


def _as_experts(sample: _Standardised, axis: int, normal: _Conditional) -> _Conditional | None:
    """A mixture of experts (Jacobs et al., 1991), if residuals are not normal."""
    y, weights = sample.t[axis], sample.weights
    mean, log_spread = normal.experts[1:, 0] @ sample.features(normal.linear, normal.pairs)
    noise = (y - mean) * np.exp(-_bounded(log_spread))
    # As in Jarque and Bera's test (1980), but the skewness may depend on the mean.
    moments = np.stack([(noise**3 - 3 * noise) / 6**0.5, (noise**4 - 6 * noise**2 + 3) / 24**0.5])
    trends = np.stack([np.ones_like(y), (mean - weights @ mean) / (mean.std() + 1e-300)])
    if (((moments * weights) @ trends.T) ** 2).sum() / 2 < 2 * max(sample.penalty, _LEAST_GAIN):
        return None
    # A gate may need an axis on its own, where the mean was content with their sum.
    rows = [(0, 1 + k) for k in np.argsort(-np.abs(normal.linear))[:2] if normal.linear[k]]
    pairs = list(dict.fromkeys([*map(tuple, normal.pairs), *rows]))[:_NONLINEAR_TERMS]
    terms = np.array(pairs, int).reshape(-1, 2)
    features, tame = sample.features(normal.linear, terms), _is_tame(terms)
    experts = np.pad(normal.experts, ((0, 0), (0, 0), (0, len(terms) - len(normal.pairs))))
    gates, means, log_spreads = experts = np.repeat(experts, _EXPERTS, axis=1)
    ranks = np.argsort(noise)
    band = np.minimum(np.cumsum(weights[ranks]) * _EXPERTS, _EXPERTS - 1).astype(int)[
        np.argsort(ranks)
    ]
    shares = (band == np.arange(_EXPERTS)[:, None]) * 1.0
    for _ in range(_EXPERT_EM_STEPS):
        odds = special.softmax(gates @ features, axis=0)
        for k in range(_EXPERTS):
            # Each keeps a little of every point, so that none can collapse onto a few.
            own = weights * (shares[k] + _EXPERT_FLOOR / sample.size)
            means[k], log_spreads[k] = _scoring_step(features, tame, y, own, log_spreads[k])
            curvature = np.maximum(odds[k] * (1 - odds[k]), 0.02)
            gates[k, tame] += (
                _solve(features[tame], weights * curvature, (shares[k] - odds[k]) / curvature, 1e-3)
                / 2
            )
        logs = special.log_softmax(gates @ features, axis=0) + _log_normal(
            y, means @ features, log_spreads @ features
        )
        shares = special.softmax(logs, axis=0)
    gain = weights @ (special.logsumexp(logs, axis=0) - _log_normal(y, mean, log_spread))
    gain -= (_EXPERTS - 1) * (len(features) + 2 * tame.sum()) * sample.penalty / 4
    return _Conditional(
        normal.linear, terms, experts, _flat_factor(len(features)), normal.score + gain
    )


def _flat_factor(features: int) -> np.ndarray:
    return np.pad([[0.0], [MOST_SCALING]], ((0, 0), (0, features - 1)))


def _is_tame(pairs: np.ndarray) -> np.ndarray:
    """Which features grow no faster than linearly, and so may set a log spread or a gate."""
    return np.r_[True, False, pairs[:, 0] == 0]


def _log_normal(y: Row, mean: np.ndarray, log_spread: np.ndarray) -> np.ndarray:
    log_spread = _bounded(log_spread)
    return -(((y - mean) * np.exp(-log_spread)) ** 2) / 2 - log_spread


def _regular(gram: np.ndarray, ridge: float = 1e-9) -> np.ndarray:
    return gram + np.diag(ridge * np.diag(gram) + 1e-300)


def _solve(features: Features, weights: Row, target: Row, ridge: float = 1e-9) -> Row:
    """Weighted least squares."""
    weighted = features * weights
    return np.linalg.solve(_regular(weighted @ features.T, ridge), weighted @ target)


def _gains(candidates: Features, known: Features, weights: Row, residual: Row) -> Row:
    """What each candidate would add to a regression's mean log likelihood, by the score test."""
    weighted = known * weights
    cross = weighted @ candidates.T
    projected = np.linalg.solve(_regular(weighted @ known.T), cross)
    whole = np.einsum("kn,kn,n->k", candidates, candidates, weights)
    new = whole - (cross * projected).sum(axis=0)
    score = candidates @ (weights * residual) - (weighted @ residual) @ projected
    return np.where(new > 1e-6 * whole, score**2 / (new + 1e-300) / 2, 0.0)


def _linear_predictor(sample: _Standardised, axis: int, earlier: np.ndarray) -> Row:
    """By backward elimination, since collinear axes may matter only together."""
    linear, kept = np.zeros(len(sample.t)), earlier
    while len(kept):
        inverse = np.linalg.inv(_regular(sample.covariance[np.ix_(kept, kept)], 1e-10))
        coefficients = inverse @ sample.covariance[kept, axis]
        left = max(1 - coefficients @ sample.covariance[kept, axis], 1e-12)
        gains = coefficients**2 / np.diag(inverse) / left / 2
        if not (weak := np.count_nonzero(gains < _LINEAR_PENALTY / sample.size)):
            linear[kept] = coefficients
            break
        kept = np.delete(kept, np.argsort(gains)[: -(-weak // 3)])
    return linear


def _scoring_step(
    features: Features, tame: np.ndarray, y: Row, weights: Row, log_spread: Row
) -> tuple[Row, Row]:
    """A step of Fisher scoring, for the coefficients of a normal's mean and of its log spread."""
    precisions = np.exp(-2 * _bounded(log_spread @ features))
    mean = _solve(features, weights * precisions, y)
    squares = (y - mean @ features) ** 2 * precisions
    level = weights @ squares / weights.sum() + 1e-30
    log_spread = log_spread.copy()
    log_spread[tame] += _solve(
        features[tame], weights, (np.minimum(squares / level, MOST_OUTLYING) - 1) / 2, 1e-3
    )
    log_spread[0] += np.log(level) / 2
    return mean, log_spread


def _pruned(
    sample: _Standardised, features: Features, tame: np.ndarray, y: Row, log_spread: Row
) -> tuple[Row, Row]:
    """The coefficients, less those that add little (Wald's test): they would do harm in a tail."""
    weights, least = sample.weights, max(sample.penalty, _LEAST_GAIN)
    in_mean, in_spread = np.ones(len(features), bool), tame.copy()

    def weakest(used: np.ndarray, coefficients: Row, weights: Row) -> np.ndarray:
        errors = np.diag(np.linalg.inv(_regular((features[used] * weights) @ features[used].T)))
        gains = (coefficients[used] ** 2 / errors / 2)[1:]
        return np.flatnonzero(used)[1:][np.argsort(gains)[:1]][np.sort(gains)[:1] < least]

    while True:
        log_spread = _scoring_step(features, in_spread, y, weights, log_spread * in_spread)[1]
        precise, mean = weights * np.exp(-2 * _bounded(log_spread @ features)), 0 * log_spread
        mean[in_mean] = _solve(features[in_mean], precise, y)
        weak = weakest(in_mean, mean, precise), weakest(in_spread, log_spread, 2 * weights)
        if not any(map(len, weak)):
            return mean, log_spread
        in_mean[weak[0]] = in_spread[weak[1]] = False


def _best_term(
    sample: _Standardised,
    earlier: np.ndarray,
    pairs: np.ndarray,
    features: Features,
    residual: Row,
    log_spread: Row,
) -> tuple[np.ndarray, float]:
    """The term that would add most to the mean and the log spread, and what it would add."""
    dim, weights = len(sample.t), sample.weights
    precisions = np.exp(-2 * _bounded(log_spread @ features))
    excess = (np.minimum(residual**2 * precisions, MOST_OUTLYING) - 1) / np.sqrt(2)
    # Among many axes, only those are tried that show some effect on their own.
    effects = sample.rows[1:] @ (weights * np.stack([residual * np.sqrt(precisions), excess])).T
    effects = np.abs(effects).reshape(2, dim, 2).max(axis=(0, 2))[earlier]
    used = (pairs[pairs > 0] - 1) % dim
    near = np.unique([*earlier[np.argsort(-effects)[:_NEAR_AXES]], *earlier[-1:], *used]) + 1
    alone = np.r_[near, dim + near]
    products = near[np.transpose(np.triu_indices(len(near)))]
    terms = np.concatenate([np.stack([0 * alone, alone], axis=1), products])
    values = sample.rows[terms[:, 0]] * sample.rows[terms[:, 1]]
    gains = _gains(values, features, weights * precisions, residual)
    gains[: len(alone)] += _gains(values[: len(alone)], features[_is_tame(pairs)], weights, excess)
    return terms[np.argmax(gains)], gains.max()


def _parents(
    sample: _Standardised, y: Row, weights: Row, earlier: np.ndarray, scale: int
) -> list[int]:
    """The few axes that set the mean where it is best known, by forward selection."""
    others, parents = earlier[earlier != scale], list[int]()
    while len(others) and len(parents) < _NONLINEAR_TERMS - 2:
        known = sample.rows[[0, *(1 + k for k in parents)]]
        residual = y - _solve(known, weights, y) @ known
        gains = _gains(sample.t[others], known, weights, residual) / (
            weights @ residual**2 + 1e-300
        )
        if not gains.max() > max(
            sample.penalty * (weights**2).sum() / (sample.weights**2).sum(), _LEAST_GAIN
        ):
            break
        parents.append(others[np.argmax(gains)])
    return parents


def _product_step(
    table: np.ndarray, free: list, features: Features, y: Row, weights: Row
) -> np.ndarray:
    """A step of Fisher scoring, for the `free` coefficients of a product of two normals."""
    first, first_log, second, _ = rows = table @ features
    mean, log_spread = _product_of_normals(*rows)
    share = np.exp(2 * (log_spread - _bounded(first_log)))  # the first's, of the precision
    bend = 2 * share * (1 - share) * (first - second)
    stacked = lambda factors: np.concatenate(
        [features[own] * factor for own, factor in zip(free, factors, strict=True)]
    )
    in_mean = stacked([share, -bend, 1 - share, bend]) * np.exp(-log_spread)
    in_log = stacked([0, share, 0, 1 - share]) * np.sqrt(2)
    noise = (y - mean) * np.exp(-log_spread)
    targets = np.r_[noise, (np.minimum(noise**2, MOST_OUTLYING) - 1) / np.sqrt(2)]
    step = np.zeros_like(table)
    places = np.repeat(np.arange(4), list(map(len, free))), np.concatenate(free)
    jacobian = np.hstack([in_mean, in_log])
    weighted = jacobian * np.tile(weights, 2)
    step[places] = np.linalg.solve(
        _regular(weighted @ jacobian.T) + 1e-4 * np.eye(len(jacobian)), weighted @ targets
    )
    return step / max(np.abs(step[1::2]).max(), 1)


# Fitting all the axes


def fit_autoregressive(
    w: Points, weights: Row, size: float, order: np.ndarray | None
) -> Autoregressive:
    """The weights sum to 1, and are worth `size` points. With no `order`, the best of a few."""
    dim, centre = len(w), (w @ weights)[:, None]
    unit = np.sqrt((w - centre) ** 2 @ weights)[:, None] + 1e-12 * np.abs(centre) + 1e-200
    t = (w - centre) / unit
    sample = _Standardised(t, _basis(t), weights, size, (t * weights) @ t.T)
    orders = [order] if order is not None else _orders(sample)
    fits = [[_fit_normal(sample, o[i], o[:i]) for i in range(dim)] for o in orders]
    scores = np.array([sum(axis.score for axis in fit) for fit in fits])
    scores[0] += dim * sample.penalty  # the user's order is likeliest to be the model's own
    order, normals = orders[np.argmax(scores)], fits[np.argmax(scores)]
    axes = [_in_full(_richest(sample, order[i], order[:i], fit)) for i, fit in enumerate(normals)]
    return Autoregressive(centre, unit, order, *map(np.stack, zip(*axes, strict=True)))


def _orders(sample: _Standardised) -> list[np.ndarray]:
    """As listed, reversed, and with the axes first that scale the others most."""
    listed, squares = np.arange(len(sample.t)), np.minimum(sample.t**2, MOST_OUTLYING)
    scaling = np.abs((sample.t * sample.weights) @ squares.T) * (1 - np.eye(len(listed)))
    return [listed, listed[::-1], np.argsort(-(scaling**2).sum(axis=1))]


def _richest(
    sample: _Standardised, axis: int, earlier: np.ndarray, normal: _Conditional
) -> _Conditional:
    product, experts = _as_product(sample, axis, earlier, normal), _as_experts(sample, axis, normal)
    fits = [fit for fit in (normal, product, experts) if fit and np.isfinite(fit.experts).all()]
    return max(fits or [normal], key=lambda fit: fit.score)


def _in_full(fit: _Conditional) -> tuple[np.ndarray, ...]:
    """Its rows of the `Autoregressive` tables."""
    spare = _NONLINEAR_TERMS - len(fit.pairs)
    widened = lambda table: np.pad(table, [(0, 0)] * (table.ndim - 1) + [(0, spare)])
    experts = np.repeat(widened(fit.experts)[:, :1], _EXPERTS, axis=1)
    experts[0, :, 0] = _UNUSED_LOG_ODDS
    experts[:, : fit.experts.shape[1]] = widened(fit.experts)
    return fit.linear, np.pad(fit.pairs, ((0, spare), (0, 0))), experts, widened(fit.factor)


# Polishing

_MOST_POLISHED = 2000  # coefficients, since a step takes time as their square
_POLISHING_STEPS, _POLISHING_TRIALS, _FIRST_DAMPING = 10, 4, 1e-3
# A larger loss shows that the fit leaks mass where there are no points.
_MOST_LIKELIHOOD_LOST = 0.02


def polished(fit: Autoregressive, w: Points, log_density: Row, weights: Row) -> Autoregressive:
    """A few steps of Levenberg and Marquardt's method, in the coefficients that are not zero."""
    t = (w - fit.centre) / fit.unit
    features = [fit.features(turn, t) for turn in range(len(t))]
    table = np.concatenate([fit.experts.reshape(len(t), 3 * _EXPERTS, -1), fit.factor], axis=1)
    is_free = (table != 0) & _rows_in_use(table)[..., None]
    if is_free.sum() > _MOST_POLISHED:
        return fit

    def assess(table: np.ndarray) -> tuple[float, float, Row, list]:
        logs, scores = zip(
            *map(_log_density_and_scores, table, features, t[fit.order]), strict=True
        )
        residual = log_density - (log_fit := np.nan_to_num(sum(logs), nan=-1e30))
        residual -= np.quantile(residual, 0.5, weights=weights, method="inverted_cdf")
        return weights @ np.sqrt(1 + residual**2), weights @ log_fit, residual, list(scores)

    loss, likelihood, residual, scores = assess(table)
    least_likelihood = likelihood - _MOST_LIKELIHOOD_LOST * (
        1 + is_free.sum() * weights @ weights * 50
    )
    damping = _FIRST_DAMPING
    for _ in range(_POLISHING_STEPS):
        places = (np.nonzero(own) for own in is_free)
        rows = [
            score[r] * own[c] for score, own, (r, c) in zip(scores, features, places, strict=True)
        ]
        # An outlier counts by its size, and not its square (Huber, 1964).
        root = np.sqrt(weights / np.sqrt(1 + residual**2))
        jacobian = np.concatenate([*rows, np.ones((1, len(root)))]) * root
        gram, gradient = jacobian @ jacobian.T, jacobian @ (root * residual)
        for _ in range(_POLISHING_TRIALS):
            trial = table.copy()
            trial[is_free] += np.linalg.solve(
                gram + np.diag(damping * np.diag(gram) + 1e-12), gradient
            )[:-1]
            found = assess(trial)
            if found[0] < loss and found[1] > least_likelihood:
                break
            damping *= 10
        else:
            break
        is_done = found[0] - 1 > PROGRESS * (loss - 1)
        table, damping, (loss, _, residual, scores) = trial, damping / 10, found
        if is_done:
            break
    return fit._replace(experts=table[:, :-2].reshape(fit.experts.shape), factor=table[:, -2:])


def _rows_in_use(table: np.ndarray) -> np.ndarray:
    experts, has_factor = table[:, :_EXPERTS, 0] > _UNUSED_LOG_ODDS, table[:, -1:, 0] < MOST_SCALING
    return np.concatenate(
        [experts & experts[:, 1:2], experts, experts, has_factor, has_factor], axis=1
    )


def _log_density_and_scores(
    table: np.ndarray, features: np.ndarray, y: Row
) -> tuple[Row, np.ndarray]:
    """An axis's log density without its wide normal, and the derivative in each row's value."""
    used = _EXPERTS if table[1, 0] > _UNUSED_LOG_ODDS else 1
    log_odds, means, log_spreads = table[:-2].reshape(3, _EXPERTS, -1)[:, :used] @ features
    other, other_log = table[-2:] @ features
    mean, log_spread = _product_of_normals(means, log_spreads, other, other_log)
    noise, log_shares = (y - mean) * np.exp(-log_spread), special.log_softmax(log_odds, axis=0)
    terms = log_shares - noise**2 / 2 - log_spread
    total = terms.max(axis=0) + np.log(np.exp(terms - terms.max(axis=0)).sum(axis=0))
    posterior, share = np.exp(terms - total), np.exp(2 * (log_spread - _bounded(log_spreads)))
    in_mean, in_log = posterior * noise * np.exp(-log_spread), posterior * (noise**2 - 1)
    bend = 2 * share * (1 - share) * (means - other) * in_mean
    own = np.zeros((3, _EXPERTS, len(y)))
    own[:, :used] = posterior - np.exp(log_shares), share * in_mean, share * in_log - bend
    factor = ((1 - share) * in_mean).sum(axis=0), ((1 - share) * in_log + bend).sum(axis=0)
    return total, np.concatenate([own.reshape(-1, len(y)), factor])
