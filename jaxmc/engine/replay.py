"""Visiting a run's points again, for plain sums that JAX can differentiate.

The chunk loop cannot serve: its length is known only at run time, and reverse mode would store its
state at every turn. A plain sum has no state, so each chunk is recomputed and nothing is stored.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree, UInt32

from .._core.arrays import cond, largest_in_batch, matching, take_row, varying_axes
from .._core.groups import Room
from .._core.numerics import matmul
from .._core.sums import sums_of_products
from .._core.threefry import as_keys
from .._core.traces.traced import Traced, as_constant, trace
from ..integrands.integrand import Integrand
from ..samplers import Layout
from .devices import Devices
from .job import Job
from .masking import traced_at_point
from .plan import Options
from .schedule import Schedule
from .weights import Chunk, Inputs


class Traces(NamedTuple):
    """A job's two functions, with every traced value that they close over as a leaf."""

    draw: Traced  # from a place to its `Chunk`
    weigh: Traced  # for `weigh_masked`
    inputs: Inputs  # of `weigh`

    @staticmethod
    def of(job: Job, options: Options) -> "Traces":
        def traced(axes: tuple) -> Traces:
            drawing, chunk = traced_draw(job, axes)
            weigh = functools.partial(job.integral.weigh, differentiable=True)
            return Traces(drawing, traced_at_point(weigh, chunk.drawn, axes), chunk.drawn.facts())

        traces = traced(())
        if varying_axes((traces, options)):  # inside a user's `shard_map`
            return traced(jax.sharding.get_abstract_mesh().manual_axes)
        return traces


def traced_draw(job: Job, axes: tuple) -> tuple[Traced, Chunk]:
    def draw(place: UInt32[Array, "3"]) -> Chunk:
        chunk = job.draw(place)
        return chunk._replace(drawn=job.integral.measure.with_score(chunk.drawn))

    return trace(draw, np.zeros(3, np.uint32), axes)


class Replay(NamedTuple):
    """What the sums need: the traces, and what measuring found."""

    traces: Traces
    layout: Layout
    exponent: Float[Array, " columns"]
    means: Float[Array, "columns replicates"]
    spare: Float[Array, " columns"] | None  # a baseline from other points, if these give none
    coefficients: Float[Array, "outputs auxiliary"]
    n: Float[Array, ""]
    chunks: Int[Array, ""]
    may_overflow: bool
    pathwise: bool
    room: Room

    @property
    def centre(self) -> Float[Array, " columns"]:
        return self.means.mean(axis=1)

    def residual(self, columns: Array) -> Array:
        """The integrand's columns, less their multiples of the auxiliary ones."""
        outputs = len(self.coefficients)
        if outputs == len(columns):
            return columns
        return columns[:outputs] - matmul(self.coefficients, columns[outputs:])


def products(a: Float[Array, "outputs n"], factor: Float[Array, "1 n"], covariance: bool) -> Array:
    """The weighted sums of squares, or of all products."""
    return sums_of_products(a * factor, a) if covariance else (a * a * factor).sum(axis=1)


def sum_chunks(
    terms: Callable, draw: Callable, chunks: Int[Array, ""], schedule: Schedule, devices: Devices
) -> PyTree:
    """The sum of `terms` of what is drawn for so many `chunks`, with flat memory in reverse mode.

    Later chunks may be visited too, and have no positions. The loop has two levels, so that its
    counters are short and rounding errors do not pile up.
    """
    most = schedule.stops[-1]
    used = largest_in_batch(chunks) if most > 1 else jnp.ones((), jnp.int32)
    turns = -(-most // devices.size)
    inner = math.isqrt(turns - 1) + 1
    zero = jax.eval_shape(lambda: terms(draw(schedule.place(used, used))))
    zero = jax.tree.map(jnp.zeros_like, zero)

    def total(term: Callable, firsts: Int[Array, " count"], may_skip: bool) -> PyTree:
        """Term i begins at chunk `firsts[i]`."""

        @jax.checkpoint
        def if_used(i: Array) -> PyTree:
            return cond(not may_skip or take_row(firsts, i) < used, lambda: term(i), lambda: zero)

        add = lambda total, i: (jax.tree.map(jnp.add, total, if_used(i)), None)
        turns = jnp.arange(len(firsts), dtype=jnp.int32)
        return matching(lambda mark: lax.scan(add, mark(zero), turns)[0])

    def group(i: Array) -> PyTree:
        numbers = take_row(starts, i) + devices.size * jnp.arange(inner, dtype=jnp.int32)
        places = schedule.place(numbers, chunks)
        return total(lambda turn: terms(draw(take_row(places, turn))), numbers, devices.on_cpu)

    starts = devices.rank() + inner * devices.size * jnp.arange(-(-turns // inner), dtype=jnp.int32)
    return devices.sum(total(group, starts, len(schedule.stops) > 1))


def show_to_checkify(integrand: Integrand, draw: Traced, schedule: Schedule) -> None:
    """Evaluate every point for no result, so that JAX drops the work unless it adds checks to it.

    `checkify` does not enter `in_groups`, and misses a bad index once `vmap` has clamped it.
    """
    if integrand.f.output.has_effects:  # then it is not in groups
        return
    f = integrand.limit or integrand.f  # a cut's `f` need not be sound outside
    chunks = schedule.stops[-1]

    def visit(number: Array) -> None:
        drawn = draw(schedule.place(number, chunks)).drawn
        keys = [as_keys(drawn.key_words.T)] if f.keyed else []
        lax.map(lambda inputs: (f.tree_at(*inputs), None)[1], (jnp.moveaxis(drawn.x, -1, 0), *keys))

    as_constant(lambda: lax.map(visit, jnp.arange(chunks, dtype=jnp.int32)))
