"""Short runs of the methods, which refine them and measure how they converge."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._arrays import cond, put, take, while_loop, xp
from .._numerics import divide, epsilon, real
from .._threefry import Words
from ..distributions.spline import Spline
from ..problem.observe import Observed, columns, observe_in_probit, relative_variance
from ..problem.problem import Problem
from ..report.summary import LEAST_HITS
from ..samplers.lattice import shifted_lattices
from . import fit_spline
from .adapted import Adapted
from .budget import Budget
from .explore import tamed
from .methods import AbstractMethod
from .rates import BLOCKS, LONGEST, Forecast, forecast
from .survey import Survey

Methods = tuple[AbstractMethod, ...]

_WITHIN_REACH = 200  # one more pilot seldom cuts a risk by more
_ROUNDING = 4  # epsilons
_PROGRESS = 0.9  # a spline is refined while each step leaves at most this share of the variance


class Pilots(NamedTuple):
    """Each method's last lattice. Variances are in squares of each column's unit."""

    log_unit: Float[Array, "methods columns"]
    variance: Float[Array, "methods columns"]  # of one point
    means: Float[Array, "methods columns blocks"]
    forecast: Forecast
    log_largest: Float[Array, " methods"]
    ess: Float[Array, " methods"]
    broken: Bool[Array, " methods"]
    runs: Int[Array, " methods"]
    stalls: Int[Array, " methods"]  # runs that were little better than the one before
    parts: Int[Array, " methods"]  # runs that the last lattice is made of

    def saw_little(self, size: int) -> Bool[Array, " methods"]:
        return self.ess < min(LEAST_HITS, size / 4)

    def risks(self, budget: Budget, hopeful: bool = False) -> Float[Array, " methods"]:
        """Each method's squared error times its number of points, relative to the integral."""
        size, top = budget.pilot_size, self.log_unit.max(axis=0, keepdims=True)
        unit = xp.exp(self.log_unit - xp.where(top > -np.inf, top, 0.0))
        # A method whose estimate is surely below another's has missed something.
        margin = 4 * unit * xp.sqrt(self.variance / size) + 64 * epsilon() * (1 + xp.abs(top))
        shortfall = (unit - margin).max(axis=0, keepdims=True) - (unit + margin)
        foretold = budget.length * (self.forecast.hoped if hopeful else self.forecast.likely)
        risks = (foretold + size * xp.fmax(shortfall, 0) ** 2).sum(axis=1)
        return xp.where(self.runs > 0, xp.fmin(risks, 1e30), 1e30)

    def at_rounding(self) -> Bool[Array, " methods"]:
        return (self.forecast.observed < (_ROUNDING * epsilon()) ** 2).all(axis=1) & (self.ess > 0)


