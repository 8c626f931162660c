"""The one place that knows how values flow through a trace, and its calls, branches and loops.

A subclass is a rule. It chooses a kind of value, and says what each operation does to such values.
By default they are summaries that hold for every input, as in abstract interpretation (Cousot and
Cousot, 1977): all branches are taken and joined, and a loop is run until its carry stops changing.
An `Evaluation` runs them for real instead.
"""

import abc
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn, Literal
from jaxtyping import PyTree

from ..arrays import matching
from .jaxprs import CUSTOM_DERIVATIVES, apply, inner, opened

Value = TypeVar("Value")

# Each passes its operands to the one program that it holds, and returns that program's results.
_CALLS = CUSTOM_DERIVATIVES | {"jit", "closed_call", "eval_jaxpr", "remat2", "shard_map"}
_CONTROL_FLOW = _CALLS | {"cond", "scan", "while"}


class Interpreter(abc.ABC, Generic[Value]):
    """Runs a trace on values of some kind."""

    # What a rule says.

    @abc.abstractmethod
    def constant(self, variable: Any, value: Any) -> Value:
        """A literal, or what a program closes over. The `value` is None if it was not kept."""

    @abc.abstractmethod
    def operation(self, equation: JaxprEqn, operands: list[Value]) -> list[Value]:
        """The results of an equation that is not entered."""

    def enters(self, equation: JaxprEqn) -> bool:
        """Whether to follow values into this call, branch or loop."""
        return True

    def join(self, a: Value, b: Value) -> Value:
        """A value that stands for either. Only a rule that enters branches and loops needs it."""
        raise NotImplementedError

    def chosen_by(self, decision: Value, value: Value) -> Value:
        """The result of a branch or a loop, given the index or the test that steered it."""
        return self.join(decision, value)

    # How values flow.

    def run(self, program: Any, inputs: Sequence[Value]) -> list[Value]:
        """The outputs of a jaxpr, open or closed."""
        jaxpr = opened(program)
        constants = getattr(program, "consts", [None] * len(jaxpr.constvars))
        values = dict(zip(jaxpr.invars, inputs, strict=True))
        values |= {v: self.constant(v, c) for v, c in zip(jaxpr.constvars, constants, strict=True)}
        read = lambda v: self.constant(v, v.val) if isinstance(v, Literal) else values[v]
        for equation in jaxpr.eqns:
            results = self.equation(equation, list(map(read, equation.invars)))
            values.update(zip(equation.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    def equation(self, equation: JaxprEqn, operands: list[Value]) -> list[Value]:
        """The results of any equation. Here its operands are sorted out by their roles."""
        name, params = equation.primitive.name, equation.params
        if name not in _CONTROL_FLOW or not self.enters(equation):
            return self.operation(equation, operands)
        if name in _CALLS:
            return self.run(inner(equation)[0], operands)
        if name == "cond":
            branches = [functools.partial(self.run, b, operands[1:]) for b in params["branches"]]
            return self.switch(operands[0], branches)
        if name == "while":
            tested, used, carry = _split(operands, params["cond_nconsts"], params["body_nconsts"])
            goes_on = lambda carry: self.run(params["cond_jaxpr"], tested + carry)[0]
            step = lambda carry: self.run(params["body_jaxpr"], used + carry)
            return self.while_loop(goes_on, step, carry)
        fixed, carry, rows = scan_operands(equation, operands)
        turn = lambda c, row: _split(self.run(params["jaxpr"], fixed + c + row), len(carry))
        return self.scan(turn, carry, rows, length=params["length"], reverse=params["reverse"])

    def switch(self, index: Value, branches: Sequence[Callable[[], list[Value]]]) -> list[Value]:
        """As `lax.switch`."""
        outputs = zip(*(branch() for branch in branches), strict=True)
        return [self.chosen_by(index, functools.reduce(self.join, each)) for each in outputs]

    def while_loop(self, goes_on: Callable, step: Callable, carry: list[Value]) -> list[Value]:
        """As `lax.while_loop`."""
        carry = self.scan(lambda carry, _: (step(carry), []), carry, [])
        decision = goes_on(carry)
        return [self.chosen_by(decision, value) for value in carry]

    def scan(self, turn: Callable, carry: list[Value], rows: list[Value], **_: Any) -> list[Value]:
        """As `lax.scan`, with the final carry and the stacked results in one list."""
        while True:
            after, stacked = turn(carry, rows)
            if (widened := list(map(self.join, carry, after))) == carry:
                return carry + stacked
            carry = widened

    def look_inside(self, equation: JaxprEqn, value: Value) -> None:
        """Run the programs of an operation such as a solver, with `value` for all their inputs."""
        for body in inner(equation):
            self.run(body, [value] * len(opened(body).invars))


class Evaluation(Interpreter[Any]):
    """Runs a trace on arrays, or on pytrees of them, and carries a `state` through it in order."""

    state: PyTree = None

    def constant(self, variable: Any, value: Any) -> Any:
        return value

    def operation(self, equation: JaxprEqn, operands: list) -> list:
        with equation.ctx.manager:
            results = apply(equation, *operands)
        return results if equation.primitive.multiple_results else [results]

    def switch(self, index: Any, branches: Sequence[Callable[[], list]]) -> list:
        def build(mark: Callable, state: PyTree = self.state) -> tuple:
            taken = lambda branch: lambda: mark(self._from(state, branch))
            return lax.switch(index, list(map(taken, branches)))

        self.state, results = matching(build)
        return results

    def while_loop(self, goes_on: Callable, step: Callable, carry: list) -> list:
        """After a `vmap`, the test has an entry for each of the carry's first indices."""

        def turn(going: Any, carry: list) -> tuple:
            own = lambda new: going[(..., *[None] * (new.ndim - going.ndim))]
            after = step(carry)
            if going.ndim:
                after = jax.tree.map(lambda new, old: jnp.where(own(new), new, old), after, carry)
            return goes_on(after), after

        start = self._from(self.state, lambda: (goes_on(carry), carry))
        whole_turn = lambda now: self._from(now[0], lambda: turn(*now[1]))
        self.state, (_, carry) = self.repeat_while(
            lambda now: jnp.any(now[1][0]), whole_turn, start
        )
        return carry

    def repeat_while(self, goes_on: Callable, turn: Callable, start: PyTree) -> PyTree:
        """The loop that `while_loop` runs."""
        return matching(lambda mark: lax.while_loop(goes_on, lambda s: mark(turn(s)), mark(start)))

    def scan(self, turn: Callable, carry: list, rows: list, **how: Any) -> list:
        def build(mark: Callable, state: PyTree = self.state) -> tuple:
            def step(now: tuple, row: list) -> tuple:
                state, (after, stacked) = self._from(now[0], lambda: turn(now[1], row))
                return mark((state, after)), stacked

            return lax.scan(step, mark((state, carry)), rows, **how)

        (self.state, carry), stacked = matching(build)
        return carry + stacked

    def _from(self, state: PyTree, work: Callable[[], Any]) -> tuple[PyTree, Any]:
        """The state after some work that starts from this one, and that work's results."""
        self.state = state
        results = work()
        return self.state, results


def _split(values: list, *lengths: int) -> list[list]:
    """Parts of these lengths, and then the rest."""
    ends = [0, *itertools.accumulate(lengths), len(values)]
    return [values[start:end] for start, end in itertools.pairwise(ends)]


def scan_operands(scan: JaxprEqn, operands: list) -> list[list]:
    """Its constants, its first carry and its rows. In JAX 0.12 only the shapes tell them apart."""
    body = opened(scan.params["jaxpr"])
    unstacked = lambda outer, inner: sum(
        a.aval.shape == b.aval.shape for a, b in zip(outer, inner, strict=True)
    )
    carried = unstacked(scan.outvars, body.outvars)
    return _split(operands, unstacked(scan.invars, body.invars) - carried, carried)
