"""Fitting a tensor train (Oseledets, 2011) of piecewise polynomials to a function.

Each axis is cut into panels, on which polynomials resolve the function along a few lines. Cross
approximation (Oseledets and Tyrtyshnikov, 2010) joins the axes, from a few nodes of each. In it, a
point's head is its coordinates up to some axis, and its tail is those after it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int
from numpy.polynomial import legendre

from .._core.arrays import cond, put_row, repeat, take_row, while_loop, xp
from .._core.normal import normal_cdf, normal_score
from .._core.numerics import (
    LOG_2PI,
    divide,
    epsilon,
    exponent_of,
    matmul,
    power_of_two,
    real,
)
from ..engine.surrogate import TensorTrain, bounded
from .population import WeightedPoints

TERMS = 10  # of the polynomial on a panel
_PANEL_REACH = 5.0  # beyond the furthest point that has weight
_INNER_EDGES = ((4, 12), (2.5, 5))  # of the first panels: in the mass's spreads, and at most
_PIVOT_NOISE = 32  # epsilons, below which a pivot is rounding

# The skeleton decomposition of a matrix (Goreinov, Tyrtyshnikov and Zamarashkin, 1997)


class Skeleton(NamedTuple):
    """The matrix is `basis.T @ matrix[rows] + rest`. Past its rank, the basis is zero."""

    rows: Int[Array, " rank"]
    basis: Float[Array, "rank rows"]
    rest: Float[Array, "rows columns"]


def skeleton(matrix: Float[Array, "rows columns"], rank: int) -> Skeleton:
    """Gauss-Jordan elimination with complete pivoting, until only rounding is left."""
    noise = _PIVOT_NOISE * epsilon() * xp.abs(matrix).max()

    def eliminate(state: tuple) -> tuple:
        turn, (rows, basis, rest) = state
        row, column = divmod(xp.argmax(xp.abs(rest)).astype(np.int32), matrix.shape[1])
        pivots = take_row(rest, row)
        new = take_row(rest.T, column) / take_row(pivots, column)
        basis = put_row(basis - xp.outer(take_row(basis.T, row), new), turn, new)
        return turn + 1, Skeleton(put_row(rows, turn, row), basis, rest - xp.outer(new, pivots))

    goes_on = lambda state: (state[0] < rank) & (xp.abs(state[1].rest).max() > noise)
    start = Skeleton(np.arange(rank, dtype=np.int32), real(np.zeros((rank, len(matrix)))), matrix)
    return while_loop(goes_on, eliminate, (np.int32(0), start))[1]


def _weighted_skeleton(matrix: Array, masses: Float[Array, " rows"], rank: int) -> Skeleton:
    """One that is good for the integral of each column, where the rows have these `masses`."""
    weighted = matrix * masses[:, None]
    found = skeleton(divide(weighted, xp.abs(weighted).sum(axis=0, keepdims=True)), rank)
    return found._replace(basis=divide(found.basis * masses[found.rows][:, None], masses[None]))


# Piecewise polynomials along each axis


_NODES, _WEIGHTS = legendre.leggauss(TERMS)
_TO_LEGENDRE = np.linalg.inv(legendre.legvander(_NODES, TERMS - 1))
_TO_POWERS = np.array(
    [np.pad(p, (0, TERMS - len(p))) for p in map(legendre.leg2poly, np.eye(TERMS))]
)
_FINE_NODES, _FINE_WEIGHTS = legendre.leggauss(40)
_FINE_POWERS = np.vander(_FINE_NODES, TERMS, increasing=True)


class Panels(NamedTuple):
    ends: Float[Array, "dim panels 2"]
    values: Float[Array, "dim panels terms lines"]  # at each one's Gauss nodes
    is_bounded: Bool[Array, "dim 1 1"]

    def nodes(self) -> Float[Array, "dim panels terms"]:
        return _nodes_in_probit(self.ends, self.is_bounded)

    def masses(self) -> Float[Array, "dim panels terms"]:
        """About the base's mass near each node."""
        return _masses(self.ends, self.is_bounded, _NODES, _WEIGHTS)

    def assess(self) -> Float[Array, "2 dim panels"]:
        """The size of each one's last terms, and of all of it, as shares of a line's integral."""
        masses = self.masses()
        sizes = (masses[..., None] * xp.abs(self.values)).sum(axis=2)
        last = xp.abs(matmul(real(_TO_LEGENDRE[-2:]), self.values)).sum(axis=2)
        both = xp.stack([last * masses.sum(axis=2, keepdims=True), sizes])
        return divide(both, sizes.sum(axis=1, keepdims=True)[None]).mean(axis=3)

    def beyond(self) -> Float[Array, "dim 1"]:
        """About the share of a line's integral past its ends, where the train is zero."""
        (first, last), sizes = (self.ends[:, 0, :1], self.ends[:, -1, 1:]), xp.abs(self.values)
        tails = normal_cdf(first) * sizes[:, 0, 0] + normal_cdf(-last) * sizes[:, -1, -1]
        shares = divide(tails, (self.masses()[..., None] * sizes).sum(axis=(1, 2)))
        return xp.where(self.is_bounded[:, 0], 0.0, shares.mean(axis=1, keepdims=True))

    def edges(self) -> Float[Array, "dim panels+1"]:
        return xp.concatenate([self.ends[..., 0], self.ends[:, -1:, 1]], axis=1)


