"""Tempered sequential Monte Carlo (Del Moral, Doucet and Jasra, 2006).

Particles go from a start q to the density p through q^(1 - β) p^β. Each β is as far on as keeps a
share of the effective sample size (Jasra et al., 2011). After resampling, the particles take Markov
moves that leave the tempered density invariant, and that tune themselves.

The moves are Hamiltonian Monte Carlo (Duane et al., 1987) if there is a gradient, and differential
evolution (ter Braak, 2006), which needs none and can cross a step or jump between modes. Each turn
goes to the one that last moved the particles further for its cost. Each half of the particles is
moved by what the other half shows: a move that depended on its own particle would not leave the
density invariant, and would bias the estimate upward in many dimensions.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._core.arrays import by_row, cond, put, repeat, take, while_loop, xp
from .._core.linalg import eigh
from .._core.normal import normal_quantile
from .._core.numerics import LOG_2PI, clip, divide, epsilon, matmul, real, running_sum, tiny
from .._core.threefry import Words, substream, uniforms
from ..distributions.weights import effective_size
from .coordinates import Rows
from .evaluation import LogDensity

Row = Float[Array, " n"]


class Particles(NamedTuple):
    """Points, with the log density and its gradient, which is zero if there is none."""

    w: Rows
    log_density: Row
    gradient: Rows

    @staticmethod
    def at(density: LogDensity, w: Rows) -> "Particles":
        return Particles(w, *density.with_gradient(w))

    def where(self, mask: Bool[Array, " n"], others: "Particles") -> "Particles":
        w, gradient = (xp.where(mask[None], self[i], others[i]) for i in (0, 2))
        return Particles(w, xp.where(mask, self.log_density, others.log_density), gradient)


class Path(NamedTuple):
    """The densities from a normal q, of this `scale` about the origin, to the integrand's own."""

    density: LogDensity
    scale: Float[Array, "dim 1"]
    words: Words

    def uniforms(self, draw: Array | int, rows: int, count: int) -> Float[Array, "rows count"]:
        return uniforms(substream(self.words, draw), rows, np.arange(count, dtype=np.uint32))

    def log_start(self, w: Rows) -> Row:
        return -((w / self.scale) ** 2).sum(axis=0) / 2 - (xp.log(self.scale) + LOG_2PI / 2).sum()

    def at(self, particles: Particles, beta: Array) -> tuple[Row, Rows]:
        """The tempered log density, and its gradient."""
        w, log_density, gradient = particles
        tempered = (1 - beta) * self.log_start(w) + beta * log_density
        return tempered, beta * gradient - (1 - beta) * w / self.scale**2


class Swarm(NamedTuple):
    """The particles, and how their moves are tuned.

    Attributes:
        progress: How far differential evolution and Hamiltonian moves last went for their cost.
        draws: Of random numbers so far, so that each is new.
    """

    particles: Particles
    step_size: Float[Array, ""]
    stride: Float[Array, ""]
    progress: Float[Array, "2"]
    draws: Int[Array, ""]
    spent: Int[Array, ""]

    @staticmethod
    def at(path: Path, w: Rows) -> "Swarm":
        tuning = real(_FIRST_STEP_SIZE), real(1), real([0, np.inf])
        spent = np.int32(path.density.cost * w.shape[1])
        return Swarm(Particles.at(path.density, w), *tuning, np.int32(1), spent)

    @property
    def size(self) -> int:
        return len(self.particles.log_density)

    def resampled(self, path: Path, weights: Row) -> "Swarm":
        places = systematic(weights, self.size, path.uniforms(self.draws, 1, 1)[0])
        particles = Particles(*(xp.take(rows, places, -1) for rows in self.particles))
        return self._replace(particles=particles, draws=self.draws + 1)


def systematic(weights: Row, count: int, shift: Array | float) -> Int[Array, " count"]:
    """Places by systematic resampling. They are in order, so that repeats stay together."""
    ends = running_sum(weights)
    places = xp.searchsorted(ends, (real(np.arange(count)) + shift) / count * ends[-1])
    return xp.minimum(places, len(weights) - 1)


# The moves

