"""What the search chose, and the survey that it leaves with its proposal.

A survey lists places that a run ought to reach: known points and modes, and the tails and faces
that floats cannot resolve. A run's error bar and status allow for those that it did not.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from .._core.arrays import put, take, to_host, xp
from .._core.numerics import divide, epsilon, faint_exp, frozen, log_abs, matmul, real, real_dtype
from .._core.tables import top_k
from ..distributions import AbstractDistribution
from ..distributions.base import as_columns
from ..domains import Box
from ..engine.evaluator import Evaluator
from ..results.status import Fault
from ..results.summary import Summary
from ..results.survey import Kind, Places, Signature, Survey
from .adapted import Adapted
from .budget import Budget
from .methods.tempered import TemperedFit
from .pilots import LOG_FAR_OUTWEIGHS, LOG_OUTWEIGHS, Coverage, Pilots
from .population import Population, WeightedPoints
from .surrogate_fit import PROBES
from .tempering import Findings

_ASCENTS_FOR_AN_AXIS, _MANY_ASCENTS = 2, 32  # fewer could all miss a mode
_LEAST_PEAK = 1e-4  # of the mass, for one whose share is a rough guess to count
_FEWEST_TESTS = 12  # ends of ascents, to show how a tempered fit does on modes that it never saw
_ASTRAY = 0.04  # of the mass is typical, beyond where a fit leaves a thin ridge
_KNOWN = 0.1  # a surrogate's relative misfit at a peak
_LEVELS, _LEVEL_STEP = 64, 0.25  # of log weight. Hardly any run has a weight above the last


class Choice(NamedTuple):
    """The proposal that the search chose, and the evidence that it gathered."""

    proposal: Adapted
    population: Population
    pilots: Pilots
    coverage: Coverage  # by the proposal's `chosen` method
    spent: Array  # evaluations
    findings: Findings = Findings()  # of tempering

    def faults(self, budget: Budget) -> Array:
        results = self.pilots.results
        saw_little = take(results.saw_little(budget.pilot_size), self.proposal.on_lattice)
        saw_nothing = ~self.population.found & (results.ess == 0).all()
        return Fault.no_hits.when(saw_nothing) | Fault.few_hits.when(saw_little)

    def for_own_run(self, evaluator: Evaluator) -> Adapted:
        """The proposal with its survey, for the very integral that was searched."""
        return dataclasses.replace(self.proposal, survey=self.survey(evaluator, is_kept=False))

    def survey(self, evaluator: Evaluator, is_kept: bool = True) -> Survey:
        """One that `is_kept` may meet another integrand, or be loaded with less precision."""
        population, proposal, findings = self.population, self.proposal, self.findings
        places, diverges = [self._points(), self._modes()], np.False_
        base = evaluator.measure.source
        points = population.points
        is_bounded = getattr(evaluator.measure.over, "bounded", False)
        if (
            evaluator.integrand.f.output.footprint or evaluator.integrand.limit or not is_bounded
        ):  # else it is constant
            lacking, diverges = _unresolved(base, points, proposal.in_probit, real_dtype())
            places.append(lacking)
        if is_kept:
            places += _last_floats(base, points, real_dtype())
        if is_kept and real_dtype() == np.float64:
            places.append(_unresolved(base, points, proposal.in_probit, np.dtype(np.float32))[0])
            places += _last_floats(base, points, np.dtype(np.float32))
        log_scale = evaluator.measure.scale().log()
        return Survey(
            Places.joined(places),
            diverges,
            unseen=real(self._unseen()),
            unvisited=real(self._at_other_design_points()),
            in_necks=real(xp.where(self._is_tempered(), findings.resolution, 0.0)),
            log_vouching=real(self._log_vouching()),
            log_least=real(findings.log_least + log_scale),
            non_finite=population.record.non_finite,
            non_finite_point=population.record.non_finite_point,
            heaviest=population.points.x[..., xp.argmax(population.weights)],
            signature=self._signature(log_scale) if is_kept else None,
        )

    def in_missed_mode(self, log_largest: Array) -> Array:
        """The share of the integral that is lost in a mode where a run did not go."""
        modes, unseen = self._modes(), self._unseen()
        shares = modes.missed(log_largest, self.proposal.has_surrogate)
        return modes.in_modes(shares, unseen) + self._at_other_design_points()

    def _unseen(self) -> Array | float:
        """The share in modes that nothing met. A surrogate that fits every peak has those too."""
        modes, arrived = self._modes(), self.population.peaks.arrived
        knows_all = self.proposal.has_surrogate & ~(arrived & (modes.misfits > _KNOWN)).any()
        return xp.where(knows_all, 0.0, self.population.summits.unseen * self._left_by_tempering())

    def _left_by_tempering(self) -> Float[Array, ""]:
        """The part of the modes that nothing met which the winner lacks.

        A tempered fit has them all if its particles were many. Otherwise it is tested where ascents
        ended, near no mode that it could have been shown.
        """
        summits, findings, results = self.population.summits, self.findings, self.pilots.results
        is_test = findings.is_fresh & summits.peaks.is_high & ~summits.is_covered
        is_missed = self.coverage.far_peaks(take(results.log_largest, self.proposal.chosen))
        tests = real(is_test).sum()
        left = xp.where(tests >= _FEWEST_TESTS, divide(real(is_test & is_missed).sum(), tests), 1.0)
        return xp.where(self._is_tempered(), xp.where(findings.is_thorough, 0.0, left), 1.0)

    def _is_tempered(self) -> Bool[Array, ""]:
        return self.proposal.in_use.trait(lambda method: isinstance(method, TemperedFit))

    def _points(self) -> Places:
        """The known points, and apart from those the hints, which come last among them."""
        z, is_in, heights, masses, log_weights = self.coverage[:5]
        needed = log_weights - LOG_OUTWEIGHS
        # A surrogate integrates the mass that a run passes over.
        parts = [_by_level(Places.of(Kind.point, z, heights, masses, needed, misfits=0.0), is_in)]
        # What may lie further along a ridge is placed at the least covered of the points.
        last = xp.argmax(xp.where(masses > 0, xp.fmax(log_weights, -np.inf), -np.inf))[None]
        astray = xp.maximum(real(self.findings.astray), _ASTRAY * real(self.may_stray()))[None]
        parts.append(Places.of(Kind.point, z[:, last], heights[last], astray, misfits=0.0))
        if (hinted := self.population.hinted) is not None:
            count = len(hinted.left_over)
            z, heights, masses, needed = (a[..., -count:] for a in (z, heights, masses, needed))
            masses = xp.maximum(masses, real(hinted.left_over) / count)
            parts.append(
                _by_level(Places.of(Kind.hint, z, heights, masses, needed), is_in[-1:, -count:])
            )
        return Places.joined(parts)

    def _modes(self) -> Places:
        peaks, coverage, surrogate = self.population.peaks, self.coverage, self.proposal.surrogate
        log_values = peaks.height + (peaks.z**2).sum(axis=0) / 2
        is_mode = self.population.summits.is_mode
        return Places.of(
            xp.where(is_mode, Kind.mode.value, Kind.peak.value),
            peaks.z,
            coverage.peak_heights,
            xp.where(is_mode | (coverage.peak_masses > _LEAST_PEAK), coverage.peak_masses, 0.0),
            coverage.peak_log_weights - LOG_FAR_OUTWEIGHS,
            1.0 if surrogate is None else surrogate.relative_misfit(peaks.z, log_values),
        )

    def _at_other_design_points(self) -> Array | float:
        """The share of a rare event that may lie where no sample has tested the winner."""
        if (found := self.population.design_points) is None:
            return 0.0
        # A fit to one thin way in strays past the tangent planes of others, and never meets them.
        points, pilots = self.population.points, self.pilots
        is_visited = found.reached_by(points.z, points.log_weights)
        is_visited |= found.reached_by(*pilots.points()[:2])
        is_visited &= found.are_met
        for index, method in enumerate(pilots.methods):
            if method.reads_design_points:
                is_visited |= found.reached_by(*pilots.sample(index)[:2])
        is_visited |= take(pilots.is_final, self.proposal.chosen)  # it was fitted to them all
        unvisited = xp.where(is_visited, 0.0, found.masses).sum()
        is_own = self.proposal.in_use.trait(lambda method: method.reads_design_points)
        return xp.where(is_own, found.unseen, unvisited)

    def may_stray(self) -> Bool[Array, ""]:
        """Whether the winner may have left a ridge unseen."""
        variances, methods = self.pilots.results.variance[:, 0], self.proposal.methods
        strays = [method.may_stray(variances[i]) for i, method in enumerate(methods)]
        return take(xp.stack(strays), self.proposal.chosen)

    def may_be_full(self) -> Bool[Array, ""]:
        """Whether the winner is a mixture that may have had no room for more modes."""
        return self.population.is_full() & self.proposal.is_mixture

    def farthest_peak(self) -> Float[Array, ""]:
        """The greatest log weight where an ascent ended. A mixture that has room for every mode
        need not reach the low ones."""
        return self._farthest_of(self.population.peaks.is_high | ~self.proposal.is_on_modes)

    def _farthest_of(self, peaks: Bool[Array, " n"]) -> Float[Array, ""]:
        weights = self.coverage.peak_log_weights
        return xp.where(peaks & (weights > -np.inf), weights, -np.inf).max(initial=-np.inf)

    def _log_vouching(self) -> Float[Array, ""] | float:
        """A full mixture has no room for more modes. That is no fault if a run reaches the end of
        every ascent, or if particles from a broad start have looked for them. With no tempering,
        any mixture must reach the high ends, each of which may be on its way to one more mode."""
        summits, proposal, is_in_doubt = self.population.summits, self.proposal, self.may_be_full()
        if (design_points := self.population.design_points) is not None:
            is_in_doubt &= ~(design_points.masses.sum() > 0)
        is_in_doubt |= summits.is_crowded
        z, heights, *_ = summits.peaks
        are_enough = summits.ascents >= min(_ASCENTS_FOR_AN_AXIS * (len(z) - 1), _MANY_ASCENTS)
        has_ascents = (heights > -np.inf).any() & (~is_in_doubt | are_enough)
        needed = xp.where(has_ascents, self.farthest_peak(), np.inf)
        otherwise = self._farthest_of(summits.peaks.is_high & proposal.is_mixture)
        otherwise = xp.where(self.findings.has_run, -np.inf, otherwise)
        is_in_doubt &= ~self.findings.is_broad
        return xp.where(is_in_doubt, needed, otherwise) - LOG_FAR_OUTWEIGHS

    def _signature(self, log_scale: Array) -> Signature:
        """Points from across the components, in one round of the population."""
        (z, _, log_weights, log_ratio, _), units = (
            self.population.points,
            self.population.record.log_unit,
        )
        size = len(log_weights) // len(units)
        few = np.s_[..., : size : size // PROBES]
        return Signature(z[few], (log_weights + log_ratio)[few], units[0] + log_scale)


def counted(summary: Summary, spent: Array | int, reserved: int) -> Summary:
    """A final run's summary, with what a search `spent` of the evaluations `reserved` for it."""
    digits = put(summary.digits, 0, summary.digits[0] - (reserved - spent))
    return summary.adapted()._replace(digits=digits)


