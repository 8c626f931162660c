import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from .._core.arrays import put_row, to_device, to_host, xp
from .._core.checks import as_key, require_size
from .._core.compile import orchestrate, over_sample
from .._core.numerics import log_abs, real_dtype
from .._core.refusal import marked
from ..distributions import AbstractDistribution
from ..distributions.base import named
from ..distributions.reweighted import base_of
from ..domains import AbstractDomain
from ..engine.devices import Devices
from ..engine.integral import Integral
from ..engine.job import Job
from ..engine.plan import Options, Plan, for_platform
from ..engine.schedule import Schedule
from ..engine.weights import Drawn, Weighted
from ..estimators.run import suited, tally_and_judge, with_derivatives
from ..results.estimate import build, warn_if_unsound
from ..results.sample import WeightedSample
from ..results.summary import Summary
from ..samplers import IID, AbstractSampler, Layout
from .hints import as_hints
from .methods import as_names
from .preparation import Prepared, Request, adapt_then
from .start import as_start, with_start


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
    start: AbstractDistribution | None = None,
) -> WeightedSample:
    """Draw weighted points that follow `f`, and estimate its integral from them.

    The keywords not listed here are those of `integrate` and `adapt`.

    Args:
        f: Returns one real number for one point.
        over: A domain, or a distribution whose density multiplies `f`, such as a prior.
        n: The most evaluations of `f`. With no `proposal`, up to 2/7 go to adapting one, or 3/4
            for a rare event or a hard posterior, and the rest are the sample.

    Examples:
        >>> import jax, jaxmc
        >>> likelihood = lambda p: p**7 * (1 - p)  # seven heads and one tail
        >>> prior = jaxmc.Uniform(jaxmc.Box(0, 1))
        >>> sample = jaxmc.weighted_sample(likelihood, prior, key=jax.random.key(0), n=2**16)
        >>> print(f"mean {sample.mean():.2f}, evidence {sample.estimate.value:.3f}")
        mean 0.80, evidence 0.014
    """
    for name, guide in dict(hints=hints, methods=methods, start=start).items():
        if proposal is not None and guide is not None:
            raise ValueError(f"`{name}` is for adapting, so it cannot be used with a `proposal`.")
    names = as_names(methods, with_surrogate=False)  # it has no points
    base_of(over)  # which refuses what cannot be sampled
    integral = suited(Integral.of(f, over, proposal, args, log=log, pass_key=pass_key), sampler)
    integral = integral.without_surrogate()
    if integral.integrand.outputs != 1 or integral.integrand.packing.shapes not in (((),), ((1,),)):
        raise ValueError("`f` must return one real number for `weighted_sample`.")
    start = as_start(start, integral.measure)
    options = Options.of(n, chunk_size=chunk_size).for_integral(
        with_start(integral, start), sampler
    )
    require_size("n", options.n * (integral.measure.dim + 2))
    inputs = (integral, Request(as_hints(hints, over), names, start, sampler), as_key(key), options)
    if proposal is None:
        sample = adapt_then(_weighted_sample, *inputs)
    else:
        sample = orchestrate(_weighted_sample, Prepared(None, sampler, 0, 0), *inputs)
    warn_if_unsound(sample.estimate._summary.faults, sample.estimate)
    return sample


def _weighted_sample(
    prepared: Prepared, integral: Integral, request: Request, key: PRNGKeyArray, options: Options
) -> WeightedSample:
    integral = prepared.applied_to(integral, request)
    measure, sampler = integral.measure, prepared.sampler

    def on_platform(options: Options) -> tuple[Summary, _Rows]:
        plan = Plan.of(integral, sampler, key, options, prepared.reserved, _PointCollector())
        tally, verdict = tally_and_judge(plan)
        factor = measure.scale().log(), measure.orientation()
        rows = over_sample(_joined, tally.collected, _existing(plan.schedule), *factor)
        return with_derivatives(plan, tally, verdict), rows

    summary, rows = for_platform(on_platform, integral, options)
    if prepared.proposal is not None:
        summary = prepared.counted(summary)
    points, log_weights, signs = to_device((named(measure.base.packing, rows.x), *rows[1:]))
    log_weights = marked(log_weights, integral.parameters())
    return WeightedSample(points, log_weights, signs, build(summary, integral.integrand.packing))


class _Rows(NamedTuple):
    x: Float[Array, "..."]
    log_weights: Float[Array, "*chunks n"]
    signs: Int[Array, "*chunks n"]


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _PointCollector:
    """The `Collector` that keeps every point. Its total is a list of runs of chunks."""

    keeps_points, functions = True, ()

    def read(self, drawn: Drawn, weighted: Weighted) -> tuple[Weighted, Array]:
        return weighted, drawn.x

    def blank(self, job: Job, turns: int, lanes: tuple[int, int]) -> _Rows | None:
        if turns == 1:  # a lone chunk needs no room set aside
            return None
        zeros = jnp.zeros((turns, math.prod(lanes) * job.width), real_dtype())
        x = jnp.zeros(zeros.shape + job.integral.measure.base.shape, real_dtype())
        return _Rows(x, zeros, zeros.astype(np.int8))

    def add(self, held: _Rows | None, turn: Array, weighted: Weighted, reading: Array) -> _Rows:
        signs, logs = weighted.logarithm()
        new = _Rows(xp.moveaxis(reading, -1, 0), logs[0], signs[0].astype(np.int8))
        if held is None:
            return jax.tree.map(lambda row: row[None], new)
        return jax.tree.map(lambda rows, row: put_row(rows, turn, row), held, new)

    def start(self, job: Job, layout: Layout) -> list[_Rows]:
        return []

    def pool(
        self, total: list[_Rows], held: list[list[_Rows]], positions: Array, devices: Devices
    ) -> list[_Rows]:
        return total + held[0]


def _existing(schedule: Schedule) -> int | np.ndarray:
    """The rows that do more than fill a chunk: their places, or their number if they come first."""
    chunks, layout = schedule.stops[-1], schedule.layout
    if layout.lanes * schedule.width * chunks == layout.n:
        return layout.n
    counts = schedule.place(np.arange(chunks, dtype=np.int32), chunks)[:, 2:]
    kept = np.flatnonzero(np.tile(np.arange(schedule.width) < counts, layout.lanes))
    return layout.n if kept[-1] < layout.n else kept.astype(np.int32)


def _joined(
    parts: list[_Rows], existing: int | Array, log_scale: Array, orientation: Array
) -> _Rows:
    """A row for each point, with the factors that the estimate applies at its end."""
    kept = np.s_[:existing] if isinstance(existing, int) else existing
    join = lambda *runs: xp.concatenate([run.reshape(-1, *run.shape[2:]) for run in runs])[kept]
    x, logs, signs = jax.tree.map(join, *to_host(parts))
    logs = logs + (log_scale + log_abs(orientation))
    return _Rows(x, logs, signs * orientation.astype(np.int8))
