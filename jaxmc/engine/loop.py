"""The chunk loop that every estimator goes through.

A run is cut into stages, and a stage into sweeps. Each sweep's log is pooled into the tally.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Int

from .._core.arrays import eager, largest_in_batch, repeat, take, to_host, while_loop, xp
from .._core.compile import kernel
from .._core.numerics import real, real_dtype
from ..samplers import Layout
from . import threads
from .binned import Binned
from .devices import Devices
from .extremes import Extremes, bins_per_lane, deal, fold, most_bins, rescaled
from .moments import Moments, pool
from .offenders import Offenders
from .pace import bursts
from .progress import Bar
from .schedule import Schedule
from .sweep import Job, Log, measured, sweep
from .weights import NOTHING, Chunk, Weighted

_LONGEST_SWEEP = 256
_FEWEST_SHARED = 8  # chunks that are worth starting threads for


class Tally(NamedTuple):
    """Everything that a run keeps of its points."""

    moments: Moments
    extremes: Extremes  # in the moments' units
    offenders: Offenders
    binned: Binned | None


def accumulate(
    jobs: Sequence[Job],
    schedule: Schedule,
    devices: Devices,
    converged: Callable[[Tally], Bool[Array, ""]] | None,
    progress: bool,
    offenders: Offenders,
) -> tuple[Tally, Int[Array, ""]]:
    """Measure all chunks, stage by stage. Returns the tally and the last stage run."""
    layout, job = schedule.layout, jobs[0]
    stratified, fields = layout.error_from == "pair differences", job.fields
    bins, grid = bins_per_lane(layout, job.columns), (job.columns, layout.replicates)
    each = layout.replicates // len(jobs)
    turns = min(
        max(2**20 // (fields * job.columns * each), 1), job.ahead or _LONGEST_SWEEP, _LONGEST_SWEEP
    )
    if eager():  # one shape for every n
        most = most_bins(each * layout.members, job.columns)
        blank = Log.blank(job, turns if devices.on_cpu else 1, each, layout.members, most)
    else:  # sweeps of one length, with little to spare
        all_turns = -(-schedule.stops[-1] // devices.size)
        turns = -(-all_turns // -(-all_turns // turns))
        blank = Log.blank(job, turns, each, layout.members, bins)
    offsets = np.arange(turns * devices.size, dtype=np.int32).reshape(turns, devices.size)

    def one_sweep(tally: Tally, start: Array, stop: Array) -> Tally:
        places = schedule.place(start + offsets, stop)
        used = xp.minimum(-((start - stop) // devices.size), turns).astype(np.int32)
        were_met = job.costly or tally.offenders.number > offenders.number

        if not (eager() or devices.on_cpu) and len(schedule.stops) == 1:
            used = turns  # a loop of unknown length makes an accelerator wait at every turn
        run = lambda log: _sweeps(jobs, log, places, used, stratified, devices)

        # Looking for offenders is only compiled, outside a transformation, once there are some.
        logs = run(blank._replace(offenders=None)) if eager() and not were_met else None
        if logs is None or not all(np.isfinite(log.tables).all() for log in logs):
            logs = run(blank)
        return _absorb(tally, logs, stratified)

    edges = np.array((0, *schedule.stops), np.int32)
    bar = Bar([schedule.evaluations(stop) for stop in schedule.stops], " evaluations", devices)

    def run_stage(state: tuple) -> tuple:
        stage, going, last, before = state
        start, stop = take(edges, stage), take(edges, stage + 1)
        step = lambda i, tally: one_sweep(tally, start + i * offsets.size, stop)
        tally = repeat(-((start - stop) // offsets.size), step, before)
        # Under `vmap` all runs go through the stages together, and one that has stopped is kept.
        keep = lambda new, old: new if going is np.True_ else xp.where(going, new, old)
        last, tally = jax.tree.map(keep, (stage, tally), (last, before))
        going &= stage < len(schedule.stops) - 1
        if converged is not None:
            going &= ~converged(tally)
        if progress:
            bar.report(stage, ~largest_in_batch(going))
        return stage + 1, going, last, tally

    nothing = Moments.from_tables(np.zeros((1, fields, *grid), real_dtype()), len(job.prefixes))
    extremes = np.full((2, *grid, layout.members, bins), -np.inf, real_dtype())
    binned = job.locate and Binned.none(*grid, job.bins)
    empty = Tally(jax.tree.map(lambda a: a[0], nothing), extremes, offenders, binned)
    state = (np.int32(0), np.True_, np.int32(0), empty)
    if len(schedule.stops) == 1:
        return run_stage(state)[3], state[0]
    *_, last, tally = while_loop(lambda state: largest_in_batch(state[1]), run_stage, state)
    return tally, last


def tally_of_chunk(
    job: Job, layout: Layout, chunk: Chunk, raw: Weighted, offenders: Offenders
) -> Tally:
    """What `accumulate` would give for a run of one chunk, which has these `offenders`."""
    lanes, stratified = (layout.replicates, layout.members), layout.error_from == "pair differences"
    moments, _, w = measured(
        job, chunk, raw.only(raw.finite()), real(NOTHING), lanes, layout.length, stratified
    )
    empty = np.full((2, *w.shape[:-1], bins_per_lane(layout, job.columns)), -np.inf, w.dtype)
    extremes = deal(empty, w, chunk.exists, np.uint32(0))
    return Tally(moments, extremes, offenders, None)


def _sweeps(
    jobs: Sequence[Job], blank: Log, places: Array, used: Array, stratified: bool, devices: Devices
) -> list[Log]:
    """Each job's logs of the first `used` places, stacked: one from each device or thread."""
    job, cores = jobs[0], 1
    pieces: list[tuple[Array, Array | int]] = [(places, used)]
    one_core = job.light and devices.on_cpu and devices.mesh is None
    if eager() and not devices.on_cpu:  # a call for each chunk, none of which waits for the last
        pieces = [(place[None], 1) for place in places[:used]]
    elif eager() and one_core and used * len(jobs) >= _FEWEST_SHARED:
        cores = threads.count()
        each = -(-used // -(-cores // len(jobs)))
        pieces = [(np.roll(places, -i, 0), min(each, used - i)) for i in range(0, used, each)]
    launch = functools.partial(kernel, sweep, mesh=devices.mesh, one_core=one_core)

    def run(job: Job, places: Array, turns: Any) -> Log:
        log = blank
        if devices.mesh is not None:
            log = jax.tree.map(lambda a: np.broadcast_to(a, (devices.size, *a.shape)), blank)
        for start, stop in bursts(turns, job.light or not devices.on_cpu):
            span = (np.int32(start), np.int32(stop)) if eager() and devices.on_cpu else (0, stop)
            log = launch(job, log, places, *span, stratified, devices)
            log = to_host(log) if eager() and stop < turns else log
        return log

    calls = [functools.partial(run, job, *piece) for job in jobs for piece in pieces]
    logs = to_host(threads.dispatch(calls, cores))
    logs = logs if devices.mesh else jax.tree.map(lambda leaf: leaf[None], logs)
    if eager():
        logs = [log._replace(tables=log.tables[:, : pieces[0][1]]) for log in logs]
    stack = lambda own: jax.tree.map(lambda *parts: xp.concatenate(parts), *own)
    return [stack(logs[i : i + len(pieces)]) for i in range(0, len(logs), len(pieces))]


def _absorb(tally: Tally, logs: list[Log], stratified: bool) -> Tally:
    """Add the logs of one sweep, which hold different replicates."""
    tables = xp.concatenate([log.tables for log in logs], axis=-1)
    tables = xp.concatenate([tally.moments.table()[None], tables.reshape(-1, *tables.shape[2:])])
    moments = pool(Moments.from_tables(tables, len(tally.moments.early)), stratified)

    unit, bins = moments.exponent[:, :1], tally.extremes.shape[-1]
    new = [rescaled(fold(log.extremes, bins), log.exponent[..., None] - unit[None]) for log in logs]
    held = rescaled(tally.extremes, xp.minimum(tally.moments.exponent[:, :1] - unit, 0))
    extremes = xp.maximum(held, xp.concatenate(new, axis=3).max(axis=0))

    found = [jax.tree.map(lambda field: field[None], tally.offenders)]
    found += [log.offenders for log in logs if log.offenders is not None]
    offenders = jax.tree.map(lambda *parts: xp.concatenate(parts), *found)
    if (binned := tally.binned) is not None:
        positions = logs[0].tables[:, :, 0, 0, 0].sum(axis=1)
        sums = [log.binned for log in logs if log.binned is not None]
        binned = binned.joined(sums, positions, extremes.shape[3], stratified)
    return Tally(moments, extremes, offenders.pooled(), binned)