def _by_level(places: Places, is_in: Bool[Array, "samples places"]) -> Places:
    """Pool the places of about the same weight. The one with the largest share stands for all.

    The share at a level and above it is the most that any one sample has there.
    """
    levels = xp.where(places.log_needed > 0, xp.ceil(places.log_needed / _LEVEL_STEP), 0.0)
    is_at = xp.minimum(levels, _LEVELS - 1)[None] == real(np.arange(_LEVELS))[:, None]
    shares = xp.where(is_at, places.shares[None], 0.0)
    largest = xp.argmax(shares, axis=1)
    above = matmul(real(np.tri(_LEVELS + 1, _LEVELS, -1) == 0), matmul(shares, real(is_in.T)))
    pooled = Places(*(xp.take(rows, largest, -1) for rows in places))
    return pooled._replace(shares=xp.maximum(-xp.diff(above.max(axis=1)), 0))


# How much of an integral floats cannot reach, as the population's points show it

_LOG_ORDINARY = math.log(8)  # values up to this far above the mean lose nothing to coarse floats
_SLOWEST_DECAY = 0.8  # from one band of depth to the next, in an integral that is seen to converge
_CAPPED_DECAY = 0.9  # keeps the extrapolated sum finite
_QUICK_DECAY = 0.3  # below this, the last band has too few points to measure the decay
_SHORTFALL = 20  # a last band this far below the trend shows that the tail has ended
_LAST_SLIVER = 15 / 16  # of the depth at which floats end. Mass past it shows that a tail goes on
_MOST_SLIVERS = 40  # what lies beyond is at most so many times that mass
_DIVERGENT_SLIVER = 0.005  # of the integral, lying past it
_SENTINEL_DEPTH = 0.8  # of that at which floats end. Deeper, a slow tail's values would underflow
_WITNESSES = 8  # points that stand for what floats cannot reach
_SHALLOWEST_END = 4.0  # in depth. A NaN nearer than this is no end of floats


