"""Find the mass by Newton's method and tempering, and then fit and refit a proposal to it."""

from typing import NamedTuple

import jax
import numpy as np

from ..._core.numerics import LOG_2PI, real
from ..._core.threefry import Words
from ...problem.observe import Sample
from ...problem.problem import Problem
from ..constants import (
    CHAIN_SHARE,
    FRESH_SHARE,
    GOOD_LAPLACE,
    KNOWN_STARTS,
    LAPLACE_SHARE,
    LEAST_MODE,
    MODE_DEPTH,
    MOST_MODES,
    MOST_NEWTON_STARTS,
    NEGLIGIBLE_SHARE,
    NEWTON_SHARE,
    SECOND_SEARCH_TO_DIM,
    START_WIDENING,
    TEMPERING_DOUBT,
    TEMPERING_SHARE,
)
from ..finding.ascent import Peaks
from ..finding.population import Population
from ..methods.tempered import GaussianScales, TemperedFit
from .density import LogDensity, Points, Row, Weighted, resampled
from .moves import Mover
from .newton import Modes, cost_of_a_start, find_modes
from .refinement import Source, importance_sample, refined
from .smc import particles_for, temper


class Findings(NamedTuple):
    """What the second search found.

    Attributes:
        held_out: Points of the density that the method was not fitted to.
        log_least: What the logarithm of the integral must exceed, if tempering is to be believed.
        peaks: Newton's modes, to test a proposal at. None if it could not be afforded.
        unseen: The share of the mass in modes that are yet to be found, if there was no such test.
        resolution: One particle's share. A neck or a tail with less may have gone unfitted.
    """

    method: TemperedFit
    held_out: Sample
    log_least: float
    peaks: Peaks | None
    unseen: float
    resolution: float

    @property
    def modes(self) -> int:
        return 0 if self.peaks is None else len(self.peaks.height)


class _Gaussian(NamedTuple):
    """Where Newton's method and tempering start from."""

    scale: Row

    @staticmethod
    def of(density: LogDensity, population: Population) -> "_Gaussian":
        """The base, unless an axis is infinite. There it spans what the first search found."""
        w = np.nan_to_num(density.coordinates.from_probit(np.asarray(population.points.z, float)))
        reach = START_WIDENING * np.sqrt(1 + w**2 @ population.weights)
        return _Gaussian(np.where(density.coordinates.is_infinite(len(w)), reach, 1.0))

    def draw(self, count: int, rng: np.random.Generator) -> Points:
        return self.scale[:, None] * rng.standard_normal((len(self.scale), count))

    def __call__(self, w: Points) -> tuple[Row, Points]:
        noise = w / self.scale[:, None]
        log_norm = (np.log(self.scale) + LOG_2PI / 2).sum()
        return -(noise**2).sum(axis=0) / 2 - log_norm, -noise / self.scale[:, None]


def is_a_density(problem: Problem, population: Population) -> bool:
    """Whether the integrand is one number that varies. An indicator gives tempering nothing."""
    if problem.outputs > 1 or problem.f.keyed or problem.dim > SECOND_SEARCH_TO_DIM:
        return False
    log_values = population.points.log_weights + population.points.log_ratio
    seen = log_values[np.isfinite(log_values)]
    return len(seen) > 0 and not any(problem.f.output.booleans) and np.ptp(seen) > 1e-3


def second_search(
    problem: Problem, population: Population, words: Words, evaluations: int
) -> tuple[Findings | None, int]:
    """What it found, if anything, and how many of the `evaluations` it spent."""
    rng = np.random.default_rng([int(word) for word in words])
    density = LogDensity(problem, has_gradient=bool(np.any(population.peaks.height > -np.inf)))
    try:
        return _findings(density, population, rng, evaluations), density.spent
    except np.linalg.LinAlgError:  # its points have collapsed, so the first search's choice stands
        return None, density.spent


