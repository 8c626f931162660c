"""The design points of a rare event: where its edge comes nearest to the centre of probit space.

Each of many starts keeps to one way in: a set of conditions that together make the event. Half of
the starts are shared equally among the conditions, and take the cheapest way that has their own.
The others take the cheapest of all. So no way is lost to a steeper or a nearer one.

A start takes the steps of Hasofer and Lind (1974) and Rackwitz and Fiessler (1978). At a corner
they need one constraint in place of several, so the margins are weighted as in the method of
multipliers (Hestenes, 1969), and the last steps project onto the corner.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._core.arrays import count_like, eager, put, take, to_host, while_loop, xp
from .._core.normal import normal_quantile
from .._core.numerics import clip, divide, faint_exp, floor_power_of_two, frozen, matmul, real, tiny
from .._core.threefry import Words, uniforms
from ..engine.evaluator import Evaluator
from ..engine.schedule import affordable
from .coordinates import Chart, Rows
from .evaluation import GRADIENT_COST
from .modes import MOST_MODES

_DESIGN_STARTS = (2, 1024)  # the fewest and the most: enough to meet each of `MOST_MODES`
_MANY_STARTS, _USUAL_STEPS = 64, 5  # with fewer starts than this, each must be able to finish
_STARTS_FOR_ONE = 128
_DESIGN_STEPS = (2, 8)  # one reaches a flat edge, and the second shows that it did
_STEPS_TO_A_CORNER = 3  # after which the multipliers show which conditions meet there
_DESIGN_SCALES = (1.0, 2.0, 3.0)  # of the starts, in turn
_FAVOUR, _TIE_BREAK = 1e4, 0.01  # tolls: above any likely violation, and below any that matters
_STARTS_FOR_A_SLOT, _SLOTS_FOR_AN_AXIS = 2, 16  # each slot takes time at every point
SCORES = np.linspace(-6, 6, 25)
_LEAST_SLOPE = 1e-3  # of a straightened margin, where the sample saw it flat
_MOST_DILUTION = 10  # of the density at a design point that has no component of its own
_LONGEST_DESIGN_STEP = 6.0  # a tangent says little about what lies further off
_DIFFERENCE_STEP = 0.01  # long enough for float32, and for a solver's noise
_NEAR_EDGE, _AT_DESIGN_POINT, _DESIGNS_APART = 1.0, 0.1, 1.0  # a component is 1 wide


class DesignPoints(NamedTuple):
    """Distinct ones, the nearest first.

    Attributes:
        ways: The conditions that each lies on.
        masses: Their shares of the probability if the edge were flat, and 0 for an empty slot.
        certain: How many of them several starts ended at.
        unseen: The share in others that no start reached, or that there was no room for.
        ends: Where each start ended, with `end_weights` that sum to 1, or 0 if none is at the edge.
        hits_inside: Whether the integrand is seen wherever a way is met. A cut's `f` may be zero.
        are_met: Whether a point that the population kept has met each one's way.
    """

    z: Float[Array, "slots dim"]
    ways: Bool[Array, "slots conditions"]
    masses: Float[Array, " slots"]
    certain: Int[Array, ""]
    unseen: Float[Array, ""]
    ends: Rows
    end_weights: Float[Array, " n"]
    spent: Int[Array, ""]
    hits_inside: Bool[Array, ""]
    are_met: Bool[Array, " slots"]

    def met_by(self, margins: Float[Array, "conditions n"]) -> Bool[Array, " slots"]:
        return (matmul(real(self.ways), real(~(margins < 0))) == 0).any(axis=1)

    def reached_by(self, z: Rows, log_weights: Float[Array, " n"]) -> Bool[Array, " slots"]:
        """Whether a hit among these points comes near or beyond each one's tangent plane."""
        is_hit = (log_weights > -np.inf) | ~self.hits_inside
        radii = xp.sqrt((self.z**2).sum(axis=1))
        reach = xp.where(is_hit[None], matmul(self.z, z), -np.inf).max(axis=1)
        return reach >= radii * (radii - _NEAR_EDGE)


class Posed(NamedTuple):
    """An evaluator `with_margins`, and what each margin's quantiles are at the normal `SCORES`."""

    evaluator: Evaluator
    quantiles: Float[Array, "conditions scores"] | None

    def straightened(self, margins: Float[Array, "conditions n"]) -> Float[Array, "conditions n"]:
        """Each as its normal score, less that of its edge.

        A monotone function of one direction, such as a uniform input, becomes a distance.
        """
        if self.quantiles is None:
            return margins
        starts, widths = self.quantiles[:, :-1, None], xp.diff(self.quantiles)[:, :, None]
        is_piece = xp.isfinite(widths) & (widths > tiny() ** 0.5)
        starts, slopes = xp.where(is_piece, starts, 0.0), xp.where(is_piece, 1 / widths, 0.0)
        place = np.arange(len(SCORES) - 1)[None, :, None]  # the outer pieces go on for ever
        low, high = np.where(place == 0, -np.inf, 0), np.where(place == place.max(), np.inf, 1)
        passed = lambda values: clip((values - starts) * slopes, real(low), real(high))
        pieces = (passed(margins[:, None]) - passed(0.0)).sum(axis=1)
        return float(SCORES[1] - SCORES[0]) * pieces + _LEAST_SLOPE * margins


