from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.sharding import Mesh
from jaxtyping import ArrayLike, PRNGKeyArray

from .._arrays import eager, put, xp
from .._checks import as_key
from .._compile import orchestrate
from .._numerics import divide, floor_power_of_two, frozen
from ..distributions import AbstractDistribution
from ..distributions.vegas import base_of
from ..domains import AbstractDomain
from ..estimators.options import Options, as_options
from ..estimators.run import run
from ..problem.controls import Control, Controls
from ..problem.pose import pose
from ..problem.problem import Problem
from ..report.estimate import Estimate, build, warn_if_unsound
from ..report.status import Fault
from ..report.summary import Summary
from ..samplers import IID, Sobol
from ..samplers.joe_kuo import MAX_DIM
from .adapt import Choice, choose
from .budget import LARGEST_BUDGET, LEAST_BUDGET, REPLICATES, Budget
from .resolution import unresolved

_BUDGET_WITH_TOLERANCE = 2**17  # the cap says little about what the problem needs
_LENGTH_AT_ROUNDING = 2**15  # of a lattice, when its pilot could not be bettered
_MOST_BEYOND = 0.05  # the largest share of an integral to leave to extrapolation
_MOST_COARSE = 0.01  # past this, a singularity may hide most of its mass between two floats


def auto_integrate(
    f: Callable,
    over: AbstractDomain | AbstractDistribution,
    *,
    key: PRNGKeyArray,
    n: int | float,
    rtol: ArrayLike | None = None,
    atol: ArrayLike | None = None,
    args: Sequence[Any] = (),
    controls: Sequence[Control] = (),
    log: bool = False,
    covariance: bool = False,
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> Estimate:
    """Integrate with no hints: `adapt` a proposal, freeze it, and estimate from fresh lattices.

    `over` is a domain for an integral, or a distribution for an expectation. `n` covers every
    evaluation, and at most 2/7 go to adapting. The other keywords are those of `integrate`.
    """
    base_of(over)
    problem = pose(f, over, None, args, controls, log)
    options = as_options(n, rtol, atol, covariance, chunk_size, mesh, progress)
    estimate = orchestrate(_auto_integrate, problem, as_key(key), options, mesh=mesh)
    warn_if_unsound(estimate._summary.faults, estimate)
    return estimate


def _auto_integrate(problem: Problem, key: PRNGKeyArray, options: Options) -> Estimate:
    base, n, packing = problem.source, options.n, problem.f.output.packing
    if not base.traits.mapped or problem.dim > MAX_DIM or n < 64:
        return build(run(problem, IID(), key, options), packing)
    largest = LARGEST_BUDGET if options.tolerance is None else _BUDGET_WITH_TOLERANCE
    total = min(floor_power_of_two(n * 2 // 7), largest)
    if total < LEAST_BUDGET:
        return build(run(problem, Sobol(), key, options), packing)

    problem, budget = problem._replace(drops_overflow=True), Budget.of(problem, total, n - total)
    alone = problem._replace(controls=Controls.of((), (), base.shape, problem.outputs))
    choice = frozen(choose(alone, key, budget))
    summary = _final_run(problem, choice, key, options, total, budget)
    if problem.f.output.footprint == 0 and getattr(problem.over, "bounded", False):
        return build(summary, packing)  # a constant needs no resolving
    return build(_with_what_exploring_saw(summary, problem, choice), packing)


def _final_run(
    problem: Problem,
    choice: Choice,
    key: PRNGKeyArray,
    options: Options,
    total: int,
    budget: Budget,
) -> Summary:
    proposal, table = choice.proposal, choice.pilots.standings
    spent = budget.spent(table.runs.sum(dtype=np.int32))
    # Under a transformation sizes are fixed, and a derivative may need more points than a value.
    reserved = int(spent) if eager() else total
    may_hide = problem.f.output.steps or problem.controls.size
    if eager() and table.at_rounding()[proposal.chosen] and not may_hide:
        options = options._replace(n=min(options.n, reserved + REPLICATES * _LENGTH_AT_ROUNDING))
    # The proposal learned to avoid any NaN it met, so the run itself might not meet one.
    met = choice.explored.offenders(problem.columns)
    summary = run(
        problem._replace(proposal=proposal), proposal.sampler, key, options, reserved, met
    )
    return summary._replace(digits=put(summary.digits, 0, summary.digits[0] + spent - reserved))


def _with_what_exploring_saw(summary: Summary, problem: Problem, choice: Choice) -> Summary:
    """Allow for mass that floats cannot resolve, and for mass that the run passed over."""
    points, magnitude = choice.explored.points, frozen(summary.magnitude)
    beyond, coarse, diverges = unresolved(problem.source, points, choice.proposal.in_probit)
    rounding = xp.maximum(summary.rounding, xp.maximum(beyond, coarse) * magnitude)
    faults = Fault.unresolved.when((coarse > _MOST_COARSE) | (beyond > _MOST_BEYOND))
    faults |= Fault.divergent.when(diverges)
    faults = summary.faults | xp.where(problem.stretch() == 0, 0, faults)
    heaviest = divide(frozen(summary.largest[:, 0]) + magnitude, magnitude).sum()
    missed = choice.reweighed.share_above(heaviest) * magnitude
    error = xp.maximum(summary.error, xp.maximum(rounding, missed))
    return summary._replace(error=error, rounding=rounding, faults=faults)
