"""Whether a traced function may jump as its point moves.

This is abstract interpretation (Cousot and Cousot, 1977): each value is replaced by what it may do.
An operation that is not listed here may jump, and so may any integer or boolean that depends on the
point. Continuous operations can make a jump too, out of a pole: `x / abs(x)`, or `arctan(1 / x)`.
"""

import enum
import functools
import operator
from collections.abc import Iterable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal

from . import reading
from .special import Kind, recognise


class May(enum.Flag):
    """What a value may do."""

    VARY = enum.auto()  # with the point
    JUMP = enum.auto()
    VANISH = enum.auto()
    BE_NEGATIVE = enum.auto()
    TOUCH_ZERO = enum.auto()  # as a square does, whose root then has a kink
    KINK = enum.auto()
    DIVERGE = enum.auto()
    FLIP = enum.auto()  # from one infinity to the other, as 1 / x does
    LEAP = enum.auto()  # from a finite value to infinity, as exp(1 / x) does


_ANY_SIGN = May.VANISH | May.BE_NEGATIVE
_POLE = May.DIVERGE | May.FLIP

_LINEAR = reading.MOVES | {
    "neg", "sub", "real", "imag", "complex", "conj", "fft", "stop_gradient", "device_put",
    "sharding_constraint", "name", "optimization_barrier", "pvary", "reshard", "scatter-add",
    "reduce_window_sum",
}  # fmt: skip
_SUMS = {"add", "add_any", "reduce_sum", "cumsum"}
_PRODUCTS = {"mul", "dot_general", "conv_general_dilated", "reduce_prod", "cumprod", "scatter-mul"}
_POSITIVE = {"exp", "exp2", "cosh", "logistic", "erfc", "bessel_i0e"}
_ENTIRE = {
    "expm1", "exp2m1", "sin", "cos", "sinpi", "cospi", "sinh", "tanh", "erf", "bessel_i1e", "fma",
    "fmuladd", "polynomial", "one_minus_square", "cumlogsumexp",
}  # fmt: skip
_WITH_POLES = {"tan", "tanpi", "digamma", "polygamma", "zeta"}
_WITH_KINKS = {
    "max", "min", "clamp", "reduce_max", "reduce_min", "cummax", "cummin", "sort", "top_k",
    "scatter-max", "scatter-min", "reduce_window_max", "reduce_window_min",
}  # fmt: skip
_LOGARITHMS = {"log", "log2", "log1p", "log2p1", "lgamma", "atanh", "erf_inv"}
_ROOTS = {"sqrt", "cbrt", "rsqrt", "pow"}
_INVERSES = {
    "asin", "acos", "atan", "asinpi", "acospi", "atanpi", "asinh", "acosh", "cholesky", "igamma",
    "igammac", "regularized_incomplete_beta",
}  # fmt: skip
_BRANCH_CUTS = _LOGARITHMS | _ROOTS | (_INVERSES - {"cholesky"})  # in the complex plane
_CALLS = {"jit", "closed_call", "eval_jaxpr", "remat2", "custom_jvp_call", "custom_vjp_call"}


def may_jump(program: Any, or_kink: bool = False, moving: np.ndarray | None = None) -> bool:
    """Whether any output may jump with the first input, or with its `moving` elements."""
    jaxpr = reading.opened(program)
    others = [_ANY_SIGN] * (len(jaxpr.invars) - 1)
    outputs = _joined(_read(program, [May.VARY | _ANY_SIGN, *others], [moving]))
    return May.JUMP in outputs or (or_kink and May.KINK in outputs)


def _pieces(jaxpr: Jaxpr, moving: Sequence[np.ndarray | None]) -> dict[int, np.ndarray]:
    """Which elements move, in each variable that is cut from an input where that is known."""
    pieces = {
        id(v): mask for v, mask in zip(jaxpr.invars, moving, strict=False) if mask is not None
    }
    for equation in jaxpr.eqns:
        name, params = equation.primitive.name, equation.params
        if not equation.invars or (whole := pieces.get(id(equation.invars[0]))) is None:
            continue
        if name == "slice":
            strides = params["strides"] or [1] * whole.ndim
            cuts = map(slice, params["start_indices"], params["limit_indices"], strides)
            parts = [whole[tuple(cuts)]]
        elif name == "split":
            parts = np.split(whole, np.cumsum(params["sizes"])[:-1], params["axis"])
        elif name == "unstack":
            parts = list(np.moveaxis(whole, params["axis"], 0))
        else:
            continue
        pieces |= zip(map(id, equation.outvars), parts, strict=True)
    return pieces


def _joined(values: Iterable[May]) -> May:
    return functools.reduce(operator.or_, values, May(0))


