"""Refusing a derivative that would be wrong, but only if it is used.

JAX differentiates all of a function and then drops what is not needed, such as a `has_aux` output.
So the refusal is a tangent, which raises when it is computed or when a gradient is pulled through.
"""

from collections.abc import Callable
from typing import Any, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from .arrays import is_traced
from .numerics import frozen, real, with_derivative_of
from .traces.analyses import inputs_read
from .traces.traced import trace


def refuse_zero_derivative(output: Array, inputs: list[Array], message: str) -> Array:
    """Return `output`. Its derivative is a `TypeError` if `inputs` move and it has none."""

    @jax.custom_jvp
    def guard(output: Array, inputs: list[Array]) -> Array:
        return output

    def guard_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        output, tangent = primals[0], tangents[0]
        moving = [t for t in tangents[1] if not isinstance(t, SymbolicZero)]
        if moving and isinstance(tangent, SymbolicZero):
            refused = sum(_refused.bind(t, message=message).sum().real for t in moving)
            tangent = jnp.ones_like(output) * jnp.asarray(refused, output.dtype)
        return output, tangent

    guard.defjvp(guard_jvp, symbolic_zeros=True)
    return guard(output, inputs)


def refuse_derivative(outputs: PyTree, inputs: PyTree, message: str) -> PyTree:
    """Return `outputs`. Their derivative is a `TypeError` if `inputs` move."""
    if not (moving := _traced_reals(inputs)):
        return outputs

    def refusing(leaf: Any) -> Any:
        is_real = eqx.is_inexact_array(leaf)
        return refuse_zero_derivative(frozen(leaf), moving, message) if is_real else leaf

    return jax.tree.map(refusing, outputs)


def one_unless_moved(inputs: PyTree, message: str) -> Array:
    """A factor that adds the refusal to whatever derivative a product has."""
    return refuse_derivative(real(1.0), inputs, message)


def one_with_unknown_slope(is_unknown: Array, inputs: PyTree) -> Array:
    """The same, for a fault that shows only at run time. Then the derivative is NaN."""
    return with_derivative_of(real(1.0), real(jnp.where(is_unknown, jnp.nan, 0.0)) * _total(inputs))


def marked(value: Array, inputs: PyTree) -> Array:
    """Return `value`, which counts as moving if `inputs` do, so that it can stand in for them."""
    if not _traced_reals(inputs):
        return value
    return with_derivative_of(value, jnp.zeros_like(value) * _total(inputs))


def parameters_of(function: Callable, argument: PyTree) -> list[Array]:
    """The values that a function closes over and reads, other than through `stop_gradient`."""
    traced, _ = trace(function, argument)
    pairs = zip(traced.closed_over, inputs_read(traced.jaxpr), strict=False)
    return [value for value, is_read in pairs if is_read]


def _traced_reals(tree: PyTree) -> list[Array]:
    return [a for a in jax.tree.leaves(tree) if is_traced(a) and eqx.is_inexact_array(a)]


def _total(tree: PyTree) -> Array:
    return sum((real(leaf.real).sum() for leaf in _traced_reals(tree)), real(0.0))


def _raise(*_: Any, message: str) -> NoReturn:
    raise TypeError(message)


def _transpose(cotangent: Any, _: Any, *, message: str) -> list:
    return [None] if isinstance(cotangent, ad.Zero) else _raise(message=message)


_refused = Primitive("refused_derivative")
_refused.def_impl(_raise)
_refused.def_abstract_eval(lambda tangent, message: tangent)
mlir.register_lowering(_refused, _raise)
batching.defvectorized(_refused)
ad.deflinear2(_refused, _transpose)
