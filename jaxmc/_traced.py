"""A function traced once, with every value it closed over made a leaf.

Equinox's own closure conversion keeps those values inside the jaxpr too on JAX 0.12, which leaks
tracers into the rule of a custom derivative.
"""

import collections
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import Jaxpr
from jaxtyping import PyTree

from . import _reading as reading
from ._arrays import varied
from ._numerics import full_precision

UNTRACEABLE = (
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.ConcretizationTypeError,
)

_MOST_CAPTURED = 128
_captured: collections.OrderedDict[tuple, Callable] = collections.OrderedDict()


class Traced(eqx.Module):
    """A function of one pytree of arrays."""

    closed_over: list
    jaxpr: Jaxpr = eqx.field(static=True)
    structure: Any = eqx.field(static=True)
    axes: tuple = eqx.field(static=True, default=())  # along which its argument was typed to vary

    def __call__(self, argument: PyTree) -> PyTree:
        results = jax.core.eval_jaxpr(
            self.jaxpr, [], *self.closed_over, *jax.tree.leaves(varied(argument, self.axes))
        )
        return self.structure.unflatten(results)


def trace(function: Callable, argument: PyTree, axes: tuple = ()) -> tuple[Traced, PyTree]:
    """The traced function, and the shapes that it returns."""
    if axes:
        argument = varied(jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), argument), axes)
    closed, output = jax.make_jaxpr(function, return_shape=True)(argument)
    body = closed.jaxpr
    inputs = [*body.constvars, *body.invars]
    names = body.debug_info.with_unknown_names()
    jaxpr = Jaxpr([], inputs, body.outvars, body.eqns, body.effects, names)
    return Traced(list(closed.consts), jaxpr, jax.tree.structure(output), axes), output


def captured(function: Callable, *inputs: PyTree) -> Callable:
    """The function as it is now. Equal traces share one function, and so its compiled programs."""
    with full_precision():
        traced, _ = trace(lambda inputs: function(*inputs), inputs)
    jaxpr, structure = traced.jaxpr, traced.structure
    key = (structure, *reading.fingerprint(jaxpr))
    run = lambda closed_over, *inputs: Traced(closed_over, jaxpr, structure)(inputs)
    _captured[key] = run = _captured.pop(key, run)
    if len(_captured) > _MOST_CAPTURED:
        _captured.popitem(last=False)
    closed_over = [c if isinstance(c, jax.Array) else np.asarray(c) for c in traced.closed_over]
    return eqx.Partial(run, closed_over)
