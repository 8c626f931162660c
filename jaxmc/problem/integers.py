"""Arithmetic on the integers in `args`, which would otherwise wrap around: 300**4 needs 33 bits.

Each keeps its type, so it is exact and can index, and the function's trace is evaluated with a
count of the wraps beside it. The count is added back where the integer becomes a float. With no
overflow it is zero, and the numbers are those of plain `jit`.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Jaxpr, JaxprEqn, Literal
from jaxtyping import Array, Float, Int

from .._core import reading
from .._core.numerics import epsilon, real, real_dtype

_PRODUCTS = {"mul", "integer_pow", "square", "reduce_prod", "cumprod", "dot_general"}
_ARITHMETIC = _PRODUCTS | {"add", "sub", "neg", "reduce_sum", "cumsum"}
_RULED = {"custom_jvp_call", "custom_vjp_call"}  # a rule may hold products that no trace shows
_COMPARISONS = {"lt", "le", "gt", "ge", "eq", "ne"}
_BY_ORDER = {"max", "min", "abs", "reduce_max", "reduce_min"}


class Wide(eqx.Module):
    """The integer `residue + wraps * 2**bits`."""

    residue: Int[Array, "*shape"]
    wraps: Float[Array, "*shape"]

    @staticmethod
    def if_needed(leaf: Any) -> Any:
        """JAX would silently keep only the residue of a NumPy integer that does not fit."""
        if not (isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind == "i"):
            return leaf
        residue = np.asarray(leaf).astype(jax.dtypes.canonicalize_dtype(leaf.dtype), copy=False)
        if residue.dtype == leaf.dtype or np.array_equal(residue, leaf):
            return leaf
        return Wide(residue, real((leaf - residue) / _modulus(residue)))


def is_wide(node: Any) -> bool:
    return isinstance(node, Wide)


def residue_of(value: Any) -> Any:
    return value.residue if is_wide(value) else value


def evaluate(jaxpr: Jaxpr, closed_over: Sequence, inputs: Sequence) -> list:
    """A trace's outputs. Those that may have overflowed are floats."""
    on_integers = lambda equation: "i" in map(reading.kind_of, equation.invars)
    names = {e.primitive.name for e in reading.equations(jaxpr) if on_integers(e)}
    may_overflow = names & (_PRODUCTS | _RULED) and any(map(_is_signed, inputs))
    # Modular arithmetic, such as a hash, counts on wrapping around.
    if not (any(map(is_wide, inputs)) or (may_overflow and "rem" not in names)):
        return jax.core.eval_jaxpr(jaxpr, [], *closed_over, *inputs)
    results = _run(jaxpr, [*closed_over, *map(_widened, inputs)])
    return [_as_float(result) if is_wide(result) else result for result in results]


def _is_signed(value: Any) -> bool:
    return not is_wide(value) and jnp.issubdtype(jax.typeof(value).dtype, jnp.signedinteger)


def _widened(value: Any) -> Any:
    return Wide(jnp.asarray(value), _wraps(value)) if _is_signed(value) else value


def _modulus(residue: Any) -> float:
    return 2.0 ** (8 * residue.dtype.itemsize)


def _as_float(value: Any) -> Array:
    if is_wide(value):
        return _as_float(value.residue) + value.wraps * _modulus(value.residue)
    return lax.convert_element_type(value, real_dtype())


def _run(program: Any, inputs: Sequence) -> list:
    jaxpr, consts = reading.opened(program), getattr(program, "consts", ())
    known = dict(zip(map(id, [*jaxpr.constvars, *jaxpr.invars]), [*consts, *inputs], strict=True))
    look_up = lambda variable: (
        variable.val if isinstance(variable, Literal) else known[id(variable)]
    )
    for equation in jaxpr.eqns:
        results = _apply(equation, list(map(look_up, equation.invars)))
        known.update(zip(map(id, equation.outvars), results, strict=True))
    return list(map(look_up, jaxpr.outvars))


def _bind(equation: JaxprEqn, operands: Sequence, **changes: Any) -> list:
    params = equation.primitive.get_bind_params(equation.params | changes)
    with equation.ctx.manager:
        results = equation.primitive.bind(*operands, **params)
    return results if equation.primitive.multiple_results else [results]


