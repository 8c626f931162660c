"""Calling a user's function: what it returns, and what to say when it cannot be traced."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._arrays import is_traced
from .._compile import memoised
from .._numerics import epsilon, real_dtype, refuse_zero_derivative
from ..distributions.base import over_points
from ..engine.traced import trace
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
    as_array = lambda leaf: jax.device_put(leaf) if type(leaf) in (float, complex) else leaf
    return tuple(
        jax.device_put(arg) if type(arg) is int else jax.tree.map(as_array, arg) for arg in args
    )


def require_function(name: str, function: Any) -> None:
    if not callable(function):
        raise TypeError(f"`{name}` must be a function of one point, but got {function!r}.")


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Output:
    """What a function returns.

    Attributes:
        booleans: For each leaf, whether it holds booleans.
        epsilon: Its precision, which may be less than JAX's.
    """

    packing: Packing
    booleans: tuple[bool, ...]
    epsilon: float

    @property
    def is_indicator(self) -> np.ndarray:
        """`booleans`, for each row."""
        leaves = zip(self.packing.shapes, self.packing.complex, strict=True)
        return np.repeat(self.booleans, [math.prod(shape) * (1 + c) for shape, c in leaves])


class Integrand(NamedTuple):
    """A function of one point, evaluated on a chunk as rows of real numbers."""

    name: str
    function: Callable
    args: tuple
    output: Output

    @staticmethod
    def of(name: str, function: Callable, args: tuple, shape: tuple[int, ...]) -> "Integrand":
        require_function(name, function)
        return Integrand(name, function, args, memoised(_describe, name, function, args, shape))

    @property
    def size(self) -> int:
        return self.output.packing.size

    def at(self, x: Float[Array, "*point"]) -> Float[Array, " size"]:
        return self.output.packing.pack(_as_arrays(self.name, self.function(x, *self.args)))

    def __call__(self, x: Float[Array, "*point n"]) -> Float[Array, "size n"]:
        return over_points(self.at)(x)

    def guarded(self, x: Float[Array, "*point n"]) -> Float[Array, "size n"]:
        """The same, but an error to differentiate if no derivative gets through the function."""
        traced, _ = trace(lambda x: self(x), x)
        point = traced.jaxpr.invars[-1]
        reads_point = any(v is point for eqn in traced.jaxpr.eqns for v in eqn.invars)
        inputs = [c for c in traced.closed_over if is_traced(c)] + [x] * reads_point
        return refuse_zero_derivative(traced(x), inputs, _STEP.format(name=self.name))


def _describe(name: str, function: Callable, args: tuple, shape: tuple[int, ...]) -> Output:
    output = _trace(name, lambda x: _as_arrays(name, function(x, *args)), shape)
    packing, dtypes = Packing.of(output), [leaf.dtype for leaf in jax.tree.leaves(output)]
    if packing.size == 0:
        raise ValueError(f"`{name}` must return at least one number, but returned {output}.")
    epsilons = [float(jnp.finfo(d).eps) for d in dtypes if jnp.issubdtype(d, jnp.inexact)]
    return Output(packing, tuple(d == np.bool_ for d in dtypes), max([epsilon(), *epsilons]))


def _as_arrays(name: str, output: PyTree) -> PyTree:
    for leaf in jax.tree.leaves(output):
        if not isinstance(leaf, jax.Array | np.ndarray | np.generic | int | float | complex):
            raise TypeError(f"`{name}` must return numbers or arrays, but returned {leaf!r}.")
    return jax.tree.map(jnp.asarray, output)


def _trace(name: str, call: Callable, shape: tuple[int, ...]) -> PyTree:
    trace = lambda shape: jax.eval_shape(call, jax.ShapeDtypeStruct(shape, real_dtype()))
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
