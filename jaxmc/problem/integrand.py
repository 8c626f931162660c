"""Calling a user's function: what it returns, and what to say when it cannot be traced."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._arrays import is_traced
from .._compile import memoised
from .._numerics import epsilon, refuse_zero_derivative
from ..distributions.base import over_points
from ..engine.traced import trace
from . import reading
from .arguments import jaxpr_of, snapshot, without_overflow
from .packing import Packing

_STEP = (
    "`{name}` is a step function of what is being differentiated, so sampling would give a wrong "
    "derivative. Smooth the step, or move the parameter into the bounds of a domain or into the "
    "distribution of an `expectation`. Use `jax.lax.stop_gradient` on what should be constant."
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
        footprint: How many numbers it computes for each point.
        steps: Whether it may jump.
        exponentials: Whether it takes any, which magnify rounding.
    """

    packing: Packing
    booleans: tuple[bool, ...]
    epsilon: float
    footprint: int
    steps: bool
    exponentials: bool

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
        with _explained(name, function, args, shape):
            function, args = snapshot(function, without_overflow(function, args, shape), shape)
            output = memoised(_describe, name, function, args, shape)
        return Integrand(name, function, args, output)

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
    outputs = []

    def call(*inputs: Any) -> PyTree:
        output = _as_arrays(name, function(*inputs))
        outputs.append(jax.tree.map(jax.typeof, output))
        return output

    jaxpr, output = jaxpr_of(call, args, shape), outputs.pop()
    packing, dtypes = Packing.of(output), [leaf.dtype for leaf in jax.tree.leaves(output)]
    if packing.size == 0:
        raise _Refused(f"`{name}` must return at least one number, but returned {output}.")
    if (bad := reading.index_out_of_range(jaxpr)) is not None:
        raise _Refused(
            f"`{name}` reads index {bad[0]} of an axis of length {bad[1]}, which JAX would "
            "silently clamp. Indices start at 0."
        )
    epsilons = [float(jnp.finfo(d).eps) for d in dtypes if jnp.issubdtype(d, jnp.inexact)]
    booleans, precision = tuple(d == np.bool_ for d in dtypes), max([epsilon(), *epsilons])
    exponentials = reading.uses(
        jaxpr, "exp", "exp2", "expm1", "pow", "logistic", "erfc", "cosh", "sinh"
    )
    return Output(
        packing,
        booleans,
        precision,
        reading.footprint(jaxpr),
        reading.has_steps(jaxpr),
        exponentials,
    )


class _Refused(ValueError, IndexError):
    """A mistake that needs no further explanation."""


def _as_arrays(name: str, output: PyTree) -> PyTree:
    for leaf in jax.tree.leaves(output):
        if not isinstance(leaf, jax.Array | np.ndarray | np.generic | int | float | complex):
            raise TypeError(f"`{name}` must return numbers or arrays, but returned {leaf!r}.")
    return jax.tree.map(jnp.asarray, output)


@contextlib.contextmanager
def _explained(name: str, function: Callable, args: tuple, shape: tuple[int, ...]) -> Iterator:
    """Say why a function could not be traced."""
    trace = lambda shape: jaxpr_of(lambda *inputs: _as_arrays(name, function(*inputs)), args, shape)
    try:
        yield
    except _Refused:
        raise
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