def _apply(equation: JaxprEqn, operands: list) -> list:
    name, residues = equation.primitive.name, list(map(residue_of, operands))
    if not any(map(is_wide, operands)):
        return _bind(equation, operands)
    if name in _WITH_PROGRAMS:
        return _WITH_PROGRAMS[name](equation, operands)
    results = _bind(equation, residues)
    if name in _COMPARISONS:
        wraps = list(map(_wraps, operands))
        return [jnp.where(lax.eq(*wraps), results[0], _bind(equation, wraps)[0])]
    if name == "convert_element_type":
        return [_converted(operands[0], results[0])]
    if not all(map(_is_signed, results)):
        return results
    if name in reading.MOVES:
        pairs = zip(operands, reading.moved(equation), strict=True)
        wraps = [
            _wraps(operand) if is_moved else residue_of(operand) for operand, is_moved in pairs
        ]
        fill = {"fill_value": 0} if name == "gather" else {}
        return list(map(Wide, results, _bind(equation, wraps, **fill)))
    if name in _ARITHMETIC | _BY_ORDER:
        return [_counted(equation, operands, results[0])]
    return [Wide(result, _wraps(result)) for result in results]  # bits are the residue's


def _wraps(value: Any) -> Array:
    return value.wraps if is_wide(value) else jnp.zeros(jnp.shape(value), real_dtype())


def _converted(value: Wide, result: Array) -> Any:
    if jnp.issubdtype(result.dtype, jnp.inexact):
        excess = value.wraps * _modulus(value.residue)
        return result + lax.convert_element_type(excess, result.dtype)
    if not _is_signed(result):
        return result
    return Wide(result, _wraps(value if result.dtype == value.residue.dtype else result))


def _counted(equation: JaxprEqn, operands: list, residue: Array) -> Wide:
    """The same operation on floats tells how often the result has wrapped around."""
    floats = list(map(_as_float, operands))
    untyped = {k: None for k in ("preferred_element_type", "out_dtype") if k in equation.params}
    estimate = _bind(equation, floats, **untyped)[0]
    if equation.primitive.name in _BY_ORDER:
        all_fit = jnp.stack([(_wraps(operand) == 0).all() for operand in operands]).all()
        return _nearest(jnp.where(all_fit, residue, _residue(estimate, residue)), estimate)
    # A small difference of huge numbers is lost in the estimate, and its residue is right.
    noise = 4 * epsilon() * sum(jnp.abs(operand).max(initial=0) for operand in floats)
    is_lost = equation.primitive.name not in _PRODUCTS and jnp.abs(estimate) < noise
    return _nearest(residue, jnp.where(is_lost, _as_float(residue), estimate))


def _nearest(residue: Array, estimate: Array) -> Wide:
    return Wide(residue, jnp.round((estimate - _as_float(residue)) / _modulus(residue)))


def _residue(value: Array, like: Array) -> Array:
    return (value - jnp.round(value / _modulus(like)) * _modulus(like)).astype(like.dtype)


def _call(equation: JaxprEqn, operands: list) -> list:
    run = lambda *inputs: _run(reading.inner(equation)[0], inputs)
    if equation.primitive.name == "jit":
        return run(*operands)
    options: Any = {key: equation.params[key] for key in ("prevent_cse", "policy")}
    return jax.checkpoint(run, **options)(*operands)


def _branch(equation: JaxprEqn, operands: list) -> list:
    if "branches_platforms" in equation.params:
        return _bind(equation, list(map(residue_of, operands)))
    branches = [functools.partial(_run, body, operands[1:]) for body in reading.inner(equation)]
    wide = [any(map(is_wide, each)) for each in zip(*map(jax.eval_shape, branches), strict=True)]
    alike = [lambda branch=branch: _widened_where(wide, branch()) for branch in branches]
    return lax.switch(residue_of(operands[0]), alike)