def _unresolved(
    base: AbstractDistribution, points: WeightedPoints, in_probit: Array, dtype: np.dtype
) -> tuple[Places, Bool[Array, ""]]:
    """The shares that floats of this type cannot resolve, and whether the integral diverges.

    `in_probit` says whether the final run's map works there, or in the coarser unit cube.
    """
    z, x, log_weights, log_ratio, finite = points
    step, tiny = float(np.finfo(dtype).eps), float(np.finfo(dtype).tiny)
    masses, heights = _masses_and_heights(log_weights, log_ratio)
    log_values = log_weights + log_ratio
    masses *= 1 - faint_exp(xp.minimum(_LOG_ORDINARY - log_values, 0))
    x, on_face = real(x.astype(dtype)).reshape(-1, len(masses)), np.zeros((1, len(masses)), bool)
    if isinstance(base.support, Box) and x.shape == z.shape:
        box = as_columns(frozen(to_host(base.support)))
        on_face = xp.minimum(x - box.low, box.high - x) < 4 * (step * xp.abs(x) + tiny)
    beyond, nearness, diverges = _beyond(z, masses, on_face, finite, _deepest(base, dtype))

    coarse = masses * real(on_face).max(axis=0)
    if base.traits.fills_support:
        peak = xp.argmax(log_values - (z * z).sum(axis=0) / 2)
        # A map of the unit cube has no finer steps than this, even near zero.
        near = xp.abs(z - z[:, peak, None]) < step * real(~in_probit)
        ties = real(xp.concatenate([x == x[:, peak, None], near]))
        tied = xp.where(ties.sum(axis=1) > 2, matmul(ties, masses), 0.0) / 2
        coarse = xp.where(tied.max() > coarse.sum(), ties[xp.argmax(tied)] * masses / 2, coarse)

    def places(kind: Kind, share: Array, merits: Array) -> Places:
        """The points of most merit stand for all of a share."""
        merits, best = top_k(xp.maximum(merits, -1e30), _WITNESSES)
        parts = xp.exp(merits - merits.max())
        shares, is_lower = share * parts / parts.sum(), dtype != real_dtype()
        return Places.of(kind, z[:, best], heights[best], shares, in_float32=is_lower)

    both = [
        places(Kind.beyond, beyond, nearness),
        places(Kind.coarse, coarse.sum(), log_abs(coarse)),
    ]
    return Places.joined(both), diverges


