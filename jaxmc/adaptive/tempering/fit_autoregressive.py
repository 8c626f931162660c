"""Fitting an autoregressive density, one axis at a time.

Each axis is first one normal, whose mean and log spread are sparse regressions on earlier axes. It
becomes one of the richer `conditionals` if that fits better.
"""

import numpy as np

from ..constants import EXPERTS, MOST_OUTLYING, NONLINEAR_TERMS, UNUSED_LOG_ODDS
from ..methods.autoregressive import Autoregressive, basis
from .conditionals import Conditional, Sample, as_experts, as_product, fit_normal
from .density import Points, Row


def fit_autoregressive(
    w: Points, weights: Row, size: float, order: np.ndarray | None
) -> Autoregressive:
    """The weights sum to 1, and are worth `size` points. With no `order`, the best of a few."""
    dim, centre = len(w), (w @ weights)[:, None]
    unit = np.sqrt((w - centre) ** 2 @ weights)[:, None] + 1e-12 * np.abs(centre) + 1e-200
    t = (w - centre) / unit
    sample = Sample(t, basis(t), weights, size, (t * weights) @ t.T)
    orders = [order] if order is not None else _orders(sample)
    fits = [[fit_normal(sample, o[i], o[:i]) for i in range(dim)] for o in orders]
    scores = np.array([sum(axis.score for axis in fit) for fit in fits])
    scores[0] += dim * sample.penalty  # the user's order is likeliest to be the model's own
    order, normals = orders[np.argmax(scores)], fits[np.argmax(scores)]
    axes = [_in_full(_richest(sample, order[i], order[:i], fit)) for i, fit in enumerate(normals)]
    return Autoregressive(centre, unit, order, *map(np.stack, zip(*axes, strict=True)))


def _orders(sample: Sample) -> list[np.ndarray]:
    """As listed, reversed, and with the axes first that scale the others most."""
    listed, squares = np.arange(len(sample.t)), np.minimum(sample.t**2, MOST_OUTLYING)
    scaling = np.abs((sample.t * sample.weights) @ squares.T) * (1 - np.eye(len(listed)))
    return [listed, listed[::-1], np.argsort(-(scaling**2).sum(axis=1))]


def _richest(sample: Sample, axis: int, earlier: np.ndarray, normal: Conditional) -> Conditional:
    product, experts = as_product(sample, axis, earlier, normal), as_experts(sample, axis, normal)
    fits = [fit for fit in (normal, product, experts) if fit and np.isfinite(fit.experts).all()]
    return max(fits or [normal], key=lambda fit: fit.score)


def _in_full(fit: Conditional) -> tuple[np.ndarray, ...]:
    """Its rows of the `Autoregressive` tables."""
    spare = NONLINEAR_TERMS - len(fit.pairs)
    widened = lambda table: np.pad(table, [(0, 0)] * (table.ndim - 1) + [(0, spare)])
    experts = np.repeat(widened(fit.experts)[:, :1], EXPERTS, axis=1)
    experts[0, :, 0] = UNUSED_LOG_ODDS
    experts[:, : fit.experts.shape[1]] = widened(fit.experts)
    return fit.linear, np.pad(fit.pairs, ((0, spare), (0, 0))), experts, widened(fit.factor)
