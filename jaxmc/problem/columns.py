"""Laying out what is integrated in columns: the integrand, the controls and a ratio's weight."""

import math
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Array, Float

from .._core.arrays import xp
from .._core.numerics import frozen
from ..engine.weights import Weighted
from ..integrands.cut import is_outside

if TYPE_CHECKING:
    from .problem import Problem

_LOG_NEGLIGIBLE = math.log(1e-15)


def as_columns(problem: "Problem", values: Array, x: Array, log_weight: Array | None) -> Weighted:
    """The integrand's `values` at the points `x`, and after them the auxiliary columns."""
    excused, others = None, ((0, problem.columns - problem.outputs), (0, 0))
    if problem.drops_overflow and log_weight is not None:
        overflowed = (values == np.inf) if problem.log else xp.isinf(values)
        excused = xp.pad(overflowed & (log_weight < _LOG_NEGLIGIBLE)[None], others)
    extra = [frozen(g(x)) for g in problem.controls.functions]
    if problem.normalised and extra:  # less its known mean, a control integrates to zero
        extra = [xp.concatenate(extra) - problem.controls.integrals[:, None]]
    extra += [xp.ones_like(values[:1])] * problem.normalised
    log_weights = None if log_weight is None else log_weight[None]
    if problem.log:
        logs = xp.pad(values, others)
        if log_weights is not None:
            logs = xp.where(log_weights == -np.inf, -np.inf, logs + log_weights)
        values, log_weights = xp.ones_like(values), logs
    return Weighted(xp.concatenate([values, *extra]), log_weights, excused)


def without_outside(
    weighted: Weighted, limits: Float[Array, "conditions n"], outputs: int
) -> Weighted:
    """Give the integrand no weight outside a cut, so that its derivative there passes on no NaN."""
    void, (values, log_weights, _) = is_outside(limits)[None], weighted
    if len(values) > outputs:
        void = void & (np.arange(len(values))[:, None] < outputs)
    log_weights = xp.zeros_like(values[:1]) if log_weights is None else log_weights
    return weighted._replace(log_weights=xp.where(void, -np.inf, log_weights))
