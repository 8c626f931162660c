"""Evaluating every chunk into memory, for a result that keeps its points."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, UInt32

from .._core.arrays import count_like, eager, in_jax, take, to_host, xp
from .._core.compile import Uncompiled, kernel, stays_on_device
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
        if not job.costly and stays_on_device(schedule.layout.n * math.prod(job.shape)):
            chunks = [kernel(_evaluate, job, place) for place in places]
            return jax.tree.map(lambda *rows: jnp.stack(rows), *chunks)
        first = to_host(kernel(_evaluate, job, places[0]))
        stored = jax.tree.map(lambda leaf: np.empty((len(places), *leaf.shape), leaf.dtype), first)
        for number, place in enumerate(places):
            chunk = kernel(_evaluate, job, place) if number else first
            jax.tree.map(lambda rows, row, i=number: np.copyto(rows[i, ...], row), stored, chunk)
        return stored

    def replaying(self, job: Job, schedule: Schedule) -> Job:
        """The job, reading its points and values from here."""
        how = None if in_jax(self.x) else Uncompiled.NUMPY
        draw = Partial(_recall, self, schedule.chunks_per_lap, schedule.width, how)
        weigh = Partial(_recalled_values)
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


def _recalled_values(recalled: _Recalled) -> Weighted:
    return recalled.weighted


def _recall(stored: Stored, per_lap: int, width: int, _: Uncompiled | None, place: Array) -> Chunk:
    lap, first, count = place
    number = (lap * per_lap + first // width).astype(np.int32)
    x, weighted, on_face, stratum_weight = jax.tree.map(lambda rows: take(rows, number), stored)
    offset = count_like(first, width, np.uint32)
    recalled: Drawn = _Recalled(xp.moveaxis(x, 0, -1), on_face, weighted)  # type: ignore[assignment]
    return Chunk(recalled, first + offset, offset < count, stratum_weight)