def run_pilots(
    problem: Problem,
    methods: Methods,
    promising: Array,
    survey: Survey,
    words: Words,
    budget: Budget,
) -> tuple[Methods, Pilots, Float[Array, " pilots"]]:
    """The refined methods, their last pilots, and every pilot's relative variance.

    Each promising method has its turn. The rest go to those that may yet win: they refine a
    map for as long as it improves, or else lengthen a lattice to see its rate better.
    """
    size, count = budget.pilot_size, len(methods)
    lattices = shifted_lattices(words, problem.dim, count + budget.pilots, 0)
    has_spline = np.array([method.spline is not None for method in methods])
    learns = np.array([method.learns for method in methods])
    owed = promising * (1 + has_spline.astype(np.int32))

    def upcoming(last: Pilots) -> Int[Array, ""]:
        """The method to run next, or -1."""
        hopes, waiting = last.risks(budget, hopeful=True), last.runs < owed
        waiting |= last.parts == LONGEST - 1
        unfinished = xp.where(has_spline, last.stalls < 2, last.parts < LONGEST) & (last.runs > 0)
        unfinished &= (hopes <= _WITHIN_REACH * last.risks(budget).min()) & ~last.at_rounding()
        ahead = xp.where(unfinished.any(), xp.argmin(xp.where(unfinished, hopes, np.inf)), -1)
        index = xp.where(waiting.any(), xp.argmax(waiting), ahead)
        return xp.where(last.runs.sum() < budget.pilots, index, -1).astype(np.int32)

    def step(state: tuple) -> tuple:
        index, sample, methods, last, history = state
        turn, before = last.runs.sum(dtype=np.int32), jax.tree.map(lambda a: take(a, index), last)
        relearn = take(learns, index) & (before.stalls == 0)
        methods = tuple(
            cond(relearn & (index == i), lambda m=m: m.refit(*sample), lambda m=m: m)
            if m.learns
            else m
            for i, m in enumerate(methods)
        )
        part = xp.where(relearn | take(has_spline, index), 0, before.parts)
        shift = xp.where(take(has_spline, index), count + turn, index)
        proposal = Adapted(problem.source, methods, index)
        u = dataclasses.replace(lattices, map=proposal.sampler.map).block(shift, part, size)
        z, log_ratio = proposal.draw_in_probit(u)
        observed = observe_in_probit(problem, z, log_ratio)
        if learns.any():
            few = len(survey.weights)
            sample = cond(
                relearn, lambda: (z[:, :few], tamed(observed.log_size[:few])), lambda: sample
            )

        def refit(spline: Spline) -> Methods:
            better = fit_spline.refit(spline, u, observed.sizes)
            return tuple(_with_spline(m, better, index == i) for i, m in enumerate(methods))

        new = _measure(observed, before, part, budget)
        last = jax.tree.map(lambda all, new: put(all, index, new), last, new)
        later = np.arange(budget.pilots, dtype=np.int32) >= turn
        history = xp.where(later, relative_variance(observed, size), history)
        return upcoming(last), sample, proposal.with_spline(refit, methods), last, history

    row, number = real(np.zeros((count, columns(problem)))), real(np.zeros(count))
    none = np.zeros(count, np.int32)
    means = real(np.zeros((*row.shape, LONGEST * BLOCKS)))
    blank = Pilots(
        row - np.inf,
        row,
        means,
        Forecast(row, row, row),
        number,
        number,
        number > 0,
        none,
        none,
        none,
    )
    state = (np.int32(0), (survey.z, survey.weights), methods, blank, real(np.zeros(budget.pilots)))
    return while_loop(lambda state: state[0] >= 0, step, state)[2:]


def _with_spline(method: AbstractMethod, spline: Spline, condition: Array) -> AbstractMethod:
    if method.spline is None:
        return method
    kept = jax.tree.map(functools.partial(xp.where, condition), spline, method.spline)
    return dataclasses.replace(method, spline=kept)


def _measure(observed: Observed, before: Pilots, part: Array, budget: Budget) -> Pilots:
    """One method's row of the table, after this `part` of its lattice."""
    values, size = observed.values, budget.pilot_size
    variance = values.var(axis=1)
    rescaled = before.means * xp.exp(xp.fmin(before.log_unit - observed.log_unit, 20))[:, None]
    is_new = np.arange(LONGEST * BLOCKS, dtype=np.int32)[None] // BLOCKS >= part
    means = xp.tile(values.reshape(len(values), BLOCKS, -1).mean(axis=2), (1, LONGEST))
    means = xp.where(is_new, means, rescaled)
    stalled = (before.runs > 0) & (variance.sum() >= _PROGRESS * before.variance.sum())
    return Pilots(
        log_unit=observed.log_unit,
        variance=variance,
        means=means,
        forecast=forecast(means, variance, part + 1, size, budget.length),
        log_largest=xp.maximum(observed.log_size.max(), xp.where(part > 0, before.log_largest, 0)),
        ess=divide(size * observed.seen, observed.squares.mean()),
        broken=observed.broken.any() | (before.broken & (part > 0)),
        runs=before.runs + 1,
        stalls=before.stalls + stalled.astype(np.int32),
        parts=part + 1,
    )
