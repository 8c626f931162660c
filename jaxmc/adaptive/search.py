"""The search for a proposal: find the mass, fit each method, compare them, and add a surrogate.

If the winner is in doubt, a second search follows, by tempering.
"""

import dataclasses

import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .._core.arrays import eager, xp
from .._core.numerics import real
from .._core.threefry import Words, seed
from ..distributions.weights import priority_sample
from ..engine.evaluator import Evaluator
from ..results.survey import Survey
from .adapted import Adapted
from .budget import Budget
from .choice import Choice
from .coordinates import Chart
from .design_points import has_normals, nearest_margins
from .evaluation import Gradients, gradients_at
from .guide import find_guide
from .hints import Hinted, follow_hints
from .methods import SURROGATE, named
from .methods.base import Candidate, Target
from .methods.mixtures import DesignPointMixture
from .methods.tempered import TemperedFit
from .pilots import LOG_FAR_OUTWEIGHS, POOR_RISK, Pilots, run_pilot, run_pilots, select
from .population import (
    NEGLIGIBLE_SHARE,
    Population,
    at_far_ends,
    first_round,
    population_monte_carlo,
    round_size,
)
from .second_search import is_a_density, second_search
from .surrogate_fit import SurrogatePlan

_TARGET_POINTS = 4096  # that the methods are fitted to. More would slow them for little


# Independent streams of the user's key.
_POPULATION, _PILOTS, _SECOND_SEARCH, _DESIGN = 2, 3, 16, 18


def search(
    evaluator: Evaluator,
    key: PRNGKeyArray,
    budget: Budget,
    hints: Array | None,
    names: tuple[str, ...],
) -> Choice:
    """Find the best proposal for a lattice, among the methods with these `names`."""
    methods, dim = named(names), evaluator.dim
    # Where edges meet at corners, lines seldom repay the compiling of their margins' gradients.
    # Two conditions may be the faces of a band.
    has_lines = budget.lines > 0 and (len(methods) == 1 or evaluator.conditions().size <= 2)
    budget = budget._replace(
        gradients=budget.gradients * any(method.reads_gradients for method in methods),
        lines=budget.lines * (has_lines and any(method.reads_surface for method in methods)),
        design=budget.design * any(method.reads_design_points for method in methods),
    )
    hinted = None if hints is None else follow_hints(evaluator, hints, budget.seeds, budget.hints)
    is_asked = all(method.reads_design_points for method in methods)
    population, further = _find_mass(evaluator, key, budget, hinted, is_asked)
    has_room = budget.room(further)[0] >= 2 * budget.pilot_size + round_size(budget.population, dim)
    if eager() and has_room and (far_ends := at_far_ends(evaluator, population)):
        population = population.with_sample(far_ends)
        further += len(far_ends.log_ratio)

    target = _target(evaluator, population, budget)
    candidates = _fit(names, target)
    room, loan = budget.room(further)
    plan = SurrogatePlan.of(evaluator, population, budget, loan, SURROGATE in names)
    saved = xp.where(population.is_spread, np.int32(budget.saved_if_spread(dim)), np.int32(0))
    room = room + saved - plan.spent

    pilots = Pilots.of(candidates, target, seed(key, _PILOTS), budget)
    pilots = run_pilots(evaluator, pilots, budget, lambda row: room - plan.reserve(row))
    selection = select(evaluator, pilots, population, budget, on_lattice=True)

    winner = pilots.results.row(selection.best)
    surrogate, cost = plan.fit(winner, room - pilots.runs * budget.pilot_size)
    if budget.overdraft and not budget.loan and surrogate is not None and not surrogate.helps:
        # The methods get back the pilots that they gave up for it.
        pilots = run_pilots(evaluator, pilots, budget, lambda _: room)
        selection = select(evaluator, pilots, population, budget, on_lattice=True)
    proposal = Adapted(
        evaluator.measure.source, pilots.methods, selection.best, selection.best, surrogate
    )
    before_pilots = budget.total - budget.left + further - saved + plan.spent
    spent = before_pilots + pilots.runs * budget.pilot_size + cost
    choice = Choice(proposal, population, pilots, selection.coverage, spent)
    if eager() and TemperedFit.name in names:
        is_alone = set(names) - {SURROGATE} == {TemperedFit.name}
        if is_alone or _is_in_doubt(choice, selection.risk, budget):
            words = seed(key, _SECOND_SEARCH)
            return _with_second_search(evaluator, choice, words, budget, is_alone)
    return choice


def design_points_alone(
    evaluator: Evaluator, key: PRNGKeyArray, scaling: int, design: int
) -> tuple[Adapted | None, Array]:
    """The first rung for an event, if no more can be afforded, and the evaluations that it took."""
    guide = find_guide(evaluator, seed(key, _DESIGN), scaling, design)
    assert guide is not None and guide.design_points is not None
    found, source, first = guide.design_points, evaluator.measure.source, np.int32(0)
    if eager() and not found.masses.any():
        return None, guide.spent
    survey = Survey.of_design_points(found.unseen, evaluator.dim, source.shape)
    methods = (DesignPointMixture.on(found),)
    return Adapted(source, methods, first, first, survey=survey), guide.spent


