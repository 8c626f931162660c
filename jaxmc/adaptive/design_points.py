"""The design points of a cut: where its edge comes nearest to the centre of probit space.

Each of many starts takes the steps of Hasofer and Lind (1974) and Rackwitz and Fiessler (1978), on
its own. No start is dropped for another, so every way into a rare event keeps its share of them.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._core.arrays import put, repeat, take, while_loop, xp
from .._core.normal import normal_quantile
from .._core.numerics import clip, divide, floor_power_of_two, matmul, real
from .._core.threefry import Words, uniforms
from ..engine.evaluator import Evaluator
from ..engine.schedule import affordable
from .coordinates import Rows
from .evaluation import GRADIENT_COST
from .modes import MOST_MODES

_DESIGN_STARTS = (64, 1024)  # the fewest and the most: enough to meet each of `MOST_MODES`
_DESIGN_STEPS = (2, 8)  # one reaches a flat edge, and the second shows that it did
_DESIGN_SCALES = (1.0, 2.0, 3.0)  # of the starts, in turn
_COMMON_EVENT = 0.2  # a likelier cut does not lie about its design points, and needs none
_STARTS_FOR_A_SLOT, _SLOTS_FOR_AN_AXIS = 2, 16  # each slot takes time at every point
_LONGEST_DESIGN_STEP = 6.0  # a tangent says little about what lies further off
_DIFFERENCE_STEP = 0.01  # long enough for float32, and for a solver's noise
_NEAR_EDGE, _AT_DESIGN_POINT, _DESIGNS_APART = 1.0, 0.1, 1.0  # a component is 1 wide


class DesignPoints(NamedTuple):
    """Distinct ones, the nearest first.

    Attributes:
        masses: Their shares of the probability if the edge were flat, and 0 for an empty slot.
        certain: How many of them several starts ended at.
        unseen: The share in others that no start reached, or that there was no room for.
    """

    z: Float[Array, "slots dim"]
    masses: Float[Array, " slots"]
    certain: Int[Array, ""]
    unseen: Float[Array, ""]
    spent: Int[Array, ""]
    is_indicator: Bool[Array, ""]  # whether the cut has no `f`

    def unvisited(self, z: Rows, is_hit: Bool[Array, " n"]) -> Float[Array, ""]:
        """The share of those whose tangent plane none of these points comes near or beyond."""
        is_hit = is_hit | ~self.is_indicator  # an `f` may be zero inside too
        radii = xp.sqrt((self.z**2).sum(axis=1))
        reach = xp.where(is_hit[None], matmul(self.z, z), -np.inf).max(axis=1)
        return xp.where(reach < radii * (radii - _NEAR_EDGE), self.masses, 0.0).sum()


class _Starts(NamedTuple):
    z: Rows
    damping: Float[Array, " n"]  # of the step along the edge
    offset: Float[Array, " n"]  # from the line through the centre along the gradient
    at_edge: Bool[Array, " n"]
    arrived: Bool[Array, " n"]
    chance: Float[Array, ""]  # the share of the base's own starts that began inside, or NaN before


def _cost(evaluator: Evaluator) -> int:
    """Of one gradient. A black box's is taken by differences."""
    return evaluator.dim + 1 if evaluator.integrand.limit.output.opaque else GRADIENT_COST  # type: ignore[union-attr]


