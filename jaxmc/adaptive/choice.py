"""What the search chose, and what its evidence says about a run with that proposal."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool

from .._core.arrays import put, take, xp
from .._core.numerics import LOG_2, divide, frozen, log_abs
from ..problem.problem import Problem
from ..report.status import Fault
from ..report.summary import Summary
from .adapted import Adapted
from .budget import Budget
from .choosing.pilots import Pilots
from .choosing.selection import Coverage
from .constants import LEAST_MODE, MOST_BEYOND, MOST_COARSE, MOST_IN_MODES, MOST_PASSED_OVER
from .finding.population import Population
from .finding.resolution import unresolved
from .methods.tempered import TemperedFit
from .tempering.search import Findings


class Choice(NamedTuple):
    """The proposal that the search chose, and the evidence that it gathered."""

    proposal: Adapted
    population: Population
    pilots: Pilots
    coverage: Coverage
    spent: Array  # evaluations
    findings: Findings | None = None  # of the second search, if there was one

    def faults(self, budget: Budget) -> Array:
        results = self.pilots.results
        saw_little = take(results.saw_little(budget.pilot_size), self.proposal.on_lattice)
        saw_nothing = ~self.population.found & (results.ess == 0).all()
        return Fault.no_hits.when(saw_nothing) | Fault.few_hits.when(saw_little)

    def in_missed_mode(self, log_largest: Array) -> Array:
        """The share of the integral that is lost in a mode where a run did not go."""
        missed, surrogate = self.coverage.missed_peaks(log_largest), self.proposal.control
        peaks = self.population.peaks
        lost = surrogate.relative_misfit(peaks.z, peaks.height + (peaks.z**2).sum(axis=0) / 2)
        shares = xp.where(missed > LEAST_MODE, missed * xp.where(surrogate.helps, lost, 1.0), 0.0)
        unseen = self._at_other_design_points()
        if self.findings is None:
            return shares.max(initial=0) + unseen
        # Newton's peaks come first, and are distinct. Of the others, many share a mode.
        newtons, others = np.split(shares, [self.findings.modes])
        return np.maximum(newtons.sum() + self.findings.unseen, others.max(initial=0)) + unseen

    def _at_other_design_points(self) -> Array | float:
        """The share of a cut's integral that may lie where no sample has tested the winner."""
        if (found := self.population.design_points) is None:
            return 0.0
        samples: list[Any] = [self.population.points, *filter(None, self.pilots.samples)]
        z = xp.concatenate([sample.z for sample in samples], axis=1)
        is_hit = xp.concatenate([sample.log_weights for sample in samples]) > -np.inf
        is_own = self.proposal.look_up(lambda method: method.reads_design_points)
        return xp.where(is_own, xp.minimum(found.unseen, 1), found.unvisited(z, is_hit))

    def has_no_room(self, log_largest: Array) -> Bool[Array, ""]:
        """Whether the winner is a full mixture, and nothing shows that there are no more modes."""
        if self.findings is not None:
            return np.False_
        has_ascents = (self.population.peaks.height > -np.inf).any()
        is_vouched_for = has_ascents & ~self.coverage.far_peaks(log_largest).any()
        if (design_points := self.population.design_points) is not None:
            is_vouched_for |= design_points.masses.sum() > 0
        is_full = self.population.is_full() & self.proposal.is_mixture
        return is_full & ~(is_vouched_for | self.proposal.control.helps)

    @property
    def resolution(self) -> float:
        """The share of the integral that a tempered fit may have left out, in a neck or a tail."""
        if self.findings is None or self.proposal.method != TemperedFit.name:
            return 0.0
        return self.findings.resolution

    def missed_mass_fault(
        self, log_largest: Array, log_integral: Array, passed_over: Array | float = 0.0
    ) -> Array:
        is_missed = self.in_missed_mode(log_largest) > MOST_IN_MODES
        is_missed |= (passed_over > MOST_PASSED_OVER) | self.has_no_room(log_largest)
        if self.findings is not None:
            is_missed |= log_integral < self.findings.log_least
        return Fault.missed_mass.when(is_missed)


def with_what_the_search_saw(
    summary: Summary, problem: Problem, choice: Choice, reserved: int
) -> Summary:
    """A final run's summary, with what the search spent of the evaluations `reserved` for it.

    Its error allows for mass that floats cannot resolve, and for mass that the run passed over.
    """
    unspent = reserved - choice.spent
    summary = summary.adapted()._replace(digits=put(summary.digits, 0, summary.digits[0] - unspent))
    if (
        problem.f.output.footprint == 0
        and not problem.limit
        and getattr(problem.over, "bounded", False)
    ):
        return summary  # a constant needs no resolving
    proposal, population, coverage = choice.proposal, choice.population, choice.coverage
    magnitude = frozen(summary.magnitude)
    tail, rounded, diverges = unresolved(problem.source, population.points, proposal.in_probit)
    rounding = xp.maximum(summary.rounding, xp.maximum(tail, rounded) * magnitude)
    faults = Fault.unresolved.when((rounded > MOST_COARSE) | (tail > MOST_BEYOND))
    faults |= Fault.divergent.when(diverges)

    heaviest = xp.log(divide(frozen(summary.largest[:, 0]) + magnitude, magnitude).sum())
    passed_over = xp.where(coverage.missed(heaviest), coverage.masses, 0.0).sum()
    passed_over = xp.where(proposal.control.helps, 0.0, passed_over)  # a surrogate integrates it
    log_integral = (
        log_abs(magnitude) + frozen(summary.exponent) * LOG_2
    ).max() - problem.scale().log()
    missed_mass = choice.missed_mass_fault(heaviest, log_integral, passed_over)
    # A run that saw next to nothing has missed mass too, but its own fault says more.
    faults |= xp.where(summary.faults == 0, missed_mass, 0)
    faults = summary.faults | xp.where(problem.orientation() == 0, 0, faults)
    faults |= coverage.hint_fault(population.hinted, heaviest)
    missed = passed_over + choice.in_missed_mode(heaviest)
    missed += xp.where(summary.tail_index.max() > 0, choice.resolution, 0.0)  # unbounded weights
    error = xp.maximum(summary.error, xp.maximum(rounding, missed * magnitude))
    return summary._replace(error=error, rounding=rounding, faults=faults)
