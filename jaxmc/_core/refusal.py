"""Refusing a derivative that would be wrong, but only if it is used.

JAX differentiates all of a function and then drops what is not needed, such as a `has_aux` output.
So the refusal is a tangent, which raises when it is computed or when a gradient is pulled through.
"""

from typing import Any, NoReturn

import jax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array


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
            tangent = jax.numpy.ones_like(output) * jax.numpy.asarray(refused, output.dtype)
        return output, tangent

    guard.defjvp(guard_jvp, symbolic_zeros=True)
    return guard(output, inputs)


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
