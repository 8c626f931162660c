"""The terms that an integrand's moving edges add to its derivatives.

By the Reynolds transport theorem, a first derivative gains an integral over each edge, of the
integrand's jump times the edge's speed (Lee, Yu and Yang, 2018; Li et al., 2018). A kink is a jump
of the first derivative, so a second derivative gains the like. Those integrals are estimated where
lines cross the edges. A smoothed step at the run's own points would be cheaper, but biased by an
amount that no error bar shows.

The edges are read from the trace as a derivative is taken, so those that stand still cost nothing.
"""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree, UInt32

from .._core.arrays import replaced
from .._core.derivatives import first_finite, slopes_of
from .._core.groups import ANY_BATCH, in_groups
from .._core.numerics import (
    floor_power_of_two,
    frozen,
    open_unit,
    real,
    real_dtype,
    zeros_with_derivative_of,
)
from .._core.refusal import one_unless_moved, refuse_derivative
from .._core.threefry import Words, substream, uniforms
from .._core.traces.analyses import inputs_read
from .._core.traces.decisions import Facts, Site, read
from .._core.traces.jaxprs import uses
from .._core.traces.traced import Traced, trace
from ..distributions import AbstractDistribution, Cauchy, External, Mixture, Product
from ..distributions.base import over_points, uniform_dim
from ..distributions.reweighted import AbstractReweighted, Numbers
from ..domains import Region
from ..samplers import Layout
from ..samplers.base import LONGEST_LAP
from .crossings import Crossings, Field, Lines, Sites, Sizes, Start, find_crossings
from .devices import Devices
from .integral import Integral
from .masking import traced_at_point
from .replay import Replay, Sums, products, sizes_of, sum_chunks
from .schedule import Schedule, chunk_width
from .weights import Inputs, Weighted

_GRID = (8, 512)  # the fewest and the most points on one line
_GRID_POINTS = 4  # for each point of the run
_POINTS_FOR_A_STEP = 32  # of the grids, for each step that is bisected
_STEPS = (32, 2**15)  # the fewest in all, and the most in a chunk
_AMPLE_STEPS, _MOST_BOOST = 4096, 4  # a run with fewer takes up to so many times its share
# A pilot takes one part in so many of the lines. If it crosses edges and none jumps, the derivative
# takes no more than that. If it crosses none, it takes one part in the second number.
_PILOT_SHARE, _UNSEEN_SHARE = 16, 4
_LEAST_JUMP = 1 / 32  # of the variation nearby, over many crossings. A cusp has more
_POINTS_FOR_SCALE = 64

_SECOND_ORDER = (
    "The integrand jumps at an edge that moves, which has a first derivative only. For a second, "
    "take differences of gradients, or move the parameter into the distribution of an "
    "`expectation`."
)
_THIRD_ORDER = (
    "The integrand has a kink or an edge that moves, so it has two derivatives at most. Take "
    "differences of those, or move the parameter into the distribution of an `expectation`."
)
_NO_LINES = (
    "The integrand has an edge that moves, such as a comparison, which is differentiated along "
    "lines. But these points lie on none, since they come from an `External` sampler with no "
    'inverse CDF. Give a `proposal` with a continuous map, or try `gradient="score"`. If the '
    "integrand does not jump there, put what it compares behind `jax.lax.stop_gradient`."
)
_BY_CHANCE = (
    "The integrand compares a parameter with a random number that comes from its key, so no line "
    "through its points crosses that edge. Make that number a coordinate of the point. If the "
    "integrand does not jump there, put what it compares behind `jax.lax.stop_gradient`."
)
_POOLED = "A second derivative would miss the kinks of max pooling. Use `max` over a reshaped axis."


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Form:
    """What is known of the edges at trace time.

    Attributes:
        controls: The columns that have no derivative.
        share: The steps that are bisected, for each point of the run.
        boost: A factor on that, unless the integrand is found not to jump.
        chunks: The most that those make.
        is_step: Whether the integrand is meant to jump, as an indicator or a `cut` is.
        has_copies: Whether edges that seem to stand still may be copies of those that move. A
            region's limits are tested where its points were drawn, and again where they have gone.
    """

    inputs: Inputs
    controls: range
    share: float
    boost: float
    chunks: int
    is_step: bool
    has_lines: bool
    has_copies: bool


