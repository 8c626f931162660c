"""Evaluating every chunk into memory, for a result that keeps its points."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, UInt32

from .._core.arrays import eager, take, to_host, xp
from .._core.compile import Uncompiled, kernel
from .schedule import Schedule
from .sweep import Job, drawing
from .weights import Chunk, Drawn, Weighted


class Stored(NamedTuple):
    """A row for each chunk."""

    x: Float[Array, "chunks n *point"]
    weighted: Weighted
    on_face: Bool[Array, "chunks n"] | None
    stratum_weight: Float[Array, "chunks width"] | None

    @staticmethod
    def of(job: Job, schedule: Schedule) -> "Stored":
        places = _places(schedule)
        if not eager():
            chunk_at = drawing(job.draw, jnp.asarray(places), bool(job.ahead))
            turns = jnp.arange(len(places), dtype=jnp.int32)
            return lax.map(lambda turn: _weighed(job, chunk_at(turn)), turns)
        first = to_host(kernel(_evaluate, job, places[0]))
        stored = jax.tree.map(lambda leaf: np.empty((len(places), *leaf.shape), leaf.dtype), first)
        for number, place in enumerate(places):
            chunk = kernel(_evaluate, job, place) if number else first
            jax.tree.map(lambda rows, row, i=number: np.copyto(rows[i, ...], row), stored, chunk)
        return stored

    def replaying(self, job: Job, schedule: Schedule) -> Job:
        """The job, reading its points and values from here."""
        draw = Partial(_recall, self, schedule, Uncompiled.NUMPY if eager() else None)
        weigh = Partial(lambda recalled: recalled.weighted)
        return job._replace(draw=draw, weigh=weigh, ahead=0, fused=None)


def existing(rows: Array, schedule: Schedule) -> Array:
    """From a row for each chunk to a row for each point, less those that only fill a chunk."""
    rows = rows.reshape(-1, *rows.shape[2:])
    if len(rows) == schedule.layout.n:
        return rows
    exists = np.arange(schedule.width) < _places(schedule)[:, 2:]
    kept = np.flatnonzero(np.tile(exists, schedule.layout.lanes)).astype(np.int32)
    return rows[: len(kept)] if kept[-1] < len(kept) else rows[kept]


def _places(schedule: Schedule) -> UInt32[Array, "chunks 3"]:
    return schedule.place(np.arange(schedule.stops[-1], dtype=np.int32), schedule.stops[-1])


def _evaluate(job: Job, place: UInt32[Array, "3"]) -> Stored:
    return _weighed(job, job.draw(place))


def _weighed(job: Job, chunk: Chunk) -> Stored:
    drawn, stratum_weight = chunk.drawn, chunk.stratum_weight
    return Stored(xp.moveaxis(drawn.x, -1, 0), job.weigh(drawn), drawn.on_face, stratum_weight)


class _Recalled(NamedTuple):
    """Stands in for `Drawn`."""

    x: Float[Array, "*point n"]
    on_face: Bool[Array, " n"] | None
    weighted: Weighted


def _recall(stored: Stored, schedule: Schedule, _: Uncompiled | None, place: Array) -> Chunk:
    lap, first, count = place
    number = (lap * schedule.chunks_per_lap + first // schedule.width).astype(np.int32)
    x, weighted, on_face, stratum_weight = jax.tree.map(lambda rows: take(rows, number), stored)
    offset = np.arange(schedule.width, dtype=np.uint32)
    recalled: Drawn = _Recalled(xp.moveaxis(x, 0, -1), on_face, weighted)  # type: ignore[assignment]
    return Chunk(recalled, first + offset, offset < count, stratum_weight)
