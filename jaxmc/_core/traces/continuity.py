"""Whether a traced function may jump as its point moves.

This is a rule for the `Interpreter`, in which each value is replaced by what it may do.
An operation that is not listed here may jump, and so may any integer or boolean that depends on the
point. Continuous operations can make a jump too, out of a pole: `x / abs(x)`, or `arctan(1 / x)`.
"""

import enum
import functools
import inspect
import itertools
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import jax.scipy.special
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal

from .interpreter import Interpreter
from .jaxprs import MOVES, fingerprint, kind_of, opened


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


class _Kind(enum.Enum):
    """What is known of one of JAX's own functions."""

    SMOOTH = enum.auto()
    POSITIVE = enum.auto()
    NORM = enum.auto()
    WITH_POLES = enum.auto()


_NOTHING = May(0)
_ANY_SIGN = May.VANISH | May.BE_NEGATIVE
_POLE = May.DIVERGE | May.FLIP

_LINEAR = MOVES | {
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


def may_jump(program: Any, or_kink: bool = False, moving: np.ndarray | None = None) -> bool:
    """Whether any output may jump with the first input, or with its `moving` elements."""
    others = [_Value(_ANY_SIGN)] * (len(opened(program).invars) - 1)
    outputs = _Continuity().run(program, [_Value(May.VARY | _ANY_SIGN, moving), *others])
    every = _joined(output.may for output in outputs)
    return May.JUMP in every or (or_kink and May.KINK in every)


class _Value(NamedTuple):
    may: May
    moving: np.ndarray | None = None  # which elements move, if it is cut straight from the point


class _Continuity(Interpreter[_Value]):
    def __init__(self) -> None:
        self.places: dict[int, tuple[Sequence[JaxprEqn], int]] = {}  # of each equation
        self.recognised: dict[int, May] = {}  # the results to come of JAX's own functions

    def constant(self, variable: Any, value: Any) -> _Value:
        return _Value(_of_literal(variable) if isinstance(variable, Literal) else _ANY_SIGN)

    def operation(self, equation: JaxprEqn, operands: list[_Value]) -> list[_Value]:
        may = _operation(equation, [operand.may for operand in operands])
        if operands and (pieces := _pieces(equation, operands[0].moving)):
            return [_Value(may if piece.any() else _ANY_SIGN, piece) for piece in pieces]
        return [_Value(may)] * len(equation.outvars)

    def join(self, a: _Value, b: _Value) -> _Value:
        return _Value(a.may | b.may)

    def chosen_by(self, decision: _Value, value: _Value) -> _Value:
        return _Value(value.may | decision.may & (May.VARY | May.JUMP))

    def run(self, program: Any, inputs: Sequence[_Value]) -> list[_Value]:
        listed = opened(program).eqns
        self.places |= {id(equation): (listed, place) for place, equation in enumerate(listed)}
        return super().run(program, inputs)

    def equation(self, equation: JaxprEqn, operands: list[_Value]) -> list[_Value]:
        varies = any(May.VARY in operand.may for operand in operands)
        if varies and (found := _recognise(*self.places[id(equation)])):
            (kind, results), every = found, _joined(operand.may for operand in operands)
            self.recognised |= dict.fromkeys(map(id, results), _special(kind, every))
        if equation.primitive.name in ("scan", "while", "shard_map"):  # they pass on other elements
            operands = [_Value(operand.may) for operand in operands]
        return list(map(self._corrected, equation.outvars, super().equation(equation, operands)))

    def _corrected(self, variable: Any, value: _Value) -> _Value:
        if id(variable) in self.recognised:
            return _Value(self.recognised.pop(id(variable)))
        is_discrete = May.VARY in value.may and not _is_fine(getattr(variable.aval, "dtype", bool))
        return _Value(value.may | May.JUMP) if is_discrete else value


def _pieces(equation: JaxprEqn, moving: np.ndarray | None) -> list[np.ndarray]:
    """Which elements move in each result, if the equation only cuts up its operand."""
    name, params = equation.primitive.name, equation.params
    if moving is None:
        return []
    if name == "slice":
        strides = params["strides"] or [1] * moving.ndim
        return [
            moving[tuple(map(slice, params["start_indices"], params["limit_indices"], strides))]
        ]
    if name == "split":
        return np.split(moving, np.cumsum(params["sizes"])[:-1], params["axis"])
    return list(np.moveaxis(moving, params["axis"], 0)) if name == "unstack" else []


def _joined(values: Iterable[May]) -> May:
    return functools.reduce(operator.or_, values, _NOTHING)


def _if(condition: Any, value: May) -> May:
    return value if condition else _NOTHING


def _of_literal(literal: Literal) -> May:
    value = np.asarray(literal.val)
    if value.dtype.kind not in "iuf" or (value < 0).any():
        return _ANY_SIGN
    return _if((value == 0).any(), May.VANISH)


@functools.cache
def _is_fine(dtype: Any) -> bool:
    """Whether a type has steps too small to matter."""
    return jnp.issubdtype(dtype, jnp.inexact) and jnp.finfo(dtype).bits >= 32


def _operation(equation: JaxprEqn, operands: list[May]) -> May:
    name, every = equation.primitive.name, _joined(operands)
    is_complex = any(kind_of(variable) == "c" for variable in equation.invars)
    if is_complex and name in _BRANCH_CUTS:
        return _unknown(every)
    if name in _LINEAR or name == "convert_element_type":
        keeps_sign = name in MOVES or name == "convert_element_type"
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
        return _special(_Kind.WITH_POLES, every)
    return _unknown(every)


def _unknown(value: May) -> May:
    return value | _ANY_SIGN | _if(May.VARY in value, May.JUMP)


def _smooth(value: May) -> May:
    """After a continuous function, which may have different limits at its two ends."""
    return value & ~May.TOUCH_ZERO | _ANY_SIGN | _if(value & (May.FLIP | May.LEAP), May.JUMP)


def _special(kind: _Kind, value: May) -> May:
    result = _smooth(value) | _if(kind is _Kind.WITH_POLES and May.VARY in value, _POLE)
    if kind is _Kind.NORM:
        return result & ~May.BE_NEGATIVE | May.KINK
    return result & ~_ANY_SIGN if kind is _Kind.POSITIVE else result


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


# JAX's own continuous functions compare values to choose between formulas, so their operations
# alone would show a jump. A name only says which function to trace for comparison: it is recognised
# if the operations are the same.


def _table(kind: _Kind, module: Any, names: str) -> dict[str, tuple[_Kind, Callable]]:
    return {name: (kind, getattr(module, name)) for name in names.split() if hasattr(module, name)}


_FUNCTIONS = {
    **_table(_Kind.SMOOTH, jnp, "sinc logaddexp logaddexp2 i0"),
    **_table(_Kind.SMOOTH, jnp.linalg, "det cholesky eigvalsh"),
    **_table(_Kind.SMOOTH, jax.scipy.linalg, "expm"),
    **_table(_Kind.SMOOTH, jax.nn, "softmax log_softmax"),
    **_table(_Kind.SMOOTH, jax.scipy.special, "xlogy xlog1py log_ndtr ndtri logit betaln i0 i1"),
    **_table(_Kind.SMOOTH, jax.scipy.special, "expi exp1 expn dawsn fresnel sici owens_t"),
    **_table(_Kind.SMOOTH, jax.scipy.special, "logsumexp hyp1f1 hyp2f1"),
    **_table(_Kind.POSITIVE, jax.nn, "softplus"),
    **_table(_Kind.POSITIVE, jax.scipy.special, "ndtr erfcx"),
    **_table(_Kind.NORM, jnp, "hypot"),
    **_table(_Kind.WITH_POLES, jax.scipy.special, "gamma poch zeta"),
    **_table(_Kind.WITH_POLES, jnp.linalg, "inv solve"),
    "slogdet": (_Kind.SMOOTH, lambda a: jnp.linalg.slogdet(a).logabsdet),
}
# Some have no call of their own in a trace, and show by their first operation.
_BEGUN_BY = {"gammasgn": "gamma", "gamma_real": "gamma", "reduce_max": "logsumexp"}
_MOST_ORDERS = 8


def _recognise(equations: Sequence[JaxprEqn], place: int) -> tuple[_Kind, list] | None:
    """The kind of function that begins at `place`, and its continuous results."""
    first = equations[place]
    name = _name(first).strip("_").removesuffix("_impl")
    if (name := _BEGUN_BY.get(name, name)) not in _FUNCTIONS:
        return None
    if any(kind_of(variable) == "c" for variable in first.invars):
        return None
    kind, function = _FUNCTIONS[name]
    for model, operands in _models(function, name, first.invars):
        run = equations[place : place + len(model.eqns)]
        marks = fingerprint(run, operands, [], rules=False)
        if marks == fingerprint(model.eqns, [*model.constvars, *model.invars], [], rules=False):
            theirs, ours = ([v for e in eqns for v in e.outvars] for eqns in (model.eqns, run))
            same = dict(zip(map(id, theirs), ours, strict=True))
            return kind, [same[id(result)] for result in model.outvars]
    return None


def _name(equation: JaxprEqn) -> str:
    if equation.primitive.name == "custom_jvp_call":
        return opened(equation.params["call_jaxpr"]).debug_info.func_name
    return str(equation.params.get("name", equation.primitive.name))


def _models(function: Callable, name: str, operands: Sequence) -> Iterator[tuple[Jaxpr, list]]:
    """Its trace for each choice of options, and the distinct operands in that trace's order."""
    parameters = inspect.signature(function).parameters.values()
    count = sum(p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD for p in parameters)
    tables, arguments = operands[:-count], operands[-count:]  # coefficients come first
    distinct = {id(argument): argument for argument in arguments}
    variants = [function]
    if name.endswith(("softmax", "logsumexp")):
        axes = itertools.product([None, *range(arguments[0].aval.ndim)], [{}, {"keepdims": True}])
        variants = [functools.partial(function, axis=axis, **more) for axis, more in axes]
    elif name == "expn" and len(arguments) == 1:  # the order is written into the trace
        variants = [functools.partial(function, order) for order in range(_MOST_ORDERS)]

    def call(variant: Callable, *values: Any) -> Any:
        given = dict(zip(distinct, values, strict=True))
        return variant(*(given[id(argument)] for argument in arguments))

    for variant in variants:
        types = (argument.aval for argument in distinct.values())
        try:
            model = jax.make_jaxpr(functools.partial(call, variant))(*types).jaxpr
        except (TypeError, ValueError, NotImplementedError):  # it shares only the name
            continue
        yield model, [*tables, *distinct.values()]
