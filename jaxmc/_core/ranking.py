"""The largest few of many values."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .arrays import in_jax, matching
from .platform import on_tpu_or_not

_LONGEST_NATIVE = 1024  # the TPU compiler takes seconds, up to a minute, over each longer sort


def top_k(rows: Any, count: int) -> tuple[Any, Any]:
    """The largest values along the last axis in falling order, and their places."""
    if not in_jax(rows):
        places = np.argpartition(-rows, count - 1)[..., :count]
        places = np.take_along_axis(places, np.argsort(-np.take_along_axis(rows, places, -1)), -1)
        return np.take_along_axis(rows, places, -1), places
    keys = rows.astype(jnp.float32)  # a CPU selects only these quickly, and a few digits are plenty

    def native() -> tuple[Array, Array]:
        values, places = lax.top_k(keys, count)
        # XLA sorts everything instead if it merges a later slice into this one. A barrier on both
        # results would crash its compiler on a mesh.
        return lax.optimization_barrier(values), places

    looped = lambda: tuple(part[..., :count] for part in bitonic_sort(keys))
    values, places = (
        native() if rows.shape[-1] <= _LONGEST_NATIVE else on_tpu_or_not(looped, native)
    )
    return values.astype(rows.dtype), places


@jax.jit
def bitonic_sort(rows: Float[Array, "*batch n"]) -> tuple[Array, Int[Array, "*batch n"]]:
    """Falling values and their places, by Batcher's network (1968) as one short loop."""
    n, levels = rows.shape[-1], (rows.shape[-1] - 1).bit_length()
    rows = jnp.pad(rows, [(0, 0)] * (rows.ndim - 1) + [(0, 2**levels - n)], constant_values=-np.inf)
    own = lax.broadcasted_iota(np.int32, rows.shape, rows.ndim - 1)

    def exchange(state: tuple[Array, Array], sizes: Array) -> tuple[Array, Array]:
        block, gap = sizes
        is_first = own & gap == 0
        partner = lambda a: jnp.where(is_first, jnp.roll(a, -gap, -1), jnp.roll(a, gap, -1))
        (value, place), (other, other_place) = state, map(partner, state)
        leads = (value > other) | (~(value < other) & (place < other_place))
        stays = leads == (is_first == (own & block == 0))
        return jnp.where(stays, value, other), jnp.where(stays, place, other_place)

    steps = np.int32([(2 << i, 1 << j) for i in range(levels) for j in range(i, -1, -1)]).reshape(
        -1, 2
    )
    loop = lambda mark: lax.scan(
        lambda s, z: (mark(exchange(s, z)), None), mark((rows, own)), steps
    )
    values, places = matching(loop)[0]
    return values[..., :n], jnp.minimum(places[..., :n], n - 1)
