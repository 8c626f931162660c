"""The pipeline: sampler, proposal, integrand, moments, summary."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Bool, PRNGKeyArray, UInt32

from .._arrays import eager, take, varying_axes
from .._checks import as_key
from .._compile import orchestrate
from .._numerics import frozen, real
from .._threefry import seed
from ..distributions import AbstractReweighted
from ..distributions.base import require_map
from ..engine.gradient import Replay
from ..engine.loop import Job, Tally, accumulate
from ..engine.offenders import Offenders
from ..engine.schedule import Schedule, default_chunk_size, first_block, plan
from ..engine.traced import Traced, trace
from ..engine.weights import NOTHING, Chunk
from ..problem.allocation import allocate, require_tiling
from ..problem.problem import Problem
from ..report.derivatives import attach_derivatives
from ..report.estimate import Estimate, build
from ..report.status import Fault
from ..report.summary import LEAST_HITS, Summary, summarise, to_digits, within_tolerance
from ..report.verdict import judged
from ..samplers import IID, AbstractSampler, AbstractStream, Lattice, Layout, Stratified
from .options import Options

_HITS_TO_STOP = 5 * LEAST_HITS  # stopping on fewer would favour runs whose variance came out low
_LARGEST_COVARIANCE = 2048
_PROGRESS_STEPS = 100


def estimate(problem: Problem, sampler: AbstractSampler, key: Any, options: Options) -> Estimate:
    if not isinstance(sampler, AbstractSampler):
        raise TypeError(f"`sampler` must be an instance such as `jaxmc.Sobol()`, not {sampler!r}.")
    if isinstance(sampler, Stratified):
        require_tiling(sampler, problem.over)
    if isinstance(sampler, Lattice) and isinstance(problem.proposal, AbstractReweighted):
        suited = problem.proposal.for_lattice()
        problem = problem._replace(proposal=suited, drops_overflow=suited is not problem.proposal)
    return orchestrate(_estimate, problem, sampler, as_key(key), options, mesh=options.devices.mesh)


def _estimate(problem: Problem, *how: Any) -> Estimate:
    return build(run(problem, *how), problem.f.output.packing)


def run(
    problem: Problem,
    sampler: AbstractSampler,
    key: PRNGKeyArray,
    options: Options,
    spent: int = 0,
    met: Offenders | None = None,
) -> Summary:
    """Estimate the problem's integral, having `spent` some of `options.n` and `met` offenders."""
    _require_feasible(problem, sampler, options)
    chunk_size = options.chunk_size or default_chunk_size(
        problem.dim, problem.columns, problem.footprint
    )
    n = options.n - spent
    block = None if options.tolerance is None else first_block(n)
    if isinstance(sampler, Stratified) and sampler.allocation == "optimal":
        sampler, pilot = allocate(sampler, problem, seed(key, 1), n, block or n, chunk_size)
        n, spent = n - pilot, spent + pilot
    layout = _arrange(problem, sampler, n, block or n)
    jobs, schedule = _jobs(problem, sampler, key, layout, options, chunk_size, block)

    counts = to_digits([spent + schedule.evaluations(stop) for stop in schedule.stops])
    sum_up = lambda tally, stage: summarise(
        tally, problem, layout, jobs[0].prefixes, options.covariance, take(counts, stage)
    )
    tolerance, partners = frozen(options.tolerance), problem.f.output.packing.partners()

    def converged(tally: Tally) -> Bool[Array, ""]:
        is_met, ess = within_tolerance(sum_up(tally, 0)[0], partners, *tolerance)
        evaluated = tally.moments.positions[0, 0] * layout.lanes + spent
        pointless = (2 * tally.offenders.number > evaluated) | (problem.stretch() == 0)
        return (is_met & (ess >= _HITS_TO_STOP)).all() | pointless

    tally, stage = accumulate(
        jobs if eager() else frozen(jobs),
        schedule,
        options.devices,
        None if tolerance is None else converged,
        options.progress,
        met or Offenders.none(problem.columns, problem.source.shape),
    )
    summary, coefficients = sum_up(tally, stage)

    summary = judged(summary, tally, problem, key, options.n, chunk_size)
    if tolerance is not None:
        is_met = within_tolerance(summary, partners, *tolerance)[0].all()
        summary = summary._replace(faults=summary.faults | Fault.not_converged.when(~is_met))
    if eager():
        return summary

    moments = tally.moments
    centre, exponent = moments.mean.mean(axis=1), moments.exponent[:, 0]
    unit = exponent[-1] if problem.normalised else real(0)
    # A column of zeros has no scale of its own, but may well have a derivative.
    exponent = jnp.where(exponent > NOTHING, exponent, unit)
    chunks = take(np.array(schedule.stops, np.int32), stage)
    used = moments.positions[0, 0] * layout.lanes
    replay = Replay(
        jobs[0].draw,
        jobs[0].weigh,
        exponent,
        centre,
        coefficients,
        used,
        chunks,
        problem.f.output.exponentials,
    )
    factor = None if problem.normalised else problem.scale().mantissa * problem.stretch()
    return attach_derivatives(summary, replay, factor, schedule, options.devices)


