"""What the search chose, and the survey that it leaves with its proposal."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from .._core.arrays import put, take, xp
from .._core.numerics import real, real_dtype
from ..problem.problem import Problem
from ..results.status import Fault
from ..results.summary import Summary
from ..results.survey import Kind, Places, Signature, Survey
from .adapted import Adapted
from .budget import Budget
from .choosing.pilots import Pilots
from .choosing.selection import Coverage
from .constants import LEAST_MODE, LOG_FAR_OUTWEIGHS, LOG_OUTWEIGHS, PROBES
from .finding.population import Population
from .finding.resolution import last_floats, unresolved
from .methods.tempered import TemperedFit
from .tempering.search import Findings

_LEVELS, _LEVEL_STEP = 64, 0.25  # of log weight. Hardly any run has a weight above the last


class Choice(NamedTuple):
    """The proposal that the search chose, and the evidence that it gathered."""

    proposal: Adapted
    population: Population
    pilots: Pilots
    coverage: Coverage  # by the proposal's `chosen` method
    spent: Array  # evaluations
    findings: Findings | None = None  # of the second search, if there was one

    def faults(self, budget: Budget) -> Array:
        results = self.pilots.results
        saw_little = take(results.saw_little(budget.pilot_size), self.proposal.on_lattice)
        saw_nothing = ~self.population.found & (results.ess == 0).all()
        return Fault.no_hits.when(saw_nothing) | Fault.few_hits.when(saw_little)

    def counted(self, summary: Summary, reserved: int) -> Summary:
        """A final run's summary, with what the search spent of the evaluations `reserved`."""
        digits = put(summary.digits, 0, summary.digits[0] - (reserved - self.spent))
        return summary.adapted()._replace(digits=digits)

    def for_own_run(self, problem: Problem) -> Adapted:
        """The proposal with its survey, for the very problem that was searched."""
        return dataclasses.replace(self.proposal, survey=self.survey(problem, is_kept=False))

    def survey(self, problem: Problem, is_kept: bool = True) -> Survey:
        """One that `is_kept` may meet another integrand, or be loaded with less precision."""
        population, proposal, findings = self.population, self.proposal, self.findings
        places, diverges = [self._points(), self._modes()], np.False_
        base, points, is_bounded = (
            problem.source,
            population.points,
            getattr(problem.over, "bounded", False),
        )
        if problem.f.output.footprint or problem.limit or not is_bounded:  # else it is constant
            lacking, diverges = unresolved(base, points, proposal.in_probit, real_dtype())
            places.append(lacking)
        if is_kept:
            places += last_floats(base, points, real_dtype())
        if is_kept and real_dtype() == np.float64:
            places.append(unresolved(base, points, proposal.in_probit, np.dtype(np.float32))[0])
            places += last_floats(base, points, np.dtype(np.float32))
        is_tempered = proposal.look_up(lambda method: isinstance(method, TemperedFit))
        log_scale = problem.scale().log()
        return Survey(
            Places.joined(places),
            diverges,
            unseen=real(0 if findings is None else findings.unseen),
            unvisited=real(self._at_other_design_points()),
            in_necks=real(0 if findings is None else findings.resolution * is_tempered),
            log_vouching=real(self._log_vouching()),
            log_least=real(-np.inf if findings is None else findings.log_least + log_scale),
            broken=population.record.broken,
            offender=population.record.offender,
            heaviest=population.points.x[..., xp.argmax(population.weights)],
            signature=self._signature(log_scale) if is_kept else None,
        )

    def in_missed_mode(self, log_largest: Array) -> Array:
        """The share of the integral that is lost in a mode where a run did not go."""
        modes, unseen = self._modes(), 0.0 if self.findings is None else self.findings.unseen
        shares = modes.missed(log_largest, self.proposal.control.helps)
        return modes.in_modes(shares, unseen) + self._at_other_design_points()

    def _points(self) -> Places:
        """The known points, and apart from those the hints, which come last among them."""
        z, heights, masses, log_weights = self.coverage[:4]
        needed = log_weights - LOG_OUTWEIGHS
        # A surrogate integrates the mass that a run passes over.
        parts = [_by_level(Places.of(Kind.point, z, heights, masses, needed, misfits=0.0))]
        if (hinted := self.population.hinted) is not None:
            count = len(hinted.left_over)
            z, heights, masses, needed = (a[..., -count:] for a in (z, heights, masses, needed))
            masses = xp.maximum(masses, real(hinted.left_over) / count)
            parts.append(_by_level(Places.of(Kind.hint, z, heights, masses, needed)))
        return Places.joined(parts)

    def _modes(self) -> Places:
        peaks, coverage = self.population.peaks, self.coverage
        newtons = 0 if self.findings is None else self.findings.modes  # which come first
        log_values = peaks.height + (peaks.z**2).sum(axis=0) / 2
        return Places.of(
            np.where(np.arange(len(peaks.height)) < newtons, Kind.mode, Kind.peak),
            peaks.z,
            coverage.peak_heights,
            xp.where(coverage.peak_masses > LEAST_MODE, coverage.peak_masses, 0.0),
            coverage.peak_log_weights - LOG_FAR_OUTWEIGHS,
            self.proposal.control.relative_misfit(peaks.z, log_values),
        )

    def _at_other_design_points(self) -> Array | float:
        """The share of a cut's integral that may lie where no sample has tested the winner."""
        if (found := self.population.design_points) is None:
            return 0.0
        samples: list[Any] = [self.population.points, *filter(None, self.pilots.samples)]
        z = xp.concatenate([sample.z for sample in samples], axis=1)
        is_hit = xp.concatenate([sample.log_weights for sample in samples]) > -np.inf
        is_own = self.proposal.look_up(lambda method: method.reads_design_points)
        return xp.where(is_own, xp.minimum(found.unseen, 1), found.unvisited(z, is_hit))

    def _log_vouching(self) -> Float[Array, ""] | float:
        """A full mixture has no room for more modes. That is no fault if a run reaches the end of
        every ascent, or if another search has looked for them."""
        if self.findings is not None:
            return -np.inf
        is_in_doubt = self.population.is_full() & self.proposal.is_mixture
        if (design_points := self.population.design_points) is not None:
            is_in_doubt &= ~(design_points.masses.sum() > 0)
        weights = self.coverage.peak_log_weights
        farthest = xp.where(weights > -np.inf, weights, -np.inf).max(initial=-np.inf)
        has_ascents = (self.population.peaks.height > -np.inf).any()
        needed = xp.where(has_ascents, farthest - LOG_FAR_OUTWEIGHS, np.inf)
        return xp.where(is_in_doubt, needed, -np.inf)

    def _signature(self, log_scale: Array) -> Signature:
        """Points from across the components, in one round of the population."""
        (z, _, log_weights, log_ratio, _), units = (
            self.population.points,
            self.population.record.log_unit,
        )
        size = len(log_weights) // len(units)
        few = np.s_[..., : size : size // PROBES]
        return Signature(z[few], (log_weights + log_ratio)[few], units[0] + log_scale)


def _by_level(places: Places) -> Places:
    """Pool the places of about the same weight. The one with the largest share stands for all."""
    levels = xp.where(places.log_needed > 0, xp.ceil(places.log_needed / _LEVEL_STEP), 0.0)
    is_in = xp.minimum(levels, _LEVELS - 1)[None] == real(np.arange(_LEVELS))[:, None]
    shares = xp.where(is_in, places.shares[None], 0.0)
    largest = xp.argmax(shares, axis=1)
    pooled = Places(*(xp.take(rows, largest, -1) for rows in places))
    return pooled._replace(shares=shares.sum(axis=1))
