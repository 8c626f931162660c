"""Pilot runs: short runs of the candidates, which refine them and show which to select.

A run of 2^k points of a shifted lattice (Cranley and Patterson, 1976) is 2 shifted lattices of half
the size, 4 of a quarter, and so on. So the means of its blocks show the error at several sizes,
which predicts that of the final run. A pilot's points are left out of the estimate, so no choice
that is made here can bias it.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._core.arrays import cond, put, put_row, take, while_loop, xp
from .._core.numerics import clip, divide, epsilon, log_abs, matmul, real
from .._core.threefry import Words
from ..distributions.spline import Spline
from ..distributions.weights import truncated_weights
from ..engine.evaluator import Evaluator, Observed, Sample, relative_variance
from ..results.summary import LEAST_HITS
from ..samplers.lattice import Lattices, shifted_lattices
from .adapted import Chosen
from .budget import PILOTS_IN_BUDGET, Budget
from .methods.base import PROGRESS, AbstractMethod, Candidate, Target
from .methods.vegas import Plain
from .population import Population

_BLOCKS = 32  # of each pilot, whose means show its error at several sizes
_REWEIGHTED_FOR_A_PILOT = 1024  # of its points, at which a leader's density is evaluated
FAST_TO_DIM = 5  # in so few dimensions, a long lattice may converge much faster than a short one
_LONGEST_LATTICE = 4  # the most pilots that continue one lattice

# Predicting a long lattice's error from how a short one converges

_RATE_NOISE = 1.2  # about the noise in a rate of convergence that four sizes show
_PERSISTENCE = 0.75  # the share of its gain on independent points that a lattice is sure to keep
_SURE_GAIN = 3.0  # in log variance. A smaller one is mostly noise
_FASTEST_RATE = 12  # of the variance, as a power of n. Rounding comes first


_COUNTS = np.array([2, 4, 8, 16, 32])
_JOINED = np.array([1, 1, 2, 2, 4])  # how many of so many pilots make a whole lattice


class Prediction(NamedTuple):
    """Variances of one lattice's mean, as seen and as predicted."""

    observed: Float[Array, " columns"]  # at a quarter of the points so far
    likely: Float[Array, " columns"]  # at the final length
    hoped: Float[Array, " columns"]  # the same, if the latest rate is no fluke


