"""Cross approximation (Oseledets and Tyrtyshnikov, 2010), on a few nodes of each axis.

A point's head is its coordinates up to some axis, and its tail is those after it.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Array, Float

from ..._core.arrays import put_row, repeat, take_row, xp
from ..._core.numerics import divide, exponent_of, matmul, power_of_two, real
from ...problem.surrogate import TensorTrain
from .panels import Panels, means, to_powers
from .skeleton import skeleton, weighted_skeleton


def crossed(points: Float[Array, "dim k"]) -> Float[Array, "dim cuts*k*k"]:
    """For each cut between axes, each point's coordinates before it joined to each's after it."""
    dim = len(points)
    is_head = np.arange(dim)[:, None] <= np.arange(dim - 1)[None]
    z = xp.where(is_head[..., None, None], points[:, None, None], points[:, None, :, None])
    return z.reshape(dim, -1)


def choose_tails(
    points: Float[Array, "dim k"], values: Float[Array, " cuts*k*k"], rank: int
) -> tuple[Float[Array, "axes dim rank"], Float[Array, ""]]:
    """From values at the `crossed` points: the tails that best span what follows each axis, and
    the share of the values that they leave unexplained."""
    dim, count = points.shape
    tables = values.reshape(dim - 1, count, count)
    for axis in (1, 2):
        tables = divide(tables, xp.abs(tables).mean(axis=axis, keepdims=True))

    def at_cut(cut: Array, state: tuple) -> tuple:
        found = skeleton(take_row(tables, cut), rank)
        return put_row(state[0], cut, points[:, found.rows]), state[1] + xp.abs(found.rest).mean()

    return repeat(dim - 1, at_cut, (xp.tile(points[None, :, :rank], (dim, 1, 1)), real(0)))


def sweep(evaluate: Callable, panels: Panels, tails: Array) -> tuple[TensorTrain, Array, Array]:
    """The train, its mean, and the power of two that both are in units of.

    Each axis interpolates from a few heads, which are chosen among the last axis's heads joined to
    this one's nodes.
    """
    (dim, _, rank), axes = tails.shape, np.arange(len(tails), dtype=np.int32)[:, None, None, None]
    per_axis = (panels.ends, panels.values, panels.nodes(), panels.masses(), tails)
    is_first = real(np.arange(rank) == 0)

    def next_axis(axis: Array, state: tuple) -> tuple:
        powers, cores, heads, masses, integrals, exponent = state
        ends, lines, nodes, weights, tail = (take_row(field, axis) for field in per_axis)
        along = weighted_skeleton(lines.reshape(-1, rank), weights.ravel(), rank)
        own_powers = to_powers(along.basis.T.reshape(lines.shape))
        masses = xp.outer(matmul(xp.abs(along.basis), weights.ravel()), masses).ravel()

        chosen = nodes.ravel()[along.rows][None, :, None, None]
        longer = xp.where(axes < axis, heads[:, None, :, None], chosen)
        values = evaluate(xp.where(axes <= axis, longer, tail[:, None, None]).reshape(dim, -1))
        values = values.reshape(-1, rank) * real(masses > 0)[:, None]
        across = weighted_skeleton(values, masses, rank)
        core = xp.where(axis == dim - 1, values * is_first[None], across.basis.T)

        # Each step is scaled exactly, so that a product of many stays within the range of floats.
        masses = matmul(masses, xp.abs(core))
        shift = exponent_of(masses.max())
        masses, core = masses * power_of_two(-shift), core * power_of_two(-shift)
        return (
            put_row(powers, axis, own_powers),
            put_row(cores, axis, core.reshape(rank, rank, rank)),
            longer.reshape(dim, -1)[:, across.rows],
            masses,
            matmul(xp.outer(means(ends, own_powers), integrals).ravel(), core),
            exponent + shift,
        )

    blanks = real(np.zeros(panels.values.shape)), real(np.zeros((dim, rank, rank, rank)))
    start = (*blanks, tails[0], is_first, is_first, real(0))
    powers, cores, _, _, integrals, exponent = repeat(dim, next_axis, start)
    return TensorTrain(panels.edges(), powers, cores), integrals[0], exponent
