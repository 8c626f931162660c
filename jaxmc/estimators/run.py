"""The pipeline: sampler, proposal, integrand, moments, summary."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from .._numerics import LOG_2, frozen, log_abs, real
from ..engine.loop import accumulate
from ..engine.moments import Moments, Recipe, measure
from ..engine.traced import trace
from ..engine.weights import NOTHING, Weighted
from ..samplers import AbstractSampler
from .coverage import misses_mass
from .gradient import Replay, attach_derivatives
from .packing import Packing
from .planning import Options, Plan, prepare
from .problem import Chunk, Pipeline, Problem
from .status import Fault
from .summary import LEAST_HITS, Form, Summary, summarise, to_digits, within_tolerance

_HITS_TO_STOP = 5 * LEAST_HITS  # stopping on fewer would favour runs whose variance came out low


def run(
    problem: Problem, sampler: AbstractSampler, key: PRNGKeyArray, options: Options, spent: int = 0
) -> tuple[Summary, Packing]:
    """Estimate the problem's integral, having `spent` some of `options.n` already."""
    pipeline = Pipeline(problem)
    plan = prepare(pipeline, sampler, key, options, spent)
    schedule, packing, form = plan.schedule, pipeline.f.packing, _form(pipeline, options)
    draw, weigh = _stages(pipeline, plan, key)
    counts = jnp.asarray(to_digits([plan.spent + schedule.evaluations(s) for s in schedule.stops]))
    tolerance = frozen(options.tolerance)

    def converged(moments: Moments) -> Bool[Array, ""]:
        summary, _ = summarise(moments, plan.recipe, form, counts[0])
        met, ess = within_tolerance(summary, packing.partners(), *tolerance)
        pointless = (summary.non_finite > 0) | (form.orientation == 0)
        return (met & (ess >= _HITS_TO_STOP)).all() | pointless

    measure_chunk = functools.partial(_measure_chunk, plan.recipe, *frozen((draw, weigh)))
    stop_early = None if tolerance is None else converged
    moments, stage = accumulate(
        measure_chunk, schedule, options.devices, stop_early, options.progress
    )
    summary, coefficients = summarise(moments, plan.recipe, form, counts[stage])

    faults, centre = summary.faults, moments.mean.mean(axis=1)
    unit = moments.exponent[-1] if form.normalised else real(0)
    if tolerance is not None:
        met, _ = within_tolerance(summary, packing.partners(), *tolerance)
        faults |= Fault.not_converged.when(~met.all())
    if not problem.covered:
        log_norm = log_abs(centre[-1]) + unit * LOG_2 if form.normalised else real(0)
        missed = misses_mass(pipeline, key, summary, log_norm, options.n, plan.chunk_size)
        faults |= Fault.uncovered.when(missed & (form.orientation != 0))

    # A column of zeros has no scale of its own, but may well have a derivative.
    exponent = jnp.where(moments.exponent > NOTHING, moments.exponent, unit)
    n, chunks = (
        moments.positions.value * schedule.layout.lanes,
        jnp.asarray(schedule.stops, jnp.int32),
    )
    replay = Replay(draw, weigh, exponent, centre, coefficients, n, chunks[stage])
    factor = None if form.normalised else form.scale.mantissa * pipeline.stretch()
    summary = summary._replace(faults=faults)
    return attach_derivatives(summary, replay, factor, schedule, options.devices), packing


def _form(pipeline: Pipeline, options: Options) -> Form:
    return Form(
        is_indicator=pipeline.f.is_indicator,
        controls=pipeline.controls,
        normalised=pipeline.normalised,
        covariance=options.covariance,
        scale=pipeline.scale(),
        orientation=frozen(pipeline.stretch()),
        epsilon=pipeline.f.epsilon,
    )


def _stages(pipeline: Pipeline, plan: Plan, key: PRNGKeyArray) -> tuple[Callable, Callable]:
    """Drawing a chunk and weighing its points, traced once for the estimate and its gradient."""
    layout, dim = plan.schedule.layout, pipeline.source._dim
    stream = plan.sampler.stream(key, layout, dim, plan.schedule.width)

    def draw(number: Int[Array, ""]) -> Chunk:
        lap, index, exists = plan.schedule.place(number)
        drawn = pipeline.draw(stream(lap, index).reshape(dim, -1))
        return Chunk(drawn, index, exists, plan.sampler._weights(layout, dim, index))

    traced, chunk = trace(draw, jnp.zeros((), jnp.int32))
    return traced, trace(pipeline.weigh, chunk.drawn)[0]


def _measure_chunk(
    recipe: Recipe, draw: Callable, weigh: Callable, number: Array, wanted: Array | None
) -> Moments:
    drawn, index, exists, stratum_weight = draw(number)
    values, log_weights = weigh(drawn)[0]
    if stratum_weight is not None:
        log_weight = jnp.tile(jnp.log(stratum_weight), recipe.layout.lanes)[None]
        log_weights = log_weight if log_weights is None else log_weights + log_weight
    if wanted is not None:
        exists = jnp.broadcast_to(wanted, index.shape) if exists is None else exists & wanted
    return measure(recipe, Weighted(values, log_weights), drawn.x, index, exists)
