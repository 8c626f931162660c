"""Markov moves that leave a tempered density invariant, and tune themselves to the particles."""

from typing import NamedTuple, Protocol

import numpy as np

from ..constants import (
    EVOLUTION_NOISE,
    FIRST_STEP_SIZE,
    FORGOTTEN,
    GRADIENT_COST,
    HAMILTONIAN_ACCEPTANCE,
    MODE_JUMPS,
    MOST_LEAPFROGS,
    RANDOM_WALK_ACCEPTANCE,
    RETRY_MOVE,
    STEP_JITTER,
    TRAJECTORY,
    TYPICAL_GRADIENTS,
)
from .density import LogDensity, Points, Row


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
        self.step_size, self.stride = FIRST_STEP_SIZE, 1.0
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
            best = min if self.turns % RETRY_MOVE == 0 else max
            kind, before = best(self.progress, key=self.progress.__getitem__), self.density.spent
            moved = kind(particles, beta, factor, left)
            # The axes that move least are those that hold the search back.
            jumps = ((moved.w - particles.w) ** 2 / spread).mean(axis=1)
            self.progress[kind] = np.exp(np.log(jumps + 1e-12).mean()) / (
                self.density.spent - before
            )
            particles = moved
            if (((particles.w - began) ** 2 / spread).mean(axis=1) > FORGOTTEN).all():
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
        gradients *= np.minimum(np.quantile(lengths, TYPICAL_GRADIENTS) / lengths, 1)
        values, axes = np.linalg.eigh(gradients @ gradients.T / len(lengths))
        return root @ axes * np.maximum(values, 1) ** -0.25

    def _accept(self, new: Particles, old: Particles, log_ratio: Row) -> tuple[Particles, float]:
        is_accepted = np.log(self.rng.random(len(log_ratio))) < log_ratio
        return new.where(is_accepted, old), is_accepted.mean()

    def _hamiltonian(
        self, old: Particles, beta: float, factor: np.ndarray, left: float
    ) -> Particles:
        steps = min(np.ceil(TRAJECTORY / self.step_size), MOST_LEAPFROGS, left // GRADIENT_COST)
        # A range of sizes lets some particles into a funnel's neck.
        size = self.step_size * np.exp(self.rng.uniform(*np.log(STEP_JITTER), old.w.shape[1]))
        momentum, new = self.rng.standard_normal(old.w.shape), old
        log_density, gradient = self._tempered(old, beta)
        energy = (momentum**2).sum(axis=0) / 2 - log_density
        for _ in range(int(steps)):
            momentum = momentum + size / 2 * _by_halves(factor.swapaxes(1, 2), gradient)
            new = Particles.at(self.density, new.w + size * _by_halves(factor, momentum))
            log_density, gradient = self._tempered(new, beta)
            momentum = momentum + size / 2 * _by_halves(factor.swapaxes(1, 2), gradient)
        moved, rate = self._accept(new, old, energy + log_density - (momentum**2).sum(axis=0) / 2)
        self.step_size = min(self.step_size * np.exp(rate - HAMILTONIAN_ACCEPTANCE), TRAJECTORY)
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
        sizes = np.where(self.rng.random(count) < MODE_JUMPS, 1.0, sizes)
        noise = EVOLUTION_NOISE * _by_halves(factor, self.rng.standard_normal(old.w.shape))
        new = Particles.at(self.density, old.w + sizes * (first - second + noise))
        log_ratio = self._tempered(new, beta)[0] - self._tempered(old, beta)[0]
        moved, rate = self._accept(new, old, log_ratio)
        self.stride = min(self.stride * np.exp(2 * (rate - RANDOM_WALK_ACCEPTANCE)), 1.0)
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
