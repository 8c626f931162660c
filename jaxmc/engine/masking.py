"""Weighing a chunk once, so that a point with no weight or no finite value passes no derivative.

Multiplying by zero would not do: reverse mode multiplies that zero by what the forward pass left
behind, its residuals, and those may be NaN. So each such point's residuals are replaced.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jaxtyping import Array, Bool, Float, PyTree

from .. import _reading as reading
from .._arrays import batched_results
from .._numerics import epsilon, frozen
from .._traced import Traced, trace
from .weights import Chunk, Weighted

# A linear program of these alone turns zeros into zeros, if its residuals are ones.
_PLAINLY_LINEAR = reading.MOVES | {
    "add", "add_any", "sub", "neg", "mul", "div", "dot_general", "conv_general_dilated", "jit",
    "reduce_sum", "cumsum", "scatter-add", "convert_element_type", "real", "imag", "complex",
    "conj", "iota", "name", "platform_index", "cond", "refused_derivative",
}  # fmt: skip


class Masked(NamedTuple):
    raw: Weighted  # as it was evaluated, with no derivative
    live: Bool[Array, " n"]
    weighted: Weighted  # zero where not live
    score: Float[Array, " n"] | None


class _Plan(NamedTuple):
    """A function from a point to its weighted value and its score, and a list of residuals."""

    function: Traced  # without what it closes over
    varies: tuple[bool, ...]  # whether each residual depends on the point
    takes_ones: bool  # or else a live point's residuals stand in
    may_overflow: bool


def one_point_of(points: PyTree) -> PyTree:
    return jax.tree.map(lambda rows: jax.ShapeDtypeStruct(rows.shape[:-1], rows.dtype), points)


def traced_at_point(weigh: Any, drawn: PyTree, axes: tuple) -> Traced:
    """`weigh`, which takes a chunk, as `weigh_masked` needs it."""

    def at_point(point: PyTree) -> tuple:
        results = weigh(jax.tree.map(lambda leaf: leaf[..., None], point))
        return jax.tree.map(lambda rows: jnp.asarray(rows)[..., 0], results), []

    return trace(at_point, one_point_of(drawn), axes)[0]


def weigh_masked(function: Traced, chunk: Chunk, may_overflow: bool) -> Masked:
    """With `may_overflow`, points are masked too if their value is negligible and their derivative
    has overflowed, as that of 1 / (exp(x) + 1) does."""
    exists = jnp.tile(chunk.exists, chunk.drawn.x.shape[-1] // len(chunk.exists))
    plan = _Plan(_bare(function), (), True, may_overflow)
    inputs = function.closed_over, jax.tree.leaves(chunk.drawn)
    (raw, live), (weighted, score), _ = _masked(plan, inputs, exists)
    return Masked(frozen(raw), live, weighted, score)


def _bare(function: Traced) -> Traced:
    return dataclasses.replace(function, closed_over=[])


def _at(plan: _Plan, closed_over: list, point: list) -> tuple:
    return dataclasses.replace(plan.function, closed_over=closed_over)(point)


def _axes(varies: tuple[bool, ...]) -> list:
    return [0 if differs else None for differs in varies]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _masked(plan: _Plan, inputs: tuple[list, list], exists: Array) -> tuple:
    at_points = jax.vmap(functools.partial(_at, plan), (None, -1), (-1, _axes(plan.varies)))
    (raw, score), residuals = at_points(*inputs)
    pairs = list(zip(residuals, plan.varies, strict=True))
    is_own = lambda residual, varies: varies and jnp.issubdtype(residual.dtype, jnp.inexact)
    own = [residual for residual, varies in pairs if is_own(residual, varies)]
    live = _live(raw, exists, own if plan.may_overflow else [])

    def replaced(residual: Array) -> Array:
        other = jnp.ones_like(residual[0])
        if not plan.takes_ones:
            other = jnp.where(live.any(), residual[jnp.argmax(live)], other)
        return _where(live, residual, other[None])

    kept = Weighted(raw.values, raw.log_weights).only(live[None])
    score = None if score is None else jnp.where(live, score, 0.0)
    return (raw, live), (kept, score), [replaced(r) if is_own(r, v) else r for r, v in pairs]


def _where(live: Bool[Array, " n"], rows: Array, other: Any) -> Array:
    return jnp.where(live.reshape(-1, *(1,) * (rows.ndim - 1)), rows, other)


def _live(raw: Weighted, exists: Array, residuals: list[Array]) -> Bool[Array, " n"]:
    live = exists & raw.finite().all(axis=0)
    if raw.log_weights is not None:
        live &= (raw.log_weights > -jnp.inf).any(axis=0)
    if not residuals:
        return live
    sums: dict[tuple, Array] = {}  # by shape, since each reduction is a pass of its own
    for residual in residuals:
        part = residual.real.astype(raw.values.dtype)
        sums[part.shape] = sums[part.shape] + part if part.shape in sums else part
    total = functools.reduce(jnp.add, [a.sum(axis=range(1, a.ndim)) for a in sums.values()])
    sound = raw.only(raw.finite())
    negligible = jnp.abs(sound.in_units_of(sound.exponent())).max(axis=0) < epsilon() ** 2
    return live & (jnp.isfinite(total) | ~negligible)


def _masked_jvp(plan: _Plan, primals: tuple, tangents: tuple) -> tuple:
    """The function is linearised and masked in turn, so this holds to any order."""
    (closed_over, points), exists = primals
    moving = [{i: t for i, t in enumerate(ts) if not _is_zero(t)} for ts in tangents[0]]
    linears = []

    def linearised(point: list) -> tuple:
        start = [
            {i: all[i] for i in own} for all, own in zip((closed_over, point), moving, strict=True)
        ]
        moved = lambda all, own: [own.get(i, leaf) for i, leaf in enumerate(all)]
        at = lambda own: _at(plan, *map(moved, (closed_over, point), own))
        (results, residuals), linear = jax.linearize(at, start)
        linears.append(trace(linear, start)[0])
        return results, residuals + linears[-1].closed_over

    function, _ = trace(linearised, [rows[..., 0] for rows in points])
    linear, known = linears.pop(), len(plan.varies)
    varies = tuple(batched_results(lambda point: function(point)[1][known:], -1, points))
    is_plain = all(e.primitive.name in _PLAINLY_LINEAR for e in reading.equations(linear.jaxpr))
    deeper = _Plan(
        _bare(function), plan.varies + varies, plan.takes_ones and is_plain, plan.may_overflow
    )
    (raw, live), kept, residuals = _masked(deeper, (function.closed_over, points), exists)

    reached = linear.structure.unflatten(reading.outputs_reached(linear.jaxpr, len(varies)))

    def tangents_at(residuals: list, dots: list) -> tuple:
        results = dataclasses.replace(linear, closed_over=residuals)(dots)
        return jax.tree.map(lambda dot, moves: dot if moves else None, results, reached)

    at_points = jax.vmap(
        tangents_at, (_axes(varies), [None, -1]), (-1, _axes(plan.varies)), axis_size=len(live)
    )
    (d_weighted, d_score), d_residuals = at_points(residuals[known:], moving)
    d_kept = Weighted(d_weighted.values, d_weighted.log_weights), d_score
    d_kept = jax.tree.map(lambda d: jnp.where(live[(None,) * (d.ndim - 1)], d, 0.0), d_kept)
    d_residuals = [
        _where(live, d, 0) if differs and d is not None else d
        for d, differs in zip(d_residuals, plan.varies, strict=True)
    ]
    outputs = (raw, live), kept, residuals[:known]
    none = jax.tree.map(lambda _: None, outputs[0])
    zero_if_none = lambda value, d: zero_from_primal(value, True) if d is None else d
    return outputs, jax.tree.map(zero_if_none, outputs, (none, d_kept, d_residuals))


_masked.defjvp(_masked_jvp, symbolic_zeros=True)


def _is_zero(tangent: Any) -> bool:
    return isinstance(tangent, SymbolicZero) or tangent.dtype == jax.dtypes.float0
