"""Running a kernel on points that are held in memory, at one of a few widths."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax
from jaxtyping import PyTree

from .._arrays import eager, to_host, xp
from .._compile import kernel
from .schedule import chunk_width


def in_batches(function: Callable, fixed: Any, points: PyTree, widest: int) -> PyTree:
    """`function(fixed, points)`, where the last axis of `points` and the result counts points."""
    n = jax.tree.leaves(points)[0].shape[-1]
    width = chunk_width(n, widest)
    if width == n:
        return to_host(kernel(function, fixed, points))
    filled = np.minimum(np.arange(n + -n % width, dtype=np.int32), n - 1)
    pad = lambda a: xp.take(a, filled, -1) if n % width else a
    batches = jax.tree.map(
        lambda a: xp.moveaxis(pad(a).reshape(*a.shape[:-1], -1, width), -2, 0), points
    )
    if eager():
        each = (jax.tree.map(lambda a, i=i: a[i], batches) for i in range(len(filled) // width))
        results = to_host([kernel(function, fixed, batch) for batch in each])
        return jax.tree.map(lambda *parts: np.concatenate(parts, -1)[..., :n], *results)
    results = lax.map(lambda batch: function(fixed, batch), batches)
    return jax.tree.map(
        lambda a: xp.moveaxis(a, 0, -2).reshape(*a.shape[1:-1], -1)[..., :n], results
    )
