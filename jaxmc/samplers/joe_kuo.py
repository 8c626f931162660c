"""The Sobol direction numbers of Joe and Kuo (2008), from the installed SciPy."""

import functools

import numpy as np

BITS = 30
MAX_DIM = 21201


@functools.lru_cache(maxsize=8)
def direction_numbers(dim: int) -> np.ndarray:
    """The generating matrices, of shape (dim, BITS): column j as a BITS-bit integer."""
    from scipy.stats import qmc  # slow to import, and only Sobol points need it

    # The public interface gives the table only by walking 2^30 points, so read the attribute.
    # A test compares the points with the public ones.
    return np.array(qmc.Sobol(dim, scramble=False, bits=BITS)._sv, dtype=np.uint32)
