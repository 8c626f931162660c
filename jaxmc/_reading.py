"""What the trace of a user's function shows about it."""

import math
from collections.abc import Iterator
from typing import Any

import jax.scipy.special
import numpy as np
from jax.ad_checkpoint import checkpoint_name
from jax.extend.core import Jaxpr, JaxprEqn, Literal

BLACK_BOX, ESTIMATE_KEY = "jaxmc_black_box", "jaxmc_estimate_key"  # names to `mark` with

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


def _after_point(jaxpr: Jaxpr, varying: int) -> Iterator[JaxprEqn]:
    """The outermost equations that depend on so many first inputs: the point, and its key."""
    tainted = set(map(id, jaxpr.invars[:varying]))
    for equation in jaxpr.eqns:
        if any(id(v) in tainted for v in equation.invars):
            tainted.update(map(id, equation.outvars))
            yield equation


def mark(value: Any, name: str) -> None:
    """Leave a name on a value in the trace, and nothing in the compiled program."""
    checkpoint_name(value, name)


def _is_mark(equation: JaxprEqn, name: str) -> bool:
    return equation.primitive.name == "name" and equation.params["name"] == name


def calls_black_box(jaxpr: Jaxpr) -> bool:
    return any(_is_mark(equation, BLACK_BOX) for equation in equations(jaxpr))


def shares_key(jaxpr: Jaxpr, varying: list[bool]) -> bool:
    """Whether it makes an estimate with a key that depends on none of the `varying` inputs."""
    tainted = {id(v) for v, varies in zip(jaxpr.invars, varying, strict=False) if varies}
    for equation in jaxpr.eqns:
        inputs = [id(v) in tainted for v in equation.invars]
        if _is_mark(equation, ESTIMATE_KEY) and not any(inputs):
            return True
        for inner in _inner(equation):
            # A branch takes all its operands but the first. A loop may mix any of them.
            inner = getattr(inner, "jaxpr", inner)
            is_loop, count = equation.primitive.name in ("scan", "while"), len(inner.invars)
            if shares_key(
                inner, [any(inputs)] * count if is_loop else inputs[len(inputs) - count :]
            ):
                return True
        if any(inputs):
            tainted.update(map(id, equation.outvars))
    return False


def footprint(jaxpr: Jaxpr, varying: int = 1) -> int:
    """How many numbers are computed for each point: a bound on the memory it needs."""
    outer = list(_after_point(jaxpr, varying))
    nested = [e for equation in outer for inner in _inner(equation) for e in equations(inner)]
    return sum(math.prod(getattr(v.aval, "shape", ())) for e in outer + nested for v in e.outvars)


def has_steps(jaxpr: Jaxpr) -> bool:
    """Whether it compares or rounds real numbers that depend on the point, or calls out of JAX."""

    def steps(equation: JaxprEqn) -> bool:
        name, title = equation.primitive.name, str(equation.params.get("name")).lstrip("_")
        if name.startswith("custom_") or title in _CONTINUOUS:
            return False
        if name in ("pure_callback", "io_callback") or _is_mark(equation, BLACK_BOX):
            return True
        if name in _STEPS or (name == "convert_element_type" and _is_whole(equation.outvars[0])):
            return _kind(equation.invars[0]) == "f"
        return any(steps(e) for inner in _inner(equation) for e in inner.eqns)

    return any(map(steps, _after_point(jaxpr, 1)))


def uses(jaxpr: Jaxpr, *primitives: str) -> bool:
    return any(equation.primitive.name in primitives for equation in equations(jaxpr))


def is_straight(jaxpr: Jaxpr) -> bool:
    return not (jaxpr.effects or uses(jaxpr, "while", "scan", "pure_callback", "ffi_call"))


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
    arrays, callbacks = [], []
    for equation in equations(jaxpr):
        callbacks += [equation.params["callback"]] if "callback" in equation.params else []
        arrays += [v.val for v in equation.invars if isinstance(v, Literal)]
        arrays += [c for inner in _inner(equation) for c in getattr(inner, "consts", ())]
    return (
        str(jaxpr),
        *callbacks,
        *(id(a) if isinstance(a, jax.Array) else np.asarray(a).tobytes() for a in arrays),
    )


def _kind(variable: Any) -> str:
    return getattr(variable.aval.dtype, "kind", "")


def _is_whole(variable: Any) -> bool:
    return _kind(variable) == "i"
