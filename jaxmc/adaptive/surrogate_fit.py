"""Whether a tensor train is worth its evaluations as a control variate, and its fit within them.

A cheap test of the integrand's rank comes first. A small budget affords a fit only if the mass is
spread out, and so needs no search. That fit starts from two panels, and takes a bounded input as it
is, since a formula is smoothest there.

The search sees only `SurrogatePlan`, which comes last.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._core.arrays import cond, eager, xp
from .._core.numerics import (
    LOG_2,
    divide,
    power_of_two,
    real,
)
from .._core.tables import top_k
from .._core.threefry import key_words
from ..distributions.weights import priority_sample
from ..engine.evaluator import Evaluator
from ..engine.jumps import can_measure, measured_jumps
from ..engine.surrogate import Misfit, Surrogate, TensorTrain, rounding
from .budget import Budget
from .cross_approximation import (
    TERMS,
    bounded_axes,
    choose_tails,
    crossed,
    find_panels,
    first_edges,
    sweep,
)
from .methods.gaussian import OVERDISPERSED_TO_DIM
from .pilots import FAST_TO_DIM, PilotResults
from .population import Population, kept_size

_MOST_FOR_SURROGATE = 10  # pilots' worth of evaluations
_PILOTS_KEPT = (9, 5)  # for the methods, up to `OVERDISPERSED_TO_DIM` and above it
_MOST_CHECKS = 2048  # points at which it is compared with the integrand
_MOST_RANK = 16  # evaluating a tensor train takes time as its cube
_PANELS, _FIRST_PANELS = 16, 6  # on each axis, at the end and before any is halved
_FEWEST_PANELS, _SPREAD_REACH = 2, 7.0  # at first in a small fit, and their length in probit space
_FEWEST_CHECKS, _PILOTS_KEPT_IF_SMALL = 64, 3
_MOST_UNEXPLAINED = 7e-3  # of a value, by a low rank in a cheap test, for a fit to be worth trying
# By which a fit must beat a pilot's prediction, if what it leaves were mere noise. In a long run
# that prediction is cautious, and a train takes time.
_MARGIN, _MARGIN_IF_SMALL = 5, 1
PROBES = 16  # points by whose values a surrogate or a survey recognises its integrand


@jax.tree_util.register_static
class Sizes(NamedTuple):
    """How large a surrogate is."""

    dim: int
    rank: int
    panels: int  # on each axis
    checks: int  # points at which the train is compared with the integrand
    is_small: bool

    @staticmethod
    def small(dim: int, checks: int) -> list["Sizes"]:
        """The largest first. Each spends about as much on its lines as on joining them."""
        panels = lambda rank: _FEWEST_PANELS + rank**2 // (3 * TERMS)
        return [Sizes(dim, rank, panels(rank), checks, True) for rank in range(_MOST_RANK, 0, -1)]

    @staticmethod
    def large(dim: int, checks: int) -> list["Sizes"]:
        ranked = [Sizes(dim, rank, _PANELS, checks, False) for rank in range(_MOST_RANK, 0, -1)]
        return [ranked[0]._replace(panels=2 * _PANELS), *ranked]

    @property
    def candidates(self) -> int:
        """The points whose heads and tails are crossed, to test the rank."""
        return self.rank * 5 // 4 + 1 if self.is_small else self.rank * 3 // 2 + 2

    @property
    def margin(self) -> float:
        return _MARGIN_IF_SMALL if self.is_small else _MARGIN

    def testing(self, cost: Callable[[int], int]) -> int:
        return cost(self.checks + (self.dim - 1) * self.candidates**2)

    def fitting(self, cost: Callable[[int], int]) -> int:
        dim, rank = self.dim, self.rank
        turns = self.panels - (_FEWEST_PANELS if self.is_small else _FIRST_PANELS) // 2
        return turns * cost(2 * TERMS * dim * rank) + (dim - 2) * cost(rank**3) + 2 * cost(rank**2)


class RankTest(NamedTuple):
    """What a cheap test of the integrand's rank found. Values are in units of 2**exponent."""

    sizes: Sizes
    through: Float[Array, "dim rank"]  # points to draw lines through
    tails: Float[Array, "axes dim rank"]
    unexplained: Float[Array, ""]
    checks: Float[Array, "dim n"]  # points of the population, at which to judge the fit
    weights: Float[Array, " n"]
    values: Float[Array, " n"]
    exponent: Float[Array, ""]
    is_low: Bool[Array, ""]
    jumps: Bool[Array, ""]  # whether the integrand may. Its edges are measured if its rank is low

    @staticmethod
    def blank(sizes: Sizes) -> "RankTest":
        (dim, rank, _, checks, _), zeros = sizes, lambda *shape: real(np.zeros(shape))
        lines, row = (zeros(dim, rank), zeros(dim, dim, rank)), zeros(checks)
        at_checks = zeros(dim, checks), row, row
        return RankTest(sizes, *lines, zeros(), *at_checks, zeros(), np.False_, np.False_)

    @staticmethod
    def of(evaluator: Evaluator, population: Population, sizes: Sizes, final: int) -> "RankTest":
        z, _, log_weights, log_ratio, _ = population.points
        # The square root reaches further into the tails, which must be fitted too.
        points = z[:, priority_sample(xp.sqrt(population.weights), sizes.candidates)[0]]

        heaviest, every = xp.argmax(population.weights), max(len(log_ratio) // sizes.checks, 1)
        height = population.record.log_unit.max() + log_weights[heaviest] + log_ratio[heaviest]
        exponent, checks = xp.round(xp.where(population.found, height, 0.0) / LOG_2), z[:, ::every]
        found = evaluator.values_in_probit(
            xp.concatenate([checks, crossed(points)], axis=1), exponent
        )
        values, table = xp.split(found, [sizes.checks])
        tails, unexplained = choose_tails(points, table, sizes.rank)
        is_low = (unexplained < _MOST_UNEXPLAINED) & (values != 0).any()
        jumps: Any = np.bool_(evaluator.integral.may_jump())
        if can_measure(evaluator.integral):
            words = tuple(key_words(checks)[:, 0])
            measure_jumps = lambda: measured_jumps(evaluator.integral, words, final)  # type: ignore[arg-type]
            jumps = cond(is_low, measure_jumps, lambda: np.True_)
        # A cut across the axes has a low rank on few points, and on no more.
        is_cut = sizes.is_small | (evaluator.integrand.f.output.steps & jumps)
        is_low &= ~((table == 0).any() & is_cut)
        through, weights = points[:, : sizes.rank], xp.exp(-log_ratio[::every])
        return RankTest(
            sizes, through, tails, unexplained, checks, weights, values, exponent, is_low, jumps
        )


def fit_surrogate(
    evaluator: Evaluator, population: Population, test: RankTest, n: int, error: Array, noise: Array
) -> Surrogate:
    """It `helps` if it would beat a relative `error` in a run of `n` points, whose error would be
    `noise` if they were independent."""
    evaluate = lambda z: evaluator.values_in_probit(z, test.exponent)
    if test.sizes.is_small:
        is_bounded = bounded_axes(population.points)
        edges = xp.where(is_bounded, real(1), real(_SPREAD_REACH))[:, None] * real([[-1, 0, 1]])
    else:
        is_bounded = np.zeros(evaluator.dim, bool)
        edges = first_edges(population.points.z, population.weights)
    panels = find_panels(evaluate, test.through, edges, is_bounded, test.sizes.panels)
    train, integral, shift = sweep(evaluate, panels, test.tails)

    values = test.values * power_of_two(-shift)
    masses, gaps = (xp.abs(v) * test.weights for v in (values, values - train.at(test.checks)))
    misfits, shares = panels.assess()
    misfit = Misfit.of(divide(gaps.sum(), masses.sum()), misfits, shares, panels.beyond())
    left = xp.sqrt(divide((gaps**2).sum(), (masses**2).sum(), np.inf))
    helps = test.sizes.margin * left * noise + misfit.out_of_reach(float(n)) < error
    kept = top_k(masses, PROBES)[1]
    probes = (test.checks[:, kept], values[kept])
    return Surrogate(
        train, integral, test.exponent + shift, misfit, *probes, helps & xp.isfinite(integral)
    )


def _blank_surrogate(sizes: Sizes) -> Surrogate:
    """What takes the place of one that was not fitted, where shapes cannot depend on values."""
    (dim, rank, panels, *_), zeros = sizes, lambda *shape: real(np.zeros(shape))
    edges, powers = zeros(dim, panels + 1), zeros(dim, panels, TERMS, rank)
    train = TensorTrain(edges, powers, zeros(dim, rank, rank, rank), np.zeros(dim, bool))
    misfit = Misfit(zeros(), zeros(dim, panels + 1), zeros(dim, panels + 1))
    probes = (zeros(dim, PROBES), zeros(PROBES))
    return Surrogate(train, zeros(), zeros(), misfit, *probes, np.False_)


class SurrogatePlan(NamedTuple):
    """What a surrogate asks of the search's budget, and whether it is fitted.

    With no `test` there is to be no surrogate, and the plan asks for nothing.
    """

    evaluator: Evaluator
    population: Population
    budget: Budget
    loan: Int[Array, ""]  # what is left of the budget's
    test: RankTest | None
    spent: Int[Array, ""] | int = 0  # on the test

    @staticmethod
    def of(
        evaluator: Evaluator, population: Population, budget: Budget, loan: Array, is_wanted: bool
    ) -> "SurrogatePlan":
        sizes = affordable_sizes(evaluator, budget) if is_wanted else None
        is_tested = sizes is not None and (not sizes.is_small or population.is_spread)
        if sizes is None or (eager() and not is_tested):
            return SurrogatePlan(evaluator, population, budget, loan, None)
        tested = lambda: RankTest.of(evaluator, population, sizes, budget.final)
        test = cond(is_tested, tested, lambda: RankTest.blank(sizes))
        cost = xp.where(is_tested, np.int32(sizes.testing(evaluator.cost)), np.int32(0))
        return SurrogatePlan(evaluator, population, budget, loan, test, cost)

    def cost(self, leader: PilotResults) -> Int[Array, ""] | int:
        """The evaluations for a fit: none, unless it is likely to beat the leader."""
        if (test := self.test) is None:
            return 0
        (error, noise), sizes = self._errors(leader), test.sizes
        # The fit can choose its tails among more than the test's few points.
        left = test.unexplained * (1 - sizes.rank / sizes.candidates) ** 2
        least = _MARGIN * (left * noise + rounding(sizes.dim))
        one_point = xp.where(test.jumps, noise**2, 0.0)  # its error bar will be no less
        cost, lost = np.int32(sizes.fitting(self.evaluator.cost)), self.budget.loan - self.loan
        is_affordable = cost + lost <= _most_for_a_fit(self.evaluator, self.budget, sizes)
        return xp.where(
            test.is_low & is_affordable & (least + one_point < error), cost, np.int32(0)
        )

    def reserve(self, leader: PilotResults) -> Int[Array, ""] | int:
        """The part of that which the pilots have to leave.

        With no fit they may have the loan themselves, in so few dimensions that long pilots can
        show a much faster rate.
        """
        cost, loan = self.cost(leader), self.loan
        is_lent = self.population.is_spread & (cost == 0) & (self.evaluator.dim <= FAST_TO_DIM)
        return xp.where(is_lent, -loan, xp.maximum(cost - loan, 0))

    def fit(self, winner: PilotResults, left: Array) -> tuple[Surrogate | None, Int[Array, ""]]:
        """If the pilots have `left` enough: the surrogate if any, and its evaluations."""
        if (test := self.test) is None:
            return None, np.int32(0)
        cost = self.cost(winner)
        goes_ahead = (cost > 0) & (self.reserve(winner) <= left)
        inputs = (self.population, test, self.budget.final, *self._errors(winner))
        fitted = lambda: fit_surrogate(self.evaluator, *inputs)
        surrogate = cond(
            goes_ahead, fitted, lambda: None if eager() else _blank_surrogate(test.sizes)
        )
        return surrogate, xp.where(goes_ahead, cost, np.int32(0))

    def _errors(self, row: PilotResults) -> tuple[Array, Array]:
        """A method's relative error in the final run, and what independent points would give."""
        n, variance = float(self.budget.final), row.prediction.likely[0] * self.budget.length
        return xp.sqrt(variance / n), xp.sqrt((1 + row.variance[0]) / n)


def affordable_sizes(evaluator: Evaluator, budget: Budget) -> Sizes | None:
    """The largest that leave each method its turn. In two dimensions a lattice needs no help."""
    dim, size, cost = evaluator.dim, budget.pilot_size, evaluator.cost
    is_indicator = any(evaluator.integrand.f.output.booleans)
    if not evaluator.integral.takes_surrogate or is_indicator or dim <= 2 or budget.hints:
        return None
    if budget.is_small:
        checks = min(max(size // 2, _FEWEST_CHECKS), kept_size(budget.population, dim))
        choices = Sizes.small(dim, checks)
    else:
        choices = Sizes.large(dim, min(size // 2, _MOST_CHECKS))
    fits = lambda sizes: sizes.fitting(cost) <= _most_for_a_fit(evaluator, budget, sizes)
    return next(filter(fits, choices), None)


def _most_for_a_fit(evaluator: Evaluator, budget: Budget, sizes: Sizes) -> int:
    """Its evaluations, if nothing else takes the loan."""
    dim, size = evaluator.dim, budget.pilot_size
    if sizes.is_small:
        most = budget.left + budget.saved_if_spread(dim) + budget.loan
        return most - _PILOTS_KEPT_IF_SMALL * size - sizes.testing(evaluator.cost)
    kept = 1 + _PILOTS_KEPT[dim > OVERDISPERSED_TO_DIM]  # the test takes about one
    return min(budget.left // size - kept, _MOST_FOR_SURROGATE) * size + budget.loan
