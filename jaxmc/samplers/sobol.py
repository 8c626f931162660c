"""Sobol's nets (1967), with Matoušek's linear scrambling (1998).

The direction numbers are those of Joe and Kuo (2008), from the installed SciPy.
"""

import functools
import pathlib

import equinox as eqx
import numpy as np
import scipy
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray, UInt

from .._core.arrays import in_jax, xp
from .._core.checks import MOST_REPLICATES, as_count, require_size
from .._core.platform import may_run_on_cpu
from .._core.threefry import Words, seed, to_unit, unfused, word_dtype
from .base import AbstractSampler, AbstractStream, Layout, Stream, nets, random_bits

BITS = 30
MAX_DIM = 21201
_RUN = 128
_MOST_SELECTED = 16  # replicates


class Sobol(AbstractSampler):
    """Randomised quasi-Monte Carlo with the points of Sobol (1967), scrambled (Matoušek, 1998).

    On smooth integrands the error falls as fast as n^(-3/2) (Owen, 1997).

    Args:
        replicates: The least number of independent scramblings, whose spread gives the error.
            Each has a power of two of points, and up to twice as many are used to fill `n`.
            With 1, a single net takes all of `n`, which should be a power of two. That is the most
            accurate, and its error bar is the far larger one of independent points.
    """

    replicates: int = eqx.field(static=True)

    def __init__(self, replicates: int = 8):
        self.replicates = as_count("replicates", replicates, most=MOST_REPLICATES)

    def layout(self, n: int, dim: int, block: int) -> Layout:
        self._require_at_least(self.replicates, n, "Raise `n` or use fewer `replicates`.")
        if dim > MAX_DIM:
            raise ValueError(f"`Sobol` has {MAX_DIM} dimensions, not {dim}. Use `LatinHypercube`.")
        return nets(n, self.replicates)

    def stream(self, key: PRNGKeyArray, layout: Layout, dim: int, width: int) -> Stream:
        return scrambled_nets(seed(key), dim, layout.length, layout.replicates, width)


class Nets(AbstractStream):
    """Indices come in aligned runs, and each run is the first run XOR one offset.

    The seeds are the generating columns, and the first run with its digital shift.
    """

    def __call__(self, lap: Array, index: Array) -> Array:
        columns, first_run = (table.swapaxes(0, 1) for table in self.seeds)
        run = min(len(index), first_run.shape[2])
        offsets = digits(columns, index[::run])
        if run == len(index) and offsets.shape[1] <= _MOST_SELECTED and not may_run_on_cpu():
            return _one_run(first_run[..., :run], offsets)
        combine = lambda: to_unit(first_run[:, :, None, :run] ^ offsets[..., None])
        return unfused(combine, index).reshape(*offsets.shape[:2], -1)[..., : len(index)]

    def block(self, number: Array, width: int) -> Float[Array, "dim points"]:
        """One of the consecutive blocks of `width` positions, for all replicates."""
        index = xp.asarray(number, np.uint32) * width + np.arange(width, dtype=np.uint32)
        return (u := self(index[0], index)).reshape(len(u), -1)


def _one_run(first: UInt[Array, "dim lanes run"], offsets: UInt[Array, "dim lanes 1"]) -> Array:
    """Replicates share one axis from the start, since a TPU does not fuse across a reshape."""
    dim, lanes, run = first.shape
    lane, own = np.arange(lanes * run)[None] // run, offsets[:, 0]
    for other in range(1, lanes):
        own = xp.where(lane == other, offsets[:, other], own)
    return to_unit(first.reshape(dim, -1) ^ own).reshape(first.shape)


def scrambled_nets(words: Words, dim: int, length: int, replicates: int, width: int) -> Nets:
    columns, shift = _scramble(words, _reordered(dim, (length - 1).bit_length()), replicates)
    columns = xp.pad(columns, ((0, 0), (0, 0), (0, BITS - columns.shape[2])))
    run = np.arange(_RUN if dim <= _RUN else min(width, _RUN), dtype=np.uint32)
    return Nets((columns, digits(columns[..., : (len(run) - 1).bit_length()], run) ^ shift))


