"""Choosing a proposal: explore, fit each method, and compare them in pilot runs."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from .._arrays import cond, eager, take, to_device, to_host, xp
from .._checks import as_count, as_key
from .._compile import kernel, orchestrate
from .._numerics import floor_power_of_two, real
from .._threefry import seed
from .._traced import Result, as_constant
from ..distributions import AbstractDistribution
from ..distributions.base import require_map
from ..distributions.vegas import base_of
from ..domains import AbstractDomain
from ..engine.devices import Devices
from ..engine.schedule import affordable
from ..problem.pose import pose
from ..problem.problem import Problem
from ..report.estimate import warn_if_unsound
from ..report.non_finite import is_harmful
from ..report.status import Fault, status_of
from ..report.tuned import Tuned
from .adapted import Adapted
from .budget import LARGEST_BUDGET, LEAST_BUDGET, Budget, least_with_hints
from .explore import Explored, explore
from .hints import as_hints, follow
from .methods import METHODS
from .pilots import Pilots, run_pilots
from .resolution import unresolved
from .surrogate.fit import blank_surrogate, fit_surrogate, is_worth_fitting, prospect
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
    mesh: Mesh | None = None,
    hints: ArrayLike | list | None = None,
    pass_key: bool = False,
) -> Tuned:
    """Find where `f` lives and fit a proposal to it, choosing the method as well.

    Short runs compare about ten methods. Integrate with the result's `proposal` and `sampler` for
    the accuracy of `auto_integrate`. With any sampler but a `Lattice`, the proposal takes the
    method of least variance instead.

    Args:
        f: As for `integrate`.
        over: A domain for an integral, or a distribution for an expectation.
        key: A JAX random key. Use another one to integrate.
        n: The most evaluations to use: at least 256. It is rounded down to a power of two.
        args: Further arguments of `f`.
        log: Whether `f` returns a logarithm.
        mesh: Devices to share the evaluations among.
        hints: A point, or points in rows, near which `f` matters: a fit's optimum, or a chain.
            The scale about each is found. They guide the search, and bias nothing.
        pass_key: As for `integrate`.
    """
    require_map(base_of(over))
    problem = pose(f, over, args=args, log=log, pass_key=pass_key).in_numpy_if_able()
    problem = problem._replace(devices=Devices.of(mesh))
    problem.require_shareable(mesh)
    z = as_hints(hints, over)
    least = LEAST_BUDGET if z is None else least_with_hints(problem.dim)
    budget = min(floor_power_of_two(as_count("n", n, least)), LARGEST_BUDGET)
    tuned, faults = orchestrate(as_constant, _adapt, problem, z, as_key(key), budget, mesh=mesh)
    warn_if_unsound(faults, adapted=True)
    return tuned


def _adapt(
    problem: Problem, hints: Array | None, key: PRNGKeyArray, total: int
) -> tuple[Tuned, Array]:
    budget = Budget.of(problem, total, 3 * total, hints).with_surrogate(problem)
    choice = choose(problem, key, budget, hints)
    proposal, faults, explored, pilots, reweighed, _ = least_variance(problem, choice, budget)
    met, batch = explored.offenders(problem.columns), affordable(problem.footprint)
    *_, diverges = unresolved(proposal.base, explored.points, proposal.in_probit)
    faults |= Fault.non_finite.when(is_harmful(problem, met, batch))
    faults |= Fault.divergent.when(diverges)
    faults |= reweighed.hint_fault(explored.hinted, xp.log(real(budget.pilot_size)))
    history = xp.concatenate([explored.history, pilots.history])
    tuned = Tuned(proposal, history, status_of(faults))
    return to_device(tuned), faults


class Choice(NamedTuple):
    proposal: Adapted
    faults: Array
    explored: Explored
    pilots: Pilots
    reweighed: Reweighed
    spent: Array  # evaluations


def choose(problem: Problem, key: PRNGKeyArray, budget: Budget, hints: Array | None) -> Choice:
    """Find the best proposal for a lattice."""
    hinted = None if hints is None else follow(problem, hints, budget.seeds, budget.hints)
    explored = _staged(explore, problem, seed(key, 2), budget.explored, budget.climbers, hinted)
    survey = take_survey(problem, explored, budget)
    methods, promising = zip(*(m.fit(survey) for m in METHODS if m.suits(survey)), strict=True)
    seen = budget.surrogate and prospect(problem, explored, budget.surrogate)
    wanted = lambda row: seen is not None and is_worth_fitting(problem, seen, budget, row)
    pilots = run_pilots(problem, methods, xp.stack(promising), survey, seed(key, 3), budget, wanted)
    chosen, reweighed = winner(problem, pilots, explored, budget, on_lattice=True)

    faults = Fault.no_hits.when(~explored.found & (pilots.standings.ess == 0).all())
    faults |= Fault.few_hits.when(take(pilots.standings.saw_little(budget.pilot_size), chosen))
    surrogate, runs = None, pilots.standings.runs.sum(dtype=np.int32)
    if seen is not None:
        row = pilots.standings.row(chosen)
        fits = wanted(row) & (runs + budget.fitting <= budget.pilots)
        fit = lambda: _staged(fit_surrogate, problem, explored, seen, budget, row)
        # Under a transformation shapes cannot depend on values.
        surrogate = cond(fits, fit, lambda: None if eager() else blank_surrogate(seen.sizes))
        runs += np.int32(budget.fitting) * fits.astype(np.int32)
    proposal = Adapted(problem.source, pilots.methods, chosen, chosen, surrogate)
    return Choice(proposal, faults, explored, pilots, reweighed, budget.spent(runs))


def _staged(stage: Callable[..., Result], problem: Problem, *inputs: Any) -> Result:
    """A stage of many short rounds. On an accelerator it is compiled whole, and waited for once."""
    if problem.devices.on_cpu or problem.opaque:
        return stage(problem, *inputs)
    return to_host(kernel(stage, problem, *inputs, mesh=problem.devices.mesh))


def least_variance(problem: Problem, choice: Choice, budget: Budget) -> Choice:
    """The choice for points that are no lattice."""
    pilots, explored = choice.pilots, choice.explored
    chosen, reweighed = winner(problem, pilots, explored, budget, on_lattice=False)
    proposal = dataclasses.replace(choice.proposal, chosen=chosen)
    return choice._replace(proposal=proposal, reweighed=reweighed)
