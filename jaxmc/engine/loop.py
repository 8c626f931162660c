"""The chunk loop that every estimator goes through."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int, PyTree

from .devices import Devices
from .moments import Moments, empty_like, merge
from .progress import Bar
from .schedule import Schedule

# Takes a chunk's number, and whether it is wanted (None if that is certain).
ChunkFunction = Callable[[Int[Array, ""], Bool[Array, ""] | None], PyTree]


def accumulate(
    measure: ChunkFunction,
    schedule: Schedule,
    devices: Devices,
    converged: Callable[[Moments], Bool[Array, ""]] | None = None,
    progress: bool = False,
) -> tuple[Moments, Int[Array, ""]]:
    """Merge the moments of all chunks, stage by stage. Returns them and the last stage run."""
    first = jnp.zeros((), jnp.int32)
    if schedule.stops == (1,) and devices.size == 1 and not progress:
        return measure(first, None), first
    measure = jax.jit(measure)  # traced once, for its shapes and for the loop
    join = lambda a, b: merge(a, b, schedule.layout)
    empty = empty_like(measure.eval_shape(first, None if devices.size == 1 else first == 0))

    def advance(local: Moments, start: Array | int, stop: Array | int) -> Moments:
        def step(turn: Array, local: Moments) -> Moments:
            chunk = start + turn.astype(jnp.int32) * devices.size + devices.rank()
            return join(local, measure(chunk, None if devices.size == 1 else chunk < stop))

        return lax.fori_loop(0, -((start - stop) // devices.size), step, local)

    def pool(local: Moments) -> Moments:
        if devices.size == 1:
            return local
        return lax.scan(lambda a, b: (join(a, b), None), empty, devices.gather(local))[0]

    if len(schedule.stops) == 1 and not progress:
        return pool(advance(empty, 0, schedule.stops[0])), first

    edges = jnp.asarray(np.array((0, *schedule.stops), np.int32))
    bar = Bar([schedule.evaluations(stop) for stop in schedule.stops], " evaluations", devices)

    def run_stage(state: tuple) -> tuple:
        stage, local, _ = state
        local = advance(local, edges[stage], edges[stage + 1])
        done = stage == len(schedule.stops) - 1
        if converged is not None:
            done |= converged(pool(local))
        if progress:
            bar.report(stage, done)
        return stage + 1, local, done

    stages, local, _ = lax.while_loop(lambda s: ~s[2], run_stage, (first, empty, first != 0))
    return pool(local), stages - 1


@jax.custom_batching.custom_vmap
def _largest_in_batch(count: Int[Array, ""]) -> Int[Array, ""]:
    """Under `vmap`, one value for the whole batch, so that a branch on it stays a branch."""
    return count


@_largest_in_batch.def_vmap
def _largest_rule(size: int, batched: list[bool], counts: Array) -> tuple[Array, bool]:
    return _largest_in_batch(counts.max()), False


def differentiable_sum(
    terms: Callable[[Int[Array, ""]], PyTree], most: int, used: Int[Array, ""], devices: Devices
) -> PyTree:
    """The sum of `terms` over the first `used` of `most` chunks, with flat memory in reverse mode.

    Under `vmap` later chunks may be visited too, so `terms` must return zero for them.
    Each chunk is recomputed when its gradient is needed, and a plain sum has no state to keep. The
    loop has two levels, so that its counters are short and rounding errors do not pile up.
    """
    used = _largest_in_batch(used) if most > 1 else jnp.ones((), jnp.int32)
    turns = -(-most // devices.size)
    inner = math.isqrt(turns - 1) + 1
    zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(terms, used))

    def total(term: Callable, count: int, first_chunk: Callable) -> PyTree:
        @jax.checkpoint
        def if_used(i: Array) -> PyTree:
            return lax.cond(first_chunk(i) < used, term, lambda _: zero, first_chunk(i))

        add = lambda total, i: (jax.tree.map(jnp.add, total, if_used(i)), None)
        return lax.scan(add, zero, jnp.arange(count, dtype=jnp.int32))[0]

    def group(start: Array) -> PyTree:
        return total(terms, inner, lambda i: start + i * devices.size)

    stride = inner * devices.size
    return devices.sum(total(group, -(-turns // inner), lambda i: i * stride + devices.rank()))
