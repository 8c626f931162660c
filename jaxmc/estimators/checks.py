"""Letting `checkify` look inside an integrand."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._core.threefry import as_keys
from .._core.traces.traced import as_constant
from ..engine.schedule import Schedule
from ..integrands.function import UserFunction


def show_to_checkify(f: UserFunction, draw: Callable, schedule: Schedule) -> None:
    """Evaluate every point for no result, so that JAX drops the work unless it adds checks to it.

    `checkify` does not enter `in_groups`, and misses a bad index once `vmap` has clamped it.
    """
    chunks = schedule.stops[-1]

    def visit(number: Array) -> None:
        drawn = draw(schedule.place(number, chunks)).drawn
        keys = [as_keys(drawn.key_words.T)] if f.keyed else []
        lax.map(lambda inputs: (f.tree_at(*inputs), None)[1], (jnp.moveaxis(drawn.x, -1, 0), *keys))

    as_constant(lambda: lax.map(visit, jnp.arange(chunks, dtype=jnp.int32)))
