"""Testing whether an integrand has a low rank, and fitting a tensor train to it."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from ..._core.arrays import xp
from ..._core.numerics import LOG_2, divide, power_of_two, real
from ..._core.tables import top_k
from ...distributions.weights import priority_sample
from ...problem.observe import values_in_probit
from ...problem.problem import Problem
from ...problem.surrogate import Misfit, Surrogate, TensorTrain
from ..constants import MOST_UNEXPLAINED, PROBES, SURROGATE_MARGIN, TERMS
from ..finding.population import Population
from .cross import choose_tails, crossed, sweep
from .panels import find_panels, first_edges
from .sizes import Sizes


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

    @staticmethod
    def of(problem: Problem, population: Population, sizes: Sizes) -> "RankTest":
        z, _, log_weights, log_ratio, _ = population.points
        # The square root reaches further into the tails, which must be fitted too.
        points = z[:, priority_sample(xp.sqrt(population.weights), sizes.candidates)[0]]

        heaviest, every = xp.argmax(population.weights), len(log_ratio) // sizes.checks
        height = population.record.log_unit.max() + log_weights[heaviest] + log_ratio[heaviest]
        exponent, checks = xp.round(xp.where(population.found, height, 0.0) / LOG_2), z[:, ::every]
        found = values_in_probit(
            problem, xp.concatenate([checks, crossed(points)], axis=1), exponent
        )
        values, table = xp.split(found, [sizes.checks])
        tails, unexplained = choose_tails(points, table, sizes.rank)
        # A cut across the axes has a low rank on few points, and on no more.
        is_cut = (table == 0).any() & problem.f.output.steps
        is_low = (unexplained < MOST_UNEXPLAINED) & (values != 0).any() & ~is_cut
        through, weights = points[:, : sizes.rank], xp.exp(-log_ratio[::every])
        return RankTest(
            sizes, through, tails, unexplained, checks, weights, values, exponent, is_low
        )


def fit_surrogate(
    problem: Problem, population: Population, test: RankTest, n: int, error: Array, noise: Array
) -> Surrogate:
    """It `helps` if it would beat a relative `error` in a run of `n` points, whose error would be
    `noise` if they were independent."""
    evaluate = lambda z: values_in_probit(problem, z, test.exponent)
    edges = first_edges(population.points.z, population.weights)
    panels = find_panels(evaluate, test.through, edges, test.sizes.panels)
    train, integral, shift = sweep(evaluate, panels, test.tails)

    values = test.values * power_of_two(-shift)
    masses, gaps = (xp.abs(v) * test.weights for v in (values, values - train.at(test.checks)))
    misfit = Misfit(divide(gaps.sum(), masses.sum()), *panels.assess())
    left = xp.sqrt(divide((gaps**2).sum(), (masses**2).sum(), np.inf))
    helps = SURROGATE_MARGIN * left * noise + misfit.out_of_reach(float(n)) < error
    kept = top_k(masses, PROBES)[1]
    probes = (test.checks[:, kept], values[kept])
    return Surrogate(
        train, integral, test.exponent + shift, misfit, *probes, helps & xp.isfinite(integral)
    )


def blank_surrogate(sizes: Sizes) -> Surrogate:
    """What takes the place of one that was not fitted, where shapes cannot depend on values."""
    (dim, rank, panels, _), zeros = sizes, lambda *shape: real(np.zeros(shape))
    shapes = (panels + 1,), (panels, TERMS, rank), (rank, rank, rank)
    train = TensorTrain(*(zeros(dim, *shape) for shape in shapes))
    misfit = Misfit(zeros(), zeros(dim, panels), zeros(dim, panels))
    probes = (zeros(dim, PROBES), zeros(PROBES))
    return Surrogate(train, zeros(), zeros(), misfit, *probes, np.False_)
