"""The derivative in the weight of an outcome or a component that is seldom or never drawn.

The score reads it off the points that were drawn there, and a run may have none. So the run's own
sums hold the shares of such entries fixed. What that leaves out is the integral of f (p - h), where
h is the density with those shares held. It is zero, but its derivative is the one that is wanted: a
measure-valued derivative (Pflug, 1996). That is estimated from further points, of a defensive
distribution (Hesterberg, 1995) in which those entries are common. They are drawn only if a weight
is being differentiated, and only if some entry is seldom.

The points are a shifted lattice's, so that each entry gets almost exactly its share of them. If
there is a proposal, half of them follow it, and the balance heuristic (Veach and Guibas, 1995)
weighs the two halves. So a rare event is seen, and so is a component that the proposal misses.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, UInt32

from .._core.arrays import cond, largest_in_batch, varying_axes
from .._core.normal import normal_quantile
from .._core.numerics import (
    LOG_2,
    divide,
    frozen,
    open_unit,
    real,
    real_dtype,
    zeros_with_derivative_of,
)
from .._core.refusal import one_with_unknown_slope
from .._core.threefry import Words, seed, substream, threefry
from .._core.traces.traced import Traced, as_constant, trace
from ..distributions import AbstractDistribution, AbstractReweighted
from ..distributions.base import over_points, uniform_dim
from ..distributions.choices import (
    Tables,
    chances,
    choices_in,
    holding,
    product_given_point,
    product_on_path,
    weights_of,
    with_own_tables,
    with_weights,
)
from ..distributions.reweighted import Numbers
from ..samplers import Layout
from ..samplers.base import LONGEST_LAP
from ..samplers.lattice import NAMES, shifted_lattices
from .devices import Devices
from .integral import Integral
from .masking import traced_at_point, weigh_masked
from .measure import Measure
from .plan import Plan
from .replay import Replay, Sums, products, sum_chunks
from .schedule import Schedule, chunk_width
from .weights import Chunk, Drawn

_SELDOM = 1 / 4  # of the chance that an entry would have if every choice were even
_PILOT_POINTS = 1024  # which show how often a reweighted proposal draws each entry
_LOG_HEAVIEST = 30.0  # of a weight p / q, so that its product with a square is finite
_STREAM = 19  # of the user's key

Masks = Sequence[Bool[Array, " _entries"]]


class Points(NamedTuple):
    """Points of the defensive distribution.

    Attributes:
        ratio: p over the defensive density.
        held_ratio: The same for h.
        log_weight: The weight that the run itself would give each, or None if it has no proposal.
    """

    drawn: Drawn
    ratio: Float[Array, " n"]
    held_ratio: Float[Array, " n"]
    log_weight: Float[Array, " n"] | None


class Seldom(NamedTuple):
    """How to draw and weigh the further points.

    Attributes:
        weights: Those of every choice, with all their derivatives.
        exists: Whether any entry is seldom drawn.
        warp: A reweighted proposal, without its base. It is traced only if it is needed.
        draw: From `weights`, numbers, and the words of keys, to `Points`.
        weigh: For `weigh_masked`. It gives the integrand over the drawn density.
        rows: How many numbers `draw` takes for a point.
        schedule: Of the points, if the run has used all of its own.
    """

    weights: Tables
    exists: Bool[Array, ""]
    warp: AbstractReweighted | None
    draw: Traced
    weigh: Traced
    seed: Words
    rows: int
    schedule: Schedule


def set_apart(plan: Plan) -> tuple[Integral, Seldom | None]:
    """The integral with no derivative in the shares of its seldom entries, and what supplies it."""
    integral, run, measure = plan.integral, plan.schedule, plan.integral.measure
    over = with_own_tables(measure.over, same_points=False)
    if not choices_in(over):
        return integral, None
    warp, proposal = _ways_to_follow(measure, over)
    drawn_with = None if warp is None else as_constant(_chances_under, warp, over)
    seldom = _seldom_entries(over, drawn_with)
    held = holding(with_own_tables(measure.over, same_points=True), seldom)
    defensive = _defensive(over, seldom)

    def draw(inputs: tuple[Tables, Array, Array | None, Array]) -> Points:
        weights, values, log_ratio, words = inputs
        if proposal is None:
            numbers = Numbers(values, normal=warp is not None)
            drawn, product = _from_numbers(measure, defensive, numbers, log_ratio)
            log_weight = None if log_ratio is None else -log_ratio
        else:
            drawn, product = _beside_proposal(measure, defensive, proposal, values)
            log_p, log_q = (over_points(law.log_density)(drawn.x) for law in (over, proposal))
            log_weight = frozen(log_p - log_q)
        ratio = lambda weights: product(map(divide, weights, weights_of(defensive)))
        drawn = drawn._replace(key_words=words)
        return Points(drawn, ratio(weights), ratio(weights_of(held)), log_weight)

    count = min(run.layout.n, LONGEST_LAP)
    width = chunk_width(count, run.width * run.layout.lanes)
    stops = (0, -(-count // width))[len(run.stops) == 1 :]  # a run may end early
    rows = uniform_dim(over) if proposal is None else 1 + max(uniform_dim(over), measure.dim)
    blank = lambda *rows, dtype=real_dtype(): jax.ShapeDtypeStruct((*rows, width), dtype)
    weights, log_ratio = weights_of(over), None if warp is None else blank()
    inputs = weights, blank(rows), log_ratio, blank(2, dtype=np.uint32)
    axes = jax.sharding.get_abstract_mesh().manual_axes if varying_axes(plan) else ()
    drawing, points = trace(draw, inputs, axes)
    weigh = functools.partial(integral.on(measure.plain()).weigh, differentiable=True)
    apart = Seldom(
        weights,
        jnp.concatenate(seldom).any(),
        warp,
        drawing,
        traced_at_point(weigh, points.drawn, axes),
        seed(plan.key, _STREAM),
        rows,
        Schedule(Layout(count), width, stops),
    )
    if measure.reweights_base and isinstance(measure.proposal, AbstractReweighted):
        measure = measure.like(measure.proposal.with_base(held))
    return integral._replace(measure=measure._replace(over=held)), apart


def _ways_to_follow(
    measure: Measure, over: AbstractDistribution
) -> tuple[Any, AbstractDistribution | None]:
    """A proposal is followed through its density, or if it has none, through its warp."""
    proposal = frozen(measure.proposal)
    if not isinstance(proposal, AbstractReweighted):
        return None, proposal
    if proposal.base.traits.invertible:
        return None, proposal
    is_alike = measure.dim == uniform_dim(over)
    return proposal.with_base(None) if is_alike else None, None


def _lattice(seed: Words, rows: int, index: UInt32[Array, " n"]) -> Float[Array, "rows n"]:
    return open_unit(shifted_lattices(seed, rows, 1, NAMES.index(None))(index[0], index)[:, 0])


def _chances_under(warp: AbstractReweighted, over: AbstractDistribution) -> Tables:
    """How often each entry is drawn. The points are fixed, so the run does not depend on them."""
    index = jnp.arange(_PILOT_POINTS, dtype=jnp.uint32)
    u = warp.warp(Numbers(_lattice((np.uint32(0), np.uint32(0)), uniform_dim(over), index)))
    mean = lambda tables: product_on_path(over, iter(tables), u.in_cube()).mean()
    return jax.grad(mean)(list(map(jnp.ones_like, weights_of(over))))


def _seldom_entries(law: AbstractDistribution, drawn_with: Tables | None = None) -> Masks:
    weights = frozen(weights_of(law))
    if_even = chances(law, [real(np.full(len(table), 1 / len(table))) for table in weights])
    pairs = zip(drawn_with or chances(law, weights), if_even, strict=True)
    return [chance < _SELDOM * even for chance, even in pairs]


def _defensive(law: AbstractDistribution, seldom: Masks) -> AbstractDistribution:
    """Each of m choices gives 1 / (m + 1) to its seldom entries. Then no weight is above e."""
    counts = [real(mask).sum() for mask in seldom]
    given = 1 / (1 + sum(jnp.sign(count) for count in counts))
    raised = [
        weights * (1 - given * jnp.sign(count)) + given * divide(real(mask), count)
        for weights, mask, count in zip(frozen(weights_of(law)), seldom, counts, strict=True)
    ]
    return with_weights(law, raised)


def _log_balance(log_ratio: Array) -> Array:
    """The density of both halves over the defensive one, given that of the proposal's half."""
    return jnp.logaddexp(jnp.nan_to_num(log_ratio), 0.0) - LOG_2


