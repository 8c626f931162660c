"""Giving a CPU's LAPACK one matrix at a time.

JAX shares a batch among the threads of the pool that the call itself runs in, and waits for them.
Two such calls at once can wait for each other forever.
"""

import math
from collections.abc import Callable

import jax
from jax import lax
from jax.extend.core import JaxprEqn
from jaxtyping import Array

from .traces.jaxprs import apply, inner, uses

# The axes of each routine's first operand, after those of a batch.
_RANKS = {"tridiagonal_solve": 1} | dict.fromkeys(
    (
        "cholesky", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product", "lu",
        "ormqr", "qr", "schur", "svd", "triangular_solve", "tridiagonal",
    ),
    2,
)  # fmt: skip


def calls_lapack(equation: JaxprEqn) -> bool:
    bodies = inner(equation)
    return equation.primitive.name in _RANKS or any(uses(b, *_RANKS) for b in bodies)


def one_by_one(equation: JaxprEqn) -> Callable | None:
    """A rule for `rewritten`, which turns a batch into a loop."""
    rank = _RANKS.get(equation.primitive.name)
    if rank is None or not (batch := equation.invars[0].aval.shape[:-rank]):  # type: ignore[attr-defined]
        return None

    def looped(*operands: Array) -> list[Array]:
        rows = [a.reshape(math.prod(batch), *a.shape[len(batch) :]) for a in operands]
        results = lax.map(lambda own: apply(equation, *own), rows)
        results = [a.reshape(*batch, *a.shape[1:]) for a in jax.tree.leaves(results)]
        if equation.primitive.name == "lu":  # its permutation is not LAPACK's work, and vectorises
            results[2] = lax.linalg.lu_pivots_to_permutation(results[1], results[2].shape[-1])
        return results

    return looped
