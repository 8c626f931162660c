"""Sharing work among the devices of a mesh, from inside `shard_map`."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, Int, PyTree

from .._core.arrays import eager
from .._core.compile import runs_on_cpu
from .._core.platform import by_platform


class Devices(NamedTuple):
    """All the axes of a mesh, taken as one. With no mesh, a single device."""

    mesh: Mesh | None = None
    on_cpu: bool = True

    @staticmethod
    def of(mesh: Mesh | None) -> "Devices":
        if not isinstance(mesh, Mesh | None):
            raise TypeError(f"`mesh` must be a `jax.sharding.Mesh`, but got {mesh!r}.")
        return Devices(mesh, runs_on_cpu(mesh))

    def on_any_platform(self, work: Callable[["Devices"], PyTree]) -> PyTree:
        """A trace may be lowered for any platform, so it holds the work for both kinds."""
        if eager():
            return work(self)
        on = lambda cpu: lambda: work(self._replace(on_cpu=cpu))
        return by_platform(cpu=on(True), accelerator=on(False))

    @property
    def size(self) -> int:
        return 1 if self.mesh is None else self.mesh.size

    def rank(self) -> Int[Array, ""]:
        return np.int32(0) if self.mesh is None else lax.axis_index(self.mesh.axis_names)

    def gather(self, tree: PyTree) -> PyTree:
        """On a mesh, every device's tree, stacked."""
        return tree if self.mesh is None else lax.all_gather(tree, self.mesh.axis_names)

    def sum(self, tree: PyTree) -> PyTree:
        return tree if self.mesh is None else lax.psum(tree, self.mesh.axis_names)

    def max(self, tree: PyTree) -> PyTree:
        return tree if self.mesh is None else lax.pmax(tree, self.mesh.axis_names)