def _place(ends: Float[Array, "*panels 2"], nodes: np.ndarray) -> Array:
    return matmul(ends, real([1 - nodes, 1 + nodes]) / 2)


def _nodes_in_probit(ends: Array, is_bounded: Array) -> Array:
    y = _place(ends, _NODES)
    return xp.where(is_bounded, normal_score((1 + y) / 2, (1 - y) / 2), y)


def _masses(ends: Array, is_bounded: Array, nodes: np.ndarray, weights: np.ndarray) -> Array:
    widths = matmul(ends[..., 1:] - ends[..., :1], real(weights[None] / 2))
    return widths * xp.where(is_bounded, 0.5, xp.exp(-(_place(ends, nodes) ** 2 + LOG_2PI) / 2))


def _to_powers(values: Float[Array, "*panels terms k"]) -> Float[Array, "*panels terms k"]:
    """The polynomials through values at the nodes. In two steps, rounding is not magnified."""
    return matmul(real(_TO_POWERS.T), matmul(real(_TO_LEGENDRE), values))


def _polynomial_means(
    ends: Array, is_bounded: Array, powers: Float[Array, "panels terms k"]
) -> Float[Array, " k"]:
    """The polynomials' means under the base."""
    masses = _masses(ends, is_bounded, _FINE_NODES, _FINE_WEIGHTS)
    return matmul(masses[:, None], matmul(real(_FINE_POWERS), powers))[:, 0].sum(axis=0)


def bounded_axes(points: WeightedPoints) -> Bool[Array, " dim"]:
    """Those along which the input is more like a uniform number than a normal one."""
    z, x = points.z, real(points.x).reshape(-1, len(points.log_weights))
    if x.shape != z.shape:
        return np.zeros(len(z), bool)
    standard = lambda a: divide(a - a.mean(axis=1, keepdims=True), a.std(axis=1, keepdims=True))
    likeness = lambda y: xp.abs((standard(x) * standard(y)).mean(axis=1))
    return likeness(bounded(z)) > likeness(z)


def first_edges(z: Float[Array, "dim n"], weights: Float[Array, " n"]) -> Float[Array, "dim few"]:
    """Edges about a sample's bulk. Round numbers put one on a cube's centre, a common kink."""
    mean = matmul(z, weights)[:, None]
    spread = xp.sqrt(matmul((z - mean) ** 2, weights))[:, None]
    unit = xp.exp2(xp.ceil(xp.log2(spread + 1e-30)))
    centre = 2 * unit * xp.round(mean / (2 * unit))
    furthest = (xp.abs(z - centre) * real(weights > 0)[None]).max(axis=1, keepdims=True)
    inner = xp.minimum(unit * real(_INNER_EDGES[:1]), real(_INNER_EDGES[1:]))
    offsets = xp.concatenate([inner, xp.maximum(furthest, 4) + _PANEL_REACH], axis=1)
    return centre + xp.concatenate([-offsets[:, ::-1], 0 * unit, offsets], axis=1)


