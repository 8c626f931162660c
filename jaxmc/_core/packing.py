"""A pytree as a flat row of real numbers, and back: an integrand's output, or a named point."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .arrays import as_complex, xp
from .checks import as_real
from .numerics import real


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
        flat = lambda part: part.reshape(*batch, math.prod(part.shape[len(batch) :]))
        return xp.concatenate([flat(real(part)) for part in parts], -1)

    def pack_points(self, name: str, points: PyTree) -> Float[Array, "*batch size"]:
        """Check and pack what a user gave as one point or a batch of them."""
        try:
            leaves = self.tree.flatten_up_to(points)
        except (TypeError, ValueError) as error:
            raise ValueError(f"`{name}` must have the structure {self.outline()}.") from error
        leaves = [as_real(name, leaf, infinite=True) for leaf in leaves]
        batch = leaves[0].shape[: max(leaves[0].ndim - len(self.shapes[0]), 0)]
        if [leaf.shape for leaf in leaves] != [batch + shape for shape in self.shapes]:
            found = self.tree.unflatten([leaf.shape for leaf in leaves])
            raise ValueError(
                f"`{name}` must have the shapes {self.outline()}, all after the same leading axes, "
                f"but has {found}."
            )
        return self.pack(leaves, batch)

    def outline(self) -> PyTree:
        return self.tree.unflatten(self.shapes)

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
