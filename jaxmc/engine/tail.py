"""The tail of the weighted values, from a fixed amount of memory.

Points are dealt into bins by their index, and each bin keeps its highest value and its highest
negated value. The largest few bins then stand in for the largest few points, at the cost of one
comparison a point. The tail's index is the Pareto k of Vehtari, Simpson, Gelman, Yao and Gabry
(2024).
"""

from typing import NamedTuple

import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, UInt32

from .._core.arrays import in_jax, put, stacked, typed_alike, xp
from .._core.numerics import clip, divide, floor_power_of_two, power_of_two, real, tiny
from .._core.tables import top_k
from ..samplers import Layout
from .moments import Moments

MANY_CARRIERS = 50  # if this many points share the variance, its tail does not matter
_BINS_PER_EXTREME = 8  # so that few of the largest points share a bin
_LEAST_EXTREMES = 8
_STEADY_RANK = 16  # the largest value is mostly luck, and this one is not
_LEVEL = 0.05  # values this near one another are on one level of a step
_MOST_UNSEEN = 5e-3  # a smaller share of the integral is left to the error bar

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


class Tail(NamedTuple):
    largest: Float[Array, "columns few"]  # distances from the mean, in falling order
    pareto_k: Float[Array, " columns"]
    carriers: Float[Array, " columns"]  # about how many points carry the variance
    unseen: Float[Array, " columns"]  # the mean's part beyond a run's usual largest value
    heavy: Bool[Array, " columns"]


def examine(
    moments: Moments, extremes: Extremes, layout: Layout, epsilon: float, floored: bool
) -> Tail:
    """`floored` says that the error bar will allow for what is `unseen`."""
    high, negated_low = extremes
    centre, n = moments.mean.mean(axis=1), moments.positions[0, 0] * layout.lanes
    middle = centre[:, None, None, None]
    distances = xp.maximum(xp.maximum(high - middle, middle + negated_low), 0).reshape(
        len(high), -1
    )
    largest, _ = top_k(distances, distances.shape[1] // _BINS_PER_EXTREME + 1)
    pareto_k, doubt = _pareto_k(largest)
    variance = moments.square.mean(axis=1) - centre**2
    if layout.error_from == "points":
        variance = moments.variance.mean(axis=1)
    carriers = xp.maximum(divide(n * variance, largest[:, 0] ** 2, np.inf), 1)
    noticeable = largest[:, 0] > 64 * epsilon * xp.abs(centre)
    k, rank = clip(pareto_k, 0, 0.9), min(_STEADY_RANK, largest.shape[1])
    unseen = largest[:, rank - 1] * rank**k * k / (1 - k) / n
    matters = (unseen > _MOST_UNSEEN * moments.magnitude.mean(axis=1)) | (pareto_k > 0.95)
    heavy = (
        (pareto_k > 0.5 + doubt)
        & (carriers < MANY_CARRIERS)
        & noticeable
        & (matters | (not floored))
    )
    return Tail(largest, pareto_k, carriers, unseen, heavy)


def landmarks(largest: Float[Array, "columns few"]) -> Float[Array, "columns ranks"]:
    """Those of rank 1, 2, 4 and so on: enough to draw the tail."""
    return largest[:, 2 ** np.arange(largest.shape[1].bit_length(), dtype=np.int32) - 1]


def _pareto_k(largest: Float[Array, "columns few"]) -> tuple[Array, Array]:
    """The Pareto k of each column, -inf where it has no tail, and the uncertainty of k.

    This is the moment estimator of Dekkers, Einmahl and de Haan (1989), which has a closed form
    and holds for bounded values too. Variance is infinite from k = 1/2.
    """
    logs = xp.log(xp.maximum(largest, 1e-30))
    # Ties with the threshold are no part of a tail: they are the zeros of a rare event.
    floor = xp.maximum(logs[:, -1:], _below_step(logs))
    threshold = xp.where(logs > floor, logs, np.inf).min(axis=1, keepdims=True)
    in_tail = real(logs > threshold)
    excess = xp.where(logs > threshold, logs - xp.minimum(threshold, logs), 0.0)
    size = xp.maximum(in_tail.sum(axis=1), 1)
    first, second = excess.sum(axis=1) / size, (excess * excess).sum(axis=1) / size
    spread = 1 - divide(first * first, second, 1.0)
    visible = (size >= _LEAST_EXTREMES - 1) & (spread > 0)
    return xp.where(visible, first + 1 - divide(0.5, spread), -np.inf), size**-0.5


def _below_step(logs: Float[Array, "columns few"]) -> Float[Array, "columns 1"]:
    """The top of the lower level, if a step parts the values. Weights blur each level.

    In a power law each gap times its rank has the same mean (Rényi, 1953), so none is most of
    their sum. A few values above such a gap may still be the start of a tail, unless they agree.
    """
    ranks = real(np.arange(1, logs.shape[1]))[None]
    gaps = ranks * (logs[:, :-1] - logs[:, 1:])
    agree = (ranks > 1) & (logs[:, :1] - logs[:, :-1] < _LEVEL * (ranks - 1))
    is_step = (2 * gaps > gaps.sum(axis=1, keepdims=True)) & (agree | (ranks >= _LEAST_EXTREMES))
    return xp.where(is_step, logs[:, 1:], -np.inf).max(axis=1, keepdims=True, initial=-np.inf)