def _read(
    program: Any, inputs: Sequence[May], moving: Sequence[np.ndarray | None] = ()
) -> list[May]:
    jaxpr = reading.opened(program)
    known = dict(zip(map(id, jaxpr.invars), inputs, strict=True))
    look_up = lambda v: known.get(id(v), _of_literal(v) if isinstance(v, Literal) else _ANY_SIGN)
    pieces = _pieces(jaxpr, moving)
    recognised = {variable: _ANY_SIGN for variable, piece in pieces.items() if not piece.any()}
    for place, equation in enumerate(jaxpr.eqns):
        operands = list(map(look_up, equation.invars))
        if May.VARY in _joined(operands) and (found := recognise(jaxpr.eqns, place)):
            kind, results = found
            recognised |= dict.fromkeys(map(id, results), _special(kind, _joined(operands)))
        values = _apply(equation, operands, [pieces.get(id(v)) for v in equation.invars])
        for variable, value in zip(equation.outvars, values, strict=True):
            is_discrete = May.VARY in value and not _is_fine(variable)
            known[id(variable)] = recognised.get(id(variable), value | _if(is_discrete, May.JUMP))
    return list(map(look_up, jaxpr.outvars))


def _if(condition: Any, value: May) -> May:
    return value if condition else May(0)


def _of_literal(literal: Literal) -> May:
    value = np.asarray(literal.val)
    if value.dtype.kind not in "iuf" or (value < 0).any():
        return _ANY_SIGN
    return _if((value == 0).any(), May.VANISH)


def _is_fine(variable: Any) -> bool:
    """Whether its type has steps too small to matter."""
    dtype = getattr(variable.aval, "dtype", bool)
    return jnp.issubdtype(dtype, jnp.inexact) and jnp.finfo(dtype).bits >= 32


def _apply(equation: JaxprEqn, operands: list[May], moving: list) -> list[May]:
    name, bodies = equation.primitive.name, reading.inner(equation)
    if name in _CALLS:
        return _read(bodies[0], operands, moving)
    if name == "cond":
        results = zip(*(_read(body, operands[1:]) for body in bodies), strict=True)
        return [_joined(result) | operands[0] & (May.VARY | May.JUMP) for result in results]
    if name == "scan":
        return _loop(bodies[0], operands, *reading.carry_of(equation))
    if name == "while":
        params = equation.params
        tested, inputs = operands[: params["cond_nconsts"]], operands[params["cond_nconsts"] :]
        carry = _loop(params["body_jaxpr"], inputs, params["body_nconsts"], len(equation.outvars))
        (goes_on,) = _read(params["cond_jaxpr"], tested + carry)
        return [value | goes_on & (May.VARY | May.JUMP) for value in carry]
    return [_operation(equation, operands)] * len(equation.outvars)


def _loop(body: Any, inputs: list[May], first: int, count: int) -> list[May]:
    """The results, once another turn would show nothing new about the carry."""
    while True:
        results, carry = _read(body, inputs), inputs[first : first + count]
        widened = list(map(operator.or_, carry, results))
        if widened == carry:
            return carry + results[count:]
        inputs = [*inputs[:first], *widened, *inputs[first + count :]]


def _operation(equation: JaxprEqn, operands: list[May]) -> May:
    name, every = equation.primitive.name, _joined(operands)
    is_complex = any(reading.kind_of(variable) == "c" for variable in equation.invars)
    if is_complex and name in _BRANCH_CUTS:
        return _unknown(every)
    if name in _LINEAR or name == "convert_element_type":
        keeps_sign = name in reading.MOVES or name == "convert_element_type"
        shifted = name == "sub" and not all(May.VARY in operand for operand in operands)
        return every & ~_if(shifted, May.TOUCH_ZERO) | _if(not keeps_sign, _ANY_SIGN)
    if name in _SUMS:
        has_positive = not all(operand & _ANY_SIGN for operand in operands)
        shifted = not all(May.VARY in operand for operand in operands)
        cleared = _if(has_positive and May.BE_NEGATIVE not in every, May.VANISH)
        return every & ~(cleared | _if(shifted, May.TOUCH_ZERO))
    if name in _PRODUCTS:
        if len(operands) == 2 and _is_square(equation):
            return _square(every, is_complex)
        return _product(operands[0], operands[-1])
    if name == "div":
        return _product(operands[0], _reciprocal(operands[1]))
    if name == "triangular_solve":
        return _product(operands[1], _reciprocal(operands[0])) | _ANY_SIGN
    if name in ("square", "integer_pow"):
        power = equation.params.get("y", 2)
        result = every if power % 2 else _square(every, is_complex)
        return result if power > 0 else _reciprocal(result)
    if name == "abs":
        return every & ~(May.BE_NEGATIVE | May.FLIP) | _if(_crosses(every), May.KINK)
    if name in _ROOTS:
        return _root(equation, operands)
    if name in _LOGARITHMS:  # one side of a pole is NaN
        return every & ~May.FLIP | _ANY_SIGN | _if(May.VARY in every, May.DIVERGE)
    if name in ("exp", "exp2") and May.LEAP not in every:
        leap = _if(May.FLIP in every, May.LEAP)
        return every & ~(_ANY_SIGN | May.FLIP | May.TOUCH_ZERO) | leap | _if(is_complex, _ANY_SIGN)
    if name in ("atan2", "atan2pi") and not operands[1] & _ANY_SIGN:
        return _smooth(every)
    if name in _POSITIVE and not is_complex:
        return _smooth(every) & ~_ANY_SIGN
    if name in _WITH_KINKS and not is_complex and (name != "sort" or len(operands) == 1):
        return _smooth(every) & ~_ANY_SIGN | every & _ANY_SIGN | _if(May.VARY in every, May.KINK)
    if name in _POSITIVE | _ENTIRE | _INVERSES:
        return _smooth(every)
    if name in _WITH_POLES:
        return _special(Kind.WITH_POLES, every)
    return _unknown(every)


