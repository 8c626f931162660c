"""How the evaluations for adapting are shared out. All of it is known at trace time."""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array

from .._core.arrays import eager, xp
from .._core.numerics import floor_power_of_two
from ..engine.evaluator import Evaluator
from ..engine.plan import Options
from ..samplers.sobol import MAX_DIM
from .design_points import design_point_sizes
from .evaluation import GRADIENT_COST
from .hints import step_lengths
from .methods.line_sampling import EVALUATIONS_FOR_A_LINE
from .modes import ASCENT_STEPS
from .population import room_for_seeds, round_size

_ADAPTING_SHARE = (2, 7)  # of `n` at most, rounded down to a power of two: a quarter of 2^k
_LEAST_BUDGET = 256  # with fewer evaluations, Sobol points alone do better
LARGEST_BUDGET = 2**20  # more would improve the fit little, and cost memory
_BUDGET_WITH_TOLERANCE = 2**17  # a cap says little about what the problem needs
REPLICATES = 6  # few long lattices beat many short ones, and six fill three quarters of 2^k
PILOTS_IN_BUDGET = 32  # enough to try every method, and to refine a few
_LEAST_PILOT = 16  # points, for a variance to mean anything
_AMPLE_BUDGET, _AMPLE_TO_DIM = 2**17, 16  # from here on a quarter finds the mass, and else a half
_LEAST_FOR_ASCENT = 2**13  # below this, the fewest starts would take too much of the budget
_LEAST_FOR_LINES = 2**15  # likewise
_STARTS = (32, 256)  # the fewest and the most gradient ascents, or bisected lines
_POINTS_FOR_A_START = 32  # in one pilot, so that all ascents cost about one pilot
_GRADIENTS, _GRADIENTS_FOR_AN_AXIS = 256, 8  # at least, to estimate a matrix from
# One part in so many evaluates hints, and measures them.
_SHARE_FOR_HINTS, _SHARE_FOR_SCALES = 16, 4
_BINS = (4, 64)  # the fewest and the most pieces of a spline

_LEVELS_OVER_POPULATION = 4  # in evaluations, at most. A round lowers the level by about three bits
_DESIGN_SHARE = (3, 4)  # of the rest of the budget, at most, is added for finding design points
_OWN_SHARE = 8  # one part in so many may be taken from the pilots instead
_FEWEST_PILOTS = 4
_LOOKS = 3  # rounds before a guide is followed: one sees few hits, and two measure the margins

_OVERDRAFT = (2, 3)  # of the final run's evaluations may go to the second search


def _per_seed(dim: int) -> int:
    """The evaluations that find the scale about one hint."""
    return 2 * dim * step_lengths() + 1


def least_budget(dim: int, hints: Array | None) -> int:
    if hints is None:
        return _LEAST_BUDGET
    return max(floor_power_of_two(2 * _SHARE_FOR_SCALES * _per_seed(dim) - 1), 4 * _LEAST_BUDGET)


