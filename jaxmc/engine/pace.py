"""Cutting long work into bursts, since Python notices Ctrl-C only between two launches."""

from collections.abc import Iterator
from time import perf_counter

import jax

from .._core.arrays import eager

_SECONDS = 0.25
_MOST_GROWTH = 64


def bursts(count: int, is_brief: bool = False) -> Iterator[tuple[int, int]]:
    """The start and the stop of each run of turns. The caller waits for one before the next.

    Their lengths follow the clock, so no result may depend on them.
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
