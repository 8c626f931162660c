"""The surrogate's part in the search: what it asks of the budget, and whether it is fitted."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Int

from ..._core.arrays import cond, eager, xp
from ...problem.problem import Problem
from ...problem.surrogate import Surrogate, rounding
from ..budget import Budget
from ..choosing.results import PilotResults
from ..constants import (
    LEAST_FOR_SURROGATE,
    MOST_CHECKS,
    MOST_FOR_SURROGATE,
    OVERDISPERSED_TO_DIM,
    PILOTS_KEPT,
    SURROGATE_MARGIN,
)
from ..finding.population import Population
from ..stages import run_stage
from .fit import RankTest, blank_surrogate, fit_surrogate
from .sizes import Sizes


class SurrogatePlan(NamedTuple):
    """With no `test` there is to be no surrogate, and the plan asks for nothing."""

    problem: Problem
    population: Population
    budget: Budget  # less what the test took
    test: RankTest | None

    @staticmethod
    def of(
        problem: Problem, population: Population, budget: Budget, is_wanted: bool
    ) -> "SurrogatePlan":
        if not is_wanted or (sizes := _affordable(problem, budget)) is None:
            return SurrogatePlan(problem, population, budget, None)
        budget = budget._replace(rank_test=sizes.testing)
        return SurrogatePlan(problem, population, budget, RankTest.of(problem, population, sizes))

    def reserve(self, leader: PilotResults) -> Int[Array, ""] | int:
        """The pilots to give up for a fit: none, unless it is likely to beat the leader."""
        if self.test is None:
            return 0
        error, noise = self._errors(leader)
        least = SURROGATE_MARGIN * (self.test.unexplained * noise + rounding(self.problem.dim))
        one_point = noise**2 if self.problem.may_jump else 0  # its error bar will be no less
        pilots = np.int32(-(-self.test.sizes.fitting // self.budget.pilot_size))
        return xp.where(self.test.is_low & (least + one_point < error), pilots, np.int32(0))

    def fit(self, winner: PilotResults, runs: Array) -> tuple[Surrogate | None, Int[Array, ""]]:
        """After so many pilot `runs`: the surrogate if any, and the pilots' worth that it took."""
        if (test := self.test) is None:
            return None, np.int32(0)
        cost = self.reserve(winner)
        goes_ahead = (cost > 0) & (runs + cost <= self.budget.pilots)
        inputs = (self.population, test, self.budget.final, *self._errors(winner))
        fitted = lambda: run_stage(fit_surrogate, self.problem, *inputs)
        surrogate = cond(
            goes_ahead, fitted, lambda: None if eager() else blank_surrogate(test.sizes)
        )
        return surrogate, xp.where(goes_ahead, cost, np.int32(0))

    def _errors(self, row: PilotResults) -> tuple[Array, Array]:
        """A method's relative error in the final run, and what independent points would give."""
        n, variance = float(self.budget.final), row.prediction.likely[0] * self.budget.length
        return xp.sqrt(variance / n), xp.sqrt((1 + row.variance[0]) / n)


def _affordable(problem: Problem, budget: Budget) -> Sizes | None:
    """The largest that leaves each method its turn. In two dimensions a lattice needs no help."""
    takes_one = problem.takes_surrogate and not any(problem.f.output.booleans)
    if not takes_one or problem.dim <= 2 or budget.hints or budget.total < LEAST_FOR_SURROGATE:
        return None
    kept = 1 + PILOTS_KEPT[problem.dim > OVERDISPERSED_TO_DIM]  # the test takes about one
    evaluations = min(budget.pilots - kept, MOST_FOR_SURROGATE) * budget.pilot_size
    return Sizes.within(evaluations, problem.dim, min(budget.pilot_size // 2, MOST_CHECKS))
