"""A sampler's points in one array, for code that weighs them all alike."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .base import AbstractSampler, AbstractStream, Layout
from .stratified import Stratified


def require_sampler(sampler: object) -> None:
    if not isinstance(sampler, AbstractSampler):
        raise TypeError(f"`sampler` must be an instance such as `jaxmc.Sobol()`, not {sampler!r}.")


def points_of(
    sampler: AbstractSampler, key: PRNGKeyArray, dim: int, n: int
) -> Float[Array, "dim n"]:
    """Exactly `n` points, one replicate after another. The last may be cut short."""
    layout = _holding(sampler, dim, n)
    if isinstance(sampler, Stratified):
        sampler.require_equal_weights(dim, layout, n)
    width = min(layout.lap, layout.length)
    stream, index = sampler.stream(key, layout, dim, width), jnp.arange(width, dtype=jnp.uint32)
    laps = [stream(np.uint32(lap), index) for lap in range(-(-layout.length // width))]
    u = jnp.concatenate(laps, axis=2)[..., : layout.length].reshape(dim, -1)[:, :n]
    u, log_density = stream.warp(u) if isinstance(stream, AbstractStream) else (u, None)
    if log_density is not None:
        raise ValueError(
            "This `sampler` gives its points unequal weights, so they are no sample. For a "
            '`Lattice`, use `periodize="tent"`.'
        )
    return u


def _holding(sampler: AbstractSampler, dim: int, n: int) -> Layout:
    """A layout of at least `n` points. A sampler may round its budget down."""
    budget = n
    while (layout := sampler.layout(budget, dim, budget)).n < n:
        # The next layout may be far off, where each replicate has a power of two of points.
        if (budget := budget + max(n - layout.n, (budget - n) // 64)) > 4 * n:
            raise ValueError(f"This `sampler` cannot lay out {n} points.")
    return layout
