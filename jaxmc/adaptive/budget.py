"""How the evaluations for adapting are shared out."""

import math
from typing import Any, NamedTuple

from jaxtyping import Array

from .._numerics import floor_power_of_two
from ..problem.problem import Problem
from . import climb, crossings
from .explore import room_for_seeds
from .hints import rungs
from .slopes import COST
from .surrogate.sizes import Sizes

LEAST_BUDGET = 256
LARGEST_BUDGET = 2**20  # more evaluations would improve the fit little, and cost memory
REPLICATES = 6  # few long lattices beat many short ones, and six fill three quarters of 2^k
_LEAST_FOR_SURROGATE = 2**15
_MOST_FOR_SURROGATE = 10  # pilots


def _per_seed(dim: int) -> int:
    return 2 * dim * rungs() + 1


def least_with_hints(dim: int) -> int:
    return max(floor_power_of_two(8 * _per_seed(dim) - 1), 4 * LEAST_BUDGET)


class Budget(NamedTuple):
    total: int
    explored: int
    climbers: int  # each takes `climb.STEPS` gradients
    gradients: int  # for the survey
    lines: int  # bisected in search of a cut
    hints: int  # that are evaluated
    seeds: int  # hints about which the scale is found, each for `per_seed` evaluations
    per_seed: int
    pilot_size: int
    final: int  # the evaluations of the run that the proposal is for
    surrogate: Sizes | None = None

    @staticmethod
    def of(problem: Problem, total: int, final: int, hints: Array | None) -> "Budget":
        """`total` is a power of two."""
        dim, output, size = problem.dim, problem.f.output, max(total // 32, 16)
        explored = total // (4 if total >= 2**17 and dim <= 16 else 2)
        searches = max(min(size // 32, 256), 32) if total >= 2**13 else 0
        gradients = min(floor_power_of_two(max(256, 8 * dim)), size // COST)
        # An indicator has no gradient, and its surface needs a few lines for each axis.
        if all(output.booleans) or output.opaque or problem.f.keyed:
            climbers, gradients = 0, 0
        else:
            climbers = searches
        has_surface = output.steps and not problem.f.keyed and total >= 2**15
        lines = searches if has_surface and 1 < dim <= searches / 2 else 0
        tried, per_seed = 0 if hints is None else min(hints.shape[1], total // 16), _per_seed(dim)
        seeds = min(tried, room_for_seeds(explored, dim), total // 4 // per_seed)
        searching = (climbers, gradients, lines, tried, seeds, per_seed)
        return Budget(total, explored, *searching, size, final)

    def with_surrogate(self, problem: Problem) -> "Budget":
        """With room for one, if the problem can use it."""
        takes_one = problem.takes_surrogate and not any(problem.f.output.booleans)
        if not takes_one or problem.dim <= 2 or self.hints or self.total < _LEAST_FOR_SURROGATE:
            return self
        # In few dimensions more methods need their turn. Prospecting takes about one.
        spare = min(self.pilots - 1 - (9 if problem.dim <= 8 else 5), _MOST_FOR_SURROGATE)
        checks = min(self.pilot_size // 2, 2048)
        return self._replace(surrogate=Sizes.within(spare * self.pilot_size, problem.dim, checks))

    @property
    def pilots(self) -> int:
        """The most."""
        return (self.total - self.spent(0)) // self.pilot_size

    def spent(self, pilots: Any) -> Any:
        """The evaluations up to the end of so many pilots."""
        gradients = self.climbers * climb.STEPS + self.gradients
        bisections = self.lines * crossings.AIMS * crossings.BISECTIONS
        hints = self.hints + self.seeds * self.per_seed
        prospecting = self.surrogate.prospecting if self.surrogate else 0
        searches = COST * gradients + bisections + hints + prospecting
        return self.explored + searches + self.pilot_size * pilots

    @property
    def fitting(self) -> int:
        """The pilots that are given up to fit a surrogate."""
        return -(-self.surrogate.fitting // self.pilot_size) if self.surrogate else 0

    @property
    def length(self) -> int:
        """The points in each lattice of the final run."""
        return floor_power_of_two(self.final // REPLICATES)

    @property
    def bins(self) -> int:
        """About how many pieces on an axis a pilot has the points to resolve."""
        return min(max(floor_power_of_two(math.isqrt(2 * self.pilot_size) // 2), 4), 64)
