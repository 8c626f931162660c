"""The pipeline: sampler, proposal, integrand, moments, summary."""

import functools
from collections.abc import Callable
from typing import Any

from jaxtyping import PRNGKeyArray

from .._core.checks import as_key
from .._core.compile import orchestrate
from .._core.numerics import frozen
from .._core.traces.traced import Result, as_constant
from ..distributions import AbstractReweighted
from ..problem.allocation import require_tiling
from ..problem.observe import values_in_probit
from ..problem.problem import Problem
from ..problem.surrogate import NO_SURROGATE
from ..results.estimate import Estimate, build
from ..results.summary import Summary
from ..results.survey import surveyed
from ..samplers import IID, AbstractSampler, Antithetic, Lattice, Sobol, Stratified
from ..samplers.points import require_sampler
from .differentiate import differentiable, in_one_pass
from .options import Options
from .steps import Run, few_points


def suited(problem: Problem, sampler: AbstractSampler) -> Problem:
    """The problem as this sampler is to run it."""
    require_sampler(sampler)
    if isinstance(sampler, Stratified):
        require_tiling(sampler, problem.over)
    if not isinstance(given := problem.proposal, AbstractReweighted):
        return problem
    proposal = given.for_lattice() if isinstance(sampler, Lattice) else given
    is_adapted = proposal is not given or any(surveyed(given))
    return problem._replace(proposal=proposal.settled(), drops_overflow=is_adapted)


def in_numpy_if_able(problem: Problem, sampler: AbstractSampler) -> Problem:
    is_able = type(sampler) in (IID, Antithetic, Sobol, Lattice)
    return problem.in_numpy_if_able() if is_able else problem


def estimate(problem: Problem, sampler: AbstractSampler, key: Any, options: Options) -> Estimate:
    is_ours = isinstance(problem.proposal, AbstractReweighted)
    if is_ours and type(sampler) is Lattice and problem.takes_surrogate:
        surrogate = getattr(problem.proposal, "control", NO_SURROGATE)
        problem = problem._replace(surrogate=surrogate.settled())
    problem = in_numpy_if_able(suited(problem, sampler), sampler)
    return orchestrate(_estimate, problem, sampler, as_key(key), options, mesh=options.devices.mesh)


def _estimate(problem: Problem, *how: Any) -> Estimate:
    alone = problem._replace(proposal=None, surrogate=NO_SURROGATE)
    evaluate = functools.partial(as_constant, values_in_probit, alone)
    problem = problem._replace(surrogate=frozen(problem.surrogate).if_fitted_to(evaluate))
    return build(run(problem, *how), problem.f.output.packing)


def run(
    problem: Problem,
    sampler: AbstractSampler,
    key: PRNGKeyArray,
    options: Options,
    spent: int = 0,
) -> Summary:
    """Estimate the problem's integral, having `spent` some of `options.n`."""

    def on_platform(options: Options) -> Summary:
        planned = Run.of(problem, sampler, key, options, spent)
        if planned.is_small:
            return in_one_pass(planned)
        return differentiable(planned, *planned.measure())

    return for_platform(on_platform, problem, options)


def for_platform(work: Callable[[Options], Result], problem: Problem, options: Options) -> Result:
    """Do the `work` with chunks that suit the platform which it will run on."""
    is_few = options.n <= (options.chunk_size or few_points(problem)) and options.tolerance is None
    if problem.opaque or is_few:  # a program that calls a black box cannot be exported
        return work(options)
    return options.devices.on_any_platform(lambda devices: work(options._replace(devices=devices)))