def _from_numbers(
    measure: Measure, defensive: AbstractDistribution, numbers: Numbers, log_ratio: Array | None
) -> tuple[Drawn, Callable]:
    """The points, and their function of a list of tables. They move as the run's own do."""
    is_pathwise = measure.moves_points
    own = Measure(defensive).pathwise() if is_pathwise else Measure(defensive)
    drawn = own.with_score(own.to_points(numbers))
    drawn = drawn._replace(log_q=None if log_ratio is None else _log_balance(log_ratio))
    if is_pathwise:
        return drawn, lambda tables: product_on_path(defensive, tables, numbers.in_cube())
    return drawn, functools.partial(_product_at, defensive, drawn.x)


def _beside_proposal(
    measure: Measure, defensive: AbstractDistribution, proposal: AbstractDistribution, u: Array
) -> tuple[Drawn, Callable]:
    """The same, if the first number says whether to draw from the proposal, made defensive too."""
    laws = frozen(defensive), _defensive(proposal, _seldom_entries(proposal))
    own, proposed = (frozen(law.map_chunk(u[1 : 1 + uniform_dim(law)])) for law in laws)
    either = lambda is_own: jnp.where(is_own[(None,) * (own.ndim - 1)], own, proposed)
    log_p, log_q = (frozen(over_points(law.log_density)(either(u[0] < 0.5))) for law in laws)
    is_outside = ~(log_p > -np.inf)
    x = either((u[0] < 0.5) | is_outside)
    x, moving = measure._replace(over=defensive).density(x, differentiable=True)
    log_balance = jnp.where(is_outside, np.inf, _log_balance(log_q - log_p))
    drawn = Drawn(x, log_balance, score=zeros_with_derivative_of(real(moving)))
    return drawn, functools.partial(_product_at, defensive, x)


