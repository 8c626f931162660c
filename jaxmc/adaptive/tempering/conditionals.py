"""The density of one axis given earlier ones: a normal, a product of two, or a mixture."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from ..constants import (
    EXPERT_EM_STEPS,
    EXPERT_FLOOR,
    EXPERTS,
    LEAST_GAIN,
    LINEAR_PENALTY,
    MOST_OUTLYING,
    MOST_SCALING,
    NEAR_AXES,
    NONLINEAR_TERMS,
    PRODUCT_BONUS,
    PRODUCT_STEPS,
    SCORING_STEPS,
    UNEVEN_SPREAD,
)
from ..methods.autoregressive import bounded, product_of_normals
from .density import Points, Row

Features = Float[np.ndarray, "features n"]


class Sample(NamedTuple):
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


class Conditional(NamedTuple):
    """The first four fields are a row of those of `Autoregressive`, before they are filled up."""

    linear: Float[np.ndarray, " dim"]
    pairs: Int[np.ndarray, "terms 2"]
    experts: Float[np.ndarray, "3 experts features"]
    factor: Float[np.ndarray, "2 features"]
    score: float  # the mean log likelihood, less the penalties


def fit_normal(sample: Sample, axis: int, earlier: np.ndarray) -> Conditional:
    """A normal whose terms are chosen by forward selection."""
    y, weights = sample.t[axis], sample.weights
    linear = _linear_predictor(sample, axis, earlier)
    pairs, log_spread = np.zeros((0, 2), int), np.zeros(2)
    while True:
        features, tame = sample.features(linear, pairs), _is_tame(pairs)
        for _ in range(SCORING_STEPS // 2 if len(pairs) else 1):
            mean, log_spread = _scoring_step(features, tame, y, weights, log_spread)
        if len(pairs) == NONLINEAR_TERMS or not len(earlier):
            break
        pair, gain = _best_term(sample, earlier, pairs, features, y - mean @ features, log_spread)
        if not gain > max(sample.penalty, LEAST_GAIN):
            break
        # A product needs its factors too, since the axes are centred.
        new = [tuple(pair), *((0, row) for row in pair if pair[0])]
        terms = list(dict.fromkeys([*map(tuple, pairs), *new]))[:NONLINEAR_TERMS]
        pairs, log_spread = np.array(terms), np.pad(log_spread, (0, len(terms) - len(pairs)))
    mean, log_spread = _pruned(sample, features, tame, y, log_spread)
    score = weights @ _log_normal(y, mean @ features, log_spread @ features)
    score -= len(pairs) * sample.penalty + np.count_nonzero(linear * mean[1]) / sample.size
    experts = np.stack([0 * mean, mean, log_spread])[:, None]
    return Conditional(linear, pairs, experts, _flat_factor(len(mean)), score)


def as_product(
    sample: Sample, axis: int, earlier: np.ndarray, normal: Conditional
) -> Conditional | None:
    """A normal whose log spread is linear, times one of fixed spread: a prior times a likelihood.

    That is exact for a level of a hierarchical model, however deep into its funnel.
    """
    y, weights, dim = sample.t[axis], sample.weights, len(sample.t)
    log_spreads = normal.experts[2, 0] @ sample.features(normal.linear, normal.pairs)
    if log_spreads.std() < UNEVEN_SPREAD:
        return None
    sizes = np.abs(normal.experts[2, 0, 2:])
    scales = list(dict.fromkeys((normal.pairs[np.argsort(-sizes), 1] - 1) % dim))[
        : min(np.count_nonzero(sizes), 2)
    ]
    precise = weights * np.exp(-2 * bounded(log_spreads))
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
    score_of = lambda table: weights @ _log_normal(y, *product_of_normals(*table @ features))
    for _ in range(PRODUCT_STEPS):
        step, score = _product_step(table, free, features, y, weights), score_of(table)
        trials = (table + length * step for length in (1, 0.3, 0.1, 0.01))
        table = next((trial for trial in trials if score_of(trial) > score), table)
        if score_of(table) - score < 0.1 / sample.size:
            break
    # It gets the benefit of the doubt, since it is the one that holds beyond the points.
    score = score_of(table) + PRODUCT_BONUS - len(pairs) * sample.penalty
    experts = np.stack([0 * table[0], *table[:2]])[:, None]
    return Conditional(0 * normal.linear, pairs, experts, table[2:], score)


def as_experts(sample: Sample, axis: int, normal: Conditional) -> Conditional | None:
    """A mixture of experts (Jacobs et al., 1991), if residuals are not normal."""
    y, weights = sample.t[axis], sample.weights
    mean, log_spread = normal.experts[1:, 0] @ sample.features(normal.linear, normal.pairs)
    noise = (y - mean) * np.exp(-bounded(log_spread))
    # As in Jarque and Bera's test (1980), but the skewness may depend on the mean.
    moments = np.stack([(noise**3 - 3 * noise) / 6**0.5, (noise**4 - 6 * noise**2 + 3) / 24**0.5])
    trends = np.stack([np.ones_like(y), (mean - weights @ mean) / (mean.std() + 1e-300)])
    if (((moments * weights) @ trends.T) ** 2).sum() / 2 < 2 * max(sample.penalty, LEAST_GAIN):
        return None
    # A gate may need an axis on its own, where the mean was content with their sum.
    rows = [(0, 1 + k) for k in np.argsort(-np.abs(normal.linear))[:2] if normal.linear[k]]
    pairs = list(dict.fromkeys([*map(tuple, normal.pairs), *rows]))[:NONLINEAR_TERMS]
    terms = np.array(pairs, int).reshape(-1, 2)
    features, tame = sample.features(normal.linear, terms), _is_tame(terms)
    experts = np.pad(normal.experts, ((0, 0), (0, 0), (0, len(terms) - len(normal.pairs))))
    gates, means, log_spreads = experts = np.repeat(experts, EXPERTS, axis=1)
    ranks = np.argsort(noise)
    band = np.minimum(np.cumsum(weights[ranks]) * EXPERTS, EXPERTS - 1).astype(int)[
        np.argsort(ranks)
    ]
    shares = (band == np.arange(EXPERTS)[:, None]) * 1.0
    for _ in range(EXPERT_EM_STEPS):
        odds = special.softmax(gates @ features, axis=0)
        for k in range(EXPERTS):
            # Each keeps a little of every point, so that none can collapse onto a few.
            own = weights * (shares[k] + EXPERT_FLOOR / sample.size)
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
    gain -= (EXPERTS - 1) * (len(features) + 2 * tame.sum()) * sample.penalty / 4
    return Conditional(
        normal.linear, terms, experts, _flat_factor(len(features)), normal.score + gain
    )


def _flat_factor(features: int) -> np.ndarray:
    return np.pad([[0.0], [MOST_SCALING]], ((0, 0), (0, features - 1)))


def _is_tame(pairs: np.ndarray) -> np.ndarray:
    """Which features grow no faster than linearly, and so may set a log spread or a gate."""
    return np.r_[True, False, pairs[:, 0] == 0]


def _log_normal(y: Row, mean: np.ndarray, log_spread: np.ndarray) -> np.ndarray:
    log_spread = bounded(log_spread)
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


def _linear_predictor(sample: Sample, axis: int, earlier: np.ndarray) -> Row:
    """By backward elimination, since collinear axes may matter only together."""
    linear, kept = np.zeros(len(sample.t)), earlier
    while len(kept):
        inverse = np.linalg.inv(_regular(sample.covariance[np.ix_(kept, kept)], 1e-10))
        coefficients = inverse @ sample.covariance[kept, axis]
        left = max(1 - coefficients @ sample.covariance[kept, axis], 1e-12)
        gains = coefficients**2 / np.diag(inverse) / left / 2
        if not (weak := np.count_nonzero(gains < LINEAR_PENALTY / sample.size)):
            linear[kept] = coefficients
            break
        kept = np.delete(kept, np.argsort(gains)[: -(-weak // 3)])
    return linear


def _scoring_step(
    features: Features, tame: np.ndarray, y: Row, weights: Row, log_spread: Row
) -> tuple[Row, Row]:
    """A step of Fisher scoring, for the coefficients of a normal's mean and of its log spread."""
    precisions = np.exp(-2 * bounded(log_spread @ features))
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
    sample: Sample, features: Features, tame: np.ndarray, y: Row, log_spread: Row
) -> tuple[Row, Row]:
    """The coefficients, less those that add little (Wald's test): they would do harm in a tail."""
    weights, least = sample.weights, max(sample.penalty, LEAST_GAIN)
    in_mean, in_spread = np.ones(len(features), bool), tame.copy()

    def weakest(used: np.ndarray, coefficients: Row, weights: Row) -> np.ndarray:
        errors = np.diag(np.linalg.inv(_regular((features[used] * weights) @ features[used].T)))
        gains = (coefficients[used] ** 2 / errors / 2)[1:]
        return np.flatnonzero(used)[1:][np.argsort(gains)[:1]][np.sort(gains)[:1] < least]

    while True:
        log_spread = _scoring_step(features, in_spread, y, weights, log_spread * in_spread)[1]
        precise, mean = weights * np.exp(-2 * bounded(log_spread @ features)), 0 * log_spread
        mean[in_mean] = _solve(features[in_mean], precise, y)
        weak = weakest(in_mean, mean, precise), weakest(in_spread, log_spread, 2 * weights)
        if not any(map(len, weak)):
            return mean, log_spread
        in_mean[weak[0]] = in_spread[weak[1]] = False