class Edges(NamedTuple):
    field: Field
    lines: Lines
    form: _Form


class _Run(NamedTuple):
    """All that the sums over crossings need, other than the field."""

    lines: Lines
    form: _Form
    replay: Replay
    devices: Devices
    covariance: bool


def read_at_point(
    weigh: Traced, inputs: Inputs, moving: Sequence[bool], point_moves: bool
) -> tuple[list[Site], Facts]:
    """The edges that are moved by some of what a function closes over, or by its point."""
    own = [facts._replace(moves=facts.moves and point_moves) for facts in inputs]
    return read(weigh.jaxpr, [*(Facts(moves=moves) for moves in moving), *own], True)


def moves_points(draw: Traced, moving: Sequence[bool]) -> bool:
    """Whether its first result depends on any of these among what it closes over."""
    wanted = [True] + [False] * (len(draw.jaxpr.outvars) - 1)
    return any(a and b for a, b in zip(inputs_read(draw.jaxpr, wanted), moving, strict=False))


def perturbed(tangents: Traced) -> list[bool]:
    return [dot is not None for dot in tangents.closed_over]


# The terms


def with_surface(
    sums: Sums, replay: Replay, edges: Edges | None, devices: Devices, covariance: bool
) -> Sums:
    """The same sums, whose derivatives have the edges' terms too."""
    if edges is None:
        return sums
    run = _Run(edges.lines, edges.form, replay._replace(traces=None), devices, covariance)  # type: ignore[arg-type]
    return _with_surface(sums, edges.field, frozen(run))


@eqx.filter_custom_jvp
def _with_surface(sums: Sums, field: Field, run: _Run) -> Sums:
    return sums


@_with_surface.def_jvp
def _with_surface_jvp(primals: tuple, tangents: tuple) -> tuple[Sums, Sums]:
    (sums, field, run), (d_sums, d_field, _) = primals, tangents
    moving, run, parts = list(map(perturbed, d_field)), frozen(run), [d_sums]
    if any(map(any, moving)):
        summed = lambda field: _jump_sums(field, moving, run, sums)
        parts.append(eqx.filter_jvp(summed, (frozen(field),), (d_field,))[1])
        # This is zero, and has the term of the second derivative.
        parts.append(first_finite([], [_kink_sums], (field, d_field, run, frozen(sums)), sums))
    total = lambda like, *dots: sum((d for d in dots if d is not None), jnp.zeros_like(like))
    return _with_surface(*primals), Sums(*map(total, sums, *parts))


def _moving_sites(field: Field, moving: list[list[bool]], form: _Form) -> tuple[list[Site], Facts]:
    return read_at_point(field.weigh, form.inputs, moving[1], moves_points(field.place, moving[0]))


def _refusal(sites: list[Site], facts: Facts, form: _Form) -> str | None:
    return _BY_CHANCE if facts.by_chance else _NO_LINES if sites and not form.has_lines else None


def _refused(like: Sums, field: Field, message: str) -> Sums:
    return refuse_derivative(jax.tree.map(jnp.zeros_like, like), field, message)


def _jump_sums(field: Field, moving: list[list[bool]], run: _Run, like: Sums) -> Sums:
    """Zeros with the first derivative that the jumps add."""
    sites, facts = _moving_sites(field, moving, run.form)
    if message := _refusal(sites, facts, run.form):
        return _refused(like, field, message)
    if not sites:
        return Sums(None, None, None)  # type: ignore[arg-type]

    def across(below: Array, jump: Array, weight: Array, rise: Array) -> Sums:
        is_moved = (jump != 0) & ~np.isin(np.arange(len(jump)), run.form.controls)[:, None]
        jump = jnp.where(is_moved, jump, 0.0)
        share = jnp.where(is_moved.any(axis=0), weight, 0.0) * rise
        return Sums((jump * share[None]).sum(axis=1), *_rises(run, share, below, below + jump))

    def terms(crossed: Crossings) -> Sums:
        other, turns = crossed.coincident, jnp.stack([crossed.turn, crossed.coincident.turn])
        rise, others_rise = field.margins(sites, crossed.u, crossed.words, turns)
        # All of the jump moves with the first edge, and the part of another with its own instead.
        whole = across(crossed.below, crossed.jump, crossed.weight, rise)
        part, weight = other.sides[1] - other.sides[0], crossed.weight * other.among
        ahead = across(other.sides[0], part, weight, other.scale * others_rise - rise)
        return jax.tree.map(jnp.add, whole, ahead)

    return _over_crossings(terms, field, sites, run, has_pilot=not run.form.is_step)


