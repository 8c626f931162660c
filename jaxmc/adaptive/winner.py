"""Picking a method, by its pilot and by how it would weigh the points that were explored."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from .._arrays import put, take, while_loop, xp
from .._numerics import epsilon, real
from ..problem.problem import Problem
from .adapted import Adapted
from .budget import Budget
from .explore import Explored
from .pilots import Methods, Pilots


class Reweighed(NamedTuple):
    """Explored points: their shares of the integral, and their log weights under a proposal."""

    masses: Float[Array, " n"]
    log_weights: Float[Array, " n"]

    def share_above(self, weight: Float[Array, ""]) -> Float[Array, ""]:
        """The share of the integral that a run has missed, if this was its largest weight."""
        return xp.where(self.log_weights > xp.log(weight) + 1, self.masses, 0.0).sum()

    def charge(self, log_largest: Float[Array, ""], final: int) -> Float[Array, ""]:
        """The variance from points that would outweigh everything in a pilot.

        Where the final run will never go, the loss is the mass itself and no more.
        """
        overlooked = xp.where(self.log_weights > log_largest + 1, self.masses, 0.0)
        most = math.log(final) + xp.log(overlooked.sum())
        return (overlooked * xp.exp(xp.minimum(self.log_weights, most))).sum()


def winner(
    problem: Problem, methods: Methods, pilots: Pilots, explored: Explored, budget: Budget
) -> tuple[Int[Array, ""], Reweighed]:
    """The method with the least risk in the final run, and how it would weigh the points."""
    every = max(len(explored.weights) // 8192, 1)
    z, _, log_weights, log_ratio, _ = (a[..., ::every] for a in explored.points)
    masses = xp.exp(log_weights) / len(log_weights)
    # A pilot that saw next to nothing, or a NaN, wins only if all did.
    unfit = real(pilots.saw_little(budget.pilot_size)) + real(pilots.ess == 0) + real(pilots.broken)
    unfit = xp.where(pilots.runs > 0, unfit, 4.0)
    rounding = epsilon() * (1 + xp.stack([real(method.log_narrowing()) for method in methods]))
    risks = pilots.risks(budget) + float(budget.final) * rounding**2
    risks = xp.where(unfit == unfit.min(), xp.fmin(risks, 1e30), np.inf)
    risks = xp.where(explored.found | (pilots.ess > 0).any(), risks, real(np.arange(len(risks))))

    def charge_leader(state: tuple) -> tuple:
        risks, charged, rows = state
        index = xp.argmin(risks).astype(np.int32)
        log_theirs = Adapted(problem.source, methods, index).log_ratio_in_probit(z)
        # Exploring may have seen only a small part of what this method's pilot did.
        share = xp.fmin((explored.log_unit - take(pilots.log_unit, index)).max(), 0)
        row = Reweighed(masses * xp.exp(share), log_weights + share + log_ratio - log_theirs)
        risk = take(risks, index) + row.charge(take(pilots.log_largest, index), budget.final)
        return (
            put(risks, index, xp.fmin(risk, 1e30)),
            put(charged, index, True),
            put(rows, index, xp.stack(row)),
        )

    state = (risks, np.zeros(len(methods), bool), real(np.zeros((len(methods), 2, len(masses)))))
    risks, _, rows = while_loop(lambda s: ~take(s[1], xp.argmin(s[0])), charge_leader, state)
    best = xp.argmin(risks).astype(np.int32)
    return best, Reweighed(*take(rows, best))
