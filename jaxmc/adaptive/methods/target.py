"""What the methods are fitted to: a weighted sample of the integrand, and its gradients."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from ..._core.numerics import real
from ...distributions.weights import priority_sample
from ...problem.problem import Problem
from ..budget import Budget
from ..constants import TARGET_POINTS
from ..finding.chart import Chart
from ..finding.gradients import Gradients, gradients_at
from ..finding.limit_state import Surface, find_surface
from ..finding.population import Population


class Target(NamedTuple):
    """The density proportional to the integrand's magnitude, as far as the search has seen it."""

    population: Population
    outline: tuple[Array, Array | None, Array]  # the mean, principal axes and spreads of it all
    bins: int  # about how many pieces on an axis a pilot has the points to resolve
    chart: Chart
    z: Float[Array, "dim n"]  # a sample in probit space
    weights: Float[Array, " n"]  # summing to 1
    has_gradient: Float[Array, " few"]  # 1 or 0, for the first few of those points
    gradients: Float[Array, "dim few"]  # in probit space, of the log of f over the base's density
    scores: Float[Array, "dim few"]  # in the chart, of the log of all that is integrated
    surface: Surface | None  # where f drops to zero, if it may

    @property
    def dim(self) -> int:
        return len(self.z)

    @staticmethod
    def of(problem: Problem, population: Population, budget: Budget) -> "Target":
        size = min(len(population.weights), budget.pilot_size, TARGET_POINTS)
        places, weights = priority_sample(population.weights, size)
        z = population.points.z[:, places]
        few = z[:, : budget.gradients]
        found = gradients_at(problem, few) or Gradients(
            0 * few[0], 0 * few, 0 * few, few[0] > np.inf
        )
        return Target(
            population,
            population.outline(),
            budget.bins,
            Chart.of(problem.source),
            z,
            weights,
            real(found.usable & (weights[: budget.gradients] > 0)),
            found.in_probit,
            found.in_chart,
            find_surface(problem, z, weights, budget.lines) if budget.lines else None,
        )
