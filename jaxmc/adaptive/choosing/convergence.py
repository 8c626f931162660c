"""Predicting a long lattice's error from how a short one converges.

A run of 2^k points of a lattice is 2 shifted lattices of half the size, 4 of a quarter, and so on.
So the means of its blocks show the error at several sizes.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from ..._core.arrays import take, xp
from ..._core.numerics import clip, epsilon, matmul, real
from ..constants import BLOCKS, FASTEST_RATE, LONGEST_LATTICE, PERSISTENCE, RATE_NOISE, SURE_GAIN

_COUNTS = np.array([2, 4, 8, 16, 32])
_JOINED = np.array([1, 1, 2, 2, 4])  # how many of so many pilots make a whole lattice


class Prediction(NamedTuple):
    """Variances of one lattice's mean, as seen and as predicted."""

    observed: Float[Array, " columns"]  # at a quarter of the points so far
    likely: Float[Array, " columns"]  # at the final length
    hoped: Float[Array, " columns"]  # the same, if the latest rate is no fluke


def _contrasts(joined: int) -> np.ndarray:
    """For each count of blocks, the deviations of their means from the mean of all."""
    used = joined * BLOCKS
    parts = [np.repeat(np.eye(k) - 1 / k, used // k, axis=0) * k / used for k in _COUNTS]
    return np.pad(np.hstack(parts), ((0, LONGEST_LATTICE * BLOCKS - used), (0, 0)))


_CONTRASTS = np.stack([_contrasts(joined) for joined in _JOINED])
# The logarithm of a variance from two values is too low on average, so that one is doubled.
_POOLING = np.repeat(np.diag((1 + (_COUNTS == 2)) / (_COUNTS - 1)), _COUNTS, axis=0)


def predict(
    means: Float[Array, "columns blocks"],
    variance: Float[Array, " columns"],
    pilots: Int[Array, ""],
    size: int,
    length: int,
) -> Prediction:
    """Predict the variance of a lattice of this `length`.

    It goes by the block `means` of so many `pilots` of this `size`, and one point's `variance`.
    """
    deviations = matmul(means - means[:, :1], take(real(_CONTRASTS), pilots))
    variances = matmul(deviations**2, real(_POOLING)) + epsilon() ** 2
    logs, log_variance = xp.log(variances), xp.log(variance + epsilon() ** 2)

    def extrapolate(levels: slice, doubt: float) -> Array:
        counts = np.log(_COUNTS[levels])
        offsets, level = counts - counts.mean(), logs[:, levels].mean(axis=1)
        log_size = take(real(np.log(size * _JOINED) - counts.mean()), pilots)
        latest = matmul(logs[:, levels], real(offsets / (offsets @ offsets)))
        overall = 1 + PERSISTENCE * ((log_variance - level) / log_size - 1)
        rate = clip(xp.maximum(overall, latest - doubt), 1, FASTEST_RATE)
        # A small gain on independent points is mostly noise, so it counts for less.
        gain = log_variance - level - log_size + (rate - 1) * (math.log(length) - log_size)
        return xp.exp(log_variance - gain**3 / (gain**2 + SURE_GAIN**2)) / float(length)

    likely = extrapolate(np.s_[1:], RATE_NOISE)
    return Prediction(variances[:, 1], likely, xp.minimum(likely, extrapolate(np.s_[:-1], 0)))