def _scan(equation: JaxprEqn, operands: list) -> list:
    first, count = reading.carry_of(equation)
    start, rows = operands[first : first + count], operands[first + count :]
    body = lambda carry, row: _run(equation.params["jaxpr"], [*operands[:first], *carry, *row])
    any_row = lambda: jax.tree.map(lambda a: jnp.zeros_like(a, shape=a.shape[1:]), rows)
    wide = _wide_in_loop(lambda carry: body(carry, any_row())[:count], start)

    def step(carry: list, row: list) -> tuple[list, list]:
        results = body(carry, row)
        return _widened_where(wide, results[:count]), results[count:]

    options = {key: equation.params[key] for key in ("length", "reverse", "unroll")}
    carry, stacked = lax.scan(step, _widened_where(wide, start), rows, **options)
    return carry + stacked


def _while(equation: JaxprEqn, operands: list) -> list:
    params = equation.params
    tested, first = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    body = lambda carry: _run(params["body_jaxpr"], [*operands[tested:first], *carry])
    wide = _wide_in_loop(body, operands[first:])
    return lax.while_loop(
        lambda carry: _run(params["cond_jaxpr"], [*operands[:tested], *carry])[0],
        lambda carry: _widened_where(wide, body(carry)),
        _widened_where(wide, operands[first:]),
    )


def _wide_in_loop(step: Callable[[list], list], carry: list) -> list[bool]:
    """Which parts of a carry come to depend on the integers, in any number of turns."""
    wide = list(map(is_wide, carry))
    after = list(map(is_wide, jax.eval_shape(lambda: step(carry))))
    if any(now and not before for before, now in zip(wide, after, strict=True)):
        return _wide_in_loop(step, _widened_where(after, carry))
    return wide


def _widened_where(wanted: list[bool], values: list) -> list:
    return [_widened(v) if wide else v for wide, v in zip(wanted, values, strict=True)]


def _custom_derivative(equation: JaxprEqn, operands: list) -> list:
    """A function with a rule of its own. The rule is traced and followed, as the function is."""
    is_real = lambda variable: reading.kind_of(variable) in "fc"
    real_inputs, real_outputs = (list(map(is_real, v)) for v in (equation.invars, equation.outvars))
    run = lambda reals, others: _run(reading.inner(equation)[0], eqx.combine(reals, others))
    only_reals = lambda values: _parted(values, real_outputs)[0]
    plain = lambda others, reals: only_reals(_bind(equation, eqx.combine(reals, others)))
    function = lambda reals, others: only_reals(run(reals, others))

    def tangents(reals: list, others: list, dots: list) -> Any:
        return jax.jvp(functools.partial(plain, others), (reals,), (dots,))

    def cotangents(reals: list, others: list, bars: list) -> Any:
        return jax.vjp(functools.partial(plain, others), reals)[1](bars)[0]

    ruled: Any
    if equation.primitive.name == "custom_jvp_call":
        ruled = jax.custom_jvp(function)
        ruled.defjvp(lambda inputs, dots: _followed(tangents, *inputs, dots[0]))
    else:
        ruled = jax.custom_vjp(function)
        ruled.defvjp(
            lambda *inputs: (ruled(*inputs), inputs),
            lambda inputs, bars: (_followed(cotangents, *inputs, bars), None),
        )
    reals, others = _parted(operands, real_inputs)
    whole = _parted(run(lax.stop_gradient(reals), others), real_outputs)[1]
    return eqx.combine(ruled(reals, others), whole)


def _parted(values: list, chosen: list[bool]) -> tuple[list, list]:
    pairs = list(zip(values, chosen, strict=True))
    return [v if is_in else None for v, is_in in pairs], [
        None if is_in else v for v, is_in in pairs
    ]


def _followed(function: Callable, *inputs: Any) -> Any:
    residues = jax.tree.map(residue_of, inputs, is_leaf=is_wide)
    program, shapes = jax.make_jaxpr(function, return_shape=True)(*residues)
    results = _run(program, jax.tree.leaves(inputs, is_leaf=is_wide))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


_WITH_PROGRAMS = {
    "jit": _call, "remat2": _call, "cond": _branch, "scan": _scan, "while": _while,
    "custom_jvp_call": _custom_derivative, "custom_vjp_call": _custom_derivative,
}  # fmt: skip
