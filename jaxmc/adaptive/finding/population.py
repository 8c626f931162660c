"""Population Monte Carlo (Cappé, Guillin, Marin and Robert, 2004), with Gaussians in probit space.

Points come from a multiscale mixture until something is seen. Then each round samples every
component equally, weighs the points by the whole mixture (Elvira et al., 2017), and moves each
component toward its own best points, so that a low peak is reached as surely as a high one.

Component 0 is the base itself, and component 1 spans all the mass. Any other that duplicates a
neighbour restarts from the best point that those two have found, or from the best point of all.
For a cut, `levels.py` says which points are best until enough are inside.
"""

import math
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._core.arrays import cond, eager, put, repeat, while_loop, xp
from ..._core.numerics import floor_power_of_two, real
from ..._core.threefry import Words
from ...distributions.gaussians import Gaussians, principal_axes, squared_lengths, times
from ...integrands.cut import is_inside
from ...problem.observe import Sample, columns, observe_in_probit, relative_variance
from ...problem.problem import Problem
from ...samplers.sobol import scrambled_nets
from ..constants import (
    COMPONENTS_BY_DIM,
    FEWEST_FOR_A_COMPONENT,
    ISOLATED,
    KEPT_ROUNDS,
    LEAST_COMPONENTS,
    LEAST_ELITE,
    MOST_COMPONENTS,
    NEGLIGIBLE_SHARE,
    POINTS_FOR_A_COMPONENT,
    POINTS_FOR_AN_AXIS,
    ROUNDS,
    ROUNDS_TO_PROVE,
)
from .ascent import Peaks
from .components import (
    Points,
    elite_of,
    expectation_maximisation,
    in_last_slots,
    is_sound,
    move,
    on_modes,
    sample,
    with_seeds,
)
from .design_points import DesignPoints
from .hints import Hinted
from .levels import guiding_weights


class Record(NamedTuple):
    """What is noted in every round."""

    history: Float[Array, " rounds"]  # relative variances
    broken: Float[Array, ""]  # how many of the base's own points were NaN or infinite
    offender: Float[Array, "*point"]  # the first of them
    log_unit: Float[Array, "kept columns"]  # the mean magnitudes that each kept round saw


class Population(NamedTuple):
    """Where the mass was found: the components, and the points of the last rounds."""

    components: Gaussians
    masses: Float[Array, " components"]
    points: Points
    weights: Float[Array, " n"]  # truncated, and summing to 1
    peaks: Peaks
    hinted: Hinted | None
    design_points: DesignPoints | None
    found: Bool[Array, ""]
    record: Record
    for_levels: Int[Array, ""]  # further evaluations, that went before a cut was reached
    far_ends: Sample | None = None  # more points that a proposal ought to cover

    def is_full(self) -> Bool[Array, ""]:
        """Whether each narrow component has a mode to itself, so that there may be more modes."""
        narrow = Gaussians(*(field[2:] for field in self.components))
        # The GPU compiler of JAX 0.10 fails on the products that `whiten` would give it here.
        gaps = narrow.mean.T[None] - narrow.mean[:, :, None]
        distances = squared_lengths(times(narrow.inverse, gaps))
        are_apart = (distances > ISOLATED**2) | np.eye(len(distances), dtype=bool)
        return are_apart.all() & (self.masses[2:] > NEGLIGIBLE_SHARE).all()

    def outline(self) -> tuple[Array, Array | None, Array]:
        """The mean, principal axes and spreads of all that was found."""
        span = Gaussians(*(field[1:2] for field in self.components))
        return span.mean[0], *principal_axes(span, (self.weights**2).sum())


class _State(NamedTuple):
    components: Gaussians
    found: Bool[Array, ""]
    has_moved: Bool[Array, ""]  # toward what was found, or along the levels of a cut
    peaks: Peaks
    kept: Points  # with an axis of rounds before that of points
    record: Record
    waited: Int[Array, ""]  # rounds that do not count, since they only followed levels


