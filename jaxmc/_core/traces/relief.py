"""What a trace shows of a function's graph: flat floors, and rises that may be as steep as a step.

Points that all land on a floor, or none of which lands on a rise, agree with each other and can
still be wrong. Their values alone cannot tell such a function from a constant or a smooth one.
"""

import itertools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal

from .interpreter import Interpreter
from .jaxprs import MOVES, kind_of

_MOST_LEVELS = 4
_HIGH_POWER = 8
_CLAMPS = {"max", "min", "clamp"}
_KEEP_LEVELS = MOVES | _CLAMPS | {"convert_element_type", "reduce_max", "reduce_min", "reduce_prod"}
_EXCEPTIONS = {"eq", "ne", "is_finite"}
_STAIRS = {"floor", "ceil", "round"}
_SIGMOIDS = {"logistic", "tanh", "erf", "erfc", "atan", "atan2", "igamma", "igammac"}
_SOARING = {"exp", "exp2", "expm1", "pow", "sinh", "cosh"}
_ARITHMETIC: dict[str, Callable] = {
    "add": operator.add, "sub": operator.sub, "mul": operator.mul, "div": np.divide,
    "neg": operator.neg, "exp": np.exp, "log": np.log,
}  # fmt: skip
_KEEP_ZERO = {"reduce_sum", "sqrt", "square", "integer_pow", "pow", "abs", "expm1", "log1p", "tanh"}

Level = float | tuple[int, int]  # a number, or a name for one that the trace does not show


class Relief(NamedTuple):
    """What is known of a value, as a function of the point.

    Attributes:
        levels: The constants that it may rest at.
        slopes: Whether it may also be at none of them.
        selects: Whether the point decides which of those it is.
        soars: Whether it grows as an exponential or a high power does.
        rises: Whether it may pass from one height to another, steeply and with no edge.
        rows: If it is a stack of other values, each of those and its size.
    """

    levels: frozenset[Level] = frozenset()
    slopes: bool = False
    selects: bool = False
    soars: bool = False
    rises: bool = False
    rows: tuple[tuple["Relief", int], ...] = ()

    @property
    def varies(self) -> bool:
        return self.slopes or self.selects

    def has_floor(self, in_logs: bool) -> bool:
        """Whether it may rest at a level other than zero, and leave that for more than its size."""
        zero = -math.inf if in_logs else 0.0
        if not (levels := self.levels - {zero, math.inf}) or not self.selects:
            return False
        if self.slopes or not all(isinstance(level, float) for level in levels):
            return self.slopes or len(levels) > 1
        numbers: Any = sorted(levels)
        low, high = numbers[0], numbers[-1]
        return high - low > (math.log(2) if in_logs else min(map(abs, numbers)))


def relief_of(jaxpr: Jaxpr) -> list[tuple[Relief, int]]:
    """That of the outputs as functions of the first input, in runs of so many real numbers."""
    given = [Relief(frozenset({(0, place)})) for place in range(1, len(jaxpr.invars))]
    outputs = _Reliefs().run(jaxpr, [Relief(slopes=True), *given])
    runs: list[tuple[Relief, int]] = []
    for relief, variable in zip(outputs, jaxpr.outvars, strict=True):
        runs += _rows(relief, variable) * (1 + (kind_of(variable) == "c"))
    return runs


def _rows(relief: Relief, variable: Any) -> tuple[tuple[Relief, int], ...]:
    return relief.rows or ((relief, math.prod(variable.aval.shape)),)


