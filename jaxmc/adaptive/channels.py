"""Adapting a mixture of channels: their weights (Kleiss and Pittau, 1994), and a VEGAS map within
each (Ohl, 1999).

Every point is weighted by the whole mixture's density. So a channel's own points show both how much
weight it should have, and where within it.
"""

import math

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from .._core.arrays import by_row, put, repeat, to_host, xp
from .._core.numerics import divide, floor_power_of_two, open_unit, real, rising_sum
from .._core.threefry import Words
from ..distributions import AbstractDistribution, Mixture, Transformed, Vegas
from ..distributions.base import uniform_dim
from ..distributions.parameters import Positive
from ..distributions.reweighted import Numbers
from ..distributions.spline import Spline
from ..distributions.weights import effective_size
from ..engine.evaluator import Evaluator
from ..results.summary import sparse_faults
from ..samplers.lattice import shifted_lattices
from .reusable import Fitted

_ROUNDS = 6  # at least, if each channel then gets enough points in each
_POINTS = (16, 2**14)  # the fewest and the most, for each channel in a round
_BINS = (4, 64)  # the fewest and the most pieces of a spline
DEFENSIVE = 0.01  # the least weight of the first channel, which covers everything
_LEAST_WEIGHT = 0.01  # of an equal share, for any other
_ROUGH_ROUNDS = 2  # that follow the mass, before the rest flatten the weights
_MOMENT = 4  # of the weights. The variance is as low as with 2, and the largest are lower


def channels_of(start: AbstractDistribution) -> tuple[list[AbstractDistribution], Array]:
    """Its components and their weights, through mixtures of mixtures."""
    if not isinstance(start, Mixture):
        return [start], real([1.0])
    parts, weights = zip(*map(channels_of, start.components), strict=True)
    shares = [outer * inner for outer, inner in zip(to_host(start.weights), weights, strict=True)]
    return [channel for part in parts for channel in part], xp.concatenate(shares)


def mixture_of(channels: list[AbstractDistribution], weights: Array) -> Mixture:
    """Points may have names in some channels and not in others."""
    blank = Mixture(channels[:1])
    return eqx.tree_at(
        lambda q: (q.components, q._weights), blank, (tuple(channels), Positive(weights))
    )


def can_warp(source: AbstractDistribution) -> bool:
    """Whether a map of its numbers would have a density at other channels' points."""
    return source.traits.mapped and source.traits.invertible


def adapt_channels(
    evaluator: Evaluator,
    channels: list[AbstractDistribution],
    weights: Float[Array, " channels"],
    words: Words,
    evaluations: int,
) -> Fitted:
    """Every channel draws as many points as any other, so that a light one is refined too."""
    count, dim = len(channels), max(map(uniform_dim, channels))
    each = int(np.clip(floor_power_of_two(evaluations // (_ROUNDS * count)), *_POINTS))
    # The thinnest bin gets eight points. With fewer, a hole that noise made would not be seen.
    bins = int(np.clip(floor_power_of_two(math.isqrt(each) // 2), *_BINS))
    channels = [_with_map(channel, bins) for channel in channels]
    floors = real([DEFENSIVE] + [_LEAST_WEIGHT / count] * (count - 1))
    evened = lambda weights: (kept := xp.maximum(weights / weights.sum(), floors)) / kept.sum()

    def mixed(weights: Array, splines: list[Spline | None]) -> Mixture:
        return mixture_of(list(map(_with_spline, channels, splines)), weights)

    on = lambda mixture: evaluator.on(evaluator.measure.started(mixture))
    state = evened(weights), to_host(list(map(_spline_of, channels)))
    cost = on(mixed(*state)).cost(count * each)
    rounds = evaluations // cost
    if not rounds:
        return Fitted(mixed(*state), np.int32(0), real([]), np.int32(0))
    lattices = shifted_lattices(words, dim, 2 * count * rounds, 0)

    def one_round(turn: Array, carried: tuple) -> tuple:
        (weights, splines), history, _ = carried
        halves = 2 * count * turn + np.arange(2 * count, dtype=np.int32)
        u = by_row(lambda half: lattices.block(half, np.uint32(0), each // 2), halves)
        u = xp.moveaxis(u, 0, 1).reshape(dim, count, each)
        first = (rising_sum(weights) - weights)[:, None] + weights[:, None] * u[0]
        numbers = xp.concatenate([open_unit(first)[None], u[1:]]).reshape(dim, -1)
        sizes = on(mixed(weights, splines)).observe(Numbers(numbers)).sizes.reshape(count, each)

        squares = (sizes**2).mean(axis=1)
        square_of_mean = (weights * sizes.mean(axis=1)).sum() ** 2
        variance = divide((weights * squares).sum(), square_of_mean, np.inf) - 1
        splines = [
            spline and spline.refined(u[: uniform_dim(channels[i]), i], _pull(sizes[i], turn))
            for i, spline in enumerate(splines)
        ]
        best = evened(xp.where(squares.any(), weights * xp.sqrt(squares), weights))
        weights = xp.where(turn < _ROUGH_ROUNDS, best, (weights + best) / 2)  # one point may decide
        history = put(history, turn, xp.maximum(variance, 0))
        return (weights, splines), history, effective_size(sizes.ravel())

    state, history, ess = repeat(rounds, one_round, (state, real(np.zeros(rounds)), real(0)))
    faults = sparse_faults(ess[None], real(count * each))
    return Fitted(mixed(*state), np.int32(rounds * cost), history, faults)


def _pull(sizes: Float[Array, " n"], turn: Array) -> Float[Array, " n"]:
    """How strongly each point draws a map toward it.

    A moment is least if each bin is scaled by a root of its mean power. The constant takes that
    root, to first order.
    """
    powers = divide(sizes, sizes.max()) ** _MOMENT
    return xp.where(turn < _ROUGH_ROUNDS, sizes, _MOMENT - 1 + divide(powers, powers.mean()))


def _with_map(channel: AbstractDistribution, bins: int) -> AbstractDistribution:
    """With a VEGAS map of its numbers, if it can have one. Within a `Transformed`, the two share
    one call of `inverse`."""
    if isinstance(channel, Transformed):
        return eqx.tree_at(lambda q: q.base, channel, _with_map(channel.base, bins))
    is_apt = can_warp(channel) and not isinstance(channel, Vegas)
    return Vegas(channel, bins) if is_apt else channel


def _spline_of(channel: AbstractDistribution) -> Spline | None:
    if isinstance(channel, Transformed):
        return _spline_of(channel.base)
    return channel.spline if isinstance(channel, Vegas) else None


def _with_spline(channel: AbstractDistribution, spline: Spline | None) -> AbstractDistribution:
    return channel if spline is None else eqx.tree_at(_spline_of, channel, spline)
