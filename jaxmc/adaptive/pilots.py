"""Short runs of the methods, which refine them and measure how they converge."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._arrays import cond, put, take, while_loop, xp
from .._numerics import log_abs, real
from .._threefry import Words
from ..distributions.spline import Spline
from ..problem.observe import Sample, columns, observe_in_probit, relative_variance
from ..problem.problem import Problem
from ..samplers.lattice import shifted_lattices
from . import fit_spline
from .adapted import Adapted
from .budget import Budget
from .explore import tamed
from .methods import AbstractMethod
from .rates import LONGEST
from .standings import Standings
from .survey import Survey

_WITHIN_REACH = 200  # one more pilot seldom cuts a risk by more
_STILL_TO_GAIN = 30  # in risk, for a spline that is improving
_CROSS_CHECKS = 3  # the first methods run even if one is exact, in case it has missed a mode


class Pilots(NamedTuple):
    methods: tuple[AbstractMethod, ...]
    samples: tuple[Sample | None, ...]  # the latest of each method that learns
    standings: Standings
    history: Float[Array, " pilots"]  # relative variances. The last fills the turns left over


def run_pilots(
    problem: Problem,
    methods: tuple[AbstractMethod, ...],
    promising: Bool[Array, " methods"],
    survey: Survey,
    words: Words,
    budget: Budget,
    keeps_back: Callable[[Standings], Array | bool],
) -> Pilots:
    """Each promising method has its turn. The rest go to those that may yet win: they refine a
    map for as long as it improves, or else lengthen a lattice to see its rate better.

    `keeps_back` says from the leader's row whether to leave evaluations for a surrogate.
    """
    size, count, few = budget.pilot_size, len(methods), len(survey.weights)
    lattices = shifted_lattices(words, problem.dim, count + budget.pilots, 0)
    has_spline = np.array([method.spline is not None for method in methods])
    learns = np.array([method.learns for method in methods])
    owed = xp.where(promising, np.int32(1) + has_spline, 0)

    def step(state: tuple[Array, Pilots]) -> tuple[Array, Pilots]:
        index, (methods, samples, standings, history) = state
        turn, row = standings.runs.sum(dtype=np.int32), standings.row(index)
        relearns = take(learns, index) & (row.stalls == 0)
        is_learner = [relearns & (index == i) for i in range(count)]
        methods = tuple(map(_relearned, is_learner, methods, samples))

        # A map that changes starts a new lattice, and any other goes on with its own.
        afresh = relearns | take(has_spline, index)
        part = xp.where(afresh, 0, row.parts)
        shift = xp.where(take(has_spline, index), count + turn, index)
        proposal = Adapted(problem.source, methods, index, index)
        u = dataclasses.replace(lattices, map=proposal.periodization).block(shift, part, size)
        z, log_ratio = proposal.draw_in_probit(u)
        observed = observe_in_probit(problem, z, log_ratio)

        def refit(spline: Spline) -> tuple[AbstractMethod, ...]:
            better = fit_spline.refit(spline, u, observed.sizes)
            return tuple(_with_spline(m, better, index == i) for i, m in enumerate(methods))

        new = Sample(z[:, :few], observed.log_size[:few], log_ratio[:few], observed.log_unit)
        samples = tuple(
            old and _either(now, new, old) for now, old in zip(is_learner, samples, strict=True)
        )
        row = row.after(observed, part, budget)
        standings = jax.tree.map(lambda all, one: put(all, index, one), standings, row)
        is_later = np.arange(budget.pilots, dtype=np.int32) >= turn
        history = xp.where(is_later, relative_variance(observed, size), history)
        pilots = Pilots(proposal.with_spline(refit, methods), samples, standings, history)
        return _upcoming(standings, owed, has_spline, budget, keeps_back), pilots

    standings = Standings.blank(count, columns(problem))
    first = Sample(survey.z, log_abs(survey.weights), 0 * survey.weights, standings.log_unit[0])
    samples = tuple(first if method.learns else None for method in methods)
    start = Pilots(methods, samples, standings, real(np.zeros(budget.pilots)))
    return while_loop(lambda state: state[0] >= 0, step, (np.int32(0), start))[1]


def _upcoming(
    table: Standings, owed: Array, has_spline: np.ndarray, budget: Budget, keeps_back: Callable
) -> Int[Array, ""]:
    """The method to run next, or -1."""
    _, likely, hoped = table.forecast
    likely, hoped = (table.risks(budget.length * v, budget.pilot_size) for v in (likely, hoped))
    hoped = xp.where(has_spline & (table.stalls == 0), hoped / _STILL_TO_GAIN, hoped)
    unfinished = xp.where(has_spline, table.stalls < 2, table.parts < LONGEST) & (table.runs > 0)
    unfinished &= (hoped <= _WITHIN_REACH * likely.min()) & ~table.at_rounding()
    ahead = xp.where(unfinished.any(), xp.argmin(xp.where(unfinished, hoped, np.inf)), -1)
    waiting = (table.runs < owed) | (table.parts == LONGEST - 1)  # three parts are no lattice
    index = xp.where(waiting.any(), xp.argmin(xp.where(waiting, table.runs, LONGEST**2)), ahead)
    is_exact = take(table.at_rounding(), xp.argmin(likely)) & (table.runs.sum() >= _CROSS_CHECKS)
    most = budget.pilots - xp.where(keeps_back(table.row(xp.argmin(likely))), budget.fitting, 0)
    return xp.where((table.runs.sum() < most) & ~is_exact, index, -1).astype(np.int32)


def _relearned(now: Array, method: AbstractMethod, sample: Sample | None) -> AbstractMethod:
    if sample is None:
        return method
    return cond(now, lambda: method.refit(sample.z, tamed(sample.log_weights)), lambda: method)


def _either(condition: Array, new: Any, old: Any) -> Any:
    return jax.tree.map(functools.partial(xp.where, condition), new, old)


def _with_spline(method: AbstractMethod, spline: Spline, condition: Array) -> AbstractMethod:
    if method.spline is None:
        return method
    return dataclasses.replace(method, spline=_either(condition, spline, method.spline))
