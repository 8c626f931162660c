"""The term that a cut's moving edge adds to a derivative.

By the Reynolds transport theorem it is an integral over the surface g = 0, of the integrand times
the surface's speed. That is estimated on lines, which are traced only if the edge does move.
"""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree, UInt32

from .._core.groups import ANY_BATCH, in_groups
from .._core.numerics import frozen, real
from .._core.refusal import refuse_zero_derivative
from ..samplers import Layout
from ..samplers.base import LONGEST_LAP
from .crossings import Crossings, crossings
from .devices import Devices
from .masking import standing_in
from .replay import Replay, products, sum_chunks
from .schedule import Schedule, chunk_width

_GRID_POINTS = (4, 8)  # for each point of the run. With more axes, fewer lines meet the edge
_GRID = (16, 1024)  # the fewest and the most on one line
_SECOND_ORDER = (
    "The edge of a `cut` has a first derivative only. For a second, take differences of gradients, "
    "or move the parameter into the distribution of an `expectation`."
)

Sums = tuple[Array, Array]  # of the columns, and of the residuals' products


def line_sizes(schedule: Schedule, dim: int) -> tuple[int, float, int]:
    """The points on each line's grid, the lines for each point of the run, and those in a chunk.

    With few axes few lines are needed, so each is searched more finely.
    """
    n, points = schedule.layout.n, schedule.width * schedule.layout.lanes
    grid = 2 * int(np.clip(n ** (1 / (1 + min(dim, 4))), *_GRID) / 2)
    share = float(np.clip(dim / 4, *_GRID_POINTS)) / grid
    return grid, share, chunk_width(_most_lines(n, share), max(points * _GRID[0] // (2 * grid), 1))


def _most_lines(n: int, share: float) -> int:
    return min(math.ceil(n * share), LONGEST_LAP)


def with_surface(
    sums: Sums, replay: Replay, schedule: Schedule, devices: Devices, covariance: bool
) -> Sums:
    """The same sums, whose derivative has the surface's term too."""
    if (edge := replay.edge) is None:
        return sums
    lines = _most_lines(schedule.layout.n, edge.share)
    chunks = -(-lines // edge.width)
    stops = (chunks,) if len(schedule.stops) == 1 else (0, chunks)  # a run may have ended early
    rest = frozen(replay._replace(draw=None, weigh=None, edge=edge._replace(at_edge=None)))  # type: ignore[arg-type]
    how = dict(schedule=Schedule(Layout(lines), edge.width, stops), devices=devices)
    return _with_surface(sums, edge.at_edge, rest, covariance=covariance, **how)


@eqx.filter_custom_jvp
def _with_surface(sums: Sums, at_edge: Any, replay: Replay, **_: Any) -> Sums:
    return sums


@_with_surface.def_jvp
def _with_surface_jvp(primals: tuple, tangents: tuple, **static: Any) -> tuple[Sums, Sums]:
    (sums, at_edge, replay), (d_sums, d_at_edge, _) = primals, tangents
    # A second derivative in the edge would miss a term, whatever the first one was in.
    in_edge = _one_unless_moved(at_edge)
    dots = [
        jnp.zeros_like(s) if d is None else d * in_edge for s, d in zip(sums, d_sums, strict=True)
    ]
    if jax.tree.leaves(d_at_edge):
        summed = lambda at_edge: _surface_sums(at_edge, frozen(replay), **static)
        _, more = eqx.filter_jvp(summed, (frozen(at_edge),), (d_at_edge,))
        in_any = _one_unless_moved((sums, at_edge))
        dots = [
            d if extra is None else d + extra * in_any for d, extra in zip(dots, more, strict=True)
        ]
    return _with_surface(*primals, **static), (dots[0], dots[1])


def _one_unless_moved(tree: PyTree) -> Array:
    inputs = list(filter(eqx.is_inexact_array, jax.tree.leaves(tree)))
    return refuse_zero_derivative(jnp.asarray(real(1.0)), inputs, _SECOND_ORDER)


def _surface_sums(
    at_edge: Any, replay: Replay, schedule: Schedule, devices: Devices, covariance: bool
) -> Sums:
    """Sums over the crossings, of which only the derivatives mean anything."""
    edge, fixed, outputs = replay.edge, frozen(at_edge), len(replay.coefficients)
    assert edge is not None
    lines = jnp.minimum(jnp.ceil(replay.n * edge.share), schedule.layout.n)

    @jax.jit  # so that it is traced once
    def found(place: UInt32[Array, "3"]) -> tuple[Crossings, Array]:
        index = place[1] + jnp.arange(edge.width, dtype=jnp.uint32)
        met = crossings(edge, index)
        exists = jnp.tile((index < lines.astype(np.uint32)) & (place[2] > 0), 2) & (met.weight != 0)

        def weigh(is_wanted: Array, u: Array) -> tuple[Array, Array]:
            _, weighted = fixed((u, met.words, is_wanted))
            counts = weighted.finite().all(axis=0) & is_wanted
            return is_wanted & ~counts, weighted.only(counts[None]).in_units_of(replay.exponent)

        return met, lax.scan(weigh, exists, jnp.stack([met.u, met.deeper]))[1].sum(axis=0)

    def terms(crossed: tuple[Crossings, Array]) -> Sums:
        (u, _, words, is_active, weight), inside = crossed
        is_f, live = np.arange(len(inside))[:, None] < outputs, (inside[:outputs] != 0).any(axis=0)
        closed_over, (u, words) = standing_in(live, at_edge.closed_over, [u, words])
        limits, _ = at_edge.closing_over(closed_over)((u, words, live))
        limit = jnp.where(is_active & live[None], limits, 0.0).sum(axis=0)
        share = (-limit * jnp.where(live, weight / lines, 0.0))[None]
        mean = replay.residual(replay.centre[:, None])
        second = lambda w: products(replay.residual(w) - mean, share, covariance)
        jump = jnp.where(is_f, inside, 0.0)
        return (jump * share).sum(axis=1), second(inside) - second(inside - jump)

    chunks = jnp.ceil(lines / edge.width).astype(np.int32)
    # As one primitive it is not taken apart for each derivative, which halves the time to trace.
    whole = lambda place: in_groups(lambda: found(place), ANY_BATCH, freeze=True)
    return sum_chunks(terms, whole, chunks, 0, schedule, devices)
