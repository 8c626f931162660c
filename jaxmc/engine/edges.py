"""The term that a cut's moving edge adds to a derivative.

By the Reynolds transport theorem it is an integral over the surface g = 0, of the integrand times
the surface's speed. That is estimated where lines cross the surface, and they are traced only if
the edge does move. A smoothed step at the run's own points would be cheaper, but biased by an
amount that no error bar shows.

Lines run parallel to an axis. Each is searched on a randomly shifted grid, and a random pair of its
crossings is then bisected. A sliver that is thinner than the grid's step is seldom met, and counts
for as much more (Horvitz and Thompson, 1952), so it adds no bias.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree, UInt32

from .._core.arrays import repeat
from .._core.groups import ANY_BATCH, in_groups
from .._core.normal import normal_cdf, normal_quantile
from .._core.numerics import LOG_2PI, clip, divide, epsilon, frozen, open_unit, real, real_dtype
from .._core.refusal import refuse_zero_derivative
from .._core.threefry import Words, substream, threefry, uniforms
from .._core.traces.analyses import inputs_read
from .._core.traces.traced import Traced, as_constant, trace
from ..distributions import AbstractDistribution, Cauchy, External, Mixture, Product
from ..distributions.base import over_points, uniform_dim
from ..distributions.reweighted import Numbers
from ..samplers import Layout
from ..samplers.base import LONGEST_LAP
from ..samplers.lattice import NAMES, shifted_lattices
from .devices import Devices
from .integral import Integral
from .masking import standing_in
from .replay import Replay, Sums, products, sizes_of, sum_chunks
from .schedule import Schedule, chunk_width
from .weights import Weighted

_BISECTIONS = 16  # of a grid's step, which is about all that float32 resolves
_LARGEST_JUMP = 0.01  # of g, over its slope in probit space. Rounding makes smaller ones
_FURTHER = 256  # times the last bracket, which shows whether g is continuous there
_OFF_FACE = 2  # epsilons, at which a line ends
_GRID_POINTS = (4, 8)  # for each point of the run. With more axes, fewer lines meet the edge
_GRID = (16, 1024)  # the fewest and the most on one line
_SECOND_ORDER = (
    "The edge of a `cut` has a first derivative only. For a second, take differences of gradients, "
    "or move the parameter into the distribution of an `expectation`."
)

_POINTS_FOR_SCALE = 64
_NO_LINES = (
    "The edge of a `cut` is differentiated along lines, but these points lie on none: they are "
    "discrete, or come from a map with no derivative. Give a `proposal` with a continuous map. For "
    'an `External` distribution with no inverse CDF, `gradient="score"` may be enough.'
)

_Inputs = tuple[Float[Array, "dim n"], UInt32[Array, "2 n"]]  # and the words of their keys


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


def _line_sizes(schedule: Schedule, dim: int) -> tuple[int, float, int]:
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
    sums: Sums,
    replay: Replay,
    edge: Edge | None,
    schedule: Schedule,
    devices: Devices,
    covariance: bool,
) -> Sums:
    """The same sums, whose derivative has the surface's term too."""
    if edge is None:
        return sums
    lines = _most_lines(schedule.layout.n, edge.share)
    chunks = -(-lines // edge.width)
    stops = (chunks,) if len(schedule.stops) == 1 else (0, chunks)  # a run may have ended early
    rest = frozen((replay._replace(traces=None), edge._replace(at_edge=None)))  # type: ignore[arg-type]
    how = dict(schedule=Schedule(Layout(lines), edge.width, stops), devices=devices)
    return _with_surface(sums, edge.at_edge, rest, covariance=covariance, **how)


@eqx.filter_custom_jvp
def _with_surface(sums: Sums, at_edge: Any, rest: tuple[Replay, Edge], **_: Any) -> Sums:
    return sums


@_with_surface.def_jvp
def _with_surface_jvp(primals: tuple, tangents: tuple, **static: Any) -> tuple[Sums, Sums]:
    (sums, at_edge, rest), (d_sums, d_at_edge, _) = primals, tangents
    # A second derivative in the edge would miss a term, whatever the first one was in.
    in_edge = _one_unless_moved(at_edge)
    dots = [
        jnp.zeros_like(s) if d is None else d * in_edge for s, d in zip(sums, d_sums, strict=True)
    ]
    if jax.tree.leaves(d_at_edge):
        summed = lambda at_edge: _surface_sums(at_edge, *frozen(rest), **static)
        _, more = eqx.filter_jvp(summed, (frozen(at_edge),), (d_at_edge,))
        in_any = _one_unless_moved((sums, at_edge))
        dots = [
            d if extra is None else d + extra * in_any for d, extra in zip(dots, more, strict=True)
        ]
    return _with_surface(*primals, **static), Sums(*dots)


def _one_unless_moved(tree: PyTree) -> Array:
    inputs = list(filter(eqx.is_inexact_array, jax.tree.leaves(tree)))
    return refuse_zero_derivative(jnp.asarray(real(1.0)), inputs, _SECOND_ORDER)


def _surface_sums(
    at_edge: Any, replay: Replay, edge: Edge, schedule: Schedule, devices: Devices, covariance: bool
) -> Sums:
    """Sums over the crossings, of which only the derivatives mean anything."""
    fixed, outputs = frozen(at_edge), len(replay.coefficients)
    lines = jnp.minimum(jnp.ceil(replay.n * edge.share), schedule.layout.n)

    @jax.jit  # so that it is traced once
    def found(place: UInt32[Array, "3"]) -> tuple[Crossings, Array]:
        index = place[1] + jnp.arange(edge.width, dtype=jnp.uint32)
        met = _crossings(edge, index)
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
        sizes = sizes_of(jump, share)
        return Sums((jump * share).sum(axis=1), second(inside) - second(inside - jump), sizes)

    chunks = jnp.ceil(lines / edge.width).astype(np.int32)
    # As one primitive it is not taken apart for each derivative, which halves the time to trace.
    whole = lambda place: in_groups(lambda: found(place), ANY_BATCH, freeze=True)
    return sum_chunks(terms, whole, chunks, schedule, devices)


def edge_of(integral: Integral, seed: Words, schedule: Schedule, axes: tuple) -> Edge | None:
    """`axes` are those of a user's `shard_map` along which the points vary."""
    if integral.integrand.limit is None:
        return None
    source, rows = frozen(integral.measure.source), integral.measure.dim
    start: Callable = functools.partial(_start_in_cell, source)
    density = None
    if not source.traits.mapped and integral.measure.gradient == "score" and _has_density(source):
        # Its numbers only seed a sampler. So lines go through its points in another's cube.
        other = _spanning(source, substream(seed, 3), rows)
        integral = integral.on(integral.measure.drawn_from(other))
        start = functools.partial(_start_on_point, source, other)
        density = lambda x: jnp.exp(
            over_points(source.log_density)(x) - over_points(other.log_density)(x)
        )

    grid, share, width = _line_sizes(schedule, integral.measure.dim)
    blank = lambda rows, n, dtype: jax.ShapeDtypeStruct((rows, n), dtype)
    numbers = blank(integral.measure.dim, 2 * width, real_dtype()), blank(2, 2 * width, np.uint32)
    wanted = jax.ShapeDtypeStruct((2 * width,), bool)
    return Edge(
        frozen(trace(start, blank(rows, width, real_dtype()), axes)[0]),
        frozen(trace(functools.partial(_limits, integral, density), numbers, axes)[0]),
        _moving_limits_alone(
            trace(functools.partial(_at_edge, integral), (*numbers, wanted), axes)[0]
        ),
        seed,
        rows,
        grid,
        share,
        width,
    )


def _start_in_cell(source: AbstractDistribution, u: Float[Array, "dim n"]) -> Start:
    low, width = source.continuous_cell(u)
    return Start(open_unit((u - low) / width), low, width)


def _start_on_point(
    source: AbstractDistribution, other: Cauchy, u: Float[Array, "rows n"]
) -> Start:
    v = over_points(other.unmap_point)(source.map_chunk(u)).reshape(-1, u.shape[1])
    return Start(v, jnp.zeros_like(v), jnp.ones_like(v))


def _has_density(distribution: AbstractDistribution) -> bool:
    """Whether it fills a volume of the space that its points are in."""
    if isinstance(distribution, Product | Mixture):
        is_product = isinstance(distribution, Product)
        return all(map(_has_density, distribution.parts if is_product else distribution.components))  # type: ignore[union-attr]
    if isinstance(distribution, External):
        return distribution.has_density
    size = math.prod(distribution.shape)
    return distribution.traits.continuous and size == uniform_dim(distribution)


def _spanning(source: AbstractDistribution, seed: Words, rows: int) -> Cauchy:
    """With the quartiles of the source's points."""
    x = source.map_chunk(uniforms(seed, rows, jnp.arange(_POINTS_FOR_SCALE, dtype=jnp.uint32)))
    low, high = (jnp.sort(x)[..., _POINTS_FOR_SCALE * i // 4] for i in (1, 3))
    return frozen(Cauchy((low + high) / 2, (high - low) / 2))


def _in_domain(integral: Integral, x: Array) -> Array:
    """A black box is spared the points outside."""
    measure = integral.measure
    if not integral.integrand.limit.output.opaque:  # type: ignore[union-attr]
        return x
    log_p = None if measure.covered else measure.density(frozen(x))[1]
    return measure.for_black_box(x, log_p)


def _limits(integral: Integral, density: Callable | None, numbers: _Inputs) -> tuple:
    (u, words), source = numbers, frozen(integral.measure.source)
    x = source.map_chunk(u)
    x = refuse_zero_derivative(x if source.traits.mapped else frozen(x), [u], _NO_LINES)
    return integral.integrand.limit(_in_domain(integral, x), words), density and frozen(density(x))  # type: ignore[misc]


def _at_edge(integral: Integral, inputs: tuple[Array, Array, Array]) -> tuple[Array, Weighted]:
    u, words, wanted = inputs
    integrand, measure, _ = integral
    drawn = measure.with_score(measure.draw(Numbers(u)))._replace(key_words=words)
    x = _in_domain(integral, measure.density(drawn.x, differentiable=True)[0])
    drawn = drawn._replace(wanted=wanted if integral.has_black_box else None)
    weighted = as_constant(Integral(integrand._replace(limit=None), measure).weigh, drawn)
    return integrand.limit.guarded(x, words), weighted  # type: ignore[union-attr]


def _moving_limits_alone(at_edge: Traced) -> Traced:
    """Freeze what the limit-state function does not read, so that no lines are drawn for it."""
    wanted = [True] + [False] * (len(at_edge.jaxpr.outvars) - 1)
    pairs = zip(at_edge.closed_over, inputs_read(at_edge.jaxpr, wanted), strict=False)
    return at_edge.closing_over([leaf if is_read else frozen(leaf) for leaf, is_read in pairs])


def _crossings(edge: Edge, index: UInt32[Array, " width"]) -> Crossings:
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
