"""The structure of a trace: looking through it, rewriting it, and comparing it with another.

Nothing here follows values through a trace, which is the work of `interpreter.py`.
"""

import functools
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.ad_checkpoint import checkpoint_name
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Primitive

BLACK_BOX, ESTIMATE_KEY = "jaxmc_black_box", "jaxmc_estimate_key"  # names to `mark` with

CUSTOM_DERIVATIVES = {"custom_jvp_call", "custom_vjp_call"}
# Operations that rearrange the numbers of some operands, and compute nothing.
MOVES = {
    "broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "slice", "split", "concatenate",
    "pad", "copy", "stack", "unstack", "tile", "select_n", "gather", "dynamic_slice",
    "dynamic_update_slice", "scatter",
}  # fmt: skip

# Gives what to apply to an equation's operands in its place, or None to keep it.
Replacement = Callable[[JaxprEqn], Callable | Primitive | None]


def inner(equation: JaxprEqn) -> list[Any]:
    """The programs inside a call, a loop, a branch or a solver."""
    listed = (v if isinstance(v, tuple) else [v] for v in equation.params.values())
    return [v for values in listed for v in values if hasattr(v, "eqns")]


def opened(program: Any) -> Jaxpr:
    """Until JAX 0.11, most programs are wrapped together with their constants."""
    return getattr(program, "jaxpr", program)


def expanded(equation: JaxprEqn) -> Any:
    """The program that one of JAX 0.12's high-level primitives stands for, or else None.

    It is the same object each time, so that its equations can be told by their identity.
    """
    if equation.primitive.name != "call_hi_primitive":
        return None
    return _expanded(equation.params["_prim"], *(variable.aval for variable in equation.invars))


@functools.cache
def _expanded(primitive: Any, *types: Any) -> Any:
    whole = lambda *operands: primitive.expand(*primitive.in_tree.unflatten(operands))
    return jax.make_jaxpr(whole)(*types)


def kind_of(variable: Any) -> str:
    """NumPy's letter for its type."""
    return getattr(getattr(variable.aval, "dtype", None), "kind", "V")


def is_empty(variable: Any) -> bool:
    return 0 in getattr(variable.aval, "shape", ())


def equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    for equation in jaxpr.eqns:
        yield equation
        for body in inner(equation):
            yield from equations(body)


def uses(jaxpr: Jaxpr, *primitives: str) -> bool:
    return any(equation.primitive.name in primitives for equation in equations(jaxpr))


def mark(value: Any, name: str) -> None:
    """Leave a name on a value in the trace, and nothing in the compiled program."""
    checkpoint_name(value, name)


def is_mark(equation: JaxprEqn, name: str) -> bool:
    return equation.primitive.name == "name" and equation.params["name"] == name


def has_mark(jaxpr: Jaxpr, name: str) -> bool:
    return any(is_mark(equation, name) for equation in equations(jaxpr))


def apply(equation: JaxprEqn, *operands: Any, **changes: Any) -> Any:
    """The equation's own operation on other operands, with any `changes` to its parameters."""
    primitive = equation.primitive
    return primitive.bind(*operands, **primitive.get_bind_params(equation.params | changes))


def rewritten(program: Any, rule: Replacement) -> Any:
    """The program with the rule applied in all its calls, loops and branches.

    That leaves out the rules of custom derivatives, which are traced only when they are needed.
    """
    jaxpr = opened(program)
    changed = [_rewritten(equation, rule) for equation in jaxpr.eqns]
    if _are_same(changed, jaxpr.eqns):
        return program
    body = jaxpr.replace(eqns=changed)
    return body if jaxpr is program else program.replace(jaxpr=body)


def _rewritten(equation: JaxprEqn, rule: Replacement) -> JaxprEqn:
    if isinstance(other := rule(equation), Primitive):
        return equation.replace(primitive=other)
    if other is not None:
        return _as_call(equation, other)
    bodies = inner(equation)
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


@jax.tree_util.register_static
class Same:
    """Holds an object, and equals only another holder of that very object."""

    def __init__(self, thing: Any):
        self.thing = thing

    def __call__(self) -> Any:
        return self.thing

    def __hash__(self) -> int:
        return id(self.thing)

    def __eq__(self, other: object) -> bool:
        return type(other) is Same and other.thing is self.thing


def fingerprint(
    equations: Sequence[JaxprEqn], inputs: Sequence, outputs: Sequence, *, rules: bool
) -> Hashable:
    """Equal for equations that are the same but for the names of their variables.

    With `rules`, any custom derivatives must be the very same too.
    """
    numbers = {id(variable): number for number, variable in enumerate(inputs)}

    def atom(variable: Any) -> Hashable:
        if id(variable) not in numbers and isinstance(variable, Literal):
            return variable.aval, _constant(variable.val)
        return numbers.get(id(variable))

    def setting(value: Any) -> Hashable:
        if type(value) in (tuple, list):
            return tuple(map(setting, value))
        if hasattr(value, "eqns"):
            body = opened(value)
            variables = [*body.constvars, *body.invars]
            constants = map(_constant, getattr(value, "consts", ()))
            return fingerprint(body.eqns, variables, body.outvars, rules=rules), *constants
        try:
            hash(value)
        except TypeError:
            return Same(value)
        return value

    rows: list[Hashable] = [tuple(variable.aval for variable in inputs)]
    for equation in equations:
        skips = not rules and equation.primitive.name in CUSTOM_DERIVATIVES
        params = {k: v for k, v in equation.params.items() if not skips or hasattr(v, "eqns")}
        settings = ((name, setting(params[name])) for name in sorted(params))
        rows.append((equation.primitive, *map(atom, equation.invars), *settings))
        numbers |= {id(v): (len(rows), i) for i, v in enumerate(equation.outvars)}  # type: ignore[misc]
    return *rows, *map(atom, outputs)


def _constant(value: Any) -> Hashable:
    if isinstance(value, jax.Array):
        return Same(value)
    return np.shape(value), np.asarray(value).tobytes()
