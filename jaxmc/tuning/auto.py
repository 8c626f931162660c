from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import ArrayLike, PRNGKeyArray

from .._checks import as_key
from .._compile import run_compiled
from .._numerics import floor_power_of_two, frozen
from ..distributions import AbstractDistribution
from ..distributions.vegas import base_of
from ..domains import AbstractDomain
from ..estimators.controls import Control
from ..estimators.estimate import Estimate, build, warn_if_unsound
from ..estimators.planning import Options, as_options
from ..estimators.problem import Problem, pose
from ..estimators.run import run
from ..estimators.status import Fault
from ..samplers import IID, Sobol
from ..samplers.joe_kuo import MAX_DIM
from .adapt import LARGEST_BUDGET, LEAST_BUDGET, choose

_BUDGET_WITH_TOLERANCE = 2**17  # the cap says little about what the problem needs
_MOST_UNRESOLVED = 0.01  # past this, a singularity may hide most of its mass between two floats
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
    estimate = run_compiled(_auto_integrate, problem, as_key(key), options, mesh=mesh)
    warn_if_unsound(estimate._summary.faults, estimate)
    return estimate


def _auto_integrate(problem: Problem, key: PRNGKeyArray, options: Options) -> Estimate:
    base, n = base_of(problem.over), options.n  # type: ignore[arg-type]
    if not base._has_map or base._dim > MAX_DIM or n < 64:
        return build(*run(problem, IID(), key, options))
    largest = LARGEST_BUDGET if options.tolerance is None else _BUDGET_WITH_TOLERANCE
    budget = min(floor_power_of_two(n * 2 // 7), largest)
    if budget < LEAST_BUDGET:
        return build(*run(problem, Sobol(), key, options))

    problem = problem._replace(forgiving=True)
    choice = frozen(choose(problem._replace(controls=()), key, budget, n - budget))
    problem = problem._replace(proposal=choice.proposal)
    summary, packing = run(problem, Sobol(_REPLICATES), key, options, spent=budget)
    # The proposal learned to avoid any NaN it met, so the run itself might not meet one.
    faults = Fault.non_finite.when((choice.broken > 0) & (summary.magnitude.max() != 0))
    faults |= Fault.heavy_tail.when(choice.unresolved > _MOST_UNRESOLVED)
    rounding = jnp.maximum(summary.rounding, choice.unresolved * frozen(summary.magnitude))
    summary = summary._replace(
        error=jnp.maximum(summary.error, rounding),
        rounding=rounding,
        faults=summary.faults | faults,
        non_finite=summary.non_finite + choice.broken,
        offender=jnp.where(choice.broken > 0, choice.offender, summary.offender),
    )
    return build(summary, packing)
