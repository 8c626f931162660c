"""Derivatives of an estimate.

The chunk loop itself is never differentiated. When a derivative is asked for, the same points are
visited again and summed plainly, with the units and the coefficients that the first pass found.
So reverse mode keeps memory flat, and works with a tolerance.

Points are held fixed in the proposal's parameters, which is right for an indicator, and move with
the bounds. With s = q₀/q, which is 1 but has a derivative, the second moment is the mean of w²s.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._arrays import cond, largest_in_batch, matching, take_row, varying_axes
from .._numerics import divide, epsilon, frozen, matmul, sum_axes, with_derivative_of
from .._platform import tracing_for
from .._tables import one_point
from .devices import Devices
from .groups import in_groups
from .schedule import Schedule
from .sweep import drawing
from .weights import Chunk, Drawn

_BASELINE_FROM = 1000  # points, from which centring the score adds a bias far below its noise


class Replay(NamedTuple):
    """What the second pass needs. The two functions hold every traced value as a leaf."""

    draw: Callable  # place -> Chunk
    weigh: Callable  # Drawn -> Weighted, score
    exponent: Float[Array, " columns"]
    centre: Float[Array, " columns"]
    coefficients: Float[Array, "outputs auxiliary"]
    n: Float[Array, ""]
    chunks: Int[Array, ""]
    may_overflow: bool
    ahead: int  # as in `Job`
    group_size: int

    def residual(self, columns: Array) -> Array:
        """The integrand's columns, less their multiples of the auxiliary ones."""
        outputs = len(self.coefficients)
        return columns[:outputs] - matmul(self.coefficients, columns[outputs:])


def _counts(replay: Replay, drawn: Drawn) -> Bool[Array, " n"]:
    """Which points have weight and a finite value. Left out too are those whose value is
    negligible and whose slope has overflowed, as that of 1 / (exp(x) + 1) does."""
    weighted = replay.weigh(drawn)[0]
    counts = weighted.finite().all(axis=0)
    if weighted.log_weights is not None:
        counts &= (weighted.log_weights > -jnp.inf).any(axis=0)
    if not replay.may_overflow:
        return counts
    total = lambda x: replay.weigh(drawn._replace(x=x))[0].in_units_of(replay.exponent).sum()
    try:
        slopes = jax.grad(total)(drawn.x).reshape(-1, len(counts))
    except (TypeError, ValueError, NotImplementedError):  # it has no derivative in the point
        return counts
    negligible = jnp.abs(weighted.in_units_of(replay.exponent)).max(axis=0) < epsilon() ** 2
    return counts & ~(negligible & ~jnp.isfinite(sum_axes(slopes)))


def _weigh_live(replay: Replay, drawn: Drawn, live: Bool[Array, " n"]) -> tuple[Array, Array]:
    """Weighted values and scores. The integrand may have no derivative where it has no weight, so
    a live point stands in for the others, and if there is none, no derivative passes at all."""

    def stand_in(a: Array) -> Array:
        is_live = live.reshape((1,) * (a.ndim - 1) + (-1,))
        return jnp.where(is_live, a, one_point(a, jnp.argmax(live))[..., None])

    def gate(leaf: Any) -> Any:
        if not eqx.is_inexact_array(leaf) or varying_axes((leaf, live)) != varying_axes(leaf):
            return leaf  # inside `shard_map`, a traced function's inputs must keep their types
        return jnp.where(live.any(), leaf, frozen(leaf))

    weighted, score = jax.tree.map(gate, replay.weigh)(frozen(jax.tree.map(stand_in, drawn)))
    return weighted.in_units_of(replay.exponent), score


def _terms(replay: Replay, covariance: bool, chunk: Chunk) -> tuple[Array, Array]:
    """One chunk's sums of the columns and of the residuals' products."""
    drawn, index, exists, strata, _ = chunk
    lanes = drawn.x.shape[-1] // len(index)
    exists = jnp.tile(exists, lanes)
    stratum_weight = 1.0 if strata is None else jnp.tile(strata, lanes)
    live = exists & _counts(*frozen((replay, drawn)))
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
    with tracing_for(devices.on_cpu):
        return in_groups(lambda: _sum_chunks(terms, replay, schedule, devices), replay.group_size)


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
        spread = jnp.sqrt(jnp.abs(jnp.diag(second)))
        second = jnp.outer(spread, spread)
        d_second -= jnp.outer(moved, d_moved) + jnp.outer(d_moved, moved)
    else:
        d_second -= 2 * moved * d_moved
    return values, (d_means, d_second * divide(1.0, second))


def _sum_chunks(
    terms: Callable[[Chunk], PyTree], replay: Replay, schedule: Schedule, devices: Devices
) -> PyTree:
    """The sum of `terms` over the chunks that were used, with flat memory in reverse mode.

    Later chunks may be visited too, and have no positions.
    Each chunk is recomputed when its gradient is needed, and a plain sum has no state to keep. The
    loop has two levels, so that its counters are short and rounding errors do not pile up.
    """
    most = schedule.stops[-1]
    used = largest_in_batch(replay.chunks) if most > 1 else jnp.ones((), jnp.int32)
    turns = -(-most // devices.size)
    inner = min(math.isqrt(turns - 1) + 1, replay.ahead or turns)
    zero = jax.eval_shape(lambda: terms(replay.draw(schedule.place(used, used))))
    zero = jax.tree.map(jnp.zeros_like, zero)

    def total(term: Callable, firsts: Int[Array, " count"], may_skip: bool) -> PyTree:
        """Term i begins at chunk `firsts[i]`."""

        @jax.checkpoint
        def if_used(i: Array) -> PyTree:
            return cond(not may_skip or take_row(firsts, i) < used, lambda: term(i), lambda: zero)

        add = lambda total, i: (jax.tree.map(jnp.add, total, if_used(i)), None)
        turns = jnp.arange(len(firsts), dtype=jnp.int32)
        return matching(lambda mark: lax.scan(add, mark(zero), turns)[0])

    def group(i: Array) -> PyTree:
        numbers = take_row(starts, i) + devices.size * jnp.arange(inner, dtype=jnp.int32)
        chunk_at = drawing(replay.draw, schedule.place(numbers, replay.chunks), bool(replay.ahead))
        return total(lambda turn: terms(chunk_at(turn)), numbers, devices.on_cpu)

    starts = devices.rank() + inner * devices.size * jnp.arange(-(-turns // inner), dtype=jnp.int32)
    return devices.sum(total(group, starts, len(schedule.stops) > 1))
