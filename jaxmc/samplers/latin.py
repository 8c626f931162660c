"""Latin hypercube sampling (McKay, Beckman and Conover, 1979), with no stored permutations."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, UInt32

from .._core.checks import MOST_REPLICATES, as_count
from .._core.numerics import open_unit, real
from .._core.threefry import mix, replicated, seed, substream, threefry, uniforms
from .base import AbstractSampler, AbstractStream, Layout, Stream, whole_laps

_ROUNDS = 3
_MOST_CELLS = 2**20  # finer cells gain nothing, and float32 could not tell them apart


class LatinHypercube(AbstractSampler):
    """Latin hypercube sampling (McKay, Beckman and Conover, 1979): one point in each of many
    slices of every axis. It removes the additive part of the variance.

    Args:
        replicates: The number of independent hypercubes, whose spread gives the error.
    """

    replicates: int = eqx.field(static=True)

    def __init__(self, replicates: int = 16):
        self.replicates = as_count("replicates", replicates, 2, MOST_REPLICATES)

    def layout(self, n: int, dim: int, block: int) -> Layout:
        self._require_at_least(self.replicates, n, "Raise `n` or use fewer `replicates`.")
        longest = min(max(block // self.replicates, 1), _MOST_CELLS)
        length, lap = whole_laps(n // self.replicates, longest)
        return Layout(length, self.replicates, lap=lap)

    def stream(self, key: PRNGKeyArray, layout: Layout, dim: int, width: int) -> Stream:
        sizes = np.array([layout.lap, layout.lap.bit_length() // 2], np.uint32)
        return _Hypercubes(replicated(seed(key), layout.replicates), sizes, dim)


class _Hypercubes(AbstractStream):
    sizes: UInt32[Array, "2"]  # the cells on an axis, and half as many bits as number them
    dim: int

    def __call__(self, lap: Array, index: Array) -> Array:
        cells, bits = self.sizes
        rounds, axes = np.indices((_ROUNDS, self.dim, 1, 1), np.uint32, sparse=True)[:2]
        words = [word.reshape(1, 1, -1, 1) for word in substream(self.seeds, 2 * lap)]
        keys = threefry((words[0], words[1]), (rounds, axes))
        cell = shuffle(jnp.minimum(index, cells - 1)[None, None], cells, bits, *keys)
        jitter = uniforms(substream(self.seeds, 2 * lap + 1), self.dim, index)
        return open_unit((real(cell.astype(jnp.int32)) + jitter) / real(cells))


def shuffle(index: Array, size: Array, bits: Array, keys: Array, shifts: Array) -> Array:
    """A keyed permutation of range(size) that needs no table.

    The range is laid out in rows, as nearly square as can be. Each round scrambles the full rows by
    a Feistel step in each direction, and then rotates the whole range, which brings in the last few
    cells and makes every cell equally likely.
    """
    rows, last_column = size >> bits, (np.uint32(1) << bits) - 1
    for key, shift in zip(keys, shifts, strict=True):
        row = index >> bits
        column = (index ^ mix(row + key)) & last_column
        moved = row + ((mix(column + shift) >> 16) * rows >> 16)
        moved = jnp.where(moved < rows, moved, moved - rows)
        index = jnp.where(row < rows, moved << bits | column, index) + shift % size
        index = jnp.where(index < size, index, index - size)
    return index
