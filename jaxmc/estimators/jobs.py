"""A problem and a sampler as work for the engine."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, PRNGKeyArray, UInt32

from .._core.arrays import count_like, eager, varying_axes, xp
from .._core.numerics import frozen
from .._core.threefry import Words, replicated, seed, threefry
from .._core.traces.traced import Traced, trace
from ..distributions import AbstractReweighted, Vegas
from ..engine.masking import traced_at_point
from ..engine.schedule import Schedule, affordable, default_chunk_size, interruptible, plan
from ..engine.sweep import Fused, Job
from ..engine.tiles import in_tiles
from ..engine.weights import Chunk
from ..problem.problem import Problem
from ..problem.score import with_score
from ..samplers import AbstractSampler, AbstractStream, Layout
from .options import Options

_PROGRESS_STEPS = 100
_FEWEST_AHEAD = 4  # chunks that an accelerator draws for one conditional
_TILE_AHEAD = 2048  # a TPU compiles and runs such a draw a quarter quicker than one long row
_HELD_BY_MAP = 4  # numbers for each coordinate that an adaptive map needs in a CPU's cache
_FUSED = 4  # an accelerator stores less than one in so many of a cheap integrand's numbers
_LIGHT_FOOTPRINT = 32  # numbers that a cheap integrand computes for each coordinate


def make_jobs(
    problem: Problem,
    sampler: AbstractSampler,
    key: PRNGKeyArray,
    layout: Layout,
    options: Options,
    block: int | None,
    by_replicate: bool,
) -> tuple[list[Job], Schedule]:
    """What the engine is to measure, and in which chunks."""
    pauses = _PROGRESS_STEPS if options.progress else 1
    cut = lambda lanes: plan(
        layout, options.chunk_size // lanes, options.devices.size, block, pauses
    )
    schedule = cut(layout.lanes)
    streams: list[Any] = [sampler.stream(key, layout, problem.dim, schedule.width)]
    # Each lane has a seed for its points' keys.
    seeds = [replicated(seed(key, 11), layout.lanes) if problem.f.keyed else None]
    if not isinstance(streams[0], AbstractStream):  # a closure, so it is made inside the kernel
        streams = [Partial(_own_points, sampler, key, layout, problem.dim)]
    elif by_replicate and eager() and 1 < layout.replicates <= 32:  # their number changes with n
        schedule = cut(layout.members)
        streams = [streams[0].replicate(number) for number in range(layout.replicates)]
        rows = jax.tree.map(lambda words: words.reshape(layout.replicates, -1), seeds[0])
        seeds = [jax.tree.map(lambda words, i=i: words[i], rows) for i in range(layout.replicates)]
    if eager():
        problem = problem.fixed()

    sources = [
        (stream, words, layout.spectral) for stream, words in zip(streams, seeds, strict=True)
    ]
    draws: list[Any] = [Partial(_draw, problem, *source, schedule.width) for source in sources]
    if problem.branches and not options.devices.on_cpu:
        tiled = functools.partial(in_tiles, width=schedule.width, tile=_TILE_AHEAD)
        draws = [Partial(tiled, Partial(_draw, problem, *source)) for source in sources]
    weigh: Any = Partial(Problem.weigh, problem)
    fused: list[Fused | None] = [None] * len(sources)
    if not (options.devices.on_cpu or problem.branches or problem.opaque):
        fixed = problem if eager() else frozen(problem).fixed()
        weigh_fixed = Partial(Problem.weigh, fixed)
        fused = [Fused(Partial(_draw, fixed, *s), weigh_fixed, schedule.width) for s in sources]
    moving = None
    if not eager():  # a derivative needs all that these close over as leaves
        scored = functools.partial(_with_score, problem, draws[0])
        pair = _traced(scored, problem, ())
        if varying_axes((pair, options)):
            pair = _traced(scored, problem, jax.sharding.get_abstract_mesh().manual_axes)
        draws[0], moving = pair

    needs_all = options.covariance and layout.error_from != "replicates"
    partners = problem.columns - (0 if needs_all else problem.outputs)
    shortest = (schedule.evaluations(schedule.stops[0]) if block else layout.n) // layout.lanes
    prefixes = np.array([shortest // 8, shortest // 64] if layout.nested else [], np.uint32)
    is_light = _is_light(problem)
    what = (problem.columns, problem.source.shape, partners, prefixes, problem.opaque, is_light)
    ahead = 0
    if problem.branches and not options.devices.on_cpu:
        room = chunk_size_for(problem, on_cpu=False, footprint=0) * _FEWEST_AHEAD
        ahead = max(room // (schedule.width * layout.lanes), 1)
    pairs = zip(draws, fused, strict=True)
    return [Job(draw, weigh, *what, ahead, moving, own) for draw, own in pairs], schedule


def _is_light(problem: Problem) -> bool:
    return problem.straight and problem.work <= _LIGHT_FOOTPRINT * (problem.dim + 8)


def chunk_size_for(problem: Problem, on_cpu: bool, footprint: int) -> int:
    """The default, if the user's functions compute `footprint` numbers for each point."""
    parts = _FEWEST_AHEAD if problem.branches and not on_cpu else 1
    held = _HELD_BY_MAP * problem.dim * isinstance(problem.proposal, AbstractReweighted)
    if not on_cpu:  # most of a spline fuses, and a mixture keeps a copy for each component
        held = held // 2 if isinstance(problem.proposal, Vegas) else 4 * held
    held += problem.surrogate.footprint
    whole = default_chunk_size(problem.dim + held * on_cpu, problem.columns, held, on_cpu)
    if not on_cpu and _is_light(problem):
        footprint //= _FUSED
    if on_cpu and eager():
        whole = min(whole, interruptible(problem.work))
    return max(min(whole // parts, affordable(footprint, on_cpu)), 1)


def reweighing(job: Job, problem: Problem) -> Job:
    """A traced job, with another problem's weights at the same points."""
    return job._replace(moving=_traced(job.draw, problem, job.draw.axes)[1])  # type: ignore[attr-defined]


def _with_score(problem: Problem, draw: Callable, place: UInt32[Array, "3"]) -> Chunk:
    chunk = draw(place)
    return chunk._replace(drawn=with_score(problem, chunk.drawn))


def _traced(draw: Callable, problem: Problem, axes: tuple) -> tuple[Traced, Traced]:
    traced, chunk = trace(draw, np.zeros(3, np.uint32), axes)
    return traced, traced_at_point(functools.partial(problem.weigh, moving=True), chunk.drawn, axes)


def _own_points(
    sampler: AbstractSampler, key: PRNGKeyArray, layout: Layout, dim: int, lap: Array, index: Array
) -> Array:
    return sampler.stream(key, layout, dim, len(index))(lap, index)


def _draw(
    problem: Problem,
    stream: Any,
    seeds: Words | None,
    spectral: bool,
    width: int,
    place: UInt32[Array, "3"],
) -> Chunk:
    lap, first, count = place
    offset = count_like(first, width, np.uint32)
    index = first + offset
    u, log_density, weights = stream(lap, index).reshape(problem.dim, -1), None, None
    if isinstance(stream, AbstractStream):
        (u, log_density), weights = stream.warp(u), stream.weights(index)
    drawn, correction = problem.draw_corrected(u, log_density)
    if spectral and drawn.log_q is not None:
        drawn = drawn._replace(on_face=problem.crowds_face(drawn))
    if seeds is not None:
        words = threefry((seeds[0][:, None], seeds[1][:, None]), (index[None], lap))
        drawn = drawn._replace(key_words=xp.stack(words).reshape(2, -1))
    if problem.opaque:
        drawn = drawn._replace(wanted=xp.tile(offset < count, u.shape[1] // width))
    return Chunk(drawn, index, offset < count, weights, correction)
