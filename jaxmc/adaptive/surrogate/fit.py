"""Whether a surrogate is worth fitting, and whether the one that was fitted is worth using."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from ..._arrays import xp
from ..._numerics import LOG_2, divide, power_of_two, real
from ..._ranking import top_k
from ...problem.observe import values_in_probit
from ...problem.problem import Problem
from ...problem.surrogate import Flaws, Surrogate, Train, rounding
from ..budget import Budget
from ..explore import Explored
from ..standings import Standings
from ..survey import prioritised
from .cross import choose_tails, crossed, sweep
from .panels import TERMS, find_panels, first_edges
from .sizes import Sizes

_MOST_UNEXPLAINED = 1e-3
_PROBES = 16
_MARGIN = 5  # a pilot's forecast is cautious, and a surrogate takes time at every point


class Prospect(NamedTuple):
    """What a cheap test of the integrand's rank found. Values are in units of 2**exponent."""

    sizes: Sizes
    through: Float[Array, "dim rank"]  # points to draw lines through
    tails: Float[Array, "axes dim rank"]
    unexplained: Float[Array, ""]
    checks: Float[Array, "dim n"]  # explored points, at which to judge the fit
    weights: Float[Array, " n"]
    values: Float[Array, " n"]
    exponent: Float[Array, ""]
    promising: Bool[Array, ""]


def prospect(problem: Problem, explored: Explored, sizes: Sizes) -> Prospect:
    z, _, log_weights, log_ratio, _ = explored.points
    # The square root reaches further into the tails, which must be fitted too.
    points = z[:, prioritised(xp.sqrt(explored.weights), sizes.candidates)[1]]

    heaviest, every = xp.argmax(explored.weights), len(log_ratio) // sizes.checks
    height = explored.log_unit[0] + log_weights[heaviest] + log_ratio[heaviest]
    exponent, checks = xp.round(xp.where(explored.found, height, 0.0) / LOG_2), z[:, ::every]
    found = values_in_probit(problem, xp.concatenate([checks, crossed(points)], axis=1), exponent)
    values, table = xp.split(found, [sizes.checks])
    tails, unexplained = choose_tails(points, table, sizes.rank)
    # A cut across the axes has a low rank on few points, and on no more.
    is_cut = (table == 0).any() & problem.f.output.steps
    promising = (unexplained < _MOST_UNEXPLAINED) & (values != 0).any() & ~is_cut
    through, weights = points[:, : sizes.rank], xp.exp(-log_ratio[::every])
    return Prospect(
        sizes, through, tails, unexplained, checks, weights, values, exponent, promising
    )


def _errors(row: Standings, budget: Budget) -> tuple[Array, Array]:
    """A method's relative error in the final run, and what it would be on independent points."""
    variances = row.forecast.likely[0] * budget.length, 1 + row.variance[0]
    return xp.sqrt(variances[0] / float(budget.final)), xp.sqrt(variances[1] / float(budget.final))


def is_worth_fitting(problem: Problem, seen: Prospect, budget: Budget, row: Standings) -> Array:
    """For the method with this row of standings."""
    error, noise = _errors(row, budget)
    least = _MARGIN * (seen.unexplained * noise + rounding(problem.dim))
    one_point = noise**2 if problem.may_jump else 0  # its error bar will be no less
    return seen.promising & (least + one_point < error)


def fit_surrogate(
    problem: Problem, explored: Explored, seen: Prospect, budget: Budget, row: Standings
) -> Surrogate:
    n, (error, noise) = float(budget.final), _errors(row, budget)
    evaluate = lambda z: values_in_probit(problem, z, seen.exponent)

    edges = first_edges(explored.points.z, explored.weights)
    panels = find_panels(evaluate, seen.through, edges, seen.sizes.panels)
    train, integral, shift = sweep(evaluate, panels, seen.tails)

    values = seen.values * power_of_two(-shift)
    masses, gaps = (xp.abs(v) * seen.weights for v in (values, values - train.at(seen.checks)))
    flaws = Flaws(divide(gaps.sum(), masses.sum()), *panels.assess())
    left = xp.sqrt(divide((gaps**2).sum(), (masses**2).sum(), np.inf))
    helps = (_MARGIN * left * noise + flaws.out_of_reach(n) < error) & xp.isfinite(integral)
    kept = top_k(masses, _PROBES)[1]
    probes = (seen.checks[:, kept], values[kept])
    return Surrogate(train, integral, seen.exponent + shift, flaws, *probes, helps)


def blank_surrogate(sizes: Sizes) -> Surrogate:
    """What takes the place of one that was not fitted."""
    (dim, rank, panels, _), zeros = sizes, lambda *shape: real(np.zeros(shape))
    shapes = (panels + 1,), (panels, TERMS, rank), (rank, rank, rank)
    train = Train(*(zeros(dim, *shape) for shape in shapes))
    flaws = Flaws(zeros(), zeros(dim, panels), zeros(dim, panels))
    probes = (zeros(dim, _PROBES), zeros(_PROBES))
    return Surrogate(train, zeros(), zeros(), flaws, *probes, np.False_)
