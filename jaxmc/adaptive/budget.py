"""How the evaluations for adapting are shared out. All of it is known at trace time."""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array

from .._core.arrays import eager
from .._core.numerics import floor_power_of_two
from ..problem.problem import Problem
from .constants import (
    AMPLE_BUDGET,
    AMPLE_TO_DIM,
    ASCENT_STEPS,
    BINS,
    BISECTIONS,
    DESIGN_SHARE,
    GRADIENT_COST,
    GRADIENTS,
    GRADIENTS_FOR_AN_AXIS,
    LEAST_BUDGET,
    LEAST_FOR_ASCENT,
    LEAST_FOR_LINES,
    LEAST_PILOT,
    LEVELS_OVER_POPULATION,
    LINE_PASSES,
    OVERDRAFT,
    PILOTS_IN_BUDGET,
    POINTS_FOR_A_START,
    REPLICATES,
    SHARE_FOR_HINTS,
    SHARE_FOR_SCALES,
    STARTS,
)
from .finding import design_points
from .finding.hints import step_lengths
from .finding.population import room_for_seeds


def _per_seed(dim: int) -> int:
    """The evaluations that find the scale about one hint."""
    return 2 * dim * step_lengths() + 1


def least_budget(dim: int, hints: Array | None) -> int:
    if hints is None:
        return LEAST_BUDGET
    return max(floor_power_of_two(2 * SHARE_FOR_SCALES * _per_seed(dim) - 1), 4 * LEAST_BUDGET)


class Budget(NamedTuple):
    """The sizes of the search's steps. What they leave of `total` goes to pilot runs."""

    total: int  # a power of two, and for a cut its `levels` and `design` too
    final: int  # the evaluations of the run that the proposal is for
    population: int  # evaluations for population Monte Carlo
    ascents: int  # each takes `ASCENT_STEPS` gradients
    gradients: int  # for the methods' fits
    lines: int  # bisected in search of a limit-state surface
    hints: int  # that are evaluated
    seeds: int  # hints about which the scale is found, each for `per_seed` evaluations
    per_seed: int
    pilot_size: int
    levels: int = 0  # the most evaluations for following a cut's levels
    design: int = 0  # and for finding its design points
    rank_test: int = 0  # evaluations that show whether a surrogate is worth fitting
    overdraft: int = 0  # evaluations that the final run can give up, if the search needs them

    @staticmethod
    def of(problem: Problem, total: int, final: int, hints: Array | None) -> "Budget":
        dim, output = problem.dim, problem.f.output
        size = max(total // PILOTS_IN_BUDGET, LEAST_PILOT)
        is_ample = total >= AMPLE_BUDGET and dim <= AMPLE_TO_DIM
        population = total // (4 if is_ample else 2)
        starts = int(np.clip(size // POINTS_FOR_A_START, *STARTS)) * (total >= LEAST_FOR_ASCENT)
        wanted = floor_power_of_two(max(GRADIENTS, GRADIENTS_FOR_AN_AXIS * dim))
        has_gradient = not (all(output.booleans) or problem.opaque or problem.f.keyed)
        # A surface needs a few lines for each axis.
        has_surface = output.steps and not problem.f.keyed and 1 < dim <= starts / 2
        tried = 0 if hints is None else min(hints.shape[1], total // SHARE_FOR_HINTS)
        measured = total // SHARE_FOR_SCALES // _per_seed(dim)
        return Budget(
            total,
            final,
            population,
            ascents=starts * has_gradient,
            gradients=min(wanted, size // GRADIENT_COST) * has_gradient,
            lines=starts * (has_surface and total >= LEAST_FOR_LINES),
            hints=tried,
            seeds=min(tried, max(room_for_seeds(population, dim), 0), measured),
            per_seed=_per_seed(dim),
            pilot_size=size,
        )

    def for_cut(self, problem: Problem, most: int) -> "Budget":
        """With up to so many more evaluations, of which a cut that is easy to find takes few."""
        if problem.limit is None:
            return self
        part, whole = DESIGN_SHARE
        design = design_points.sizes(problem, min(self.total * part // whole, most // 2))[2]
        # Under a transformation the final run cannot take what is left over.
        levels = min(self.population * (LEVELS_OVER_POPULATION if eager() else 1), most - design)
        return self._replace(total=self.total + levels + design, levels=levels, design=design)

    def with_overdraft(self) -> "Budget":
        """For a final run whose size need not be known before the search is over."""
        spare = self.final * OVERDRAFT[0] // OVERDRAFT[1] - self.levels - self.design
        return self._replace(overdraft=max(spare, 0) * eager())

    @property
    def pilots(self) -> int:
        """The most pilot runs."""
        return (self.total - self.spent(0)) // self.pilot_size

    def spent(self, pilots: Any) -> Any:
        """The evaluations up to the end of so many pilots."""
        gradients = GRADIENT_COST * (self.ascents * ASCENT_STEPS + self.gradients)
        bisections = self.lines * LINE_PASSES * BISECTIONS
        hints = self.hints + self.seeds * self.per_seed
        before = self.population + gradients + bisections + hints + self.rank_test
        return before + self.levels + self.design + self.pilot_size * pilots

    @property
    def length(self) -> int:
        """The points in each lattice of the final run."""
        return floor_power_of_two(self.final // REPLICATES)

    @property
    def bins(self) -> int:
        """About how many pieces on an axis a pilot has the points to resolve."""
        return int(np.clip(floor_power_of_two(math.isqrt(2 * self.pilot_size) // 2), *BINS))
