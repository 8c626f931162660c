"""Pilot runs: short runs of the candidates, which refine them and measure how they converge.

Their points are left out of the estimate, so no choice that is made here can bias it.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from ..._core.arrays import cond, put, take, while_loop, xp
from ..._core.numerics import log_abs, real
from ..._core.threefry import Words
from ...distributions.spline import Spline
from ...distributions.weights import truncated_weights
from ...problem.observe import Sample, columns, observe_in_probit, relative_variance
from ...problem.problem import Problem
from ...samplers.lattice import shifted_lattices
from ..adapted import Adapted
from ..budget import Budget
from ..constants import (
    CROSS_CHECKS,
    LONGEST_LATTICE,
    PILOTS_IN_BUDGET,
    STALLS,
    STILL_TO_GAIN,
    WITHIN_REACH,
)
from ..methods.base import AbstractMethod, Candidate
from ..methods.target import Target
from .results import PilotResults

Reserve = Callable[[PilotResults], Array | int]  # from the leader's row, the pilots to leave unused


class Pilots(NamedTuple):
    """The candidates as refined so far, and what their pilots have shown."""

    methods: tuple[AbstractMethod, ...]
    owed: Int[Array, " methods"]  # pilots that each gets whatever they show
    samples: tuple[Sample | None, ...]  # the latest of each method that learns, or tests the others
    results: PilotResults
    history: Float[Array, " pilots"]  # relative variances. The last fills the turns left over

    @staticmethod
    def of(
        problem: Problem, candidates: list[Candidate], target: Target, budget: Budget
    ) -> "Pilots":
        """Before any has run. The first candidate runs even if none is promising."""
        methods, promising = zip(*candidates, strict=True)
        is_first = np.arange(len(methods)) == 0
        owed = xp.where(xp.stack(promising) | is_first, np.int32(1) + _have_splines(methods), 0)
        results = PilotResults.blank(len(methods), columns(problem))
        first = Sample(target.z, log_abs(target.weights), 0 * target.weights, results.log_unit[0])
        samples = tuple(first if m.learns or m.reads_design_points else None for m in methods)
        return Pilots(methods, owed, samples, results, real(np.zeros(budget.pilots)))

    def with_candidate(self, method: AbstractMethod, sample: Sample) -> "Pilots":
        """With a late candidate, and points that every candidate ought to cover."""
        blank = PilotResults.blank(1, self.results.log_unit.shape[1])
        results = jax.tree.map(lambda *rows: np.concatenate(rows), self.results, blank)
        owed = np.append(self.owed, np.int32(0))
        return Pilots((*self.methods, method), owed, (*self.samples, sample), results, self.history)

    @property
    def runs(self) -> Int[Array, ""]:
        return self.results.runs.sum(dtype=np.int32)


def run_pilots(
    problem: Problem, pilots: Pilots, words: Words, budget: Budget, reserve: Reserve
) -> Pilots:
    """Run pilots until the budget is spent, or no method can still improve.

    Each promising candidate has its turn. The rest go to those that may yet win: they refine a map
    for as long as it improves, or else lengthen a lattice to see its rate of convergence better.
    """

    def run_one(state: tuple[Array, Pilots]) -> tuple[Array, Pilots]:
        pilots = run_pilot(problem, *state, words, budget)
        return _next(pilots, budget, reserve), pilots

    first = cond(pilots.runs == 0, lambda: np.int32(0), lambda: _next(pilots, budget, reserve))
    return while_loop(lambda state: state[0] >= 0, run_one, (first, pilots))[1]


def run_pilot(
    problem: Problem, index: Array, pilots: Pilots, words: Words, budget: Budget
) -> Pilots:
    """Run one pilot of this candidate."""
    size, count = budget.pilot_size, len(pilots.methods)
    lattices = shifted_lattices(words, problem.dim, count + budget.pilots, 0)
    has_spline = _have_splines(pilots.methods)
    learns = np.array([method.learns for method in pilots.methods])
    turn, row = pilots.runs, pilots.results.row(index)
    relearns = take(learns, index) & (row.stalls == 0)
    is_learner = [relearns & (index == i) for i in range(count)]
    methods = tuple(map(_refitted, is_learner, pilots.methods, pilots.samples))

    # A map that changes starts a new lattice, and any other goes on with its own.
    part = xp.where(relearns | take(has_spline, index), 0, row.parts)
    shift = xp.where(take(has_spline, index), count + turn, index)
    proposal = Adapted(problem.source, methods, index, index)
    u = dataclasses.replace(lattices, map=proposal.periodization).block(shift, part, size)
    z, log_ratio = proposal.draw_in_probit(u)
    observed = observe_in_probit(problem, z, log_ratio)

    def refine(spline: Spline) -> tuple[AbstractMethod, ...]:
        better = spline.refined(u, observed.sizes)
        return tuple(_with_spline(m, better, index == i) for i, m in enumerate(methods))

    def renewed(now: Array, old: Sample | None) -> Sample | None:
        if old is None:
            return None
        few = (rows[..., : len(old.log_ratio)] for rows in (z, observed.log_size, log_ratio))
        return _either(now, Sample(*few, observed.log_unit), old)  # type: ignore[call-arg]

    is_renewed = [
        index == i if m.reads_design_points else is_learner[i] for i, m in enumerate(methods)
    ]
    row = row.after(observed, part, budget)
    is_later = np.arange(len(pilots.history), dtype=np.int32) >= turn
    return pilots._replace(
        methods=proposal.with_spline(refine, methods),
        samples=tuple(map(renewed, is_renewed, pilots.samples)),
        results=jax.tree.map(lambda all, one: put(all, index, one), pilots.results, row),
        history=xp.where(is_later, relative_variance(observed, size), pilots.history),
    )


def _have_splines(methods: tuple[AbstractMethod, ...]) -> np.ndarray:
    return np.array([method.spline is not None for method in methods])


def _next(pilots: Pilots, budget: Budget, reserve: Reserve) -> Int[Array, ""]:
    """The candidate to run next, or -1."""
    table, has_spline = pilots.results, _have_splines(pilots.methods)
    _, likely, hoped = table.prediction
    likely, hoped = (table.risks(budget.length * v, budget.pilot_size) for v in (likely, hoped))
    hoped = xp.where(has_spline & (table.stalls == 0), hoped / STILL_TO_GAIN, hoped)
    unfinished = xp.where(has_spline, table.stalls < STALLS, table.parts < LONGEST_LATTICE)
    unfinished &= (table.runs > 0) & (hoped <= WITHIN_REACH * likely.min()) & ~table.at_rounding()
    hopeful = xp.where(unfinished.any(), xp.argmin(xp.where(unfinished, hoped, np.inf)), -1)
    # Three parts are no lattice, so a fourth follows.
    waiting = (table.runs < pilots.owed) | (table.parts == LONGEST_LATTICE - 1)
    longest_waiting = xp.argmin(xp.where(waiting, table.runs, PILOTS_IN_BUDGET))
    index, leader = xp.where(waiting.any(), longest_waiting, hopeful), xp.argmin(likely)
    is_exact = take(table.at_rounding(), leader) & (pilots.runs >= CROSS_CHECKS)
    has_room = pilots.runs < budget.pilots - reserve(table.row(leader))
    return xp.where(has_room & ~is_exact, index, -1).astype(np.int32)


def _refitted(now: Array, method: AbstractMethod, sample: Sample | None) -> AbstractMethod:
    if sample is None or not method.learns:
        return method
    refit = lambda: method.refit(sample.z, truncated_weights(sample.log_weights))
    return cond(now, refit, lambda: method)


def _either(condition: Array, new: Any, old: Any) -> Any:
    return jax.tree.map(functools.partial(xp.where, condition), new, old)


def _with_spline(method: AbstractMethod, spline: Spline, condition: Array) -> AbstractMethod:
    if method.spline is None:
        return method
    return dataclasses.replace(method, spline=_either(condition, spline, method.spline))
