"""Recognising JAX's own continuous functions in a trace.

They compare values to choose between formulas, so their operations alone would show a jump. A name
only says which function to trace for comparison: it is recognised if the operations are the same.
"""

import enum
import functools
import inspect
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import jax.scipy.special
from jax.extend.core import Jaxpr, JaxprEqn

from . import reading
from .fingerprint import fingerprint


class Kind(enum.Enum):
    SMOOTH = enum.auto()
    POSITIVE = enum.auto()
    NORM = enum.auto()
    WITH_POLES = enum.auto()


def _table(kind: Kind, module: Any, names: str) -> dict[str, tuple[Kind, Callable]]:
    return {name: (kind, getattr(module, name)) for name in names.split() if hasattr(module, name)}


_FUNCTIONS = {
    **_table(Kind.SMOOTH, jnp, "sinc logaddexp logaddexp2 i0"),
    **_table(Kind.SMOOTH, jnp.linalg, "det cholesky eigvalsh"),
    **_table(Kind.SMOOTH, jax.scipy.linalg, "expm"),
    **_table(Kind.SMOOTH, jax.nn, "softmax log_softmax"),
    **_table(Kind.SMOOTH, jax.scipy.special, "xlogy xlog1py log_ndtr ndtri logit betaln i0 i1"),
    **_table(Kind.SMOOTH, jax.scipy.special, "expi exp1 expn dawsn fresnel sici owens_t"),
    **_table(Kind.SMOOTH, jax.scipy.special, "logsumexp hyp1f1 hyp2f1"),
    **_table(Kind.POSITIVE, jax.nn, "softplus"),
    **_table(Kind.POSITIVE, jax.scipy.special, "ndtr erfcx"),
    **_table(Kind.NORM, jnp, "hypot"),
    **_table(Kind.WITH_POLES, jax.scipy.special, "gamma poch zeta"),
    **_table(Kind.WITH_POLES, jnp.linalg, "inv solve"),
    "slogdet": (Kind.SMOOTH, lambda a: jnp.linalg.slogdet(a).logabsdet),
}
# Some have no call of their own in a trace, and show by their first operation.
_BEGUN_BY = {"gammasgn": "gamma", "gamma_real": "gamma", "reduce_max": "logsumexp"}
_MOST_ORDERS = 8


def recognise(equations: Sequence[JaxprEqn], place: int) -> tuple[Kind, list] | None:
    """The kind of function that begins at `place`, and its continuous results."""
    first = equations[place]
    name = _name(first).strip("_").removesuffix("_impl")
    if (name := _BEGUN_BY.get(name, name)) not in _FUNCTIONS:
        return None
    if any(reading.kind_of(variable) == "c" for variable in first.invars):
        return None
    kind, function = _FUNCTIONS[name]
    for model, operands in _models(function, name, first.invars):
        run = equations[place : place + len(model.eqns)]
        marks = fingerprint(run, operands, [], rules=False)
        if marks == fingerprint(model.eqns, [*model.constvars, *model.invars], [], rules=False):
            theirs, ours = ([v for e in eqns for v in e.outvars] for eqns in (model.eqns, run))
            same = dict(zip(map(id, theirs), ours, strict=True))
            return kind, [same[id(result)] for result in model.outvars]
    return None


def _name(equation: JaxprEqn) -> str:
    if equation.primitive.name == "custom_jvp_call":
        return reading.opened(equation.params["call_jaxpr"]).debug_info.func_name
    return str(equation.params.get("name", equation.primitive.name))


def _models(function: Callable, name: str, operands: Sequence) -> Iterator[tuple[Jaxpr, list]]:
    """Its trace for each choice of options, and the distinct operands in that trace's order."""
    parameters = inspect.signature(function).parameters.values()
    count = sum(p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD for p in parameters)
    tables, arguments = operands[:-count], operands[-count:]  # coefficients come first
    distinct = {id(argument): argument for argument in arguments}
    variants = [function]
    if name.endswith(("softmax", "logsumexp")):
        axes = itertools.product([None, *range(arguments[0].aval.ndim)], [{}, {"keepdims": True}])
        variants = [functools.partial(function, axis=axis, **more) for axis, more in axes]
    elif name == "expn" and len(arguments) == 1:  # the order is written into the trace
        variants = [functools.partial(function, order) for order in range(_MOST_ORDERS)]

    def call(variant: Callable, *values: Any) -> Any:
        given = dict(zip(distinct, values, strict=True))
        return variant(*(given[id(argument)] for argument in arguments))

    for variant in variants:
        types = (argument.aval for argument in distinct.values())
        try:
            model = jax.make_jaxpr(functools.partial(call, variant))(*types).jaxpr
        except (TypeError, ValueError, NotImplementedError):  # it shares only the name
            continue
        yield model, [*tables, *distinct.values()]
