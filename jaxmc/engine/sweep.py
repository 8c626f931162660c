"""The kernel that measures a few hundred chunks, and logs the moments of each.

It is told where they are at run time, so it does not depend on `n`.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt32

from .._core.arrays import eager, put_row, repeat, take_row, xp
from .._core.numerics import floor_power_of_two, power_of_two, real, tiny
from .._core.platform import may_run_on_cpu, tracing_for
from .._core.sums import with_quick_sums
from .._core.traces.traced import Traced
from .binned import BinSums
from .devices import Devices
from .extremes import Extremes, deal, rescaled
from .moments import PLAIN_FIELDS, Moments, measure
from .offenders import Offenders, Sighting
from .tiles import in_tiles, redrawn
from .weights import NOTHING, Chunk, Weighted

_MOST_REDRAWN = 2**16  # points in a sweep, among which offenders' witnesses are sought


class Fused(NamedTuple):
    """The functions of a `Job`, for any width. `draw` takes that first."""

    draw: Callable
    weigh: Callable
    width: int


class Job(NamedTuple):
    """What to measure. One job covers all the replicates, or each has its own.

    Attributes:
        draw: From a chunk's place to its `Chunk`.
        weigh: From what was drawn to `Weighted` columns.
        partners: The products of every column with this many last columns are kept.
        prefixes: The means of these numbers of first positions are kept too.
        costly: Whether no point may be evaluated twice.
        light: Whether a chunk is too little work to share among cores, and safe in any thread.
        ahead: If `draw` has a conditional, so many chunks are drawn before their loop, since an
            accelerator would wait for the host at each one.
        moving: Under a transformation, `weigh` at one point and with its derivative.
        fused: For an accelerator, in place of `draw` and `weigh`.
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
    moving: Traced | None = None
    fused: Fused | None = None
    locate: Callable | None = None
    bins: int = 0

    @property
    def fields(self) -> int:
        return PLAIN_FIELDS + len(self.prefixes) + self.partners


class Log(NamedTuple):
    tables: Float[Array, "turns fields columns replicates"]
    exponent: Float[Array, " columns"]  # the largest so far, and the unit of the extremes
    extremes: Extremes
    offenders: Offenders | None
    binned: BinSums | None

    @staticmethod
    def blank(job: Job, turns: int, replicates: int, members: int, bins: int) -> "Log":
        full = lambda value, *shape: np.broadcast_to(real(value), shape)
        return Log(
            full(0, turns, job.fields, job.columns, replicates),
            full(NOTHING, job.columns),
            full(-np.inf, 2, job.columns, replicates, members, bins),
            Offenders.none(job.columns, job.shape),
            job.locate and BinSums.none(job.columns, replicates, job.bins),
        )


class _Evaluated(NamedTuple):
    chunk: Chunk
    raw: Weighted  # zero where no point exists
    bin: Int[Array, " n"] | None


def sweep(
    job: Job, log: Log, places: Array, start: Any, stop: Any, stratified: bool, devices: Devices
) -> Log:
    """The log, with these turns' chunks. On a mesh, every device's log of its own, stacked."""
    if devices.mesh is not None:
        log = jax.tree.map(lambda stacked: take_row(stacked, devices.rank()), log)
    if not eager():
        places, log = jax.tree.map(jnp.asarray, (places, log))
    turns = _turns if job.fused is None else _fused_turns
    with tracing_for(devices.on_cpu):
        log = turns(job, log, places[:, devices.rank()], start, stop, stratified)
    return devices.gather(log)


def _turns(job: Job, log: Log, places: Array, start: Any, stop: Any, stratified: bool) -> Log:
    on_cpu = may_run_on_cpu()
    weigh, chunk_at = job.weigh, drawing(job.draw, places, bool(job.ahead))
    if job.light and on_cpu and not eager():
        weigh = functools.partial(with_quick_sums, weigh)

    def step(turn: Array, log: Log) -> Log:
        found = _evaluate(weigh, job.locate, chunk_at(turn))
        log, w = _logged(job, log, found, turn, take_row(places, turn), stratified)
        if log.offenders is None:
            return log
        offenders = log.offenders.add(found.chunk.drawn.x, found.raw, w, log.exponent, on_cpu)
        return log._replace(offenders=offenders)

    return repeat(stop, step, log, start)