class _Reliefs(Interpreter[Relief]):
    def constant(self, variable: Any, value: Any) -> Relief:
        is_number = isinstance(variable, Literal) and kind_of(variable) in "biuf"
        if is_number and np.ndim(value) == 0 and not np.isnan(value):
            return Relief(frozenset({float(value)}))
        return Relief(frozenset({(id(variable), 0)}))

    def join(self, a: Relief, b: Relief) -> Relief:
        return _any_of([a, b])

    def chosen_by(self, decision: Relief, value: Relief) -> Relief:
        return value._replace(selects=True, rows=()) if decision.varies else value

    def switch(self, index: Relief, branches: Sequence[Callable]) -> list[Relief]:
        return [self._chosen(index, each) for each in zip(*(b() for b in branches), strict=True)]

    def _chosen(self, index: Relief, cases: Sequence[Relief]) -> Relief:
        """If the point has no say, one case's level is no floor under another's slope."""
        if not index.varies and any(case.varies for case in cases):
            bare = lambda case: case._replace(levels=case.levels & {0.0, -math.inf})
            cases = [case if case.has_floor(False) else bare(case) for case in cases]
        return self.chosen_by(index, _any_of(cases))

    def operation(self, equation: JaxprEqn, operands: list[Relief]) -> list[Relief]:
        name, given = equation.primitive.name, _any_of(operands)
        if name == "select_n":
            return [self._chosen(operands[0], operands[1:])]
        if name in ("gather", "dynamic_slice") and not _any_of(operands[1:]).varies:
            rows = [row for row, _ in operands[0].rows] or operands[:1]
            return [self._chosen(Relief(), rows) if len(rows) > 1 else rows[0]._replace(rows=())]
        if name in _KEEP_LEVELS:
            result = given._replace(selects=given.selects or (name in _CLAMPS and given.varies))
            if name in ("concatenate", "stack") and not _axis(equation):
                result = result._replace(rows=sum(map(_rows, operands, equation.invars), ()))
        elif name in _EXCEPTIONS and not given.selects:  # a guard, such as that of `sinc` at zero
            result = Relief()
        elif given.varies and (name == "sign" or _is_truth(equation)):
            result = Relief(frozenset({-1.0 if name == "sign" else 0.0, 1.0}), selects=True)
        elif given.varies and name in _STAIRS:
            result = Relief(frozenset({0.0, (id(equation), 0), (id(equation), 1)}), selects=True)
        else:
            result = given._replace(levels=_levels(equation, operands))
        if not result.varies and len(result.levels) != 1:
            result = Relief(frozenset({(id(equation), 0)}))
        soars = given.soars or (given.slopes and _soars(equation))
        result = result._replace(soars=soars, rises=given.rises or _rises(equation, operands))
        return [result] * len(equation.outvars)


def _any_of(values: Sequence[Relief]) -> Relief:
    levels = frozenset().union(*(value.levels for value in values))
    flags = (any(column) for column in zip(Relief()[1:5], *(v[1:5] for v in values), strict=True))
    return Relief(levels, *flags)  # type: ignore[arg-type]


def _axis(equation: JaxprEqn) -> int:
    return equation.params["dimension" if "dimension" in equation.params else "axis"]


def _is_truth(equation: JaxprEqn) -> bool:
    return all(kind_of(variable) == "b" for variable in equation.outvars)


def _levels(equation: JaxprEqn, operands: list[Relief]) -> frozenset[Level]:
    """Where all operands rest, so does the result. A factor of zero is enough by itself."""
    name = equation.primitive.name
    absorbing = {"mul": 0.0, "dot_general": 0.0, "div": 0.0, "add": -math.inf, "sub": -math.inf}
    can_absorb = operands[:1] if name in ("div", "sub") else operands
    is_absorbed = any(absorbing.get(name) in operand.levels for operand in can_absorb)
    known = {absorbing[name]} if is_absorbed else set()
    unknown = 0
    cases = itertools.product(*(operand.levels for operand in operands))
    for case in itertools.islice(cases, _MOST_LEVELS**3):
        if absorbing.get(name) in case[: len(can_absorb)]:
            continue
        if name in _ARITHMETIC and all(isinstance(level, float) for level in case):
            with np.errstate(all="ignore"):
                known.add(float(_ARITHMETIC[name](*case)))
        elif (name in _KEEP_ZERO and case[0] == 0) or (name == "reduce_sum" and case[0] == -np.inf):
            known.add(case[0])  # type: ignore[arg-type]
        else:
            unknown += 1
    if len(known) > _MOST_LEVELS or any(len(o.levels) > _MOST_LEVELS for o in operands):
        known, unknown = known & {0.0, -math.inf}, 2
    names = {(id(equation), number) for number in range(min(unknown, 2))}
    return frozenset({level for level in known if not math.isnan(level)} | names)


def _soars(equation: JaxprEqn) -> bool:
    if equation.primitive.name == "integer_pow":
        return abs(equation.params["y"]) >= _HIGH_POWER
    if equation.primitive.name == "pow" and isinstance(power := equation.invars[1], Literal):
        return bool(np.any(np.abs(power.val) >= _HIGH_POWER))
    return equation.primitive.name in _SOARING


def _rises(equation: JaxprEqn, operands: list[Relief]) -> bool:
    """Whether it levels off on both sides: by itself, as a quotient, or as a pair of kinks."""
    name, sloping = equation.primitive.name, [operand for operand in operands if operand.slopes]
    if not sloping:
        return False
    if name == "div":
        return operands[1].slopes and (operands[0].slopes or operands[1].soars)
    if name == "rsqrt" or (name == "pow" and _is_literal(equation.invars[1], -0.5)):
        return True  # it may be a factor of such a quotient
    if name in _SOARING or (name == "integer_pow" and equation.params["y"] < 0):
        return sloping[0].soars
    kinked = sum(operand.selects for operand in sloping)
    is_ramp = name == "clamp" or kinked > (0 if name in _CLAMPS else 1)
    return name in _SIGMOIDS or (is_ramp and name in _CLAMPS | {"add", "sub"})


def _is_literal(variable: Any, number: float) -> bool:
    return isinstance(variable, Literal) and bool(np.all(variable.val == number))
