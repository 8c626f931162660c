"""Running a trace so that each value remembers the operation that made it, and its operands.

The result is a graph with no control flow, which can be read backward from an output. A branch
becomes a selection among all its cases. A scan becomes its body applied to all turns at once, and
a carry that only accumulates, as `alive &= price > barrier` does, becomes a reduction over them.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn
from jaxtyping import Array

from .interpreter import Evaluation, scan_operands
from .jaxprs import CUSTOM_DERIVATIVES, equations, inner, uses

MOST_UNROLLED = 2**17  # numbers that a scan computes for a point. A longer one is left whole
_LONGEST_CHAIN = 4096  # a value that is added to itself doubles a chain at every step

_KEEPS_NUMBER = {"broadcast_in_dim", "reshape", "squeeze", "copy", "convert_element_type"}
_REDUCTIONS: dict[str, Callable] = {
    "and": jnp.all, "or": jnp.any, "add": jnp.sum, "mul": jnp.prod, "min": jnp.min, "max": jnp.max
}  # fmt: skip


@dataclasses.dataclass(frozen=True, eq=False)
class Node:
    """A value, and where it came from.

    Attributes:
        moves: Whether it depends on the point.
        number: What all its elements are, if that is known at trace time.
        place: Which of the equation's results it is.
    """

    value: Any
    moves: bool
    number: float | None = None
    equation: JaxprEqn | None = None
    operands: Sequence["Node"] = ()
    place: int = 0

    @property
    def name(self) -> str:
        """Of its operation, or nothing for an input or a constant."""
        return self.equation.primitive.name if self.equation and self.moves else ""

    @property
    def params(self) -> dict[str, Any]:
        return self.equation.params if self.equation else {}

    @property
    def shape(self) -> tuple[int, ...]:
        return jnp.shape(self.value)

    @property
    def kind(self) -> str:
        """NumPy's letter for its type, with "f" for all real floats."""
        dtype = jax.typeof(self.value).dtype
        return "f" if jnp.issubdtype(dtype, jnp.floating) else getattr(dtype, "kind", "V")

    def chain(self) -> list["Node"]:
        """The terms of `a & b & c`, or of any such run of its own operation, however long."""
        terms: list[Node] = []
        left = [self]
        while left:
            node = left.pop()
            if node.name == self.name and len(terms) + len(left) < _LONGEST_CHAIN:
                left += reversed(node.operands)
            else:
                terms.append(node)
        return terms


def origins(function: Callable, *inputs: Node) -> list[Node]:
    """Call a function of arrays, and return a node for each leaf of its result."""
    return _Origins().run(jax.make_jaxpr(function)(*(node.value for node in inputs)), inputs)


class _Origins(Evaluation):
    def constant(self, variable: Any, value: Any) -> Node:
        is_known = not isinstance(value, jax.Array) and np.size(value) == 1 and np.isrealobj(value)
        return Node(value, False, float(np.asarray(value).item()) if is_known else None)

    def enters(self, equation: JaxprEqn) -> bool:
        """Only plain calls. The others keep their own results, and so their own derivatives."""
        return equation.primitive.name not in {"while", "shard_map", *_OPENED}

    def operation(self, equation: JaxprEqn, operands: list[Node]) -> list[Node]:
        name, moves = equation.primitive.name, any(node.moves for node in operands)
        values = super().operation(equation, [node.value for node in operands])
        if name == "convert_element_type" and values[0].dtype == equation.invars[0].aval.dtype:  # type: ignore[attr-defined]
            return [dataclasses.replace(operands[0], value=values[0])]
        if name == "select_n" and operands[1].name == "stop_gradient":
            is_batched_operand = operands[1].operands[0] is operands[-1]  # of a `cond` under `vmap`
            if is_batched_operand and len(operands) == 3:
                return [dataclasses.replace(operands[-1], value=values[0])]
        may_open = moves and name in _OPENED and _can_run_twice(equation)
        if may_open and (nodes := _OPENED[name](equation, operands)) is not None:
            pairs = zip(nodes, values, strict=True)
            return [dataclasses.replace(node, value=value) for node, value in pairs]
        number = _known_number(equation, operands)
        return [Node(v, moves, number, equation, operands, i) for i, v in enumerate(values)]


def _known_number(equation: JaxprEqn, operands: list[Node]) -> float | None:
    name = equation.primitive.name
    if name not in {*_KEEPS_NUMBER, "neg"} or (number := operands[0].number) is None:
        return None
    if name == "convert_element_type":
        return float(np.real(np.float64(number).astype(equation.params["new_dtype"])))
    return -number if name == "neg" else number


