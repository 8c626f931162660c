"""The population's Gaussians: how a round draws from them, and how it moves them."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from ..._core.arrays import cond, put, repeat, xp
from ..._core.normal import normal_quantile
from ..._core.numerics import epsilon, faint_exp, log_sum_exp, real, sum_axes
from ..._core.tables import top_k
from ...distributions.gaussians import Gaussians
from ...distributions.weights import truncated_weights, truncation_level
from ...problem.problem import Problem
from ..constants import (
    BROAD_CLAIMS,
    CONTRACTION,
    DUPLICATE_CLAIM,
    ELITE,
    LEAST_ELITE,
    OWN_ELITE,
    RANK_OFFSET,
    RESTART_ANYWHERE,
    ROUNDS_TO_PROVE,
    SCALE_STRIDE,
    SHARPEST,
)
from . import multiscale
from .ascent import Peaks, ascend, modes, unscaled
from .hints import Hinted


class Points(NamedTuple):
    """Weighted points, in columns."""

    z: Float[Array, "dim n"]  # in probit space
    x: Float[Array, "*point n"]
    log_weights: Float[Array, " n"]  # relative to the mean of their round
    log_ratio: Float[Array, " n"]  # of the density they were drawn from, to the base's
    finite: Bool[Array, " n"]


def elite_of(size: int) -> int:
    return max(size // ELITE, LEAST_ELITE)


def sample(components: Gaussians, found: Array, u: Array, turn: Array) -> tuple[Array, ...]:
    """Points, their density's log ratio to the base's, and that of each component's."""
    (count, dim), size = components.mean.shape, u.shape[1]
    z = components.colour(normal_quantile(u).reshape(dim, count, -1).swapaxes(0, 1))
    z, number = z.swapaxes(0, 1).reshape(dim, size), np.arange(size, dtype=np.int32)

    def half_multiscale() -> tuple[Array, Array]:
        others = multiscale.draw(z, number + SCALE_STRIDE * turn)
        moved = xp.where(number[None] < size // 2, z, others)
        return moved, xp.logaddexp(multiscale.log_ratio(moved), 0.0) - math.log(2)

    z, first_ratio = cond(found, lambda: (z, xp.zeros_like(z[0])), half_multiscale)
    ratios = components.log_ratios(z, components.whiten(z))
    return z, xp.where(found, log_sum_exp(ratios) - math.log(count), first_ratio), ratios


def move(
    components: Gaussians, found: Array, points: Points, ratios: Array, turn: Array, restarts: Array
) -> Gaussians:
    """Each component, moved toward its best points. One may restart before turn `restarts`."""
    (z, _, log_weights, log_ratio, _), (count, size) = points, ratios.shape
    role, elite = np.arange(count, dtype=np.int32), elite_of(size)
    spacing, overall = _spacing(z, log_ratio), truncation_level(log_weights[None], elite)

    def by_responsibility() -> tuple[Array, Array, Array]:
        own_elite = max(size // count // OWN_ELITE, LEAST_ELITE)
        own = truncation_level(log_weights.reshape(count, -1), own_elite)
        shares = xp.where(role[:, None] == 1, 1.0, _responsibilities(ratios))
        return shares, own, real([CONTRACTION] * count)

    def by_clusters() -> tuple[Array, Array, Array]:
        seeds, nearest = _clusters(z, log_weights, count - 2, elite)
        shares = xp.pad(nearest, ((2, 0), (0, 0)), constant_values=1)
        return shares, xp.tile(overall, (count, 1)), spacing[xp.pad(seeds, (2, 0), "edge")] ** 2

    shares, level, guess = cond(found, by_responsibility, by_clusters)
    level = xp.where(role[:, None] == 1, overall, level)
    weights = shares * faint_exp(xp.minimum(log_weights[None] - level, 0))
    moved = components.refit(z, weights, guess, momentum=real(found))

    anywhere = (turn + 1) % RESTART_ANYWHERE == 0
    spare, lead, is_duplicate = _restart(shares, log_weights, anywhere)
    restart = found & is_duplicate & ((turn + 1) % ROUNDS_TO_PROVE == 0) & (turn < restarts)
    fresh = Gaussians.spherical(z[:, lead][None], spacing[lead][None])
    return fresh.where(restart & (role == spare), moved)


def _responsibilities(log_ratios: Float[Array, "k n"]) -> Float[Array, "k n"]:
    """Each component's share of each point."""
    logs = log_ratios + real(np.log([*BROAD_CLAIMS] + [1.0] * (len(log_ratios) - 2)))[:, None]
    odds = faint_exp(logs - logs.max(axis=0, keepdims=True))
    return odds / sum_axes(odds)[None]


def _spacing(z: Float[Array, "dim n"], log_ratio: Array) -> Float[Array, " n"]:
    """About the distance on one axis from each point to its neighbours."""
    log_density = log_ratio - (z * z).sum(axis=0) / 2
    return xp.minimum(xp.exp(-(log_density + math.log(len(log_ratio))) / len(z)), 1.0)


def _clusters(z: Array, log_weights: Array, count: int, best: int) -> tuple[Array, Array]:
    """Seeds among the best points, by farthest-point clustering (Gonzalez, 1985), and which seed
    each point is nearest."""
    top, where = top_k(log_weights, best)
    merit = xp.where(top > -np.inf, real(1 / (RANK_OFFSET + np.arange(best))), 0.0)
    elite = z[:, where]

    def next_seed(turn: Array, state: tuple) -> tuple:
        nearest, seeds = state
        seed = xp.argmax(merit * nearest)
        distances = ((elite - elite[:, seed, None]) ** 2).sum(axis=0)
        return xp.minimum(nearest, distances), put(seeds, turn, where[seed])

    _, seeds = repeat(count, next_seed, (real(np.full(best, 1e30)), np.zeros(count, where.dtype)))
    distances = ((z[None] - z[:, seeds].T[:, :, None]) ** 2).sum(axis=1)
    return seeds, real(distances == distances.min(axis=0, keepdims=True))


def _restart(shares: Array, log_weights: Array, anywhere: Array) -> tuple[Array, Array, Array]:
    """The component with the least claim to its own points, where to restart it, and whether."""
    count, size = shares.shape
    claim = xp.diagonal(shares.reshape(count, count, -1).mean(axis=2))[2:]
    outlying = (shares[2:].sum(axis=0) < 0.5) & (np.arange(size) < 2 * size // count)
    leads = xp.where(outlying | anywhere, log_weights, -np.inf)
    is_duplicate = (claim.min() < DUPLICATE_CLAIM) & (leads.max() > -np.inf)
    return 2 + xp.argmin(claim).astype(np.int32), xp.argmax(leads), is_duplicate


def is_sound(components: Gaussians) -> Bool[Array, " k"]:
    """Whether each is finite, and wide enough to be told from a point."""
    sharpness = xp.abs(components.inverse).reshape(len(components.mean), -1).max(axis=1)
    finite = xp.isfinite(components.log_det) & xp.isfinite(components.mean).all(axis=1)
    return finite & (sharpness < SHARPEST / epsilon())


def on_modes(
    problem: Problem, components: Gaussians, points: Points, ascents: int, log_unit: Array
) -> tuple[Gaussians, Peaks]:
    """The last components, moved to the modes that are reached from the first points seen."""
    count, size = len(components.mean), len(points.log_weights)
    merit = real(points.log_weights > -np.inf) - real(np.arange(size) / size)
    peaks = ascend(problem, points.z[:, top_k(merit, ascents)[1]], log_unit)
    found, exist = modes(peaks, count - 2)
    peaks = unscaled(problem, peaks) if len(log_unit) > 1 else peaks
    return in_last_slots(components, found, exist), peaks


def in_last_slots(components: Gaussians, new: Gaussians, exist: Array) -> Gaussians:
    """As many of the `new` ones as exist and have room, beside the two broad components."""
    places = np.arange(len(components.mean))[::-1]
    slots = np.minimum(places, min(len(exist), len(places) - 2) - 1)
    taken = exist[slots] & (places == slots)
    return Gaussians(*(field[slots] for field in new)).where(taken, components)


def with_seeds(components: Gaussians, hinted: Hinted, now: Array) -> Gaussians:
    """The hints' seeds in place of the components after the two broad ones."""
    places = np.arange(len(components.mean)) - 2
    slots = np.clip(places, 0, len(hinted.exist) - 1)
    taken = now & hinted.exist[slots] & (places == slots)
    return Gaussians(*(field[slots] for field in hinted.seeds)).where(taken, components)


def expectation_maximisation(
    components: Gaussians, points: Points
) -> tuple[Gaussians, Array, Array]:
    """One step: the components, their masses, and the weights used."""
    z, weights = points.z, truncated_weights(points.log_weights)
    role = np.arange(len(components.mean))
    shares = _responsibilities(components.log_ratios(z, components.whiten(z))) * weights[None]
    own = xp.where(role[:, None] == 1, weights[None], shares)
    moved = components.refit(z, own, guess=1.0, momentum=0.0)
    moved = moved.where((role > 0) & xp.isfinite(moved.log_det), components)
    return moved, shares.sum(axis=1), weights