def find_panels(
    evaluate: Callable, through: Float[Array, "dim lines"], edges: Array, bounds: Array, count: int
) -> Panels:
    """Start from these `edges`, and halve the worst panel on each axis in turn.

    `bounds` says which axes are bounded.
    """
    (dim, lines), slots = through.shape, np.arange(count, dtype=np.int32)
    given, is_bounded = edges.shape[1] - 1, bounds[:, None, None]
    first = xp.pad(edges, ((0, 0), (0, count - given)), "edge")

    def halve(turn: Array, panels: Panels) -> Panels:
        """The first turns only fill in the values of the panels that are there."""
        is_split = turn >= given // 2
        index = xp.where(is_split, xp.argmax(panels.assess()[0], axis=1).astype(np.int32), 2 * turn)
        source = slots[None] - (is_split & (slots[None] > index[:, None])).astype(np.int32)
        ends, values = (a[np.arange(dim, dtype=np.int32)[:, None], source] for a in panels[:2])
        is_half = real(slots[None, None] - index[:, None, None] == slots[None, :2, None])
        pair = matmul(is_half, ends)
        is_cut = is_split & ~np.eye(2, dtype=bool)[None]
        pair = xp.where(is_cut, pair.mean(axis=2, keepdims=True), pair)

        moved = _nodes_in_probit(pair, is_bounded).reshape(1, dim, -1, 1)
        z = xp.where(np.eye(dim, dtype=bool)[..., None, None], moved, through[:, None, None])
        found = evaluate(z.reshape(dim, -1))

        def renewed(old: Array, new: Array) -> Array:
            placed = matmul(is_half.swapaxes(1, 2), new.reshape(dim, 2, -1))
            kept = old.reshape(placed.shape) * (1 - is_half.sum(axis=1))[..., None]
            return (kept + placed).reshape(old.shape)

        return Panels(renewed(ends, pair), renewed(values, found), is_bounded)

    blank = xp.zeros_like(through, shape=(dim, count, TERMS, lines))
    start = Panels(xp.stack([first[:, :-1], first[:, 1:]], axis=2), blank, is_bounded)
    return repeat(count - given // 2, halve, start)


# Cross approximation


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
        left = xp.abs(found.rest).sum() / (count - rank) ** 2
        return put_row(state[0], cut, points[:, found.rows]), state[1] + left

    return repeat(dim - 1, at_cut, (xp.tile(points[None, :, :rank], (dim, 1, 1)), real(0)))


def sweep(evaluate: Callable, panels: Panels, tails: Array) -> tuple[TensorTrain, Array, Array]:
    """The train, its mean, and the power of two that both are in units of.

    Each axis interpolates from a few heads, which are chosen among the last axis's heads joined to
    this one's nodes.
    """
    (dim, _, rank), axes = tails.shape, np.arange(len(tails), dtype=np.int32)[:, None, None, None]
    per_axis = (
        panels.ends,
        panels.values,
        panels.nodes(),
        panels.masses(),
        panels.is_bounded,
        tails,
    )
    is_first = real(np.arange(rank) == 0)

    def next_axis(axis: Array, state: tuple) -> tuple:
        powers, cores, heads, masses, integrals, exponent = state
        ends, lines, nodes, weights, is_bounded, tail = (
            take_row(field, axis) for field in per_axis
        )
        along = _weighted_skeleton(lines.reshape(-1, rank), weights.ravel(), rank)
        own_powers = _to_powers(along.basis.T.reshape(lines.shape))
        means = _polynomial_means(ends, is_bounded, own_powers)
        masses = xp.outer(matmul(xp.abs(along.basis), weights.ravel()), masses).ravel()

        chosen = nodes.ravel()[along.rows][None, :, None, None]
        longer = xp.where(axes < axis, heads[:, None, :, None], chosen)
        z = xp.where(axes <= axis, longer, tail[:, None, None])
        at = lambda z: evaluate(z.reshape(dim, -1)).reshape(z.shape[1:])

        def at_an_end() -> Array:
            """The first axis has one head, and the last has one tail."""
            few = at(xp.where(axis == 0, z[:, :, 0], z[..., 0]))
            return xp.where(axis == 0, few[:, None], few[:, :, None])

        values = cond((axis == 0) | (axis == dim - 1), at_an_end, lambda: at(z))
        values = values.reshape(-1, rank) * real(masses > 0)[:, None]
        across = _weighted_skeleton(values, masses, rank)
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
            matmul(xp.outer(means, integrals).ravel(), core),
            exponent + shift,
        )

    blanks = real(np.zeros(panels.values.shape)), real(np.zeros((dim, rank, rank, rank)))
    start = (*blanks, tails[0], is_first, is_first, real(0))
    powers, cores, _, _, integrals, exponent = repeat(dim, next_axis, start)
    return (
        TensorTrain(panels.edges(), powers, cores, panels.is_bounded[:, 0, 0]),
        integrals[0],
        exponent,
    )
