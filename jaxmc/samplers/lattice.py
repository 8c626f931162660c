"""Randomly shifted rank-1 lattices (Cranley and Patterson, 1976).

They converge fastest on a periodic integrand, so the points may pass through the tent map
(Hickernell, 2002) or Sidi's (1993).
"""

import functools
import math
import pathlib

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, UInt32

from .._core.arrays import in_jax, switch, take, xp
from .._core.checks import MOST_REPLICATES, as_count, known
from .._core.numerics import fast_log, open_unit, polynomial, sum_axes, tiny
from .._core.threefry import Words, seed, threefry, to_unit, word_dtype
from .base import AbstractSampler, AbstractStream, Layout, Stream, nets, random_bits

NAMES = (None, "tent", "sine")  # of the periodising maps. Saved files hold these places
_TENT, _SINE = 1, 2
_STORED_BITS = 22  # of each entry of the generating vector


class Lattice(AbstractSampler):
    """Randomised quasi-Monte Carlo with shifted rank-1 lattices (Cranley and Patterson, 1976).

    The smoother the integrand, the faster the error falls.

    Args:
        replicates: The least number of independent shifts, whose spread gives the error. Each has
            a power of two of points, and up to twice as many are used to fill `n`.
            With 1, a single one takes all of `n`, which should be a power of two. That is the most
            accurate, and its error bar is the far larger one of independent points.
        periodize: How a smooth integrand is made periodic. With "tent" the error falls as n^-2.
            With "sine" it falls as n^-3 and singular faces are smoothed, but each axis multiplies
            the variance by 1.5, so it suits up to five. None is for an integrand that is periodic
            already, or fades at every face.
    """

    replicates: int = eqx.field(static=True)
    _map: Int[Array, ""] | int  # a place in `NAMES`, which `adapt` may choose under `jit`

    def __init__(self, replicates: int = 8, periodize: str | None = "tent"):
        if periodize not in NAMES:
            raise ValueError(f'`periodize` must be "tent", "sine" or None, but got {periodize!r}.')
        self.replicates = as_count("replicates", replicates, most=MOST_REPLICATES)
        self._map = NAMES.index(periodize)

    @property
    def periodize(self) -> str | None:
        return NAMES[int(self._map)]

    def layout(self, n: int, dim: int, block: int) -> Layout:
        self._require_at_least(self.replicates, n, "Raise `n` or use fewer `replicates`.")
        return nets(n, self.replicates, spectral=True)

    def stream(self, key: PRNGKeyArray, layout: Layout, dim: int, width: int) -> Stream:
        map = self._map if known(self._map) is None else int(self._map)
        return shifted_lattices(seed(key), dim, layout.replicates, map)


def lattice_with(replicates: int, map: Int[Array, ""]) -> Lattice:
    """A `Lattice` whose periodising map may be traced."""
    if known(map) is not None:
        return Lattice(replicates, NAMES[int(map)])
    return eqx.tree_at(lambda lattice: lattice._map, Lattice(replicates), map)


class Lattices(AbstractStream):
    """Point i is its bits reversed, as a fraction, times the vector. The seeds are the shifts."""

    vector: UInt32[Array, " dim"]
    map: Int[Array, ""] | int

    def __call__(self, lap: Array, index: Array) -> Array:
        return _points(self.seeds, self.vector, index)

    def warp(self, u: Float[Array, "dim n"]) -> tuple[Array, Float[Array, " n"] | None]:
        return _periodize(self.map, u)

    def block(
        self, replicate: Array, number: Array, size: int, map: Array | int = 0
    ) -> Float[Array, "dim size"]:
        """One of a replicate's consecutive blocks, under a `map` that keeps the points uniform."""
        index = xp.asarray(number, np.uint32) * size + np.arange(size, dtype=np.uint32)
        return _fold(map, _points(take(self.seeds, replicate)[None], self.vector, index)[:, 0])


def _points(shifts: Array, vector: Array, index: Array) -> Float[Array, "dim shifts width"]:
    word = word_dtype()
    leading = (vector[:, None] * _reversed_bits(index)[None]).astype(word)
    leading <<= word.type(8 * word.itemsize - 32)
    return to_unit(leading[:, None] + shifts.T[..., None])


def shifted_lattices(words: Words, dim: int, replicates: int, map: Array | int) -> Lattices:
    rows, axes = (np.arange(count, dtype=np.uint32) for count in (replicates, dim))
    shifts = random_bits(words, (rows[:, None], axes[None]))
    return Lattices(shifts, generating_vector(dim), map)


def _reversed_bits(index: UInt32[Array, " width"]) -> UInt32[Array, " width"]:
    for step in (1, 2, 4, 8, 16):
        mask, step = np.uint32(0xFFFFFFFF // (2**step + 1)), np.uint32(step)
        index = ((index >> step) & mask) | ((index & mask) << step)
    return index


@functools.lru_cache(maxsize=8)
def generating_vector(dim: int) -> np.ndarray:
    """The stored vector. Bits and axes beyond it are pseudo-random, which is good on average."""
    path = pathlib.Path(__file__).with_name("lattice_vector.txt")
    stored = np.loadtxt(path, np.uint32).ravel()[:dim]
    one = np.ones(1, np.uint32)
    vector = threefry((one, one), (np.arange(dim, dtype=np.uint32), one))[0] | one
    vector[: len(stored)] = vector[: len(stored)] >> _STORED_BITS << _STORED_BITS | stored
    # An odd factor only reorders the points. Without it an index's last bits would fix the first
    # coordinate, and the tail diagnostic, which bins by those bits, would see one bin of extremes.
    return vector * np.uint32(0x9E3779B1)


# Maps of the unit cube onto itself that make a smooth integrand periodic


# Taylor's series in θ² of (θ - sin θ) / θ³ and (1 - cos θ) / θ², which do not cancel near zero.
_RISE = tuple((-1) ** k / math.factorial(2 * k + 3) for k in reversed(range(13)))
_SLOPE = tuple((-1) ** k / math.factorial(2 * k + 2) for k in reversed(range(14)))


def _periodize(
    map: Int[Array, ""] | int, u: Float[Array, "dim n"]
) -> tuple[Float[Array, "dim n"], Float[Array, " n"] | None]:
    """The moved points, and their log density. That is None if they are known to stay uniform."""
    uniform = xp.zeros_like(u[0]) if in_jax(map) else None
    return switch(map // _SINE, [lambda: (_fold(map, u), uniform), lambda: _sine(u)])


def _fold(map: Int[Array, ""] | int, u: Float[Array, "dim n"]) -> Float[Array, "dim n"]:
    """The tent map, if that is `map`."""
    return xp.where(map == _TENT, 2 * xp.minimum(u, 1 - u), u)


def _sine(u: Float[Array, "dim n"]) -> tuple[Array, Array]:
    """Sidi's map u - sin(2πu) / 2π (1993)."""
    angle = 2 * math.pi * xp.minimum(u, 1 - u)
    square = angle * angle
    rise = angle * square * polynomial(_RISE, square) / (2 * math.pi)
    slope = xp.maximum(square * polynomial(_SLOPE, square), tiny())
    return open_unit(xp.where(u < 0.5, rise, 1 - rise)), -sum_axes(fast_log(slope))