class _Starts(NamedTuple):
    z: Rows
    favoured: Bool[Array, "conditions n"]  # one condition or none at first, and then a whole way
    multipliers: Float[Array, "conditions n"]
    steepness: Float[Array, " n"]  # of the last step's constraint, or 1 if that is more
    damping: Float[Array, " n"]  # of the step along the edge
    offset: Float[Array, " n"]  # from the line through the centre along the gradient
    at_corner: Bool[Array, " n"]  # of several conditions, onto which it is only to be projected
    at_edge: Bool[Array, " n"]
    arrived: Bool[Array, " n"]

    @staticmethod
    def at(z: Rows, favoured: Bool[Array, "conditions n"]) -> "_Starts":
        ones, none = xp.ones_like(z[0]), z[0] > np.inf
        return _Starts(z, favoured, 0 * real(favoured), ones, ones, ones * np.inf, none, none, none)


class _Constraint(NamedTuple):
    """The margins of a way in, added up with weights whose squares sum to 1."""

    way: Bool[Array, "conditions n"]
    weights: Float[Array, "conditions n"]
    value: Float[Array, " n"]
    worst: Float[Array, " n"]  # of its margins


def _is_opaque(evaluator: Evaluator) -> bool:
    return evaluator.integrand.conditions.function.output.opaque


def cost_of_a_normal(evaluator: Evaluator) -> int:
    """The evaluations for a margin's gradient. A black box's is taken by differences."""
    return evaluator.dim + 1 if _is_opaque(evaluator) else GRADIENT_COST


