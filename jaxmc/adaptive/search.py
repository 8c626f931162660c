"""The search for a proposal: find the mass, fit each method, compare them, and add a surrogate.

If the winner is in doubt, a second search follows, by tempering.
"""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .._core.arrays import eager, put, take, xp
from .._core.numerics import LOG_2, divide, floor_power_of_two, frozen, log_abs
from .._core.threefry import seed
from ..estimators.options import Options
from ..problem.problem import Problem
from ..report.status import Fault
from ..report.summary import Summary
from ..samplers.joe_kuo import MAX_DIM
from .adapted import Adapted
from .budget import Budget, least_budget
from .choosing.pilots import Pilots, run_pilot, run_pilots
from .choosing.selection import Coverage, select
from .constants import (
    ADAPTING_SHARE,
    BUDGET_WITH_TOLERANCE,
    LARGEST_BUDGET,
    LEAST_FOR_SECOND_SEARCH,
    LEAST_MODE,
    LOG_FAR_OUTWEIGHS,
    MOST_BEYOND,
    MOST_COARSE,
    MOST_FOR_SECOND_SEARCH,
    MOST_IN_MODES,
    MOST_PASSED_OVER,
    NEGLIGIBLE_SHARE,
    POOR_RISK,
    UNEVEN_RISK,
    UNEVEN_SHARE,
)
from .finding.hints import follow_hints
from .finding.population import Population, population_monte_carlo
from .finding.resolution import unresolved
from .methods import SURROGATE, named
from .methods.base import Candidate
from .methods.target import Target
from .methods.tempered import TemperedFit
from .stages import run_stage
from .surrogate.plan import SurrogatePlan
from .tempering.search import is_a_density, second_search

_POPULATION, _PILOTS, _SECOND_SEARCH = 2, 3, 16  # independent streams of the user's key


class Choice(NamedTuple):
    """The proposal that the search chose, and the evidence that it gathered."""

    proposal: Adapted
    population: Population
    pilots: Pilots
    coverage: Coverage
    spent: Array  # evaluations
    log_least: float = -np.inf  # as in the second search's `Findings`
    resolution: float = 0.0
    unseen: float = 0.0
    distinct: int = 0  # the first so many peaks are Newton's. Of the others, many share a mode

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
        newtons, others = shares[: self.distinct], shares[self.distinct :]
        return xp.maximum(newtons.sum() + self.unseen, others.max(initial=0))

    def missed_mass_fault(
        self, log_largest: Array, log_integral: Array, passed_over: Array | float = 0.0
    ) -> Array:
        is_missed = self.in_missed_mode(log_largest) > MOST_IN_MODES
        return Fault.missed_mass.when(
            is_missed | (passed_over > MOST_PASSED_OVER) | (log_integral < self.log_least)
        )


def search(
    problem: Problem, key: PRNGKeyArray, budget: Budget, hints: Array | None, names: tuple[str, ...]
) -> Choice:
    """Find the best proposal for a lattice, among the methods with these `names`."""
    methods = named(names)
    budget = budget._replace(
        gradients=budget.gradients * any(method.reads_gradients for method in methods),
        lines=budget.lines * any(method.reads_surface for method in methods),
    )
    hinted = None if hints is None else follow_hints(problem, hints, budget.seeds, budget.hints)
    sizes = (budget.population, budget.ascents)
    population = run_stage(population_monte_carlo, problem, seed(key, _POPULATION), *sizes, hinted)

    target = Target.of(problem, population, budget)
    candidates = _fit(names, target)
    plan = SurrogatePlan.of(problem, population, budget, SURROGATE in names)
    budget, pilot_seed = plan.budget, seed(key, _PILOTS)

    pilots = Pilots.of(problem, candidates, target, budget)
    pilots = run_pilots(problem, pilots, pilot_seed, budget, plan.reserve)
    selection = select(problem, pilots, population, budget, on_lattice=True)

    surrogate, cost = plan.fit(pilots.results.row(selection.best), pilots.runs)
    if budget.overdraft and surrogate is not None and not surrogate.helps:
        # The methods get back the pilots that they gave up for it.
        pilots = run_pilots(problem, pilots, pilot_seed, budget, reserve=lambda _: 0)
        selection = select(problem, pilots, population, budget, on_lattice=True)
    proposal = Adapted(problem.source, pilots.methods, selection.best, selection.best, surrogate)
    choice = Choice(
        proposal, population, pilots, selection.coverage, budget.spent(pilots.runs + cost)
    )
    if eager() and TemperedFit.name in names:
        is_alone = set(names) - {SURROGATE} == {TemperedFit.name}
        if is_alone or _is_in_doubt(choice, selection.risk, budget):
            return _with_second_search(problem, choice, key, budget, is_alone)
    return choice