def _rises(run: _Run, share: Array, below: Array, above: Array) -> tuple[Array, Array]:
    """What the second moment and the sizes gain across edges."""
    second = _second_moment(run, above, share) - _second_moment(run, below, share)
    return second, sizes_of(above, share[None]) - sizes_of(below, share[None])


def _second_moment(run: _Run, columns: Float[Array, "columns n"], share: Array) -> Array:
    replay = run.replay
    residuals = replay.residual(columns) - replay.residual(replay.centre[:, None])
    return products(residuals, share[None], run.covariance)


def _over_crossings(
    terms: Callable, field: Field, sites: list[Site], run: _Run, has_pilot: bool
) -> Sums:
    """The sum of `terms` of all the chunks of crossings, whose weights are then those of a mean."""
    (lines, form, replay, devices, _), sizes = run, run.lines.sizes
    others, _ = read_at_point(field.weigh, form.inputs, [True] * len(field.weigh.closed_over), True)
    others = [] if form.has_copies else others
    fixed, every = frozen(field), Sites(sites, list(dict.fromkeys([*sites, *others])))

    @jax.jit  # so that it is traced once
    def found(seed: Words, chunk: UInt32[Array, ""]) -> Crossings:
        return find_crossings(fixed, every, lines._replace(seed=seed), replay.exponent, chunk)

    # As one primitive it is not taken apart for each derivative, which halves the time to trace.
    whole = lambda *inputs: in_groups(lambda: found(*inputs), ANY_BATCH, freeze=True)
    factor: Any = form.boost
    if has_pilot:  # its lines are its own, so the choice adds no bias
        pilot = whole(substream(lines.seed, 8), jnp.zeros((), np.uint32))
        fewer = real(jnp.where(pilot.exists.any(), 1 / _PILOT_SHARE, 1 / _UNSEEN_SHARE))
        factor = jnp.where(_has_jump(pilot, pilot.exists), factor, fewer)
    chunks = jnp.maximum(replay.n * form.share, _STEPS[0]) * factor / sizes.width
    chunks = jnp.minimum(jnp.ceil(chunks), form.chunks)

    def drawn(place: UInt32[Array, "3"]) -> Crossings:
        crossed = whole(lines.seed, place[1] // sizes.width)
        weight = crossed.weight / (chunks * sizes.blocks * sizes.width)
        return crossed._replace(weight=jnp.where(place[2] > 0, weight, 0.0))

    schedule = Schedule(Layout(form.chunks * sizes.width), sizes.width, (0, form.chunks))
    return sum_chunks(terms, drawn, chunks.astype(np.int32), schedule, devices)


def _has_jump(crossed: Crossings, counts: Bool[Array, " n"]) -> Bool[Array, ""]:
    """Taken together, since rounding can make any one kink look like a small jump."""
    total = lambda rows: jnp.where(counts[None], jnp.abs(rows), 0.0).sum(axis=1)
    return (total(crossed.jump) > _LEAST_JUMP * total(crossed.variation)).any()


def _kink_sums(inputs: tuple, moves_too: tuple) -> Sums:
    """Zeros that are linear in a first derivative's tangents, and have the second's term.

    At a kink that is the first derivative's jump times the edge's speed. But a jump that is zero
    only for now, as one with a factor of zero is, changes too. The sliver between an edge and its
    next place changes sides, which adds its volume times the jump in its middle, and the term is
    the second derivative of that product.
    """
    field, d_field, run, like = inputs
    first = list(map(perturbed, d_field))
    second = [list(map(bool, part.closed_over)) for part in moves_too[0]]
    either = [list(map(operator.or_, *pair)) for pair in zip(first, second, strict=True)]
    kinked, places = _with_slope(field, first, run.form)
    moving = [either[0], [place is not None and either[1][place] for place in places]]
    sites, facts = _moving_sites(kinked, moving, run.form)
    jumping = [set(_moving_sites(field, each, run.form)[0]) for each in (first, second)]
    may_jump = bool(jumping[0] & jumping[1])
    message = _SECOND_ORDER if may_jump and run.form.is_step else _refusal(sites, facts, run.form)
    if message or uses(kinked.weigh.jaxpr, "select_and_gather_add", "select_and_scatter_add"):
        any_tangent = sum(dot.real.sum() for dot in jax.tree.leaves(d_field))
        refused = _refused(like, field, message or _POOLED)
        return jax.tree.map(lambda zeros: zeros * real(any_tangent), refused)
    if not sites:
        return jax.tree.map(jnp.zeros_like, like)

    def terms(crossed: Crossings) -> Sums:
        def changes(field: Field) -> tuple[Array, Array]:
            pairs = zip(places, kinked.weigh.closed_over, strict=True)
            leaves = [own if i is None else field.weigh.closed_over[i] for i, own in pairs]
            moved = Field(field.place, kinked.weigh.closing_over(leaves))
            rise = moved.margins(sites, crossed.u, crossed.words, crossed.turn[None])[0]
            middle = crossed.ends
            if jumping[0]:
                middle -= (rise[None] * crossed.normal / 2)[None]
            at = lambda u: field.columns(u, crossed.words, run.replay.exponent)
            return rise, slopes_of(lambda: jnp.stack([at(middle[0]), at(middle[1])]))

        def along(dots: Field) -> list[Array]:
            pairs = zip(*eqx.filter_jvp(changes, (frozen(field),), (dots,)), strict=True)
            return [zeros if dot is None else dot for zeros, dot in pairs]

        weight = crossed.weight
        if may_jump:
            speeds = (along(_any_direction(field, each))[0] != 0 for each in (first, second))
            moves = functools.reduce(jnp.logical_and, speeds, weight != 0)
            weight = eqx.error_if(weight, _has_jump(crossed, moves), _SECOND_ORDER)

        def product(rise: Array, moved: Float[Array, "2 columns n"]) -> Sums:
            share, sides = weight * rise, [crossed.below, crossed.below + crossed.jump]
            across = functools.partial(_rises, run, share)
            in_mean = ((moved[1] - moved[0]) * share[None]).sum(axis=1)
            return Sums(in_mean, *jax.jvp(across, sides, list(moved))[1])

        a, b = changes(_with_one_derivative(field)), along(d_field)
        term = product(a[0], b[1])
        return jax.tree.map(jnp.add, term, product(b[0], a[1])) if jumping[0] else term

    # The values are no guide to where their slopes jump.
    unguided = run._replace(lines=run.lines._replace(is_guided=False))
    return _over_crossings(terms, kinked, sites, unguided, has_pilot=False)


def _with_slope(field: Field, first: list[list[bool]], form: _Form) -> tuple[Field, list]:
    """The field with its derivative in the `first` leaves as a further result, whose trace then has
    the decisions of its kinks. And the place that each leaf of its `weigh` had before, if any."""
    weigh, count = field.weigh, len(field.weigh.closed_over)
    point_moves = moves_points(field.place, first[0])
    moving = [*first[1], *(facts.moves and point_moves for facts in form.inputs)]

    def with_slope(point: list) -> tuple:
        leaves = [*weigh.closed_over, *point]
        own = {i: leaf for i, leaf in enumerate(leaves) if moving[i]}

        def at(own: dict) -> tuple:
            new = replaced(leaves, own)
            weighted = weigh.closing_over(new[:count])(new[count:])[0]
            return (weighted.values, weighted.log_weights), weighted

        results: tuple
        weighted: Weighted
        ones = functools.partial(jax.tree.map, jnp.ones_like)
        if uses(weigh.jaxpr, "custom_vjp_call"):
            results, pull_back, weighted = jax.vjp(at, own, has_aux=True)
            return weighted, jax.tree.leaves(pull_back(ones(results)))
        _, slopes, weighted = jax.jvp(at, (own,), (ones(own),), has_aux=True)
        return weighted, jax.tree.leaves(slopes)

    point = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in weigh.jaxpr.invars[count:]]  # type: ignore[attr-defined]
    traced = trace(with_slope, point, weigh.axes)[0]
    places = {id(leaf): place for place, leaf in enumerate(weigh.closed_over)}
    return Field(field.place, traced), [places.get(id(leaf)) for leaf in traced.closed_over]


