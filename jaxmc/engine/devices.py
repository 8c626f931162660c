"""Where work runs: on a mesh of devices, on one, or in NumPy."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from time import perf_counter
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, Int, PyTree

from .._core.arrays import eager, staged, take_row, to_host, xp
from .._core.compile import kernel, runs_on_cpu
from .._core.platform import by_platform, tracing_for
from .._core.traces.traced import Result
from .schedule import chunk_width

_SECONDS = 0.25
_MOST_GROWTH = 64


class Devices(NamedTuple):
    """All the axes of a mesh, taken as one. With no mesh, a single device.

    Attributes:
        in_numpy: Whether to compile nothing, and run the same code in NumPy.
        is_certain: Whether the work is sure to run on that kind of platform, as under `jit` it
            need not.
    """

    mesh: Mesh | None = None
    on_cpu: bool = True
    in_numpy: bool = False
    is_certain: bool = False

    @staticmethod
    def of(mesh: Mesh | None) -> "Devices":
        if not isinstance(mesh, Mesh | None):
            raise TypeError(f"`mesh` must be a `jax.sharding.Mesh`, but got {mesh!r}.")
        return Devices(mesh, runs_on_cpu(mesh), is_certain=not staged())

    def require_able(self, has_black_box: bool) -> None:
        """An exception on one device would leave the others waiting for it."""
        if has_black_box and self.mesh is not None:
            raise ValueError("A `black_box` runs in Python, so a `mesh` cannot share its work.")

    def alone(self) -> "Devices":
        """For a few points, which every device may as well evaluate."""
        return Devices(in_numpy=self.in_numpy)

    def tracing(self) -> AbstractContextManager:
        """Leave out the spellings for a platform that the work is not meant for."""
        return tracing_for(None if self.on_cpu and not self.is_certain else self.on_cpu)

    def on_any_platform(self, work: Callable[["Devices"], PyTree]) -> PyTree:
        """A trace may be lowered for any platform, so it holds the work for both kinds."""
        if self.is_certain:
            with self.tracing():
                return work(self)
        on = lambda cpu: lambda: work(self._replace(on_cpu=cpu, is_certain=True))
        return by_platform(cpu=on(True), accelerator=on(False))

    def launch(
        self, function: Callable[..., Result], *inputs: Any, one_core: bool = False
    ) -> Result:
        """Run work that is done for each point."""
        if self.in_numpy:
            return function(*to_host(inputs))
        return kernel(function, *inputs, mesh=self.mesh, one_core=one_core)

    def in_batches(self, function: Callable, fixed: Any, points: PyTree, widest: int) -> PyTree:
        """Launch `function(fixed, points)` in batches along the last axis, and join the results.

        Batches have one of a few widths. Each device evaluates its share, and all get the whole.
        """
        if self.mesh is not None:
            function, fixed = _in_shares, (function, fixed, self)
        run = lambda batch: self.launch(function, fixed, batch)
        n = jax.tree.leaves(points)[0].shape[-1]
        width = self.batch_width(n, widest)
        if width == n:
            return to_host(run(points))
        filled = np.minimum(np.arange(n + -n % width, dtype=np.int32), n - 1)
        pad = lambda a: xp.take(a, filled, -1) if n % width else a
        batches = jax.tree.map(
            lambda a: xp.moveaxis(pad(a).reshape(*a.shape[:-1], -1, width), -2, 0), points
        )
        if eager():
            results, nth = [], lambda i: run(jax.tree.map(lambda a: a[i], batches))
            for burst in bursts(len(filled) // width, not self.on_cpu):
                results += to_host(list(map(nth, range(*burst))))
            return jax.tree.map(lambda *parts: np.concatenate(parts, -1)[..., :n], *results)
        return jax.tree.map(lambda a: _joined(a)[..., :n], lax.map(run, batches))

    def batch_width(self, n: int, widest: int) -> int:
        return chunk_width(-(-n // self.size), widest) * self.size

    def stacked(self, gathered: list[PyTree]) -> PyTree:
        """What some launches returned, as one tree with a row for each device of each."""
        rows = lambda leaf: leaf[None] if self.mesh is None else leaf
        return jax.tree.map(lambda *each: xp.concatenate(list(map(rows, each))), *to_host(gathered))

    # The rest is for the launched work, which on a mesh runs inside `shard_map`.

    @property
    def size(self) -> int:
        return 1 if self.mesh is None else self.mesh.size

    def rank(self) -> Int[Array, ""]:
        return np.int32(0) if self.mesh is None else lax.axis_index(self.mesh.axis_names)

    def own(self, stacked: PyTree) -> PyTree:
        """On a mesh, this device's row of each leaf."""
        row = lambda rows: take_row(rows, self.rank())
        return stacked if self.mesh is None else jax.tree.map(row, stacked)

    def gather(self, tree: PyTree) -> PyTree:
        """On a mesh, every device's tree, stacked."""
        return tree if self.mesh is None else lax.all_gather(tree, self.mesh.axis_names)

    def sum(self, tree: PyTree) -> PyTree:
        return tree if self.mesh is None else lax.psum(tree, self.mesh.axis_names)

    def max(self, tree: PyTree) -> PyTree:
        return tree if self.mesh is None else lax.pmax(tree, self.mesh.axis_names)


def _in_shares(how: tuple[Callable, Any, Devices], points: PyTree) -> PyTree:
    function, fixed, devices = how
    shares = lambda a: xp.moveaxis(a.reshape(*a.shape[:-1], devices.size, -1), -2, 0)
    own = devices.own(jax.tree.map(shares, points))
    return jax.tree.map(_joined, devices.gather(function(fixed, own)))


def _joined(parts: Array) -> Array:
    """Parts that are stacked on the first axis, end to end on the last."""
    return xp.moveaxis(parts, 0, -2).reshape(*parts.shape[1:-1], -1)


def bursts(count: int, is_brief: bool = False) -> Iterator[tuple[int, int]]:
    """Cut long work into runs of turns, since Python notices Ctrl-C only between two launches.

    The caller waits for one before the next. Their lengths follow the clock, so no result may
    depend on them.
    """
    if is_brief or not eager() or jax.process_count() > 1:  # processes must launch alike
        yield 0, count
        return
    start, length = 0, 1
    while start < count:
        began, stop = perf_counter(), min(start + length, count)
        yield start, stop
        growth = min(_SECONDS / max(perf_counter() - began, 1e-6), _MOST_GROWTH)
        start, length = stop, max(int(length * growth), 1)
