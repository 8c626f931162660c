"""Neyman's allocation (1934): each stratum gets points in proportion to its volume and spread."""

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from .._core.arrays import xp
from .._core.checks import known
from .._core.numerics import divide, frozen, open_unit, real
from .._core.threefry import Words, replicated, uniforms
from ..distributions.reweighted import Numbers
from ..domains import Box
from ..samplers import Stratified
from .devices import Devices
from .integral import Integral
from .supports import Over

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
    sampler: Stratified, integral: Integral, words: Words, n: int, block: int, batch: int
) -> tuple[Stratified, int]:
    """The sampler with Neyman's allocation, and the evaluations that the pilot took."""
    dim, budget = integral.measure.dim, min(n // _PILOT_SHARE, _LARGEST_PILOT)
    if sampler.grid is None and sampler.boxes is None:
        pairs = min(budget // _PILOT_POINTS_PER_STRATUM * (32 if dim == 1 else 2), block // 2)
        sampler = Stratified(sampler.cells_per_axis(dim, pairs), "optimal")
    count, cells = sampler.count(dim, 1), sampler.cells(dim, 1)
    sampler._require_at_least(4 * count, n, "The pilot and the run each need two points a stratum.")
    each = max(budget // count, 2)
    low, size = cells.bounds(np.arange(count, dtype=np.int32))
    u = uniforms(replicated(words, count), dim, np.arange(each, dtype=np.uint32))
    u = real(open_unit(low[..., None] + size[..., None] * u).reshape(dim, -1))

    signs, logs = frozen(Devices().in_batches(_few_columns, integral, u, min(batch, 2048)))
    values = signs * xp.exp(logs - xp.maximum(logs.max(axis=1, keepdims=True), -1e30))
    variances = values.reshape(-1, count, each).var(axis=2)
    spread = xp.sqrt(divide(variances, variances.mean(axis=1, keepdims=True)).sum(axis=0))
    volumes = cells.volumes()
    neyman = divide(volumes * spread, (volumes * spread).sum())
    shares = neyman * (1 - _PROPORTIONAL_SHARE) + volumes * _PROPORTIONAL_SHARE
    sampler = eqx.tree_at(lambda s: s.shares, sampler, shares, is_leaf=lambda x: x is None)
    return sampler, count * each


def _few_columns(integral: Integral, u: Float[Array, "dim n"]) -> tuple[Array, Array]:
    """The signs and logarithms of enough of the weighted columns to guide the allocation."""
    outputs, drawn = integral.integrand.outputs, integral.measure.draw(Numbers(u))
    few = np.s_[: outputs : -(-outputs // 64)]
    if integral.has_black_box:  # the last batch is filled with copies of one point
        drawn = drawn._replace(wanted=(u != xp.roll(u, 1, 1)).any(axis=0) | (u.shape[1] == 1))
    signs, logs = frozen(integral.weigh(drawn)).logarithm()
    return signs[few], logs[few]
