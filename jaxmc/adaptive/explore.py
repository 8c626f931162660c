"""Finding where an integrand lives, with a population of Gaussians in probit space.

Points are scattered until something is seen. Then each round samples every component equally and
moves it toward its own best points, so a low peak is climbed as surely as a high one. Component 0
is the base itself, and component 1 spans everything. Any other that duplicates a neighbour starts
again from the best point that those two have found, or in turn from the best point of all.
"""

import math
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from .._arrays import cond, in_jax, put, repeat, xp
from .._normal import normal_quantile
from .._numerics import divide, epsilon, faint_exp, floor_power_of_two, log_sum_exp, real, sum_axes
from .._ranking import top_k
from .._threefry import Words
from ..engine.offenders import Offenders
from ..problem.observe import columns, observe_in_probit, relative_variance
from ..problem.problem import Problem
from ..samplers.sobol import scrambled_nets
from . import scatter
from .climb import modes
from .fit_gaussians import principal_axes, refit
from .gaussians import Gaussians
from .hints import Hinted

_HEADROOM = math.log(8)  # weights are cut off this far above the last of the best few
_FEWEST_POINTS = 16  # for a component in one round
_MOST_COMPONENTS = 64


class Points(NamedTuple):
    z: Float[Array, "dim n"]  # in probit space
    x: Float[Array, "*point n"]
    log_weights: Float[Array, " n"]  # relative to their mean
    log_ratio: Float[Array, " n"]  # of the density they were drawn from, to the base's
    finite: Bool[Array, " n"]


class Explored(NamedTuple):
    """The components, and the points of the last rounds."""

    components: Gaussians
    masses: Float[Array, " components"]
    points: Points
    weights: Float[Array, " n"]  # `tamed`
    hinted: Hinted | None
    found: Bool[Array, ""]
    history: Float[Array, " rounds"]
    broken: Float[Array, ""]  # how many of the base's own points were NaN or infinite
    offender: Float[Array, "*point"]
    log_unit: Float[Array, " columns"]  # the greatest mean magnitude that one of those rounds saw

    def offenders(self, columns: int) -> Offenders:
        heaviest = self.points.x[..., xp.argmax(self.weights)]
        return Offenders.met(columns, self.broken, heaviest, self.offender)

    def outline(self) -> tuple[Array, Array | None, Array]:
        """The mean, principal axes and spreads of all that was found."""
        span = Gaussians(*(field[1:2] for field in self.components))
        return span.mean[0], *principal_axes(span, (self.weights**2).sum())


def _claims(log_ratios: Float[Array, "k n"]) -> Float[Array, "k n"]:
    """Each component's share of each point. The two broad ones give way."""
    logs = log_ratios + real(np.log([0.1, 0.3] + [1.0] * (len(log_ratios) - 2)))[:, None]
    odds = faint_exp(logs - logs.max(axis=0, keepdims=True))
    return odds / sum_axes(odds)[None]


def _ceiling(log_weights: Float[Array, "k n"], best: int) -> Float[Array, "k 1"]:
    """The log weight to cut off at, so that about `best` points count fully.

    Going by rank copes with weights that span thousands of orders of magnitude.
    """
    top = (
        top_k(log_weights, best)[0]
        if in_jax(log_weights)
        else np.sort(log_weights)[:, ::-1][:, :best]
    )
    last = xp.where(top > -np.inf, top, top[:, :1]).min(axis=1, keepdims=True)
    return xp.maximum(last, -1e30) + _HEADROOM


