"""Picking a method, by its pilots and by how it would weigh the points that others found."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._core.arrays import put, take, while_loop, xp
from ..._core.numerics import epsilon, real
from ...problem.observe import Sample
from ...problem.problem import Problem
from ..adapted import Adapted
from ..budget import Budget
from ..constants import LOG_FAR_OUTWEIGHS, LOG_OUTWEIGHS, MOST_REWEIGHTED, POOR_RISK
from ..finding.population import Population
from .pilots import Pilots


class Coverage(NamedTuple):
    """How a proposal covers known points: their shares of the integral, and its log weights."""

    z: Float[Array, "dim n"]
    heights: Float[Array, " n"]  # the log weights that the base would give
    masses: Float[Array, " n"]
    log_weights: Float[Array, " n"]
    peak_heights: Float[Array, " peaks"]  # the same, roughly, for where gradient ascents ended
    peak_masses: Float[Array, " peaks"]
    peak_log_weights: Float[Array, " peaks"]

    def far_peaks(self, log_largest: Float[Array, ""]) -> Bool[Array, " peaks"]:
        """Which ascents ended far from any point of a run with this largest log weight."""
        return self.peak_log_weights > log_largest + LOG_FAR_OUTWEIGHS

    def missed(self, log_largest: Float[Array, ""]) -> Bool[Array, " n"]:
        """The points that lie where a run did not go, if this was its largest log weight."""
        return self.log_weights > log_largest + LOG_OUTWEIGHS

    def charge(self, log_largest: Float[Array, ""], final: int) -> Float[Array, ""]:
        """The variance from points that would outweigh everything in a pilot.

        Where the final run will never go, the loss is the mass itself and no more.
        """
        overlooked = xp.where(self.missed(log_largest), self.masses, 0.0)
        most = math.log(final) + xp.log(overlooked.sum())
        return (overlooked * xp.exp(xp.minimum(self.log_weights, most))).sum()


class Selection(NamedTuple):
    best: Int[Array, ""]
    risk: Float[Array, ""]  # its squared relative error, times the final run's points
    coverage: Coverage


def select(
    problem: Problem, pilots: Pilots, population: Population, budget: Budget, on_lattice: bool
) -> Selection:
    """The candidate with the least risk in the final run.

    A risk is a predicted squared error. The leader's is raised for any known mass that it would
    overlook, until the leader is one that has been charged already.
    """
    methods, table = pilots.methods, pilots.results
    every = max(len(population.weights) // MOST_REWEIGHTED, 1)
    z, _, log_weights, log_ratio, _ = (a[..., ::every] for a in population.points)
    samples = [
        Sample(z, log_weights, log_ratio, population.record.log_unit),
        *filter(None, pilots.samples),
    ]
    hints = population.hinted and population.hinted.sample
    samples += filter(None, [population.far_ends, hints])
    peaks = population.peaks
    z = xp.concatenate([*(sample.z for sample in samples), peaks.z], axis=1)
    count = z.shape[1] - len(peaks.height)

    def masses_and_weights(index: Array) -> Array:
        masses, values = [], []
        for sample in samples:
            _, log_weights, log_ratio, log_unit = sample
            # A sample, or a round of it, may have seen little of what this method's pilot did.
            shifts = (xp.atleast_2d(log_unit) - take(table.log_unit, index)[None]).max(axis=1)
            shift = xp.repeat(shifts, len(log_weights) // len(shifts))
            is_hinted = sample is hints  # its unit is no estimate of the integral
            logs = log_weights + (xp.fmin(shift, 1e30) if is_hinted else xp.fmin(shift, 0))
            logs = xp.minimum(logs, math.log(len(logs))) if is_hinted else logs
            masses.append(xp.where(log_unit.max() > -np.inf, xp.exp(logs) / len(logs), 0.0))
            values.append(logs + log_ratio)
        log_unit = take(table.log_unit, index).max()
        masses.append(xp.exp(xp.fmin(peaks.log_masses - log_unit, 0)) * real(peaks.arrived))
        values.append(peaks.height + (peaks.z**2).sum(axis=0) / 2 - log_unit)
        log_theirs = Adapted(problem.source, methods, index, index).log_ratio_in_probit(z)
        heights = xp.concatenate(values)
        return xp.stack([heights, xp.concatenate(masses), heights - log_theirs])

    as_coverage = lambda rows: Coverage(z[:, :count], *rows[:, :count], *rows[:, count:])

    def charge_leader(state: tuple) -> tuple:
        risks, charged, rows = state
        row = masses_and_weights(index := xp.argmin(risks).astype(np.int32))
        risk = take(risks, index) + as_coverage(row).charge(
            take(table.log_largest, index), budget.final
        )
        risks = put(risks, index, xp.fmin(risk, 1e30))
        return risks, put(charged, index, True), put(rows, index, row)

    risks = _risks(pilots, budget, on_lattice)
    # One that met a NaN wins only if the others are poor: they may just not have gone as far.
    for_nan = POOR_RISK * real(table.broken & (~table.broken & (risks < np.inf)).any())
    risks += for_nan
    risks = xp.where(population.found | (table.ess > 0).any(), risks, real(np.arange(len(risks))))
    state = (risks, np.zeros(len(methods), bool), real(np.zeros((len(methods), 3, z.shape[1]))))
    risks, _, rows = while_loop(lambda s: ~take(s[1], xp.argmin(s[0])), charge_leader, state)
    best = xp.argmin(risks).astype(np.int32)
    return Selection(best, take(risks - for_nan, best), as_coverage(take(rows, best)))


def _risks(pilots: Pilots, budget: Budget, on_lattice: bool) -> Float[Array, " methods"]:
    table, size = pilots.results, budget.pilot_size
    variances = budget.length * table.prediction.likely if on_lattice else table.variance
    rounding = epsilon() * (1 + xp.stack([real(m.log_narrowing()) for m in pilots.methods]))
    risks = xp.fmin(table.risks(variances, size) + float(budget.final) * rounding**2, 1e30)
    # A pilot that saw next to nothing wins only if all did.
    unfit = real(table.saw_little(size)) + real(table.ess == 0)
    unfit = xp.where(table.runs > 0, unfit, 4.0)
    return xp.where(unfit == unfit.min(), risks, np.inf)
