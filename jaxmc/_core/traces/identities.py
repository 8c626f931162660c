"""Whether two formulas are equal at every point, which no sample of their values can show.

This is random interpretation (Gulwani and Necula, 2003). Sums and products are taken exactly,
modulo primes, and any other operation is a hash of its operands. So nothing is lost to rounding,
and a term that is zero almost everywhere, as a narrow bump or a `maximum` may be, still counts.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn
from jaxtyping import Array, Bool, UInt32

from ..arrays import xp
from ..checks import is_typed_key
from ..numerics import real, real_dtype
from ..threefry import mix
from .interpreter import Evaluation
from .jaxprs import fingerprint
from .traced import trace

Residues = UInt32[Array, " primes"]

_PRIMES = np.array([65521, 65519, 65497, 65479], np.uint32)  # a product fits in 32 bits
_LARGEST_POWER = 8  # that is multiplied out
_ZERO_AT_ZERO = {"abs", "sqrt", "cbrt", "sin", "tan", "sinh", "tanh", "atan", "expm1", "log1p"}


class _Formula(NamedTuple):
    """Stands for a value that depends on the variables."""

    residues: Residues


def identical(pairs: Callable[..., list[tuple]], count: int) -> Bool[Array, " pairs"]:
    """Which of the pairs of numbers that a function of `count` scalars returns are always equal.

    It misses an identity such as sin² + cos² = 1.
    """
    traced, _ = trace(lambda x: pairs(*x), [jax.ShapeDtypeStruct((), real_dtype())] * count)
    variables = [_Formula(_hash(place, _PRIMES)) for place in range(count)]
    results = _ModuloPrimes(count).run(traced.jaxpr, [*traced.closed_over, *variables])
    residues = jnp.stack(list(map(_residues, results)))
    return (residues[::2] == residues[1::2]).all(axis=1)


class _ModuloPrimes(Evaluation):
    """A value is a `_Formula`, or an ordinary array if it depends on no variable."""

    def __init__(self, variables: int):
        # A number for each variable, and then for each kind of operation that is hashed.
        self.names: dict[Hashable, int] = {place: place for place in range(variables)}

    def enters(self, equation: JaxprEqn) -> bool:
        return False

    def operation(self, equation: JaxprEqn, operands: list) -> list:
        if any(isinstance(operand, _Formula) for operand in operands):
            results = _apply(equation, list(map(_residues, operands)), self.names)
            return [_Formula(residues % _PRIMES) for residues in results]
        return super().operation(equation, operands)


def _apply(equation: JaxprEqn, operands: list[Residues], names: dict[Hashable, int]) -> list:
    inputs, outputs = equation.invars, equation.outvars
    kind = fingerprint([equation], inputs, outputs, rules=False)
    number = lambda name: names.setdefault(name, len(names))
    hashed = [_hash(number((kind, i)), xp.concatenate(operands)) for i in range(len(outputs))]
    types = {
        (getattr(v.aval, "shape", None), getattr(v.aval, "dtype", None))
        for v in (*inputs, *outputs)
    }
    if types != {((), real_dtype())}:
        return hashed
    a, b = operands[0], operands[-1]
    match equation.primitive.name:
        case "convert_element_type" | "copy":
            return [a]
        case "add":
            return [a + b]
        case "sub":
            return [a + _PRIMES - b]
        case "neg":
            return [_PRIMES - a]
        case "mul" | "square":
            return [a * b]
        case "div":
            return [a * xp.where((b == 1).all(), b, _hash(number("reciprocal"), b))]
        case "integer_pow" if 0 < (power := equation.params["y"]) <= _LARGEST_POWER:
            return [functools.reduce(lambda a, b: a * b % _PRIMES, [a] * power)]
        case name if name in _ZERO_AT_ZERO:
            return [xp.where(a.any(), hashed[0], a)]
    return hashed


def _residues(value: Any) -> Residues:
    """A small whole number stands for itself, and any other for a hash of its magnitude."""
    if isinstance(value, _Formula):
        return value.residues
    value = jax.random.key_data(value) if is_typed_key(value) else xp.asarray(value)
    if value.ndim or xp.iscomplexobj(value) or value.dtype != real_dtype():
        return _hash(
            -1, (real(value) if value.dtype.itemsize < 4 else value).ravel().view(np.uint32)
        )
    size = xp.abs(value)[None]
    is_small = (size == xp.floor(size)) & (size < 2**15)
    residues = xp.where(is_small, size.astype(np.uint32), _hash(-1, size.view(np.uint32)))
    return xp.where(value < 0, _PRIMES - residues, residues) % _PRIMES


def _hash(name: int, words: UInt32[Array, " words"]) -> Residues:
    places = mix(
        mix(_PRIMES + np.uint32(name + 1 << 16))[:, None]
        + np.arange(len(words), dtype=np.uint32)[None]
    )
    return mix(places ^ mix(words)[None]).sum(axis=1, dtype=np.uint32) % _PRIMES
