"""Fitting a tensor train (Oseledets, 2011) to the integrand, to serve as a control variate.

A cheap test of the rank says whether a fit is worth its evaluations. Each axis is then cut into
panels, on which polynomials resolve the integrand along a few lines. Cross approximation (Oseledets
and Tyrtyshnikov, 2010) joins the axes, from a few nodes of each. In it, a point's head is its
coordinates up to some axis, and its tail is those after it.

A small budget affords a fit only if the mass is spread out, and so needs no search. That fit starts
from two panels, and takes a bounded input as it is, since a formula is smoothest there.

The search sees only `SurrogatePlan`, which comes last.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from numpy.polynomial import legendre

from .._core.arrays import cond, eager, put_row, repeat, take_row, while_loop, xp
from .._core.normal import normal_cdf, normal_score
from .._core.numerics import (
    LOG_2,
    LOG_2PI,
    divide,
    epsilon,
    exponent_of,
    matmul,
    power_of_two,
    real,
)
from .._core.tables import top_k
from .._core.threefry import key_words
from ..distributions.weights import priority_sample
from ..engine.evaluator import Evaluator
from ..engine.jumps import can_measure, measured_jumps
from ..engine.surrogate import Misfit, Surrogate, TensorTrain, bounded, rounding
from .budget import Budget
from .methods.gaussian import OVERDISPERSED_TO_DIM
from .pilots import PilotResults
from .population import Population, WeightedPoints, kept_size

_MOST_FOR_SURROGATE = 10  # pilots' worth of evaluations
_PILOTS_KEPT = (9, 5)  # for the methods, up to `OVERDISPERSED_TO_DIM` and above it
_MOST_CHECKS = 2048  # points at which it is compared with the integrand
_MOST_RANK = 16  # evaluating a tensor train takes time as its cube
_PANELS, _FIRST_PANELS = 16, 6  # on each axis, at the end and before any is halved
_FEWEST_PANELS, _SPREAD_REACH = 2, 7.0  # at first in a small fit, and their length in probit space
_FEWEST_CHECKS, _PILOTS_KEPT_IF_SMALL = 64, 3
_FAST_TO_DIM = 5
_TERMS = 10  # of the polynomial on a panel
_PANEL_REACH = 5.0  # beyond the furthest point that has weight
_INNER_EDGES = ((4, 12), (2.5, 5))  # of the first panels: in the mass's spreads, and at most
_MOST_UNEXPLAINED = 7e-3  # of a value, by a low rank in a cheap test, for a fit to be worth trying
# By which a fit must beat a pilot's prediction, if what it leaves were mere noise. In a long run
# that prediction is cautious, and a train takes time. What a small fit leaves suits a lattice.
_MARGIN, _MARGIN_IF_SMALL = 5, 0.5
PROBES = 16  # points by whose values a surrogate or a survey recognises its integrand
_PIVOT_NOISE = 32  # epsilons, below which a pivot is rounding

# The skeleton decomposition of a matrix (Goreinov, Tyrtyshnikov and Zamarashkin, 1997)


class Skeleton(NamedTuple):
    """The matrix is `basis.T @ matrix[rows] + rest`. Past its rank, the basis is zero."""

    rows: Int[Array, " rank"]
    basis: Float[Array, "rank rows"]
    rest: Float[Array, "rows columns"]


def skeleton(matrix: Float[Array, "rows columns"], rank: int) -> Skeleton:
    """Gauss-Jordan elimination with complete pivoting, until only rounding is left."""
    noise = _PIVOT_NOISE * epsilon() * xp.abs(matrix).max()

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


def _weighted_skeleton(matrix: Array, masses: Float[Array, " rows"], rank: int) -> Skeleton:
    """One that is good for the integral of each column, where the rows have these `masses`."""
    weighted = matrix * masses[:, None]
    found = skeleton(divide(weighted, xp.abs(weighted).sum(axis=0, keepdims=True)), rank)
    return found._replace(basis=divide(found.basis * masses[found.rows][:, None], masses[None]))


# Piecewise polynomials along each axis


_NODES, _WEIGHTS = legendre.leggauss(_TERMS)
_TO_LEGENDRE = np.linalg.inv(legendre.legvander(_NODES, _TERMS - 1))
_TO_POWERS = np.array(
    [np.pad(p, (0, _TERMS - len(p))) for p in map(legendre.leg2poly, np.eye(_TERMS))]
)
_FINE_NODES, _FINE_WEIGHTS = legendre.leggauss(40)
_FINE_POWERS = np.vander(_FINE_NODES, _TERMS, increasing=True)


class Panels(NamedTuple):
    ends: Float[Array, "dim panels 2"]
    values: Float[Array, "dim panels terms lines"]  # at each one's Gauss nodes
    is_bounded: Bool[Array, "dim 1 1"]

    def nodes(self) -> Float[Array, "dim panels terms"]:
        return _nodes_in_probit(self.ends, self.is_bounded)

    def masses(self) -> Float[Array, "dim panels terms"]:
        """About the base's mass near each node."""
        return _masses(self.ends, self.is_bounded, _NODES, _WEIGHTS)

    def assess(self) -> Float[Array, "2 dim panels"]:
        """The size of each one's last terms, and of all of it, as shares of a line's integral."""
        masses = self.masses()
        sizes = (masses[..., None] * xp.abs(self.values)).sum(axis=2)
        last = xp.abs(matmul(real(_TO_LEGENDRE[-2:]), self.values)).sum(axis=2)
        both = xp.stack([last * masses.sum(axis=2, keepdims=True), sizes])
        return divide(both, sizes.sum(axis=1, keepdims=True)[None]).mean(axis=3)

    def beyond(self) -> Float[Array, "dim 1"]:
        """About the share of a line's integral past its ends, where the train is zero."""
        (first, last), sizes = (self.ends[:, 0, :1], self.ends[:, -1, 1:]), xp.abs(self.values)
        tails = normal_cdf(first) * sizes[:, 0, 0] + normal_cdf(-last) * sizes[:, -1, -1]
        shares = divide(tails, (self.masses()[..., None] * sizes).sum(axis=(1, 2)))
        return xp.where(self.is_bounded[:, 0], 0.0, shares.mean(axis=1, keepdims=True))

    def edges(self) -> Float[Array, "dim panels+1"]:
        return xp.concatenate([self.ends[..., 0], self.ends[:, -1:, 1]], axis=1)


