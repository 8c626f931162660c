"""Telling runs apart, so that `merge` notices one that it is given twice.

A mark is 64 bits that runs have in common if they share points. Zeros stand for no mark.
"""

import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, UInt32

from .._core.arrays import in_jax, take, xp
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

    A trace cannot add room. There the new runs stay, and a random sample of the earlier ones.
    """
    ranked = _highest_first(xp.concatenate(parts))
    is_mark = (ranked != 0).any(axis=1)
    is_repeated = (is_mark[1:] & (ranked[1:] == ranked[:-1]).all(axis=1)).any()
    room = max(map(len, [no_marks(MERGED_RUNS), *parts]))
    while room < (len(parts) if in_jax(ranked) else is_mark.sum()):
        room *= 2
    if len(ranked) > room and in_jax(ranked):
        earlier = xp.concatenate([part for part in parts if len(part) > 1])
        ranked = xp.concatenate([*(p for p in parts if len(p) == 1), _highest_first(earlier)])
    return xp.concatenate([ranked, no_marks(room)])[:room], is_repeated


def _highest_first(marks: Marks) -> Marks:
    return take(marks, xp.lexsort(marks.T)[::-1])