def digits(columns: UInt[Array, "a b bits"], index: Array) -> UInt[Array, "a b width"]:
    """The XOR of the columns that each index's bits select."""
    chosen = (index[None] >> np.arange(columns.shape[-1], dtype=np.uint32)[:, None]) & 1
    return _xor(chosen[None, None].astype(columns.dtype) * columns[..., None])


def _xor(terms: UInt[Array, "a b terms c"]) -> UInt[Array, "a b c"]:
    if not in_jax(terms):
        return np.bitwise_xor.reduce(terms, axis=2)
    return lax.reduce(terms, terms.dtype.type(0), lax.bitwise_xor, (2,))


@functools.lru_cache(maxsize=32)
def _reordered(dim: int, bits: int) -> np.ndarray:
    """Mix earlier columns into later ones, which reorders the points within each power of two.

    Otherwise an index's last bits would fix the first coordinate's leading digits, and the tail
    diagnostic, which sorts points into bins by those bits, would find every extreme in one bin.
    """
    columns = direction_numbers(dim, bits)
    mixed = columns.copy()
    for later, earlier in np.argwhere(np.tri(bits, k=-1)):
        if (0x9E3779B97F4A7C15 * int(32 * later + earlier) ** 2) >> 40 & 1:
            mixed[:, later] ^= columns[:, earlier]
    return mixed


def _scramble(words: Words, columns: np.ndarray, replicates: int) -> tuple[Array, Array]:
    """Matoušek's linear scrambling and a digital shift, which together have Owen's variance."""
    word, (dim, count) = word_dtype(), columns.shape
    streams = np.arange(dim * replicates, dtype=np.uint32).reshape(dim, replicates, 1)
    noise = random_bits(
        words, (streams.swapaxes(0, 1), np.arange(count + 1, dtype=np.uint32)[None, None])
    )
    # Digit k of a column flips digit k of the result and a random set of the digits after it.
    # Column j has no digit past the j-th.
    places = np.arange(count)
    own = (word.type(1) << (8 * word.itemsize - 1 - places).astype(word))[None, None]
    flips = own | (noise[..., 1:] & (own - word.type(1)))
    has_digit = (columns[:, None] >> np.maximum(BITS - 1 - places, 0)[:, None]) & 1
    return _xor(has_digit[None].astype(word) * flips[..., None]), noise[..., :1]


# The direction numbers


_TABLE = "stats/_sobol_direction_numbers.npz"


@functools.lru_cache(maxsize=8)
def direction_numbers(dim: int, bits: int = BITS) -> np.ndarray:
    """The first `bits` columns of each axis's generating matrix, as BITS-bit integers."""
    require_size("over", dim, "axes of Sobol points for a search", MAX_DIM)
    try:
        return _from_table(dim)[:, :bits]
    except (OSError, KeyError):
        return from_points(dim, bits)


def from_points(dim: int, bits: int) -> np.ndarray:
    """Through SciPy's public interface, which steps through 2^bits points to find them."""
    from scipy.stats import qmc

    engine, columns = qmc.Sobol(dim, scramble=False, bits=BITS), np.zeros((dim, bits), np.uint32)
    for j in range(bits):  # in Gray-code order, point 2^(j + 1) - 1 is column j alone
        engine.fast_forward(2 ** (j + 1) - 1 - engine.num_generated)
        columns[:, j] = engine.random(1)[0] * 2**BITS
    return columns


@functools.lru_cache(maxsize=8)
def _from_table(dim: int) -> np.ndarray:
    """From a data file that is private to SciPy, and so may move."""
    with np.load(pathlib.Path(scipy.__file__).parent / _TABLE) as file:
        polynomial, initial = file["poly"][:dim].astype(np.int64), file["vinit"][:dim]
    degree, axes = np.frexp(polynomial)[1] - 1, np.arange(dim)
    m = np.zeros((dim, BITS), np.int64)
    m[:, : initial.shape[1]] = initial
    for j in range(BITS):
        following = m[axes, np.maximum(j - degree, 0)]
        for k in range(1, min(j, degree.max()) + 1):
            in_polynomial = (k <= degree) & (polynomial >> np.maximum(degree - k, 0) & 1 == 1)
            following ^= np.where(in_polynomial, m[:, j - k] << k, 0)
        m[:, j] = np.where(j < degree, m[:, j], following)
    m[0] = 1  # van der Corput's sequence
    return (m << (BITS - 1 - np.arange(BITS))).astype(np.uint32)
