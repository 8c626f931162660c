import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from .._core.arrays import cond, to_host, xp
from .._core.checks import as_key, require_size
from .._core.compile import orchestrate
from .._core.groups import in_groups
from .._core.numerics import epsilon, power_of_two, real
from ..distributions import AbstractDistribution
from ..distributions.reweighted import base_of
from ..domains import AbstractDomain
from ..engine.devices import Devices
from ..engine.integral import Integral
from ..engine.loop import Tally
from ..engine.plan import Options, Plan, for_platform
from ..engine.weights import Drawn
from ..results.estimate import Estimate, build, warn_if_unsound
from ..results.status import Fault
from ..results.summary import Summary, summarise
from ..results.survey import Shortfall, surveyed
from ..results.verdict import Verdict
from ..samplers import IID, AbstractSampler
from .bins import BinCollector, Binned, Binning
from .run import measured, suited, with_derivatives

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
    integral = suited(Integral.of(f, over, proposal, args, log=log, pass_key=pass_key), sampler)
    integral = integral.on(integral.measure)  # a surrogate knows nothing of bins
    binning = Binning.of(observable, bins, integral, args)
    options = Options.of(n, chunk_size=chunk_size, mesh=mesh, progress=progress)
    options.require_feasible(integral)
    result = orchestrate(_histogram, integral, binning, sampler, as_key(key), options, mesh=mesh)
    warn_if_unsound(result._summary.faults, result)
    return result


def _histogram(
    integral: Integral,
    binning: Binning,
    sampler: AbstractSampler,
    key: PRNGKeyArray,
    options: Options,
) -> Estimate:
    measure = integral.measure
    spread = Integral(binning.spread(integral.integrand), measure)

    def on_platform(options: Options) -> Summary:
        plan = Plan.of(integral, sampler, key, options)
        layout, job = plan.schedule.layout, plan.job
        require_size("bins", binning.size * integral.columns * layout.replicates, "sums")
        collector = BinCollector(binning, measure.plain(), layout.members, job.stratified)
        tally, total = measured(plan._replace(job=job._replace(collector=collector)))
        of_bins = plan._replace(job=job._replace(integral=spread, prefixes=job.prefixes[:0]))
        in_bins = functools.partial(_in_bins, of_bins, collector, tally, total)
        return with_derivatives(of_bins, *in_groups(in_bins, plan.room, freeze=True))

    return build(for_platform(on_platform, integral, options), spread.integrand.packing)


def _in_bins(
    plan: Plan, collector: BinCollector, tally: Tally, total: Verdict
) -> tuple[Tally, Verdict]:
    """The tally and the verdict with a column for each bin, from those of all bins together."""
    measure, in_bins = plan.integral.measure, _as_columns(tally, collector.binning.size)
    summary, coefficients = summarise(plan, in_bins)
    summary = _with_faults_of_total(summary, total.summary, tally.collected)
    for adapted, shortfall in zip(surveyed(measure.proposal), total.shortfalls, strict=True):
        shares = _shares_of_bins(shortfall, adapted, collector)
        summary = _with_shortfall(shortfall.allowed_for(summary, measure), total.summary, shares)
    return in_bins, Verdict(summary, coefficients, total.shortfalls)


def _as_columns(tally: Tally, bins: int) -> Tally:
    """The tally with a column for each bin. A bin's values lie between zero and its largest."""
    moments, log2_largest = tally.collected
    kept = (np.arange(len(log2_largest))[:, None] * (bins + 1) + np.arange(bins)[None]).ravel()
    moments = jax.tree.map(lambda field: field[..., kept.astype(np.int32), :], moments)
    largest = xp.exp2(log2_largest[:, :-1].ravel() - moments.exponent[:, 0])
    largest = xp.where(moments.magnitude.sum(axis=1) > 0, largest, 0.0)
    is_positive = moments.mean.sum(axis=1) >= 0
    extremes = xp.stack([xp.where(is_positive, largest, 0.0), xp.where(is_positive, 0.0, largest)])
    return tally._replace(moments=moments, extremes=extremes[..., None, None, None], collected=None)


def _with_faults_of_total(bins: Summary, total: Summary, binned: Binned) -> Summary:
    """Tails and non-finite values are judged on all points together."""
    log2_largest = binned.log2_largest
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
        non_finite_point=total.non_finite_point,
        marks=total.marks,
    )


def _shares_of_bins(
    shortfall: Shortfall, adapted: Any, collector: BinCollector
) -> Float[Array, " bins"]:
    """The share of the whole integral that each bin lacks, at the places of a survey."""
    bins = collector.binning.size

    def added_up() -> Array:
        z, shares = to_host(adapted.survey.places.z), shortfall.shares
        located = Devices().in_batches(
            _bins_at, (collector, adapted.base), (z, shares > 0), len(shares)
        )
        is_in = located[None] == np.arange(bins, dtype=np.int32)[:, None]
        # Many places may be in one mode, so they can add up to more than all that is missing.
        return xp.minimum(xp.where(is_in, shares[None], 0.0).sum(axis=1), shortfall.share)

    return cond(shortfall.share > epsilon(), added_up, lambda: real(np.zeros(bins)))


def _bins_at(how: tuple[BinCollector, AbstractDistribution], places: tuple[Array, Array]) -> Array:
    (collector, base), (z, counts) = how, places
    drawn = Drawn(base.map_chunk(z, normal=True), None)
    return collector.binning.locate(collector.measure, drawn, counts)[0]


def _with_shortfall(bins: Summary, total: Summary, shares: Float[Array, " bins"]) -> Summary:
    missing = (total.magnitude[:, None] * shares[None]).ravel()
    gap = xp.repeat(total.exponent, len(shares)) - bins.exponent
    # A bin that saw nothing has no unit, so it takes the total's.
    is_empty = (bins.magnitude == 0) & (missing > 0)
    missing *= power_of_two(xp.where(is_empty, 0.0, xp.minimum(gap, _MOST_DOUBLINGS)))
    rounding = xp.maximum(bins.rounding, missing)
    exponent = bins.exponent + xp.where(is_empty, gap, 0.0)
    error = xp.maximum(bins.error, rounding)
    return bins._replace(error=error, rounding=rounding, exponent=exponent)
