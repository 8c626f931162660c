"""The ends of a support that a distribution does not declare, and the jumps of its map.

The score misses the mass that a moving end sweeps over. If points follow the ends, by a change of
variables that holds them still, nothing is missed. That is unbiased wherever the ends are, so it
does no harm if they turn out not to move. But points that move need a differentiable integrand, so
they follow only if the distribution's formula compares the point with a parameter.
"""

import functools
import operator
from collections.abc import Callable, Set
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn
from jaxtyping import Array, Float

from .._core.arrays import is_traced
from .._core.numerics import epsilon, frozen, real, real_dtype
from .._core.traces.interpreter import Interpreter
from .._core.traces.jaxprs import kind_of
from .._core.traces.traced import trace
from ..domains import AbstractDomain, Box

STEPS = {"lt", "le", "gt", "ge", "lt_to", "le_to", "sign", "floor", "ceil", "round", "rem"}
STEPS |= {"argmax", "argmin"}
STEPS_AND_KINKS = STEPS | {"abs", "max", "min", "clamp"}

_POINT = 1  # its bit in a set of inputs
_NEAR_END = np.array([4, 64])  # probabilities, in epsilons
_SHARP = 0.01  # the most of the quartiles' distance that lies between those two, at a true end


class _Deciding(Interpreter[int]):
    """A value is the set of inputs that move it, with a bit for each."""

    def __init__(self, operations: Set[str]):
        self.operations, self.found = operations, 0

    def constant(self, variable: Any, value: Any) -> int:
        return 0

    def join(self, a: int, b: int) -> int:
        return a | b

    def operation(self, equation: JaxprEqn, operands: list[int]) -> list[int]:
        name, inputs = equation.primitive.name, functools.reduce(operator.or_, operands, 0)
        is_cast = name == "convert_element_type" and kind_of(equation.outvars[0]) in "iu"
        if inputs & _POINT and (is_cast or name in self.operations):
            self.found |= inputs
        return [inputs & _POINT if name == "stop_gradient" else inputs] * len(equation.outvars)


def deciding(function: Callable, shape: tuple[int, ...], operations: Set[str] = STEPS) -> list:
    """The traced values that meet the function's argument in one of these operations."""
    traced, _ = trace(lambda x: function(x), jax.ShapeDtypeStruct(shape, real_dtype()))
    bits = [2 << place for place in range(len(traced.closed_over))]
    rule = _Deciding(operations)
    rule.run(traced.jaxpr, [*bits, _POINT])
    pairs = zip(traced.closed_over, bits, strict=True)
    return [value for value, bit in pairs if rule.found & bit and is_traced(value)]


def interval_of(quantile: Callable) -> Box:
    """The interval that a scalar map fills. It has no end where the density only fades."""
    near = real(_NEAR_END * epsilon())
    u = np.concatenate([near, real([0.25, 0.75]), 1 - near[::-1]])
    x = jax.vmap(quantile)(jnp.asarray(u))
    x = jnp.where(frozen(x[2] <= x[3]), x, x[::-1])
    is_sharp = frozen(x[1::4] - x[::4] <= _SHARP * (x[3] - x[2]))
    return Box(*jnp.where(is_sharp, x[::5], real([-np.inf, np.inf])))


def follow(domain: AbstractDomain, x: Float[Array, "*point"]) -> tuple[Array, Float[Array, ""]]:
    """The point as it moves with a domain's bounds, and the Jacobian of that motion."""
    x = domain.carry(x)
    local = domain.stretch_at(x)
    return x, jnp.abs(domain.stretch() * (1 if local is None else local))
