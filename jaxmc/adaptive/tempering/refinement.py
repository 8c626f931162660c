"""Rounds of adaptive importance sampling, which fit the proposal ever further into the tails."""

import itertools
from typing import NamedTuple, TypeVar

import numpy as np

from ...problem.observe import BATCH
from ..constants import (
    FITTED_POINTS,
    FORGETTING,
    GOOD_ENOUGH,
    GRADIENT_COST,
    GRADIENTS_AT_ONCE,
    IMPORTANCE_SHARE,
    KEPT_STATES,
    LIGHT_TAIL,
    MOST_FOR_A_STAGE,
    PROGRESS,
    REFITS,
    STALLED,
)
from ..methods.tempered import GaussianScales, TemperedFit
from .density import LogDensity, Points, Row, Weighted, resampled
from .fit_autoregressive import fit_autoregressive
from .fit_mixture import fit_mixture
from .moves import Mover, Particles
from .polish import polished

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
            (limit - density.spent) / count / KEPT_STATES, GRADIENT_COST, MOST_FOR_A_STAGE
        )
        while len(states) <= KEPT_STATES and density.spent + each * count <= limit:
            states.append(mover.move(states[-1], 1.0, each))
        variances = particles.w.var(axis=1) + 1e-300
        news = [
            np.median(((b.w - a.w) ** 2).mean(axis=1) / variances) / 2
            for a, b in itertools.pairwise(states)
        ]
        return Source.of_particles(_joined(states), (1 + sum(news)) / len(states))


def _joined(parts: list[Record]) -> Record:
    return type(parts[0])(*(np.concatenate(rows, axis=-1) for rows in zip(*parts, strict=True)))


def importance_sample(
    density: LogDensity,
    proposal: GaussianScales | TemperedFit,
    count: int,
    rng: np.random.Generator,
) -> Weighted:
    def batch() -> Weighted:
        w = proposal.draw(rng.uniform(1e-15, 1 - 1e-15, (density.problem.dim, size)))
        log_weights = (log_density := density(w)) - proposal.log_density(w)
        return Weighted(w, np.where(np.isfinite(log_weights), log_weights, -np.inf), log_density)

    size = BATCH if count >= 4 * BATCH else GRADIENTS_AT_ONCE
    return _joined([batch() for _ in range(max(count // size, 1))])


def refined(
    mover: Mover, sources: list[Source], count: int, limit: int
) -> tuple[TemperedFit, Particles, Weighted]:
    """The last fit, `count` particles that it has not seen, and its own importance sample.

    The particles are each round's points, resampled and moved. That takes some of them where the
    proposal is too thin to go.
    """
    density, rng, order, best = mover.density, mover.rng, None, 0.0
    each = (limit - density.spent) // REFITS
    for rounds_left in reversed(range(REFITS)):
        method = _fit(density, _joined(sources), order, rng)
        sample = importance_sample(
            density, method, int(IMPORTANCE_SHARE * each) - GRADIENT_COST * count, rng
        )
        method, order = method.balanced(sample.w, sample.log_weights), method.autoregressive.order
        particles = Particles.at(density, sample.w[:, resampled(sample.weights, count, rng)])
        left = limit - density.spent - rounds_left * each
        particles = mover.move(particles, 1.0, min(left / count, MOST_FOR_A_STAGE))
        squares = np.exp(2 * (sample.log_weights - sample.log_weights.max())).sum()

        is_good = sample.share > GOOD_ENOUGH or STALLED < sample.share < best / PROGRESS
        if is_good and 1 / squares < LIGHT_TAIL:
            break
        best = max(best, sample.share)
        sources = [source._replace(counts=FORGETTING * source.counts) for source in sources]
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
