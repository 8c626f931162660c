"""A search whose proposal is to be kept: it suits any sampler, and remembers what was seen."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._core.arrays import xp
from .._core.numerics import real
from ..distributions import AbstractDistribution
from ..engine.evaluator import Evaluator
from ..engine.non_finite import NonFinite, is_harmful
from ..engine.schedule import affordable
from ..results.status import Fault
from ..results.survey import Reach, Survey
from .budget import Budget
from .choice import Choice
from .search import least_variance, search


class Fitted(NamedTuple):
    """A proposal, and what adapting it took and showed."""

    proposal: AbstractDistribution
    spent: Array  # evaluations
    history: Float[Array, " steps"]  # as in `Tuned`
    faults: Array


def reusable_search(
    evaluator: Evaluator,
    key: PRNGKeyArray,
    budget: Budget,
    hints: Array | None,
) -> Fitted:
    choice = search(evaluator, key, budget, hints)
    on_lattice, other = choice.survey(evaluator), least_variance(choice, budget)
    proposal = dataclasses.replace(
        other.proposal, survey=other.survey(evaluator), lattice_survey=on_lattice
    )
    history = xp.concatenate([choice.population.record.history, choice.pilots.history])
    faults = _faults(evaluator, choice, on_lattice, budget)
    return Fitted(proposal, choice.spent, history, faults)


def _faults(evaluator: Evaluator, choice: Choice, survey: Survey, budget: Budget) -> Array:
    """Those of the winner's pilot, if it had gone as far as a run of its size can."""
    met = NonFinite.met(
        evaluator.integral.columns, survey.non_finite, survey.heaviest, survey.non_finite_point
    )
    faults = choice.faults(budget)
    faults |= Fault.non_finite.when(
        is_harmful(evaluator, met, affordable(evaluator.integral.footprint))
    )
    winner = choice.pilots.results.row(choice.proposal.on_lattice)
    log_integral = winner.log_unit.max() + evaluator.measure.scale().log()
    log_largest = xp.log(real(budget.pilot_size))
    reach = Reach(log_largest, log_integral, choice.proposal.has_surrogate, np.False_)
    return survey.shortfall(reach).faults_with(faults)
