from collections.abc import Callable, Sequence
from typing import Any

from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from .._core.arrays import eager
from .._core.checks import as_key
from .._core.compile import orchestrate
from .._core.traced import as_constant
from ..distributions import AbstractDistribution
from ..distributions.reweighted import base_of
from ..domains import AbstractDomain
from ..estimators.options import Options, as_options
from ..estimators.run import run
from ..estimators.steps import require_feasible
from ..integrands.controls import Control, Controls
from ..problem.pose import pose
from ..problem.problem import Problem
from ..results.estimate import Estimate, build, warn_if_unsound
from ..results.summary import Summary
from ..samplers import IID, Sobol
from ..samplers.joe_kuo import MAX_DIM
from ..samplers.lattice import lattice_with
from .budget import Budget
from .choice import Choice
from .constants import LEAST_FOR_NETS, REPLICATES, RUN_AT_ROUNDING
from .finding.hints import as_hints
from .methods import SURROGATE, as_names
from .search import budget_for, search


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
    methods: Sequence[str] | None = None,
) -> Estimate:
    """Estimate an integral by adaptive importance sampling, with the method chosen for you.

    This is `adapt`, and then `integrate` with its proposal on fresh randomised lattices. `over` is
    a domain for an integral, or a distribution for an expectation. `hints` and `methods` are as for
    `adapt`, and the other keywords are those of `integrate`.

    `n` covers the search and the final run. From 1/7 to 2/7 of it goes to adapting, or about 3/4
    for a very rare `cut` or if the search has to go on by tempering. Below n = 896 nothing is
    adapted, whatever `methods` names.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxmc
        >>> peak, line = jax.scipy.stats.norm.pdf, jaxmc.Box(-jnp.inf, jnp.inf)
        >>> key = jax.random.key(0)
        >>> estimate = jaxmc.auto_integrate(peak, line, key=key, n=2**14, args=(5.0,))
        >>> print(f"{estimate.value:.2f}", estimate.ok)
        1.00 True
    """
    base_of(over)  # which refuses what cannot be sampled
    problem = pose(f, over, None, args, controls, log, pass_key).in_numpy_if_able()
    options = as_options(n, rtol, atol, covariance, chunk_size, mesh, progress)
    inputs = (problem, as_hints(hints, over), as_names(methods), as_key(key), options)
    estimate = orchestrate(_auto_integrate, *inputs, mesh=mesh)
    warn_if_unsound(estimate._summary.faults, estimate)
    return estimate


def _auto_integrate(
    problem: Problem,
    hints: Array | None,
    names: tuple[str, ...],
    key: PRNGKeyArray,
    options: Options,
) -> Estimate:
    base, packing = problem.source, problem.f.output.packing
    require_feasible(problem, options)
    if (budget := budget_for(problem, options, hints)) is None:
        takes_nets = base.traits.mapped and problem.dim <= MAX_DIM and options.n >= LEAST_FOR_NETS
        summary = run(problem, Sobol() if takes_nets else IID(), key, options)
        return build(summary.adapted(), packing)

    budget = budget.with_overdraft()
    problem = problem._replace(drops_overflow=True)
    no_controls = Controls.of((), (), base, problem.outputs)
    searched = problem._replace(controls=no_controls, devices=options.devices)
    names = tuple(name for name in names if name != SURROGATE or problem.takes_surrogate)
    choice = as_constant(search, searched, key, budget, hints, names)
    # Under a transformation sizes are fixed, so the final run cannot take what the search left.
    reserved = int(choice.spent) if eager() else budget.total
    summary = _final_run(problem, choice, budget, key, options, reserved)
    return build(choice.counted(summary, reserved), packing)


def _final_run(
    problem: Problem,
    choice: Choice,
    budget: Budget,
    key: PRNGKeyArray,
    options: Options,
    reserved: int,
) -> Summary:
    proposal = as_constant(choice.for_own_run, problem)
    problem = problem._replace(proposal=proposal, surrogate=proposal.control.settled())
    replicates = REPLICATES - (REPLICATES - 1 == (options.n - reserved) // budget.length)
    if eager() and _is_exact(problem, choice):
        options = options._replace(n=min(options.n, reserved + RUN_AT_ROUNDING))
    return run(problem, lattice_with(replicates, proposal.periodization), key, options, reserved)


def _is_exact(problem: Problem, choice: Choice) -> bool:
    """Whether a short run would reach rounding, and nothing could hide from it."""
    if problem.may_jump or problem.controls.size:
        return False
    is_map_exact = choice.pilots.results.at_rounding()[choice.proposal.chosen]
    return bool(problem.surrogate.is_exact(RUN_AT_ROUNDING, is_map_exact))