def _fused_turns(job: Job, log: Log, places: Array, start: Any, stop: Any, stratified: bool) -> Log:
    """Log chunks without keeping their points. Any that must be looked at are drawn again."""
    assert job.fused is not None
    (draw, weigh, width), lanes = job.fused, np.prod(log.extremes.shape[2:4]).item()
    slots = min(floor_power_of_two(_MOST_REDRAWN // (len(places) * lanes)), 1024, width)

    def evaluate(width: int, place: Array) -> _Evaluated:
        found = _evaluate(weigh, job.locate, draw(width, place))
        drawn = found.chunk.drawn._replace(x=None, log_q=None, key_words=None)  # type: ignore[arg-type]
        return found._replace(chunk=found.chunk._replace(drawn=drawn))

    def step(turn: Array, state: tuple) -> tuple:
        (log, sightings), place = state, take_row(places, turn)
        found = in_tiles(evaluate, place, width)
        log, w = _logged(job, log, found, turn, place, stratified)
        if sightings is None:
            return log, None
        new = Sighting.of(found.raw, w, log.exponent, slots)
        return log, jax.tree.map(lambda all, one: put_row(all, turn, one), sightings, new)

    sightings = log.offenders and Sighting.none(len(places), job.columns, slots)
    log, sightings = repeat(stop, step, (log, sightings), start)
    redraw = functools.partial(redrawn, draw, places, width=width)
    return log._replace(offenders=sightings and sightings.added_to(log.offenders, redraw))


def drawing(draw: Callable, places: UInt32[Array, "turns 3"], ahead: bool) -> Callable:
    """A function from a turn to its chunk. With `ahead`, all are drawn now."""
    if not ahead:
        return lambda turn: draw(take_row(places, turn))
    chunks = jax.vmap(draw)(places)
    return lambda turn: jax.tree.map(lambda rows: take_row(rows, turn), chunks)


def _in_each_lane(row: Array, like: Array) -> Float[Array, "1 n"]:
    return xp.tile(row, like.shape[-1] // len(row))[None]


def _evaluate(weigh: Callable, locate: Callable | None, chunk: Chunk) -> _Evaluated:
    raw = weigh(chunk.drawn)
    raw = raw.only(_in_each_lane(chunk.exists, raw.values))
    if locate is None:
        return _Evaluated(chunk, raw, None)
    bin, is_lost = locate(chunk.drawn, (raw.log2_sizes() > NOTHING).any(axis=0))
    return _Evaluated(chunk, raw._replace(values=xp.where(is_lost[None], np.nan, raw.values)), bin)


class Measured(NamedTuple):
    moments: Moments
    products: Float[Array, "columns n"]  # in the moments' unit
    by_lane: Float[Array, "columns replicates members width"]  # as they count toward the mean


def measured(
    job: Job,
    chunk: Chunk,
    weighted: Weighted,
    least: Float[Array, " columns"],
    lanes: tuple[int, ...],
    count: Array | int,
    stratified: bool,
) -> Measured:
    """The moments of a chunk with `count` positions, in a unit of at least 2**least."""
    drawn, index, exists, stratum_weight, correction = chunk
    shape = (job.columns, *lanes, len(index))
    exponent = xp.maximum(weighted.exponent(), least)
    if correction is not None:
        exponent = xp.maximum(exponent, correction.exponent)
    products = weighted.in_units_of(exponent)
    w, doubt = products.reshape(shape), None
    if weighted.log_weights is not None:
        doubt = tiny() / xp.fmax(xp.abs(weighted.values), tiny())
        doubt = doubt if drawn.on_face is None else xp.where(drawn.on_face[None], 1.0, doubt)
        doubt = doubt.reshape(shape)
    if stratum_weight is not None:
        w = w * stratum_weight[None, None, None]
    uncorrected, in_prefix = None, index[None] < job.prefixes[:, None]
    if correction is not None:
        added = correction.mantissa[None] * power_of_two(correction.exponent - exponent)[:, None]
        added = xp.where(_in_each_lane(exists, products), added, 0.0)
        uncorrected, w = w, w + added.reshape(shape)
    how = (exists, real(count), in_prefix, job.partners, stratified)
    return Measured(measure(w, doubt, exponent, *how, uncorrected), products, w)


def _logged(
    job: Job, log: Log, found: _Evaluated, turn: Array, place: Array, stratified: bool
) -> tuple[Log, Float[Array, "columns n"]]:
    """The log with one more chunk, and that chunk's weighted values in the log's new unit."""
    (chunk, raw, bin), lanes = found, log.extremes.shape[2:4]
    weighted = raw if log.offenders is None else raw.only(raw.finite())
    moments, products, w = measured(job, chunk, weighted, log.exponent, lanes, place[2], stratified)
    tables, exponent = put_row(log.tables, turn, moments.table()), moments.exponent[:, 0]
    held = rescaled(log.extremes, (log.exponent - exponent)[:, None])
    if (binned := log.binned) is not None and bin is not None:
        if chunk.stratum_weight is not None:
            values = weighted.values * _in_each_lane(chunk.stratum_weight, products)
            everywhere = _in_each_lane(chunk.exists, products)
            weighted = weighted._replace(values=xp.where(everywhere, values, 0.0))
        binned = binned.add(weighted, bin.reshape(w.shape[1:]), stratified)
    extremes = deal(held, w, chunk.exists, place[1])
    return Log(tables, exponent, extremes, log.offenders, binned), products
