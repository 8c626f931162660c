"""What a method is fitted to: the explored points, a sample of them, and gradients at a few."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from .._arrays import xp
from .._numerics import divide, real
from .._ranking import top_k
from ..problem.problem import Problem
from .budget import Budget
from .chart import Chart
from .crossings import Surface, find_surface
from .explore import Explored
from .slopes import Slopes, slopes_at

_SAMPLE = 4096
_GOLDEN = (5**0.5 - 1) / 2


class Survey(NamedTuple):
    explored: Explored
    outline: tuple[Array, Array | None, Array]  # the mean, principal axes and spreads of it all
    bins: int  # about how many pieces on an axis a pilot has the points to resolve
    chart: Chart
    z: Float[Array, "dim n"]  # a sample of the integrand in probit space
    weights: Float[Array, " n"]  # summing to 1
    has_slope: Float[Array, " few"]  # 1 or 0, for the first few of those points
    slopes: Float[Array, "dim few"]  # in probit space, of the log of f over the base's density
    scores: Float[Array, "dim few"]  # in the chart, of the log of all that is integrated
    surface: Surface | None  # where f drops to zero, if it may


def prioritised(weights: Float[Array, " n"], count: int) -> tuple[Array, Array]:
    """Priority sampling (Duffield, Lund and Thorup, 2007), which takes no point twice."""
    luck = real((np.arange(len(weights)) * _GOLDEN + 0.5 / len(weights)) % 1)
    return top_k(weights / luck, count)


def take_survey(problem: Problem, explored: Explored, budget: Budget) -> Survey:
    size = min(len(explored.weights), budget.pilot_size, _SAMPLE)
    priorities, places = prioritised(explored.weights, size)
    weights = explored.weights[places]
    weights = xp.where(weights > 0, xp.maximum(weights, priorities[-1]), 0.0)
    weights = divide(weights, weights.sum())
    z, chart = explored.points.z[:, places], Chart.of(problem.source)

    few = z[:, : budget.gradients]
    found = slopes_at(problem, few) or Slopes(0 * few[0], 0 * few, 0 * few, few[0] > np.inf)
    return Survey(
        explored,
        explored.outline(),
        budget.bins,
        chart,
        z,
        weights,
        real(found.usable & (weights[: budget.gradients] > 0)),
        found.in_probit,
        found.in_chart,
        find_surface(problem, z, weights, budget.lines) if budget.lines else None,
    )
