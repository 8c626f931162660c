"""Replacing some operations of a trace by other ways to compute the same."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend.core import JaxprEqn

from . import reading

# Gives a function of an equation's operands to call in its place, or None to keep it.
Rule = Callable[[JaxprEqn], Callable | None]


def rewritten(program: Any, rule: Rule) -> Any:
    """The program with the rule applied in all its calls, loops and branches.

    That leaves out the rules of custom derivatives, which are traced only when they are needed.
    """
    jaxpr = reading.opened(program)
    equations = [_rewritten(equation, rule) for equation in jaxpr.eqns]
    if _are_same(equations, jaxpr.eqns):
        return program
    body = jaxpr.replace(eqns=equations)
    return body if jaxpr is program else program.replace(jaxpr=body)


def apply(equation: JaxprEqn, *operands: Any, **changes: Any) -> Any:
    """The equation's own operation on other operands, with any `changes` to its parameters."""
    primitive = equation.primitive
    return primitive.bind(*operands, **primitive.get_bind_params(equation.params | changes))


def _rewritten(equation: JaxprEqn, rule: Rule) -> JaxprEqn:
    if (function := rule(equation)) is not None:
        return _as_call(equation, function)

    def within(value: Any) -> Any:
        if not isinstance(value, tuple):
            return rewritten(value, rule) if hasattr(value, "eqns") else value
        parts = list(map(within, value))
        return value if _are_same(parts, value) else getattr(value, "_make", tuple)(parts)

    params = {name: within(value) for name, value in equation.params.items()}
    is_same = _are_same(list(params.values()), list(equation.params.values()))
    return equation if is_same else equation.replace(params=params)


def _are_same(these: Sequence, those: Sequence) -> bool:
    return all(this is that for this, that in zip(these, those, strict=True))


def _as_call(equation: JaxprEqn, function: Callable) -> JaxprEqn:
    """The equation as a call of `function`, unless `jit` rearranges its inputs or outputs."""
    with equation.ctx.manager:
        made = jax.make_jaxpr(jax.jit(function))(*(v.aval for v in equation.invars)).jaxpr
    call = made.eqns[0]
    if (list(call.invars), list(call.outvars)) != (list(made.invars), list(made.outvars)):
        return equation
    return call.replace(invars=equation.invars, outvars=equation.outvars)
