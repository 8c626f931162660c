"""The search for a proposal: find the mass, fit each method, compare them, and add a surrogate.

If the winner is in doubt, tempering continues the population, and adds one more method.
"""

import dataclasses

import numpy as np
from jaxtyping import Array, Bool, PRNGKeyArray

from .._core.arrays import cond, eager, xp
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
from .evaluation import Gradients, LogDensity, gradients_at
from .guide import find_guide
from .hints import Hinted, follow_hints
from .methods import SURROGATE, named
from .methods.base import Candidate, Target
from .methods.mixtures import DesignPointMixture
from .pilots import (
    FAST_TO_DIM,
    LOG_FAR_OUTWEIGHS,
    POOR_RISK,
    PilotResults,
    Pilots,
    run_pilot,
    run_pilots,
    select,
)
from .population import (
    NEGLIGIBLE_SHARE,
    Population,
    at_far_ends,
    first_round,
    population_monte_carlo,
    round_size,
)
from .surrogate_fit import SurrogatePlan
from .tempering import not_tempered, temper

_TARGET_POINTS = 4096  # that the methods are fitted to. More would slow them for little


# Independent streams of the user's key.
_POPULATION, _PILOTS, _TEMPERING, _DESIGN = 2, 3, 16, 18


def search(evaluator: Evaluator, key: PRNGKeyArray, budget: Budget, hints: Array | None) -> Choice:
    """Find the best proposal for a lattice, among the methods that the budget names."""
    names, dim = budget.names, evaluator.dim
    hinted = None if hints is None else follow_hints(evaluator, hints, budget.seeds, budget.hints)
    is_asked = all(method.reads_design_points for method in named(names))
    population, further = _find_mass(evaluator, key, budget, hinted, is_asked)
    overdrawn = xp.maximum(population.summits.spent - budget.climb.own - budget.loan, 0)
    further -= overdrawn
    has_room = budget.room(further)[0] >= 2 * budget.pilot_size + round_size(budget.population, dim)
    population, at_ends = at_far_ends(evaluator, population, has_room)
    further += at_ends

    target = _target(evaluator, population, budget)
    candidates = _fit(names, target)
    room, loan = budget.room(further)
    plan = SurrogatePlan.of(evaluator, population, budget, loan, SURROGATE in names)
    saved = xp.where(population.is_spread, np.int32(budget.saved_if_spread(dim)), np.int32(0))
    room = room + saved - plan.spent

    pilots = Pilots.of(candidates, target, seed(key, _PILOTS), budget)
    reserved = lambda leader: plan.reserve(leader) + _kept_for_tempering(leader, budget)
    pilots = run_pilots(evaluator, pilots, budget, lambda leader: room - reserved(leader))
    selection = select(pilots, population, budget, on_lattice=True)

    winner = pilots.results.row(selection.best)
    surrogate, cost = plan.fit(winner, room - pilots.runs * budget.pilot_size)
    if eager() and budget.overdraft and not budget.loan and surrogate and not surrogate.helps:
        # The methods get back the pilots that they gave up for it.
        pilots = run_pilots(evaluator, pilots, budget, lambda _: room)
        selection = select(pilots, population, budget, on_lattice=True)
    proposal = Adapted(
        evaluator.measure.source, pilots.methods, selection.best, selection.best, surrogate
    )
    before_pilots = budget.total - budget.left + further + overdrawn - saved + plan.spent
    spent = before_pilots + pilots.runs * budget.pilot_size + cost
    choice = Choice(proposal, population, pilots, selection.coverage, spent)
    if not budget.tempering:
        return choice
    is_needed = _is_in_doubt(choice, selection.risk, budget) | budget.only_tempers
    return _with_tempering(evaluator, choice, seed(key, _TEMPERING), budget, is_needed)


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


def least_variance(choice: Choice, budget: Budget) -> Choice:
    """The choice for points that are no lattice."""
    best, _, coverage = select(choice.pilots, choice.population, budget, on_lattice=False)
    proposal = dataclasses.replace(choice.proposal, chosen=best)
    return choice._replace(proposal=proposal, coverage=coverage)


