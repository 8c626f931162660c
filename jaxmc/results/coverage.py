"""Looking for parts of the integral that the proposal can never reach."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._core.arrays import cond, xp
from .._core.numerics import LOG_2, floor_power_of_two, frozen, log_sum_exp, open_unit
from .._core.threefry import Words, uniforms
from ..distributions import AbstractDistribution, AbstractReweighted, Discrete, Reference
from ..distributions.base import over_points, uniform_dim
from ..domains import Box
from ..engine.devices import Devices
from ..engine.integral import Integral
from ..engine.weights import Drawn
from .summary import Summary

_CROWDING = 8  # the power that pushes probes toward the faces of the cube


def misses_mass(
    integral: Integral, words: Words, summary: Summary, log_norm: Array, n: int, batch: int
) -> Bool[Array, ""]:
    """Whether the integral where the proposal is zero would show beside the error.

    Probes come from the whole domain. The integrand is evaluated only if some are uncovered.
    """
    proposal = frozen(integral.measure.source)
    while isinstance(proposal, AbstractReweighted):
        proposal = proposal.base
    shape = proposal.shape
    if not integral.measure.self_normalised:
        reference = frozen(integral.measure.base)
    elif (
        isinstance(proposal, Discrete) or integral.measure.dim < math.prod(shape) or len(shape) > 1
    ):
        return np.False_  # the target lives on the proposal's own set, not in R^d
    else:
        reference = Reference(Box(-math.inf, math.inf, *shape))

    count = floor_power_of_two(min(max(n // 16, 256), 2048))
    u, log_density = _crowded(words, uniform_dim(reference), count)
    x, log_q, in_gap = Devices().in_batches(_probe, (reference, proposal), u, 2048)

    def weigh_gap() -> Bool[Array, ""]:
        probes = Drawn(x, xp.where(in_gap, log_q + log_density, np.inf))
        logs = Devices().in_batches(_weigh, integral, probes, min(batch, 2048))
        missing = log_sum_exp(logs.T) - math.log(count) - log_norm
        return (missing > xp.log(summary.error / 4) + summary.exponent * LOG_2).any()

    return cond(in_gap.any(), weigh_gap, lambda: np.False_)


def _crowded(words: Words, dim: int, count: int) -> tuple[Float[Array, "dim n"], Array]:
    """Points of the cube and their log density. Gaps are mostly at the edges, so half of them have
    one coordinate crowded there."""
    index = np.arange(count, dtype=np.uint32)
    u, chosen = uniforms(words, dim, index), np.arange(dim)[:, None] == index // 2 % dim
    depth = 2 * xp.minimum(u, 1 - u)
    depth = xp.maximum(xp.where(chosen & (index % 2 == 0), depth**_CROWDING, depth), 1e-6)
    crowding = xp.where(chosen, depth, 0.0).sum(axis=0) ** (1 / _CROWDING - 1) / _CROWDING
    return open_unit(xp.where(u < 0.5, depth / 2, 1 - depth / 2)), xp.log((1 + crowding) / 2)


def _probe(pair: tuple[AbstractDistribution, AbstractDistribution], u: Array) -> tuple:
    reference, proposal = pair
    x, log_q = reference.draw_chunk(jnp.asarray(u))
    return x, log_q, over_points(proposal.log_density)(x) == -np.inf


def _weigh(integral: Integral, probes: Drawn) -> Array:
    return integral.weigh(probes).logarithm()[1][: integral.integrand.outputs]