def _is_in_doubt(choice: Choice, risk: Array, budget: Budget) -> bool:
    """Whether the winner misses a mode, or its weights are so uneven that it may."""
    row = choice.pilots.results.row(choice.proposal.on_lattice)
    is_uneven = np.exp(2 * row.log_largest) * row.ess / budget.pilot_size**2 > UNEVEN_SHARE
    is_poor = risk > (UNEVEN_RISK if is_uneven else POOR_RISK)
    # An ascent that ran out of steps far outside a mixture may be on its way to one more mode.
    is_outside = choice.coverage.peak_log_weights > row.log_largest + LOG_FAR_OUTWEIGHS
    is_poor |= choice.proposal.is_mixture and (is_outside.any() or choice.population.is_full())
    is_poor &= not choice.proposal.control.helps

    return bool(is_poor or choice.in_missed_mode(row.log_largest) > NEGLIGIBLE_SHARE)


def _with_second_search(
    problem: Problem, choice: Choice, key: PRNGKeyArray, budget: Budget, is_alone: bool
) -> Choice:
    """Its proposal is one more candidate, which must win like any other."""
    left = budget.total + budget.overdraft - int(choice.spent) - budget.pilot_size
    if left < LEAST_FOR_SECOND_SEARCH or not is_a_density(problem, choice.population):
        return choice
    evaluations = min(left, MOST_FOR_SECOND_SEARCH)
    found, spent = second_search(problem, choice.population, seed(key, _SECOND_SEARCH), evaluations)
    choice = choice._replace(spent=choice.spent + spent)
    if found is None:
        return choice
    if (peaks := found.peaks) is not None:
        # Unless there are several modes, where an ascent stopped is likely to be a funnel's neck.
        if (distinct := len(peaks.height)) > 1:
            peaks = jax.tree.map(lambda *rows: np.hstack(rows), peaks, choice.population.peaks)
        population = choice.population._replace(peaks=peaks)
        choice = choice._replace(population=population, distinct=distinct)
    pilots = choice.pilots.with_candidate(found.method, found.held_out)
    if is_alone:
        pilots = pilots._replace(results=pilots.results._replace(runs=0 * pilots.results.runs))
    pilots = run_pilot(
        problem, np.int32(len(pilots.methods) - 1), pilots, seed(key, _PILOTS), budget
    )
    best, _, coverage = select(problem, pilots, choice.population, budget, on_lattice=True)
    return choice._replace(
        proposal=Adapted(problem.source, pilots.methods, best, best, choice.proposal.surrogate),
        pilots=pilots,
        coverage=coverage,
        spent=choice.spent + budget.pilot_size,
        log_least=found.log_least,
        unseen=found.unseen,
        resolution=found.resolution if best == len(pilots.methods) - 1 else 0.0,
    )


def _fit(names: tuple[str, ...], target: Target) -> list[Candidate]:
    suitable = [method for method in named(names) if method.suits(target)]
    if not suitable:
        needs = ". ".join(f'"{method.name}" needs {method.needs}' for method in named(names))
        raise ValueError(f"None of the `methods` suits this integral. {needs}.")
    return [candidate for method in suitable for candidate in method.fit(target)]


def least_variance(problem: Problem, choice: Choice, budget: Budget) -> Choice:
    """The choice for points that are no lattice."""
    best, _, coverage = select(problem, choice.pilots, choice.population, budget, on_lattice=False)
    proposal = dataclasses.replace(choice.proposal, chosen=best)
    return choice._replace(proposal=proposal, coverage=coverage)


def budget_for(problem: Problem, options: Options, hints: Array | None) -> Budget | None:
    """The search's share of a run. None if there is nothing to adapt, or too few points for it."""
    least, (part, whole) = least_budget(problem.dim, hints), ADAPTING_SHARE
    largest = LARGEST_BUDGET if options.tolerance is None else max(BUDGET_WITH_TOLERANCE, least)
    total = min(floor_power_of_two(options.n * part // whole), largest)
    if total >= least and problem.source.traits.mapped and problem.dim <= MAX_DIM:
        return Budget.of(problem, total, options.n - total, hints)
    if hints is not None:
        raise ValueError(
            f"With `hints`, `n` must be at least {whole * least // part}, but got {options.n}."
        )
    return None


def with_what_the_search_saw(
    summary: Summary, problem: Problem, choice: Choice, reserved: int
) -> Summary:
    """A final run's summary, with what the search spent of the evaluations `reserved` for it.

    Its error allows for mass that floats cannot resolve, and for mass that the run passed over.
    """
    unspent = reserved - choice.spent
    summary = summary.adapted()._replace(digits=put(summary.digits, 0, summary.digits[0] - unspent))
    if problem.f.output.footprint == 0 and getattr(problem.over, "bounded", False):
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
