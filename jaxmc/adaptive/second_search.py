"""The second search, for a density that the first could not fit: a posterior, as a rule.

Newton's method and tempered sequential Monte Carlo find its mass. Rounds of adaptive importance
sampling then fit a proposal ever further into the tails. Only the host runs this, so it is NumPy.
"""

import itertools
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from .._core.numerics import LOG_2PI, real
from .._core.threefry import Words
from ..engine.evaluator import BATCH, Evaluator, Sample
from .coordinates import Points, Row
from .evaluation import GRADIENT_COST, GRADIENTS_AT_ONCE, LogDensity, cost_of_gradients
from .methods.autoregressive import fit_autoregressive, polished
from .methods.base import PROGRESS
from .methods.tempered import FITTED_POINTS, GaussianScales, TemperedFit, fit_mixture
from .modes import (
    ASCENT_STEPS,
    FIRST_NEWTON_AXES,
    MODE_DEPTH,
    MOST_MODES,
    Modes,
    Peaks,
    ascend,
    cost_of_a_start,
    find_modes,
)
from .population import NEGLIGIBLE_SHARE, Population
from .smc import MOST_FOR_A_STAGE, Mover, Particles, Weighted, particles_for, resampled, temper

_SECOND_SEARCH_TO_DIM = 256  # its fits take time as the cube of the dimension

_NEWTON_SHARE, _LAPLACE_SHARE = 0.12, 0.015  # of its evaluations, for the modes and a test of them
_TEMPERING_SHARE, _CHAIN_SHARE = 0.62, 0.12  # spent by the end of tempering, and on moves at β = 1
_START_WIDENING = 2.0  # of the first density, over the reach of what the first search found
_MOST_NEWTON_STARTS = 1024  # enough to meet each of `MOST_MODES` several times
_BATCH = 32  # of their gradients. Fewer starts than this skip the ascents
_KNOWN_STARTS = 8  # one in so many is a point that the first search found
_GOOD_LAPLACE = 0.01  # an effective share of points that shows the modes to be roughly Gaussian
_TEMPERING_DOUBT = 8  # times its error by the textbook formula, which takes the moves to be perfect
_FEWEST_FOR_MODES = 512  # particles. Fewer lose modes on the way
_KEPT_STATES = 6  # of each particle at β = 1
_REFITS = 4  # rounds of fitting and importance sampling
_IMPORTANCE_SHARE = 0.6  # of a round's evaluations. The rest move points
# Effective shares that end the rounds: the latter if it is no gain.
_GOOD_ENOUGH, _STALLED = 0.6, 0.3
_LIGHT_TAIL = 0.002  # the most that one point may then have of the squared weights
_FRESH_SHARE = 0.04  # of the evaluations, for Newton's method to test the fit from new starts
LEAST_MODE = 1e-4  # of the mass. Where modes are smaller, only the particles test the fit
_FORGETTING = 0.5  # what each round leaves of the worth of earlier points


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
        reach = _START_WIDENING * np.sqrt(1 + w**2 @ population.weights)
        return _Gaussian(np.where(density.coordinates.is_infinite(len(w)), reach, 1.0))

    def draw(self, count: int, rng: np.random.Generator) -> Points:
        return self.scale[:, None] * rng.standard_normal((len(self.scale), count))

    def __call__(self, w: Points) -> tuple[Row, Points]:
        noise = w / self.scale[:, None]
        log_norm = (np.log(self.scale) + LOG_2PI / 2).sum()
        return -(noise**2).sum(axis=0) / 2 - log_norm, -noise / self.scale[:, None]


def is_a_density(evaluator: Evaluator, population: Population) -> bool:
    """Whether the integrand is one number that varies. An indicator gives tempering nothing."""
    if (
        evaluator.integrand.outputs > 1
        or evaluator.integrand.f.keyed
        or evaluator.dim > _SECOND_SEARCH_TO_DIM
    ):
        return False
    points, units = population.points, population.record.log_unit
    log_values = (points.log_weights + points.log_ratio).reshape(len(units), -1) + units
    seen = log_values[np.isfinite(log_values)]
    return len(seen) > 0 and not any(evaluator.integrand.f.output.booleans) and np.ptp(seen) > 1e-3


def second_search(
    evaluator: Evaluator, population: Population, words: Words, evaluations: int
) -> tuple[Findings | None, int]:
    """What it found, if anything, and how many of the `evaluations` it spent."""
    rng = np.random.default_rng([int(word) for word in words])
    density = LogDensity(evaluator, has_gradient=bool(np.any(population.peaks.height > -np.inf)))
    try:
        return _findings(density, population, rng, evaluations), density.spent
    except np.linalg.LinAlgError:  # its points have collapsed, so the first search's choice stands
        return None, density.spent


