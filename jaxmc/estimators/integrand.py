"""Calling a user's function: what it returns, and what to say when it cannot be traced."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._numerics import epsilon, real_dtype, refuse_zero_derivative
from ..distributions.base import over_points
from .packing import Packing

_STEP = (
    "`{name}` is a step function of what is being differentiated, so sampling would give a wrong "
    "derivative. Smooth the step, or move the parameter into the bounds of a domain or into the "
    "distribution of an `expectation`. Use `jax.lax.stop_gradient` on what should be constant."
)


def as_args(args: Any) -> tuple:
    """Extra arguments, with Python numbers as arrays so that new values compile nothing."""
    if not isinstance(args, tuple | list):
        raise TypeError(f"`args` must be a tuple, such as `(a,)`, but got a {type(args).__name__}.")
    as_array = lambda leaf: jnp.asarray(leaf) if type(leaf) in (float, complex) else leaf
    return tuple(
        jnp.asarray(arg) if type(arg) is int else jax.tree.map(as_array, arg) for arg in args
    )


def require_function(name: str, function: Any) -> None:
    if not callable(function):
        raise TypeError(f"`{name}` must be a function of one point, but got {function!r}.")


class Integrand:
    """A function of one point, evaluated on a chunk as rows of real numbers.

    Attributes:
        packing: The form of its output.
        is_indicator: For each row, whether it holds booleans.
        epsilon: The precision of its output, which may be less than JAX's.
    """

    def __init__(self, name: str, function: Callable, args: tuple, shape: tuple[int, ...]):
        self.name = name
        self.call = lambda x: _as_arrays(name, function(x, *args))
        traced, output = _trace(name, self.call, shape)
        self.packing = Packing.of(output)
        if self.packing.size == 0:
            raise ValueError(f"`{name}` must return at least one number, but returned {output}.")
        leaves = jax.tree.leaves(output)
        sizes = [leaf.size * (1 + c) for leaf, c in zip(leaves, self.packing.complex, strict=True)]
        self.is_indicator = np.repeat([leaf.dtype == bool for leaf in leaves], sizes)
        inexact = [leaf.dtype for leaf in leaves if jnp.issubdtype(leaf.dtype, jnp.inexact)]
        self.epsilon = max([epsilon()] + [float(jnp.finfo(dtype).eps) for dtype in inexact])
        self._parameters = [c for c in traced.consts if isinstance(c, jax.core.Tracer)]
        point = traced.jaxpr.invars[-1]
        self._reads_point = any(v is point for eqn in traced.jaxpr.eqns for v in eqn.invars)

    def __call__(self, x: Float[Array, "*point n"]) -> Float[Array, "size n"]:
        return over_points(lambda x: self.packing.pack(self.call(x)))(x)

    def guarded(self, x: Float[Array, "*point n"]) -> Float[Array, "size n"]:
        """The same, but an error to differentiate if no derivative gets through the function."""
        inputs = self._parameters + [x] * self._reads_point
        return refuse_zero_derivative(self(x), inputs, _STEP.format(name=self.name))


def _as_arrays(name: str, output: PyTree) -> PyTree:
    for leaf in jax.tree.leaves(output):
        if not isinstance(leaf, jax.Array | np.ndarray | np.generic | int | float | complex):
            raise TypeError(f"`{name}` must return numbers or arrays, but returned {leaf!r}.")
    return jax.tree.map(jnp.asarray, output)


def _trace(name: str, call: Callable, shape: tuple[int, ...]) -> tuple[Any, PyTree]:
    trace = lambda shape: jax.make_jaxpr(call, return_shape=True)(
        jax.ShapeDtypeStruct(shape, real_dtype())
    )
    try:
        return trace(shape)
    except jax.errors.TracerBoolConversionError as error:
        raise TypeError(
            f"`{name}` branches on a value (`if`, `and`, `or`, `max`, `a < x < b`), which JAX "
            "cannot trace. Use `jnp.where`, `&`, `|` and `jnp.maximum`."
        ) from error
    except (
        jax.errors.TracerArrayConversionError,
        jax.errors.TracerIntegerConversionError,
        jax.errors.ConcretizationTypeError,
    ) as error:
        raise TypeError(
            f"`{name}` passes a traced value to NumPy, `math` or Python. Use `jax.numpy`. "
            "Numbers in `args` are traced too: close over any that set a shape or a loop's length."
        ) from error
    except (IndexError, ValueError, TypeError) as error:
        if not any(_traces(trace, batch) for batch in ((3, *shape), (*(shape or (1,)), 3), (3, 1))):
            error.add_note(f"jaxmc called `{name}(x, *args)` with one point `x` of shape {shape}.")
            raise
        raise ValueError(
            f"`{name}` fails on one point of shape {shape}, and seems to be written for a batch. "
            "Write it for one point (`x[0]`, not `x[:, 0]`; no `axis=1`): jaxmc vectorises it. "
            "For a vector of one coordinate, use `Box(a, b, dim=1)`."
        ) from error


def _traces(trace: Callable, shape: tuple[int, ...]) -> bool:
    try:
        trace(shape)
    except (IndexError, ValueError, TypeError):
        return False
    return True