def _require_feasible(problem: Problem, sampler: AbstractSampler, options: Options) -> None:
    if options.covariance and problem.outputs > _LARGEST_COVARIANCE:
        raise ValueError(
            f"`covariance=True` would need a {problem.outputs} × {problem.outputs} matrix for "
            f"outputs of shape {', '.join(map(str, problem.f.output.packing.shapes))}. At most "
            f"{_LARGEST_COVARIANCE} components fit: return fewer, or use `stderr` alone."
        )
    if not isinstance(sampler, IID):
        require_map(problem.source)


def _arrange(problem: Problem, sampler: AbstractSampler, n: int, block: int) -> Layout:
    """The sampler's layout, in independent folds if coefficients are to be fitted."""
    dim = problem.dim
    layout = sampler.layout(n, dim, block)
    if not 0 < layout.n <= n or (layout.error_from == "replicates" and layout.replicates < 2):
        raise ValueError(
            f"`sampler` must lay out 1 to {n} points, in 2 or more replicates: {layout}"
        )
    if layout.error_from == "replicates" or not len(problem.controls.fitted):
        return layout
    # Folds coarsen strata, so those get two. Otherwise take the number that wastes least.
    least = sampler.count(dim, 1) if isinstance(sampler, Stratified) else 2
    most = min(layout.length // least, 2 if isinstance(sampler, Stratified) else 8)
    folds = max(range(1, most + 1), key=lambda k: (k > 1, -(layout.length % k), k), default=1)
    layout = sampler.layout(n // folds, dim, max(block // folds, 1))
    return dataclasses.replace(layout, replicates=folds)


def _jobs(
    problem: Problem,
    sampler: AbstractSampler,
    key: PRNGKeyArray,
    layout: Layout,
    options: Options,
    chunk_size: int,
    block: int | None,
) -> tuple[list[Job], Schedule]:
    """What the engine is to measure, and in which chunks."""
    pauses = _PROGRESS_STEPS if options.progress else 1
    cut = lambda lanes: plan(layout, chunk_size // lanes, options.devices.size, block, pauses)
    schedule = cut(layout.lanes)
    streams: list[Any] = [sampler.stream(key, layout, problem.dim, schedule.width)]
    if not isinstance(streams[0], AbstractStream):  # a closure, so it is made inside the kernel
        streams = [Partial(_own_points, sampler, key, layout, problem.dim)]
    elif eager() and 1 < layout.replicates <= 32:  # their number changes with n
        schedule = cut(layout.members)
        streams = [streams[0].replicate(number) for number in range(layout.replicates)]
    if eager() and problem.relative and isinstance(problem.proposal, AbstractReweighted):
        problem = problem._replace(proposal=problem.proposal.fixed())

    draws: list[Any] = [
        Partial(_draw, problem, stream, layout.spectral, schedule.width) for stream in streams
    ]
    weigh: Any = Partial(Problem.weigh, problem)
    if not eager():  # traced once, for the estimate and its gradient
        pair = _traced(draws[0], problem, ())
        if varying_axes((pair, options)):
            pair = _traced(draws[0], problem, jax.sharding.get_abstract_mesh().manual_axes)
        draws[0], weigh = pair

    needs_all = options.covariance and layout.error_from != "replicates"
    partners = problem.columns - (0 if needs_all else problem.outputs)
    shortest = (schedule.evaluations(schedule.stops[0]) if block else layout.n) // layout.lanes
    prefixes = np.array([shortest // 8, shortest // 64] if layout.nested else [], np.uint32)
    what = (problem.columns, problem.source.shape, partners, prefixes)
    return [Job(draw, weigh, *what) for draw in draws], schedule


def _traced(draw: Callable, problem: Problem, axes: tuple) -> tuple[Traced, Traced]:
    traced, chunk = trace(draw, np.zeros(3, np.uint32), axes)
    return traced, trace(functools.partial(problem.weigh, moving=True), chunk.drawn, axes)[0]


def _own_points(
    sampler: AbstractSampler, key: PRNGKeyArray, layout: Layout, dim: int, lap: Array, index: Array
) -> Array:
    return sampler.stream(key, layout, dim, len(index))(lap, index)


def _draw(
    problem: Problem, stream: Any, spectral: bool, width: int, place: UInt32[Array, "3"]
) -> Chunk:
    lap, first, count = place
    offset = jnp.arange(width, dtype=jnp.uint32)
    index = first + offset
    u, log_density, weights = stream(lap, index).reshape(problem.dim, -1), None, None
    if isinstance(stream, AbstractStream):
        (u, log_density), weights = stream.warp(u), stream.weights(index)
    drawn = problem.draw(u)
    if log_density is not None:
        drawn = drawn._replace(log_q=log_density + (0.0 if drawn.log_q is None else drawn.log_q))
    if spectral and drawn.log_q is not None:
        drawn = drawn._replace(on_face=problem.crowds_face(drawn))
    return Chunk(drawn, index, offset < count, weights)
