"""Derivatives of an estimate.

They are those of plain sums over its points, in the units and with the coefficients that measuring
found. The chunk loop itself is never differentiated: its points are visited again, so reverse mode
keeps memory flat, and works with a tolerance.

Points that are held fixed get the derivative of their log density, the score (Glynn, 1990;
Williams, 1992). With s = q₀/q, which is 1 but has a derivative, the second moment is the mean of
w²s.
"""

import functools
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core.groups import in_groups
from .._core.numerics import divide, frozen, with_derivative_of, zeros_with_derivative_of
from .._core.platform import tracing_for
from .devices import Devices
from .masking import Masked, weigh_masked
from .replay import Replay, products, sum_chunks
from .schedule import Schedule
from .surface import with_surface
from .weights import Chunk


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


def _terms(replay: Replay, covariance: bool, chunk: Chunk, masked: Masked) -> tuple[Array, Array]:
    """One chunk's sums of the columns and of the residuals' products."""
    drawn, index, exists, strata, _ = chunk
    share = jnp.where(exists, 1.0 if strata is None else strata, 0.0) / replay.n
    share = jnp.tile(share, len(masked.live) // len(index))[None]
    w = masked.weighted.in_units_of(replay.exponent)
    log_q = drawn.score if replay.pathwise or drawn.log_q is None else drawn.log_q
    if drawn.score is not None:
        w = w * jnp.exp(drawn.score)[None]
    centred = w
    if drawn.control is not None:
        centred = w - _baseline(replay, frozen(w) * share) * drawn.control[None]

    e, mean = replay.residual(w), replay.residual(replay.centre[:, None])
    second = products(e - mean, share, covariance)
    if log_q is not None:
        log_q = jnp.where(jnp.isfinite(log_q), log_q, 0.0)
        tilt = jnp.exp(zeros_with_derivative_of(-log_q))[None]
        # The last term has a mean of zero, and cancels most of the noise of the one before.
        second += products(e, share * (tilt - 1), covariance)
        second += products(mean, (share * (1 / tilt - 1)).sum(keepdims=True), covariance)
    return (centred * share).sum(axis=1), second


def moments_of_chunk(
    replay: Replay, covariance: bool, chunk: Chunk, masked: Masked, schedule: Schedule
) -> tuple[Array, Array]:
    """The differentiable moments of a run of one chunk, which needs no second visit."""
    inside = _terms(replay, covariance, chunk, masked)
    sums, second = with_surface(inside, replay, schedule, Devices(), covariance)
    means = with_derivative_of(replay.centre, sums)
    moved = replay.residual(means - replay.centre)
    second -= jnp.outer(moved, moved) if covariance else moved * moved
    relative = second * _inverse_scale(frozen(second), covariance)
    return means, with_derivative_of(jnp.ones_like(second), relative)


def _inverse_scale(second: Array, covariance: bool) -> Array:
    if not covariance:
        return divide(1.0, second)
    spread = jnp.sqrt(jnp.abs(jnp.diag(second)))
    return divide(1.0, jnp.outer(spread, spread))


def _second_pass(replay: Replay, schedule: Schedule, devices: Devices, covariance: bool) -> tuple:
    """Each column's mean, and the residuals' second moment about the first pass's mean."""
    weigh = functools.partial(weigh_masked, replay.weigh, may_overflow=replay.may_overflow)
    terms = lambda chunk: _terms(replay, covariance, chunk, weigh(chunk))

    def work() -> tuple:
        inside = sum_chunks(terms, replay.draw, replay.chunks, replay.ahead, schedule, devices)
        return with_surface(inside, replay, schedule, devices, covariance)

    with tracing_for(devices.on_cpu):
        return in_groups(work, replay.room)


@eqx.filter_custom_jvp
def differentiable_moments(replay: Replay, *, covariance: bool, **_: Any) -> tuple[Array, Array]:
    """Each column's mean, and one point's variance over its present value. Both are known."""
    ones = jnp.ones((len(replay.coefficients),) * (1 + covariance))
    return replay.centre, with_derivative_of(ones, ones * replay.centre[0])  # batched alike


@differentiable_moments.def_jvp
def _moments_jvp(primals: tuple, tangents: tuple, **static: Any) -> tuple:
    (replay,) = primals
    second_pass = lambda replay: _second_pass(replay, **static)
    values = differentiable_moments(replay, **static)
    pairs = zip(values, eqx.filter_jvp(second_pass, primals, tangents)[1], strict=True)
    d_means, d_second = (jnp.zeros_like(value) if d is None else d for value, d in pairs)
    # The mean has not moved yet, but a second derivative sees it move.
    moved, d_moved = (replay.residual(a) for a in (values[0] - replay.centre, d_means))
    # A pass of its own keeps what follows linear in the tangents. It is dropped if unused.
    _, second = second_pass(frozen(replay))
    if static["covariance"]:
        d_second -= jnp.outer(moved, d_moved) + jnp.outer(d_moved, moved)
    else:
        d_second -= 2 * moved * d_moved
    return values, (d_means, d_second * _inverse_scale(second, static["covariance"]))