def _last_floats(
    base: AbstractDistribution, points: WeightedPoints, dtype: np.dtype
) -> list[Places]:
    """Places just short of where floats end, on the axes along which the mass goes furthest.

    A proposal may take another integrand's tail that far, and its height there shows what is left.
    """
    if base.traits.gaussian_base:
        return []
    z, _, log_weights, log_ratio, _ = points
    masses, heights = _masses_and_heights(log_weights, log_ratio)
    mean = matmul(z, masses)
    spread = xp.sqrt(matmul((z - mean[:, None]) ** 2, masses))
    ends = top_k(xp.concatenate([spread - mean, spread + mean]), min(2 * len(z), _WITNESSES))[1]
    axes, far = ends % len(z), math.sqrt(2 * _SENTINEL_DEPTH * _deepest(base, dtype))
    peak = xp.argmax(heights - (z * z).sum(axis=0) / 2)
    is_moved = np.arange(len(z), dtype=axes.dtype)[:, None] == axes[None]
    moved = xp.where(is_moved, xp.where(ends < len(z), -far, far)[None], z[:, peak, None])
    # The height at the peak, over that of the marginal on the axis, which is taken to be normal.
    across = heights[peak] - z[axes, peak] ** 2 / 2 + log_abs(spread[axes])
    # A tail that is slow enough to matter holds its density times about a quarter of its depth.
    depth, nothing = _depth(real(far)), xp.zeros_like(across) + epsilon() ** 2
    holds_nothing = across + depth - xp.log(depth / 4) + xp.log(nothing)
    return [Places.of(Kind.end, moved, holds_nothing, nothing, in_float32=dtype != real_dtype())]


