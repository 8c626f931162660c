"""Preparing a function and its `args`, so that new values compile nothing and none goes stale."""

import inspect
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PyTree

from .._core.arrays import eager, to_device
from .._core.compile import compiled
from .._core.leaves import is_array, is_mutable
from .._core.numerics import real_dtype
from .._core.traces.traced import captured, copied, trace
from .integers import exact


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
    return compiled(_call, function, x, args, inline=True)


def _call(function: Callable, x: Array, args: tuple) -> PyTree:
    arrays, rest = _split(args)
    others = []

    def numbers(inputs: tuple) -> PyTree:
        result = function(inputs[0], *eqx.combine(inputs[1], rest))
        result, other = eqx.partition(result, lambda leaf: isinstance(leaf, jax.Array))
        others.append(other)
        return result

    traced, _ = trace(numbers, (x, arrays))
    results = traced.closing_over(copied(traced.closed_over))((x, arrays))
    return eqx.combine(results, copied(others.pop()))


def _split(args: tuple) -> tuple[tuple, tuple]:
    arrays, rest = eqx.partition(args, is_array)
    return arrays, jax.tree.map(exact, rest)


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
    arrays, rest = _split(args)
    structure: Any
    leaves, structure = jax.tree.flatten(arrays)
    of_arrays = lambda x, *leaves: function(x, *eqx.combine(structure.unflatten(leaves), rest))
    inputs = jax.ShapeDtypeStruct(shape, real_dtype()), *leaves
    return captured(of_arrays, *inputs, differentiable=not eager()), tuple(leaves)