def _product_at(law: AbstractDistribution, x: Array, tables: Any) -> Float[Array, " n"]:
    tables = list(tables)
    return over_points(lambda x: product_given_point(law, iter(tables), x))(x)


def with_seldom(
    sums: Sums, replay: Replay, seldom: Seldom | None, devices: Devices, covariance: bool
) -> Sums:
    """The same sums, whose derivative has that in the seldom entries too."""
    if seldom is None:
        return sums
    found = frozen(replay._replace(traces=None))  # type: ignore[arg-type]
    return _with_seldom(sums, seldom, found, devices=devices, covariance=covariance)


@eqx.filter_custom_jvp
def _with_seldom(sums: Sums, seldom: Seldom, replay: Replay, **_: Any) -> Sums:
    return sums


@_with_seldom.def_jvp
def _with_seldom_jvp(primals: tuple, tangents: tuple, **static: Any) -> tuple[Sums, Sums]:
    (sums, seldom, replay), (d_sums, d_seldom, _) = primals, tangents
    dots = [jnp.zeros_like(s) if d is None else d for s, d in zip(sums, d_sums, strict=True)]
    if jax.tree.leaves(d_seldom.weights):
        summed = lambda seldom: _seldom_sums(seldom, sums, replay, **static)
        dots = list(map(jnp.add, dots, eqx.filter_jvp(summed, (seldom,), (d_seldom,))[1]))
    else:  # a second derivative that turns to the weights only now would lack their term
        dots = [dot * one_with_unknown_slope(seldom.exists, seldom.weights) for dot in dots]
    return _with_seldom(*primals, **static), Sums(*dots)


