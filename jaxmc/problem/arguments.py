"""Preparing a function and its `args`, so that new values compile nothing and none goes stale."""

import inspect
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array, PyTree

from .._core.arrays import eager, to_device
from .._core.compile import compiled
from .._core.leaves import is_array, is_mutable
from .._core.numerics import real_dtype
from .._core.traced import captured, copied, trace
from . import integers
from .integers import Wide, is_wide


def require_args(args: Any) -> tuple:
    if not isinstance(args, tuple | list):
        raise TypeError(f"`args` must be a tuple, such as `(a,)`, but got a {type(args).__name__}.")
    return tuple(args)


def as_arrays(args: tuple) -> tuple:
    """Extra arguments, with their numbers moved to the device once.

    An integer that is too large for JAX stays in Python, where differences are still exact.
    """
    limit = 2 ** (8 * real_dtype().itemsize - 1)

    def as_array(leaf: Any) -> Any:
        if type(leaf) is int and abs(leaf) >= limit:
            return float(leaf)
        return jax.device_put(leaf) if type(leaf) in (float, complex) else Wide.if_needed(leaf)

    args = to_device(jax.tree.map(as_array, args))
    return tuple(jax.device_put(arg) if type(arg) is int else arg for arg in args)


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

    traced, _ = trace(numbers, (x, jax.tree.map(integers.residue_of, arrays, is_leaf=is_wide)))
    inputs = jax.tree.leaves((x, arrays), is_leaf=is_wide)
    results = integers.evaluate(traced.jaxpr, copied(traced.closed_over), inputs)
    return eqx.combine(traced.structure.unflatten(results), copied(others.pop()))


def _split(args: tuple) -> tuple[tuple, tuple]:
    return eqx.partition(args, lambda node: is_wide(node) or is_array(node), is_leaf=is_wide)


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
    leaves, structure = jax.tree.flatten(arrays, is_leaf=is_wide)
    of_arrays = lambda x, *leaves: function(x, *eqx.combine(structure.unflatten(leaves), rest))
    inputs = jax.ShapeDtypeStruct(shape, real_dtype()), *map(integers.residue_of, leaves)
    return captured(of_arrays, *inputs, differentiable=not eager()), tuple(leaves)
