"""Cutting each axis into panels, on which polynomials resolve the integrand along a few lines."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import legendre

from ..._core.arrays import repeat, xp
from ..._core.numerics import LOG_2PI, divide, matmul, real
from ..constants import FIRST_PANELS, INNER_EDGES, PANEL_REACH, TERMS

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

    def nodes(self) -> Float[Array, "dim panels terms"]:
        return _place(self.ends, _NODES)

    def masses(self) -> Float[Array, "dim panels terms"]:
        """About the base's mass near each node."""
        return _masses(self.ends, _NODES, _WEIGHTS)

    def assess(self) -> Float[Array, "2 dim panels"]:
        """The size of each one's last terms, and of all of it, as shares of a line's integral."""
        masses = self.masses()
        sizes = (masses[..., None] * xp.abs(self.values)).sum(axis=2)
        last = xp.abs(matmul(real(_TO_LEGENDRE[-2:]), self.values)).sum(axis=2)
        both = xp.stack([last * masses.sum(axis=2, keepdims=True), sizes])
        return divide(both, sizes.sum(axis=1, keepdims=True)[None]).mean(axis=3)

    def edges(self) -> Float[Array, "dim panels+1"]:
        return xp.concatenate([self.ends[..., 0], self.ends[:, -1:, 1]], axis=1)


def evaluations_on_line(count: int) -> int:
    """The evaluations that it takes to find so many panels."""
    return (2 * count - FIRST_PANELS) * TERMS


def _place(ends: Float[Array, "*panels 2"], nodes: np.ndarray) -> Array:
    return matmul(ends, real([1 - nodes, 1 + nodes]) / 2)


def _masses(ends: Array, nodes: np.ndarray, weights: np.ndarray) -> Array:
    widths = matmul(ends[..., 1:] - ends[..., :1], real(weights[None] / 2))
    return widths * xp.exp(-(_place(ends, nodes) ** 2 + LOG_2PI) / 2)


def to_powers(values: Float[Array, "*panels terms k"]) -> Float[Array, "*panels terms k"]:
    """The polynomials through values at the nodes. In two steps, rounding is not magnified."""
    return matmul(real(_TO_POWERS.T), matmul(real(_TO_LEGENDRE), values))


def means(ends: Array, powers: Float[Array, "panels terms k"]) -> Float[Array, " k"]:
    """The polynomials' means under the standard normal."""
    values = matmul(real(_FINE_POWERS), powers)
    return matmul(_masses(ends, _FINE_NODES, _FINE_WEIGHTS)[:, None], values)[:, 0].sum(axis=0)


def first_edges(z: Float[Array, "dim n"], weights: Float[Array, " n"]) -> Float[Array, "dim few"]:
    """Edges about a sample's bulk. Round numbers put one on a cube's centre, a common kink."""
    mean = matmul(z, weights)[:, None]
    spread = xp.sqrt(matmul((z - mean) ** 2, weights))[:, None]
    unit = xp.exp2(xp.ceil(xp.log2(spread + 1e-30)))
    centre = 2 * unit * xp.round(mean / (2 * unit))
    furthest = (xp.abs(z - centre) * real(weights > 0)[None]).max(axis=1, keepdims=True)
    inner = xp.minimum(unit * real(INNER_EDGES[:1]), real(INNER_EDGES[1:]))
    offsets = xp.concatenate([inner, xp.maximum(furthest, 4) + PANEL_REACH], axis=1)
    return centre + xp.concatenate([-offsets[:, ::-1], 0 * unit, offsets], axis=1)


def find_panels(
    evaluate: Callable, through: Float[Array, "dim lines"], edges: Array, count: int
) -> Panels:
    """Start from the `first_edges`, and halve the worst panel on each axis in turn."""
    (dim, lines), slots = through.shape, np.arange(count, dtype=np.int32)
    first = xp.pad(edges, ((0, 0), (0, count - FIRST_PANELS)), "edge")

    def halve(turn: Array, panels: Panels) -> Panels:
        """The first turns only fill in the values of the panels that are there."""
        is_split = turn >= FIRST_PANELS // 2
        index = xp.where(is_split, xp.argmax(panels.assess()[0], axis=1).astype(np.int32), 2 * turn)
        source = slots[None] - (is_split & (slots[None] > index[:, None])).astype(np.int32)
        ends, values = (field[np.arange(dim, dtype=np.int32)[:, None], source] for field in panels)
        is_half = real(slots[None, None] - index[:, None, None] == slots[None, :2, None])
        pair = matmul(is_half, ends)
        is_cut = is_split & ~np.eye(2, dtype=bool)[None]
        pair = xp.where(is_cut, pair.mean(axis=2, keepdims=True), pair)

        moved = _place(pair, _NODES).reshape(1, dim, -1, 1)
        z = xp.where(np.eye(dim, dtype=bool)[..., None, None], moved, through[:, None, None])
        found = evaluate(z.reshape(dim, -1))

        def renewed(old: Array, new: Array) -> Array:
            placed = matmul(is_half.swapaxes(1, 2), new.reshape(dim, 2, -1))
            kept = old.reshape(placed.shape) * (1 - is_half.sum(axis=1))[..., None]
            return (kept + placed).reshape(old.shape)

        return Panels(renewed(ends, pair), renewed(values, found))

    blank = real(np.zeros((dim, count, TERMS, lines)))
    start = Panels(xp.stack([first[:, :-1], first[:, 1:]], axis=2), blank)
    return repeat(count - FIRST_PANELS // 2, halve, start)
