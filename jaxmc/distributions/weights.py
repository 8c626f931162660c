"""Importance weights, made fit for estimating a proposal's parameters."""

import math

import numpy as np
from jaxtyping import Array, Float, Int

from .._core.arrays import in_jax, xp
from .._core.numerics import divide, faint_exp, real
from .._core.tables import top_k

_LOG_HEADROOM = math.log(8)  # so that truncation leaves a healthy sample as it is
_GOLDEN = (5**0.5 - 1) / 2


def effective_size(weights: Float[Array, " n"]) -> Float[Array, ""]:
    """Kish's effective sample size."""
    return divide(weights.sum() ** 2, (weights**2).sum())


def truncation_level(log_weights: Float[Array, "k n"], best: int) -> Float[Array, "k 1"]:
    """The log weight to truncate at, so that about `best` points count fully.

    Going by rank copes with weights that span thousands of orders of magnitude.
    """
    top = (
        top_k(log_weights, best)[0]
        if in_jax(log_weights)
        else np.sort(log_weights)[:, ::-1][:, :best]
    )
    last = xp.where(top > -np.inf, top, top[:, :1]).min(axis=1, keepdims=True)
    return xp.maximum(last, -1e30) + _LOG_HEADROOM


def truncated_weights(log_weights: Float[Array, " n"]) -> Float[Array, " n"]:
    """Weights that sum to 1, with none so large that it alone decides a fit (Ionides, 2008;
    Koblents and Míguez, 2015)."""
    level = truncation_level(log_weights[None], math.isqrt(len(log_weights)) // 2 + 1)[0]
    weights = faint_exp(xp.minimum(log_weights - level, 0))
    return divide(weights, weights.sum())


def priority_sample(
    weights: Float[Array, " n"], count: int
) -> tuple[Int[Array, " count"], Float[Array, " count"]]:
    """The places of so many distinct points, and their new weights, which sum to 1 (Duffield,
    Lund and Thorup, 2007)."""
    uniform = real((np.arange(len(weights)) * _GOLDEN + 0.5 / len(weights)) % 1)
    priorities, places = top_k(weights / uniform, count)
    kept = xp.where(weights[places] > 0, xp.maximum(weights[places], priorities[-1]), 0.0)
    return places, divide(kept, kept.sum())