def _any_direction(field: Field, moving: list[list[bool]]) -> Field:
    """Tangents for these leaves, with no pattern that could leave an edge still."""

    def irregular(leaf: Array, place: int) -> Array:
        counts = jnp.arange(place + 1, place + 1 + jnp.size(leaf)).reshape(jnp.shape(leaf))
        return jnp.sin(real(counts) ** 1.5).astype(jnp.result_type(leaf))

    def of(part: Traced, moving: list[bool]) -> Traced:
        pairs = enumerate(zip(part.closed_over, moving, strict=True))
        return part.closing_over(
            [irregular(a, 7 * i) if moves else None for i, (a, moves) in pairs]
        )

    return Field(*map(of, field, moving))


@eqx.filter_custom_jvp
def _with_one_derivative(field: Field) -> Field:
    return field


@_with_one_derivative.def_jvp
def _with_one_derivative_jvp(primals: tuple, tangents: tuple) -> tuple[Field, Field]:
    one = one_unless_moved(primals, _THIRD_ORDER)
    return primals[0], jax.tree.map(lambda dot: dot * one.astype(dot.dtype), tangents[0])


# The lines of a run


def edges_of(
    integral: Integral, weigh: Traced, inputs: Inputs, seed: Words, schedule: Schedule
) -> Edges | None:
    """None if nothing in the run's own `weigh` could be an edge or a kink."""
    sites, facts = read_at_point(weigh, inputs, [True] * len(weigh.closed_over), True)
    if not (sites or facts.kinks or facts.by_chance):
        return None
    is_warp = lambda node: isinstance(node, AbstractReweighted)
    for_edges = lambda node: node.for_edges() if is_warp(node) else node
    proposal = jax.tree.map(for_edges, integral.measure.proposal, is_leaf=is_warp)
    integral = integral._replace(measure=integral.measure.like(proposal))
    source, rows, axes = frozen(integral.measure.source), integral.measure.dim, weigh.axes
    start: Callable = functools.partial(_start_in_cell, source)
    density = None
    if not source.traits.mapped and not integral.measure.moves_points and _has_density(source):
        # Its numbers only seed a sampler. So lines go through its points in another's cube.
        other = _spanning(source, substream(seed, 3), rows)
        integral = integral.on(integral.measure.drawn_from(other))
        start = functools.partial(_start_on_point, source, other)
        density = lambda x: jnp.exp(
            over_points(source.log_density)(x) - over_points(other.log_density)(x)
        )

    (integrand, measure, _), outputs = integral, integral.integrand.outputs
    is_step = integrand.limit is not None or all(integrand.f.output.booleans)
    sizes, share, boost, chunks = _sizes(schedule, rows, measure.dim, has_pilot=not is_step)
    blank = lambda rows, dtype: jax.ShapeDtypeStruct((rows, sizes.width), dtype)
    numbers = blank(measure.dim, real_dtype()), blank(2, np.uint32)
    place, (drawn, _, _) = trace(functools.partial(_place, integral, density), numbers, axes)
    weigh = traced_at_point(functools.partial(integral.weigh, differentiable=True), drawn, axes)
    starts = frozen(trace(start, blank(rows, real_dtype()), axes)[0])
    is_mapped = all(part.traits.mapped for part in _simple_parts(measure.source))
    return Edges(
        Field(place, weigh),
        Lines(starts, seed, sizes, not integral.has_black_box, is_mapped),
        _Form(
            drawn.facts(),
            range(outputs, outputs + integrand.controls.size),
            share,
            boost,
            chunks,
            is_step,
            _has_lines(measure.source),
            isinstance(measure.over, Region) and measure.over.steps,
        ),
    )


