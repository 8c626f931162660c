"""When the second search is run, and how its proposal joins the candidates."""

import jax
import numpy as np
from jaxtyping import Array

from ..._core.threefry import Words
from ...problem.problem import Problem
from ..adapted import Adapted
from ..budget import Budget
from ..choice import Choice
from ..choosing.pilots import run_pilot
from ..choosing.selection import select
from ..constants import (
    LEAST_FOR_SECOND_SEARCH,
    MOST_FOR_SECOND_SEARCH,
    NEGLIGIBLE_SHARE,
    POOR_RISK,
    UNEVEN_RISK,
    UNEVEN_SHARE,
)
from .search import is_a_density, second_search


def is_in_doubt(choice: Choice, risk: Array, budget: Budget) -> bool:
    """Whether the winner misses a mode, or its weights are so uneven that it may."""
    row = choice.pilots.results.row(choice.proposal.on_lattice)
    is_uneven = np.exp(2 * row.log_largest) * row.ess / budget.pilot_size**2 > UNEVEN_SHARE
    is_poor = risk > (UNEVEN_RISK if is_uneven else POOR_RISK)
    # An ascent that ran out of steps far outside a mixture may be on its way to one more mode.
    is_outside = choice.coverage.far_peaks(row.log_largest).any()
    is_poor |= choice.proposal.is_mixture and (is_outside or choice.population.is_full())
    is_poor &= not choice.proposal.control.helps
    return bool(is_poor or choice.in_missed_mode(row.log_largest) > NEGLIGIBLE_SHARE)


def with_second_search(
    problem: Problem,
    choice: Choice,
    words: Words,
    pilot_seed: Words,
    budget: Budget,
    is_alone: bool,
) -> Choice:
    """Its proposal must win a pilot run like any other, unless it `is_alone` in `methods`."""
    left = budget.total + budget.overdraft - int(choice.spent) - budget.pilot_size
    if left < LEAST_FOR_SECOND_SEARCH or not is_a_density(problem, choice.population):
        return choice
    population, evaluations = choice.population, min(left, MOST_FOR_SECOND_SEARCH)
    found, spent = second_search(problem, population, words, evaluations)
    if found is None:
        return choice._replace(spent=choice.spent + spent)
    if (peaks := found.peaks) is not None:
        # Unless there are several modes, where an ascent stopped is likely to be a funnel's neck.
        if found.modes > 1:
            peaks = jax.tree.map(lambda *rows: np.hstack(rows), peaks, population.peaks)
        population = population._replace(peaks=peaks)
    pilots = choice.pilots.with_candidate(found.method, found.held_out)
    if is_alone:
        pilots = pilots._replace(results=pilots.results._replace(runs=0 * pilots.results.runs))
    pilots = run_pilot(problem, np.int32(len(pilots.methods) - 1), pilots, pilot_seed, budget)
    best, _, coverage = select(problem, pilots, population, budget, on_lattice=True)
    proposal = Adapted(problem.source, pilots.methods, best, best, choice.proposal.surrogate)
    return Choice(
        proposal,
        population,
        pilots,
        coverage,
        choice.spent + spent + budget.pilot_size,
        found,
    )
