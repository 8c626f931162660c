"""The most extreme weighted values, from a fixed amount of memory.

Points are dealt into bins by their index, and each bin keeps its highest value and its highest
negated value. The largest few bins then stand in for the largest few points, at the cost of one
comparison a point.
"""

import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, UInt32

from .._core.arrays import in_jax, put, stacked, typed_alike, xp
from .._core.numerics import floor_power_of_two, power_of_two, tiny
from ..samplers import Layout

Extremes = Float[Array, "*parts 2 columns replicates members bins"]


def most_bins(lanes: int, columns: int) -> int:
    return floor_power_of_two(min(2048, 2**21 // columns) // floor_power_of_two(lanes))


def bins_per_lane(layout: Layout, columns: int) -> int:
    wanted = min(2048, max(layout.n // 4, 64), 2**21 // columns) // layout.lanes
    return floor_power_of_two(min(wanted, layout.lap, layout.length))


def deal(
    held: Extremes,
    w: Float[Array, "columns replicates members width"],
    exists: Bool[Array, " width"],
    first: UInt32[Array, ""],
) -> Extremes:
    """Add a chunk, whose first position has index `first`."""
    bins, width = held.shape[-1], len(exists)
    each = [xp.where(exists.reshape(1, 1, 1, -1), signed, -np.inf) for signed in (w, -w)]
    if width >= bins:
        padding = [(0, 0)] * 3 + [(0, -width % bins)]
        folded = [fold(xp.pad(side, padding, constant_values=-np.inf), bins) for side in each]
        return xp.maximum(held, stacked(*folded))
    both = stacked(*each)
    start = (first % bins).astype(np.int32)
    if not in_jax(held):
        return put(held, (part := np.s_[..., start : start + width]), np.maximum(both, held[part]))
    both = xp.maximum(both, lax.dynamic_slice_in_dim(held, start, width, axis=4))
    held, both = typed_alike(held, both)
    return lax.dynamic_update_slice_in_dim(held, both, start, axis=4)


def fold(extremes: Extremes, bins: int) -> Extremes:
    """What fewer bins would have held."""
    return extremes.reshape(*extremes.shape[:-1], -1, bins).max(axis=-2)


def rescaled(extremes: Extremes, shift: Float[Array, "*parts columns #replicates"]) -> Extremes:
    power = xp.maximum(power_of_two(shift), tiny())  # an empty bin must stay infinite
    return extremes * power[..., None, :, :, None, None]