def _seldom_sums(
    seldom: Seldom, like: Sums, replay: Replay, devices: Devices, covariance: bool
) -> Sums:
    """Sums over the further points, of which only the derivatives mean anything."""
    schedule = seldom.schedule
    count = jnp.minimum(replay.n, schedule.layout.n)

    def draw(place: UInt32[Array, "3"]) -> tuple[Chunk, Points]:
        offset = jnp.arange(schedule.width, dtype=jnp.uint32)
        index = place[1] + offset
        words = jnp.stack(threefry(substream(seldom.seed, 1), (index, index)))
        points = seldom.draw((seldom.weights, *_numbers(seldom, index), words))
        exists = (offset < place[2]) & (index < count.astype(np.uint32))
        return Chunk(points.drawn, index, exists, None), points

    def terms(drawn: tuple[Chunk, Points]) -> Sums:
        return _terms(replay, seldom, *drawn, count, covariance)

    chunks = jnp.ceil(count / schedule.width).astype(np.int32)
    is_needed = largest_in_batch(seldom.exists.astype(np.int32)) > 0
    nothing = lambda: jax.tree.map(jnp.zeros_like, frozen(like))
    return cond(is_needed, lambda: sum_chunks(terms, draw, chunks, schedule, devices), nothing)


def _numbers(seldom: Seldom, index: UInt32[Array, " n"]) -> tuple[Array, Array | None]:
    """Uniform numbers. Or if there is a warp, normal ones that half follow it, and its density."""
    if seldom.warp is None:
        return _lattice(seldom.seed, seldom.rows, index), None
    coin, u = jnp.split(_lattice(seldom.seed, 1 + seldom.rows, index), [1])
    warp = frozen(seldom.warp)
    z = jnp.where(coin < 0.5, normal_quantile(u), warp.warp(Numbers(u)).in_probit())
    return z, warp.log_ratio_in_probit(z)


def _terms(
    replay: Replay, seldom: Seldom, chunk: Chunk, points: Points, count: Array, covariance: bool
) -> Sums:
    """One chunk's part in the sums. The run's mean is independent of it, and so is a baseline."""
    drawn, masked = chunk.drawn, weigh_masked(seldom.weigh, chunk, replay.may_overflow)
    values = masked.weighted.in_units_of(replay.exponent)
    share = (points.ratio - points.held_ratio) * jnp.exp(drawn.score)
    share = jnp.where(chunk.exists, share / count, 0.0)[None]
    # The run's status tells of no fault where the run does not go.
    is_lost = masked.raw.broken() & (seldom.exists & (points.held_ratio < 1) & chunk.exists)[None]
    weight = real(1.0) if drawn.log_q is None else jnp.exp(-drawn.log_q)[None]
    centred = jnp.where(is_lost, np.nan, values - replay.centre[:, None] * weight)

    # A square is that of f p / q, where a proposal's q stays as it is and otherwise q is p.
    rate = real(1.0)
    if points.log_weight is not None:
        log_rate = jnp.nan_to_num(points.log_weight + drawn.log_q, nan=-np.inf)
        rate = 2 * jnp.exp(jnp.minimum(log_rate, _LOG_HEAVIEST))[None]
    e, mean = replay.residual(values), replay.residual(replay.centre[:, None])
    second = products(e - mean, share, covariance) + products(e, share * (rate - 1), covariance)
    second += products(mean, (share * (weight - 1)).sum(keepdims=True), covariance)
    sizes = jnp.stack([jnp.abs(values) * share, values * values * (share * rate)]).sum(axis=2)
    return Sums((centred * share).sum(axis=1), second, sizes)
