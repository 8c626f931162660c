"""The Sobol direction numbers of Joe and Kuo (2008), from the installed SciPy."""

import functools
import pathlib

import numpy as np
import scipy

from .._core.checks import require_size

BITS = 30
MAX_DIM = 21201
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
