"""Where lines through the unit cube cross the edge of a cut.

Lines run parallel to an axis. Each is searched on a randomly shifted grid, and a random pair of its
crossings is then bisected. A sliver that is thinner than the grid's step is seldom met, and counts
for as much more (Horvitz and Thompson, 1952), so it adds no bias.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, UInt32

from .._core.arrays import repeat
from .._core.normal import normal_cdf, normal_quantile
from .._core.numerics import LOG_2PI, clip, divide, epsilon, open_unit, real
from .._core.threefry import Words, substream, threefry, uniforms
from .._core.traces.traced import Traced
from ..samplers.lattice import NAMES, shifted_lattices

_BISECTIONS = 16  # of a grid's step, which is about all that float32 resolves
_LARGEST_JUMP = 0.01  # of g, over its slope in probit space. Rounding makes smaller ones
_FURTHER = 256  # times the last bracket, which shows whether g is continuous there
_OFF_FACE = 2  # epsilons, at which a line ends


class Start(NamedTuple):
    """A point on each line, and the cell about it in which the map to points is continuous.

    A line has the cell's own coordinates v, which stand for the numbers `low + width * v`.
    """

    v: Float[Array, "dim n"]
    low: Float[Array, "dim n"]
    width: Float[Array, "dim n"]


class Edge(NamedTuple):
    """A cut, as functions of numbers in the unit cube and of the words of their keys.

    Attributes:
        start: From so many `rows` of uniform numbers to a `Start`.
        limits: The limit-state function, with its derivative in the numbers, and the density that
            the starts have there, or None if it is uniform.
        at_edge: The limit-state function with its derivative in what it closes over, and the
            weighted columns with no cut. It also takes which points a black box is to be called at.
        grid: The points at which each line is searched.
        share: The lines for each point of the run.
        width: The lines in a chunk. The functions take two points on each.
    """

    start: Traced
    limits: Traced
    at_edge: Traced
    seed: Words
    rows: int
    grid: int
    share: float
    width: int


class Crossings(NamedTuple):
    """Two for each line, as seen from just inside.

    Attributes:
        deeper: The numbers a little further in, where rounding cannot have put `f` outside.
        is_active: Which of the conditions changes sign there.
        weight: The volume that the cut loses as that condition grows. It is 0 if there is none.
    """

    u: Float[Array, "dim n"]
    deeper: Float[Array, "dim n"]
    words: UInt32[Array, "2 n"]
    is_active: Bool[Array, "conditions n"]
    weight: Float[Array, " n"]


def crossings(edge: Edge, index: UInt32[Array, " width"]) -> Crossings:
    """Those of the lines with these numbers. Their mean over lines is the surface integral's."""
    twice = lambda rows: jnp.concatenate([rows, rows], axis=-1)
    dim = len(jax.eval_shape(edge.start, jnp.zeros((edge.rows, len(index)))).v)
    numbers, axis = _line_numbers(edge, index, dim)
    start = edge.start(numbers[1:])
    words = jnp.stack(threefry(substream(edge.seed, 2), (index, index)))
    is_along = jnp.arange(dim, dtype=axis.dtype)[:, None] == axis[None]
    along = lambda rows, is_along=is_along: jnp.where(is_along, rows, 0.0).sum(axis=0)
    end = jnp.minimum(_OFF_FACE * epsilon() / along(start.width), 0.25)
    steps = real(np.arange(-1, edge.grid + 1))[:, None] + along(start.v)[None] * edge.grid % 1
    grid = clip(steps / edge.grid, end[None], 1 - end[None])

    (v, low, width), words, is_along = map(twice, start), twice(words), twice(is_along)
    moved = lambda t: jnp.where(is_along, t[None], v)
    numbers_at = lambda v: open_unit(low + width * v)
    limits_at = lambda v: edge.limits((numbers_at(v), words))

    def look(t: Array) -> tuple[Array, Array | None]:
        limits, density = limits_at(moved(t))
        return (limits < 0).all(axis=0), density

    seen = lax.map(look, grid.reshape(-1, 2 * len(index)))
    is_inside, density = jax.tree.map(lambda rows: rows.reshape(grid.shape), seen)
    inner, outer, exists, pairs = _bracket(grid, is_inside, numbers[0])
    inner, outer = _bisect(lambda t: look(t)[0], inner, outer)

    length = jnp.abs(jnp.subtract(*jnp.split(inner + outer, 2))) / 2
    chance = jnp.where(jnp.split(exists, 2)[1], jnp.minimum(edge.grid * length, 1), 1.0)
    if density is not None:  # a grid through the start is as likely as all its points together
        chance *= density[1:-1].mean(axis=0)
    is_active, slope = _slope(lambda v: limits_at(v)[0], moved, inner, outer, is_along)
    weight = jnp.where(exists, divide(dim * twice(divide(pairs, chance)), slope), 0.0)
    deeper = open_unit(inner - _FURTHER * (outer - inner))
    return Crossings(numbers_at(moved(inner)), numbers_at(moved(deeper)), words, is_active, weight)


