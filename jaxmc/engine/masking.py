"""Weighing a chunk once, so that a point with no weight or no finite value passes no derivative.

Multiplying by zero would not do: reverse mode multiplies that zero by what the forward pass left
behind, its residuals, and those may be NaN. So each such point's residuals are replaced by ones.
A derivative that does more than multiply by them, as a custom rule may, is taken in a second
evaluation, where a live point stands in for the others.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.extend.core import JaxprEqn
from jaxtyping import Array, Bool, PyTree

from .._core.arrays import batched_results, replaced, varying_axes
from .._core.numerics import epsilon, frozen
from .._core.tables import one_point
from .._core.traces.analyses import outputs_reached
from .._core.traces.jaxprs import MOVES, equations
from .._core.traces.traced import Traced, trace, trace_linearised
from .weights import Chunk, Drawn, Weighted

# A linear program of these alone turns zeros into zeros, if its residuals are ones.
_PLAINLY_LINEAR = MOVES | {
    "add", "add_any", "sub", "neg", "mul", "div", "dot_general", "conv_general_dilated", "jit",
    "reduce_sum", "cumsum", "scatter-add", "convert_element_type", "real", "imag", "complex",
    "conj", "iota", "name", "platform_index", "scan", "refused_derivative",
}  # fmt: skip


class Masked(NamedTuple):
    raw: Weighted  # as it was evaluated, with no derivative
    live: Bool[Array, " n"]
    weighted: Weighted  # zero where not live


class _Plan(NamedTuple):
    """A function from a point to its weighted value, and a list of residuals."""

    function: Traced  # without what it closes over
    varies: tuple[bool, ...]  # whether each residual depends on the point
    may_overflow: bool


def traced_at_point(weigh: Any, drawn: Drawn, axes: tuple) -> Traced:
    """Trace a function of a chunk at one point, which is the form that `weigh_masked` takes."""

    def at_point(point: PyTree) -> tuple:
        results = weigh(jax.tree.map(lambda leaf: leaf[..., None], point))
        return jax.tree.map(lambda rows: jnp.asarray(rows)[..., 0], results), []

    one = lambda rows: jax.ShapeDtypeStruct(rows.shape[:-1], rows.dtype)
    return trace(at_point, jax.tree.map(one, drawn.to_weigh()), axes)[0]


def weigh_masked(function: Traced, chunk: Chunk, may_overflow: bool) -> Masked:
    """With `may_overflow`, points are masked too if their value is negligible and their derivative
    has overflowed, as that of 1 / (exp(x) + 1) does."""
    exists = jnp.tile(chunk.exists, chunk.drawn.x.shape[-1] // len(chunk.exists))
    plan = _Plan(function.closing_over([]), (), may_overflow)
    inputs = function.closed_over, jax.tree.leaves(chunk.drawn.to_weigh())
    (raw, live), weighted, _ = _masked(plan, inputs, exists)
    return Masked(frozen(raw), live, weighted)


def _axes(varies: tuple[bool, ...]) -> list:
    return [0 if differs else None for differs in varies]


def _at_points(plan: _Plan, closed_over: list, points: list) -> tuple:
    return jax.vmap(plan.function.closing_over(closed_over), -1, (-1, _axes(plan.varies)))(points)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _masked(plan: _Plan, inputs: tuple[list, list], exists: Array) -> tuple:
    raw, residuals = _at_points(plan, *inputs)
    own = {
        place: residual
        for place, residual in enumerate(residuals)
        if plan.varies[place] and jnp.issubdtype(residual.dtype, jnp.inexact)
    }
    live = _live(raw, exists, list(own.values()) if plan.may_overflow else [])
    kept = Weighted(raw.values, raw.log_weights).only(live[None])
    ones = {place: _where(live, residual, 1) for place, residual in own.items()}
    return (raw, live), kept, replaced(residuals, ones)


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
    moved = lambda inputs, own: map(replaced, inputs, own)
    chosen = lambda inputs: [{i: a[i] for i in own} for a, own in zip(inputs, moving, strict=True)]

    def linearise(point: list) -> tuple:
        def at(own: list) -> tuple:
            closed, argument = moved((closed_over, point), own)
            return plan.function.closing_over(closed)(argument)

        return *jax.linearize(at, start := chosen((closed_over, point))), start

    forward, linear = trace_linearised(linearise, [rows[..., 0] for rows in points])
    varies = tuple(batched_results(lambda point: forward(point)[1], -1, points))
    deeper = _Plan(_with_one_list(forward), plan.varies + varies, plan.may_overflow)
    (raw, live), kept, residuals = _masked(deeper, (forward.closed_over, points), exists)
    known = len(plan.varies)

    if all(map(_is_plainly_linear, equations(linear.jaxpr))):
        at_point = lambda residuals, dots: linear.closing_over(residuals)(dots)
        axes = (_axes(varies), [None, -1]), (-1, _axes(plan.varies))
        dots = jax.vmap(at_point, *axes, axis_size=len(live))(residuals[known:], moving)
    else:
        again = lambda own: _at_points(plan, *standing_in(live, *moved(primals[0], own)))
        dots = jax.jvp(again, [chosen(primals[0])], [moving])[1]
    reached = linear.structure.unflatten(outputs_reached(linear.jaxpr, len(varies)))
    d_weighted, d_residuals = jax.tree.map(lambda dot, moves: dot if moves else None, dots, reached)
    d_kept = Weighted(d_weighted.values, d_weighted.log_weights)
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


def _is_plainly_linear(equation: JaxprEqn) -> bool:
    """A branch is only if all points take the same, as they do when it chooses by platform."""
    return equation.primitive.name in _PLAINLY_LINEAR or "branches_platforms" in equation.params


def _with_one_list(forward: Traced) -> Traced:
    """Its new residuals join the old ones."""
    (results, old), new = forward.structure.unflatten(range(forward.structure.num_leaves))
    structure = jax.tree.structure((results, old + new))
    return dataclasses.replace(forward.closing_over([]), structure=structure)


def standing_in(live: Bool[Array, " n"], closed_over: list, points: list) -> tuple[list, list]:
    """With a live point in place of the others. If there is none, no derivative passes at all."""

    def stand_in(rows: Array) -> Array:
        other = frozen(one_point(rows, jnp.argmax(live)))
        return jnp.where(live[(None,) * (rows.ndim - 1)], rows, other[..., None])

    def gate(leaf: Any) -> Any:
        # Inside `shard_map`, a traced function's inputs must keep their types.
        is_alike = varying_axes((leaf, live)) == varying_axes(leaf)
        is_real = jnp.issubdtype(jax.typeof(leaf).dtype, jnp.inexact)
        return jnp.where(live.any(), leaf, frozen(leaf)) if is_alike and is_real else leaf

    return list(map(gate, closed_over)), list(map(stand_in, points))


def _is_zero(tangent: Any) -> bool:
    return isinstance(tangent, SymbolicZero) or tangent.dtype == jax.dtypes.float0
