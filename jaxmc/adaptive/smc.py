"""Tempered sequential Monte Carlo (Del Moral, Doucet and Jasra, 2006), in NumPy.

Particles go from a start q to the density p through q^(1 - β) p^β. Each β is as far on as keeps a
share of the effective sample size (Jasra et al., 2011). After resampling, the particles take Markov
moves that leave the tempered density invariant, and that tune themselves.
"""

import math
from typing import NamedTuple, Protocol

import numpy as np
from scipy import optimize, special

from ..distributions.weights import effective_size, truncated_weights
from .coordinates import Points, Row
from .evaluation import GRADIENT_COST, GRADIENTS_AT_ONCE, LogDensity


class Weighted(NamedTuple):
    """Points of the density, with their log importance weights."""

    w: Points
    log_weights: Row
    log_density: Row

    @property
    def log_integral(self) -> float:
        return float(special.logsumexp(self.log_weights) - np.log(len(self.log_weights)))

    @property
    def size(self) -> float:
        """The effective sample size."""
        return float(effective_size(np.exp(self.log_weights - max(self.log_weights.max(), -1e300))))

    @property
    def share(self) -> float:
        """The effective size over the number of points."""
        return self.size / len(self.log_weights)

    @property
    def weights(self) -> Row:
        """They sum to 1, and are truncated at √n times their mean (Ionides, 2008), or if that would
        leave too few that count, by rank."""
        logs = self.log_weights - max(self.log_weights.max(), -1e300)
        by_rank = np.asarray(truncated_weights(logs), float)
        by_mean = np.minimum(np.exp(logs), np.exp(logs).sum() / np.sqrt(len(logs)))
        return by_mean / by_mean.sum() if effective_size(by_mean) > np.sqrt(len(logs)) else by_rank


def resampled(weights: Row, count: int, rng: np.random.Generator) -> np.ndarray:
    """Places by systematic resampling. They are in order, so that repeats stay together."""
    ends = np.cumsum(weights)
    places = np.searchsorted(ends, (np.arange(count) + rng.random()) / count * ends[-1])
    return np.minimum(places, len(weights) - 1)


# The moves

_FIRST_STEP_SIZE, _TRAJECTORY, _MOST_LEAPFROGS = 0.5, 1.5, 8  # a quarter turn forgets a Gaussian
_STEP_JITTER = (0.3, 1.5)
_HAMILTONIAN_ACCEPTANCE, _RANDOM_WALK_ACCEPTANCE = 0.7, 0.25  # near the known optima
_TYPICAL_GRADIENTS = 0.9  # longer gradients than this share of them are shortened, in a covariance
_MODE_JUMPS = 0.1  # of the moves take the whole difference of two particles, to swap modes
_EVOLUTION_NOISE = 0.1  # so that repeated particles can part
_RETRY_MOVE = 8  # one turn in so many goes to the move that did worse
_FORGOTTEN = 1.2  # squared distance moved on every axis, in variances. Independent points give 2


class Start(Protocol):
    def __call__(self, w: Points) -> tuple[Row, Points]:
        """The first density's logarithm, and its gradient."""


class Particles(NamedTuple):
    """Points, with the log density and its gradient, which is zero if there is none."""

    w: Points
    log_density: Row
    gradient: Points

    @staticmethod
    def at(density: LogDensity, w: Points) -> "Particles":
        if density.has_gradient:
            return Particles(w, *density.with_gradient(w))
        return Particles(w, density(w), np.zeros_like(w))

    def taken(self, places: np.ndarray) -> "Particles":
        return Particles(*(rows[..., places] for rows in self))

    def where(self, mask: np.ndarray, others: "Particles") -> "Particles":
        return Particles(*(np.where(mask, a, b) for a, b in zip(self, others, strict=True)))


