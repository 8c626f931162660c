"""How the evaluations for adapting are shared out. All of it is known at trace time."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from .._core.arrays import eager, xp
from .._core.numerics import floor_power_of_two
from ..distributions.combine import is_partly_mapped
from ..engine.evaluator import Evaluator
from ..engine.plan import SHORTEST_PART, Options
from ..samplers.sobol import MAX_DIM
from .design_points import cost_of_a_normal, design_point_sizes, has_normals
from .evaluation import GRADIENT_COST, is_flat
from .hints import step_lengths
from .methods import NAMES, SURROGATE, named
from .methods.line_sampling import STEPS_FOR_A_LINE
from .methods.tempered import TemperedFit
from .modes import ASCENT_COST, CHOSEN_ASCENT_COST
from .population import kept_size, room_for_seeds, round_size
from .summits import Climb

_ADAPTING_SHARE = (2, 7)  # of `n` at most, rounded down to a power of two: a quarter of 2^k
_LEAST_BUDGET = 256  # with fewer evaluations, Sobol points alone do better
LARGEST_BUDGET = 2**20  # more would improve the fit little, and cost memory
_BUDGET_WITH_TOLERANCE = 2**17  # a cap says little about what the problem needs
REPLICATES = 6  # few long lattices beat many short ones, and six fill three quarters of 2^k
PILOTS_IN_BUDGET = 32  # enough to try every method, and to refine a few
_PILOTS_IF_SMALL, _TELLING_PILOT = 16, 128  # fewer and longer, until each shows a lattice's rate
_LEAST_LARGE = 2**15  # a smaller budget saves what it can, and fits a smaller kind of surrogate
_MOST_WITH_LOAN = 2**16  # up to here it may borrow one lattice of the final run
_AMPLE_BUDGET, _AMPLE_TO_DIM = 2**17, 16  # from here on a quarter finds the mass, and else a half
_LEAST_FOR_ASCENT = 2**13  # below this there are fewer starts, and none if the mass is spread out
_LEAST_FOR_CORNERS = 2**15  # below this, lines are drawn only if there is a single condition
_LINES, _LINES_FOR_AN_AXIS = (8, 256), 8  # the fewest and the most that are followed to an edge
_LINES_TO_DIM, _SHARE_FOR_LINES = 512, 5  # they take at most one part in so many
_STARTS = (32, 256)  # the fewest and the most gradient ascents
_FEWEST_ASCENTS = 4  # of a smaller budget
_POINTS_FOR_A_START = 32  # in one pilot, so that all ascents cost about one pilot
_GRADIENTS, _GRADIENTS_FOR_AN_AXIS = 256, 8  # at least, to estimate a matrix from
# One part in so many evaluates hints, measures them, and takes gradients.
_SHARE_FOR_HINTS, _SHARE_FOR_SCALES, _SHARE_FOR_GRADIENTS = 16, 4, 8
_BINS = (4, 64)  # the fewest and the most pieces of a spline

_LEVELS_OVER_POPULATION = 4  # in evaluations, at most. A round lowers the level by about three bits
_DESIGN_SHARE = (3, 4)  # of the rest of the budget, at most, is added for finding design points
_OWN_SHARE = 8  # one part in so many may be taken from the pilots instead
_FEWEST_PILOTS = 4
_LOOKS = 3  # rounds before a guide is followed: one sees few hits, and two measure the margins

# An event in a shorter run: the least `n`, a look at its margins, and its design points' share.
_LEAST_FOR_EVENT, _SHORT_LOOK, _SHARE_FOR_EVENT = 200, 32, 3

_TEMPERING_TO_DIM = 256  # its fits take time as the cube of the dimension
_TEMPERING = (2**13, 2**21)  # with fewer, particles could hardly move. More would gain little
_SHARE_FOR_TEMPERING = 3  # one part in so many of the pilots' evaluations, if there is no overdraft
_OVERDRAFT_FOR_MODES = 2  # one part in so many, if there are more modes than components


def _per_seed(dim: int) -> int:
    """The evaluations that find the scale about one hint."""
    return 2 * dim * step_lengths() + 1


def _starts(pilot_size: int) -> int:
    return int(np.clip(pilot_size // _POINTS_FOR_A_START, *_STARTS))


def _lines(evaluator: Evaluator, total: int, affordable: int, is_asked: bool) -> int:
    """A few for each axis, if the integrand has an edge that may be one smooth surface.

    Two conditions may be the faces of a band. Where more meet at corners, lines seldom repay the
    compiling of their margins' gradients.
    """
    (f, limit, *_), dim, (fewest, most) = evaluator.integrand, evaluator.dim, _LINES
    has_edge = f.output.steps or f.output.kinks or limit is not None
    if f.keyed or not has_edge or not 1 < dim <= _LINES_TO_DIM or affordable < fewest:
        return 0
    allowed = 1 if total < _LEAST_FOR_CORNERS else np.inf if is_asked else 2
    is_apt = 0 < evaluator.conditions().size <= allowed
    return floor_power_of_two(min(affordable, _LINES_FOR_AN_AXIS * dim, most)) * is_apt


def _may_temper(evaluator: Evaluator, names: tuple[str, ...]) -> bool:
    """It needs one number that varies. A trace takes long to compile it, so there it must be asked
    for by name, or the integrand be a logarithm, as a posterior's is."""
    integrand, is_named = evaluator.integrand, not set(names) >= set(NAMES) - {SURROGATE}
    is_density = integrand.outputs == 1 and not integrand.f.output.booleans[0]
    is_density &= not integrand.f.keyed
    is_wanted = TemperedFit.name in names and (eager() or integrand.log or is_named)
    return is_wanted and is_density and evaluator.dim <= _TEMPERING_TO_DIM


