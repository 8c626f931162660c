"""Preparing a function and its `args`, so that new values compile nothing and none goes stale."""

import inspect
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from .. import _reading as reading
from .._arrays import to_host
from .._compile import is_mutable, memoised
from .._numerics import real, real_dtype
from .._traced import captured


def require_args(args: Any) -> tuple:
    if not isinstance(args, tuple | list):
        raise TypeError(f"`args` must be a tuple, such as `(a,)`, but got a {type(args).__name__}.")
    return tuple(args)


def as_arrays(args: tuple) -> tuple:
    """Extra arguments, with Python numbers as arrays."""
    limit = 2 ** (8 * real_dtype().itemsize - 1)

    def as_array(leaf: Any) -> Any:
        leaf = float(leaf) if type(leaf) is int and abs(leaf) >= limit else leaf
        return jax.device_put(leaf) if type(leaf) in (float, complex) else leaf

    args = jax.tree.map(as_array, args)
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


def _of_arrays(function: Callable, args: tuple, shape: tuple[int, ...]) -> tuple:
    """The call as a function of a point and the arrays in `args`, and those two inputs."""
    arrays, rest = eqx.partition(args, eqx.is_array)
    call = lambda x, arrays: function(x, *eqx.combine(arrays, rest))
    return call, jax.ShapeDtypeStruct(shape, real_dtype()), arrays


def jaxpr_of(function: Callable, args: tuple, shape: tuple[int, ...]) -> Any:
    """The function's trace. The point is its first input."""
    call, *inputs = _of_arrays(function, args, shape)
    return jax.make_jaxpr(call)(*inputs).jaxpr


def without_overflow(function: Callable, args: tuple, shape: tuple[int, ...]) -> tuple:
    """`args`, with floats for the integers that the function multiplies: `300**4` overflows."""
    leaves, structure = jax.tree.flatten(args)
    if not any(map(_is_integer, leaves)):
        return args
    for place in memoised(_may_overflow, function, args, shape):
        leaves[place] = _as_float(leaves[place])
    return jax.tree.unflatten(structure, leaves)


def _is_integer(leaf: Any) -> bool:
    return eqx.is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.signedinteger)


def _as_float(leaf: Any) -> Any:
    return real(to_host(leaf))


def _may_overflow(function: Callable, args: tuple, shape: tuple[int, ...]) -> list[int]:
    """The places of the integers that work as floats too, which an index does not."""
    places: list[int] = []
    leaves, structure = jax.tree.flatten(args)
    jaxpr = jaxpr_of(function, args, shape)
    if reading.uses(jaxpr, "rem"):  # modular arithmetic needs every digit
        return []
    for place in [i for i, leaf in enumerate(leaves) if _is_integer(leaf)]:
        if not reading.multiplies_integers(jaxpr):
            break
        tried = [*leaves[:place], _as_float(leaves[place]), *leaves[place + 1 :]]
        try:
            jaxpr = jaxpr_of(function, jax.tree.unflatten(structure, tried), shape)
        except (TypeError, ValueError, IndexError):
            continue
        leaves, places = tried, [*places, place]
    return places


def snapshot(function: Callable, args: tuple, shape: tuple[int, ...]) -> tuple[Callable, tuple]:
    """The function as it is now, if it or an argument is an object that may change unseen."""
    if not any(map(is_mutable, jax.tree.leaves((function, args)))):
        return function, args
    call, point, arrays = _of_arrays(function, args, shape)
    return captured(call, point, arrays), tuple(jax.tree.leaves(arrays))
