"""What the trace of a user's function shows about it."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name
from jax.extend.core import Jaxpr, JaxprEqn, Literal

BLACK_BOX, ESTIMATE_KEY = "jaxmc_black_box", "jaxmc_estimate_key"  # names to `mark` with

# Operations that rearrange the numbers of some operands, and compute nothing.
MOVES = {
    "broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "slice", "split", "concatenate",
    "pad", "copy", "stack", "unstack", "tile", "select_n", "gather", "dynamic_slice",
    "dynamic_update_slice", "scatter",
}  # fmt: skip
_TURNS_OF_WHILE = 256  # a guess, which decides only how many points are evaluated together
_ITERATIVE = {"igamma", "igammac", "igamma_grad_a", "regularized_incomplete_beta", "zeta"}


def inner(equation: JaxprEqn) -> list[Any]:
    """The programs inside a call, a loop, a branch or a solver."""
    listed = (v if isinstance(v, tuple) else [v] for v in equation.params.values())
    return [v for values in listed for v in values if hasattr(v, "eqns")]


def opened(program: Any) -> Jaxpr:
    """Until JAX 0.11, most programs are wrapped together with their constants."""
    return getattr(program, "jaxpr", program)


def carry_of(scan: JaxprEqn) -> tuple[int, int]:
    """The place of a scan's carry among its inputs, and its size. Only shapes tell in JAX 0.12."""
    body = opened(scan.params["jaxpr"])
    unstacked = lambda outer, inner: sum(
        a.aval.shape == b.aval.shape for a, b in zip(outer, inner, strict=True)
    )
    count = unstacked(scan.outvars, body.outvars)
    return unstacked(scan.invars, body.invars) - count, count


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


def _downstream(jaxpr: Jaxpr, inputs: Sequence) -> Iterator[JaxprEqn]:
    """The outermost equations that depend on these inputs."""
    tainted = set(map(id, inputs))
    for equation in jaxpr.eqns:
        if any(id(v) in tainted for v in equation.invars):
            tainted.update(map(id, equation.outvars))
            yield equation


def outputs_reached(jaxpr: Jaxpr, fixed: int) -> list[bool]:
    """Which outputs are real or complex, and depend on any input but so many first ones."""
    inputs = jaxpr.invars[fixed:]
    tainted = {*map(id, inputs), *(id(v) for e in _downstream(jaxpr, inputs) for v in e.outvars)}
    is_inexact = lambda v: jnp.issubdtype(v.aval.dtype, jnp.inexact)
    return [id(v) in tainted and is_inexact(v) for v in jaxpr.outvars]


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
        for body in map(opened, inner(equation)):
            # A branch takes all its operands but the first. A loop may mix any of them.
            is_loop, count = equation.primitive.name in ("scan", "while"), len(body.invars)
            if shares_key(
                body, [any(inputs)] * count if is_loop else inputs[len(inputs) - count :]
            ):
                return True
        if any(inputs):
            tainted.update(map(id, equation.outvars))
    return False


def footprint(jaxpr: Jaxpr, varying: int = 1) -> int:
    """How many numbers are computed for each point: a bound on the memory it needs."""
    outer = list(_downstream(jaxpr, jaxpr.invars[:varying]))
    nested = [e for equation in outer for body in inner(equation) for e in equations(body)]
    return sum(map(_size, outer + nested))


def work(jaxpr: Jaxpr, varying: int = 1) -> int:
    """How many numbers are computed for each point, in all turns of loops: a measure of time."""

    def cost(equation: JaxprEqn) -> int:
        name, size = equation.primitive.name, _size(equation)
        if name == "dot_general":  # several terms are multiplied and added at once
            axes, shape = equation.params["dimension_numbers"][0][0], equation.invars[0].aval.shape  # type: ignore[attr-defined]
            return size * (1 + math.prod(shape[axis] for axis in axes) // 16)
        turns = equation.params["length"] if name == "scan" else 1
        turns = _TURNS_OF_WHILE if name == "while" or name in _ITERATIVE else turns
        return turns * (sum(cost(e) for body in inner(equation) for e in body.eqns) or size)

    return sum(map(cost, _downstream(jaxpr, jaxpr.invars[:varying])))


def _size(equation: JaxprEqn) -> int:
    return sum(math.prod(getattr(v.aval, "shape", ())) for v in equation.outvars)


def inputs_read(jaxpr: Jaxpr, wanted: list[bool] | None = None) -> list[bool]:
    """Which inputs the `wanted` outputs depend on, other than through `stop_gradient`."""
    wanted = wanted or [True] * len(jaxpr.outvars)
    live = {id(v) for v, is_wanted in zip(jaxpr.outvars, wanted, strict=True) if is_wanted}
    for equation in reversed(jaxpr.eqns):
        name, outputs = equation.primitive.name, [id(v) in live for v in equation.outvars]
        if not any(outputs) or name == "stop_gradient":
            continue
        read, bodies = [True] * len(equation.invars), list(map(opened, inner(equation)))
        if name in ("jit", "cond", "scan", "remat2"):
            # A loop may pass any result on to the next turn. A branch's index comes first.
            each = [inputs_read(body, None if name == "scan" else outputs) for body in bodies]
            read = [True] * (name == "cond") + list(map(any, zip(*each, strict=True)))
        live.update(id(v) for v, is_read in zip(equation.invars, read, strict=True) if is_read)
    return [id(v) in live for v in jaxpr.invars]


def uses(jaxpr: Jaxpr, *primitives: str) -> bool:
    return any(equation.primitive.name in primitives for equation in equations(jaxpr))


def is_straight(jaxpr: Jaxpr) -> bool:
    return not (jaxpr.effects or uses(jaxpr, "while", "scan", "pure_callback", "ffi_call"))


def index_out_of_range(jaxpr: Jaxpr) -> tuple[int, int] | None:
    """A constant index that JAX would clamp, and the length of its axis."""
    indices: dict[int, int] = {}
    for equation in equations(jaxpr):
        name, inputs = equation.primitive.name, equation.invars
        # `x[i]` selects between i and i + length, for the sake of negative indices.
        if name == "select_n" and isinstance(inputs[1], Literal) and np.ndim(inputs[1].val) == 0:
            if kind_of(inputs[1]) == "i" and id(inputs[0]) in indices:
                indices[id(equation.outvars[0])] = int(inputs[1].val)
        elif name == "lt" and all(isinstance(v, Literal) for v in inputs):
            indices[id(equation.outvars[0])] = 0
        elif name == "dynamic_slice":
            for start, length in zip(inputs[1:], inputs[0].aval.shape, strict=False):  # type: ignore[attr-defined]
                if not -length <= (index := indices.get(id(start), 0)) < max(length, 1):
                    return index, length
    return None
