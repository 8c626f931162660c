"""Finding where an integrand lives, with a population of Gaussians in probit space.

Points are scattered until something is seen. Then each round samples every component equally and
moves it toward its own best points, so a low peak is climbed as surely as a high one. Component 0
is the base itself, and component 1 spans everything. Any other that duplicates a neighbour starts
again from the best point that those two have found, or in turn from the best point of all.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import logsumexp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._normal import normal_quantile
from .._numerics import epsilon, floor_power_of_two, real
from ..distributions.gaussians import Gaussians
from ..samplers import Layout, Sobol
from . import scatter
from .fit_gaussians import refit
from .observe import Observed, relative_variance

_HEADROOM = math.log(8)  # weights are cut off this far above the last of the best few


class Explored(NamedTuple):
    """The components, and the weighted points of the last rounds."""

    components: Gaussians
    z: Float[Array, "dim kept"]
    log_weights: Float[Array, " kept"]  # relative to their mean
    log_ratio: Float[Array, " kept"]  # of the density they were drawn from
    found: Bool[Array, ""]
    history: Float[Array, " rounds"]
    broken: Float[Array, ""]  # how many of the base's own points were NaN or infinite
    offender: Float[Array, " dim"]


def select(mask: Array, a: Gaussians, b: Gaussians) -> Gaussians:
    pick = lambda a, b: jnp.where(mask.reshape(-1, *(1,) * (a.ndim - 1)), a, b)
    return jax.tree.map(pick, a, b)


def priority(count: int) -> Float[Array, "k 1"]:
    """Log odds for sharing out points, in which the two broad components give way."""
    return real(np.log([0.1, 0.3] + [1.0] * (count - 2))[:, None])


def _ceiling(log_weights: Float[Array, "k n"], best: int) -> Float[Array, "k 1"]:
    """The log weight to cut off at, so that about `best` points count fully.

    Going by rank copes with weights that span thousands of orders of magnitude.
    """
    top = real(lax.top_k(log_weights.astype(jnp.float32), best)[0])
    last = jnp.where(top > -jnp.inf, top, top[:, :1]).min(axis=1, keepdims=True)
    return jnp.maximum(last, -1e30) + _HEADROOM


def _spacing(z: Float[Array, "dim n"], log_ratio: Array, points: int) -> Float[Array, " n"]:
    """About the distance on one axis from each point to its neighbours."""
    log_density = log_ratio - (z * z).sum(axis=0) / 2
    return jnp.minimum(jnp.exp(-(log_density + math.log(points)) / len(z)), 1.0)


def _clusters(z: Array, log_weights: Array, count: int, best: int) -> tuple[Array, Array]:
    """Seeds among the best points, far from one another, and which seed each point is nearest."""
    top, where = lax.top_k(log_weights.astype(jnp.float32), best)
    merit = jnp.where(top > -jnp.inf, 1 / (8 + real(jnp.arange(best))), 0.0)
    elite = z[:, where]

    def next_seed(nearest: Array, _: None) -> tuple[Array, Array]:
        seed = jnp.argmax(merit * nearest)
        return jnp.minimum(nearest, ((elite - elite[:, seed, None]) ** 2).sum(axis=0)), where[seed]

    _, seeds = lax.scan(next_seed, jnp.full(best, 1e30, z.dtype), length=count)
    distances = ((z[None] - z[:, seeds].T[:, :, None]) ** 2).sum(axis=1)
    return seeds, real(distances == distances.min(axis=0, keepdims=True))


def _restart(shares: Array, log_weights: Array, anywhere: Array) -> tuple[Array, Array, Array]:
    """The component with the least claim to its own points, where to restart it, and whether."""
    count, size = shares.shape
    claim = jnp.diagonal(shares.reshape(count, count, -1).mean(axis=2))[2:]
    outlying = (shares[2:].sum(axis=0) < 0.5) & (jnp.arange(size) < 2 * size // count)
    leads = jnp.where(outlying | anywhere, log_weights, -jnp.inf)
    return 2 + jnp.argmin(claim), jnp.argmax(leads), (claim.min() < 0.55) & (leads.max() > -jnp.inf)


def _is_sound(components: Gaussians) -> Bool[Array, " k"]:
    """Finite, and wide enough to be told from a point."""
    sharpness = jnp.abs(components.inverse).reshape(len(components.mean), -1).max(axis=1)
    finite = jnp.isfinite(components.log_det) & jnp.isfinite(components.mean).all(axis=1)
    return finite & (sharpness < 0.1 / epsilon())


def explore(
    observe: Callable[[Array, Array], Observed], dim: int, key: PRNGKeyArray, budget: int
) -> Explored:
    """Spend `budget` evaluations, a power of two.

    Args:
        observe: Takes points of probit space and their log density over the standard normal's.
    """
    rounds = min(max(floor_power_of_two(math.isqrt(budget) // 4), 4), 32)
    size = budget // rounds
    count = max(min(16 if dim <= 3 else 8 if dim <= 16 else 4, size // 128), 4)
    each, kept = size // count, max(rounds // 4, 1)
    stream = Sobol().stream(key, Layout(rounds * each, count), dim, each)
    standard = Gaussians.spherical(jnp.zeros((count, dim)), jnp.ones(count))
    role, number = jnp.arange(count), jnp.arange(size, dtype=jnp.int32)

    def one_round(state: tuple, turn: Array) -> tuple[tuple, tuple]:
        components, found, pool = state
        index = (turn * each + jnp.arange(each, dtype=jnp.int32)).astype(jnp.uint32)
        noise = normal_quantile(stream(jnp.uint32(0), index).reshape(dim, size))
        z = components.colour(noise.reshape(dim, count, each).swapaxes(0, 1))
        z = z.swapaxes(0, 1).reshape(dim, size)

        def scattered() -> tuple[Array, Array]:
            moved = jnp.where(number[None] < size // 2, z, scatter.scatter(z, number + 13 * turn))
            return moved, jnp.logaddexp(scatter.log_ratio(moved), 0.0) - math.log(2)

        z, scattered_ratio = lax.cond(found, lambda: (z, jnp.zeros(size)), scattered)
        ratios = components.log_ratios(z, components.whiten(z))
        log_ratio = jnp.where(found, logsumexp(ratios, axis=0) - math.log(count), scattered_ratio)
        observed = observe(z, log_ratio)
        log_weights = observed.log_size
        spacing = _spacing(z, log_ratio, size)

        def climbing() -> tuple[Array, Array, Array]:
            shares = jax.nn.softmax(ratios + priority(count), axis=0)
            own = _ceiling(log_weights.reshape(count, each), max(each // 6, 4))
            return jnp.where(role[:, None] == 1, 1.0, shares), own, jnp.full(count, 0.25, z.dtype)

        def seeding() -> tuple[Array, Array, Array]:
            seeds, nearest = _clusters(z, log_weights, count - 2, max(size // 12, 4))
            guess = spacing[jnp.pad(seeds, (2, 0), "edge")] ** 2
            shares = jnp.pad(nearest, ((2, 0), (0, 0)), constant_values=1)
            return shares, overall * jnp.ones((count, 1)), guess

        overall = _ceiling(log_weights[None], max(size // 12, 4))
        shares, ceiling, guess = lax.cond(found, climbing, seeding)
        ceiling = jnp.where(role[:, None] == 1, overall, ceiling)
        weights = shares * jnp.exp(jnp.minimum(log_weights[None] - ceiling, 0))
        moved = refit(components, z, weights, guess, real(found))

        spare, lead, is_duplicate = _restart(shares, log_weights, anywhere=turn % 4 == 3)
        # A new component needs a round to prove itself, and time to settle before the last ones.
        restart = found & is_duplicate & (turn % 2 == 1) & (turn < rounds - kept - 2)
        fresh = Gaussians.spherical(z[:, lead][None], spacing[lead][None])
        moved = select(restart & (role == spare), fresh, moved)

        found |= observed.seen > 0
        components = select(found & _is_sound(moved) & (role > 0), moved, components)
        latest = (z, log_weights, log_ratio)
        pool = jax.tree.map(lambda all, new: all.at[turn % kept].set(new), pool, latest)
        broken = observed.broken[:each]
        record = (relative_variance(observed, size), real(broken.sum()), z[:, jnp.argmax(broken)])
        return (components, found, pool), record

    pool = (jnp.zeros((kept, dim, size)), jnp.zeros((kept, size)), jnp.zeros((kept, size)))
    turns = jnp.arange(rounds, dtype=jnp.int32)
    state, (history, broken, offenders) = lax.scan(
        one_round, (standard, jnp.array(False), pool), turns
    )
    components, found, (z, log_weights, log_ratio) = state
    return Explored(
        components,
        z.swapaxes(0, 1).reshape(dim, -1),
        log_weights.ravel(),
        log_ratio.ravel(),
        found,
        history,
        broken.sum(),
        offenders[jnp.argmax(broken)],
    )


def tamed_weights(explored: Explored) -> Float[Array, " kept"]:
    """The kept points' weights, summing to 1, with none so large that it alone decides a fit."""
    log_weights = explored.log_weights
    ceiling = _ceiling(log_weights[None], math.isqrt(len(log_weights)) // 2 + 1)[0]
    weights = jnp.exp(jnp.minimum(log_weights - ceiling, 0))
    return weights / jnp.maximum(weights.sum(), 1e-30)
