import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray, UInt

from .._checks import as_count
from .._numerics import floor_power_of_two
from .._threefry import seed, threefry, to_unit, unfused, word_dtype
from . import joe_kuo
from .base import LONGEST_LAP, AbstractSampler, Layout, Stream


class Sobol(AbstractSampler):
    """Scrambled Sobol points. On smooth integrands the error falls as fast as n^(-3/2).

    Args:
        replicates: The least number of independent scramblings, whose spread gives the error.
            Each has a power of two of points, and up to twice as many are used to fill `n`.
    """

    replicates: int = eqx.field(static=True)

    def __init__(self, replicates: int = 8):
        self.replicates = as_count("replicates", replicates, least=2)

    def layout(self, n: int, dim: int, block: int) -> Layout:
        self._require_at_least(self.replicates, n, "Raise `n` or use fewer `replicates`.")
        if dim > joe_kuo.MAX_DIM:
            raise ValueError(
                f"`Sobol` has {joe_kuo.MAX_DIM} dimensions, not {dim}. Use `LatinHypercube`."
            )
        length = min(floor_power_of_two(n // self.replicates), LONGEST_LAP)
        return Layout(length, n // length, nested=True)

    def stream(self, key: PRNGKeyArray, layout: Layout, dim: int, width: int) -> Stream:
        plain = _reorder(joe_kuo.direction_numbers(dim))[:, : layout.length.bit_length()]
        columns, shift = _scramble(key, plain, layout.replicates)
        # Indices come in aligned runs, and each run is the first run XOR one offset.
        run = min(width, 128)
        first_run = digits(columns[..., : run.bit_length()], jnp.arange(run, dtype=jnp.uint32))

        def points(lap: Array, index: Array) -> Array:
            offsets = digits(columns, index[::run]) ^ shift
            combine = lambda: to_unit(first_run[:, :, None] ^ offsets[..., None])
            return unfused(combine, index).reshape(dim, -1, width)

        return points


def digits(columns: UInt[Array, "dim lanes bits"], index: Array) -> UInt[Array, "dim lanes width"]:
    """The XOR of the columns that each index's bits select."""
    chosen = (index[:, None] >> jnp.arange(columns.shape[-1], dtype=jnp.uint32)[None]) & 1 == 1
    return _xor(jnp.where(chosen[None, None], columns[:, :, None], 0))


def _xor(terms: Array) -> Array:
    return lax.reduce(terms, terms.dtype.type(0), lax.bitwise_xor, (terms.ndim - 1,))


def _reorder(columns: np.ndarray) -> np.ndarray:
    """Mix earlier columns into later ones, which reorders the points within each power of two.

    Otherwise an index's last bits would fix the first coordinate's leading digits, and the tail
    diagnostic, which sorts points into bins by those bits, would find every extreme in one bin.
    """
    mixed = columns.copy()
    for later, earlier in np.argwhere(np.tri(joe_kuo.BITS, k=-1)):
        if (0x9E3779B97F4A7C15 * int(32 * later + earlier) ** 2) >> 40 & 1:
            mixed[:, later] ^= columns[:, earlier]
    return mixed


def _scramble(key: PRNGKeyArray, columns: np.ndarray, replicates: int) -> tuple[Array, Array]:
    """Matoušek's linear scrambling and a digital shift, which together have Owen's variance."""
    word, (dim, count) = word_dtype(), columns.shape
    streams = jnp.arange(dim * replicates, dtype=jnp.uint32).reshape(dim, replicates, 1)
    a, b = threefry(seed(key), (streams, jnp.arange(count + 1, dtype=jnp.uint32)[None, None]))
    noise = a if word == np.uint32 else (a.astype(word) << 32) | b.astype(word)
    # Digit k of a column flips digit k of the result and a random set of the digits after it.
    # Column j has no digit past the j-th.
    places = np.arange(count)
    own = (word.type(1) << (8 * word.itemsize - 1 - places).astype(word))[None, None]
    flips = own | (noise[..., 1:] & (own - word.type(1)))
    has_digit = (columns[:, None, :, None] >> np.maximum(joe_kuo.BITS - 1 - places, 0)) & 1 == 1
    return _xor(jnp.where(has_digit, flips[:, :, None, :], 0)), noise[..., :1]
