import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from .._core.arrays import cond, to_host, xp
from .._core.checks import as_key, require_size
from .._core.compile import orchestrate
from .._core.numerics import epsilon, power_of_two, real
from ..distributions import AbstractDistribution
from ..distributions.reweighted import base_of
from ..domains import AbstractDomain
from ..engine.batches import in_batches
from ..engine.loop import Tally
from ..engine.weights import Drawn
from ..problem.binning import Binning
from ..problem.pose import pose
from ..problem.problem import Problem
from ..results.estimate import Estimate, build, warn_if_unsound
from ..results.status import Fault
from ..results.summary import Summary, summarise
from ..results.survey import Shortfall, shortfall_of, surveyed
from ..samplers import IID, AbstractSampler
from .differentiate import differentiable
from .options import Options, as_options
from .run import for_platform, suited
from .steps import Run

_ROUNDINGS = 16  # epsilons: a bin's sum is added up plainly over the chunks of a sweep
_MOST_DOUBLINGS = 60.0  # of an error over its bin's unit, so that its square is finite


def histogram(
    observable: Callable,
    f: Callable,
    over: AbstractDomain | AbstractDistribution,
    *,
    bins: ArrayLike | Sequence,
    key: PRNGKeyArray,
    n: int | float,
    proposal: AbstractDistribution | None = None,
    sampler: AbstractSampler = IID(),
    args: Sequence[Any] = (),
    log: bool = False,
    pass_key: bool = False,
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> Estimate:
    """Estimate the integral of `f` over each bin of an observable.

    The value has the shape of `f`'s, followed by that of the bins. What falls outside the edges is
    left out: to read it, begin and end them with `-inf` and `inf`. The keywords not listed here
    are those of `integrate`.

    Args:
        observable: Takes one point, and what else `f` takes if it has the parameters for that. It
            returns a real number, or one for each axis of the histogram.
        f: As for `integrate`.
        over: A domain for an integral, or a distribution for an expectation.
        bins: Increasing edges, or a vector of them for each axis. A bin includes its lower edge,
            and the last bin its upper edge too.

    Examples:
        >>> import jax, jaxmc
        >>> square, key = jaxmc.Box(0, 1, dim=2), jax.random.key(0)
        >>> first, f = lambda x: x[0], lambda x: 4 * x[0] * x[1]
        >>> halves = jaxmc.histogram(first, f, square, bins=[0, 0.5, 1], key=key, n=2**20)
        >>> print(halves.value.round(2))
        [0.25 0.75]
    """
    base_of(over)
    problem = suited(pose(f, over, proposal, args, log=log, pass_key=pass_key), sampler)
    binning = Binning.of(observable, bins, problem, args)
    options = as_options(n, chunk_size=chunk_size, mesh=mesh, progress=progress)
    result = orchestrate(_histogram, problem, binning, sampler, as_key(key), options, mesh=mesh)
    warn_if_unsound(result._summary.faults, result)
    return result


def _histogram(
    problem: Problem,
    binning: Binning,
    sampler: AbstractSampler,
    key: PRNGKeyArray,
    options: Options,
) -> Estimate:
    summarised = functools.partial(_summarised, problem, binning, sampler, key)
    summary = for_platform(summarised, problem, options)
    return build(summary, binning.spread(problem).f.output.packing)


def _summarised(
    problem: Problem,
    binning: Binning,
    sampler: AbstractSampler,
    key: PRNGKeyArray,
    options: Options,
) -> Summary:
    run = Run.of(problem, sampler, key, options)
    require_size("bins", binning.size * problem.columns * run.schedule.layout.replicates, "sums")
    locate = Partial(Binning.locate, binning, problem._replace(proposal=None))
    run = run._replace(jobs=[job._replace(locate=locate, bins=binning.size) for job in run.jobs])
    spread = binning.spread(problem)

    def measure() -> tuple:
        tally, stage = run.accumulate()
        total, in_bins = run.judge(tally, stage)[0], _as_columns(tally, binning.size)
        what = (spread, run.schedule.layout, np.zeros(0), False, total.digits)
        summary, b = summarise(in_bins, *what)
        summary = _with_what_the_total_shows(summary, total, tally)
        for adapted in surveyed(problem.proposal):
            shortfall = shortfall_of(total, tally.moments, problem, adapted)
            summary = shortfall.allowed_for(summary, problem)
            shares = _in_each_bin(shortfall, adapted, locate, binning.size)
            summary = _with_what_is_missing(summary, total, shares)
        return summary, in_bins.moments, stage, b

    return differentiable(run.posed(spread), *run.in_groups(measure))


def _as_columns(tally: Tally, bins: int) -> Tally:
    """The tally with a column for each bin. A bin's values lie between zero and its largest."""
    assert tally.binned is not None
    moments, log2_largest = tally.binned
    kept = (np.arange(len(log2_largest))[:, None] * (bins + 1) + np.arange(bins)[None]).ravel()
    moments = jax.tree.map(lambda field: field[..., kept.astype(np.int32), :], moments)
    largest = xp.exp2(log2_largest[:, :-1].ravel() - moments.exponent[:, 0])
    largest = xp.where(moments.magnitude.sum(axis=1) > 0, largest, 0.0)
    is_positive = moments.mean.sum(axis=1) >= 0
    extremes = xp.stack([xp.where(is_positive, largest, 0.0), xp.where(is_positive, 0.0, largest)])
    return Tally(moments, extremes[..., None, None, None], tally.offenders, None)


def _with_what_the_total_shows(bins: Summary, total: Summary, tally: Tally) -> Summary:
    """Tails and non-finite values are judged on all points together."""
    assert tally.binned is not None
    log2_largest = tally.binned.log2_largest
    each = lambda row: xp.repeat(row, log2_largest.shape[1] - 1)
    is_heaviest = log2_largest[:, :-1].ravel() == each(log2_largest.max(axis=1))
    has_tail = is_heaviest & each(total.tail_index > 0) & (bins.ess > 0)
    tail_error = each(total.error) * power_of_two(each(total.exponent) - bins.exponent)
    rounding = bins.rounding + _ROUNDINGS * epsilon() * bins.magnitude
    error = xp.maximum(xp.maximum(bins.error, rounding), xp.where(has_tail, tail_error, 0.0))
    spoiled = each(~xp.isfinite(total.mean))
    return bins._replace(
        mean=xp.where(spoiled, np.nan, bins.mean),
        error=xp.where(spoiled, np.nan, error),
        rounding=rounding,
        tail_index=xp.where(is_heaviest, each(total.tail_index), bins.tail_index),
        faults=total.faults | bins.faults & ~Fault.heavy_tail.value,
        offender=total.offender,
        marks=total.marks,
    )


def _in_each_bin(
    shortfall: Shortfall, adapted: Any, locate: Callable, bins: int
) -> Float[Array, " bins"]:
    """The share of the whole integral that each bin lacks, at the places of a survey."""

    def added_up() -> Array:
        z, shares = to_host(adapted.survey.places.z), shortfall.shares
        located = in_batches(_bins_at, (locate, adapted.base), (z, shares > 0), len(shares))
        is_in = located[None] == np.arange(bins, dtype=np.int32)[:, None]
        # Many places may be in one mode, so they can add up to more than all that is missing.
        return xp.minimum(xp.where(is_in, shares[None], 0.0).sum(axis=1), shortfall.share)

    return cond(shortfall.share > epsilon(), added_up, lambda: real(np.zeros(bins)))


def _bins_at(how: tuple[Callable, AbstractDistribution], places: tuple[Array, Array]) -> Array:
    (locate, base), (z, counts) = how, places
    return locate(Drawn(base.map_chunk(z, normal=True), None), counts)[0]


def _with_what_is_missing(bins: Summary, total: Summary, shares: Float[Array, " bins"]) -> Summary:
    missing = (total.magnitude[:, None] * shares[None]).ravel()
    gap = xp.repeat(total.exponent, len(shares)) - bins.exponent
    # A bin that saw nothing has no unit, so it takes the total's.
    is_empty = (bins.magnitude == 0) & (missing > 0)
    missing *= power_of_two(xp.where(is_empty, 0.0, xp.minimum(gap, _MOST_DOUBLINGS)))
    rounding = xp.maximum(bins.rounding, missing)
    exponent = bins.exponent + xp.where(is_empty, gap, 0.0)
    error = xp.maximum(bins.error, rounding)
    return bins._replace(error=error, rounding=rounding, exponent=exponent)
