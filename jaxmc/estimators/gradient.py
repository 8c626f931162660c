"""Derivatives of an estimate.

The chunk loop itself is never differentiated. When a derivative is asked for, the same points are
visited again and summed plainly, with the units and the coefficients that the first pass found.
So reverse mode keeps memory flat, and works with a tolerance.

Points are held fixed in the proposal's parameters, which is right for an indicator, and move with
the bounds. With s = q₀/q, which is 1 but has a derivative, the second moment is the mean of w²s.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._numerics import divide, frozen, matmul, with_derivative_of
from ..engine.devices import Devices
from ..engine.loop import differentiable_sum
from ..engine.schedule import Schedule
from .problem import Drawn
from .summary import Summary

_BASELINE_FROM = 1000  # points, from which centring the score adds a bias far below its noise


class Replay(NamedTuple):
    """What the second pass needs. The two functions hold every traced value as a leaf."""

    draw: Callable  # number -> Chunk
    weigh: Callable  # Drawn -> Weighted, score
    exponent: Float[Array, " columns"]
    centre: Float[Array, " columns"]
    coefficients: Float[Array, "outputs auxiliary"]
    n: Float[Array, ""]
    chunks: Int[Array, ""]

    def residual(self, columns: Array) -> Array:
        """The integrand's columns, less their multiples of the auxiliary ones."""
        outputs = len(self.coefficients)
        return columns[:outputs] - matmul(self.coefficients, columns[outputs:])


def _weigh_live(replay: Replay, drawn: Drawn, live: Bool[Array, " n"]) -> tuple[Array, Array]:
    """Weighted values and scores. The integrand may have no derivative where it has no weight, so
    a live point stands in for the others, and if there is none, no derivative passes at all."""

    def stand_in(a: Array) -> Array:
        return jnp.where(
            live.reshape((1,) * (a.ndim - 1) + (-1,)), a, a[..., jnp.argmax(live), None]
        )

    def gate(leaf: Any) -> Any:
        return jnp.where(live.any(), leaf, frozen(leaf)) if eqx.is_inexact_array(leaf) else leaf

    weighted, score = jax.tree.map(gate, replay.weigh)(frozen(jax.tree.map(stand_in, drawn)))
    return weighted.in_units_of(replay.exponent), score


def _terms(replay: Replay, covariance: bool, number: Int[Array, ""]) -> tuple[Array, Array]:
    """One chunk's sums of the columns and of the residuals' products."""
    drawn, index, exists, stratum_weight = replay.draw(number)
    lanes = drawn.x.shape[-1] // len(index)
    exists = jnp.tile(jnp.ones(len(index), bool) if exists is None else exists, lanes)
    exists &= number < replay.chunks
    stratum_weight = 1.0 if stratum_weight is None else jnp.tile(stratum_weight, lanes)
    log_weights = lax.stop_gradient(replay.weigh(drawn)[0].log_weights)
    live = exists if log_weights is None else exists & (log_weights > -jnp.inf).any(axis=0)
    w, score = _weigh_live(replay, drawn, live)
    ratio = jnp.exp(jnp.where(live, score, 0.0))[None]
    w = jnp.where(live[None], w, 0.0) * ratio
    if drawn.log_q is None:
        tilt = 1 / ratio
        # The ratio's mean is 1 whatever the parameters, so it serves as a control.
        baseline = jnp.where(replay.n >= _BASELINE_FROM, replay.centre[:, None] * (ratio - 1), 0.0)
    else:
        log_q = jnp.where(jnp.isfinite(drawn.log_q), drawn.log_q, 0.0)
        tilt = jnp.exp(with_derivative_of(jnp.zeros_like(log_q), -log_q))[None]
        baseline = jnp.zeros(())

    e, mean = replay.residual(w), replay.residual(replay.centre[:, None])
    share = jnp.where(exists, stratum_weight, 0.0)[None] / replay.n

    def products(a: Array, factor: Array) -> Array:
        return matmul(a * factor, a.T) if covariance else (a * a * factor).sum(axis=1)

    # The last term has a mean of zero, and cancels most of the noise of the one before.
    second = products(e - mean, share) + products(e, share * (tilt - 1))
    second += products(mean, (share * (1 / tilt - 1)).sum(keepdims=True))
    return ((w - baseline) * share).sum(axis=1), second


def _second_pass(replay: Replay, schedule: Schedule, devices: Devices, covariance: bool) -> tuple:
    """Each column's mean, and the residuals' second moment about the first pass's mean."""
    terms = functools.partial(_terms, replay, covariance)
    return differentiable_sum(terms, schedule.stops[-1], replay.chunks, devices)


@eqx.filter_custom_jvp
def _differentiable(replay: Replay, *, covariance: bool, **_: Any) -> tuple[Array, Array]:
    """Each column's mean, and one point's variance over its present value. Both are known."""
    ones = jnp.ones((len(replay.coefficients),) * (1 + covariance))
    return replay.centre, with_derivative_of(ones, ones * replay.centre[0])  # batched alike


@_differentiable.def_jvp
def _differentiable_jvp(primals: tuple, tangents: tuple, **static: Any) -> tuple:
    (replay,) = primals
    second_pass = lambda replay: _second_pass(replay, **static)
    values = _differentiable(replay, **static)
    pairs = zip(values, eqx.filter_jvp(second_pass, primals, tangents)[1], strict=True)
    d_means, d_second = (jnp.zeros_like(value) if d is None else d for value, d in pairs)
    # The mean has not moved yet, but a second derivative sees it move.
    moved, d_moved = (replay.residual(a) for a in (values[0] - replay.centre, d_means))
    # A pass of its own keeps what follows linear in the tangents. It is dropped if unused.
    _, second = second_pass(frozen(replay))
    if static["covariance"]:
        spread = jnp.sqrt(jnp.abs(jnp.diag(second)))
        second = jnp.outer(spread, spread)
        d_second -= jnp.outer(moved, d_moved) + jnp.outer(d_moved, moved)
    else:
        d_second -= 2 * moved * d_moved
    return values, (d_means, d_second * divide(1.0, second))


def attach_derivatives(
    summary: Summary,
    replay: Replay,
    factor: Float[Array, ""] | None,
    schedule: Schedule,
    devices: Devices,
) -> Summary:
    """The same summary, differentiable. `factor` turns a mean into an integral; None is a ratio."""
    covariance, outputs = summary.covariance is not None, len(summary.mean)
    means, spread = _differentiable(
        replay, schedule=schedule, devices=devices, covariance=covariance
    )
    if factor is None:
        factor = divide(1.0, means[-1])
    growth = divide(factor, lax.stop_gradient(factor), 1.0)
    error = jnp.where(jnp.isfinite(summary.error), summary.error, 0.0)
    matrix = summary.covariance
    if matrix is not None:
        moved = matrix + jnp.outer(error, error) * (spread - 1)
        matrix, spread = with_derivative_of(matrix, moved * growth**2), jnp.diag(spread)
    return summary._replace(
        mean=with_derivative_of(summary.mean, means[:outputs] * factor),
        error=with_derivative_of(summary.error, error * jnp.sqrt(spread) * growth),
        covariance=matrix,
    )