def _place(ends: Float[Array, "*panels 2"], nodes: np.ndarray) -> Array:
    return matmul(ends, real([1 - nodes, 1 + nodes]) / 2)


def _nodes_in_probit(ends: Array, is_bounded: Array) -> Array:
    y = _place(ends, _NODES)
    return xp.where(is_bounded, normal_score((1 + y) / 2, (1 - y) / 2), y)


def _masses(ends: Array, is_bounded: Array, nodes: np.ndarray, weights: np.ndarray) -> Array:
    widths = matmul(ends[..., 1:] - ends[..., :1], real(weights[None] / 2))
    return widths * xp.where(is_bounded, 0.5, xp.exp(-(_place(ends, nodes) ** 2 + LOG_2PI) / 2))


def _to_powers(values: Float[Array, "*panels terms k"]) -> Float[Array, "*panels terms k"]:
    """The polynomials through values at the nodes. In two steps, rounding is not magnified."""
    return matmul(real(_TO_POWERS.T), matmul(real(_TO_LEGENDRE), values))


def _polynomial_means(
    ends: Array, is_bounded: Array, powers: Float[Array, "panels terms k"]
) -> Float[Array, " k"]:
    """The polynomials' means under the base."""
    masses = _masses(ends, is_bounded, _FINE_NODES, _FINE_WEIGHTS)
    return matmul(masses[:, None], matmul(real(_FINE_POWERS), powers))[:, 0].sum(axis=0)


def _bounded_axes(points: WeightedPoints) -> Bool[Array, " dim"]:
    """Those along which the input is more like a uniform number than a normal one."""
    z, x = points.z, real(points.x).reshape(-1, len(points.log_weights))
    if x.shape != z.shape:
        return np.zeros(len(z), bool)
    standard = lambda a: divide(a - a.mean(axis=1, keepdims=True), a.std(axis=1, keepdims=True))
    likeness = lambda y: xp.abs((standard(x) * standard(y)).mean(axis=1))
    return likeness(bounded(z)) > likeness(z)


