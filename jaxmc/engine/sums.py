"""Sums over a point's coordinates, as a CPU runs them fastest.

XLA hands such a sum to a library that wakes a thread pool for each chunk. Written as a product with
a vector of ones, the same sum stays in the calling thread, and takes a fraction of the time.
"""

import dataclasses
import functools
import operator
from collections.abc import Callable

import jax
from jax.extend.core import JaxprEqn
from jaxtyping import Array, Float, PyTree

from .._core.numerics import real_dtype, sum_axes
from .._core.traces.jaxprs import rewritten
from .._core.traces.traced import trace

_LONGEST = 256  # a product adds in order, and a longer sum needs the accuracy of a tree
_BLOCK = 32  # a longer product is not unrolled, and then not vectorised over points
_DOT_OF_COLUMNS = (((0,), (0,)), ((1,), (1,)))


def with_quick_sums(function: Callable, chunk: PyTree) -> PyTree:
    """Call a function on a chunk, whose last axis counts points, with its short sums rewritten."""
    traced, _ = trace(function, chunk)
    return dataclasses.replace(traced, jaxpr=rewritten(traced.jaxpr, _quicker))(chunk)


@jax.custom_batching.custom_vmap
def _quick_sum(terms: Float[Array, "dim n"]) -> Float[Array, " n"]:
    blocks = (terms[start : start + _BLOCK] for start in range(0, len(terms), _BLOCK))
    return functools.reduce(operator.add, map(sum_axes, blocks))


# With a batch in front, a product would first transpose its terms.
_quick_sum.def_vmap(lambda size, batched, terms: (terms.sum(axis=1), True))


def _quicker(equation: JaxprEqn) -> Callable | None:
    name, params = equation.primitive.name, equation.params
    if name == "reduce_sum" and tuple(params["axes"]) == (0,) and _has_short_columns(equation):
        return _quick_sum
    if params.get("dimension_numbers") == _DOT_OF_COLUMNS and _has_short_columns(equation):
        return lambda a, b: _quick_sum(a * b)
    return None


def _has_short_columns(equation: JaxprEqn) -> bool:
    types = [variable.aval for variable in (*equation.invars, *equation.outvars)]
    are_real = all(kind.dtype == real_dtype() for kind in types)  # type: ignore[attr-defined]
    return are_real and all(k.ndim == 2 and 1 < k.shape[0] <= _LONGEST for k in types[:-1])  # type: ignore[attr-defined]
