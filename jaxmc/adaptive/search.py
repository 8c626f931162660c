"""The search for a proposal: find the mass, fit each method, compare them, and add a surrogate.

If the winner is in doubt, a second search follows, by tempering.
"""

import dataclasses

from jaxtyping import Array, PRNGKeyArray

from .._core.arrays import eager
from .._core.numerics import floor_power_of_two
from .._core.threefry import seed
from ..estimators.options import Options
from ..problem.problem import Problem
from ..samplers.joe_kuo import MAX_DIM
from .adapted import Adapted
from .budget import Budget, least_budget
from .choice import Choice
from .choosing.pilots import Pilots, run_pilots
from .choosing.selection import select
from .constants import ADAPTING_SHARE, BUDGET_WITH_TOLERANCE, LARGEST_BUDGET
from .finding.design_points import find_design_points
from .finding.far_ends import at_far_ends
from .finding.hints import follow_hints
from .finding.population import population_monte_carlo
from .methods import SURROGATE, named
from .methods.base import Candidate
from .methods.target import Target
from .methods.tempered import TemperedFit
from .stages import run_stage
from .surrogate.plan import SurrogatePlan
from .tempering.candidate import is_in_doubt, with_second_search

# Independent streams of the user's key.
_POPULATION, _PILOTS, _SECOND_SEARCH, _DESIGN = 2, 3, 16, 18


def search(
    problem: Problem, key: PRNGKeyArray, budget: Budget, hints: Array | None, names: tuple[str, ...]
) -> Choice:
    """Find the best proposal for a lattice, among the methods with these `names`."""
    methods = named(names)
    budget = budget._replace(
        gradients=budget.gradients * any(method.reads_gradients for method in methods),
        lines=budget.lines * any(method.reads_surface for method in methods),
        design=budget.design * any(method.reads_design_points for method in methods),
    )
    hinted = None if hints is None else follow_hints(problem, hints, budget.seeds, budget.hints)
    design = None
    if budget.design:
        design = find_design_points(problem, seed(key, _DESIGN), budget.design)
    how = (budget.population, budget.ascents, hinted, budget.levels, design)
    population = run_stage(population_monte_carlo, problem, seed(key, _POPULATION), *how)
    if eager() and budget.pilots > 1 and (far_ends := at_far_ends(problem, population)):
        population = population._replace(far_ends=far_ends)
        budget = budget._replace(population=budget.population + len(far_ends.log_ratio))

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
    spent = budget.spent(pilots.runs + cost) - (budget.levels - population.for_levels)
    spent -= 0 if design is None else budget.design - design.spent
    choice = Choice(proposal, population, pilots, selection.coverage, spent)
    if eager() and TemperedFit.name in names:
        is_alone = set(names) - {SURROGATE} == {TemperedFit.name}
        if is_alone or is_in_doubt(choice, selection.risk, budget):
            words = seed(key, _SECOND_SEARCH)
            return with_second_search(problem, choice, words, pilot_seed, budget, is_alone)
    return choice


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
        budget = Budget.of(problem, total, options.n - total, hints)
        return budget.for_cut(problem, options.n - 2 * total)
    if hints is not None:
        raise ValueError(
            f"With `hints`, `n` must be at least {whole * least // part}, but got {options.n}."
        )
    return None
