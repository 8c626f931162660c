"""Tracing a function once, so that the trace can stand in for it.

Every value that the function closed over becomes a leaf. Equinox's own closure conversion keeps
those values inside the jaxpr too on JAX 0.12, which leaks tracers into the rule of a custom
derivative.
"""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Var
from jaxtyping import Array, PyTree

from ..arrays import eager, to_device, varied
from ..numerics import frozen, full_precision
from .jaxprs import BLACK_BOX, fingerprint, has_mark, is_empty

Result = TypeVar("Result")

UNTRACEABLE = (
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.ConcretizationTypeError,
)


class Traced(eqx.Module):
    """A function of one pytree of arrays."""

    closed_over: list
    jaxpr: Jaxpr = eqx.field(static=True)
    structure: Any = eqx.field(static=True)
    axes: tuple = eqx.field(static=True, default=())  # along which its argument was typed to vary

    def __call__(self, argument: PyTree) -> PyTree:
        results = jax.core.eval_jaxpr(
            self.jaxpr, [], *self.closed_over, *jax.tree.leaves(varied(argument, self.axes))
        )
        return self.structure.unflatten(results)

    def closing_over(self, values: list) -> "Traced":
        return dataclasses.replace(self, closed_over=values)


def trace(function: Callable, argument: PyTree, axes: tuple = ()) -> tuple[Traced, PyTree]:
    """The traced function, and the shapes that it returns."""
    if axes:
        argument = varied(jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), argument), axes)
    closed, output = jax.make_jaxpr(function, return_shape=True)(argument)
    body = closed.jaxpr
    kept, closed_over, made = [], [], []
    for variable, value in zip(body.constvars, closed.consts, strict=True):
        if is_empty(variable):
            made += _making(variable, value)
        else:
            kept.append(variable)
            closed_over.append(value)
    names = body.debug_info.with_unknown_names()
    jaxpr = Jaxpr([], [*kept, *body.invars], body.outvars, [*made, *body.eqns], body.effects, names)
    return Traced(closed_over, jaxpr, jax.tree.structure(output), axes), output


def _making(variable: Var, empty: Array) -> list[JaxprEqn]:
    """Equations that make an empty array anew. JAX 0.11 crashes if one enters a `shard_map`, even
    as a constant or as a derivative's residual."""
    *first, last = jax.make_jaxpr(lambda: jnp.zeros_like(empty))().eqns
    return [*first, last.replace(outvars=[variable])]


def trace_arrays(function: Callable, argument: PyTree) -> tuple[Traced, PyTree]:
    """The trace of those results that are arrays, and the others, for `eqx.combine`."""
    others = []

    def arrays(argument: PyTree) -> PyTree:
        results, rest = eqx.partition(function(argument), eqx.is_array)
        others.append(rest)
        return results

    return trace(arrays, argument)[0], others.pop()


def trace_linearised(linearise: Callable, argument: PyTree) -> tuple[Traced, Traced]:
    """`linearise` returns results, a linear function and its input, as `jax.linearize` would.

    The first trace gives those results and the residuals, which the second is to close over.
    """

    def forward(argument: PyTree) -> tuple:
        results, linear, start = linearise(argument)
        traced, _ = trace(linear, start)
        return (results, traced.closed_over), traced.closing_over([])

    traced, (shapes, linear) = trace(forward, argument)
    return dataclasses.replace(traced, structure=jax.tree.structure(shapes)), linear


def as_constant(function: Callable[..., Result], *inputs: Any) -> Result:
    """Call a function with no derivative: not even for what its functions close over."""
    if eager():
        return function(*inputs)
    traced, others = trace_arrays(lambda _: function(*inputs), None)
    return eqx.combine(frozen(traced)(None), others)


def captured(function: Callable, *inputs: PyTree, differentiable: bool) -> Callable:
    """The function as it is now. Equal traces are equal to `jit`, and so share its programs.

    No trace shows what a custom derivative would do, so if the result is to be `differentiable`,
    one that was defined anew makes it equal to nothing.
    """
    with full_precision():
        traced, _ = trace(lambda inputs: function(*inputs), inputs)
    jaxpr = traced.jaxpr
    marks = fingerprint(jaxpr.eqns, jaxpr.invars, jaxpr.outvars, rules=differentiable)
    program: Callable = _Program(jaxpr, traced.structure, marks)
    if has_mark(jaxpr, BLACK_BOX):  # it equals no other, and as a function its programs go with it
        program = lambda *inputs, run=program: run(*inputs)
    return eqx.Partial(program, copied(traced.closed_over))


def copied(constants: PyTree) -> PyTree:
    """On the device. A trace holds NumPy's arrays as they are, so their owner could change them."""
    is_numpy = lambda leaf: hasattr(leaf, "__array__") and not isinstance(leaf, jax.Array)
    return to_device(
        jax.tree.map(lambda leaf: np.array(leaf) if is_numpy(leaf) else leaf, constants)
    )


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Program:
    jaxpr: Jaxpr = dataclasses.field(compare=False, repr=False)
    structure: Any
    fingerprint: Hashable = dataclasses.field(hash=False, repr=False)

    def __call__(self, closed_over: list, *inputs: PyTree) -> PyTree:
        return Traced(closed_over, self.jaxpr, self.structure)(inputs)