def population_monte_carlo(
    problem: Problem,
    words: Words,
    budget: int,
    ascents: int = 0,
    hinted: Hinted | None = None,
    for_levels: int = 0,
    design_points: DesignPoints | None = None,
) -> Population:
    """Spend `budget` evaluations, a power of two, in the probit space of the problem's source.

    So many gradient `ascents` also start from the first points at which anything is seen. Up to
    `for_levels` more evaluations go to reaching a cut, from its `design_points` too.
    """
    rounds, count = _sizes(budget, problem.dim)
    size, seeds = budget // rounds, 0 if hinted is None else len(hinted.exist)
    count = floor_power_of_two(2 * max(_not_for_seeds(count) + seeds, count) - 1)
    if eager() and design_points is not None:  # a component for each, if all have points enough
        wanted = floor_power_of_two(2 * (int(design_points.certain) + 2) - 1)
        count = max(count, wanted * (wanted * POINTS_FOR_AN_AXIS * problem.dim <= size))
    each, kept_rounds = size // count, max(rounds // KEPT_ROUNDS, 1)
    first_kept = rounds - kept_rounds
    spare_rounds, is_cut = for_levels // size, problem.limit is not None
    nets = scrambled_nets(words, problem.dim, (rounds + spare_rounds) * each, count, each)

    def one_round(step: Array, state: _State) -> _State:
        components, was_found, has_moved, peaks, kept, record, waited = state
        turn = step - waited if is_cut else step
        z, log_ratio, ratios = sample(components, has_moved, nets.block(step, each), step)
        observed = observe_in_probit(problem, z, log_ratio)
        points = Points(z, observed.x, observed.log_size, log_ratio, observed.finite)
        guide, follows = points, np.False_
        if (limits := observed.limits) is not None:
            logs = guiding_weights(points.log_weights, log_ratio, limits, elite_of(size))
            guide, hits = points._replace(log_weights=logs), real(is_inside(limits)).sum()
            waits = (hits < LEAST_ELITE) & (turn == 0) & (waited < spare_rounds)
            waited, follows = waited + waits.astype(np.int32), has_moved | (hits < elite_of(size))
        restarts = waited + first_kept - ROUNDS_TO_PROVE
        moved = move(components, has_moved, guide, ratios, step, restarts)
        if design_points is not None:
            exist = (design_points.masses > 0) & (step == 0) & follows
            shifted = Gaussians.spherical(design_points.z, real(np.ones(len(exist))))
            moved = in_last_slots(moved, shifted, exist)
        if ascents:
            ascended = lambda: on_modes(problem, moved, points, ascents, observed.log_unit)
            moved, peaks = cond(~was_found & (observed.seen > 0), ascended, lambda: (moved, peaks))
        found, broken = was_found | (observed.seen > 0), observed.broken[:each]
        if hinted is not None:  # they wait a little, in case something else is found
            found |= hinted.exist.any() & (turn >= rounds // KEPT_ROUNDS - 1)
            moved = with_seeds(moved, hinted, ~has_moved)
        keep = lambda all, new: put(all, np.s_[..., turn % kept_rounds, :], new)
        return _State(
            moved.where((found | follows) & is_sound(moved) & (np.arange(count) > 0), components),
            found,
            found | follows,
            peaks,
            cond(turn < first_kept, lambda: kept, lambda: jax.tree.map(keep, kept, points)),
            Record(
                put(record.history, turn, relative_variance(observed, size)),
                record.broken + real(broken.sum()),
                xp.where(record.broken > 0, record.offender, observed.x[..., xp.argmax(broken)]),
                put(record.log_unit, turn % kept_rounds, observed.log_unit),
            ),
            waited,
        )

    start = _start(problem, count, rounds, (kept_rounds, size), ascents)
    if is_cut:
        goes_on = lambda pair: pair[0] - pair[1].waited < rounds
        next_round = lambda pair: (pair[0] + 1, one_round(*pair))
        _, end = while_loop(goes_on, next_round, (np.int32(0), start))
    else:
        end = repeat(rounds, one_round, start)
    points = Points(*(field.reshape(*field.shape[:-2], -1) for field in end.kept))
    components, masses, weights = expectation_maximisation(end.components, points)
    leads = end.peaks, hinted, design_points
    return Population(
        components, masses, points, weights, *leads, end.found, end.record, end.waited * size
    )


def _sizes(budget: int, dim: int) -> tuple[int, int]:
    """The number of rounds, and of components."""
    rounds = int(np.clip(floor_power_of_two(math.isqrt(budget) // 4), *ROUNDS))
    wanted = next((count for most, count in COMPONENTS_BY_DIM if dim <= most), LEAST_COMPONENTS)
    return rounds, max(min(wanted, budget // rounds // POINTS_FOR_A_COMPONENT), LEAST_COMPONENTS)


def _not_for_seeds(count: int) -> int:
    return 3 * count // 4


def room_for_seeds(budget: int, dim: int) -> int:
    """How many components may start on hints."""
    rounds, count = _sizes(budget, dim)
    return min(budget // rounds // FEWEST_FOR_A_COMPONENT, MOST_COMPONENTS) - _not_for_seeds(count)


def _start(
    problem: Problem, count: int, rounds: int, kept: tuple[int, int], ascents: int
) -> _State:
    dim, shape, zeros = problem.dim, problem.source.shape, lambda *shape: real(np.zeros(shape))
    row = zeros(*kept)
    return _State(
        Gaussians.spherical(zeros(count, dim), zeros(count) + 1),
        np.False_,
        np.False_,
        Peaks(zeros(dim, ascents), zeros(ascents) - np.inf, zeros(ascents) + 1, zeros(ascents) > 0),
        Points(zeros(dim, *kept), zeros(*shape, *kept), row, row, row > 0),
        Record(zeros(rounds), zeros(), zeros(*shape), zeros(kept[0], columns(problem))),
        np.int32(0),
    )
