"""Keeping the digits of scatters and matrix products over a whole chunk.

A reduction adds in a tree, but these add one term after another, and millions of terms then lose
all but two digits of a float32. So they are taken in blocks, whose results a reduction adds
(Higham, 1993).
"""

import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn
from jaxtyping import Array, Float

from .arrays import in_jax, matching
from .numerics import matmul
from .traces.jaxprs import apply

BLOCK = 2**12
_MOST_WRITTEN = 64  # numbers of the blocks' results, for each one that is read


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
