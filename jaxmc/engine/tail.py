"""The tail of the weighted values, from a fixed amount of memory.

Points are dealt into bins by their index, and each bin keeps its highest and lowest value. The
largest few bins then stand in for the largest few points, at the cost of one comparison a point.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, UInt32

from .._numerics import divide, floor_power_of_two, real, tiny
from ..samplers import Layout

_BINS_PER_EXTREME = 8  # so that few of the largest points share a bin
_LEAST_EXTREMES = 8


def bins_per_lane(layout: Layout, columns: int) -> int:
    bins = min(2048, max(layout.n // 4, 64), 2**21 // columns)
    return floor_power_of_two(min(bins // layout.lanes, layout.lap, layout.length))


class Extremes(NamedTuple):
    high: Float[Array, "columns lanes bins"]
    low: Float[Array, "columns lanes bins"]

    @staticmethod
    def of(for_high: Array, for_low: Array, first: UInt32[Array, ""], bins: int) -> "Extremes":
        """From values of shape (columns, lanes, width), the first of which has index `first`."""
        columns, lanes, width = for_high.shape

        def deal(values: Array, reduce: Callable, fill: float) -> Array:
            if width < bins:
                start = (first % bins).astype(jnp.int32)
                blank = jnp.full((columns, lanes, bins), fill, values.dtype)
                return lax.dynamic_update_slice_in_dim(blank, values, start, axis=2)
            values = jnp.pad(values, ((0, 0), (0, 0), (0, -width % bins)), constant_values=fill)
            return reduce(values.reshape(columns, lanes, -1, bins), axis=2)

        return Extremes(deal(for_high, jnp.max, -jnp.inf), deal(for_low, jnp.min, jnp.inf))

    def emptied(self) -> "Extremes":
        return Extremes(jnp.full_like(self.high, -jnp.inf), jnp.full_like(self.low, jnp.inf))

    def times(self, power: Float[Array, " columns"]) -> "Extremes":
        power = jnp.maximum(power, tiny())[:, None, None]  # an empty bin must stay infinite
        return Extremes(self.high * power, self.low * power)

    def merge(self, other: "Extremes") -> "Extremes":
        return Extremes(jnp.maximum(self.high, other.high), jnp.minimum(self.low, other.low))

    def distances(self, centre: Float[Array, " columns"]) -> Float[Array, "columns all_bins"]:
        """How far from the centre each bin reaches."""
        centre = centre[:, None, None]
        reach = jnp.maximum(self.high - centre, centre - self.low)
        return jnp.maximum(reach, 0).reshape(len(reach), -1)


def largest_of(distances: Float[Array, "columns bins"]) -> Float[Array, "columns few"]:
    """The distances that make up the tail, in falling order."""
    # The CPU has a fast selection for float32 only, and a few digits are plenty.
    count = distances.shape[1] // _BINS_PER_EXTREME + 1
    return real(lax.top_k(distances.astype(jnp.float32), count)[0])


def landmarks(largest: Float[Array, "columns few"]) -> Float[Array, "columns ranks"]:
    """Those of rank 1, 2, 4 and so on: enough to draw the tail."""
    return largest[:, 2 ** np.arange(largest.shape[1].bit_length(), dtype=np.int32) - 1]


def tail_index(largest: Float[Array, "columns few"]) -> tuple[Array, Array]:
    """The Pareto k of each column, -inf where it has no tail, and the uncertainty of k.

    This is the moment estimator of Dekkers, Einmahl and de Haan (1989), which has a closed form
    and holds for bounded values too. Variance is infinite from k = 1/2.
    """
    logs = jnp.log(jnp.maximum(largest, 1e-30))
    # Ties with the threshold are no part of a tail: they are the zeros of a rare event.
    threshold = jnp.where(logs > logs[:, -1:], logs, jnp.inf).min(axis=1, keepdims=True)
    in_tail = real(logs > threshold)
    excess = jnp.where(logs > threshold, logs - jnp.minimum(threshold, logs), 0.0)
    size = jnp.maximum(in_tail.sum(axis=1), 1)
    first, second = excess.sum(axis=1) / size, (excess * excess).sum(axis=1) / size
    spread = 1 - divide(first * first, second, 1.0)
    visible = (size >= _LEAST_EXTREMES - 1) & (spread > 0)
    return jnp.where(visible, first + 1 - divide(0.5, spread), -jnp.inf), lax.rsqrt(size)