def _unknown(value: May) -> May:
    return value | _ANY_SIGN | _if(May.VARY in value, May.JUMP)


def _smooth(value: May) -> May:
    """After a continuous function, which may have different limits at its two ends."""
    return value & ~May.TOUCH_ZERO | _ANY_SIGN | _if(value & (May.FLIP | May.LEAP), May.JUMP)


def _special(kind: Kind, value: May) -> May:
    result = _smooth(value) | _if(kind is Kind.WITH_POLES and May.VARY in value, _POLE)
    if kind is Kind.NORM:
        return result & ~May.BE_NEGATIVE | May.KINK
    return result & ~_ANY_SIGN if kind is Kind.POSITIVE else result


def _crosses(value: May) -> bool:
    return May.VARY | May.BE_NEGATIVE in value


def _is_square(equation: JaxprEqn) -> bool:
    pairs = equation.params.get("dimension_numbers", ())
    is_inner = equation.primitive.name == "mul" or (
        equation.primitive.name == "dot_general"
        and all(left == right for left, right in pairs)
        and sum(len(left) for left, _ in pairs) == equation.invars[0].aval.ndim  # type: ignore[attr-defined]
    )
    return is_inner and equation.invars[0] is equation.invars[1]


def _square(value: May, is_complex: bool) -> May:
    touches = _if(_crosses(value), May.TOUCH_ZERO)
    return value if is_complex else value & ~(May.BE_NEGATIVE | May.FLIP) | touches


def _product(a: May, b: May) -> May:
    """Zero times infinity has a limit on each side, and a kink can make the two differ."""
    meet = lambda a, b: May.DIVERGE in a and May.VARY | May.VANISH in b
    is_indeterminate = meet(a, b) or meet(b, a)
    return a | b | _if(is_indeterminate and May.KINK in a | b, May.JUMP)


def _reciprocal(value: May) -> May:
    pole = _if(May.VARY | May.VANISH in value, May.DIVERGE) | _if(_crosses(value), May.FLIP)
    sign = _ANY_SIGN if May.BE_NEGATIVE in value else _if(May.DIVERGE in value, May.VANISH)
    kept = value & (May.VARY | May.JUMP | May.KINK | May.TOUCH_ZERO)
    return kept | pole | sign | _if(May.LEAP in value, May.JUMP)


def _root(equation: JaxprEqn, operands: list[May]) -> May:
    """Any real power. Where the base is negative, most are NaN."""
    name, base = equation.primitive.name, operands[0]
    if name == "pow" and May.VARY in operands[1]:
        logarithm = base & ~May.FLIP | _if(May.VANISH in base, May.DIVERGE)
        return _smooth(_product(logarithm, operands[1]))
    result = base | _if(May.TOUCH_ZERO | May.VANISH in base or name == "cbrt", May.KINK)
    exponent = equation.invars[-1]
    is_fractional = isinstance(exponent, Literal) and np.all(np.asarray(exponent.val) % 1 != 0)
    if name in ("sqrt", "rsqrt") or (name == "pow" and is_fractional):
        result &= ~(May.BE_NEGATIVE | May.FLIP)
    if name == "pow" and May.BE_NEGATIVE in operands[1]:
        return result | _reciprocal(result)
    return _reciprocal(result) if name == "rsqrt" else result
