from collections.abc import Callable, Sequence
from typing import Any

from jax.sharding import Mesh
from jaxtyping import ArrayLike, PRNGKeyArray

from .._arrays import xp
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
from ..samplers import IID, Sobol
from ..samplers.joe_kuo import MAX_DIM
from .adapt import LARGEST_BUDGET, LEAST_BUDGET, choose
from .resolution import unresolved

_BUDGET_WITH_TOLERANCE = 2**17  # the cap says little about what the problem needs
_MOST_BEYOND = 0.05  # the largest share of an integral to leave to extrapolation
_MOST_COARSE = 0.01  # past this, a singularity may hide most of its mass between two floats
_REPLICATES = 6  # few long Sobol sequences beat many short ones; six fill three quarters of 2^k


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
    """Integrate with no hints: `adapt` a proposal, freeze it, and estimate from fresh Sobol points.

    `over` is a domain for an integral, or a distribution for an expectation. `n` covers every
    evaluation, and about a quarter goes to adapting. The other keywords are those of `integrate`.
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
    budget = min(floor_power_of_two(n * 2 // 7), largest)
    if budget < LEAST_BUDGET:
        return build(run(problem, Sobol(), key, options), packing)

    problem = problem._replace(drops_overflow=True)
    alone = problem._replace(controls=Controls.of((), (), base.shape, problem.outputs))
    proposal, _, _, explored, reweighed = frozen(choose(alone, key, budget, n - budget))
    # The proposal learned to avoid any NaN it met, so the run itself might not meet one.
    met = explored.offenders(problem.columns)
    summary = run(
        problem._replace(proposal=proposal), Sobol(_REPLICATES), key, options, budget, met
    )
    if problem.f.output.footprint == 0 and getattr(problem.over, "bounded", False):
        return build(summary, packing)  # a constant needs no resolving

    beyond, coarse, diverges = unresolved(base, explored.points, proposal.in_probit)
    rounding = xp.maximum(summary.rounding, xp.maximum(beyond, coarse) * frozen(summary.magnitude))
    faults = Fault.unresolved.when((coarse > _MOST_COARSE) | (beyond > _MOST_BEYOND))
    faults |= Fault.divergent.when(diverges)
    faults = summary.faults | xp.where(problem.stretch() == 0, 0, faults)
    magnitude = frozen(summary.magnitude)
    heaviest = divide(frozen(summary.largest[:, 0]) + magnitude, magnitude).sum()
    missed = reweighed.share_above(heaviest) * magnitude
    error = xp.maximum(summary.error, xp.maximum(rounding, missed))
    return build(summary._replace(error=error, rounding=rounding, faults=faults), packing)
