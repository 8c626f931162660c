"""Fitting an autoregressive density to the values of the log density, and not only to its points.

The loss is the spread of the log weights (Richter et al., 2020). It has no sampling noise where the
fit is exact, so the fit then holds far into tails that few points have reached.
"""

import numpy as np
from scipy import special

from ..constants import (
    EXPERTS,
    FIRST_DAMPING,
    MOST_LIKELIHOOD_LOST,
    MOST_POLISHED,
    MOST_SCALING,
    POLISHING_STEPS,
    POLISHING_TRIALS,
    PROGRESS,
    UNUSED_LOG_ODDS,
)
from ..methods.autoregressive import Autoregressive, bounded, product_of_normals
from .density import Points, Row


def polished(fit: Autoregressive, w: Points, log_density: Row, weights: Row) -> Autoregressive:
    """A few steps of Levenberg and Marquardt's method, in the coefficients that are not zero."""
    t = (w - fit.centre) / fit.unit
    features = [fit.features(turn, t) for turn in range(len(t))]
    table = np.concatenate([fit.experts.reshape(len(t), 3 * EXPERTS, -1), fit.factor], axis=1)
    is_free = (table != 0) & _rows_in_use(table)[..., None]
    if is_free.sum() > MOST_POLISHED:
        return fit

    def assess(table: np.ndarray) -> tuple[float, float, Row, list]:
        logs, scores = zip(*map(_conditional, table, features, t[fit.order]), strict=True)
        residual = log_density - (log_fit := np.nan_to_num(sum(logs), nan=-1e30))
        residual -= np.quantile(residual, 0.5, weights=weights, method="inverted_cdf")
        return weights @ np.sqrt(1 + residual**2), weights @ log_fit, residual, list(scores)

    loss, likelihood, residual, scores = assess(table)
    least_likelihood, damping = (
        likelihood - MOST_LIKELIHOOD_LOST * (1 + is_free.sum() * weights @ weights * 50),
        FIRST_DAMPING,
    )
    for _ in range(POLISHING_STEPS):
        places = (np.nonzero(own) for own in is_free)
        rows = [
            score[r] * own[c] for score, own, (r, c) in zip(scores, features, places, strict=True)
        ]
        # An outlier counts by its size, and not its square (Huber, 1964).
        root = np.sqrt(weights / np.sqrt(1 + residual**2))
        jacobian = np.concatenate([*rows, np.ones((1, len(root)))]) * root
        gram, gradient = jacobian @ jacobian.T, jacobian @ (root * residual)
        for _ in range(POLISHING_TRIALS):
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
    experts, has_factor = table[:, :EXPERTS, 0] > UNUSED_LOG_ODDS, table[:, -1:, 0] < MOST_SCALING
    return np.concatenate(
        [experts & experts[:, 1:2], experts, experts, has_factor, has_factor], axis=1
    )


def _conditional(table: np.ndarray, features: np.ndarray, y: Row) -> tuple[Row, np.ndarray]:
    """An axis's log density without its wide normal, and the derivative in each row's value."""
    used = EXPERTS if table[1, 0] > UNUSED_LOG_ODDS else 1
    log_odds, means, log_spreads = table[:-2].reshape(3, EXPERTS, -1)[:, :used] @ features
    other, other_log = table[-2:] @ features
    mean, log_spread = product_of_normals(means, log_spreads, other, other_log)
    noise, log_shares = (y - mean) * np.exp(-log_spread), special.log_softmax(log_odds, axis=0)
    terms = log_shares - noise**2 / 2 - log_spread
    total = terms.max(axis=0) + np.log(np.exp(terms - terms.max(axis=0)).sum(axis=0))
    posterior, share = np.exp(terms - total), np.exp(2 * (log_spread - bounded(log_spreads)))
    in_mean, in_log = posterior * noise * np.exp(-log_spread), posterior * (noise**2 - 1)
    bend = 2 * share * (1 - share) * (means - other) * in_mean
    own = np.zeros((3, EXPERTS, len(y)))
    own[:, :used] = posterior - np.exp(log_shares), share * in_mean, share * in_log - bend
    factor = ((1 - share) * in_mean).sum(axis=0), ((1 - share) * in_log + bend).sum(axis=0)
    return total, np.concatenate([own.reshape(-1, len(y)), factor])
