"""Telling whether two traces compute the same thing."""

from collections.abc import Hashable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import JaxprEqn, Literal

from .leaves import Same
from .reading import opened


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
        skips = not rules and equation.primitive.name in ("custom_jvp_call", "custom_vjp_call")
        params = {k: v for k, v in equation.params.items() if not skips or hasattr(v, "eqns")}
        settings = ((name, setting(params[name])) for name in sorted(params))
        rows.append((equation.primitive, *map(atom, equation.invars), *settings))
        numbers |= {id(v): (len(rows), i) for i, v in enumerate(equation.outvars)}  # type: ignore[misc]
    return *rows, *map(atom, outputs)


def _constant(value: Any) -> Hashable:
    if isinstance(value, jax.Array):
        return Same(value)
    return np.shape(value), np.asarray(value).tobytes()