def design_point_sizes(evaluator: Evaluator, evaluations: int) -> tuple[int, int, int]:
    """The starts and the steps that these evaluations afford, if any, and what those cost."""
    cost, (fewest, most) = cost_of_a_normal(evaluator), _DESIGN_STEPS
    starts = lambda steps: floor_power_of_two(evaluations // (cost * steps))
    count = starts(fewest if evaluator.integral.has_black_box else most)
    count = min(count if count >= _MANY_STARTS else starts(_USUAL_STEPS), _DESIGN_STARTS[1])
    if count < _DESIGN_STARTS[0] or evaluator.integrand.f.keyed:
        return 0, 0, 0
    steps = min(evaluations // (cost * count), most)
    return count, steps, count * steps * cost


def for_one_condition(evaluator: Evaluator) -> int:
    """The evaluations that will do for a lone condition, if points have met it already."""
    return _STARTS_FOR_ONE * _DESIGN_STEPS[1] * cost_of_a_normal(evaluator)


def has_normals(evaluator: Evaluator) -> bool:
    """Whether they are worth reading. A box's own axes are seldom worth turning."""
    is_box = Chart.of(evaluator.measure.source).is_box
    return not is_box and evaluator.dim > 1 and evaluator.conditions().size > 0


def nearest_margins(evaluator: Evaluator, z: Rows) -> tuple[Float[Array, " n"], Rows]:
    """At each point, a margin that is negative inside the event, and its gradient or zero."""
    count = evaluator.conditions().size
    posed = Posed(evaluator.with_margins(real(np.ones(count))), None)
    found, normals = _with_gradient(posed, _Starts.at(z, np.zeros((count, z.shape[1]), bool)))
    return found.value, xp.where(xp.isfinite(normals).all(axis=0)[None], normals, 0.0)


def find_design_points(
    posed: Posed, words: Words, evaluations: int, is_needed: Bool[Array, ""]
) -> DesignPoints:
    """Unless it `is_needed`, nothing is spent or found."""
    evaluator = posed.evaluator
    count, steps, _ = design_point_sizes(evaluator, evaluations)
    noise = normal_quantile(uniforms(words, evaluator.dim, np.arange(count // 2, dtype=np.uint32)))
    # Far out, another way may be the nearest.
    z = xp.concatenate([noise, -noise], axis=1) * real(np.resize(_DESIGN_SCALES, count))[None]
    conditions = len(evaluator.integrand.scales)  # type: ignore[arg-type]
    assigned = (np.arange(count) * conditions // (count // 2)).astype(np.int32)
    favoured = count_like(z, conditions, np.int32)[:, None] == assigned[None]
    first = _Starts.at(z, favoured)
    free = min(_STEPS_TO_A_CORNER, steps)
    goes_on = lambda state: (state[0] < steps) & is_needed & ~state[1].arrived.all()
    step = lambda state: (state[0] + 1, _step(posed, state[1], state[0] + 1 >= free))
    taken, starts = while_loop(goes_on, step, (np.int32(0), first))
    most = count if eager() else MOST_MODES  # a trace cannot drop the slots that stay empty
    slots = min(
        max(count // _STARTS_FOR_A_SLOT, min(count, _MANY_STARTS // 2)),
        _SLOTS_FOR_AN_AXIS * evaluator.dim,
        most,
    )
    (picks, members), (ends, weights) = _distinct(starts, slots), _ends(starts)
    hits, integrand = members.sum(axis=1), evaluator.integrand
    masses = take(weights, picks) * real(hits > 0)
    return DesignPoints(
        z=take(ends.T, picks),
        ways=take(starts.favoured.T, picks),
        masses=divide(masses, masses.sum()),
        certain=(hits > 1).sum(dtype=np.int32),
        unseen=_unseen(starts, picks, members),
        ends=ends,
        end_weights=weights,
        spent=taken * count * cost_of_a_normal(evaluator),
        hits_inside=np.bool_(integrand.limit is None or all(integrand.f.output.booleans)),
        are_met=hits < 0,
    )


def _step(posed: Posed, starts: _Starts, is_late: Bool[Array, ""]) -> _Starts:
    """To the design point of the edge's tangent plane, or part of the way if that overshot."""
    z, (constraint, gradient) = starts.z, _with_gradient(posed, starts)
    steepness = xp.sqrt((gradient**2).sum(axis=0))
    is_usable = xp.isfinite(constraint.value + steepness) & (steepness > 0)
    steepness = xp.where(is_usable, steepness, 1.0)
    normal = xp.where(is_usable[None], gradient / steepness[None], 0.0)
    distance = xp.where(is_usable, constraint.value / steepness, 0.0)
    outward = -(normal * z).sum(axis=0)
    across = xp.where(starts.at_corner[None], 0.0, z + normal * outward[None])
    offset = xp.sqrt((across**2).sum(axis=0))
    damping = xp.where(offset < starts.offset, starts.damping, starts.damping / 2)
    stride = clip(distance, -_LONGEST_DESIGN_STEP, _LONGEST_DESIGN_STEP)
    gap = xp.maximum(xp.abs(distance), constraint.worst / steepness)
    multipliers = constraint.weights * (xp.maximum(outward + stride, 0) / steepness)[None]
    kept = xp.maximum(starts.multipliers, constraint.weights)
    multipliers = xp.where(starts.at_corner[None], kept, multipliers)
    return _Starts(
        z - normal * stride[None] - across * damping[None],
        constraint.way,
        multipliers,
        xp.maximum(steepness, 1),
        damping,
        offset,
        at_corner=is_late & (real(multipliers > 0).sum(axis=0) > 1),
        at_edge=is_usable & (gap < _NEAR_EDGE) & ((outward > 0) | starts.at_corner),
        arrived=~is_usable | (gap + offset < _AT_DESIGN_POINT),
    )


def _with_gradient(posed: Posed, starts: _Starts) -> tuple[_Constraint, Rows]:
    """Each start's constraint, and its gradient, which is zero if JAX has none."""
    z, (evaluator, quantiles) = starts.z, posed
    (dim, count), held = z.shape, evaluator.footprint + (0 if quantiles is None else quantiles.size)

    def at(function: Callable, starts: _Starts) -> Any:
        n, widest = starts.z.shape[1], affordable(4 * held)
        if n <= widest and evaluator.devices.mesh is None:  # one batch, with nothing to fill it
            return to_host(evaluator.devices.launch(function, posed, starts))
        return evaluator.devices.in_batches(function, posed, starts, min(count, widest))

    if _is_opaque(evaluator):
        copies = jax.tree.map(lambda rows: xp.tile(rows, dim + 1), starts)
        shifts = _DIFFERENCE_STEP * real(np.repeat(np.eye(dim, dim + 1, 1), count, axis=1))
        constraint, margins = at(_constraint, copies._replace(z=copies.z + shifts))
        constraint = jax.tree.map(lambda rows: rows[..., :count], constraint)
        margins = margins.reshape(-1, dim + 1, count)
        changes = _weighted(constraint.weights[:, None], margins[:, 1:] - margins[:, :1])
        return constraint, changes / _DIFFERENCE_STEP
    try:
        return at(_constraint_with_gradient, starts)
    except (NotImplementedError, TypeError, ValueError):
        return _Constraint(starts.favoured, starts.multipliers, 0 * z[0], 0 * z[0]), 0 * z


def _constraint(posed: Posed, starts: _Starts) -> tuple[_Constraint, Array]:
    """That of the cheapest way which has the favoured conditions, and every margin."""
    evaluator = posed.evaluator
    x, integrand = evaluator.measure.source.map_chunk(starts.z, normal=True), evaluator.integrand
    x = evaluator.measure.for_black_box(x) if _is_opaque(evaluator) else x
    places = count_like(starts.z, len(starts.favoured), np.int32)[:, None]
    tolls = _TIE_BREAK * (real(places) * frozen(starts.z[:1]) % 1) - _FAVOUR * real(starts.favoured)
    assert integrand.scales is not None
    _, (margins, _, way) = integrand.conditions.at(x, None, integrand.scales, tolls)
    assert way is not None
    margins = posed.straightened(margins)
    own = xp.where(way, frozen(margins), -np.inf)
    worst, rate = own.max(axis=0), starts.damping / starts.steepness**2
    weights = xp.maximum(starts.multipliers + rate[None] * own, 0)
    # The multipliers settle slowly unless the margins are straight, and a projection does not.
    is_active = way & ((starts.multipliers > 0) | (own > 0))
    weights = xp.where(starts.at_corner[None], xp.where(is_active, own, 0.0), weights)
    # A start that meets all its conditions with room to spare goes to the nearest edge.
    largest = xp.abs(weights).max(axis=0)[None]
    weights = xp.where(largest > 0, divide(weights, largest), real(way & (own == worst[None])))
    weights = divide(weights, xp.sqrt((weights**2).sum(axis=0))[None])
    return _Constraint(way, weights, _weighted(weights, margins), worst), margins


def _weighted(weights: Array, margins: Array) -> Float[Array, " n"]:
    """Another way's margin may be NaN."""
    return (weights * xp.where(weights != 0, margins, 0.0)).sum(axis=0)


def _constraint_with_gradient(posed: Posed, starts: _Starts) -> tuple[_Constraint, Rows]:
    def total(z: Rows) -> tuple[Array, _Constraint]:
        constraint, _ = _constraint(posed, starts._replace(z=z))
        return constraint.value.sum(), constraint

    return jax.grad(total, has_aux=True)(starts.z)[::-1]


def _distinct(starts: _Starts, slots: int) -> tuple[Array, Float[Array, "slots n"]]:
    """Merge the starts that ended together, the heaviest first.

    Returns the start that stands for each slot, and 1 for each of that slot's members.
    """
    z, masses = _ends(starts)

    def next_point(state: tuple) -> tuple:
        slot, picks, owners = state
        left = starts.at_edge & (owners < 0)
        pick = xp.argmax(xp.where(left, masses, -1.0)).astype(np.int32)
        joins = left & (((z - take(z.T, pick)[:, None]) ** 2).sum(axis=0) < _DESIGNS_APART**2)
        return slot + 1, put(picks, slot, pick), xp.where(joins, slot, owners)

    goes_on = lambda state: (state[0] < slots) & (starts.at_edge & (state[2] < 0)).any()
    blank = np.int32(0), np.zeros(slots, np.int32), np.full(len(masses), -1, np.int32)
    _, picks, owners = while_loop(goes_on, next_point, blank)
    return picks, real(owners[None] == np.arange(slots, dtype=np.int32)[:, None])


def _ends(starts: _Starts) -> tuple[Rows, Float[Array, " n"]]:
    """Those at the edge, and their relative masses if it were flat."""
    z = xp.where(starts.at_edge[None], starts.z, 0.0)
    squares = xp.where(starts.at_edge, (z * z).sum(axis=0), 1e30)
    masses = xp.exp((squares.min() - squares) / 2) / xp.sqrt(1 + squares) * real(starts.at_edge)
    return z, divide(masses, masses.sum())


def _unseen(starts: _Starts, picks: Array, members: Float[Array, "slots n"]) -> Float[Array, ""]:
    """Starts that ended alone show how much is left to find (Good, 1953).

    That does no harm where a mixture on the other design points reaches it anyway.
    """
    (z, masses), hits = _ends(starts), members.sum(axis=1)
    is_lone = starts.arrived & (matmul(hits, members) <= 1)
    found = take(masses, picks) * real(hits > 0)
    squares = (z * z).sum(axis=0)
    distances = take(squares, picks)[:, None] + squares[None] - 2 * matmul(take(z.T, picks), z)
    from_others = matmul(divide(found, found.sum()), faint_exp(-distances / 2) * (1 - members))
    return matmul(masses, real(is_lone & (_MOST_DILUTION * from_others < masses)))
