"""A function traced once, with every value it closed over made a leaf.

Equinox's own closure conversion keeps those values inside the jaxpr too on JAX 0.12, which leaks
tracers into the rule of a custom derivative.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jax.extend.core import Jaxpr
from jaxtyping import PyTree


class Traced(eqx.Module):
    """A function of one pytree of arrays."""

    closed_over: list
    jaxpr: Jaxpr = eqx.field(static=True)
    structure: Any = eqx.field(static=True)

    def __call__(self, argument: PyTree) -> PyTree:
        results = jax.core.eval_jaxpr(self.jaxpr, [], *self.closed_over, *jax.tree.leaves(argument))
        return self.structure.unflatten(results)


def trace(function: Callable, argument: PyTree) -> tuple[Traced, PyTree]:
    """The traced function, and the shapes that it returns."""
    closed, output = jax.make_jaxpr(function, return_shape=True)(argument)
    body = closed.jaxpr
    inputs = [*body.constvars, *body.invars]
    names = body.debug_info.with_unknown_names()
    jaxpr = Jaxpr([], inputs, body.outvars, body.eqns, body.effects, names)
    return Traced(list(closed.consts), jaxpr, jax.tree.structure(output)), output