def _contrasts(joined: int) -> np.ndarray:
    """For each count of blocks, the deviations of their means from the mean of all."""
    used = joined * _BLOCKS
    parts = [np.repeat(np.eye(k) - 1 / k, used // k, axis=0) * k / used for k in _COUNTS]
    return np.pad(np.hstack(parts), ((0, _LONGEST_LATTICE * _BLOCKS - used), (0, 0)))


_CONTRASTS = np.stack([_contrasts(joined) for joined in _JOINED])
# The logarithm of a variance from two values is too low on average, so that one is doubled.
_POOLING = np.repeat(np.diag((1 + (_COUNTS == 2)) / (_COUNTS - 1)), _COUNTS, axis=0)


def _predict(
    means: Float[Array, "columns blocks"],
    variance: Float[Array, " columns"],
    pilots: Int[Array, ""],
    size: int,
    length: int,
) -> Prediction:
    """Predict the variance of a lattice of this `length`.

    It goes by the block `means` of so many `pilots` of this `size`, and one point's `variance`.
    """
    deviations = matmul(means - means[:, :1], take(real(_CONTRASTS), pilots))
    variances = matmul(deviations**2, real(_POOLING)) + epsilon() ** 2
    logs, log_variance = xp.log(variances), xp.log(variance + epsilon() ** 2)

    def extrapolate(levels: slice, doubt: float) -> Array:
        counts = np.log(_COUNTS[levels])
        offsets, level = counts - counts.mean(), logs[:, levels].mean(axis=1)
        log_size = take(real(np.log(size * _JOINED) - counts.mean()), pilots)
        latest = matmul(logs[:, levels], real(offsets / (offsets @ offsets)))
        overall = 1 + _PERSISTENCE * ((log_variance - level) / log_size - 1)
        rate = clip(xp.maximum(overall, latest - doubt), 1, _FASTEST_RATE)
        # A small gain on independent points is mostly noise, so it counts for less.
        gain = log_variance - level - log_size + (rate - 1) * (math.log(length) - log_size)
        return xp.exp(log_variance - gain**3 / (gain**2 + _SURE_GAIN**2)) / float(length)

    likely = extrapolate(np.s_[1:], _RATE_NOISE)
    return Prediction(variances[:, 1], likely, xp.minimum(likely, extrapolate(np.s_[:-1], 0)))


# Running the pilots

_AT_ROUNDING = 4  # epsilons
_STALLS = 2  # pilots without progress, before a spline is left as it is
_WITHIN_REACH = 200  # one more pilot seldom cuts a risk by more
_STILL_TO_GAIN = 30  # in risk, for a spline that is improving
_CROSS_CHECKS = 3  # the first methods run even if one is exact, in case it has missed a mode
_SURELY_BELOW = 4  # standard errors, for one method's estimate to show that another missed mass
_ESTIMATE_ROUNDING = 64  # epsilons, by which two exact methods may still differ


class PilotResults(NamedTuple):
    """A row for each method's last lattice. Variances are in squares of each column's unit."""

    log_unit: Float[Array, "*methods columns"]
    variance: Float[Array, "*methods columns"]  # of one point
    means: Float[Array, "*methods columns blocks"]
    prediction: Prediction
    log_largest: Float[Array, "*methods"]
    ess: Float[Array, "*methods"]
    broken: Bool[Array, "*methods"]
    runs: Int[Array, "*methods"]
    stalls: Int[Array, "*methods"]  # runs that were little better than the one before
    parts: Int[Array, "*methods"]  # runs that the last lattice is made of

    @staticmethod
    def blank(methods: int, columns: int) -> "PilotResults":
        row, number = real(np.zeros((methods, columns))), real(np.zeros(methods))
        means = real(np.zeros((*row.shape, _LONGEST_LATTICE * _BLOCKS)))
        counts = [number.astype(np.int32)] * 3
        unknown = Prediction(row, row, row)
        return PilotResults(row - np.inf, row, means, unknown, number, number, number > 0, *counts)

    def row(self, method: Int[Array, ""]) -> "PilotResults":
        return jax.tree.map(lambda field: take(field, method), self)

    def after(self, observed: Observed, part: Array, budget: Budget) -> "PilotResults":
        """One method's row, after a pilot that was this `part` of its lattice."""
        values, size, goes_on = observed.values, budget.pilot_size, part > 0
        variance = values.var(axis=1)
        earlier = self.means * xp.exp(xp.fmin(self.log_unit - observed.log_unit, 20))[:, None]
        is_new = np.arange(_LONGEST_LATTICE * _BLOCKS, dtype=np.int32)[None] // _BLOCKS >= part
        means = values.reshape(len(values), min(_BLOCKS, size), -1).mean(axis=2)
        means = xp.tile(xp.repeat(means, max(_BLOCKS // size, 1), 1), (1, _LONGEST_LATTICE))
        means = xp.where(is_new, means, earlier)
        stalled = (self.runs > 0) & (variance.sum() >= PROGRESS * self.variance.sum())
        return PilotResults(
            log_unit=observed.log_unit,
            variance=variance,
            means=means,
            prediction=_predict(means, variance, part + 1, size, budget.length),
            log_largest=xp.maximum(observed.log_size.max(), xp.where(goes_on, self.log_largest, 0)),
            ess=divide(size * observed.seen, observed.squares.mean()),
            broken=observed.broken.any() | (self.broken & goes_on),
            runs=self.runs + 1,
            stalls=self.stalls + stalled.astype(np.int32),
            parts=part + 1,
        )

    def saw_little(self, size: int) -> Bool[Array, " methods"]:
        return self.ess < min(LEAST_HITS, size / 4)

    def at_rounding(self) -> Bool[Array, " methods"]:
        return (self.prediction.observed < (_AT_ROUNDING * epsilon()) ** 2).all(axis=1) & (
            self.ess > 0
        )

    def risks(self, variances: Float[Array, "methods columns"], size: int) -> Array:
        """Squared relative errors times the number of points, if those were the `variances`."""
        top = self.log_unit.max(axis=0, keepdims=True)
        top = xp.where(top > -np.inf, top, 0.0)
        unit = xp.exp(self.log_unit - top)
        # A method whose estimate is surely below another's has missed something.
        margin = _SURELY_BELOW * xp.sqrt(self.variance / size) + _ESTIMATE_ROUNDING * epsilon() * (
            1 + xp.abs(top)
        )
        least = xp.where(self.ess[:, None] > 2, unit * xp.exp(-margin - margin**2 / 4), 0.0)
        shortfall = least.max(axis=0, keepdims=True) - unit * (1 + margin)
        risks = (variances + size * xp.maximum(shortfall, 0) ** 2).sum(axis=1)
        risks = xp.where(self.saw_little(size), xp.maximum(risks, size / LEAST_HITS), risks)
        return xp.where(self.runs > 0, xp.fmin(risks, 1e30), 1e30)


Room = Callable[[PilotResults], Array]  # from the leader's row, the evaluations for all pilots


class Pilots(NamedTuple):
    """The candidates as refined so far, and what their pilots have shown."""

    methods: tuple[AbstractMethod, ...]
    owed: Int[Array, " methods"]  # pilots that each gets whatever they show
    is_final: Bool[Array, " methods"]  # whether a spline is not to be refined
    samples: Sample  # a row of points from each one's latest pilot
    results: PilotResults
    history: Float[Array, " pilots"]  # relative variances. The last fills the turns left over
    lattices: Lattices  # one for each candidate, and then one for each turn

    @staticmethod
    def of(candidates: list[Candidate], target: Target, words: Words, budget: Budget) -> "Pilots":
        """Before any has run. The first candidate runs if none is promising."""
        methods, promising, is_final = zip(*candidates, strict=True)
        is_first = (np.arange(len(methods)) == 0) & ~xp.stack(promising).any()
        owed = xp.where(xp.stack(promising) | is_first, np.int32(1) + _have_splines(methods), 0)
        results = PilotResults.blank(len(methods), target.evaluator.columns)
        first = Sample(target.z, log_abs(target.weights), 0 * target.weights, results.log_unit[0])
        samples = Sample(*(xp.broadcast_to(rows, (len(methods), *rows.shape)) for rows in first))
        history = real(np.zeros(budget.left // budget.pilot_size))
        lattices = shifted_lattices(words, target.dim, len(methods) + PILOTS_IN_BUDGET + 1, 0)
        return Pilots(methods, owed, xp.stack(is_final), samples, results, history, lattices)

    def with_candidate(self, method: AbstractMethod, is_alone: Bool[Array, ""]) -> "Pilots":
        """With a late candidate, which has not run. If it `is_alone`, no other counts as run."""
        extended = lambda rows, new: jax.tree.map(lambda *r: xp.concatenate(r), rows, new)
        no_sample = Sample(*(rows[:1] for rows in self.samples))
        no_sample = no_sample._replace(log_unit=no_sample.log_unit - np.inf)
        results = self.results._replace(runs=xp.where(is_alone, 0, self.results.runs))
        return self._replace(
            methods=(*self.methods, method),
            owed=xp.pad(self.owed, (0, 1)),
            is_final=xp.pad(self.is_final, (0, 1)),
            samples=extended(self.samples, no_sample),
            results=extended(results, PilotResults.blank(1, results.log_unit.shape[1])),
        )

    def sample(self, index: Array | int) -> Sample:
        return Sample(*(take(rows, index) for rows in self.samples))

    def points(self) -> Sample:
        """Some of each row as one sample, in which each pilot is a round."""
        few = (rows[..., :_REWEIGHTED_FOR_A_PILOT] for rows in self.samples[:3])
        z, log_weights, log_ratio = (xp.moveaxis(rows, 0, -2) for rows in few)
        flat = z.reshape(len(z), -1), log_weights.ravel(), log_ratio.ravel()
        return Sample(*flat, self.samples.log_unit)

    @property
    def is_plain(self) -> Bool[np.ndarray, " methods"]:
        return np.array([isinstance(method, Plain) for method in self.methods])

    @property
    def runs(self) -> Int[Array, ""]:
        return self.results.runs.sum(dtype=np.int32)


def run_pilots(evaluator: Evaluator, pilots: Pilots, budget: Budget, room: Room) -> Pilots:
    """Run pilots until the budget is spent, or no method can still improve.

    Each promising candidate has its turn. The rest go to those that may yet win: they refine a map
    for as long as it improves, or else lengthen a lattice to see its rate of convergence better.
    """

    def run_one(state: tuple[Array, Pilots]) -> tuple[Array, Pilots]:
        pilots = run_pilot(evaluator, *state, budget)
        return _next(pilots, budget, room), pilots

    owed = lambda: xp.argmax(pilots.owed > 0).astype(np.int32)
    first = cond(pilots.runs == 0, owed, lambda: _next(pilots, budget, room))
    return while_loop(lambda state: state[0] >= 0, run_one, (first, pilots))[1]


def run_pilot(evaluator: Evaluator, index: Array, pilots: Pilots, budget: Budget) -> Pilots:
    """Run one pilot of this candidate."""
    size, count = budget.pilot_size, len(pilots.methods)
    has_spline = _have_splines(pilots.methods)
    learns = np.array([method.learns for method in pilots.methods])
    turn, row = pilots.runs, pilots.results.row(index)
    relearns = take(learns, index) & (row.stalls == 0)
    methods = tuple(
        _refitted(relearns & (index == i), method, pilots.sample(i)) if learns[i] else method
        for i, method in enumerate(pilots.methods)
    )

    # A map that changes starts a new lattice, and any other goes on with its own.
    part = xp.where(relearns | take(has_spline, index), 0, row.parts)
    shift = xp.where(take(has_spline, index), count + turn, index)
    chosen = Chosen(methods, index)
    u = pilots.lattices.block(shift, part, size, chosen.periodization)
    numbers = chosen.warp(u)
    z, log_ratio = numbers.in_probit(), numbers.log_density
    assert log_ratio is not None
    observed = evaluator.observe_in_probit(z, log_ratio)

    def refine(spline: Spline) -> tuple[AbstractMethod, ...]:
        better = _either(take(pilots.is_final, index), spline, spline.refined(u, observed.sizes))
        return tuple(_with_spline(m, better, index == i) for i, m in enumerate(methods))

    kept = np.s_[..., : pilots.samples.z.shape[2]]
    sample = Sample(z[kept], observed.log_size[kept], log_ratio[kept], observed.log_unit)
    renewed = lambda all, one: put_row(all, index, one)
    row = row.after(observed, part, budget)
    is_later = np.arange(len(pilots.history), dtype=np.int32) >= turn
    return pilots._replace(
        methods=chosen.with_spline(refine, methods),
        samples=jax.tree.map(renewed, pilots.samples, sample),
        results=jax.tree.map(renewed, pilots.results, row),
        history=xp.where(is_later, relative_variance(observed, size), pilots.history),
    )


def _have_splines(methods: tuple[AbstractMethod, ...]) -> np.ndarray:
    return np.array([method.spline is not None for method in methods])


def _next(pilots: Pilots, budget: Budget, room: Room) -> Int[Array, ""]:
    """The candidate to run next, or -1."""
    table, has_spline = pilots.results, _have_splines(pilots.methods)
    _, likely, hoped = table.prediction
    likely, hoped = (table.risks(budget.length * v, budget.pilot_size) for v in (likely, hoped))
    hoped = xp.where(has_spline & (table.stalls == 0), hoped / _STILL_TO_GAIN, hoped)
    unfinished = xp.where(has_spline, table.stalls < _STALLS, table.parts < _LONGEST_LATTICE)
    unfinished &= (table.runs > 0) & (hoped <= _WITHIN_REACH * likely.min()) & ~table.at_rounding()
    hopeful = xp.where(unfinished.any(), xp.argmin(xp.where(unfinished, hoped, np.inf)), -1)
    # Three parts are no lattice, so a fourth follows.
    waiting = (table.runs < pilots.owed) | (table.parts == _LONGEST_LATTICE - 1)
    turns = 2 * table.runs + np.array([method.waits for method in pilots.methods], np.int32)
    longest_waiting = xp.argmin(xp.where(waiting, turns, 2 * PILOTS_IN_BUDGET))
    index, leader = xp.where(waiting.any(), longest_waiting, hopeful), xp.argmin(likely)
    is_exact = take(table.at_rounding(), leader) & (pilots.runs >= _CROSS_CHECKS)
    has_room = (pilots.runs + 1) * budget.pilot_size <= room(table.row(leader))
    return xp.where(has_room & ~is_exact, index, -1).astype(np.int32)


def _refitted(now: Array, method: AbstractMethod, sample: Sample) -> AbstractMethod:
    refit = lambda: method.refit(sample.z, truncated_weights(sample.log_weights))
    return cond(now, refit, lambda: method)


def _either(condition: Array, new: Any, old: Any) -> Any:
    return jax.tree.map(functools.partial(xp.where, condition), new, old)


def _with_spline(method: AbstractMethod, spline: Spline, condition: Array) -> AbstractMethod:
    if method.spline is None:
        return method
    return dataclasses.replace(method, spline=_either(condition, spline, method.spline))


# Selecting a method, by its pilots and by how it would weigh the points that others found

_MOST_REWEIGHTED = 8192  # points of the population, at which a leader's density is evaluated
LOG_OUTWEIGHS = 1.0  # a point this far above a run's largest log weight lies where it did not go
LOG_FAR_OUTWEIGHS = 4.0  # and a peak this far above it lies in a mode that the run did not see

# After short pilots the best of several predictions is often so much too low, by chance. A rival
# must beat the base by that, if the base's own relative variance is low.
_SHORT_PILOT, _PLAIN_FAVOUR, _EVEN_VARIANCE = 256, 2.0, 7.0
POOR_RISK = 10.0  # a relative variance, above which tempering is likely to pay for itself


class Coverage(NamedTuple):
    """How a proposal covers known points: their shares of the integral, and its log weights.

    The points come in samples, each of which estimates the whole integral. A part that the proposal
    lacks may be one that only a single sample could see, so that which shows the most counts.
    """

    z: Float[Array, "dim n"]
    is_in: Bool[Array, "samples n"]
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

    def charge(self, log_largest: Float[Array, ""], final: int, is_mode: Array) -> Float[Array, ""]:
        """The variance from points that would outweigh everything in a pilot.

        Where the final run will never go, the loss is the mass itself and no more.
        """
        is_missed = self.is_in & self.missed(log_largest)[None]
        overlooked = xp.where(is_missed, self.masses[None], 0.0)
        most = math.log(final) + xp.log(overlooked.sum(axis=1, keepdims=True))
        variances = (overlooked * xp.exp(xp.minimum(self.log_weights[None], most))).sum(axis=1)
        at_peaks = xp.where(self.far_peaks(log_largest), self.peak_masses, 0.0)
        in_modes = xp.maximum(at_peaks.max(initial=0), (at_peaks * real(is_mode)).sum())
        return variances.max() + float(final) * in_modes**2


class Selection(NamedTuple):
    best: Int[Array, ""]
    risk: Float[Array, ""]  # its squared relative error, times the final run's points
    coverage: Coverage


def select(pilots: Pilots, population: Population, budget: Budget, on_lattice: bool) -> Selection:
    """The candidate with the least risk in the final run.

    A risk is a predicted squared error. The leader's is raised for any known mass that it would
    overlook, until the leader is one that has been charged already.
    """
    methods, table = pilots.methods, pilots.results
    every = max(len(population.weights) // _MOST_REWEIGHTED, 1)
    z, _, log_weights, log_ratio, _ = (a[..., ::every] for a in population.points)
    own, tested = Sample(z, log_weights, log_ratio, population.record.log_unit), pilots.points()
    hints = population.hinted and population.hinted.sample
    samples = [own, tested, *population.others, *filter(None, [hints])]
    sizes = [len(sample.log_ratio) for sample in samples]
    sizes[1:2] = [sizes[1] // len(methods)] * len(methods)
    is_in = np.repeat(np.eye(len(sizes), dtype=bool), sizes, axis=1)
    peaks = population.peaks
    z = xp.concatenate([*(sample.z for sample in samples), peaks.z], axis=1)
    count = z.shape[1] - len(peaks.height)
    # In many dimensions, the very top of a mode may outweigh all the points of a good fit to it.
    is_covered = xp.pad(population.summits.is_covered, (count, 0))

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
            size = len(logs) // len(methods) if sample is tested else len(logs)
            masses.append(xp.where(log_unit.max() > -np.inf, xp.exp(logs) / size, 0.0))
            values.append(logs + log_ratio)
        log_unit = take(table.log_unit, index).max()
        masses.append(xp.exp(xp.fmin(peaks.log_masses - log_unit, 0)) * real(peaks.arrived))
        values.append(peaks.height + (peaks.z**2).sum(axis=0) / 2 - log_unit)
        chosen, heights = Chosen(methods, index), xp.concatenate(values)
        is_own = is_covered & chosen.trait(lambda method: method.is_on_modes)
        log_weights = xp.where(is_own, -np.inf, heights - chosen.log_ratio_in_probit(z))
        return xp.stack([heights, xp.concatenate(masses), log_weights])

    as_coverage = lambda rows: Coverage(z[:, :count], is_in, *rows[:, :count], *rows[:, count:])

    def charge_leader(state: tuple) -> tuple:
        risks, charged, rows = state
        row = masses_and_weights(index := xp.argmin(risks).astype(np.int32))
        risk = take(risks, index) + as_coverage(row).charge(
            take(table.log_largest, index), budget.final, population.summits.is_mode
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
    if on_lattice and size <= _SHORT_PILOT:
        is_favoured = pilots.is_plain[:, None] & (table.variance < _EVEN_VARIANCE)
        variances = xp.where(is_favoured, variances / _PLAIN_FAVOUR, variances)
    rounding = epsilon() * (1 + xp.stack([real(m.log_narrowing()) for m in pilots.methods]))
    risks = xp.fmin(table.risks(variances, size) + float(budget.final) * rounding**2, 1e30)
    # A pilot that saw next to nothing wins only if all did.
    # That of the design points is excused, since the others may see much of only a few ways in.
    is_excused = np.array([method.reads_design_points for method in pilots.methods])
    unfit = real(table.saw_little(size) & ~(is_excused & (table.ess > 0))) + real(table.ess == 0)
    unfit = xp.where(table.runs > 0, unfit, 4.0)
    return xp.where(unfit == unfit.min(), risks, np.inf)