def design_point_sizes(evaluator: Evaluator, evaluations: int) -> tuple[int, int, int]:
    """The starts and the steps that these evaluations afford, if any, and what those cost."""
    cost, (fewest, most) = _cost(evaluator), _DESIGN_STEPS
    planned = fewest if evaluator.integral.has_black_box else most
    count = min(floor_power_of_two(evaluations // (cost * planned)), _DESIGN_STARTS[1])
    if count < _DESIGN_STARTS[0] or evaluator.integrand.f.keyed or evaluator.dim == 1:
        return 0, 0, 0
    steps = min(evaluations // (cost * count), most)
    return count, steps, count * steps * cost


def find_design_points(evaluator: Evaluator, words: Words, evaluations: int) -> DesignPoints:
    count, steps, _ = design_point_sizes(evaluator, evaluations)
    noise = normal_quantile(uniforms(words, evaluator.dim, np.arange(count // 2, dtype=np.uint32)))
    # Far out, another condition may be the one that decides.
    z = xp.concatenate([noise, -noise], axis=1) * real(np.resize(_DESIGN_SCALES, count))[None]
    ones, none = xp.ones_like(z[0]), z[0] > np.inf
    goes_on = lambda state: (state[0] < steps) & ~state[1].arrived.all()
    taken, starts = while_loop(
        goes_on,
        lambda state: (state[0] + 1, _step(evaluator, state[1])),
        (np.int32(0), _Starts(z, ones, ones * np.inf, none, none, real(np.nan))),
    )
    slots = min(count // _STARTS_FOR_A_SLOT, _SLOTS_FOR_AN_AXIS * evaluator.dim, MOST_MODES)
    z, masses, certain, unseen = _distinct(starts, slots)
    spent = taken * count * _cost(evaluator)
    is_indicator = np.bool_(all(evaluator.integrand.f.output.booleans))
    return DesignPoints(z, masses, certain, unseen, spent, is_indicator)


def _step(evaluator: Evaluator, starts: _Starts) -> _Starts:
    """To the design point of the edge's tangent plane, or part of the way if that overshot."""
    z, (limit, gradient) = starts.z, _with_gradient(evaluator, starts.z)
    steepness = xp.sqrt((gradient**2).sum(axis=0))
    is_usable = xp.isfinite(limit + steepness) & (steepness > 0)
    normal = xp.where(is_usable[None], gradient / steepness[None], 0.0)
    distance, outward = xp.where(is_usable, limit / steepness, 0.0), -(normal * z).sum(axis=0)
    across = z + normal * outward[None]
    offset = xp.sqrt((across**2).sum(axis=0))
    damping = xp.where(offset < starts.offset, starts.damping, starts.damping / 2)
    moved = z - normal * clip(distance, -_LONGEST_DESIGN_STEP, _LONGEST_DESIGN_STEP)[None]
    began_inside = real(limit[:: len(_DESIGN_SCALES)] < 0).mean()
    chance = xp.where(xp.isnan(starts.chance), began_inside, starts.chance)
    is_usable &= chance < _COMMON_EVENT
    at_edge = is_usable & (xp.abs(distance) < _NEAR_EDGE) & (outward > 0)
    arrived = ~is_usable | (xp.abs(distance) + offset < _AT_DESIGN_POINT)
    return _Starts(moved - across * damping[None], damping, offset, at_edge, arrived, chance)


def _with_gradient(evaluator: Evaluator, z: Rows) -> tuple[Float[Array, " n"], Rows]:
    """The largest of the conditions, and its gradient, which is zero if JAX has none."""
    widest = min(z.shape[1], affordable(4 * evaluator.integral.footprint))
    at = lambda function, z: evaluator.devices.in_batches(function, evaluator, z, widest)
    if evaluator.integrand.limit.output.opaque:  # type: ignore[union-attr]
        limit, axes = at(_largest, z), np.arange(len(z), dtype=np.int32)[:, None]
        shifted = lambda axis: at(_largest, z + _DIFFERENCE_STEP * real(axes == axis))
        add_row = lambda axis, rows: put(rows, axis, (shifted(axis) - limit) / _DIFFERENCE_STEP)
        return limit, repeat(len(z), add_row, xp.zeros_like(z))
    try:
        return at(_largest_with_gradient, z)
    except (NotImplementedError, TypeError, ValueError):
        return 0 * z[0], 0 * z


def _largest(evaluator: Evaluator, z: Rows) -> Float[Array, " n"]:
    x = evaluator.measure.source.map_chunk(z, normal=True)
    limit = evaluator.integrand.limit
    assert limit is not None
    return limit(evaluator.measure.for_black_box(x) if limit.output.opaque else x).max(axis=0)


def _largest_with_gradient(evaluator: Evaluator, z: Rows) -> tuple[Array, Array]:
    limit, pull_back = jax.vjp(lambda z: _largest(evaluator, z), z)
    return limit, pull_back(xp.ones_like(limit))[0]


def _distinct(starts: _Starts, slots: int) -> tuple[Array, ...]:
    """Merge the starts that ended together. Those that were alone show how many points are left
    to find (Good, 1953)."""
    z = xp.where(starts.at_edge[None], starts.z, 0.0)
    squares = xp.where(starts.at_edge, (z * z).sum(axis=0), 1e30)
    masses = xp.exp((squares.min() - squares) / 2) / xp.sqrt(1 + squares) * real(starts.at_edge)

    def next_point(slot: Array, state: tuple) -> tuple:
        left, picks, hits = state
        pick = xp.argmax(masses * left).astype(np.int32)
        joins = left * real(((z - take(z.T, pick)[:, None]) ** 2).sum(axis=0) < _DESIGNS_APART**2)
        return left - joins, put(picks, slot, pick), put(hits, slot, joins.sum())

    blank = real(starts.at_edge), np.zeros(slots, np.int32), real(np.zeros(slots))
    left, picks, hits = repeat(slots, next_point, blank)
    found, settled = take(masses, picks) * real(hits > 0), masses * real(starts.arrived)
    lone = (take(settled, picks) * real(hits == 1)).sum() + (settled * left).sum()
    certain = (hits > 1).sum(dtype=np.int32)
    return take(z.T, picks), divide(found, found.sum()), certain, divide(lone, (found * hits).sum())
