"""The search for a proposal: find the mass, fit each method, compare them, and add a surrogate."""

import dataclasses
from typing import NamedTuple

from jaxtyping import Array, PRNGKeyArray

from .._core.arrays import put, take, xp
from .._core.numerics import divide, floor_power_of_two, frozen
from .._core.threefry import seed
from ..estimators.options import Options
from ..problem.problem import Problem
from ..report.status import Fault
from ..report.summary import Summary
from ..samplers.joe_kuo import MAX_DIM
from .adapted import Adapted
from .budget import Budget, least_budget
from .choosing.pilots import Pilots, run_pilots
from .choosing.selection import Coverage, select
from .constants import (
    ADAPTING_SHARE,
    BUDGET_WITH_TOLERANCE,
    LARGEST_BUDGET,
    MOST_BEYOND,
    MOST_COARSE,
)
from .finding.hints import follow_hints
from .finding.population import Population, population_monte_carlo
from .finding.resolution import unresolved
from .methods import SURROGATE, named
from .methods.base import Candidate
from .methods.target import Target
from .stages import run_stage
from .surrogate.plan import SurrogatePlan


class Choice(NamedTuple):
    """The proposal that the search chose, and the evidence that it gathered."""

    proposal: Adapted
    population: Population
    pilots: Pilots
    coverage: Coverage
    spent: Array  # evaluations

    def faults(self, budget: Budget) -> Array:
        results = self.pilots.results
        saw_little = take(results.saw_little(budget.pilot_size), self.proposal.on_lattice)
        saw_nothing = ~self.population.found & (results.ess == 0).all()
        return Fault.no_hits.when(saw_nothing) | Fault.few_hits.when(saw_little)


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
    population = run_stage(population_monte_carlo, problem, seed(key, 2), *sizes, hinted)

    target = Target.of(problem, population, budget)
    candidates = _fit(names, target)
    plan = SurrogatePlan.of(problem, population, budget, SURROGATE in names)
    budget, words = plan.budget, seed(key, 3)

    pilots = Pilots.of(problem, candidates, target, budget)
    pilots = run_pilots(problem, pilots, words, budget, plan.reserve)
    best, coverage = select(problem, pilots, population, budget, on_lattice=True)

    surrogate, cost = plan.fit(pilots.results.row(best), pilots.runs)
    if budget.may_overdraw and surrogate is not None and not surrogate.helps:
        # The methods get back the pilots that they gave up for it.
        pilots = run_pilots(problem, pilots, words, budget, reserve=lambda _: 0)
        best, coverage = select(problem, pilots, population, budget, on_lattice=True)
    proposal = Adapted(problem.source, pilots.methods, best, best, surrogate)
    return Choice(proposal, population, pilots, coverage, budget.spent(pilots.runs + cost))


def _fit(names: tuple[str, ...], target: Target) -> list[Candidate]:
    suitable = [method for method in named(names) if method.suits(target)]
    if not suitable:
        needs = ". ".join(f'"{method.name}" needs {method.needs}' for method in named(names))
        raise ValueError(f"None of the `methods` suits this integral. {needs}.")
    return [candidate for method in suitable for candidate in method.fit(target)]


def least_variance(problem: Problem, choice: Choice, budget: Budget) -> Choice:
    """The choice for points that are no lattice."""
    best, coverage = select(problem, choice.pilots, choice.population, budget, on_lattice=False)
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
    beyond, coarse, diverges = unresolved(problem.source, population.points, proposal.in_probit)
    rounding = xp.maximum(summary.rounding, xp.maximum(beyond, coarse) * magnitude)
    faults = Fault.unresolved.when((coarse > MOST_COARSE) | (beyond > MOST_BEYOND))
    faults |= Fault.divergent.when(diverges)
    faults = summary.faults | xp.where(problem.orientation() == 0, 0, faults)
    heaviest = xp.log(divide(frozen(summary.largest[:, 0]) + magnitude, magnitude).sum())
    faults |= coverage.hint_fault(population.hinted, heaviest)
    missed = xp.where(coverage.missed(heaviest), coverage.masses, 0.0).sum() * magnitude
    # A surrogate integrates what the run passes over.
    missed = xp.where(proposal.control.helps, 0.0, missed)
    error = xp.maximum(summary.error, xp.maximum(rounding, missed))
    return summary._replace(error=error, rounding=rounding, faults=faults)
