"""Visiting a run's points again, for plain sums that JAX can differentiate."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from .._core.arrays import cond, largest_in_batch, matching, take_row
from .._core.groups import Room
from .._core.numerics import matmul
from .._core.sums import sums_of_products
from .._core.traces.traced import Traced
from ..samplers import Layout
from .crossings import Edge
from .devices import Devices
from .schedule import Schedule
from .sweep import drawing


class Replay(NamedTuple):
    """What the sums need. The two functions hold every traced value as a leaf."""

    draw: Callable  # place -> Chunk
    weigh: Traced  # for `weigh_masked`
    layout: Layout
    exponent: Float[Array, " columns"]
    means: Float[Array, "columns replicates"]
    spare: Float[Array, " columns"] | None  # a baseline from other points, if these give none
    coefficients: Float[Array, "outputs auxiliary"]
    n: Float[Array, ""]
    chunks: Int[Array, ""]
    may_overflow: bool
    pathwise: bool
    ahead: int  # as in `Job`
    room: Room
    edge: Edge | None  # of a cut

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
    terms: Callable,
    draw: Callable,
    chunks: Int[Array, ""],
    ahead: int,
    schedule: Schedule,
    devices: Devices,
) -> PyTree:
    """The sum of `terms` of what is drawn for so many `chunks`, with flat memory in reverse mode.

    Later chunks may be visited too, and have no positions.
    Each chunk is recomputed when its gradient is needed, and a plain sum has no state to keep. The
    loop has two levels, so that its counters are short and rounding errors do not pile up.
    """
    most = schedule.stops[-1]
    used = largest_in_batch(chunks) if most > 1 else jnp.ones((), jnp.int32)
    turns = -(-most // devices.size)
    inner = min(math.isqrt(turns - 1) + 1, ahead or turns)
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
        chunk_at = drawing(draw, schedule.place(numbers, chunks), bool(ahead))
        return total(lambda turn: terms(chunk_at(turn)), numbers, devices.on_cpu)

    starts = devices.rank() + inner * devices.size * jnp.arange(-(-turns // inner), dtype=jnp.int32)
    return devices.sum(total(group, starts, len(schedule.stops) > 1))