class Budget(NamedTuple):
    """The sizes of the search's steps. What they leave of `total` goes to pilot runs."""

    total: int  # a power of two
    final: int  # the evaluations of the run that the proposal is for
    population: int  # evaluations for population Monte Carlo
    ascents: int  # each takes `ASCENT_STEPS` gradients
    gradients: int  # for the methods' fits
    lines: int  # bisected in search of a limit-state surface
    hints: int  # that are evaluated
    seeds: int  # hints about which the scale is found, each for `per_seed` evaluations
    per_seed: int
    pilot_size: int
    spare: int = 0  # evaluations beyond `total` for a rare event. Its pilots pay for any more
    scaling: int = 0  # evaluations that show the scales of its margins
    levels: int = 0  # the most for following their levels
    design: int = 0  # and for finding its design points
    rank_test: int = 0  # evaluations that show whether a surrogate is worth fitting
    overdraft: int = 0  # evaluations that the final run can give up, if the search needs them

    @staticmethod
    def of(evaluator: Evaluator, total: int, final: int, hints: Array | None) -> "Budget":
        dim, output = evaluator.dim, evaluator.integrand.f.output
        size = max(total // PILOTS_IN_BUDGET, _LEAST_PILOT)
        is_ample = total >= _AMPLE_BUDGET and dim <= _AMPLE_TO_DIM
        population = total // (4 if is_ample else 2)
        starts = int(np.clip(size // _POINTS_FOR_A_START, *_STARTS)) * (total >= _LEAST_FOR_ASCENT)
        wanted = floor_power_of_two(max(_GRADIENTS, _GRADIENTS_FOR_AN_AXIS * dim))
        has_gradient = not (
            all(output.booleans) or evaluator.integral.has_black_box or evaluator.integrand.f.keyed
        )
        # A surface needs a few lines for each axis.
        has_surface = output.steps and not evaluator.integrand.f.keyed and 1 < dim <= starts / 2
        tried = 0 if hints is None else min(hints.shape[1], total // _SHARE_FOR_HINTS)
        measured = total // _SHARE_FOR_SCALES // _per_seed(dim)
        return Budget(
            total,
            final,
            population,
            ascents=starts * has_gradient,
            gradients=min(wanted, size // GRADIENT_COST) * has_gradient,
            lines=starts * (has_surface and total >= _LEAST_FOR_LINES),
            hints=tried,
            seeds=min(tried, max(room_for_seeds(population, dim), 0), measured),
            per_seed=_per_seed(dim),
            pilot_size=size,
        )

    def for_rare_event(self, evaluator: Evaluator, most: int) -> "Budget":
        """With up to so many more evaluations, of which an event that is easy to find takes few."""
        scaling, (part, whole) = round_size(self.population, evaluator.dim), _DESIGN_SHARE
        if (room := most + self._in_pilots - _LOOKS * scaling) < 0:
            return self
        wanted = max(min(self.total * part // whole, most // 2), self.total // _OWN_SHARE)
        design = design_point_sizes(evaluator, min(wanted, room))[2]
        # Under a transformation the final run cannot take what is left over.
        levels = self.population * (_LEVELS_OVER_POPULATION if eager() else 1)
        spare = min(levels + design, most)
        levels = max(spare - design - _LOOKS * scaling, 0)
        return self._replace(spare=spare, scaling=scaling, levels=levels, design=design)

    def pilots_forgone(self, for_guide: Array) -> Array:
        """They pay for a short way to a rare event, which spares the final run a whole lattice."""
        is_short = for_guide <= min(self.total // _OWN_SHARE, self._in_pilots)
        unpaid = xp.where(is_short, for_guide, xp.maximum(for_guide - self.spare, 0))
        return -(-unpaid // self.pilot_size)

    @property
    def _in_pilots(self) -> int:
        """The evaluations that pilots can give up."""
        return max(self.pilots - _FEWEST_PILOTS, 0) * self.pilot_size

    def with_overdraft(self) -> "Budget":
        """For a final run whose size need not be known before the search is over."""
        return self._replace(overdraft=self.final * _OVERDRAFT[0] // _OVERDRAFT[1] * eager())

    @property
    def pilots(self) -> int:
        """The most pilot runs."""
        return (self.total - self.spent(0)) // self.pilot_size

    def spent(self, pilots: Any) -> Any:
        """The evaluations up to the end of so many pilots."""
        gradients = GRADIENT_COST * (self.ascents * ASCENT_STEPS + self.gradients)
        bisections = self.lines * EVALUATIONS_FOR_A_LINE
        hints = self.hints + self.seeds * self.per_seed
        before = self.population + gradients + bisections + hints + self.rank_test
        return before + self.pilot_size * pilots

    @property
    def length(self) -> int:
        """The points in each lattice of the final run."""
        return floor_power_of_two(self.final // REPLICATES)

    @property
    def bins(self) -> int:
        """About how many pieces on an axis a pilot has the points to resolve."""
        return int(np.clip(floor_power_of_two(math.isqrt(2 * self.pilot_size) // 2), *_BINS))


def budget_for(evaluator: Evaluator, options: Options, hints: Array | None) -> Budget | None:
    """The search's share of a run. None if there is nothing to adapt, or too few points for it."""
    least, (part, whole) = least_budget(evaluator.dim, hints), _ADAPTING_SHARE
    largest = LARGEST_BUDGET if options.tolerance is None else max(_BUDGET_WITH_TOLERANCE, least)
    total = min(floor_power_of_two(options.n * part // whole), largest)
    if total >= least and evaluator.measure.source.traits.mapped and evaluator.dim <= MAX_DIM:
        budget = Budget.of(evaluator, total, options.n - total, hints)
        # Under a transformation what is set aside is lost, which only a `cut` is taken to ask for.
        can_add = eager() or evaluator.integrand.limit is not None
        return budget.for_rare_event(evaluator, (options.n - 2 * total) * can_add)
    if hints is not None:
        raise ValueError(
            f"With `hints`, `n` must be at least {whole * least // part}, but got {options.n}."
        )
    return None
