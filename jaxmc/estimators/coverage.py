"""Looking for parts of the integral that the proposal can never reach."""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import logsumexp
from jaxtyping import Array, Bool, PRNGKeyArray

from .._numerics import LOG_2, floor_power_of_two, frozen, open_unit
from .._threefry import seed, substream, uniforms
from ..distributions import AbstractReweighted, Discrete, Reference, Unnormalized
from ..distributions.base import over_points
from ..distributions.vegas import base_of
from ..domains import Box
from .problem import Drawn, Pipeline
from .summary import Summary

_CROWDING = 8  # the power that pushes probes toward the faces of the cube
_PROBE_STREAM = 2**31 + 1  # far from any lap's number


def misses_mass(
    pipeline: Pipeline, key: PRNGKeyArray, summary: Summary, log_norm: Array, n: int, batch: int
) -> Bool[Array, ""]:
    """Whether the integral where the proposal is zero would show beside the error.

    Probes come from the whole domain. The integrand is evaluated only if some are uncovered.
    """
    proposal = frozen(pipeline.source)
    while isinstance(proposal, AbstractReweighted):
        proposal = proposal.base
    if not isinstance(pipeline.over, Unnormalized):
        reference = frozen(base_of(pipeline.over))
    elif (
        isinstance(proposal, Discrete)
        or proposal._dim < math.prod(proposal.shape)
        or len(proposal.shape) > 1
    ):
        return jnp.array(False)  # the target lives on the proposal's own set, not in R^d
    else:
        reference = Reference(Box(-math.inf, math.inf, *proposal.shape))

    count = floor_power_of_two(min(max(n // 16, 256), 2048))
    index = jnp.arange(count, dtype=jnp.uint32)
    u = uniforms(substream(seed(key), _PROBE_STREAM), (reference._dim,), index)
    # Gaps are mostly at the edges, so half the probes have one coordinate crowded there.
    chosen = jnp.arange(len(u), dtype=jnp.uint32)[:, None] == (index // 2 % len(u))[None]
    depth = 2 * jnp.minimum(u, 1 - u)
    depth = jnp.where(chosen & (index % 2 == 0)[None], depth**_CROWDING, depth)
    depth = jnp.maximum(depth, 1e-6)
    crowding = jnp.where(chosen, depth, 0.0).sum(axis=0) ** (1 / _CROWDING - 1) / _CROWDING
    x, log_q = reference._draw(open_unit(jnp.where(u < 0.5, depth / 2, 1 - depth / 2)))
    log_q += jnp.log((1 + crowding) / 2)
    in_gap = over_points(proposal.log_density)(x) == -jnp.inf

    def weigh_gap() -> Bool[Array, ""]:
        def log_mass(probes: Drawn) -> Array:
            _, logs = pipeline.weigh(probes)[0].logarithm()
            return logsumexp(logs[: pipeline.outputs], axis=1)

        size = floor_power_of_two(min(batch, count))
        in_batches = lambda a: jnp.moveaxis(a.reshape(*a.shape[:-1], -1, size), -2, 0)
        probes = jax.tree.map(in_batches, Drawn(x, jnp.where(in_gap, log_q, jnp.inf)))
        missing = logsumexp(lax.map(log_mass, probes), axis=0) - math.log(count) - log_norm
        return (missing > jnp.log(summary.error / 4) + summary.exponent * LOG_2).any()

    return lax.cond(in_gap.any(), weigh_gap, lambda: jnp.array(False))