def _line_numbers(edge: Edge, index: Array, dim: int) -> tuple[Array, UInt32[Array, " width"]]:
    """Uniform numbers for each line, and its axis. Each axis has its own shift of one lattice."""
    rows, dim = edge.rows + 1, np.uint32(dim)
    axis = (index + edge.seed[1] % dim) % dim
    lattice = shifted_lattices(edge.seed, rows, 1, NAMES.index(None))(index[0], index // dim)[:, 0]
    shifted = (lattice + uniforms(substream(edge.seed, 1), rows, axis)) % 1
    return open_unit(1 - jnp.abs(2 * shifted - 1)), axis


def _bracket(
    grid: Float[Array, "points lines"], is_inside: Array, choice: Float[Array, " lines"]
) -> tuple[Array, Array, Bool[Array, " 2*lines"], Float[Array, " lines"]]:
    """The inner and outer ends of the steps that hold a random pair of crossings, which of the
    two exist, and the number of pairs."""
    changes = is_inside[1:] != is_inside[:-1]
    rank, count = _in_pairs(changes)
    pairs = jnp.ceil(count / 2)
    first = 2 * jnp.floor(choice * pairs) + 1
    is_chosen = jnp.concatenate([changes & (rank == (first + i)[None]) for i in (0, 1)], axis=1)
    chosen = lambda rows: jnp.where(is_chosen, jnp.tile(rows, (1, 2)), 0.0).sum(axis=0)
    inner = chosen(jnp.where(is_inside[1:], grid[1:], grid[:-1]))
    outer = chosen(jnp.where(is_inside[1:], grid[:-1], grid[1:]))
    exists = is_chosen.any(axis=0)
    return jnp.where(exists, inner, 0.5), jnp.where(exists, outer, 0.5), exists, pairs


def _in_pairs(changes: Bool[Array, "steps lines"]) -> tuple[Array, Float[Array, " lines"]]:
    """Number each line's crossings from 1, and count them. Those in neighbouring steps may be
    the two sides of a sliver, so they come first and make pairs."""

    def pair_up(state: tuple, steps: tuple[Array, Array]) -> tuple:
        (ends_pair, paired, others), (here, ahead) = state, steps
        starts_pair = here & ahead & ~ends_pair
        is_paired = starts_pair | ends_pair
        paired, others = paired + real(is_paired), others + real(here & ~is_paired)
        return (starts_pair, paired, others), jnp.where(is_paired, paired, -others)

    none = changes[0] & False
    rank: Array
    steps = changes, jnp.concatenate([changes[1:], none[None]])
    (_, paired, others), rank = lax.scan(pair_up, (none, real(none), real(none)), steps)
    return jnp.where(rank > 0, rank, paired[None] - rank), paired + others


def _bisect(is_inside: Callable, inner: Array, outer: Array) -> tuple[Array, Array]:
    """Steps are halved in probit space, which resolves the tails."""

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = normal_cdf((normal_quantile(ends[0]) + normal_quantile(ends[1])) / 2)
        is_inner = is_inside(middle)
        return jnp.where(is_inner, middle, ends[0]), jnp.where(is_inner, ends[1], middle)

    return repeat(_BISECTIONS, halve, (inner, outer))


def _slope(
    limits_at: Callable, moved: Callable, inner: Array, outer: Array, is_along: Array
) -> tuple[Bool[Array, "conditions n"], Float[Array, " n"]]:
    """The condition that changes sign, and the 1-norm of its gradient, or 0 if it jumps there.

    Lines along any axis may meet one piece of the edge. Dividing by that norm is the balance
    heuristic among them (Veach and Guibas, 1995), and stays bounded where a line grazes the edge.
    """
    further = open_unit(inner + _FURTHER * (outer - inner))
    beyond, far_beyond = lax.map(lambda t: limits_at(moved(t)), jnp.stack([outer, further]))
    within, pull_back = jax.vjp(limits_at, moved(inner))
    worst = jnp.argmax(jnp.nan_to_num(beyond, nan=-np.inf), axis=0)
    is_active = jnp.arange(len(beyond), dtype=worst.dtype)[:, None] == worst[None]
    (gradient,) = pull_back(real(is_active))
    norm = jnp.nansum(jnp.abs(gradient), axis=0)
    density = jnp.exp(-(normal_quantile(inner) ** 2 + LOG_2PI) / 2)
    in_probit = jnp.abs(jnp.where(is_along, gradient, 0.0).sum(axis=0)) * density
    step, far_step = (
        jnp.where(is_active, end - within, 0.0).sum(axis=0) for end in (beyond, far_beyond)
    )
    is_rounding = (far_step == step) & (
        in_probit > 0
    )  # a stair, which is flat where JAX has a slope
    slope = jnp.where((step <= _LARGEST_JUMP * in_probit) | is_rounding, norm, 0.0)
    # If g rises smoothly where JAX finds no slope, leaving the crossing out would bias the result.
    has_none = (in_probit == 0) | (norm == 0)
    is_lost = has_none & (far_step > _FURTHER / 4 * step) & (far_step < 4 * _FURTHER * step)
    return is_active, jnp.where(is_lost, np.nan, slope)
