"""Telling runs apart, so that `merge` notices one that it is given twice.

A mark is 64 bits that runs have in common if they share points. Zeros stand for no mark.
"""

import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, UInt32

from .._core.arrays import count_like, is_traced, repeat, take, take_row, xp
from .._core.numerics import running_sum
from .._core.threefry import seed, threefry

Marks = UInt32[Array, "runs 2"]

MERGED_RUNS = 1000  # that a merged estimate has room for, so that a `scan` can carry it
_CHANGES = 32  # independent samples agree for so long with a chance below 1e-15


def no_marks(runs: int = 1, batch: tuple[int, ...] = ()) -> Marks:
    return np.zeros((*batch, runs, 2), np.uint32)


def mark_of_key(key: PRNGKeyArray) -> Marks:
    """Every sampler starts from these words, whatever `n` is."""
    return xp.stack(seed(key))[None]


def mark_of_samples(samples: Float[Array, " n"]) -> Marks:
    """From the first places where their value changes. With fewer they might agree by chance."""
    changes = running_sum((samples != xp.concatenate([samples[:1], samples[:-1]])).astype(np.int32))
    places = xp.searchsorted(changes[:-1], np.arange(1, _CHANGES + 1, dtype=np.int32))
    values = take(samples, places)
    leading = values.astype(np.float32)
    rest = (values - leading.astype(values.dtype)).astype(np.float32)
    counter = places.astype(np.uint32), np.zeros(_CHANGES, np.uint32)
    words = xp.stack(threefry((leading.view(np.uint32), rest.view(np.uint32)), counter))
    return xp.where(changes[-1] >= _CHANGES, words.sum(axis=1, dtype=np.uint32)[None], no_marks())


def pooled(parts: list[Marks]) -> tuple[Marks, Bool[Array, ""]]:
    """The marks of a merged estimate, and whether any two of the parts' are the same.

    Each mark takes the place of the lowest, which is an empty one while there is room. A trace
    cannot add more, so there the newest run stays, with a random sample of the others.
    """
    *rest, most = sorted(parts, key=len)
    marks = xp.concatenate(rest or [no_marks()])
    if is_traced(parts):
        needed = len(parts)
    else:
        marks = marks[marks.any(axis=1)]
        needed = len(marks) + int(most.any(axis=1).sum())
    room = max(len(most), MERGED_RUNS)
    while room < needed:
        room *= 2
    first = xp.concatenate([most, no_marks(room - len(most))])

    def add(turn: Array, state: tuple[Marks, Array]) -> tuple[Marks, Array]:
        (kept, is_repeated), mark = state, take_row(marks, turn)
        is_in = lambda table: ((table[:, 0] == mark[0]) & (table[:, 1] == mark[1])).any()
        is_lowest = count_like(kept, room, np.int32) == xp.argmin(kept[:, 0]).astype(np.int32)
        is_repeated |= mark.any() & (is_in(kept) | is_in(first))
        return xp.where(is_lowest[:, None] & mark.any(), mark[None], kept), is_repeated

    return repeat(len(marks), add, (first, np.False_))
