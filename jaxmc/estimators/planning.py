"""From the user's options to the shape of a run."""

import dataclasses
from typing import Any, NamedTuple

from jax.sharding import Mesh
from jaxtyping import Array, Float, PRNGKeyArray

from .._checks import as_count, as_real, require
from .._threefry import subkey
from ..engine.devices import Devices
from ..engine.moments import Recipe
from ..engine.schedule import Schedule, default_chunk_size, first_block, plan
from ..engine.tail import bins_per_lane
from ..samplers import IID, AbstractSampler, Layout, Stratified
from .allocation import allocate
from .problem import Pipeline

_LARGEST_COVARIANCE = 2048
_PROGRESS_STEPS = 100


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
    return Options(
        as_count("n", n), tolerance, bool(covariance), chunk_size, devices, bool(progress)
    )


def _arrange(pipeline: Pipeline, sampler: AbstractSampler, n: int, block: int) -> Layout:
    """The sampler's layout, in independent folds if coefficients are to be fitted."""
    dim = pipeline.source._dim
    layout = sampler.layout(n, dim, block)
    if not 0 < layout.n <= n or (layout.error_from == "replicates" and layout.replicates < 2):
        raise ValueError(
            f"`sampler` must lay out 1 to {n} points, in 2 or more replicates: {layout}"
        )
    if layout.error_from == "replicates" or not len(pipeline.controls.fitted):
        return layout
    # Folds coarsen strata, so those get two. Otherwise take the number that wastes least.
    least = sampler.count(dim, 1) if isinstance(sampler, Stratified) else 2
    most = min(layout.length // least, 2 if isinstance(sampler, Stratified) else 8)
    folds = max(range(1, most + 1), key=lambda k: (k > 1, -(layout.length % k), k), default=1)
    layout = sampler.layout(n // folds, dim, max(block // folds, 1))
    return dataclasses.replace(layout, replicates=folds)


class Plan(NamedTuple):
    sampler: AbstractSampler
    schedule: Schedule
    recipe: Recipe
    chunk_size: int
    spent: int  # evaluations before the first chunk


def prepare(
    pipeline: Pipeline, sampler: AbstractSampler, key: PRNGKeyArray, options: Options, spent: int
) -> Plan:
    if options.covariance and pipeline.outputs > _LARGEST_COVARIANCE:
        raise ValueError(
            f"`covariance=True` would need a {pipeline.outputs} × {pipeline.outputs} matrix for "
            f"outputs of shape {', '.join(map(str, pipeline.f.packing.shapes))}. At most "
            f"{_LARGEST_COVARIANCE} components fit: return fewer, or use `stderr` alone."
        )
    if not isinstance(sampler, IID):
        pipeline.source._require_map()
    chunk_size = options.chunk_size or default_chunk_size(pipeline.source._dim, pipeline.columns)
    n = options.n - spent
    block = None if options.tolerance is None else first_block(n)
    if isinstance(sampler, Stratified) and sampler.allocation == "optimal":
        sampler, pilot = allocate(sampler, pipeline, subkey(key, 1), n, block or n, chunk_size)
        n, spent = n - pilot, spent + pilot
    layout = _arrange(pipeline, sampler, n, block or n)
    pauses = _PROGRESS_STEPS if options.progress else 1
    schedule = plan(layout, chunk_size, options.devices.size, block, pauses)

    needs_all = options.covariance and layout.error_from != "replicates"
    partners = pipeline.columns - (0 if needs_all else pipeline.outputs)
    shortest = schedule.evaluations(schedule.stops[0]) if block else layout.n
    lengths = (shortest // layout.lanes // part for part in (8, 64))
    heads = tuple(length for length in lengths if length and layout.nested)
    recipe = Recipe(layout, partners, bins_per_lane(layout, pipeline.columns), heads)
    return Plan(sampler, schedule, recipe, chunk_size, spent)
