"""The Sobol direction numbers of Joe and Kuo (2008), from the installed SciPy."""

import functools
import pathlib

import numpy as np
import scipy

BITS = 30
MAX_DIM = 21201


@functools.lru_cache(maxsize=8)
def direction_numbers(dim: int) -> np.ndarray:
    """The generating matrices, of shape (dim, BITS): column j as a BITS-bit integer."""
    # SciPy has no public call for the table. A test compares our points with its own.
    with np.load(
        pathlib.Path(scipy.__file__).parent / "stats/_sobol_direction_numbers.npz"
    ) as file:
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