def _best_term(
    sample: Sample,
    earlier: np.ndarray,
    pairs: np.ndarray,
    features: Features,
    residual: Row,
    log_spread: Row,
) -> tuple[np.ndarray, float]:
    """The term that would add most to the mean and the log spread, and what it would add."""
    dim, weights = len(sample.t), sample.weights
    precisions = np.exp(-2 * bounded(log_spread @ features))
    excess = (np.minimum(residual**2 * precisions, MOST_OUTLYING) - 1) / np.sqrt(2)
    # Among many axes, only those are tried that show some effect on their own.
    effects = sample.rows[1:] @ (weights * np.stack([residual * np.sqrt(precisions), excess])).T
    effects = np.abs(effects).reshape(2, dim, 2).max(axis=(0, 2))[earlier]
    used = (pairs[pairs > 0] - 1) % dim
    near = np.unique([*earlier[np.argsort(-effects)[:NEAR_AXES]], *earlier[-1:], *used]) + 1
    alone = np.r_[near, dim + near]
    products = near[np.transpose(np.triu_indices(len(near)))]
    terms = np.concatenate([np.stack([0 * alone, alone], axis=1), products])
    values = sample.rows[terms[:, 0]] * sample.rows[terms[:, 1]]
    gains = _gains(values, features, weights * precisions, residual)
    gains[: len(alone)] += _gains(values[: len(alone)], features[_is_tame(pairs)], weights, excess)
    return terms[np.argmax(gains)], gains.max()


def _parents(sample: Sample, y: Row, weights: Row, earlier: np.ndarray, scale: int) -> list[int]:
    """The few axes that set the mean where it is best known, by forward selection."""
    others, parents = earlier[earlier != scale], list[int]()
    while len(others) and len(parents) < NONLINEAR_TERMS - 2:
        known = sample.rows[[0, *(1 + k for k in parents)]]
        residual = y - _solve(known, weights, y) @ known
        gains = _gains(sample.t[others], known, weights, residual) / (
            weights @ residual**2 + 1e-300
        )
        if not gains.max() > max(
            sample.penalty * (weights**2).sum() / (sample.weights**2).sum(), LEAST_GAIN
        ):
            break
        parents.append(others[np.argmax(gains)])
    return parents


def _product_step(
    table: np.ndarray, free: list, features: Features, y: Row, weights: Row
) -> np.ndarray:
    """A step of Fisher scoring, for the `free` coefficients of a product of two normals."""
    first, first_log, second, _ = rows = table @ features
    mean, log_spread = product_of_normals(*rows)
    share = np.exp(2 * (log_spread - bounded(first_log)))  # the first's, of the precision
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
