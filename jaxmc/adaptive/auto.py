from collections.abc import Callable, Sequence
from typing import Any

from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from .._arrays import eager, put, xp
from .._checks import as_key
from .._compile import orchestrate
from .._numerics import divide, floor_power_of_two, frozen
from .._traced import as_constant
from ..distributions import AbstractDistribution
from ..distributions.vegas import base_of
from ..domains import AbstractDomain
from ..estimators.options import Options, as_options
from ..estimators.run import run
from ..estimators.steps import require_feasible
from ..problem.controls import Control, Controls
from ..problem.pose import pose
from ..problem.problem import Problem
from ..report.estimate import Estimate, build, warn_if_unsound
from ..report.status import Fault
from ..report.summary import Summary
from ..samplers import IID, Sobol
from ..samplers.joe_kuo import MAX_DIM
from .adapt import Choice, choose
from .budget import LARGEST_BUDGET, LEAST_BUDGET, REPLICATES, Budget, least_with_hints
from .hints import as_hints
from .resolution import unresolved

_BUDGET_WITH_TOLERANCE = 2**17  # the cap says little about what the problem needs
_RUN_AT_ROUNDING = REPLICATES * 2**15  # when a longer one could not be better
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
    hints: ArrayLike | list | None = None,
    pass_key: bool = False,
) -> Estimate:
    """Choose the method too: `adapt` a proposal, freeze it, and estimate from fresh lattices.

    `over` is a domain for an integral, or a distribution for an expectation. `n` covers every
    evaluation, and at most 2/7 go to adapting. `hints` are as for `adapt`, and the other
    keywords are those of `integrate`.
    """
    base_of(over)
    problem = pose(f, over, None, args, controls, log, pass_key).in_numpy_if_able()
    options = as_options(n, rtol, atol, covariance, chunk_size, mesh, progress)
    inputs = (problem, as_hints(hints, over), as_key(key), options)
    estimate = orchestrate(_auto_integrate, *inputs, mesh=mesh)
    warn_if_unsound(estimate._summary.faults, estimate)
    return estimate


def budget_for(problem: Problem, options: Options, hints: Array | None) -> Budget | None:
    """None if there is nothing to adapt, or too little to adapt with."""
    least = LEAST_BUDGET if hints is None else least_with_hints(problem.dim)
    largest = LARGEST_BUDGET if options.tolerance is None else max(_BUDGET_WITH_TOLERANCE, least)
    total = min(floor_power_of_two(options.n * 2 // 7), largest)
    if total >= least and problem.source.traits.mapped and problem.dim <= MAX_DIM:
        return Budget.of(problem, total, options.n - total, hints)
    if hints is not None:
        raise ValueError(
            f"With `hints`, `n` must be at least {7 * least // 2}, but got {options.n}."
        )
    return None


def _auto_integrate(
    problem: Problem, hints: Array | None, key: PRNGKeyArray, options: Options
) -> Estimate:
    base, packing = problem.source, problem.f.output.packing
    require_feasible(problem, options)
    if (budget := budget_for(problem, options, hints)) is None:
        is_balanced = base.traits.mapped and problem.dim <= MAX_DIM and options.n >= 64
        summary = run(problem, Sobol() if is_balanced else IID(), key, options)
        return build(summary.adapted(), packing)

    problem = problem._replace(drops_overflow=True)
    no_controls = Controls.of((), (), base, problem.outputs)
    alone = problem._replace(controls=no_controls, devices=options.devices)
    choice = as_constant(choose, alone, key, budget.with_surrogate(problem), hints)
    # Under a transformation sizes are fixed, and a derivative may need more points than a value.
    reserved = int(choice.spent) if eager() else options.n - budget.final
    summary = _final_run(problem, choice, key, options, reserved)
    return build(with_what_exploring_saw(summary, problem, choice, reserved), packing)


def _final_run(
    problem: Problem, choice: Choice, key: PRNGKeyArray, options: Options, reserved: int
) -> Summary:
    proposal = choice.proposal
    problem = problem._replace(
        proposal=proposal, surrogate=proposal.surrogate and proposal.surrogate.settled()
    )
    if eager() and _is_exact(problem, choice):
        options = options._replace(n=min(options.n, reserved + _RUN_AT_ROUNDING))
    # The proposal learned to avoid any NaN it met, so the run itself might not meet one.
    met = choice.explored.offenders(problem.columns)
    return run(problem, proposal.sampler, key, options, reserved, met)


def _is_exact(problem: Problem, choice: Choice) -> bool:
    """Whether a short run would reach rounding, and nothing could hide from it."""
    if problem.may_jump or problem.controls.size:
        return False
    if problem.surrogate is not None:
        return bool(problem.surrogate.flaws.at_rounding(_RUN_AT_ROUNDING))
    return bool(choice.pilots.standings.at_rounding()[choice.proposal.chosen])


def with_what_exploring_saw(
    summary: Summary, problem: Problem, choice: Choice, reserved: int
) -> Summary:
    """Count what adapting spent of the evaluations `reserved` for it. Allow for mass that floats
    cannot resolve, and for mass that the run passed over."""
    unspent = reserved - choice.spent
    summary = summary.adapted()._replace(digits=put(summary.digits, 0, summary.digits[0] - unspent))
    if problem.f.output.footprint == 0 and getattr(problem.over, "bounded", False):
        return summary  # a constant needs no resolving
    points, magnitude = choice.explored.points, frozen(summary.magnitude)
    beyond, coarse, diverges = unresolved(problem.source, points, choice.proposal.in_probit)
    rounding = xp.maximum(summary.rounding, xp.maximum(beyond, coarse) * magnitude)
    faults = Fault.unresolved.when((coarse > _MOST_COARSE) | (beyond > _MOST_BEYOND))
    faults |= Fault.divergent.when(diverges)
    faults = summary.faults | xp.where(problem.orientation() == 0, 0, faults)
    heaviest = xp.log(divide(frozen(summary.largest[:, 0]) + magnitude, magnitude).sum())
    faults |= choice.reweighed.hint_fault(choice.explored.hinted, heaviest)
    missed = xp.where(choice.reweighed.missed(heaviest), choice.reweighed.masses, 0.0).sum()
    missed *= magnitude
    if choice.proposal.surrogate is not None:  # it integrates what the run passes over
        missed = xp.where(choice.proposal.surrogate.helps, 0.0, missed)
    error = xp.maximum(summary.error, xp.maximum(rounding, missed))
    return summary._replace(error=error, rounding=rounding, faults=faults)