def _find_mass(
    evaluator: Evaluator, key: PRNGKeyArray, budget: Budget, hinted: Hinted | None, is_asked: bool
) -> tuple[Population, Array]:
    """The population, and the further evaluations that went to a rare event or to modes.

    Margins are followed if the first round has few hits, for a `cut`, or if that `is_asked`.
    """
    words, first, guide = seed(key, _POPULATION), None, None
    # A first round of its own costs the host less than reading the trace.
    if budget.scaling and (eager() or evaluator.conditions().size):
        if not (is_asked or evaluator.integrand.limit):
            first = first_round(evaluator, words, budget.population, hinted)
        sizes = budget.scaling, budget.design
        guide = find_guide(evaluator, seed(key, _DESIGN), *sizes, first and first[-1])
    how = (budget.population, budget.climb, hinted, guide, budget.levels, first, budget.is_small)
    population = population_monte_carlo(evaluator, words, *how)
    return population, population.further + (guide.spent if guide else 0)


def _target(evaluator: Evaluator, population: Population, budget: Budget) -> Target:
    size = min(len(population.weights), budget.pilot_size, _TARGET_POINTS)
    places, weights = priority_sample(population.weights, size)
    z = population.points.z[:, places]
    few = z[:, : budget.gradients]
    found = Gradients(0 * few[0], 0 * few, 0 * few, few[0] > np.inf)
    if budget.gradients and not budget.climbs and has_normals(evaluator):
        normals = nearest_margins(evaluator, few)[1]  # they stand in for a flat f's gradients
        found = found._replace(in_probit=normals, usable=(normals != 0).any(axis=0))
    else:
        found = gradients_at(evaluator, few) or found
    return Target(
        evaluator,
        population,
        population.outline(),
        budget.bins,
        Chart.of(evaluator.measure.source),
        z,
        weights,
        real(found.usable & (weights[: budget.gradients] > 0)),
        found.in_probit,
        found.in_chart,
        budget.lines,
    )


def _fit(names: tuple[str, ...], target: Target) -> list[Candidate]:
    suitable = [method for method in named(names) if method.suits(target)]
    if not suitable:
        needs = ". ".join(f'"{method.name}" needs {method.needs}' for method in named(names))
        raise ValueError(f"None of the `methods` suits this integral. {needs}.")
    return [candidate for method in suitable for candidate in method.fit(target)]


def least_variance(evaluator: Evaluator, choice: Choice, budget: Budget) -> Choice:
    """The choice for points that are no lattice."""
    best, _, coverage = select(
        evaluator, choice.pilots, choice.population, budget, on_lattice=False
    )
    proposal = dataclasses.replace(choice.proposal, chosen=best)
    return choice._replace(proposal=proposal, coverage=coverage)


# When the second search is run, and how its proposal joins the candidates

# In place of `POOR_RISK`, if one point has this share of the squared weights.
_UNEVEN_RISK, _UNEVEN_SHARE = 0.5, 0.1
_MOST_FOR_SECOND_SEARCH = 2**21  # more would improve its fit little
_LEAST_FOR_SECOND_SEARCH = 2**14  # with fewer, one batch of particles could hardly move


def _is_in_doubt(choice: Choice, risk: Array, budget: Budget) -> bool:
    """Whether the winner misses a mode, or its weights are so uneven that it may."""
    row = choice.pilots.results.row(choice.proposal.on_lattice)
    is_uneven = np.exp(2 * row.log_largest) * row.ess / budget.pilot_size**2 > _UNEVEN_SHARE
    is_poor = risk > (_UNEVEN_RISK if is_uneven else POOR_RISK)
    # An ascent that ran out of steps far outside a mixture may be on its way to one more mode.
    is_outside = choice.farthest_peak() > row.log_largest + LOG_FAR_OUTWEIGHS
    is_full = choice.may_be_full() and not choice.proposal.is_on_modes
    is_poor |= (choice.proposal.is_mixture and is_outside) or is_full
    is_poor |= is_outside and choice.population.is_crowded
    is_poor &= not choice.proposal.has_surrogate
    return bool(is_poor or choice.in_missed_mode(row.log_largest) > NEGLIGIBLE_SHARE)


def _with_second_search(
    evaluator: Evaluator, choice: Choice, words: Words, budget: Budget, is_alone: bool
) -> Choice:
    """Its proposal must win a pilot run like any other, unless it `is_alone` in `methods`."""
    left = max(budget.total + budget.overdraft, budget.most)
    left -= int(choice.spent) + budget.pilot_size
    if left < _LEAST_FOR_SECOND_SEARCH or not is_a_density(evaluator, choice.population):
        return choice
    population, evaluations = choice.population, min(left, _MOST_FOR_SECOND_SEARCH)
    found, spent = second_search(evaluator, population, words, evaluations)
    if found is None:
        return choice._replace(spent=choice.spent + spent)
    if found.peaks is not None:
        # Unless there are several modes, where an ascent stopped is likely to be a funnel's neck.
        population = population.with_peaks(found.peaks, keeps_own=found.modes > 1)
    population = population.with_sample(found.held_out)
    pilots = choice.pilots.with_candidate(found.method)
    if is_alone:
        pilots = pilots._replace(results=pilots.results._replace(runs=0 * pilots.results.runs))
    pilots = run_pilot(evaluator, np.int32(len(pilots.methods) - 1), pilots, budget)
    best, _, coverage = select(evaluator, pilots, population, budget, on_lattice=True)
    proposal = Adapted(
        evaluator.measure.source, pilots.methods, best, best, choice.proposal.surrogate
    )
    return Choice(
        proposal,
        population,
        pilots,
        coverage,
        choice.spent + spent + budget.pilot_size,
        found,
    )