def _can_run_twice(equation: JaxprEqn) -> bool:
    """A callback may be a costly model, or raise an error if its branch is taken."""
    return not equation.effects and not any(uses(b, "pure_callback") for b in inner(equation))


def _custom_call(equation: JaxprEqn, operands: list[Node]) -> list[Node] | None:
    """Such as `relu`. One with a loop is a solver, whose own derivative is better."""
    body = inner(equation)[0]
    return None if uses(body, "while", "scan") else _Origins().run(body, operands)


def _product(equation: JaxprEqn, operands: list[Node]) -> list[Node] | None:
    """`weights @ flags` as a sum."""
    contracted, batch = equation.params["dimension_numbers"]
    if len(contracted[0]) != 1 or batch[0] or any(len(node.shape) != 1 for node in operands):
        return None
    dtype = equation.outvars[0].aval.dtype  # type: ignore[attr-defined]
    return origins(lambda a, b: (a.astype(dtype) * b.astype(dtype)).sum(dtype=dtype), *operands)


def _branches(equation: JaxprEqn, operands: list[Node]) -> list[Node] | None:
    if any(jax.dtypes.issubdtype(v.aval.dtype, jax.dtypes.extended) for v in equation.outvars):  # type: ignore[attr-defined]
        return None
    results = [_Origins().run(branch, operands[1:]) for branch in equation.params["branches"]]
    return [origins(lax.select_n, operands[0], *cases)[0] for cases in zip(*results, strict=True)]


def _all_turns(equation: JaxprEqn, operands: list[Node]) -> list[Node] | None:
    body, length, reverse = (equation.params[name] for name in ("jaxpr", "length", "reverse"))
    size = sum(math.prod(getattr(v.aval, "shape", ())) for e in equations(body) for v in e.outvars)
    if not 0 < length * size <= MOST_UNROLLED:
        return None
    fixed, carry, rows = scan_operands(equation, operands)
    values = lambda nodes: [node.value for node in nodes]
    turn = lambda *inputs: Evaluation().run(body, inputs)
    step = lambda now, row: (turn(*values(fixed), *now, *row)[: len(carry)], now)
    history = lax.scan(step, values(carry), values(rows), length=length, reverse=reverse)[1]
    before = [
        Node(value, True, operands=[first]) for value, first in zip(history, carry, strict=True)
    ]
    axes = (None,) * len(fixed) + (0,) * (len(carry) + len(rows))
    after = origins(jax.vmap(turn, axes, axis_size=length), *fixed, *before, *rows)
    last = 0 if reverse else length - 1
    finals = [_final(*nodes, last) for nodes in zip(carry, before, after, strict=False)]
    return finals + after[len(carry) :]


def _final(start: Node, before: Node, after: Node, last: int) -> Node:
    """A carry's last value, from its first, and from those before and after each turn."""
    is_own = lambda node: node.operands is before.operands  # which a copy of it shares
    if after.name in _REDUCTIONS and sum(map(is_own, terms := after.chain())) == 1:
        join = after.equation.primitive.bind  # type: ignore[union-attr]
        reduce = _REDUCTIONS[after.name]

        def accumulated(total: Array, *others: Array) -> Array:
            for other in others:
                every = jnp.broadcast_to(other, before.shape)
                total = join(total, reduce(every, axis=0).astype(total.dtype), **after.params)
            return total

        if after.kind == "b" or after.name not in ("and", "or"):
            return origins(accumulated, start, *(node for node in terms if not is_own(node)))[0]
    if after.name == "select_n" and len(after.operands) == 3:
        test, *cases = after.operands
        for place, (kept, new) in enumerate((cases, cases[::-1])):
            if is_own(kept) and new.number is not None:  # once set, it stays so

                def latched(test: Array, start: Array, new: Array, place: int = place) -> Array:
                    picks_new = ~test.astype(bool) if place else test.astype(bool)
                    is_set = jnp.broadcast_to(picks_new, before.shape).any(axis=0)
                    return lax.select(is_set, new[last], start)

                return origins(latched, test, start, new)[0]
    return origins(lambda turns: lax.index_in_dim(turns, last, keepdims=False), after)[0]


_OPENED: dict[str, Callable[[JaxprEqn, list[Node]], list[Node] | None]] = {
    "cond": _branches,
    "scan": _all_turns,
    "dot_general": _product,
    **dict.fromkeys(CUSTOM_DERIVATIVES, _custom_call),
}