def _findings(
    density: LogDensity, population: Population, rng: np.random.Generator, evaluations: int
) -> Findings | None:
    start = _Gaussian.of(density, population)
    modes, tried = _modes(density, start, int(NEWTON_SHARE * evaluations), rng, population)
    laplace, is_settled = None, False
    if len(modes.hits):
        mixture = GaussianScales.of(modes.gaussians, modes.shares)
        laplace = importance_sample(density, mixture, int(LAPLACE_SHARE * evaluations), rng)
        is_complete = modes.unseen < NEGLIGIBLE_SHARE and modes.hits.sum() > tried / 2
        is_settled = is_complete and laplace.share > GOOD_LAPLACE

    limit, mover = int(TEMPERING_SHARE * evaluations), Mover(density, start, rng)
    count = particles_for(limit - density.spent, density.problem.dim)
    tempered = None if is_settled else temper(mover, start.draw(count, rng), limit)
    sources, log_least = [], -np.inf
    if tempered is not None:
        log_least = tempered.log_integral - TEMPERING_DOUBT * tempered.error
        chain_limit = min(limit, density.spent + CHAIN_SHARE * evaluations)
        sources.append(Source.of_chain(mover, tempered.particles, chain_limit))
    # Modes that hold next to nothing, as in the neck of a funnel, are no guide.
    if laplace is not None and laplace.log_integral > log_least - MODE_DEPTH / 2:
        sources.append(Source.of(laplace))
    if not sources:
        return None

    fresh = int(FRESH_SHARE * evaluations) * (len(modes.hits) > 1)
    method, particles, last = refined(mover, sources, count, evaluations - fresh)
    more, _ = _modes(density, start, evaluations, rng, most=fresh)
    peaks = _as_peaks(density, more if len(more.hits) else modes, last) if tried else None
    in_modes = min(np.exp(modes.log_masses - last.log_integral).sum(), 1)
    unseen = modes.unseen * in_modes if fresh and not len(more.hits) else 0.0
    log_ratio = particles.log_density - density.coordinates.log_base(particles.w)
    z, log_unit = density.coordinates.to_probit(particles.w), np.array([last.log_integral])
    held_out = Sample(z, np.zeros(count), log_ratio - log_unit, log_unit)
    method, held_out = jax.tree.map(_in_working_precision, (method, held_out))
    resolution = 0.0 if tempered is None else 1 / count
    return Findings(method, held_out, log_least, peaks, unseen, resolution)


def _modes(
    density: LogDensity,
    start: _Gaussian,
    limit: int,
    rng: np.random.Generator,
    population: Population | None = None,
    most: float = np.inf,
) -> tuple[Modes, int]:
    """The modes, and the number of starts, of which a few come from the `population`."""
    limit = int(min(limit, density.spent + most))
    count = (limit - density.spent) // cost_of_a_start(len(start.scale)) * density.has_gradient
    starts = start.draw(int(np.clip(count, 0, MOST_NEWTON_STARTS)), rng)
    if population is not None and (known := -(-starts.shape[1] // KNOWN_STARTS)):
        points, peaks = (
            population.points.z[:, resampled(population.weights, known, rng)],
            population.peaks,
        )
        heaviest = np.argsort(-peaks.log_masses)[: min(known, starts.shape[1] - known)]
        z = np.hstack([points, peaks.z[:, heaviest[peaks.arrived[heaviest]]]]).astype(float)
        starts[:, : z.shape[1]] = np.nan_to_num(density.coordinates.from_probit(z))
    return find_modes(density, starts, start.scale, limit), starts.shape[1]


def _as_peaks(density: LogDensity, modes: Modes, sample: Weighted) -> Peaks:
    """Each stands for the like modes that no start reached too, as its hits suggest."""
    w, masses = modes.means.T, np.exp(np.minimum(modes.log_masses - sample.log_integral, 0))
    shares = np.minimum(masses * modes.hits / (masses @ modes.hits + 1e-300), MOST_MODES * masses)
    z = density.coordinates.to_probit(w)
    log_density = modes.log_masses - modes.gaussians.log_det - len(w) * LOG_2PI / 2
    height = log_density - density.coordinates.log_base(w) - (z * z).sum(axis=0) / 2
    log_masses = np.log(np.where(len(masses) > 1, shares, masses)) + sample.log_integral
    width = np.exp((log_masses - height) / len(w))
    return Peaks(real(z), real(height), real(width), masses > LEAST_MODE)


def _in_working_precision(array: np.ndarray) -> np.ndarray:
    return (
        real(array)
        if array.dtype.kind == "f"
        else array.astype({"i": np.int32}.get(array.dtype.kind, bool))
    )