_FIRST_STEP_SIZE, _TRAJECTORY, _MOST_LEAPFROGS = 0.5, 1.5, 8  # a quarter turn forgets a Gaussian
_STEP_JITTER = (0.3, 1.5)
_HAMILTONIAN_ACCEPTANCE, _RANDOM_WALK_ACCEPTANCE = 0.7, 0.25  # near the known optima
_TYPICAL_GRADIENTS = 0.9  # longer gradients than this share of them are shortened, in a covariance
_POINTS_FOR_AN_AXIS = 4  # with fewer, a covariance is too narrow in some directions
_MODE_JUMPS = 0.1  # of the moves take the whole difference of two particles, to swap modes
_EVOLUTION_NOISE = 0.1  # so that repeated particles can part
_RETRY_MOVE = 8  # one turn in so many goes to the move that did worse
_FORGOTTEN = 1.2  # the least of the `jumps`

Halves = Float[Array, "2 dim dim"]


def jumps(old: Rows, new: Rows) -> Float[Array, " dim"]:
    """The mean squared distance moved on each axis, in variances. Independent points give 2."""
    return ((new - old) ** 2).mean(axis=1) / (old.var(axis=1) + tiny())


def moved(path: Path, swarm: Swarm, beta: Array, evaluations: Array) -> Swarm:
    """Spend up to so many evaluations, or fewer if the particles have forgotten where they were."""
    began, count = swarm.particles.w, swarm.size
    stop, each = swarm.spent + evaluations, path.density.cost * count
    both = xp.stack([began, path.at(swarm.particles, beta)[1]]).reshape(2, len(began), 2, -1)
    factors = by_row(_preconditioner, xp.moveaxis(both, 2, 0)[::-1])

    def turn(old: Swarm) -> Swarm:
        u = path.uniforms(old.draws, len(began) + 5, count)
        evolve = lambda: _evolved(path, old, beta, factors, u)
        glide = lambda: _hamiltonian(path, old, beta, factors, u, (stop - old.spent) // each)
        glides = (old.progress[1] > old.progress[0]) ^ (old.draws % _RETRY_MOVE == 0)
        new = cond(glides, glide, evolve) if path.density.has_gradient else evolve()
        # The axes that move least are those that hold the search back.
        gain = xp.exp(xp.log(jumps(old.particles.w, new.particles.w) + 1e-12).mean())
        progress = put(old.progress, glides.astype(np.int32), gain / real(new.spent - old.spent))
        return new._replace(progress=progress, draws=old.draws + 1)

    has_forgotten = lambda now: (jumps(began, now.particles.w) > _FORGOTTEN).all()
    return while_loop(lambda now: (now.spent + each <= stop) & ~has_forgotten(now), turn, swarm)


def _preconditioner(half: Float[Array, "2 dim n"]) -> Float[Array, "dim dim"]:
    """A root of the geometric mean of the points' covariance and their gradients' inverse
    covariance. That is exact for a Gaussian, and lies between a mode's scale and all modes'."""
    (w, gradients), (dim, count) = half, half.shape[1:]
    spread = w.std(axis=1) + epsilon() * xp.abs(w).max(axis=1) + tiny()
    t = (w - w.mean(axis=1, keepdims=True)) / spread[:, None]
    values, axes = eigh(xp.nan_to_num(matmul(t, t.T) / count))
    least = max(1 - count / (_POINTS_FOR_AN_AXIS * dim), 0) ** 2 + dim * epsilon()
    root = spread[:, None] * axes * xp.sqrt(xp.maximum(values, least))[None]
    gradients = matmul(root.T, gradients)
    lengths = xp.sqrt((gradients**2).sum(axis=0))
    typical = xp.sort(lengths)[int(_TYPICAL_GRADIENTS * count)]
    gradients = gradients * xp.minimum(divide(typical, lengths), 1)[None]
    values, axes = eigh(xp.nan_to_num(matmul(gradients, gradients.T) / count))
    return matmul(root, axes) * xp.maximum(values, 1)[None] ** -0.25


def _hamiltonian(
    path: Path, swarm: Swarm, beta: Array, factors: Halves, u: Array, most: Array
) -> Swarm:
    old, (short, long) = swarm.particles, _STEP_JITTER
    steps = xp.minimum(xp.ceil(_TRAJECTORY / swarm.step_size), _MOST_LEAPFROGS).astype(np.int32)
    steps = xp.minimum(steps, most)
    # A range of sizes lets some particles into a funnel's neck.
    size = swarm.step_size * short * (long / short) ** u[1:2]
    kick = lambda now: size / 2 * _by_halves(factors.swapaxes(1, 2), path.at(now, beta)[1])
    energy = lambda now, momentum: (momentum**2).sum(axis=0) / 2 - path.at(now, beta)[0]

    def leapfrog(_: Array, state: tuple[Particles, Rows]) -> tuple[Particles, Rows]:
        momentum = state[1] + kick(state[0])
        new = Particles.at(path.density, state[0].w + size * _by_halves(factors, momentum))
        return new, momentum + kick(new)

    first = old, normal_quantile(u[5:])
    last = repeat(steps, leapfrog, first)
    is_accepted = xp.log(u[0]) < energy(*first) - energy(*last)
    growth = xp.exp(real(is_accepted).mean() - _HAMILTONIAN_ACCEPTANCE)
    return swarm._replace(
        particles=last[0].where(is_accepted, old),
        step_size=xp.minimum(swarm.step_size * growth, _TRAJECTORY),
        spent=swarm.spent + steps * path.density.cost * swarm.size,
    )


def _evolved(path: Path, swarm: Swarm, beta: Array, factors: Halves, u: Array) -> Swarm:
    old, (dim, count) = swarm.particles, swarm.particles.w.shape
    other_half = np.repeat(np.int32([count // 2, 0]), count // 2)[None]
    first, second = take(old.w.T, (u[1:3] * (count // 2)).astype(np.int32) + other_half)
    sizes = swarm.stride * 2.38 / math.sqrt(2 * dim) * xp.exp(normal_quantile(u[3]))
    sizes = xp.where(u[4] < _MODE_JUMPS, 1.0, sizes)
    noise = _EVOLUTION_NOISE * _by_halves(factors, normal_quantile(u[5:]))
    new = Particles.at(path.density, old.w + sizes[None] * ((first - second).T + noise))
    is_accepted = xp.log(u[0]) < path.at(new, beta)[0] - path.at(old, beta)[0]
    growth = xp.exp(2 * (real(is_accepted).mean() - _RANDOM_WALK_ACCEPTANCE))
    return swarm._replace(
        particles=new.where(is_accepted, old),
        stride=xp.minimum(swarm.stride * growth, 1),
        spent=swarm.spent + path.density.cost * count,
    )


def _by_halves(matrices: Halves, vectors: Rows) -> Rows:
    halves = vectors.reshape(len(vectors), 2, -1).swapaxes(0, 1)
    return matmul(matrices, halves).swapaxes(0, 1).reshape(vectors.shape)


# The temperatures

_FEWEST_STAGES, _STAGES_FOR_A_ROOT_DIM = 8, 3  # a first guess of their number
_KEPT_SIZE = 0.5  # of the effective sample size, from one temperature to the next
_LEAST_LOG_STEP, _BISECTIONS = -80.0, 12


def stages_for(dim: int) -> float:
    return _FEWEST_STAGES + _STAGES_FOR_A_ROOT_DIM * math.sqrt(dim)


class Temperature(NamedTuple):
    """How far tempering has come, and its own estimate of the integral so far.

    Attributes:
        variance: That of `log_integral`, if the moves were perfect.
    """

    beta: Float[Array, ""]
    log_integral: Float[Array, ""]
    variance: Float[Array, ""]
    stages_left: Float[Array, ""]

    @staticmethod
    def at(beta: float, dim: int) -> "Temperature":
        return Temperature(real(beta), real(0), real(0), real(stages_for(dim)))

    def lowered(self, path: Path, particles: Particles) -> tuple["Temperature", Row]:
        """The next one, and the particles' weights there."""
        log_ratio = particles.log_density - path.log_start(particles.w)
        is_seen, most = xp.isfinite(log_ratio), 1 - self.beta
        top = xp.where(is_seen, log_ratio, -1e30).max()
        weights_at = lambda step: xp.where(is_seen, xp.exp(step * (log_ratio - top)), 0.0)
        is_short = lambda step: effective_size(weights_at(step)) >= _KEPT_SIZE * real(is_seen).sum()

        def bisect(turn: Array, log_step: Array) -> Array:
            trial = log_step - _LEAST_LOG_STEP / 2 ** real(turn + 1)
            return xp.where(is_short(xp.exp(trial)), trial, log_step)

        step = xp.exp(repeat(_BISECTIONS, bisect, real(_LEAST_LOG_STEP)))
        step = xp.where(is_short(most), most, xp.minimum(step, most))
        weights = weights_at(step)
        # β grows about geometrically.
        at_this_rate = clip(divide(-xp.log(self.beta), xp.log1p(step / self.beta)), 0, 1e3)
        left = xp.where(self.beta > 0, (self.stages_left - 1 + at_this_rate) / 2, self.stages_left)
        return Temperature(
            xp.where(step == most, real(1), self.beta + step),
            self.log_integral + step * top + xp.log(weights.mean()),
            self.variance + divide(1.0, effective_size(weights)) - 1 / len(weights),
            left,
        ), weights
