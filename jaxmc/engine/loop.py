"""The chunk loop, which every estimator goes through.

From large to small, a run has these parts. The figures are for 2^20 points in three dimensions.

- A stage ends where a tolerance is checked or a progress bar moves. With neither, there is one.
- A sweep is up to 256 chunks on each device. `accumulate` pools each sweep into the tally.
- A launch is one call of the compiled `sweep`, on some of those chunks. It is told their places at
  run time, so it does not depend on `n`. Two threads have a launch of 32 chunks each.
- A turn of its loop measures one chunk, of 16,384 points, and records that chunk's moments.

A CPU and an accelerator differ in the size of a chunk, and in these spellings:

- A CPU's threads each take a run of chunks. An accelerator gets them all in one launch, since
  a launch takes as long as a few of its chunks.
- An accelerator fuses drawing and `f` into one kernel only if nothing else reads the points. So it
  evaluates in narrow tiles, keeps the values alone, and draws again the few points that it needs.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree, UInt32

from .._core.arrays import (
    eager,
    in_jax,
    largest_in_batch,
    put_row,
    repeat,
    take,
    take_row,
    to_host,
    while_loop,
    xp,
)
from .._core.numerics import power_of_two, real, tiny
from .._core.sums import with_quick_sums
from .._core.tables import one_point
from ..samplers import Layout
from . import threads
from .devices import Devices, bursts
from .job import Job
from .moments import Moments, moments_of, pool
from .non_finite import NonFinite, Sightings
from .plan import Plan
from .progress import Bar
from .schedule import TILE, Schedule
from .tail import Extremes, bins_per_lane, deal, fold, most_bins, rescaled
from .weights import NOTHING, Chunk, Drawn, Weighted

_LONGEST_SWEEP = 256  # chunks on each device
_LARGEST_RECORD = 2**20  # numbers
_FEWEST_SHARED = 8  # chunks that are worth starting threads for


class Tally(NamedTuple):
    """Everything that a run keeps of its points."""

    moments: Moments
    extremes: Extremes  # in the moments' units
    non_finite: NonFinite
    collected: PyTree  # the collector's total
    stage: Int[Array, ""]  # the last that was run


class Record(NamedTuple):
    """What a sweep keeps. A mesh gives each leaf a row for each device."""

    tables: Float[Array, "*devices turns fields columns replicates"]
    exponent: Float[Array, "*devices columns"]  # the largest so far, and the unit of the extremes
    extremes: Extremes
    non_finite: NonFinite | None  # None while they are not looked for
    collected: PyTree


def accumulate(
    plan: Plan, met: NonFinite, converged: Callable[[Tally], Bool[Array, ""]] | None = None
) -> Tally:
    """Measure all chunks, or stop once `converged`. A search may have `met` non-finite values."""
    schedule, devices = plan.schedule, plan.options.devices
    sweeps = _Sweeps.of(plan)
    chunks = sweeps.turns * devices.size
    edges = np.array((0, *schedule.stops), np.int32)
    bar = Bar([schedule.evaluations(stop) for stop in schedule.stops], " evaluations", devices)

    def run_stage(stage: Array, tally: Tally) -> Tally:
        start, stop = take(edges, stage), take(edges, stage + 1)
        step = lambda i, tally: sweeps.added_to(tally, start + i * chunks, stop, met)
        return repeat(-((start - stop) // chunks), step, tally._replace(stage=stage))

    def run_if_going(state: tuple[Array, Array, Tally]) -> tuple[Array, Array, Tally]:
        stage, going, before = state
        tally = run_stage(stage, before)
        if in_jax(going):  # under `vmap` all runs go on together, and one that has stopped is kept
            tally = jax.tree.map(functools.partial(jnp.where, going), tally, before)
        going &= stage < len(schedule.stops) - 1
        if plan.options.overdrawn is not None:
            going &= ~plan.is_spent(stage)
        if converged is not None:
            going &= ~converged(tally)
        if plan.options.progress:
            bar.report(stage, ~largest_in_batch(going))
        return stage + 1, going, tally

    state = (np.int32(0), np.True_, _empty_tally(plan.job, schedule.layout, met))
    if len(schedule.stops) == 1:
        return run_if_going(state)[2]
    return while_loop(lambda state: largest_in_batch(state[1]), run_if_going, state)[2]


def _empty_tally(job: Job, layout: Layout, met: NonFinite) -> Tally:
    grid = (job.integral.columns, layout.replicates)
    moments = Moments.from_tables(real(np.zeros((1, job.fields, *grid))), len(job.prefixes))
    extremes = real(np.full((2, *grid, layout.members, bins_per_lane(layout, grid[0])), -np.inf))
    collected = job.collector and job.collector.start(job, layout)
    return Tally(jax.tree.map(lambda rows: rows[0], moments), extremes, met, collected, np.int32(0))


class _Sweeps(NamedTuple):
    """Launches the sweeps of one run.

    Attributes:
        jobs: One for all the replicates, or one for each.
        turns: The most chunks that each device measures in a sweep.
        by_chunk: Whether each chunk has a launch of its own, since its points are kept.
    """

    jobs: list[Job]
    schedule: Schedule
    devices: Devices
    turns: int
    by_chunk: bool
    blank: Record

    @staticmethod
    def of(plan: Plan) -> "_Sweeps":
        schedule, devices, layout = plan.schedule, plan.options.devices, plan.schedule.layout
        integral = plan.integral._replace(measure=plan.integral.measure.precomputed())
        job = plan.job._replace(integral=integral)
        columns = integral.columns
        count = layout.replicates
        jobs = [job.replicate(i, count) for i in range(count)] if plan.by_replicate else [job]
        lanes = count // len(jobs), layout.members
        turns = min(max(_LARGEST_RECORD // (job.fields * columns * lanes[0]), 1), _LONGEST_SWEEP)
        bins = most_bins(math.prod(lanes), columns)  # outside a transformation, whatever `n` is
        if not eager():  # sweeps of one length, with little to spare
            needed = -(-schedule.stops[-1] // devices.size)
            turns = needed if job.keeps_points else -(-needed // -(-needed // turns))
            bins = bins_per_lane(layout, columns)
        by_chunk = eager() and job.keeps_points
        rows = 1 if by_chunk else turns
        full = lambda value, *shape: np.broadcast_to(real(value), shape)
        blank = Record(
            full(0, rows, job.fields, columns, lanes[0]),
            full(NOTHING, columns),
            full(-np.inf, 2, columns, *lanes, bins),
            NonFinite.none(columns, integral.measure.base.shape),
            job.collector and job.collector.blank(job, rows, lanes),
        )
        if devices.mesh is not None:
            blank = jax.tree.map(lambda a: np.broadcast_to(a, (devices.size, *a.shape)), blank)
        return _Sweeps(jobs, schedule, devices, turns, by_chunk, blank)

    def added_to(self, tally: Tally, start: Array, stop: Array, met: NonFinite) -> Tally:
        """The tally with one more sweep, of the chunks from `start` that come before `stop`."""
        turns, size = self.turns, self.devices.size
        numbers = start + np.arange(turns * size, dtype=np.int32).reshape(turns, size)
        places = self.schedule.place(numbers, stop)
        used = xp.minimum(-((start - stop) // size), turns).astype(np.int32)
        if not (eager() or self.devices.on_cpu) and len(self.schedule.stops) == 1:
            used = turns  # a loop of unknown length makes an accelerator wait at every turn
        shares, cores = self._shares(places, used)
        longest = shares[0][1] if eager() else turns
        # Outside a transformation, looking for non-finite values is compiled once there are some.
        may_repeat = eager() and not self.jobs[0].integral.has_black_box
        if may_repeat and tally.non_finite.number == met.number:
            launched = self._launch(self.blank._replace(non_finite=None), shares, cores)
            fetched = to_host([r._replace(collected=None) for own in launched for r in own])
            if all(np.isfinite(record.tables).all() for record in fetched):
                return self._pooled(tally, launched, longest)
        return self._pooled(tally, self._launch(self.blank, shares, cores), longest)

    @property
    def _one_core(self) -> bool:
        """Whether a launch stays in its own thread, so that we share out the cores ourselves."""
        return self.jobs[0].integral.is_light and self.devices.on_cpu and self.devices.mesh is None

    def _shares(self, places: Array, used: Any) -> tuple[list[tuple[Array, Any]], int]:
        """For each launch of a job, its places and how many it measures. And how many threads."""
        is_shared = eager() and self._one_core and used * len(self.jobs) >= _FEWEST_SHARED
        cores = threads.count() if is_shared else 1
        if self.by_chunk:
            return [(place[None], 1) for place in places[:used]], cores
        if cores == 1:
            return [(places, used)], cores
        each = -(-used // -(-cores // len(self.jobs)))
        return [(np.roll(places, -i, 0), min(each, used - i)) for i in range(0, used, each)], cores

    def _launch(
        self, blank: Record, shares: list[tuple[Array, Any]], cores: int
    ) -> list[list[Record]]:
        """For each job, the record of each share."""
        jobs, devices, one_core = self.jobs, self.devices, self._one_core
        is_brief = jobs[0].integral.is_light or self.by_chunk

        def run(job: Job, places: Array, turns: Any) -> Record:
            record = blank
            for start, stop in bursts(turns, is_brief):
                is_fixed = self.by_chunk or not eager()
                span = (0, stop) if is_fixed else (np.int32(start), np.int32(stop))
                record = devices.launch(
                    sweep, job, record, places, *span, devices, one_core=one_core
                )
                record = to_host(record) if eager() and stop < turns else record
            return record

        calls = [functools.partial(run, job, *share) for job in jobs for share in shares]
        records = threads.dispatch(calls, cores)
        return [records[i : i + len(shares)] for i in range(0, len(records), len(shares))]

    def _pooled(self, tally: Tally, launched: list[list[Record]], turns: int) -> Tally:
        """Add one sweep's records, of so many `turns` at most. Each job's hold other replicates."""
        job, stacked = self.jobs[0], self.devices.stacked
        records = [stacked([record._replace(collected=None) for record in own]) for own in launched]
        new = xp.concatenate([record.tables[:, :turns] for record in records], axis=-1)
        tables = xp.concatenate([tally.moments.table()[None], new.reshape(-1, *new.shape[2:])])
        moments = pool(Moments.from_tables(tables, len(job.prefixes)), job.stratified)

        unit, bins = moments.exponent[:, :1], tally.extremes.shape[-1]
        seen = [
            rescaled(fold(record.extremes, bins), record.exponent[..., None] - unit[None])
            for record in records
        ]
        held = rescaled(tally.extremes, xp.minimum(tally.moments.exponent[:, :1] - unit, 0))
        extremes = xp.maximum(held, xp.concatenate(seen, axis=3).max(axis=0))

        found = [jax.tree.map(lambda field: field[None], tally.non_finite)]
        found += [record.non_finite for record in records if record.non_finite is not None]
        non_finite = jax.tree.map(lambda *rows: xp.concatenate(rows), *found).pooled()

        collected = None
        if job.collector is not None:
            each = [[record.collected for record in own] for own in launched]
            positions = new[:, :, 0, 0, 0].sum(axis=1)
            collected = job.collector.pool(tally.collected, each, positions, self.devices)
        return Tally(moments, extremes, non_finite, collected, tally.stage)


class _Evaluated(NamedTuple):
    chunk: Chunk
    weighted: Weighted  # zero where no point exists
    reading: Array | None  # the collector's


def sweep(
    job: Job, records: Record, places: Array, start: Any, stop: Any, devices: Devices
) -> Record:
    """The records, with the chunks of the turns from `start` until `stop`."""
    integral, on_cpu = job.integral, devices.on_cpu
    if not eager():
        places, records = jax.tree.map(jnp.asarray, (places, records))
    record, places = devices.own(records), places[:, devices.rank()]
    holds_points = on_cpu or job.keeps_points or integral.measure.branches or integral.has_black_box
    # Storing cheap points for a branch that is seldom taken would take a fifth of the time.
    is_redrawn = on_cpu and integral.is_light and integral.measure.proposal is None
    lanes = math.prod(record.extremes.shape[2:4])
    weigh: Callable = integral.weigh
    if on_cpu and integral.is_light and not eager():
        weigh = functools.partial(with_quick_sums, weigh)

    def evaluate(place: Array, width: int) -> _Evaluated:
        chunk = job.draw(place, width)
        weighted, reading = weigh(chunk.drawn), None
        weighted = weighted.only(_in_each_lane(chunk.exists, weighted.values))
        if job.collector is not None:
            weighted, reading = job.collector.read(chunk.drawn, weighted)
        if not holds_points:
            chunk = chunk._replace(drawn=Drawn(None, None, chunk.drawn.on_face))  # type: ignore[arg-type]
        return _Evaluated(chunk, weighted, reading)

    # Nothing fuses with a loop or a callback, and a user's callback may expect one batch axis.
    is_tiled = not holds_points and job.is_straight
    evaluate_chunk = functools.partial(_in_tiles, evaluate) if is_tiled else evaluate

    def step(
        turn: Array, state: tuple[Record, Sightings | None]
    ) -> tuple[Record, Sightings | None]:
        (record, sightings), place = state, take_row(places, turn)
        found = evaluate_chunk(place, job.width)
        record, products = _recorded(job, record, found, turn, place)
        seen = found.weighted, products, record.exponent
        if sightings is not None:
            sightings = sightings.add(turn, *seen, lanes)
        elif record.non_finite is not None:
            x = lambda: (job.draw(place) if is_redrawn else found.chunk).drawn.x
            non_finite = record.non_finite.add(x, *seen, may_branch=on_cpu)
            record = record._replace(non_finite=non_finite)
        return record, sightings

    with devices.tracing():
        sightings = None
        if record.non_finite is not None and not holds_points:
            sightings = Sightings.none(len(places), integral.columns, lanes, job.width)
        record, sightings = repeat(stop, step, (record, sightings), start)
        if sightings is not None:
            redraw = functools.partial(_redrawn, job, places)
            record = record._replace(non_finite=sightings.added_to(record.non_finite, redraw))
    return devices.gather(record)


def _recorded(
    job: Job, record: Record, found: _Evaluated, turn: Array, place: Array
) -> tuple[Record, Float[Array, "columns n"]]:
    """The record with one more chunk, and that chunk's weighted values in the record's new unit."""
    (chunk, weighted, reading), lanes = found, record.extremes.shape[2:4]
    if record.non_finite is not None:
        weighted = weighted.only(weighted.finite())
    moments, products, w = _measured(job, chunk, weighted, record.exponent, lanes, place[2])
    tables, exponent = put_row(record.tables, turn, moments.table()), moments.exponent[:, 0]
    held = rescaled(record.extremes, (record.exponent - exponent)[:, None])
    if job.collector is not None and chunk.stratum_weight is not None:
        strata = xp.where(chunk.exists, chunk.stratum_weight, 0.0)
        weighted = weighted._replace(values=weighted.values * _in_each_lane(strata, products))
    collected = job.collector and job.collector.add(record.collected, turn, weighted, reading)  # type: ignore[arg-type]
    extremes = deal(held, w, chunk.exists, place[1])
    return Record(tables, exponent, extremes, record.non_finite, collected), products


def _measured(
    job: Job,
    chunk: Chunk,
    weighted: Weighted,
    least: Float[Array, " columns"],
    lanes: tuple[int, ...],
    count: Array | int,
) -> tuple[Moments, Float[Array, "columns n"], Float[Array, "columns replicates members width"]]:
    """The moments of a chunk with `count` positions, in a unit of at least 2**least.

    In that unit it also returns the weighted values, and the same as they count toward the mean.
    """
    drawn, index, exists, stratum_weight, surrogate_term = chunk
    shape = (len(weighted.values), *lanes, len(index))
    exponent = xp.maximum(weighted.exponent(), least)
    if surrogate_term is not None:
        exponent = xp.maximum(exponent, surrogate_term.exponent)
    products = weighted.in_units_of(exponent)
    w, lost_share = products.reshape(shape), None
    if weighted.log_weights is not None:
        lost_share = tiny() / xp.fmax(xp.abs(weighted.values), tiny())
        lost_share = (
            lost_share if drawn.on_face is None else xp.where(drawn.on_face[None], 1.0, lost_share)
        )
        lost_share = lost_share.reshape(shape)
    if stratum_weight is not None:
        w = w * stratum_weight[None, None, None]
    uncorrected, in_prefix = None, index[None] < job.prefixes[:, None]
    if surrogate_term is not None:
        added = (
            surrogate_term.mantissa[None]
            * power_of_two(surrogate_term.exponent - exponent)[:, None]
        )
        added = xp.where(_in_each_lane(exists, products), added, 0.0)
        uncorrected, w = w, w + added.reshape(shape)
    how = (exists, real(count), in_prefix, job.partners, job.stratified)
    return moments_of(w, lost_share, exponent, *how, uncorrected), products, w


def _in_each_lane(row: Array, like: Array) -> Float[Array, "1 n"]:
    return xp.tile(row, like.shape[-1] // len(row))[None]


def _in_tiles(evaluate: Callable, place: UInt32[Array, "3"], width: int) -> _Evaluated:
    """Evaluate a chunk as a batch of tiles, since a compiler does not fuse across a reshape."""
    if width % TILE:
        return evaluate(place, width)
    lap, first, count = place
    starts = TILE * jnp.arange(width // TILE, dtype=jnp.uint32)
    one_tile = lambda start, count: evaluate((lap, first + start, count), TILE)

    def joined(leaf: Array) -> Array:
        if leaf.ndim == 1:  # a scalar of each tile
            return leaf[0]
        by_lane = leaf.reshape(*leaf.shape[:-1], -1, TILE)
        return jnp.moveaxis(by_lane, 0, -2).reshape(*leaf.shape[1:-1], -1)

    return jax.tree.map(joined, jax.vmap(one_tile)(starts, count - jnp.minimum(starts, count)))


def _redrawn(
    job: Job, places: UInt32[Array, "turns 3"], chosen: Int[Array, "turns few"]
) -> Float[Array, "*point n"]:
    """A few points of each chunk, from their numbers within it."""

    def one(place: Array, number: Array) -> Array:
        lane, offset = jnp.divmod(number.astype(jnp.uint32), np.uint32(job.width))
        position: Any = place[0], place[1] + offset, np.uint32(1)
        return one_point(job.draw(position, width=1).drawn.x, lane)

    return jax.vmap(one, out_axes=-1)(jnp.repeat(places, chosen.shape[1], 0), chosen.ravel())


def tally_of_chunk(plan: Plan, chunk: Chunk, weighted: Weighted, non_finite: NonFinite) -> Tally:
    """What `accumulate` would give for a run of this one chunk."""
    layout, finite = plan.schedule.layout, weighted.only(weighted.finite())
    lanes = layout.replicates, layout.members
    moments, _, w = _measured(plan.job, chunk, finite, real(NOTHING), lanes, layout.length)
    empty = np.full((2, *w.shape[:-1], bins_per_lane(layout, len(w))), -np.inf, w.dtype)
    extremes = deal(empty, w, chunk.exists, np.uint32(0))
    return Tally(moments, extremes, non_finite, None, np.int32(0))