# When the population is continued by tempering, and how that proposal joins the candidates

# In place of `POOR_RISK`, if one point has this share of the squared weights.
_UNEVEN_RISK, _UNEVEN_SHARE = 0.5, 0.1
_LEAST_VARIATION = 1e-3  # in a logarithm. With less, the integrand is an indicator


def _kept_for_tempering(leader: PilotResults, budget: Budget) -> Array:
    """With no overdraft, the pilots leave it room for as long as the best of them is poor."""
    is_poor = (leader.variance.sum() > POOR_RISK) | leader.saw_little(budget.pilot_size)
    kept = budget.tempering * (not budget.overdraft)
    return xp.where(is_poor | budget.only_tempers, np.int32(kept), np.int32(0))


def _is_in_doubt(choice: Choice, risk: Array, budget: Budget) -> Bool[Array, ""]:
    """Whether the winner misses a mode, or its weights are so uneven that it may."""
    row, proposal = choice.pilots.results.row(choice.proposal.on_lattice), choice.proposal
    is_uneven = xp.exp(2 * row.log_largest) * row.ess / budget.pilot_size**2 > _UNEVEN_SHARE
    is_poor = risk > xp.where(is_uneven, _UNEVEN_RISK, POOR_RISK)
    if len(choice.population.points.z) <= FAST_TO_DIM:  # a lattice that sees it will resolve it
        saw_little = choice.pilots.results.saw_little(budget.pilot_size)
        is_poor &= (saw_little | ~choice.pilots.is_plain).all()
    # An ascent that ran out of steps far outside a mixture may be on its way to one more mode.
    is_outside = choice.farthest_peak() > row.log_largest + LOG_FAR_OUTWEIGHS
    is_poor |= is_outside & (proposal.is_mixture | choice.population.summits.is_crowded)
    is_poor |= choice.may_be_full() & ~proposal.is_on_modes
    is_poor |= choice.may_stray()
    is_poor &= ~proposal.has_surrogate
    return is_poor | (choice.in_missed_mode(row.log_largest) > NEGLIGIBLE_SHARE)


def _has_gradient(evaluator: Evaluator, population: Population) -> bool:
    """Whether any ascent found one. A trace can tell only whether JAX can differentiate f."""
    if eager():
        return bool((population.peaks.height > -np.inf).any())
    return gradients_at(evaluator, population.points.z[:, :1]) is not None


def _with_tempering(
    evaluator: Evaluator, choice: Choice, words: Words, budget: Budget, is_needed: Array
) -> Choice:
    """Its proposal must win a pilot run like any other, unless it is alone in `methods`."""
    population, planned = choice.population, budget.tempering
    limit = budget.ceiling - budget.pilot_size - choice.spent
    logs = population.log_values
    variation = logs.max() - xp.where(logs > -np.inf, logs, np.inf).min()
    is_needed = is_needed & (variation > _LEAST_VARIATION) & (3 * limit >= planned)
    if eager() and not is_needed:
        return choice
    density = LogDensity(evaluator, budget.climbs and _has_gradient(evaluator, population))
    leads = xp.where(population.peaks.is_high, choice.coverage.peak_log_weights, -np.inf)
    # Under `vmap` both branches run, so one that is not needed gets no evaluations to loop over.
    limit = xp.where(is_needed, limit, 0).astype(np.int32)
    tempered = lambda: temper(density, population, leads, words, planned, limit)
    found = cond(is_needed, tempered, lambda: not_tempered(density, population, planned))

    population = population.tempered(found.held_out, is_needed)
    pilots = choice.pilots.with_candidate(found.method, is_needed & budget.only_tempers)
    last = np.int32(len(pilots.methods) - 1)
    tried = cond(is_needed, lambda: run_pilot(evaluator, last, pilots, budget), lambda: pilots)
    best, _, coverage = select(tried, population, budget, on_lattice=True)
    proposal = dataclasses.replace(
        choice.proposal, methods=tried.methods, chosen=best, on_lattice=best
    )
    spent = choice.spent + found.spent + is_needed.astype(np.int32) * budget.pilot_size
    return Choice(proposal, population, tried, coverage, spent, found.findings)
