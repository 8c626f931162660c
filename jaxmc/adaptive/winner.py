"""Picking a method, by its pilots and by how it would weigh the points that others found."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._arrays import put, take, while_loop, xp
from .._numerics import epsilon, real
from ..problem.observe import Sample
from ..problem.problem import Problem
from .adapted import Adapted
from .budget import Budget
from .explore import Explored
from .hints import Hinted
from .pilots import Pilots

_MOST_EXPLORED = 8192


class Reweighed(NamedTuple):
    """Points' shares of the integral, and their log weights under a proposal."""

    masses: Float[Array, " n"]
    log_weights: Float[Array, " n"]

    def missed(self, log_largest: Float[Array, ""]) -> Bool[Array, " n"]:
        """The points that lie where a run did not go, if this was its largest log weight."""
        return self.log_weights > log_largest + 1

    def hint_fault(self, hinted: Hinted | None, log_largest: Float[Array, ""]) -> Array:
        missed = self.missed(log_largest)
        return np.int32(0) if hinted is None else hinted.fault(self.masses, missed)

    def charge(self, log_largest: Float[Array, ""], final: int) -> Float[Array, ""]:
        """The variance from points that would outweigh everything in a pilot.

        Where the final run will never go, the loss is the mass itself and no more.
        """
        overlooked = xp.where(self.missed(log_largest), self.masses, 0.0)
        most = math.log(final) + xp.log(overlooked.sum())
        return (overlooked * xp.exp(xp.minimum(self.log_weights, most))).sum()


def winner(
    problem: Problem, pilots: Pilots, explored: Explored, budget: Budget, on_lattice: bool
) -> tuple[Int[Array, ""], Reweighed]:
    """The method with the least risk in the final run, and how it would weigh the points."""
    methods, table = pilots.methods, pilots.standings
    every = max(len(explored.weights) // _MOST_EXPLORED, 1)
    z, _, log_weights, log_ratio, _ = (a[..., ::every] for a in explored.points)
    samples = [Sample(z, log_weights, log_ratio, explored.log_unit), *filter(None, pilots.samples)]
    hints = explored.hinted and explored.hinted.sample
    samples += filter(None, [hints])
    z = xp.concatenate([sample.z for sample in samples], axis=1)

    def reweigh(index: Array) -> Reweighed:
        masses, values = [], []
        for sample in samples:
            _, log_weights, log_ratio, log_unit = sample
            # A sample may have seen only a small part of what this method's pilot did.
            shift = (log_unit - take(table.log_unit, index)).max()
            is_hinted = sample is hints  # its unit is no estimate of the integral
            logs = log_weights + (xp.fmin(shift, 1e30) if is_hinted else xp.fmin(shift, 0))
            logs = xp.minimum(logs, math.log(len(logs))) if is_hinted else logs
            masses.append(xp.where(log_unit.max() > -np.inf, xp.exp(logs) / len(logs), 0.0))
            values.append(logs + log_ratio)
        log_theirs = Adapted(problem.source, methods, index, index).log_ratio_in_probit(z)
        return Reweighed(xp.concatenate(masses), xp.concatenate(values) - log_theirs)

    def charge_leader(state: tuple) -> tuple:
        risks, charged, rows = state
        row = reweigh(index := xp.argmin(risks).astype(np.int32))
        risk = take(risks, index) + row.charge(take(table.log_largest, index), budget.final)
        risks = put(risks, index, xp.fmin(risk, 1e30))
        return risks, put(charged, index, True), put(rows, index, xp.stack(row))

    risks = _risks(pilots, budget, on_lattice)
    risks = xp.where(explored.found | (table.ess > 0).any(), risks, real(np.arange(len(risks))))
    state = (risks, np.zeros(len(methods), bool), real(np.zeros((len(methods), 2, z.shape[1]))))
    risks, _, rows = while_loop(lambda s: ~take(s[1], xp.argmin(s[0])), charge_leader, state)
    best = xp.argmin(risks).astype(np.int32)
    return best, Reweighed(*take(rows, best))


def _risks(pilots: Pilots, budget: Budget, on_lattice: bool) -> Float[Array, " methods"]:
    table, size = pilots.standings, budget.pilot_size
    variances = budget.length * table.forecast.likely if on_lattice else table.variance
    rounding = epsilon() * (1 + xp.stack([real(m.log_narrowing()) for m in pilots.methods]))
    risks = xp.fmin(table.risks(variances, size) + float(budget.final) * rounding**2, 1e30)
    # A pilot that saw next to nothing, or a NaN, wins only if all did.
    unfit = real(table.saw_little(size)) + real(table.ess == 0) + real(table.broken)
    unfit = xp.where(table.runs > 0, unfit, 4.0)
    return xp.where(unfit == unfit.min(), risks, np.inf)
