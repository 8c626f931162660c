"""Keeping `vmap` from multiplying a chunk by the size of its batch."""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np
from jax import lax
from jaxtyping import PyTree

from .._arrays import eager, varying_axes
from .._numerics import frozen
from .._traced import trace


def in_groups(work: Callable[[], PyTree], most: int) -> PyTree:
    """`work()`, with no derivative. Under `vmap`, at most `most` of the batch are run at once."""
    if eager():
        return work()
    traced = frozen(trace(lambda _: work(), None)[0])
    if traced.jaxpr.effects or varying_axes(traced):  # these need the whole batch, or its types
        return traced(None)
    bare = dataclasses.replace(traced, closed_over=[])  # the rule outlives these tracers
    call = lambda leaves: dataclasses.replace(bare, closed_over=leaves)(None)
    grouped = jax.custom_batching.custom_vmap(call)

    @grouped.def_vmap
    def over_batch(size: int, is_batched: list, leaves: list) -> tuple[PyTree, PyTree]:
        groups = max(-(-size // most), 1)
        each = -(-size // groups)
        batched = {i: leaf for i, leaf in enumerate(leaves) if is_batched[0][i]}
        one = lambda own: call([own.get(i, leaf) for i, leaf in enumerate(leaves)])
        group = lambda own: in_groups(lambda: jax.vmap(one)(own), most // max(each, 1))
        if groups == 1:
            results = group(batched)
        else:
            rows = np.minimum(np.arange(groups * each, dtype=np.int32), size - 1).reshape(-1, each)
            results = lax.map(lambda row: group({i: a[row] for i, a in batched.items()}), rows)
            results = jax.tree.map(lambda a: lax.collapse(a, 0, 2)[:size], results)
        return results, jax.tree.map(lambda _: True, results)

    return grouped(traced.closed_over)
