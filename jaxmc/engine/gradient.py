"""Derivatives of an estimate.

They are those of plain sums over its points, in the units and with the coefficients that measuring
found. The chunk loop itself is never differentiated: its points are visited again, so reverse mode
keeps memory flat, and works with a tolerance.

Points that are held fixed get the derivative of their log density, the score (Glynn, 1990;
Williams, 1992). With s = q₀/q, which is 1 but has a derivative, the second moment is the mean of
w²s.

By default the points of an expectation move with its distribution instead, which is far less noisy.
The score takes over where that derivative fails, and for second derivatives across an edge.
"""

import functools
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.arrays import pick
from .._core.derivatives import first_finite
from .._core.groups import in_groups
from .._core.numerics import (
    clip,
    divide,
    frozen,
    real,
    with_derivative_of,
    zeros_with_derivative_of,
)
from .._core.threefry import seed, uniforms
from .._core.traces.traced import as_constant
from ..distributions.reweighted import Numbers
from .devices import Devices
from .edges import Edges, edges_of, moves_points, perturbed, read_at_point, with_surface
from .masking import Masked, weigh_masked
from .moments import Moments
from .plan import Plan
from .replay import Replay, Sums, Traces, products, sizes_of, sum_chunks, traced_draw
from .schedule import Schedule
from .seldom import Seldom, set_apart, with_seldom
from .weights import NOTHING, Chunk

_SPARE_POINTS = 8
_SPARE, _LINES = 15, 17  # independent streams of the user's key


def differentiable_moments(
    plan: Plan,
    traces: Traces,
    seldom: Seldom | None,
    moments: Moments,
    stage: Array,
    coefficients: Array,
    only_chunk: tuple[Chunk, Masked] | None = None,
) -> tuple[Array, Array, Array]:
    """With their derivatives: each column's mean, one point's variance over its present value, and
    each column's mean magnitude and mean square.

    The values are known already, so points are visited again only in the rule of a custom JVP.

    Args:
        moments: What measuring found, by the end of this `stage`.
        coefficients: Of the controls and of a ratio's weight.
        only_chunk: If the run has one chunk, its points and values, which spare a second visit.
    """
    (integrand, measure, _), schedule, options = plan.integral, plan.schedule, plan.options
    exponent = moments.exponent[:, 0]
    # A column of zeros has no scale of its own, but may well have a derivative.
    unit = exponent[-1] if measure.self_normalised else real(0)
    exponent = jnp.where(exponent > NOTHING, exponent, unit)
    replay = Replay(
        traces,
        schedule.layout,
        exponent,
        means=moments.mean,
        sizes=jnp.stack([moments.magnitude, moments.square]).mean(axis=2),
        spare=_spare_baseline(plan, exponent),
        coefficients=coefficients,
        n=moments.positions[0, 0] * schedule.layout.lanes,
        chunks=pick(np.array(schedule.stops, np.int32), stage),
        may_overflow=integrand.f.output.exponentials,
        pathwise=measure.gradient == "pathwise",
        room=plan.vmap_room,
    )
    axes, lines = traces.weigh.axes, seed(plan.key, _LINES)
    edges = edges_of(plan.integral, traces.weigh, traces.inputs, lines, schedule)
    how = dict(schedule=schedule, devices=options.devices, covariance=options.covariance)
    if only_chunk is None:
        result = _known_values(replay, edges, seldom, **how)
    else:
        result = _in_same_pass(replay, edges, seldom, *only_chunk, options.covariance)
    if measure.gradient != "auto":
        return result

    still = [False] * len(traces.weigh.closed_over)
    sites, facts = read_at_point(traces.weigh, traces.inputs, still, point_moves=True)
    if facts.misleads or plan.integral.has_black_box or traces.weigh.jaxpr.effects:
        return result
    integral = plan.integral.on(measure.with_moving_base())
    held, moving_seldom = set_apart(plan._replace(job=plan.job._replace(integral=integral)))
    draw, _ = traced_draw(plan.job._replace(integral=held), axes)
    moving = replay._replace(traces=traces._replace(draw=draw))
    moving_edges = edges and edges_of(integral, traces.weigh, traces.inputs, lines, schedule)
    is_smooth = not (sites or facts.kinks)
    pathwise, score = (moving, moving_edges, moving_seldom), (replay, edges, seldom)
    return _pathwise_first(result, pathwise, score, is_smooth, **how)


