"""An integer in `args` stays in Python, where arithmetic is exact, as it would in a closure.

JAX refuses one that is too large for its own integers, such as 300**4. So it sees that as a float.
"""

import math
import operator
from collections.abc import Callable
from typing import Any, Self

import jax
import numpy as np


class _Fitting(int):
    """An integer that JAX can hold."""


class _Large(float):
    """One that it cannot."""

    whole: int

    def __new__(cls, whole: int) -> Self:
        sign = 1 if whole > 0 else -1
        number = super().__new__(cls, whole if whole.bit_length() < 1024 else sign * math.inf)
        number.whole = whole
        return number

    def __index__(self) -> int:
        return self.whole

    def __hash__(self) -> int:
        return hash(self.whole)

    __int__ = __index__


def exact(leaf: Any) -> Any:
    """A Python integer as one whose results JAX can always take. Anything else as it is."""
    if type(leaf) is not int:
        return leaf
    limits = np.iinfo(jax.dtypes.canonicalize_dtype(int))
    return _Fitting(leaf) if limits.min <= leaf <= limits.max else _Large(leaf)


def _exactly(name: str) -> Callable:
    def operation(*operands: Any) -> Any:
        if all(isinstance(operand, int | _Large) for operand in operands):
            return exact(getattr(int, name)(*map(operator.index, operands)))
        own = getattr(type(operands[0]).__base__, name, None)
        return NotImplemented if own is None else own(*operands)

    return operation


_ARITHMETIC = ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow")
_BINARY = (*_ARITHMETIC, "lshift", "rshift", "and", "or", "xor")
_OTHERS = ("neg", "pos", "abs", "invert", "eq", "ne", "lt", "le", "gt", "ge")
for _name in (*_BINARY, *(f"r{name}" for name in _BINARY), *_OTHERS):
    for _kind in (_Fitting, _Large):
        setattr(_kind, f"__{_name}__", _exactly(f"__{_name}__"))
