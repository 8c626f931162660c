"""What the trace of a user's function shows about it."""

import math
from collections.abc import Iterator
from typing import Any

import jax.scipy.special
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal

_STEPS = {"lt", "le", "gt", "ge", "floor", "ceil", "round", "sign", "rem", "argmax", "argmin"}
_PRODUCTS = {"mul", "integer_pow", "pow", "square", "reduce_prod", "cumprod", "dot_general"}
# These compare values only to choose between formulas for one continuous function.
_CONTINUOUS = {*dir(jax.scipy.special), "hypot", "norm", "softmax", "sinc", "logaddexp"}


def _inner(equation: JaxprEqn) -> list[Any]:
    """The programs inside a call, a loop or a branch."""
    listed = (value if type(value) is tuple else [value] for value in equation.params.values())
    return [v for values in listed for v in values if hasattr(v, "eqns")]


def equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    for equation in jaxpr.eqns:
        yield equation
        for inner in _inner(equation):
            yield from equations(inner)


def _after_point(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """The outermost equations that depend on the first input."""
    tainted = {id(jaxpr.invars[0])}
    for equation in jaxpr.eqns:
        if any(id(v) in tainted for v in equation.invars):
            tainted.update(map(id, equation.outvars))
            yield equation


def footprint(jaxpr: Jaxpr) -> int:
    """How many numbers are computed for each point: a bound on the memory it needs."""
    outer = list(_after_point(jaxpr))
    nested = [e for equation in outer for inner in _inner(equation) for e in equations(inner)]
    return sum(math.prod(getattr(v.aval, "shape", ())) for e in outer + nested for v in e.outvars)


def has_steps(jaxpr: Jaxpr) -> bool:
    """Whether it compares or rounds real numbers that depend on the point, or calls out of JAX."""

    def steps(equation: JaxprEqn) -> bool:
        name, title = equation.primitive.name, str(equation.params.get("name")).lstrip("_")
        if name.startswith("custom_") or title in _CONTINUOUS:
            return False
        if name in ("pure_callback", "io_callback"):
            return True
        if name in _STEPS or (name == "convert_element_type" and _is_whole(equation.outvars[0])):
            return _kind(equation.invars[0]) == "f"
        return any(steps(e) for inner in _inner(equation) for e in inner.eqns)

    return any(map(steps, _after_point(jaxpr)))


def uses(jaxpr: Jaxpr, *primitives: str) -> bool:
    return any(equation.primitive.name in primitives for equation in equations(jaxpr))


def multiplies_integers(jaxpr: Jaxpr) -> bool:
    return any(e.primitive.name in _PRODUCTS and _is_whole(e.outvars[0]) for e in equations(jaxpr))


def index_out_of_range(jaxpr: Jaxpr) -> tuple[int, int] | None:
    """A constant index that JAX would clamp, and the length of its axis."""
    indices: dict[int, int] = {}
    for equation in equations(jaxpr):
        name, inputs = equation.primitive.name, equation.invars
        # `x[i]` selects between i and i + length, for the sake of negative indices.
        if name == "select_n" and isinstance(inputs[1], Literal) and np.ndim(inputs[1].val) == 0:
            if _is_whole(inputs[1]) and id(inputs[0]) in indices:
                indices[id(equation.outvars[0])] = int(inputs[1].val)
        elif name == "lt" and all(isinstance(v, Literal) for v in inputs):
            indices[id(equation.outvars[0])] = 0
        elif name == "dynamic_slice":
            for start, length in zip(inputs[1:], inputs[0].aval.shape, strict=False):  # type: ignore[attr-defined]
                if not -length <= (index := indices.get(id(start), 0)) < max(length, 1):
                    return index, length
    return None


def fingerprint(jaxpr: Jaxpr) -> tuple:
    """Equal for two traces that compute the same thing. Printing leaves arrays' values out."""
    arrays = []
    for equation in equations(jaxpr):
        arrays += [v.val for v in equation.invars if isinstance(v, Literal)]
        arrays += [c for inner in _inner(equation) for c in getattr(inner, "consts", ())]
    return str(jaxpr), *(
        id(a) if isinstance(a, jax.Array) else np.asarray(a).tobytes() for a in arrays
    )


def _kind(variable: Any) -> str:
    return getattr(variable.aval.dtype, "kind", "")


def _is_whole(variable: Any) -> bool:
    return _kind(variable) == "i"