def least_budget(dim: int, hints: Array | None) -> int:
    if hints is None:
        return _LEAST_BUDGET
    return max(floor_power_of_two(2 * _SHARE_FOR_SCALES * _per_seed(dim) - 1), 4 * _LEAST_BUDGET)


class Budget(NamedTuple):
    """The sizes of the search's steps. What they leave of `total` goes to pilot runs."""

    names: tuple[str, ...]  # of the methods to try
    total: int  # a power of two
    final: int  # the evaluations of the run that the proposal is for
    population: int  # evaluations for population Monte Carlo
    climbs: bool  # whether the integrand has a gradient, which leads to its modes
    tempers: bool  # whether it is a density, which particles could follow
    gradients: int  # for the methods' fits
    lines: int  # that are followed to the integrand's edge, each for `per_line` evaluations
    per_line: int
    hints: int  # that are evaluated
    seeds: int  # hints about which the scale is found, each for `per_seed` evaluations
    per_seed: int
    pilot_size: int
    trial: int  # the call that shows what a black box returns
    spare: int = 0  # evaluations beyond `total` for a rare event. Its pilots pay for any more
    scaling: int = 0  # evaluations that show the scales of its margins
    levels: int = 0  # the most for following their levels
    design: int = 0  # and for finding its design points
    loan: int = 0  # evaluations beyond `total` for finding modes, or else for a surrogate
    overdraft: int = 0  # evaluations that the final run can give up, if the search needs them

    @staticmethod
    def of(
        evaluator: Evaluator, total: int, final: int, hints: Array | None, names: tuple[str, ...]
    ) -> "Budget":
        dim, output, methods = evaluator.dim, evaluator.integrand.f.output, named(names)
        size = max(total // PILOTS_IN_BUDGET, min(total // _PILOTS_IF_SMALL, _TELLING_PILOT))
        is_ample = total >= _AMPLE_BUDGET and dim <= _AMPLE_TO_DIM
        population = total // (4 if is_ample else 2)
        wanted = floor_power_of_two(max(_GRADIENTS, _GRADIENTS_FOR_AN_AXIS * dim))
        is_traceable = not (evaluator.integral.has_black_box or evaluator.integrand.f.keyed)
        climbs = is_traceable and not is_flat(evaluator)
        has_gradient = is_traceable and (not all(output.booleans) or has_normals(evaluator))
        has_gradient &= any(method.reads_gradients for method in methods)
        per_line = STEPS_FOR_A_LINE * cost_of_a_normal(evaluator)
        lines = min(total // _SHARE_FOR_LINES // per_line, size)
        lines *= any(method.reads_surface for method in methods)
        tried = 0 if hints is None else min(hints.shape[1], total // _SHARE_FOR_HINTS)
        measured = total // _SHARE_FOR_SCALES // _per_seed(dim)
        return Budget(
            names,
            total,
            final,
            population,
            climbs,
            _may_temper(evaluator, names),
            gradients=min(wanted, total // _SHARE_FOR_GRADIENTS // GRADIENT_COST) * has_gradient,
            lines=_lines(evaluator, total, lines, is_asked=len(methods) == 1),
            per_line=per_line,
            hints=tried,
            seeds=min(tried, max(room_for_seeds(population, dim), 0), measured),
            per_seed=_per_seed(dim),
            pilot_size=size,
            trial=evaluator.integral.trials,
        )

    def for_rare_event(self, evaluator: Evaluator, most: int) -> "Budget":
        """With up to so many more evaluations, of which an event that is easy to find takes few."""
        scaling, (part, whole) = round_size(self.population, evaluator.dim), _DESIGN_SHARE
        if (room := most + self._in_pilots - _LOOKS * scaling) < 0:
            return self
        wanted = max(min(self.total * part // whole, most // 2), self.total // _OWN_SHARE)
        design = design_point_sizes(evaluator, min(wanted, room))[2]
        design *= any(method.reads_design_points for method in named(self.names))
        # Under a transformation the final run cannot take what is left over.
        levels = self.population * (_LEVELS_OVER_POPULATION if eager() else 1)
        spare = min(levels + design, most)
        levels = max(spare - design - _LOOKS * scaling, 0)
        return self._replace(spare=spare, scaling=scaling, levels=levels, design=design)

    def with_loan(self, evaluator: Evaluator) -> "Budget":
        """For a final run on lattices, which can do with one fewer."""
        is_indicator = evaluator.integrand.limit or any(evaluator.integrand.f.output.booleans)
        has_use = self.climbs or (evaluator.integral.takes_surrogate and not is_indicator)
        return self._replace(loan=self.length * (self.total <= _MOST_WITH_LOAN and has_use))

    @property
    def is_small(self) -> bool:
        return self.total < _LEAST_LARGE

    @property
    def most(self) -> int:
        """The evaluations that a search takes at most, but for an overdraft."""
        return self.total + self.spare + self.loan

    @property
    def climb(self) -> Climb:
        """A small budget's ascents take up to two thirds of what it has for the modes."""
        limits = self.loan, self._own_share, self.overdraft // _OVERDRAFT_FOR_MODES
        if self.total >= _LEAST_FOR_ASCENT:
            return Climb(_starts(self.pilot_size) * self.climbs, True, *limits)
        affordable = sum(limits[:2]) // CHOSEN_ASCENT_COST
        starts = int(np.clip(floor_power_of_two(affordable * 2 // 3), _FEWEST_ASCENTS, _STARTS[0]))
        return Climb(starts * (self.climbs and starts <= affordable), False, *limits)

    def room(self, further: Array) -> tuple[Array, Array]:
        """What is left for pilots and of the loan, if the way to the mass took `further` ones.

        Pilots pay for a short way, which spares the final run a whole lattice. If that lattice is
        lost anyway, they get the rest of it.
        """
        is_short, of_loan = further <= self._own_share, xp.maximum(self.loan - further, 0)
        unpaid = xp.maximum(further - self.spare - self.loan, 0)
        for_pilots = self.left + xp.where(is_short, -further, of_loan - unpaid)
        return for_pilots, xp.where(is_short, np.int32(self.loan), np.int32(0))

    def saved_if_spread(self, dim: int) -> int:
        return self.population - kept_size(self.population, dim)

    @property
    def _own_share(self) -> int:
        return min(self.total // _OWN_SHARE, self._in_pilots)

    @property
    def _in_pilots(self) -> int:
        """The evaluations that pilots can give up."""
        return max(self.left - _FEWEST_PILOTS * self.pilot_size, 0)

    def with_overdraft(self) -> "Budget":
        """For a final run whose size need not be known before the search is over."""
        rest = self.final - self.loan
        overdraft = min(rest - -(-rest // SHORTEST_PART), _TEMPERING[1])
        return self._replace(overdraft=overdraft * (eager() or self.tempers))

    @property
    def ceiling(self) -> int:
        """The evaluations that a search takes at most, with its overdraft."""
        return max(self.most, self.total + self.loan + self.overdraft)

    @property
    def only_tempers(self) -> bool:
        return set(self.names) - {SURROGATE} == {TemperedFit.name}

    @property
    def tempering(self) -> int:
        """The evaluations that tempering can count on, or 0 if it is left out."""
        planned = self.overdraft or self.left // _SHARE_FOR_TEMPERING
        if self.only_tempers:
            planned = self.overdraft + self._in_pilots
        return min(planned, _TEMPERING[1]) * (self.tempers and planned >= _TEMPERING[0])

    @property
    def left(self) -> int:
        """What the steps before them leave for pilots and a surrogate."""
        ascents = _starts(self.pilot_size) * self.climbs * (self.total >= _LEAST_FOR_ASCENT)
        gradients = ascents * ASCENT_COST + GRADIENT_COST * self.gradients
        lines = self.lines * self.per_line
        hints = self.hints + self.seeds * self.per_seed
        return self.total - self.population - gradients - lines - hints - self.trial

    @property
    def length(self) -> int:
        """The points in each lattice of the final run."""
        return floor_power_of_two(self.final // REPLICATES)

    @property
    def bins(self) -> int:
        """About how many pieces on an axis a pilot has the points to resolve."""
        return int(np.clip(floor_power_of_two(math.isqrt(2 * self.pilot_size) // 2), *_BINS))


def budget_for_event(evaluator: Evaluator, n: int) -> tuple[int, int, int] | None:
    """For a run that is too short for any other search: the evaluations for each look at the
    margins, for the design points, and for all. None unless it is of an event."""
    integrand, scaling = evaluator.integrand, _SHORT_LOOK
    is_event = integrand.limit is not None or all(integrand.f.output.booleans)
    if n < _LEAST_FOR_EVENT or not (is_event and _is_mapped(evaluator) and integrand.outputs == 1):
        return None
    if not (conditions := evaluator.conditions().size):
        return None
    design = design_point_sizes(evaluator, n // _SHARE_FOR_EVENT)[2]
    return (scaling, design, scaling * min(conditions, 2) + design) if design else None


def _is_mapped(evaluator: Evaluator) -> bool:
    return is_partly_mapped(evaluator.measure.source) and evaluator.dim <= MAX_DIM


def budget_for(
    evaluator: Evaluator,
    options: Options,
    hints: Array | None,
    names: tuple[str, ...],
    on_lattices: bool,
) -> Budget | None:
    """The search's share of a run. None if there is nothing to adapt, or too few points for it."""
    least, (part, whole) = least_budget(evaluator.dim, hints), _ADAPTING_SHARE
    largest = LARGEST_BUDGET if options.tolerance is None else max(_BUDGET_WITH_TOLERANCE, least)
    total = min(floor_power_of_two(options.n * part // whole), largest)
    if total >= least and _is_mapped(evaluator):
        budget = Budget.of(evaluator, total, options.n - total, hints, names)
        budget = budget.with_loan(evaluator) if on_lattices else budget
        # Under a transformation what is set aside is lost, which only a `cut` is taken to ask for.
        can_add = eager() or evaluator.integrand.limit is not None
        return budget.for_rare_event(evaluator, (options.n - 2 * total - budget.loan) * can_add)
    if hints is not None:
        raise ValueError(
            f"With `hints`, `n` must be at least {whole * least // part}, but got {options.n}."
        )
    return None