def _first_edges(z: Float[Array, "dim n"], weights: Float[Array, " n"]) -> Float[Array, "dim few"]:
    """Edges about a sample's bulk. Round numbers put one on a cube's centre, a common kink."""
    mean = matmul(z, weights)[:, None]
    spread = xp.sqrt(matmul((z - mean) ** 2, weights))[:, None]
    unit = xp.exp2(xp.ceil(xp.log2(spread + 1e-30)))
    centre = 2 * unit * xp.round(mean / (2 * unit))
    furthest = (xp.abs(z - centre) * real(weights > 0)[None]).max(axis=1, keepdims=True)
    inner = xp.minimum(unit * real(_INNER_EDGES[:1]), real(_INNER_EDGES[1:]))
    offsets = xp.concatenate([inner, xp.maximum(furthest, 4) + _PANEL_REACH], axis=1)
    return centre + xp.concatenate([-offsets[:, ::-1], 0 * unit, offsets], axis=1)


def _find_panels(
    evaluate: Callable, through: Float[Array, "dim lines"], edges: Array, bounds: Array, count: int
) -> Panels:
    """Start from these `edges`, and halve the worst panel on each axis in turn.

    `bounds` says which axes are bounded.
    """
    (dim, lines), slots = through.shape, np.arange(count, dtype=np.int32)
    given, is_bounded = edges.shape[1] - 1, bounds[:, None, None]
    first = xp.pad(edges, ((0, 0), (0, count - given)), "edge")

    def halve(turn: Array, panels: Panels) -> Panels:
        """The first turns only fill in the values of the panels that are there."""
        is_split = turn >= given // 2
        index = xp.where(is_split, xp.argmax(panels.assess()[0], axis=1).astype(np.int32), 2 * turn)
        source = slots[None] - (is_split & (slots[None] > index[:, None])).astype(np.int32)
        ends, values = (a[np.arange(dim, dtype=np.int32)[:, None], source] for a in panels[:2])
        is_half = real(slots[None, None] - index[:, None, None] == slots[None, :2, None])
        pair = matmul(is_half, ends)
        is_cut = is_split & ~np.eye(2, dtype=bool)[None]
        pair = xp.where(is_cut, pair.mean(axis=2, keepdims=True), pair)

        moved = _nodes_in_probit(pair, is_bounded).reshape(1, dim, -1, 1)
        z = xp.where(np.eye(dim, dtype=bool)[..., None, None], moved, through[:, None, None])
        found = evaluate(z.reshape(dim, -1))

        def renewed(old: Array, new: Array) -> Array:
            placed = matmul(is_half.swapaxes(1, 2), new.reshape(dim, 2, -1))
            kept = old.reshape(placed.shape) * (1 - is_half.sum(axis=1))[..., None]
            return (kept + placed).reshape(old.shape)

        return Panels(renewed(ends, pair), renewed(values, found), is_bounded)

    blank = xp.zeros_like(through, shape=(dim, count, _TERMS, lines))
    start = Panels(xp.stack([first[:, :-1], first[:, 1:]], axis=2), blank, is_bounded)
    return repeat(count - given // 2, halve, start)


# Cross approximation


def _crossed(points: Float[Array, "dim k"]) -> Float[Array, "dim cuts*k*k"]:
    """For each cut between axes, each point's coordinates before it joined to each's after it."""
    dim = len(points)
    is_head = np.arange(dim)[:, None] <= np.arange(dim - 1)[None]
    z = xp.where(is_head[..., None, None], points[:, None, None], points[:, None, :, None])
    return z.reshape(dim, -1)


def _choose_tails(
    points: Float[Array, "dim k"], values: Float[Array, " cuts*k*k"], rank: int
) -> tuple[Float[Array, "axes dim rank"], Float[Array, ""]]:
    """From values at the `crossed` points: the tails that best span what follows each axis, and
    the share of the values that they leave unexplained."""
    dim, count = points.shape
    tables = values.reshape(dim - 1, count, count)
    for axis in (1, 2):
        tables = divide(tables, xp.abs(tables).mean(axis=axis, keepdims=True))

    def at_cut(cut: Array, state: tuple) -> tuple:
        found = skeleton(take_row(tables, cut), rank)
        left = xp.abs(found.rest).sum() / (count - rank) ** 2
        return put_row(state[0], cut, points[:, found.rows]), state[1] + left

    return repeat(dim - 1, at_cut, (xp.tile(points[None, :, :rank], (dim, 1, 1)), real(0)))


def sweep(evaluate: Callable, panels: Panels, tails: Array) -> tuple[TensorTrain, Array, Array]:
    """The train, its mean, and the power of two that both are in units of.

    Each axis interpolates from a few heads, which are chosen among the last axis's heads joined to
    this one's nodes.
    """
    (dim, _, rank), axes = tails.shape, np.arange(len(tails), dtype=np.int32)[:, None, None, None]
    per_axis = (
        panels.ends,
        panels.values,
        panels.nodes(),
        panels.masses(),
        panels.is_bounded,
        tails,
    )
    is_first = real(np.arange(rank) == 0)

    def next_axis(axis: Array, state: tuple) -> tuple:
        powers, cores, heads, masses, integrals, exponent = state
        ends, lines, nodes, weights, is_bounded, tail = (
            take_row(field, axis) for field in per_axis
        )
        along = _weighted_skeleton(lines.reshape(-1, rank), weights.ravel(), rank)
        own_powers = _to_powers(along.basis.T.reshape(lines.shape))
        means = _polynomial_means(ends, is_bounded, own_powers)
        masses = xp.outer(matmul(xp.abs(along.basis), weights.ravel()), masses).ravel()

        chosen = nodes.ravel()[along.rows][None, :, None, None]
        longer = xp.where(axes < axis, heads[:, None, :, None], chosen)
        z = xp.where(axes <= axis, longer, tail[:, None, None])
        at = lambda z: evaluate(z.reshape(dim, -1)).reshape(z.shape[1:])

        def at_an_end() -> Array:
            """The first axis has one head, and the last has one tail."""
            few = at(xp.where(axis == 0, z[:, :, 0], z[..., 0]))
            return xp.where(axis == 0, few[:, None], few[:, :, None])

        values = cond((axis == 0) | (axis == dim - 1), at_an_end, lambda: at(z))
        values = values.reshape(-1, rank) * real(masses > 0)[:, None]
        across = _weighted_skeleton(values, masses, rank)
        core = xp.where(axis == dim - 1, values * is_first[None], across.basis.T)

        # Each step is scaled exactly, so that a product of many stays within the range of floats.
        masses = matmul(masses, xp.abs(core))
        shift = exponent_of(masses.max())
        masses, core = masses * power_of_two(-shift), core * power_of_two(-shift)
        return (
            put_row(powers, axis, own_powers),
            put_row(cores, axis, core.reshape(rank, rank, rank)),
            longer.reshape(dim, -1)[:, across.rows],
            masses,
            matmul(xp.outer(means, integrals).ravel(), core),
            exponent + shift,
        )

    blanks = real(np.zeros(panels.values.shape)), real(np.zeros((dim, rank, rank, rank)))
    start = (*blanks, tails[0], is_first, is_first, real(0))
    powers, cores, _, _, integrals, exponent = repeat(dim, next_axis, start)
    return (
        TensorTrain(panels.edges(), powers, cores, panels.is_bounded[:, 0, 0]),
        integrals[0],
        exponent,
    )


# Testing the rank, and fitting within a budget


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
        panels = lambda rank: _FEWEST_PANELS + rank**2 // (3 * _TERMS)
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
        return turns * cost(2 * _TERMS * dim * rank) + (dim - 2) * cost(rank**3) + 2 * cost(rank**2)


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
            xp.concatenate([checks, _crossed(points)], axis=1), exponent
        )
        values, table = xp.split(found, [sizes.checks])
        tails, unexplained = _choose_tails(points, table, sizes.rank)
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
        is_bounded = _bounded_axes(population.points)
        edges = xp.where(is_bounded, real(1), real(_SPREAD_REACH))[:, None] * real([[-1, 0, 1]])
    else:
        is_bounded = np.zeros(evaluator.dim, bool)
        edges = _first_edges(population.points.z, population.weights)
    panels = _find_panels(evaluate, test.through, edges, is_bounded, test.sizes.panels)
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
    edges, powers = zeros(dim, panels + 1), zeros(dim, panels, _TERMS, rank)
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
        is_lent = self.population.is_spread & (cost == 0) & (self.evaluator.dim <= _FAST_TO_DIM)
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