def tamed(log_weights: Float[Array, " n"]) -> Float[Array, " n"]:
    """Weights that sum to 1, with none so large that it alone decides a fit."""
    ceiling = _ceiling(log_weights[None], math.isqrt(len(log_weights)) // 2 + 1)[0]
    weights = faint_exp(xp.minimum(log_weights - ceiling, 0))
    return divide(weights, weights.sum())


def _spacing(z: Float[Array, "dim n"], log_ratio: Array) -> Float[Array, " n"]:
    """About the distance on one axis from each point to its neighbours."""
    log_density = log_ratio - (z * z).sum(axis=0) / 2
    return xp.minimum(xp.exp(-(log_density + math.log(len(log_ratio))) / len(z)), 1.0)


def _clusters(z: Array, log_weights: Array, count: int, best: int) -> tuple[Array, Array]:
    """Seeds among the best points, far from one another, and which seed each point is nearest."""
    top, where = top_k(log_weights, best)
    merit, elite = xp.where(top > -np.inf, real(1 / (8 + np.arange(best))), 0.0), z[:, where]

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
    is_duplicate = (claim.min() < 0.55) & (leads.max() > -np.inf)
    return 2 + xp.argmin(claim).astype(np.int32), xp.argmax(leads), is_duplicate


def _is_sound(components: Gaussians) -> Bool[Array, " k"]:
    """Finite, and wide enough to be told from a point."""
    sharpness = xp.abs(components.inverse).reshape(len(components.mean), -1).max(axis=1)
    finite = xp.isfinite(components.log_det) & xp.isfinite(components.mean).all(axis=1)
    return finite & (sharpness < 0.1 / epsilon())


def _sample(components: Gaussians, found: Array, u: Array, turn: Array) -> tuple[Array, ...]:
    """Points, their density's log ratio to the base's, and that of each component's."""
    (count, dim), size = components.mean.shape, u.shape[1]
    z = components.colour(normal_quantile(u).reshape(dim, count, -1).swapaxes(0, 1))
    z, number = z.swapaxes(0, 1).reshape(dim, size), np.arange(size, dtype=np.int32)

    def scattered() -> tuple[Array, Array]:
        moved = xp.where(number[None] < size // 2, z, scatter.scatter(z, number + 13 * turn))
        return moved, xp.logaddexp(scatter.log_ratio(moved), 0.0) - math.log(2)

    z, scattered_ratio = cond(found, lambda: (z, xp.zeros_like(z[0])), scattered)
    ratios = components.log_ratios(z, components.whiten(z))
    return z, xp.where(found, log_sum_exp(ratios) - math.log(count), scattered_ratio), ratios


def _move(
    components: Gaussians, found: Array, points: Points, ratios: Array, turn: Array, restarts: int
) -> Gaussians:
    """Each component, moved toward its best points. One may restart before turn `restarts`."""
    (z, _, log_weights, log_ratio, _), (count, size) = points, ratios.shape
    role, best = np.arange(count, dtype=np.int32), max(size // 12, 4)
    spacing, overall = _spacing(z, log_ratio), _ceiling(log_weights[None], best)

    def climbing() -> tuple[Array, Array, Array]:
        own = _ceiling(log_weights.reshape(count, -1), max(size // count // 6, 4))
        return xp.where(role[:, None] == 1, 1.0, _claims(ratios)), own, real([0.25] * count)

    def seeding() -> tuple[Array, Array, Array]:
        seeds, nearest = _clusters(z, log_weights, count - 2, best)
        shares = xp.pad(nearest, ((2, 0), (0, 0)), constant_values=1)
        return shares, xp.tile(overall, (count, 1)), spacing[xp.pad(seeds, (2, 0), "edge")] ** 2

    shares, ceiling, guess = cond(found, climbing, seeding)
    ceiling = xp.where(role[:, None] == 1, overall, ceiling)
    weights = shares * faint_exp(xp.minimum(log_weights[None] - ceiling, 0))
    moved = refit(components, z, weights, guess, real(found))

    spare, lead, is_duplicate = _restart(shares, log_weights, anywhere=turn % 4 == 3)
    # A new component needs a round to prove itself.
    restart = found & is_duplicate & (turn % 2 == 1) & (turn < restarts)
    fresh = Gaussians.spherical(z[:, lead][None], spacing[lead][None])
    return fresh.where(restart & (role == spare), moved)


def _settle(components: Gaussians, points: Points) -> tuple[Gaussians, Array, Array]:
    """A step of expectation-maximisation: the components, their masses, and the weights used."""
    z, weights, role = points.z, tamed(points.log_weights), np.arange(len(components.mean))
    claims = _claims(components.log_ratios(z, components.whiten(z))) * weights[None]
    moved = refit(components, z, xp.where(role[:, None] == 1, weights[None], claims), 1.0, 0.0)
    moved = moved.where((role > 0) & xp.isfinite(moved.log_det), components)
    return moved, claims.sum(axis=1), weights


def _with_seeds(components: Gaussians, hinted: Hinted, now: Array) -> Gaussians:
    """The hints' seeds in place of the components after the two broad ones."""
    places = np.arange(len(components.mean)) - 2
    slots = np.clip(places, 0, len(hinted.exist) - 1)
    taken = now & hinted.exist[slots] & (places == slots)
    return Gaussians(*(field[slots] for field in hinted.seeds)).where(taken, components)


def _population(budget: int, dim: int) -> tuple[int, int]:
    """The number of rounds, and of components."""
    rounds = min(max(floor_power_of_two(math.isqrt(budget) // 4), 4), 32)
    return rounds, max(min(16 if dim <= 3 else 8 if dim <= 16 else 4, budget // rounds // 128), 4)


def room_for_seeds(budget: int, dim: int) -> int:
    rounds, count = _population(budget, dim)
    return min(budget // rounds // _FEWEST_POINTS, _MOST_COMPONENTS) - 3 * count // 4


def explore(
    problem: Problem, words: Words, budget: int, climbers: int = 0, hinted: Hinted | None = None
) -> Explored:
    """Spend `budget` evaluations, a power of two, in the probit space of the problem's source.

    So many `climbers` also ascend the gradient, from the first points at which anything is seen.
    """
    dim, shape = problem.dim, problem.source.shape
    rounds, count = _population(budget, dim)
    size, seeds = budget // rounds, 0 if hinted is None else len(hinted.exist)
    count = floor_power_of_two(2 * (max(3 * count // 4 + seeds, count)) - 1)
    each, kept = size // count, max(rounds // 4, 1)
    nets = scrambled_nets(words, dim, rounds * each, count, each)

    def one_round(turn: Array, state: tuple) -> tuple:
        components, found, pool, history, broken, offender, log_unit = state
        z, log_ratio, ratios = _sample(components, found, nets.block(turn, each), turn)
        observed = observe_in_probit(problem, z, log_ratio)
        points = Points(z, observed.x, observed.log_size, log_ratio, observed.finite)
        # The last restart leaves time to settle before the rounds that are kept.
        moved = _move(components, found, points, ratios, turn, restarts=rounds - kept - 2)
        if climbers:
            is_first = ~found & (observed.seen > 0)
            moved = cond(is_first, lambda: on_modes(moved, points), lambda: moved)
        found, was_found, bad = found | (observed.seen > 0), found, observed.broken[:each]
        if hinted is not None:  # they wait a little, so that scattering may find something else
            found |= hinted.exist.any() & (turn >= rounds // 4 - 1)
            moved = _with_seeds(moved, hinted, ~was_found)
        return (
            moved.where(found & _is_sound(moved) & (np.arange(count) > 0), components),
            found,
            cond(turn < rounds - kept, lambda: pool, lambda: keep(pool, turn % kept, points)),
            put(history, turn, relative_variance(observed, size)),
            broken + real(bad.sum()),
            xp.where(broken > 0, offender, observed.x[..., xp.argmax(bad)]),
            xp.where(turn < rounds - kept, log_unit, xp.maximum(log_unit, observed.log_unit)),
        )

    def on_modes(components: Gaussians, points: Points) -> Gaussians:
        """The last components, on the modes that are reached from the first points seen."""
        merit = real(points.log_weights > -np.inf) - real(np.arange(size) / size)
        peaks, exist = modes(problem, points.z[:, top_k(merit, climbers)[1]], count - 2)
        slots = np.minimum(np.arange(count)[::-1], count - 3)
        taken = exist[slots] & (np.arange(count) > 1)
        return Gaussians(*(field[slots] for field in peaks)).where(taken, components)

    def keep(pool: Points, slot: Array, points: Points) -> Points:
        return jax.tree.map(lambda all, new: put(all, np.s_[..., slot, :], new), pool, points)

    zeros = lambda *shape: real(np.zeros(shape))
    standard = Gaussians.spherical(zeros(count, dim), zeros(count) + 1)
    row = zeros(kept, size)
    pool = Points(zeros(dim, kept, size), zeros(*shape, kept, size), row, row, row > 0)
    record = [zeros(rounds), zeros(), zeros(*shape), zeros(columns(problem)) - np.inf]
    state = (standard, np.False_, pool, *record)
    components, found, pool, *record = repeat(rounds, one_round, state)
    points = Points(*(field.reshape(*field.shape[:-2], -1) for field in pool))
    components, masses, weights = _settle(components, points)
    return Explored(components, masses, points, weights, hinted, found, *record)
