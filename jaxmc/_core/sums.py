"""Other spellings of sums: long ones keep their digits, and short ones are quick on a CPU.

A reduction adds in a tree, but a scatter or a matrix product adds one term after another, and
millions of terms then lose all but two digits of a float32. So over a chunk's points they are taken
in blocks, whose results a reduction adds (Higham, 1993).

XLA hands a sum over a point's coordinates to a library that wakes a thread pool for each chunk.
Written as a product with a vector of ones, it stays in the calling thread, and takes a fraction of
the time.
"""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn
from jaxtyping import Array, Float, PyTree

from .arrays import in_jax, matching
from .numerics import matmul, real_dtype, sum_axes
from .traces.jaxprs import apply, rewritten
from .traces.traced import trace

BLOCK = 2**12
_MOST_WRITTEN = 64  # numbers of the blocks' results, for each one that is read
_LONGEST_QUICK = 256  # a product adds in order, and a longer sum needs the accuracy of a tree
_MOST_UNROLLED = 32  # a longer product is not unrolled, and then not vectorised over points
_DOT_OF_COLUMNS = (((0,), (0,)), ((1,), (1,)))


def in_blocks(total: Callable, operands: Sequence[Array], axes: Sequence[int]) -> Array:
    """`total(*operands)`, which sums along an axis of each, and to which zeros add nothing."""
    if (n := operands[0].shape[axes[0]]) <= BLOCK:
        return total(*operands)
    result = jax.eval_shape(total, *operands)
    room = sum(operand.size for operand in operands) / max(result.size, 1)
    blocks = max(min(math.ceil(n / BLOCK), math.ceil(_MOST_WRITTEN * room)), 1)
    turns = math.ceil(blocks / max(room, 1))  # so that results take no more memory than operands
    shape = turns, math.ceil(blocks / turns)
    length = math.ceil(n / math.prod(shape))

    def cut(operand: Array, axis: int) -> Array:
        padding = [(0, 0)] * operand.ndim
        padding[axis] = 0, math.prod(shape) * length - n
        before, after = operand.shape[:axis], operand.shape[axis + 1 :]
        return jnp.moveaxis(
            jnp.pad(operand, padding).reshape(*before, *shape, length, *after), axis, 0
        )

    several = lambda parts: jax.vmap(total, tuple(axes))(*parts).sum(axis=0, dtype=result.dtype)
    parts = list(map(cut, operands, axes))
    if turns == 1:
        return several([part[0] for part in parts])
    add = lambda so_far, parts: (added(so_far, several(parts)), None)
    return matching(lambda mark: lax.scan(add, mark(jnp.zeros_like(result)), parts)[0])


def added(total: Array, scattered: Array) -> Array:
    """Their sum. Left alone, XLA would scatter each term straight into the total."""
    return total + lax.optimization_barrier(scattered)


def sums_of_products(a: Float[Array, "*batch i n"], b: Float[Array, "*batch j n"]) -> Array:
    """The product of `a` and the transpose of `b`."""
    product = lambda a, b: matmul(a, b.swapaxes(-1, -2))
    if b.size == 0:
        return product(a, b)
    if in_jax(a, b):
        return in_blocks(product, (a, b), (a.ndim - 1, b.ndim - 1))
    return product(a.astype(float), b.astype(float)).astype(a.dtype)


def blocked(equation: JaxprEqn) -> Callable | None:
    """A rule for `rewritten`. Reverse mode sums over points by these two operations."""
    name, params = equation.primitive.name, equation.params
    if name not in ("dot_general", "scatter-add") or params.get("unique_indices"):
        return None
    numbers = params["dimension_numbers"]
    *_, first, second = (variable.aval.shape for variable in equation.invars)  # type: ignore[attr-defined]
    if name == "dot_general":
        pairs = list(zip(*numbers[0], strict=True))
    else:
        scattered = [axis for axis in range(len(second)) if axis not in numbers.update_window_dims]
        batched = numbers.scatter_indices_batching_dims
        pairs = [pair for pair in enumerate(scattered) if pair[0] not in batched]
    if not pairs or any(map(jax.export.is_symbolic_dim, first + second)):
        return None
    axes = max(pairs, key=lambda pair: first[pair[0]])
    if first[axes[0]] <= BLOCK:
        return None
    if name == "dot_general":
        return lambda *factors: in_blocks(functools.partial(apply, equation), factors, axes)

    def scatter(table: Array, *updates: Array) -> Array:
        add = functools.partial(apply, equation, jnp.zeros_like(table), indices_are_sorted=False)
        return added(table, in_blocks(add, updates, axes))

    return scatter


def with_quick_sums(function: Callable, chunk: PyTree) -> PyTree:
    """Call a function on a chunk, whose last axis counts points, with its short sums rewritten."""
    traced, _ = trace(function, chunk)
    return dataclasses.replace(traced, jaxpr=rewritten(traced.jaxpr, _quicker))(chunk)


@jax.custom_batching.custom_vmap
def _quick_sum(terms: Float[Array, "dim n"]) -> Float[Array, " n"]:
    blocks = (
        terms[start : start + _MOST_UNROLLED] for start in range(0, len(terms), _MOST_UNROLLED)
    )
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
    return are_real and all(k.ndim == 2 and 1 < k.shape[0] <= _LONGEST_QUICK for k in types[:-1])  # type: ignore[attr-defined]