@eqx.filter_custom_jvp
def _pathwise_first(result: tuple, pathwise: tuple, score: tuple, is_smooth: bool, **_: Any) -> Any:
    """The `result`, with the first of these two derivatives that works, if it moves the points."""
    return result


@_pathwise_first.def_jvp
def _pathwise_first_jvp(primals: tuple, tangents: tuple, **static: Any) -> tuple:
    result, (moving, *_), _, is_smooth = primals
    filled = lambda like, dots: tuple(
        jnp.zeros_like(a) if d is None else d for a, d in zip(like, dots, strict=True)
    )

    def derivative(which: int, inputs: tuple, _: Any) -> tuple:
        values = functools.partial(_known_values, **static)
        return filled(*eqx.filter_jvp(values, inputs[0][which], inputs[1][which]))

    dots = filled(result, tangents[0])
    if moves_points(moving.traces.draw, perturbed(tangents[1][0].traces.draw)):
        both = [functools.partial(derivative, which) for which in (0, 1)]
        inputs = primals[1:3], tangents[1:3]
        dots = first_finite(both, both if is_smooth else both[1:], inputs, result)
    return _pathwise_first(*primals, **static), dots


def _baseline(replay: Replay, parts: Float[Array, "columns n"]) -> Float[Array, "columns #n"]:
    """For each point, a guess of the mean that is independent of it, and so adds no bias.

    `parts` are what the points add to the mean. This is the leave-one-out baseline (Mnih and
    Rezende, 2016), where what is left out is all that depends on the point.
    """
    layout, centre = replay.layout, replay.centre[:, None]
    if replay.spare is not None:
        return replay.spare[:, None]
    if (count := layout.replicates) > 1:
        others = centre + (centre - replay.means) / (count - 1)
        return jnp.repeat(others, parts.shape[1] // count, axis=1)
    members = parts.reshape(len(parts), layout.members, -1)
    if layout.error_from == "pair differences":  # its partner stands for its stratum
        return centre - parts + members[:, ::-1].reshape(parts.shape)
    own = jnp.tile(members.sum(axis=1), (1, layout.members))
    return (centre - own) * divide(replay.n, replay.n - layout.members)


def _spare_baseline(plan: Plan, exponent: Array) -> Array | None:
    """A baseline from a few more points of the distribution, where the run's own give none.

    A lone net has no independent points. Under a proposal the mean itself would do harm: it is
    multiplied by weights that are huge where a rare event does not occur. So this is the value
    nearest to zero, which is the constant that the integrand has almost everywhere.
    """
    (integrand, measure, _), layout = plan.integral, plan.schedule.layout
    is_lone_net = layout.nested and layout.replicates == 1
    if not measure.has_baseline or (measure.proposal is None and not is_lone_net):
        return None
    if integrand.f.output.has_effects:  # it would be evaluated even with no derivative
        return jnp.zeros_like(exponent)

    def nearest_zero() -> Array:
        plain = plan.integral.on(measure.plain())
        index = np.arange(1 if measure.proposal is None else _SPARE_POINTS, dtype=np.uint32)
        u = uniforms(seed(plan.key, _SPARE), plain.measure.dim, index)
        weighted = plain.weigh(plain.measure.draw(Numbers(u)))
        values = weighted.only(weighted.finite()).in_units_of(exponent)
        return jnp.nan_to_num(clip(0.0, values.min(axis=1), values.max(axis=1)), posinf=0, neginf=0)

    return as_constant(nearest_zero)


def _terms(replay: Replay, covariance: bool, chunk: Chunk, masked: Masked) -> Sums:
    """One chunk's part in each column's mean, and in the second moment of the residuals.

    A residual e is an output less its multiples of the other columns. With their mean m, and s as
    above, the second is the mean of (e - m)² + e²(s - 1) + m²(1/s - 1).
    """
    drawn, index, exists, strata, _ = chunk
    share = jnp.where(exists, 1.0 if strata is None else strata, 0.0) / replay.n
    share = jnp.tile(share, len(masked.live) // len(index))[None]
    w = masked.weighted.in_units_of(replay.exponent)
    log_q = drawn.score if replay.pathwise or drawn.log_q is None else drawn.log_q
    if drawn.score is not None:
        w = w * jnp.exp(drawn.score)[None]
    centred = w
    if drawn.score_control is not None:
        centred = w - _baseline(replay, frozen(w) * share) * drawn.score_control[None]

    e, mean = replay.residual(w), replay.residual(replay.centre[:, None])
    second = products(e - mean, share, covariance)
    sizes = sizes_of(w, share)
    if log_q is not None:
        log_q = jnp.where(jnp.isfinite(log_q), log_q, 0.0)
        s = jnp.exp(zeros_with_derivative_of(-log_q))[None]
        # The last term has a mean of zero, and cancels most of the noise of the one before.
        second += products(e, share * (s - 1), covariance)
        control = (share * (1 / s - 1)).sum(keepdims=True)
        second += products(mean, control, covariance)
        squares = products(w, share * (s - 1), False) + replay.sizes[0] ** 2 * control[0]
        sizes = jnp.stack([sizes[0], sizes[1] + squares])
    return Sums((centred * share).sum(axis=1), second, sizes)


def _in_same_pass(
    replay: Replay,
    edges: Edges | None,
    seldom: Seldom | None,
    chunk: Chunk,
    masked: Masked,
    covariance: bool,
) -> tuple[Array, Array, Array]:
    inside = _terms(replay, covariance, chunk, masked)
    inside = with_seldom(inside, replay, seldom, Devices(), covariance)
    sums, second, sizes = with_surface(inside, replay, edges, Devices(), covariance)
    means = with_derivative_of(replay.centre, sums)
    moved = replay.residual(means - replay.centre)
    second -= jnp.outer(moved, moved) if covariance else moved * moved
    relative = second * _inverse_scale(frozen(second), covariance)
    relative = with_derivative_of(jnp.ones_like(second), relative)
    return means, relative, with_derivative_of(replay.sizes, sizes)


def _inverse_scale(second: Array, covariance: bool) -> Array:
    if not covariance:
        return divide(1.0, second)
    spread = jnp.sqrt(jnp.abs(jnp.diag(second)))
    return divide(1.0, jnp.outer(spread, spread))


def _sums(
    replay: Replay,
    edges: Edges | None,
    seldom: Seldom | None,
    schedule: Schedule,
    devices: Devices,
    covariance: bool,
) -> tuple:
    """Each column's mean, and the residuals' second moment about the first pass's mean."""
    weigh = functools.partial(weigh_masked, replay.traces.weigh, may_overflow=replay.may_overflow)
    terms = lambda chunk: _terms(replay, covariance, chunk, weigh(chunk))

    def work() -> tuple:
        inside = sum_chunks(terms, replay.traces.draw, replay.chunks, schedule, devices)
        inside = with_seldom(inside, replay, seldom, devices, covariance)
        return with_surface(inside, replay, edges, devices, covariance)

    with devices.tracing():
        return in_groups(work, replay.room)


@eqx.filter_custom_jvp
def _known_values(
    replay: Replay, edges: Edges | None, seldom: Seldom | None, *, covariance: bool, **_: Any
) -> tuple[Array, Array, Array]:
    ones = jnp.ones((len(replay.coefficients),) * (1 + covariance))
    ones = with_derivative_of(ones, ones * replay.centre[0])  # batched alike
    return replay.centre, ones, replay.sizes


@_known_values.def_jvp
def _known_values_jvp(primals: tuple, tangents: tuple, **static: Any) -> tuple:
    replay, second_pass = primals[0], functools.partial(_sums, **static)
    values = _known_values(*primals, **static)
    pairs = zip(values, eqx.filter_jvp(second_pass, primals, tangents)[1], strict=True)
    d_means, d_second, d_sizes = (jnp.zeros_like(value) if d is None else d for value, d in pairs)
    # The mean has not moved yet, but a second derivative sees it move.
    moved, d_moved = (replay.residual(a) for a in (values[0] - replay.centre, d_means))
    # A pass of its own keeps what follows linear in the tangents. It is dropped if unused.
    second = second_pass(*frozen(primals))[1]
    if static["covariance"]:
        d_second -= jnp.outer(moved, d_moved) + jnp.outer(d_moved, moved)
    else:
        d_second -= 2 * moved * d_moved
    return values, (d_means, d_second * _inverse_scale(second, static["covariance"]), d_sizes)
