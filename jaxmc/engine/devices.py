"""Sharing work among the devices of a mesh, from inside `shard_map`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, Int, PyTree


class Devices(NamedTuple):
    """All the axes of a mesh, taken as one. With no mesh, a single device."""

    axes: tuple[str, ...] = ()
    size: int = 1

    @staticmethod
    def of(mesh: Mesh | None) -> "Devices":
        if mesh is None:
            return Devices()
        if not isinstance(mesh, Mesh):
            raise TypeError(f"`mesh` must be a `jax.sharding.Mesh`, but got {mesh!r}.")
        return Devices(tuple(mesh.axis_names), mesh.size)

    def rank(self) -> Int[Array, ""]:
        return lax.axis_index(self.axes) if self.axes else jnp.zeros((), jnp.int32)

    def gather(self, tree: PyTree) -> PyTree:
        """Every device's tree, stacked."""
        if not self.axes:
            return jax.tree.map(lambda leaf: leaf[None], tree)
        return lax.all_gather(tree, self.axes)

    def sum(self, tree: PyTree) -> PyTree:
        return lax.psum(tree, self.axes) if self.axes else tree

    def max(self, tree: PyTree) -> PyTree:
        return lax.pmax(tree, self.axes) if self.axes else tree
