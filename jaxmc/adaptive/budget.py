"""How the evaluations for adapting are shared out."""

import math
from typing import NamedTuple

from .._numerics import floor_power_of_two
from .rates import BLOCKS

LEAST_BUDGET = 256
LARGEST_BUDGET = 2**20  # more evaluations would improve the fit little, and cost memory
REPLICATES = 6  # few long lattices beat many short ones, and six fill three quarters of 2^k


class Budget(NamedTuple):
    explored: int
    gradients: int  # each counts as two evaluations
    pilots: int  # the most
    pilot_size: int
    final: int  # the evaluations of the run that the proposal is for

    @staticmethod
    def of(total: int, final: int, dim: int) -> "Budget":
        """`total` is a power of two. The gradients take one pilot's place."""
        explored = total // (4 if total >= 2**17 else 2)
        size = max(total // 32, BLOCKS)
        gradients = min(floor_power_of_two(max(256, 8 * dim)), size // 2)
        return Budget(explored, gradients, (total - explored) // size - 1, size, final)

    @property
    def length(self) -> int:
        """The points in each lattice of the final run."""
        return floor_power_of_two(self.final // REPLICATES)

    @property
    def bins(self) -> int:
        """About how many pieces on an axis a pilot has the points to resolve."""
        return min(max(floor_power_of_two(math.isqrt(2 * self.pilot_size) // 2), 4), 64)