class Mover:
    """Hamiltonian Monte Carlo (Duane et al., 1987) if there is a gradient, and differential
    evolution (ter Braak, 2006), which needs none and can cross a step or jump between modes.

    Each turn goes to the one that last moved the particles further for its cost. Each half of
    the particles is moved by what the other half shows: a move that depended on its own particle
    would not leave the density invariant, and would bias the estimate upward in many dimensions.
    """

    def __init__(self, density: LogDensity, start: Start, rng: np.random.Generator):
        self.density, self.start, self.rng = density, start, rng
        self.step_size, self.stride = _FIRST_STEP_SIZE, 1.0
        self.progress = {self._differential_evolution: 0.0}
        if density.has_gradient:
            self.progress[self._hamiltonian] = np.inf
        self.turns = 0

    def move(self, particles: Particles, beta: float, evaluations: float) -> Particles:
        """Spend about so many evaluations on each, or fewer if it has forgotten where it began."""
        began, stop = particles.w, self.density.spent + evaluations * len(particles.log_density)
        spread = particles.w.var(axis=1, keepdims=True) + 1e-300
        halves = np.split(np.arange(began.shape[1]), 2)
        factor = np.stack(
            [self._preconditioner(particles.taken(half), beta) for half in halves[::-1]]
        )
        while (left := (stop - self.density.spent) / began.shape[1]) >= GRADIENT_COST:
            self.turns += 1
            best = min if self.turns % _RETRY_MOVE == 0 else max
            kind, before = best(self.progress, key=self.progress.__getitem__), self.density.spent
            moved = kind(particles, beta, factor, left)
            # The axes that move least are those that hold the search back.
            jumps = ((moved.w - particles.w) ** 2 / spread).mean(axis=1)
            self.progress[kind] = np.exp(np.log(jumps + 1e-12).mean()) / (
                self.density.spent - before
            )
            particles = moved
            if (((particles.w - began) ** 2 / spread).mean(axis=1) > _FORGOTTEN).all():
                break
        return particles

    def _tempered(self, particles: Particles, beta: float) -> tuple[Row, Points]:
        log_start, gradient = self.start(particles.w)
        log_density = (1 - beta) * log_start + beta * particles.log_density
        return log_density, (1 - beta) * gradient + beta * particles.gradient

    def _preconditioner(self, particles: Particles, beta: float) -> np.ndarray:
        """A root of the geometric mean of the points' covariance and their gradients' inverse
        covariance. That is exact for a Gaussian, and lies between a mode's scale and all modes'."""
        root = _root(particles.w)
        if not self.density.has_gradient:
            return root
        gradients = root.T @ self._tempered(particles, beta)[1]
        lengths = np.linalg.norm(gradients, axis=0) + 1e-300
        gradients *= np.minimum(np.quantile(lengths, _TYPICAL_GRADIENTS) / lengths, 1)
        values, axes = np.linalg.eigh(gradients @ gradients.T / len(lengths))
        return root @ axes * np.maximum(values, 1) ** -0.25

    def _accept(self, new: Particles, old: Particles, log_ratio: Row) -> tuple[Particles, float]:
        is_accepted = np.log(self.rng.random(len(log_ratio))) < log_ratio
        return new.where(is_accepted, old), is_accepted.mean()

    def _hamiltonian(
        self, old: Particles, beta: float, factor: np.ndarray, left: float
    ) -> Particles:
        steps = min(np.ceil(_TRAJECTORY / self.step_size), _MOST_LEAPFROGS, left // GRADIENT_COST)
        # A range of sizes lets some particles into a funnel's neck.
        size = self.step_size * np.exp(self.rng.uniform(*np.log(_STEP_JITTER), old.w.shape[1]))
        momentum, new = self.rng.standard_normal(old.w.shape), old
        log_density, gradient = self._tempered(old, beta)
        energy = (momentum**2).sum(axis=0) / 2 - log_density
        for _ in range(int(steps)):
            momentum = momentum + size / 2 * _by_halves(factor.swapaxes(1, 2), gradient)
            new = Particles.at(self.density, new.w + size * _by_halves(factor, momentum))
            log_density, gradient = self._tempered(new, beta)
            momentum = momentum + size / 2 * _by_halves(factor.swapaxes(1, 2), gradient)
        moved, rate = self._accept(new, old, energy + log_density - (momentum**2).sum(axis=0) / 2)
        self.step_size = min(self.step_size * np.exp(rate - _HAMILTONIAN_ACCEPTANCE), _TRAJECTORY)
        return moved

    def _differential_evolution(
        self, old: Particles, beta: float, factor: np.ndarray, left: float
    ) -> Particles:
        dim, count = old.w.shape
        others = lambda: (
            self.rng.integers(count // 2, size=count) + np.repeat([count // 2, 0], count // 2)
        )
        first, second = old.w[:, others()], old.w[:, others()]
        sizes = self.stride * 2.38 / np.sqrt(2 * dim) * np.exp(self.rng.standard_normal(count))
        sizes = np.where(self.rng.random(count) < _MODE_JUMPS, 1.0, sizes)
        noise = _EVOLUTION_NOISE * _by_halves(factor, self.rng.standard_normal(old.w.shape))
        new = Particles.at(self.density, old.w + sizes * (first - second + noise))
        log_ratio = self._tempered(new, beta)[0] - self._tempered(old, beta)[0]
        moved, rate = self._accept(new, old, log_ratio)
        self.stride = min(self.stride * np.exp(2 * (rate - _RANDOM_WALK_ACCEPTANCE)), 1.0)
        return moved


def _by_halves(matrices: np.ndarray, vectors: Points) -> Points:
    return np.hstack(
        [m @ half for m, half in zip(matrices, np.split(vectors, 2, axis=1), strict=True)]
    )


def _root(w: Points) -> np.ndarray:
    """A root of the covariance, which is regular even if the points are few or repeated."""
    spread = w.std(axis=1) + 1e-12 * np.abs(w).max(axis=1) + 1e-300
    t = (w - w.mean(axis=1, keepdims=True)) / spread[:, None]
    values, axes = np.linalg.eigh(t @ t.T / t.shape[1])
    return spread[:, None] * axes * np.sqrt(np.maximum(values, 1e-12 * values.max() + 1e-300))


# Tempering

_MOST_PARTICLES = 4096
_FEWEST_STAGES, _STAGES_FOR_A_ROOT_DIM = 8, 3  # a first guess of the number of temperatures
_EVALUATIONS_FOR_A_STAGE, MOST_FOR_A_STAGE = 12, 48  # for each particle: planned, and at most
_SPARE_STAGES = 4  # in case that guess is low
_KEPT_SIZE = 0.5  # of the effective sample size, from one temperature to the next


class Tempered(NamedTuple):
    """The particles at β = 1, and their own estimate of the integral with a rough error."""

    particles: Particles
    log_integral: float
    error: float


def particles_for(evaluations: int, dim: int) -> int:
    """As many as leave each enough moves, in whole batches."""
    each = (_FEWEST_STAGES + _STAGES_FOR_A_ROOT_DIM * math.sqrt(dim)) * _EVALUATIONS_FOR_A_STAGE
    batches = min(evaluations / each, _MOST_PARTICLES) // GRADIENTS_AT_ONCE
    return max(int(batches), 1) * GRADIENTS_AT_ONCE


def temper(mover: Mover, w: Points, limit: int) -> Tempered | None:
    """From points `w` of the mover's start. None if nothing is seen, or the evaluations run out."""
    (dim, count), density, start, rng = w.shape, mover.density, mover.start, mover.rng
    particles = Particles.at(density, w)
    beta, log_integral, variance = 0.0, 0.0, 0.0
    stages_left = _FEWEST_STAGES + _STAGES_FOR_A_ROOT_DIM * math.sqrt(dim)
    while beta < 1:
        left = (limit - density.spent) / count
        log_ratio = particles.log_density - start(particles.w)[0]
        if left < GRADIENT_COST or not np.isfinite(log_ratio).any():
            return None
        step = _next_step(log_ratio, 1 - beta)
        weighted = Weighted(particles.w, step * log_ratio, particles.log_density)
        log_integral += weighted.log_integral
        variance += 1 / weighted.size - 1 / count
        if beta > 0:  # β grows about geometrically
            stages_left = (stages_left - 1 + math.log(1 / beta) / math.log1p(step / beta)) / 2
        beta = 1.0 if step == 1 - beta else beta + step
        places = resampled(np.exp(weighted.log_weights - weighted.log_weights.max()), count, rng)
        share = np.clip(left / (stages_left + _SPARE_STAGES), GRADIENT_COST, MOST_FOR_A_STAGE)
        particles = mover.move(particles.taken(places), beta, share)
    return Tempered(particles, log_integral, math.sqrt(max(variance, 0)))


def _next_step(log_ratio: Row, most: float) -> float:
    log_ratio = log_ratio[np.isfinite(log_ratio)]
    kept = lambda step: Weighted(log_ratio, step * log_ratio, log_ratio).share - _KEPT_SIZE
    if kept(most) >= 0:
        return most
    return math.exp(optimize.brentq(lambda s: kept(math.exp(s)), -708, math.log(most), xtol=0.01))
