"""The pipeline: sampler, proposal, integrand, moments, summary."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._checks import as_count, as_real, require
from .._numerics import LOG_2, frozen, log_abs, real
from .._threefry import subkey
from ..engine.devices import Devices
from ..engine.loop import accumulate
from ..engine.moments import Moments, Recipe, measure
from ..engine.schedule import Schedule, default_chunk_size, first_block, plan
from ..engine.tail import bins_per_lane
from ..engine.weights import NOTHING, Weighted
from ..samplers import IID, AbstractSampler, Layout, Stratified
from .allocation import allocate
from .coverage import misses_mass
from .gradient import Replay, attach_derivatives
from .packing import Packing
from .problem import Drawn, Pipeline, Problem
from .status import Fault
from .summary import LEAST_HITS, Form, Summary, summarise, to_digits, within_tolerance

_LARGEST_COVARIANCE = 2048
_PROGRESS_STEPS = 100
_HITS_TO_STOP = 5 * LEAST_HITS  # stopping on fewer would favour runs whose variance came out low


class Options(NamedTuple):
    """How to run. `tolerance` is (rtol, atol); everything else is fixed at trace time."""

    n: int
    tolerance: tuple[Float[Array, ""], Float[Array, ""]] | None
    covariance: bool
    chunk_size: int | None
    devices: Devices
    progress: bool


def as_options(
    n: Any,
    rtol: Any = None,
    atol: Any = None,
    covariance: bool = False,
    chunk_size: Any = None,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> Options:
    def as_tolerance(name: str, value: Any) -> Array:
        value = as_real(name, 0.0 if value is None else value)
        require(value, lambda v: v.ndim == 0 and v >= 0, f"`{name}` must be one number, at least 0")
        return value

    tolerance = None
    if rtol is not None or atol is not None:
        tolerance = as_tolerance("rtol", rtol), as_tolerance("atol", atol)
    chunk_size = None if chunk_size is None else as_count("chunk_size", chunk_size)
    devices = Devices.of(mesh)
    return Options(as_count("n", n), tolerance, bool(covariance), chunk_size, devices, bool(progress))


def _arrange(pipeline: Pipeline, sampler: AbstractSampler, n: int, block: int) -> Layout:
    """The sampler's layout, in independent folds if coefficients are to be fitted."""
    dim = pipeline.source._dim
    layout = sampler.layout(n, dim, block)
    if not 0 < layout.n <= n or (layout.error_from == "replicates" and layout.replicates < 2):
        raise ValueError(f"`sampler` must lay out 1 to {n} points, in 2 or more replicates: {layout}")
    if layout.error_from == "replicates" or not len(pipeline.controls.fitted):
        return layout
    # Folds coarsen strata, so those get two. Otherwise take the number that wastes least.
    least = sampler.count(dim, 1) if isinstance(sampler, Stratified) else 2
    most = min(layout.length // least, 2 if isinstance(sampler, Stratified) else 8)
    folds = max(range(1, most + 1), key=lambda k: (k > 1, -(layout.length % k), k), default=1)
    layout = sampler.layout(n // folds, dim, max(block // folds, 1))
    return dataclasses.replace(layout, replicates=folds)


def _recipe(pipeline: Pipeline, schedule: Schedule, covariance: bool) -> Recipe:
    layout, auxiliary = schedule.layout, pipeline.columns - pipeline.outputs
    if covariance and pipeline.outputs > _LARGEST_COVARIANCE:
        raise ValueError(
            f"`covariance=True` would need a {pipeline.outputs} × {pipeline.outputs} matrix for "
            f"outputs of shape {', '.join(map(str, pipeline.f.packing.shapes))}. At most "
            f"{_LARGEST_COVARIANCE} components fit: return fewer, or use `stderr` alone."
        )
    by_points = layout.error_from != "replicates"
    partners = pipeline.columns if covariance and by_points else auxiliary
    head = schedule.evaluations(schedule.stops[0]) // layout.lanes // 16 if layout.nested else 0
    return Recipe(layout, partners, bins_per_lane(layout, pipeline.columns), head)


def run(
    problem: Problem, sampler: AbstractSampler, key: PRNGKeyArray, options: Options, spent: int = 0
) -> tuple[Summary, Packing]:
    """Estimate the problem's integral, having `spent` some of `options.n` already."""
    pipeline = Pipeline(problem)
    dim, devices = pipeline.source._dim, options.devices
    if not isinstance(sampler, IID):
        pipeline.source._require_map()
    chunk_size = options.chunk_size or default_chunk_size(dim, pipeline.columns)
    block = None if options.tolerance is None else first_block(options.n - spent)
    if isinstance(sampler, Stratified) and sampler.allocation == "optimal":
        n = options.n - spent
        sampler, pilot = allocate(sampler, pipeline, subkey(key, 1), n, block or n, chunk_size)
        spent += pilot
    layout = _arrange(pipeline, sampler, options.n - spent, block or options.n - spent)
    schedule = plan(layout, chunk_size, devices.count, block, _PROGRESS_STEPS if options.progress else 1)
    recipe = _recipe(pipeline, schedule, options.covariance)
    if options.tolerance is None:  # pauses for the progress bar must not change the result
        recipe = recipe._replace(head=layout.length // 16 * layout.nested)
    stream = sampler.stream(key, layout, dim, schedule.width)

    def draw(chunk: Int[Array, ""]) -> tuple[Drawn, Array | None, Array, Array | None]:
        lap, index, exists = schedule.place(chunk)
        drawn = pipeline.draw(stream(lap, index).reshape(dim, -1))
        return drawn, sampler._weights(layout, dim, index), index, exists

    # Both passes share one trace of each stage.
    first = jnp.zeros((), jnp.int32)
    draw = eqx.filter_closure_convert(draw, first)
    weigh = eqx.filter_closure_convert(pipeline.weigh, eqx.filter_eval_shape(draw, first)[0])

    def measure_chunk(chunk: Int[Array, ""], wanted: Bool[Array, ""] | None) -> Moments:
        drawn, stratum_weight, index, exists = frozen(draw)(chunk)
        values, log_weights = frozen(weigh)(drawn)[0]
        if stratum_weight is not None:
            log_weight = jnp.tile(jnp.log(stratum_weight), layout.lanes)[None]
            log_weights = log_weight if log_weights is None else log_weights + log_weight
        if wanted is not None:
            exists = jnp.broadcast_to(wanted, index.shape) if exists is None else exists & wanted
        return measure(recipe, Weighted(values, log_weights), drawn.x, index, exists)

    form = Form(
        pipeline.f.is_indicator,
        pipeline.controls,
        pipeline.normalised,
        options.covariance,
        pipeline.scale(),
        lax.stop_gradient(pipeline.stretch()),
        pipeline.f.epsilon,
    )
    counts = jnp.asarray(to_digits([spent + schedule.evaluations(s) for s in schedule.stops]))
    partners = pipeline.f.packing.partners()

    def converged(moments: Moments) -> Bool[Array, ""]:
        assert options.tolerance is not None
        summary = frozen(summarise(moments, recipe, form, counts[0])[0])
        met, ess = within_tolerance(summary, partners, *frozen(options.tolerance))
        return (met & (ess >= _HITS_TO_STOP)).all() | (summary.non_finite > 0) | (form.orientation == 0)

    stop_early = None if options.tolerance is None else converged
    moments, stage = accumulate(measure_chunk, schedule, devices, stop_early, options.progress)
    summary, coefficients = frozen(summarise(moments, recipe, form, counts[stage]))
    centre = moments.mean.mean(axis=1)

    faults = summary.faults
    if options.tolerance is not None:
        met, _ = within_tolerance(summary, partners, *frozen(options.tolerance))
        faults |= Fault.not_converged.when(~met.all())
    if not problem.covered:
        log_norm = log_abs(centre[-1]) + moments.exponent[-1] * LOG_2 if form.normalised else real(0)
        missed = misses_mass(pipeline, key, summary, log_norm, options.n, chunk_size)
        faults |= Fault.uncovered.when(missed & (form.orientation != 0))

    replay = Replay(
        draw=_Flattened(draw, layout.lanes),
        weigh=weigh,
        exponent=jnp.where(moments.exponent > NOTHING, moments.exponent, moments.exponent[-1] if form.normalised else 0.0),
        centre=centre,
        coefficients=coefficients,
        n=moments.positions.value * layout.lanes,
        chunks=jnp.asarray(schedule.stops, jnp.int32)[stage],
    )
    factor = form.scale.mantissa * pipeline.stretch()
    summary = summary._replace(faults=faults)
    summary = attach_derivatives(summary, replay, factor, form.normalised, schedule, devices)
    return summary, pipeline.f.packing


class _Flattened(eqx.Module):
    """A chunk's points, with a stratum weight and an existence flag for each."""

    draw: Any
    lanes: int = eqx.field(static=True)

    def __call__(self, chunk: Int[Array, ""]) -> tuple[Drawn, Array, Array]:
        drawn, weight, index, exists = self.draw(chunk)
        weight = jnp.ones(len(index)) if weight is None else weight
        exists = jnp.ones(len(index), bool) if exists is None else exists
        return drawn, jnp.tile(weight, self.lanes), jnp.tile(exists, self.lanes)
