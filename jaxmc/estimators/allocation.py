"""Fitting a stratified sampler to its problem."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from .._checks import known
from .._numerics import divide, frozen, open_unit, power_of_two
from .._threefry import seed, uniforms
from ..domains import Box
from ..samplers import Stratified
from .problem import Over, Pipeline

_PILOT_SHARE = 16  # the pilot takes one evaluation in this many
_LARGEST_PILOT = 2**16
_PILOT_POINTS_PER_STRATUM = 32
_PROPORTIONAL_SHARE = 0.1  # a stratum that looked flat in the pilot may not be


def require_tiling(sampler: Stratified, over: Over) -> None:
    """Boxes are read as parts of the unit cube, so they must tile it or the domain."""
    corners = None if sampler.boxes is None else known(sampler.boxes)
    bounds = known([over.lower, over.upper]) if isinstance(over, Box) else np.zeros(2)
    if corners is None or bounds is None:
        return
    extent = np.stack([corners[0].min(axis=1), corners[1].max(axis=1)])
    domain = np.sort(bounds, axis=0).reshape(2, -1)
    fits = lambda box: box.shape[1] in (1, extent.shape[1]) and np.allclose(extent, box, atol=0)
    if not (fits(domain) or fits(np.array([[0.0], [1.0]]))):
        raise ValueError(
            f"`strata` must tile the domain or the unit cube, but span {extent[0]} to {extent[1]}."
        )


def allocate(
    sampler: Stratified, pipeline: Pipeline, key: PRNGKeyArray, n: int, block: int, batch: int
) -> tuple[Stratified, int]:
    """The sampler with Neyman's allocation, and the evaluations that the pilot took."""
    dim, budget = pipeline.source._dim, min(n // _PILOT_SHARE, _LARGEST_PILOT)
    if sampler.grid is None and sampler.boxes is None:
        pairs = min(budget // _PILOT_POINTS_PER_STRATUM * (32 if dim == 1 else 2), block // 2)
        sampler = Stratified(sampler.cells_per_axis(dim, pairs), "optimal")
    cells = sampler.count(dim, 1)
    sampler._require_at_least(4 * cells, n, "The pilot and the run each need two points a stratum.")
    each = max(budget // cells, 2)
    low, size = sampler.cell_bounds(dim, 1, jnp.arange(cells, dtype=jnp.int32))
    u = uniforms(seed(key), (dim, cells), jnp.arange(each, dtype=jnp.uint32))
    u = open_unit(low[..., None] + size[..., None] * u).reshape(dim, -1)

    def observe(u: Array) -> tuple[Array, Array]:
        weighted = frozen(pipeline.weigh(pipeline.draw(u[:, None]))[0])
        exponent = weighted.exponent()
        values = jnp.nan_to_num(weighted.in_units_of(exponent), nan=0, posinf=0, neginf=0)
        # A few columns are enough to guide the allocation.
        every = -(-pipeline.outputs // 64)
        return values[: pipeline.outputs : every, 0], exponent[: pipeline.outputs : every]

    values, exponents = lax.map(observe, u.T, batch_size=batch)
    values = values * power_of_two(exponents - exponents.max(axis=0, keepdims=True))
    variances = values.reshape(cells, each, -1).var(axis=1)
    spread = jnp.sqrt(divide(variances, variances.mean(axis=0, keepdims=True)).sum(axis=1))
    volumes = size.prod(axis=0)
    neyman = divide(volumes * spread, (volumes * spread).sum())
    shares = lax.stop_gradient(neyman * (1 - _PROPORTIONAL_SHARE) + volumes * _PROPORTIONAL_SHARE)
    return eqx.tree_at(
        lambda s: s.shares, sampler, shares, is_leaf=lambda x: x is None
    ), cells * each
