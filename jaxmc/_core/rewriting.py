"""Replacing some operations of a trace by other ways to compute the same."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend.core import JaxprEqn, Primitive

from . import reading

# Gives what to apply to an equation's operands in its place, or None to keep it.
Rule = Callable[[JaxprEqn], Callable | Primitive | None]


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
    if isinstance(other := rule(equation), Primitive):
        return equation.replace(primitive=other)
    if other is not None:
        return _as_call(equation, other)
    bodies = reading.inner(equation)
    if _are_same(changed := [rewritten(body, rule) for body in bodies], bodies):
        return equation
    new = dict(zip(map(id, bodies), changed, strict=True))

    def within(value: Any) -> Any:
        if isinstance(value, tuple) and any(id(part) in new for part in value):
            return getattr(value, "_make", tuple)(map(within, value))
        return new.get(id(value), value)

    return equation.replace(params={name: within(v) for name, v in equation.params.items()})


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
