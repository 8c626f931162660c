"""An integrand's output as a flat row of real numbers, and back."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._arrays import as_complex, xp
from .._numerics import real


class Packing(NamedTuple):
    """The tree, and each leaf's shape and kind. A complex leaf has its real parts first."""

    tree: jax.tree_util.PyTreeDef
    shapes: tuple[tuple[int, ...], ...]
    complex: tuple[bool, ...]

    @staticmethod
    def of(output: PyTree) -> "Packing":
        leaves, tree = jax.tree.flatten(output)
        is_complex = tuple(jnp.issubdtype(leaf.dtype, jnp.complexfloating) for leaf in leaves)
        return Packing(tree, tuple(leaf.shape for leaf in leaves), is_complex)

    def _leaves(self) -> list[tuple[int, int, tuple[int, ...], bool]]:
        start, leaves = 0, []
        for shape, is_complex in zip(self.shapes, self.complex, strict=True):
            leaves.append((start, math.prod(shape), shape, is_complex))
            start += math.prod(shape) * (1 + is_complex)
        return leaves

    @property
    def size(self) -> int:
        return sum(size * (1 + is_complex) for _, size, _, is_complex in self._leaves())

    def pack(self, output: PyTree, batch: tuple[int, ...] = ()) -> Float[Array, "*batch size"]:
        parts = []
        for leaf, is_complex in zip(jax.tree.leaves(output), self.complex, strict=True):
            parts += [leaf.real, leaf.imag] if is_complex else [leaf]
        return xp.concatenate([real(part).reshape(*batch, -1) for part in parts], -1)

    def unpack(self, row: Float[Array, "*batch size"], join: Callable = as_complex) -> PyTree:
        """The tree, with `join` applied to the two parts of each complex leaf."""
        leaves = []
        for start, size, shape, is_complex in self._leaves():
            leaf = row[..., start : start + size]
            if is_complex:
                leaf = join(leaf, row[..., start + size : start + 2 * size])
            leaves.append(leaf.reshape(row.shape[:-1] + shape))
        return self.tree.unflatten(leaves)

    def partners(self) -> np.ndarray:
        """For each column, the other part of its complex number, or itself."""
        partners = np.arange(self.size, dtype=np.int32)
        for start, size, _, is_complex in self._leaves():
            if is_complex:
                partners[start : start + size] += size
                partners[start + size : start + 2 * size] -= size
        return partners