def _sizes(
    schedule: Schedule, rows: int, dim: int, has_pilot: bool
) -> tuple[Sizes, float, float, int]:
    """Also the `share`, `boost` and `chunks` of a `_Form`.

    With few axes few lines are needed, so each is searched more finely.
    """
    n, points = schedule.layout.n, schedule.width * schedule.layout.lanes
    finest = max(n ** (1 / (1 + min(dim, 4))), 2 * _POINTS_FOR_A_STEP / dim)
    grid = floor_power_of_two(int(np.clip(finest, *_GRID)))
    blocks = max(_POINTS_FOR_A_STEP // grid, 1)
    share = _GRID_POINTS / (grid * blocks)
    steps = min(max(math.ceil(n * share), _STEPS[0]), LONGEST_LAP // (2 * blocks))
    widest = min(max(points // 2, 1), _STEPS[1] * _POINTS_FOR_A_STEP // (grid * blocks))
    boost = float(np.clip(_AMPLE_STEPS / steps, 1, min(_MOST_BOOST, max(n / steps, 1))))
    most = math.ceil(steps * boost)
    width = chunk_width(-(-steps // _PILOT_SHARE) if has_pilot else most, widest)
    return Sizes(rows, grid, blocks, width), share, boost, -(-most // width)


def _place(integral: Integral, density: Callable | None, numbers: tuple[Array, Array]) -> PyTree:
    (u, words), measure = numbers, integral.measure
    drawn = measure.with_score(measure.draw(Numbers(lax.stop_gradient(u))))
    x = drawn.x + zeros_with_derivative_of(frozen(measure.source).map_chunk(u))
    point = drawn._replace(x=x, key_words=words if integral.integrand.f.keyed else None)
    return point.to_weigh(), drawn.score, density and frozen(density(x))


def _start_in_cell(source: AbstractDistribution, u: Float[Array, "dim n"]) -> Start:
    low, width = source.continuous_cell(u)
    return Start(open_unit((u - low) / width), low, width)


def _start_on_point(
    source: AbstractDistribution, other: Cauchy, u: Float[Array, "rows n"]
) -> Start:
    v = over_points(other.unmap_point)(source.map_chunk(u)).reshape(-1, u.shape[1])
    return Start(v, jnp.zeros_like(v), jnp.ones_like(v))


def _simple_parts(distribution: Any) -> list[AbstractDistribution]:
    if isinstance(distribution, AbstractReweighted):
        return _simple_parts(distribution.base)
    if not isinstance(distribution, Product | Mixture):
        return [distribution]
    parts = distribution.parts if isinstance(distribution, Product) else distribution.components
    return [simple for part in parts for simple in _simple_parts(part)]


def _has_density(distribution: AbstractDistribution) -> bool:
    """Whether it fills a volume of the space that its points are in."""
    fills = lambda q: q.traits.continuous and math.prod(q.shape) == uniform_dim(q)
    parts = _simple_parts(distribution)
    return all(q.has_density if isinstance(q, External) else fills(q) for q in parts)


def _has_lines(distribution: AbstractDistribution) -> bool:
    """Whether each of its coordinates follows its numbers, or is discrete and needs no lines."""
    return all(q.traits.mapped or not q.traits.continuous for q in _simple_parts(distribution))


def _spanning(source: AbstractDistribution, seed: Words, rows: int) -> Cauchy:
    """With the quartiles of the source's points."""
    x = source.map_chunk(uniforms(seed, rows, jnp.arange(_POINTS_FOR_SCALE, dtype=jnp.uint32)))
    low, high = (jnp.sort(x)[..., _POINTS_FOR_SCALE * i // 4] for i in (1, 3))
    return frozen(Cauchy((low + high) / 2, (high - low) / 2))
