from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from .._core.arrays import eager, to_device, xp
from .._core.checks import as_count, as_key, require_size
from .._core.compile import orchestrate
from .._core.numerics import frozen, log_abs
from .._core.traced import as_constant
from ..distributions import AbstractDistribution
from ..distributions.base import named
from ..distributions.reweighted import base_of
from ..domains import AbstractDomain
from ..engine.stored import Stored, existing
from ..engine.weights import Weighted
from ..estimators.differentiate import differentiable
from ..estimators.options import Options, as_options
from ..estimators.run import for_platform, in_numpy_if_able, suited
from ..estimators.steps import Run
from ..problem.pose import pose
from ..problem.problem import Problem
from ..results.estimate import build, warn_if_unsound
from ..results.sample import WeightedSample
from ..results.summary import Summary
from ..samplers import IID, AbstractSampler, Lattice
from .finding.hints import as_hints
from .methods import SURROGATE, as_names
from .search import budget_for, least_variance, search


def weighted_sample(
    f: Callable,
    over: AbstractDomain | AbstractDistribution,
    *,
    key: PRNGKeyArray,
    n: int | float,
    proposal: AbstractDistribution | None = None,
    sampler: AbstractSampler = IID(),
    args: Sequence[Any] = (),
    log: bool = False,
    hints: ArrayLike | list | None = None,
    pass_key: bool = False,
    chunk_size: int | None = None,
    methods: Sequence[str] | None = None,
) -> WeightedSample:
    """Draw weighted points that follow `f`, and estimate its integral from them.

    The keywords not listed here are those of `integrate` and `adapt`.

    Args:
        f: Returns one real number for one point.
        over: A domain, or a distribution whose density multiplies `f`, such as a prior.
        n: The most evaluations of `f`. With no `proposal`, up to 2/7 go to adapting one, or 3/4
            for a `cut` or a hard posterior, and the rest are the sample.

    Examples:
        >>> import jax, jaxmc
        >>> likelihood = lambda p: p**7 * (1 - p)  # seven heads and one tail
        >>> prior = jaxmc.Uniform(jaxmc.Box(0, 1))
        >>> sample = jaxmc.weighted_sample(likelihood, prior, key=jax.random.key(0), n=2**16)
        >>> print(f"mean {sample.mean():.2f}, evidence {sample.estimate.value:.3f}")
        mean 0.80, evidence 0.014
    """
    for name, guide in dict(hints=hints, methods=methods).items():
        if proposal is not None and guide is not None:
            raise ValueError(f"`{name}` guide adapting, so they cannot be used with a `proposal`.")
    names = tuple(name for name in as_names(methods) if name != SURROGATE)  # it has no points
    base_of(over)  # which refuses what cannot be sampled
    problem = suited(pose(f, over, proposal, args, log=log, pass_key=pass_key), sampler)
    if problem.outputs != 1 or problem.f.output.packing.shapes not in (((),), ((1,),)):
        raise ValueError("`f` must return one real number for `weighted_sample`.")
    require_size("n", as_count("n", n) * (problem.dim + 2))
    inputs = (
        in_numpy_if_able(problem, sampler),
        sampler,
        as_hints(hints, over),
        names,
        as_key(key),
    )
    sample = orchestrate(_weighted_sample, *inputs, as_options(n, chunk_size=chunk_size))
    warn_if_unsound(sample.estimate._summary.faults, sample.estimate)
    return sample


def _weighted_sample(
    problem: Problem,
    sampler: AbstractSampler,
    hints: Array | None,
    names: tuple[str, ...],
    key: PRNGKeyArray,
    options: Options,
) -> WeightedSample:
    posed, choice, reserved = problem, None, 0
    budget = budget_for(problem, options, hints) if problem.proposal is None else None
    if budget is not None:
        problem = problem._replace(drops_overflow=True, devices=options.devices)
        choice = as_constant(search, problem, key, budget.with_overdraft(), hints, names)
        if not isinstance(sampler, Lattice):
            choice = as_constant(least_variance, problem, choice, budget)
        reserved = max(budget.total, int(choice.spent)) if eager() else budget.total
        posed = problem._replace(proposal=as_constant(choice.for_own_run, problem))

    def on_platform(options: Options) -> tuple[Summary, list[Array]]:
        run = Run.of(posed, sampler, key, options, reserved, by_replicate=False)
        stored = as_constant(Stored.of, run.jobs[0], run.schedule)
        replay = run._replace(jobs=[stored.replaying(run.jobs[0], run.schedule)])
        tally, stage = replay.accumulate()
        summary, coefficients = as_constant(run.conclude, tally, stage)
        summary = differentiable(run, summary, tally.moments, stage, coefficients)
        kept = (stored.x, *_weights(stored, posed))
        return summary, frozen([existing(rows, run.schedule) for rows in kept])

    summary, kept = for_platform(on_platform, posed, options)
    if choice is not None:
        summary = choice.counted(summary, reserved)
    points, log_weights, signs = to_device((named(problem.measure.packing, kept[0]), *kept[1:]))
    return WeightedSample(points, log_weights, signs, build(summary, problem.f.output.packing))


def _weights(stored: Stored, problem: Problem) -> tuple[Array, Array]:
    """Each chunk's log weights and signs, with the factors that the estimate applies at its end."""
    values, log_weights, _ = stored.weighted
    signs, logs = (rows[:, 0] for rows in Weighted(values, log_weights).logarithm())
    if (strata := stored.stratum_weight) is not None:
        logs = logs + xp.tile(xp.log(strata), (1, logs.shape[1] // strata.shape[1]))
    orientation = problem.orientation()
    logs = logs + (problem.scale().log() + log_abs(orientation))
    return logs, (signs * orientation).astype(np.int8)
