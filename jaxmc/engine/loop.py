"""The chunk loop that every estimator goes through.

One kernel, `_sweep`, measures a few hundred chunks and logs the moments of each. It is told where
they are at run time, so it does not depend on `n`. Pooling the log is done once for each sweep.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt32

from .._arrays import (
    eager,
    largest_in_batch,
    put_row,
    repeat,
    take,
    take_row,
    to_host,
    while_loop,
    xp,
)
from .._compile import kernel
from .._numerics import power_of_two, real, real_dtype, tiny
from . import threads
from .binned import Binned, BinSums
from .devices import Devices
from .extremes import Extremes, bins_per_lane, deal, fold, most_bins, rescaled
from .moments import PLAIN_FIELDS, Moments, measure, pool
from .offenders import Offenders
from .pace import bursts
from .progress import Bar
from .schedule import Schedule
from .sums import with_quick_sums
from .weights import NOTHING

_LONGEST_SWEEP = 256
_FEWEST_SHARED = 8  # chunks that are worth starting threads for


class Job(NamedTuple):
    """What to measure. One job covers all the replicates, or each has its own.

    Attributes:
        draw: From a chunk's place to its `Chunk`.
        weigh: From what was drawn to `Weighted` columns and a score.
        partners: The products of every column with this many last columns are kept.
        prefixes: The means of these numbers of first positions are kept too.
        costly: Whether no point may be evaluated twice.
        light: Whether a chunk is too little work to share among cores, and safe in any thread.
        ahead: If `draw` has a conditional, so many chunks are drawn before their loop, since an
            accelerator would wait for the host at each one.
        locate: For a histogram of so many `bins`: from what was drawn, and which points count, to
            each point's bin and whether it has none.
    """

    draw: Callable
    weigh: Callable
    columns: int
    shape: tuple[int, ...]
    partners: int
    prefixes: UInt32[Array, " prefixes"]
    costly: bool
    light: bool
    ahead: int
    locate: Callable | None = None
    bins: int = 0


class Tally(NamedTuple):
    """Everything that a run keeps of its points."""

    moments: Moments
    extremes: Extremes  # in the moments' units
    offenders: Offenders
    binned: Binned | None


class _Log(NamedTuple):
    tables: Float[Array, "turns fields columns replicates"]
    exponent: Float[Array, " columns"]  # the largest so far, and the unit of the extremes
    extremes: Extremes
    offenders: Offenders | None
    binned: BinSums | None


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
    stratified, fields = layout.error_from == "pair differences", _fields(job)
    bins, grid = bins_per_lane(layout, job.columns), (job.columns, layout.replicates)
    each = layout.replicates // len(jobs)
    turns = min(
        max(2**20 // (fields * job.columns * each), 1), job.ahead or _LONGEST_SWEEP, _LONGEST_SWEEP
    )
    if eager():  # one shape for every n
        most = most_bins(each * layout.members, job.columns)
        blank = _blank(job, turns if devices.on_cpu else 1, each, layout.members, most)
    else:  # sweeps of one length, with little to spare
        all_turns = -(-schedule.stops[-1] // devices.size)
        turns = -(-all_turns // -(-all_turns // turns))
        blank = _blank(job, turns, each, layout.members, bins)
    offsets = np.arange(turns * devices.size, dtype=np.int32).reshape(turns, devices.size)

    def sweep(tally: Tally, start: Array, stop: Array) -> Tally:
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
        step = lambda i, tally: sweep(tally, start + i * offsets.size, stop)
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


def _fields(job: Job) -> int:
    return PLAIN_FIELDS + len(job.prefixes) + job.partners


def _blank(job: Job, turns: int, replicates: int, members: int, bins: int) -> _Log:
    full = lambda value, *shape: np.broadcast_to(real(value), shape)
    return _Log(
        full(0, turns, _fields(job), job.columns, replicates),
        full(NOTHING, job.columns),
        full(-np.inf, 2, job.columns, replicates, members, bins),
        Offenders.none(job.columns, job.shape),
        job.locate and BinSums.none(job.columns, replicates, job.bins),
    )


def _sweeps(
    jobs: Sequence[Job], blank: _Log, places: Array, used: Array, stratified: bool, devices: Devices
) -> list[_Log]:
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
    launch = functools.partial(kernel, _sweep, mesh=devices.mesh, one_core=one_core)

    def run(job: Job, places: Array, turns: Any) -> _Log:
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


def _sweep(
    job: Job, log: _Log, places: Array, start: Any, stop: Any, stratified: bool, devices: Devices
) -> _Log:
    """The log, with these turns' chunks. On a mesh, every device's log of its own, stacked."""
    weigh = job.weigh
    if devices.mesh is not None:
        log = jax.tree.map(lambda stacked: take_row(stacked, devices.rank()), log)
    if not eager():
        places, log = jax.tree.map(jnp.asarray, (places, log))
        if job.light and devices.on_cpu:
            weigh = functools.partial(with_quick_sums, job.weigh)
    places = places[:, devices.rank()]
    chunk_at = drawing(job.draw, places, bool(job.ahead))

    def step(turn: Array, log: _Log) -> _Log:
        place = take_row(places, turn)
        drawn, index, exists, stratum_weight, correction = chunk_at(turn)
        shape = (job.columns, *log.extremes.shape[2:4], len(index))
        everywhere = xp.tile(exists, shape[1] * shape[2])[None]
        weighted = raw = weigh(drawn)[0].only(everywhere)
        if job.locate is not None:
            bin, is_lost = job.locate(drawn, (raw.log2_sizes() > NOTHING).any(axis=0))
            weighted = raw = raw._replace(values=xp.where(is_lost[None], np.nan, raw.values))
        if log.offenders is not None:
            weighted = raw.only(raw.finite())
        exponent = xp.maximum(weighted.exponent(), log.exponent)
        if correction is not None:
            exponent = xp.maximum(exponent, correction.exponent)
        w, offenders = weighted.in_units_of(exponent), log.offenders
        if offenders is not None:
            offenders = offenders.add(drawn.x, raw, w, exponent, devices.on_cpu)
        w = w.reshape(shape)
        doubt = None
        if raw.log_weights is not None:
            doubt = tiny() / xp.fmax(xp.abs(weighted.values), tiny())
            doubt = doubt if drawn.on_face is None else xp.where(drawn.on_face[None], 1.0, doubt)
            doubt = doubt.reshape(shape)
        if stratum_weight is not None:
            w *= stratum_weight[None, None, None]
        uncorrected, in_prefix = None, index[None] < job.prefixes[:, None]
        if correction is not None:
            added = (
                correction.mantissa[None] * power_of_two(correction.exponent - exponent)[:, None]
            )
            uncorrected, w = w, w + xp.where(everywhere, added, 0.0).reshape(shape)
        how = (exists, real(place[2]), in_prefix, job.partners, stratified)
        moments = measure(w, doubt, exponent, *how, uncorrected)
        extremes = rescaled(log.extremes, (log.exponent - exponent)[:, None])
        if (binned := log.binned) is not None:
            if stratum_weight is not None:
                values = weighted.values * xp.tile(stratum_weight, shape[1] * shape[2])[None]
                weighted = weighted._replace(values=xp.where(everywhere, values, 0.0))
            binned = binned.add(weighted, bin.reshape(shape[1:]), stratified)
        tables = put_row(log.tables, turn, moments.table())
        return _Log(tables, exponent, deal(extremes, w, exists, place[1]), offenders, binned)

    return devices.gather(repeat(stop, step, log, start))


def drawing(draw: Callable, places: UInt32[Array, "turns 3"], ahead: bool) -> Callable:
    """A function from a turn to its chunk. With `ahead`, all are drawn now."""
    if not ahead:
        return lambda turn: draw(take_row(places, turn))
    chunks = jax.vmap(draw)(places)
    return lambda turn: jax.tree.map(lambda rows: take_row(rows, turn), chunks)


def _absorb(tally: Tally, logs: list[_Log], stratified: bool) -> Tally:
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
