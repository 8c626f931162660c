"""Factorisations, in NumPy or JAX as the arguments are. Leading axes are batches.

JAX's are called through `in_groups`, since a batch of them can deadlock a CPU.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .arrays import by_row, in_jax
from .groups import ANY_BATCH, in_groups


def _either(in_numpy: Callable, traced: Callable) -> Callable:
    def call(*matrices: Any) -> Any:
        if not in_jax(matrices):
            return in_numpy(*matrices)
        return in_groups(lambda: traced(*matrices), ANY_BATCH)

    return call


def _cholesky_or_nan(matrices: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        return by_row(_cholesky_or_nan, matrices) if matrices.ndim > 2 else matrices * np.nan


def _solve_or_nan(systems: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.solve(systems, matrices)
    except np.linalg.LinAlgError:
        return matrices * np.nan


solve = _either(_solve_or_nan, jnp.linalg.solve)
eigh = _either(np.linalg.eigh, jnp.linalg.eigh)
svd = _either(np.linalg.svd, jnp.linalg.svd)
cholesky = _either(_cholesky_or_nan, jnp.linalg.cholesky)
solve_lower = _either(
    _solve_or_nan, partial(lax.linalg.triangular_solve, left_side=True, lower=True)
)


def inverse_lower(triangle: Float[Array, "dim dim"]) -> Float[Array, "dim dim"]:
    return solve_lower(triangle, jnp.eye(len(triangle), dtype=triangle.dtype))
