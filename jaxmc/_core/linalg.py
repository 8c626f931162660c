"""Factorisations, in NumPy or JAX as the arguments are. Leading axes are batches.

On a CPU, JAX shares a batch among the threads of the pool that the call itself runs in, and waits
for them. Two such calls at once can wait for each other forever. So there, matrices are taken one
at a time, under `vmap` too. That loop has no reverse-mode derivative, except in `inverse_lower`.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .arrays import by_row, in_jax
from .numerics import matmul


def _either(in_numpy: Callable, traced: Callable) -> Callable:
    def call(*matrices: Any) -> Any:
        if not in_jax(matrices):
            return in_numpy(*matrices)
        looped = jax.custom_batching.sequential_vmap(lambda *ones: traced(*ones))
        for _ in range(matrices[0].ndim - 2):
            looped = jax.vmap(looped)
        return lax.platform_dependent(*matrices, cpu=looped, default=traced)

    return call


def _cholesky_or_nan(matrices: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        return by_row(_cholesky_or_nan, matrices) if matrices.ndim > 2 else matrices * np.nan


def _solve_or_nan(triangles: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.solve(triangles, matrices)
    except np.linalg.LinAlgError:
        return matrices * np.nan


solve = _either(np.linalg.solve, jnp.linalg.solve)
eigh = _either(np.linalg.eigh, jnp.linalg.eigh)
svd = _either(np.linalg.svd, jnp.linalg.svd)
cholesky = _either(_cholesky_or_nan, jnp.linalg.cholesky)
solve_lower = _either(
    _solve_or_nan, partial(lax.linalg.triangular_solve, left_side=True, lower=True)
)


@jax.custom_jvp
def inverse_lower(triangle: Float[Array, "dim dim"]) -> Float[Array, "dim dim"]:
    return solve_lower(triangle, jnp.eye(len(triangle), dtype=triangle.dtype))


@inverse_lower.defjvp
def _inverse_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    inverse = inverse_lower(*primals)
    return inverse, -matmul(matmul(inverse, jnp.tril(*tangents)), inverse)
