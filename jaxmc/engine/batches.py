"""Running a kernel on points that are held in memory, at one of a few widths."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from .._core.arrays import eager, take_row, to_host, xp
from .._core.compile import kernel
from .devices import Devices
from .pace import bursts
from .schedule import chunk_width
from .tiles import TILE


def in_batches(
    function: Callable, fixed: Any, points: PyTree, widest: int, devices: Devices = Devices()
) -> PyTree:
    """Call `function(fixed, points)` in batches along the last axis, and join the results.

    The `devices` all hold the points. Each evaluates its share, and all get the whole result.
    """
    if devices.mesh is not None:
        function, fixed = _in_shares, (function, fixed, devices)
    run = lambda batch: kernel(function, fixed, batch, mesh=devices.mesh)
    n = jax.tree.leaves(points)[0].shape[-1]
    width = chunk_width(-(-n // devices.size), widest) * devices.size
    fills_accelerator = not devices.on_cpu and n <= widest and n % (TILE * devices.size) == 0
    if width == n or fills_accelerator:
        return to_host(run(points))
    filled = np.minimum(np.arange(n + -n % width, dtype=np.int32), n - 1)
    pad = lambda a: xp.take(a, filled, -1) if n % width else a
    batches = jax.tree.map(
        lambda a: xp.moveaxis(pad(a).reshape(*a.shape[:-1], -1, width), -2, 0), points
    )
    if eager():
        results, nth = [], lambda i: run(jax.tree.map(lambda a: a[i], batches))
        for burst in bursts(len(filled) // width, not devices.on_cpu):
            results += to_host(list(map(nth, range(*burst))))
        return jax.tree.map(lambda *parts: np.concatenate(parts, -1)[..., :n], *results)
    return jax.tree.map(lambda a: _joined(a)[..., :n], lax.map(run, batches))


def _in_shares(how: tuple[Callable, Any, Devices], points: PyTree) -> PyTree:
    function, fixed, devices = how
    shares = lambda a: xp.moveaxis(a.reshape(*a.shape[:-1], devices.size, -1), -2, 0)
    own = jax.tree.map(lambda a: take_row(shares(a), devices.rank()), points)
    return jax.tree.map(_joined, devices.gather(function(fixed, own)))


def _joined(parts: Array) -> Array:
    """Parts that are stacked on the first axis, end to end on the last."""
    return xp.moveaxis(parts, 0, -2).reshape(*parts.shape[1:-1], -1)
