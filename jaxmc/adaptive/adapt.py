"""Choosing a proposal: explore, fit each method, and compare them in pilot runs."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .._arrays import take, to_device, xp
from .._checks import as_count, as_key
from .._compile import orchestrate
from .._numerics import floor_power_of_two, frozen
from .._threefry import seed
from ..distributions import AbstractDistribution
from ..distributions.base import require_map
from ..distributions.vegas import base_of
from ..domains import AbstractDomain
from ..engine.schedule import affordable
from ..problem.pose import pose
from ..problem.problem import Problem
from ..report.estimate import warn_if_unsound
from ..report.non_finite import is_harmful
from ..report.status import Fault, status_of
from ..report.tuned import Tuned
from .adapted import Adapted
from .budget import LARGEST_BUDGET, LEAST_BUDGET, Budget
from .explore import Explored, explore
from .methods import METHODS
from .pilots import run_pilots
from .resolution import unresolved
from .survey import take_survey
from .winner import Reweighed, winner


def adapt(
    f: Callable,
    over: AbstractDomain | AbstractDistribution,
    *,
    key: PRNGKeyArray,
    n: int | float,
    args: Sequence[Any] = (),
    log: bool = False,
) -> Tuned:
    """Find where `f` lives and fit a proposal to it, choosing the method as well.

    The candidates are no map at all, a separable map, a correlated Gaussian and a mixture. They
    are compared with Sobol points, which is how the result is best used.

    Args:
        f: As for `integrate`.
        over: A domain for an integral, or a distribution for an expectation.
        key: A JAX random key. Use another one to integrate.
        n: The most evaluations to use: at least 256. It is rounded down to a power of two.
        args: Further arguments of `f`.
        log: Whether `f` returns a logarithm.
    """
    require_map(base_of(over))
    budget = min(floor_power_of_two(as_count("n", n, LEAST_BUDGET)), LARGEST_BUDGET)
    tuned, faults = orchestrate(_adapt, pose(f, over, args=args, log=log), as_key(key), budget)
    warn_if_unsound(faults)
    return tuned


def _adapt(problem: Problem, key: PRNGKeyArray, budget: int) -> tuple[Tuned, Array]:
    proposal, history, faults, explored, *_ = choose(problem, key, budget, 4 * budget)
    met, batch = explored.offenders(problem.columns), affordable(problem.footprint)
    *_, diverges = unresolved(proposal.base, explored.points, proposal.in_probit)
    faults |= Fault.non_finite.when(is_harmful(problem, met, batch)) | Fault.divergent.when(
        diverges
    )
    return to_device(Tuned(proposal, history, status_of(faults))), faults


class Choice(NamedTuple):
    proposal: Adapted
    history: Array
    faults: Array
    explored: Explored
    reweighed: Reweighed
    spent: Array
    at_rounding: Array  # the winner's pilot was as exact as floats allow


def choose(problem: Problem, key: PRNGKeyArray, total: int, final: int) -> Choice:
    """Spend at most `total` evaluations on the proposal for a run of `final` points."""
    problem, budget = frozen(problem), Budget.of(problem, total, final)
    explored = explore(problem, seed(key, 2), budget.explored, budget.climbers)
    survey = take_survey(problem, explored, budget)
    methods, promising = zip(*(m.fit(survey) for m in METHODS if m.suits(survey)), strict=True)
    methods, pilots, history = run_pilots(
        problem, methods, xp.stack(promising), survey, seed(key, 3), budget
    )
    chosen, reweighed = winner(problem, methods, pilots, explored, budget)

    faults = Fault.no_hits.when(~explored.found & (pilots.ess == 0).all())
    faults |= Fault.few_hits.when(take(pilots.saw_little(budget.pilot_size), chosen))
    spent = budget.spent(pilots.runs.sum(dtype=np.int32))
    proposal, history = (
        Adapted(problem.source, methods, chosen),
        xp.concatenate([explored.history, history]),
    )
    return Choice(
        proposal, history, faults, explored, reweighed, spent, take(pilots.at_rounding(), chosen)
    )