def _findings(
    density: LogDensity, population: Population, rng: np.random.Generator, evaluations: int
) -> Findings | None:
    start = _Gaussian.of(density, population)
    modes, tried = _modes(density, start, int(_NEWTON_SHARE * evaluations), rng, population)
    laplace, is_settled = None, False
    if len(modes.hits):
        mixture = GaussianScales.of(modes.gaussians, modes.shares)
        laplace = _importance_sample(density, mixture, int(_LAPLACE_SHARE * evaluations), rng)
        is_complete = modes.unseen < NEGLIGIBLE_SHARE and modes.hits.sum() > tried / 2
        is_settled = bool(is_complete) and laplace.share > _GOOD_LAPLACE

    limit, mover = int(_TEMPERING_SHARE * evaluations), Mover(density, start, rng)
    count = particles_for(limit - density.spent, density.evaluator.dim)
    tempered = None if is_settled else temper(mover, start.draw(count, rng), limit)
    sources, log_least = [], -np.inf
    if tempered is not None:
        log_least = tempered.log_integral - _TEMPERING_DOUBT * tempered.error
        chain_limit = min(limit, density.spent + _CHAIN_SHARE * evaluations)
        sources.append(Source.of_chain(mover, tempered.particles, chain_limit))
    # Modes that hold next to nothing, as in the neck of a funnel, are no guide.
    if laplace is not None and laplace.log_integral > log_least - MODE_DEPTH / 2:
        sources.append(Source.of(laplace))
    if not sources:
        return None

    fresh = int(_FRESH_SHARE * evaluations) * (len(modes.hits) > 1)
    method, particles, last = _refined(mover, sources, count, evaluations - fresh)
    more, tests = _modes(density, start, evaluations, rng, most=fresh)
    peaks = _as_peaks(density, more if len(more.hits) else modes, last) if tried else None
    in_modes = min(np.exp(modes.log_masses - last.log_integral).sum(), 1)
    is_tested = len(more.hits) and tests >= _BATCH
    unseen = modes.unseen * in_modes if fresh and not is_tested else 0.0
    if (population.summits.shares > 0).sum() >= len(modes.hits):  # it knows more of them
        unseen = min(unseen, float(population.summits.lone_shares.sum()))
    if not is_tested and (tempered is None or count < _FEWEST_FOR_MODES):
        unseen = max(unseen, float(population.unseen))  # nothing has settled the first's doubt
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
    count = int(np.clip(count, 0, _MOST_NEWTON_STARTS))
    starts = start.draw(count - count % _BATCH * (count > _BATCH), rng)
    if population is not None and (known := -(-starts.shape[1] // _KNOWN_STARTS)):
        points = population.points.z[:, resampled(population.weights, known, rng)]
        peaks, room = population.peaks, min(known, starts.shape[1] - known)
        if population.summits.modes.arrived.sum() > room:  # none of many is to be lost
            peaks, room = population.summits.modes, (starts.shape[1] - known) // 2
        heaviest = np.argsort(-peaks.log_masses)[:room]
        z = np.hstack([points, peaks.z[:, heaviest[peaks.arrived[heaviest]]]]).astype(float)
        starts[:, : z.shape[1]] = np.nan_to_num(density.coordinates.from_probit(z))
    if (count := starts.shape[1]) >= _BATCH:
        ends = ascend(density.evaluator, real(density.coordinates.to_probit(starts)), real([0]))
        density.spent += ASCENT_STEPS * cost_of_gradients(count, _BATCH)
        starts = np.nan_to_num(density.coordinates.from_probit(ends.z.astype(float)))
    spreads = FIRST_NEWTON_AXES * start.scale[:, None] + 0 * starts
    how = start.scale, limit - density.spent, _BATCH, count
    modes, spent = find_modes(density.evaluator, starts, spreads, 0 * starts[0], *how)
    density.spent += int(spent)
    return modes.distinct(), count


def _as_peaks(density: LogDensity, modes: Modes, sample: Weighted) -> Peaks:
    """Each stands for the like modes that no start reached too, as its hits suggest."""
    w, masses = (
        modes.gaussians.mean.T,
        np.exp(np.minimum(modes.log_masses - sample.log_integral, 0)),
    )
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


# Rounds of adaptive importance sampling


Record = TypeVar("Record", "Source", Particles, Weighted)


class Source(NamedTuple):
    """Points to fit, with their log densities, and how many independent points each is worth."""

    w: Points
    log_density: Row
    counts: Row

    @staticmethod
    def of(sample: Weighted) -> "Source":
        weights = sample.weights
        return Source(sample.w, sample.log_density, weights / (weights**2).sum())

    @staticmethod
    def of_particles(particles: Particles, worth: float = 1.0) -> "Source":
        """Resampling has left them worth about half of their number."""
        return Source(*particles[:2], np.full(len(particles.log_density), worth / 2))

    @staticmethod
    def of_chain(mover: Mover, particles: Particles, limit: float) -> "Source":
        """The particles, and where further moves take them."""
        states, count, density = [particles], len(particles.log_density), mover.density
        each = np.clip(
            (limit - density.spent) / count / _KEPT_STATES, GRADIENT_COST, MOST_FOR_A_STAGE
        )
        while len(states) <= _KEPT_STATES and density.spent + each * count <= limit:
            states.append(mover.move(states[-1], 1.0, each))
        variances = particles.w.var(axis=1) + 1e-300
        news = [
            np.median(((b.w - a.w) ** 2).mean(axis=1) / variances) / 2
            for a, b in itertools.pairwise(states)
        ]
        return Source.of_particles(_joined(states), (1 + sum(news)) / len(states))


def _joined(parts: list[Record]) -> Record:
    return type(parts[0])(*(np.concatenate(rows, axis=-1) for rows in zip(*parts, strict=True)))


def _importance_sample(
    density: LogDensity,
    proposal: GaussianScales | TemperedFit,
    count: int,
    rng: np.random.Generator,
) -> Weighted:
    def batch() -> Weighted:
        w = proposal.draw(rng.uniform(1e-15, 1 - 1e-15, (density.evaluator.dim, size)))
        log_weights = (log_density := density(w)) - proposal.log_density(w)
        return Weighted(w, np.where(np.isfinite(log_weights), log_weights, -np.inf), log_density)

    size = BATCH if count >= 4 * BATCH else GRADIENTS_AT_ONCE
    return _joined([batch() for _ in range(max(count // size, 1))])


def _refined(
    mover: Mover, sources: list[Source], count: int, limit: int
) -> tuple[TemperedFit, Particles, Weighted]:
    """The last fit, `count` particles that it has not seen, and its own importance sample.

    The particles are each round's points, resampled and moved. That takes some of them where the
    proposal is too thin to go.
    """
    density, rng, order, best = mover.density, mover.rng, None, 0.0
    each = (limit - density.spent) // _REFITS
    for rounds_left in reversed(range(_REFITS)):
        method = _fit(density, _joined(sources), order, rng)
        sample = _importance_sample(
            density, method, int(_IMPORTANCE_SHARE * each) - GRADIENT_COST * count, rng
        )
        method, order = method.balanced(sample.w, sample.log_weights), method.autoregressive.order
        particles = Particles.at(density, sample.w[:, resampled(sample.weights, count, rng)])
        left = limit - density.spent - rounds_left * each
        particles = mover.move(particles, 1.0, min(left / count, MOST_FOR_A_STAGE))
        squares = np.exp(2 * (sample.log_weights - sample.log_weights.max())).sum()

        is_good = sample.share > _GOOD_ENOUGH or _STALLED < sample.share < best / PROGRESS
        if is_good and 1 / squares < _LIGHT_TAIL:
            break
        best = max(best, sample.share)
        sources = [source._replace(counts=_FORGETTING * source.counts) for source in sources]
        sources += [Source.of(sample), Source.of_particles(particles)]
    return method, particles, sample


def _fit(
    density: LogDensity, source: Source, order: np.ndarray | None, rng: np.random.Generator
) -> TemperedFit:
    counts = np.nan_to_num(source.counts)
    places, repeats = np.unique(resampled(counts, FITTED_POINTS, rng), return_counts=True)
    w, weights = source.w[:, places], repeats / FITTED_POINTS
    size = max(min(counts.sum(), 1 / (weights**2).sum()), 2)
    mixture = GaussianScales.of(*fit_mixture(w, weights, size))
    autoregressive = fit_autoregressive(w, weights, size, order)
    autoregressive = polished(autoregressive, w, source.log_density[places], weights)
    return TemperedFit(None, density.coordinates, mixture, autoregressive, np.array(0.5))
