"""What a trace shows about a function: what depends on what, what it costs, and two mistakes.

Each analysis is a rule for the `Interpreter`.
"""

import functools
import itertools
import math
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal

from .interpreter import Interpreter
from .jaxprs import CUSTOM_DERIVATIVES, ESTIMATE_KEY, equations, has_mark, inner, is_mark, kind_of

_TURNS_OF_WHILE = 256  # a guess, which decides only how many points are evaluated together
_ITERATIVE = {"igamma", "igammac", "igamma_grad_a", "regularized_incomplete_beta", "zeta"}


class _Dependence(Interpreter[int]):
    """A value is the set of inputs that it depends on, with a bit for each."""

    def constant(self, variable: Any, value: Any) -> int:
        return 0

    def operation(self, equation: JaxprEqn, operands: list[int]) -> list[int]:
        return [_union(operands)] * len(equation.outvars)

    def join(self, a: int, b: int) -> int:
        return a | b


def _union(sets: Sequence[int]) -> int:
    return functools.reduce(operator.or_, sets, 0)


def _leading(jaxpr: Jaxpr, count: int) -> list[int]:
    """Inputs for `_Dependence`, of which so many first ones share the only bit."""
    return [int(place < count) for place in range(len(jaxpr.invars))]


class _Influence(_Dependence):
    """Dependence that misses nothing, since a derivative is dropped where there is none."""

    def enters(self, equation: JaxprEqn) -> bool:
        """A custom derivative may read what its function does not."""
        return equation.primitive.name not in CUSTOM_DERIVATIVES

    def operation(self, equation: JaxprEqn, operands: list[int]) -> list[int]:
        if any(isinstance(v.aval, jax.ref.AbstractRef) for v in equation.invars):
            operands = [~0]  # anything may have been written to a mutable array
        return super().operation(equation, operands)


class _UntilStopped(_Influence):
    def operation(self, equation: JaxprEqn, operands: list[int]) -> list[int]:
        is_stopped = equation.primitive.name == "stop_gradient"
        return [0] if is_stopped else super().operation(equation, operands)


def outputs_reached(jaxpr: Jaxpr, fixed: int) -> list[bool]:
    """Which outputs are real or complex, and depend on any input but so many first ones."""
    outputs = _Influence().run(jaxpr, [1 - bit for bit in _leading(jaxpr, fixed)])
    is_inexact = lambda v: jnp.issubdtype(v.aval.dtype, jnp.inexact)
    return [bool(bits) and is_inexact(v) for bits, v in zip(outputs, jaxpr.outvars, strict=True)]


def inputs_read(jaxpr: Jaxpr, wanted: list[bool] | None = None) -> list[bool]:
    """Which inputs the `wanted` outputs depend on, other than through `stop_gradient`."""
    inputs = [1 << place for place in range(len(jaxpr.invars))]
    outputs = _UntilStopped().run(jaxpr, inputs)
    read = _union(outputs if wanted is None else list(itertools.compress(outputs, wanted)))
    return [bool(read & bit) for bit in inputs]


class Cost(NamedTuple):
    """How many numbers a function computes for each point.

    Attributes:
        footprint: With a loop's body counted once. It bounds the memory that a point needs.
        work: With every turn of a loop counted. It is a measure of time.
    """

    footprint: int
    work: int


class _Costs(_Dependence):
    """A call, branch or loop counts whole, since `vmap` may batch all that is in it."""

    footprint = work = 0

    def enters(self, equation: JaxprEqn) -> bool:
        return False

    def operation(self, equation: JaxprEqn, operands: list[int]) -> list[int]:
        if any(operands):
            nested = (e for body in inner(equation) for e in equations(body))
            self.footprint += _size(equation) + sum(map(_size, nested))
            self.work += _work(equation)
        return super().operation(equation, operands)


def cost_of(jaxpr: Jaxpr, varying: int) -> Cost:
    """The cost of what depends on so many first inputs."""
    rule = _Costs()
    rule.run(jaxpr, _leading(jaxpr, varying))
    return Cost(rule.footprint, rule.work)


def _size(equation: JaxprEqn) -> int:
    return sum(math.prod(getattr(v.aval, "shape", ())) for v in equation.outvars)


def _work(equation: JaxprEqn) -> int:
    name, size = equation.primitive.name, _size(equation)
    if name == "dot_general":  # several terms are multiplied and added at once
        axes, shape = equation.params["dimension_numbers"][0][0], equation.invars[0].aval.shape  # type: ignore[attr-defined]
        return size * (1 + math.prod(shape[axis] for axis in axes) // 16)
    turns = equation.params["length"] if name == "scan" else 1
    turns = _TURNS_OF_WHILE if name == "while" or name in _ITERATIVE else turns
    return turns * (sum(_work(e) for body in inner(equation) for e in body.eqns) or size)


class _SharedKeys(_Dependence):
    found = False

    def operation(self, equation: JaxprEqn, operands: list[int]) -> list[int]:
        self.found |= is_mark(equation, ESTIMATE_KEY) and not any(operands)
        self.look_inside(equation, _union(operands))
        return super().operation(equation, operands)


def shares_key(jaxpr: Jaxpr, varying: int) -> bool:
    """Whether it makes an estimate with a key that depends on none of so many first inputs."""
    if not has_mark(jaxpr, ESTIMATE_KEY):
        return False
    rule = _SharedKeys()
    rule.run(jaxpr, _leading(jaxpr, varying))
    return rule.found


class _ConstantIndices(Interpreter[int | None]):
    """A value is a number that was written as an index, as in `x[3]`, or else None."""

    clamped: tuple[int, int] | None = None

    def constant(self, variable: Any, value: Any) -> None:
        return None

    def join(self, a: int | None, b: int | None) -> int | None:
        return a if a == b else None

    def operation(self, equation: JaxprEqn, operands: list[int | None]) -> list[int | None]:
        name, inputs = equation.primitive.name, equation.invars
        # `x[i]` tests i < 0, and selects between i and i + length.
        if name == "lt" and all(isinstance(v, Literal) for v in inputs):
            return [0]
        if name == "select_n" and operands[0] is not None and isinstance(inputs[1], Literal):
            is_index = kind_of(inputs[1]) == "i" and np.ndim(inputs[1].val) == 0
            return [int(inputs[1].val) if is_index else None]
        if name == "dynamic_slice":
            for index, length in zip(operands[1:], inputs[0].aval.shape, strict=False):  # type: ignore[attr-defined]
                if index and not -length <= index < length:
                    self.clamped = self.clamped or (index, length)
        self.look_inside(equation, None)
        return [None] * len(equation.outvars)


def index_out_of_range(jaxpr: Jaxpr) -> tuple[int, int] | None:
    """A constant index that JAX would clamp, and the length of its axis."""
    rule = _ConstantIndices()
    rule.run(jaxpr, [None] * len(jaxpr.invars))
    return rule.clamped