def _masses_and_heights(log_weights: Array, log_ratio: Array) -> tuple[Array, Array]:
    """Each point's share of the integral, and the log of the integrand over its mean."""
    relative = log_weights - xp.maximum(log_weights.max(), -1e30)
    masses = faint_exp(relative)
    log_mean = xp.log(xp.maximum(masses.sum(), 1) / len(masses))
    return divide(masses, masses.sum()), relative + log_ratio - log_mean


def _depth(z: Array) -> Array:
    return z * z / 2 + xp.log1p(xp.abs(z)) + 0.7  # by Mills's ratio


def _deepest(base: AbstractDistribution, dtype: np.dtype) -> float:
    """Only a Gaussian's map goes on where tail probabilities underflow."""
    return 1e30 if base.traits.gaussian_base else -math.log(np.finfo(dtype).tiny) - 2


def _beyond(z: Array, masses: Array, on_face: Array, finite: Array, deepest: float) -> tuple:
    """A power law has masses in geometric progression in equal bands of depth, which is -log of the
    base's tail probability. So at each end of each axis, the last two bands predict the rest.

    Returns that share, how near each point is to the ends that hold it, and whether it diverges.
    """
    depth = _depth(z)
    lost = on_face | (~finite[None] & (depth == depth.max(axis=0, keepdims=True)))
    depth = xp.stack([xp.where(z < 0, depth, 0.0), xp.where(z > 0, depth, 0.0)])
    end = xp.where(lost[None] & (depth > 0), depth, deepest).min(axis=2).clip(max=deepest)
    past = lambda share: matmul(real(depth > share * end[..., None]), masses)
    tails = xp.stack([past(share) for share in (0.25, 0.5, 0.75, 1.0)])
    (early, middle, late), edge = tails[:-1] - tails[1:], past(_LAST_SLIVER)
    rest = lambda band, decay: band * decay / (1 - decay)
    beyond = rest(late, xp.minimum(divide(late, middle, 1.0), _CAPPED_DECAY))
    # Where the decay is quick, the last band has too few points to measure it.
    decay = divide(middle, early, 1.0)
    goes_on = (decay < _QUICK_DECAY) & (late > decay * middle / _SHORTFALL)
    beyond = xp.maximum(
        beyond, xp.where(goes_on, rest(middle * decay, xp.minimum(decay, _QUICK_DECAY)), 0.0)
    )
    # If points went past the end, they also show whether the integrand had faded before it.
    beyond = xp.where(end < deepest, xp.minimum(beyond, _MOST_SLIVERS * edge), beyond)
    diverges = (
        (late >= _SLOWEST_DECAY * middle) & (edge > _DIVERGENT_SLIVER) & (end > _SHALLOWEST_END)
    )
    is_short = (depth < end[..., None]) & (masses > 0)[None, None]
    nearness = xp.where(is_short, (log_abs(beyond) - end)[..., None] + depth, -np.inf)
    return beyond.sum(), nearness.max(axis=(0, 1)), diverges.any()
