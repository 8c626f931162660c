"""The few rows of a matrix from which the others can be interpolated: its skeleton decomposition
(Goreinov, Tyrtyshnikov and Zamarashkin, 1997)."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from ..._core.arrays import put_row, take_row, while_loop, xp
from ..._core.numerics import divide, epsilon, real
from ..constants import PIVOT_NOISE


class Skeleton(NamedTuple):
    """The matrix is `basis.T @ matrix[rows] + rest`. Past its rank, the basis is zero."""

    rows: Int[Array, " rank"]
    basis: Float[Array, "rank rows"]
    rest: Float[Array, "rows columns"]


def skeleton(matrix: Float[Array, "rows columns"], rank: int) -> Skeleton:
    """Gauss-Jordan elimination with complete pivoting, until only rounding is left."""
    noise = PIVOT_NOISE * epsilon() * xp.abs(matrix).max()

    def eliminate(state: tuple) -> tuple:
        turn, (rows, basis, rest) = state
        row, column = divmod(xp.argmax(xp.abs(rest)).astype(np.int32), matrix.shape[1])
        pivots = take_row(rest, row)
        new = take_row(rest.T, column) / take_row(pivots, column)
        basis = put_row(basis - xp.outer(take_row(basis.T, row), new), turn, new)
        return turn + 1, Skeleton(put_row(rows, turn, row), basis, rest - xp.outer(new, pivots))

    goes_on = lambda state: (state[0] < rank) & (xp.abs(state[1].rest).max() > noise)
    start = Skeleton(np.arange(rank, dtype=np.int32), real(np.zeros((rank, len(matrix)))), matrix)
    return while_loop(goes_on, eliminate, (np.int32(0), start))[1]


def weighted_skeleton(matrix: Array, masses: Float[Array, " rows"], rank: int) -> Skeleton:
    """One that is good for the integral of each column, where the rows have these `masses`."""
    weighted = matrix * masses[:, None]
    found = skeleton(divide(weighted, xp.abs(weighted).sum(axis=0, keepdims=True)), rank)
    return found._replace(basis=divide(found.basis * masses[found.rows][:, None], masses[None]))
