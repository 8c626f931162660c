"""Evaluating a chunk on an accelerator, so that its points never reach memory.

A compiler fuses generating, mapping and `f` into one kernel only if nothing else reads the points,
and nothing reshapes them. So a chunk is a batch of narrow tiles, and only values are joined.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree, UInt32

from .._core.tables import one_point

TILE = 128  # a TPU's lanes, and one run of Sobol points


def as_tiles(rows: Array) -> Array:
    """The last axis as two, which fill a TPU's registers where one would not."""
    return rows.reshape(*rows.shape[:-1], -1, math.gcd(rows.shape[-1], TILE))


def in_tiles(evaluate: Callable, place: UInt32[Array, "3"], width: int, tile: int = TILE) -> PyTree:
    """Evaluate a chunk tile by tile. A leaf of the result is a scalar, or has points or positions
    last."""
    if width % tile:
        return evaluate(width, place)
    lap, first, count = place
    starts = tile * jnp.arange(width // tile, dtype=jnp.uint32)
    counts = count - jnp.minimum(starts, count)
    tiles = jax.vmap(lambda start, count: evaluate(tile, (lap, first + start, count)))(
        starts, counts
    )

    def joined(leaf: Array) -> Array:
        if leaf.ndim == 1:
            return leaf[0]
        by_lane = leaf.reshape(*leaf.shape[:-1], -1, tile)
        return jnp.moveaxis(by_lane, 0, -2).reshape(*leaf.shape[1:-1], -1)

    return jax.tree.map(joined, tiles)


def redrawn(
    draw: Callable, places: UInt32[Array, "turns 3"], chosen: Int[Array, "turns few"], width: int
) -> Float[Array, "*point n"]:
    """A few points of each chunk, from their numbers within it."""

    def one(place: Array, number: Array) -> Array:
        lane, offset = jnp.divmod(number.astype(jnp.uint32), np.uint32(width))
        return one_point(draw(1, (place[0], place[1] + offset, np.uint32(1))).drawn.x, lane)

    return jax.vmap(one, out_axes=-1)(jnp.repeat(places, chosen.shape[1], 0), chosen.ravel())
