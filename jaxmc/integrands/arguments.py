"""Passing `args` to a user's function, so that new values compile nothing and none goes stale.

Floats and arrays are traced. An integer stays in Python, where arithmetic is exact, as it would in
a closure. JAX refuses one that is too large for its own integers, such as 300**4, so it is shown
that as a float. An object that can change is traced anew on every call.
"""

import inspect
import math
import operator
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PyTree

from .._core.arrays import eager, to_device
from .._core.compile import is_array, is_mutable, traced_once
from .._core.numerics import real_dtype
from .._core.traces.traced import captured


def require_args(args: Any) -> tuple:
    if not isinstance(args, tuple | list):
        raise TypeError(f"`args` must be a tuple, such as `(a,)`, but got a {type(args).__name__}.")
    return tuple(args)


def as_arrays(args: tuple) -> tuple:
    """Extra arguments, with their numbers moved to the device once. Integers stay in Python."""

    def as_array(leaf: Any) -> Any:
        if isinstance(leaf, np.signedinteger):
            return int(leaf)
        if isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind in "iu":
            _require_fitting(leaf)
        return jax.device_put(leaf) if type(leaf) in (float, complex) else leaf

    return to_device(jax.tree.map(as_array, args))


def _require_fitting(integers: np.ndarray) -> None:
    dtype = jax.dtypes.canonicalize_dtype(integers.dtype)
    if dtype != integers.dtype and (lost := integers != integers.astype(dtype)).any():
        raise OverflowError(
            f"An array in `args` holds {integers[lost][0]}, which JAX would wrap around to fit "
            f"{dtype}. Subtract an offset, pass floats, or turn on JAX's x64 mode."
        )


def needs_more(function: Callable) -> bool:
    """Whether it cannot be called with a point alone."""
    try:
        inspect.signature(function).bind(None)
    except TypeError:
        return True
    except ValueError:  # built-in functions have no signature
        pass
    return False


def call(function: Callable, x: Array, args: tuple) -> PyTree:
    """Call a function at a point. It is traced only once, so that every kernel holds the same
    function."""
    return traced_once(_with_exact_integers, function, x, args)


def _with_exact_integers(function: Callable, x: Array, args: tuple) -> PyTree:
    return function(x, *jax.tree.map(exact, args))


def jaxpr_of(function: Callable, args: tuple, shape: tuple[int, ...]) -> Any:
    """The function's trace. The point is its first input."""
    arrays, rest = eqx.partition(args, is_array)
    of_arrays = lambda x, arrays: function(x, *eqx.combine(arrays, rest))
    return jax.make_jaxpr(of_arrays)(jax.ShapeDtypeStruct(shape, real_dtype()), arrays).jaxpr


def snapshot(function: Callable, args: tuple, shape: tuple[int, ...]) -> tuple[Callable, tuple]:
    """The function as it is now, if it or an argument is an object that may change unseen."""
    if not any(map(is_mutable, jax.tree.leaves((function, args)))):
        return function, args
    if jax.sharding.get_abstract_mesh().manual_axes:  # a trace holds for one type of point alone
        return function, args
    return as_trace(function, args, shape, differentiable=not eager())


def as_trace(
    function: Callable, args: tuple, shape: tuple[int, ...], differentiable: bool
) -> tuple[Callable, tuple]:
    """The same function, of arrays alone, with all that it closes over as leaves."""
    arrays, rest = eqx.partition(jax.tree.map(exact, args), is_array)
    structure: Any
    leaves, structure = jax.tree.flatten(arrays)
    of_arrays = lambda x, *leaves: function(x, *eqx.combine(structure.unflatten(leaves), rest))
    inputs = jax.ShapeDtypeStruct(shape, real_dtype()), *leaves
    return captured(of_arrays, *inputs, differentiable=differentiable), tuple(leaves)


class _SmallInteger(int):
    """An integer that JAX can hold."""


class _LargeInteger(float):
    """An integer that is a float to JAX, and `whole` to Python's arithmetic."""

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
    return _SmallInteger(leaf) if limits.min <= leaf <= limits.max else _LargeInteger(leaf)


def _exactly(name: str) -> Callable:
    def operation(*operands: Any) -> Any:
        if all(isinstance(operand, int | _LargeInteger) for operand in operands):
            return exact(getattr(int, name)(*map(operator.index, operands)))
        own = getattr(type(operands[0]).__base__, name, None)
        return NotImplemented if own is None else own(*operands)

    return operation


_ARITHMETIC = ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow")
_BINARY = (*_ARITHMETIC, "lshift", "rshift", "and", "or", "xor")
_OTHERS = ("neg", "pos", "abs", "invert", "eq", "ne", "lt", "le", "gt", "ge")
for _name in (*_BINARY, *(f"r{name}" for name in _BINARY), *_OTHERS):
    for _kind in (_SmallInteger, _LargeInteger):
        setattr(_kind, f"__{_name}__", _exactly(f"__{_name}__"))
