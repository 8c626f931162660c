"""Population Monte Carlo (Cappé, Guillin, Marin and Robert, 2004), with Gaussians in probit space.

Points come from a multiscale mixture until something is seen. Then each round samples every
component equally, weighs the points by the whole mixture (Elvira et al., 2017), and moves each
component toward its own best points, so that a low peak is reached as surely as a high one.

Component 0 is the base itself, and component 1 spans all the mass. Any other that duplicates a
neighbour restarts from the best point that those two have found, or from the best point of all.

If the first round shows that the mass is spread out, a small budget ends the rounds early.

While few points meet the conditions of a rare event, the population is fitted to the base below a
level of their violation, which each round lowers. That is the cross-entropy method (Rubinstein,
1999; Kurtz and Song, 2013).
"""

import math
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._core.arrays import cond, eager, put, repeat, while_loop, xp
from .._core.normal import normal_quantile
from .._core.numerics import (
    epsilon,
    faint_exp,
    floor_power_of_two,
    log_sum_exp,
    matmul,
    real,
    running_sum,
    sum_axes,
)
from .._core.tables import look_up
from .._core.threefry import Words
from ..distributions.gaussians import Gaussians, clusters, principal_axes, squared_lengths, times
from ..distributions.weights import (
    effective_size,
    truncated_weights,
    truncation_level,
)
from ..engine.evaluator import Evaluator, Observed, Sample, relative_variance
from ..integrands.conditions import Margins
from ..samplers.sobol import scrambled_nets
from .coordinates import Chart
from .design_points import DesignPoints
from .guide import Guide
from .hints import Hinted
from .modes import CHOSEN_ASCENT_COST, Peaks
from .summits import Climb, Summits, climbed

_ROUNDS = (4, 32)  # the fewest and the most: each narrows a component by a modest factor
_COMPONENTS_BY_DIM = ((3, 16), (16, 8))  # up to each dimension: more axes need more points each
_LEAST_COMPONENTS, _MOST_COMPONENTS = 4, 64  # the most is for hints
_POINTS_FOR_A_COMPONENT, _FEWEST_FOR_A_COMPONENT = 128, 16  # in one round, and with many hints
_KEPT_ROUNDS = 4  # one in so many, the last, make up the sample that methods are fitted to
_AT_AN_END = 1.5  # of an axis, for the mean of the mass. Short of this, the base sees both ends

_POINTS_FOR_AN_AXIS = 6  # in one round, for a component of the population at each design point

_SPREAD = 1 / 8  # the first round's effective share, at a relative variance of 3 under the base
_LOG_HIDDEN = 1.0  # a peak this far above all of that round's values is a place that it missed

NEGLIGIBLE_SHARE = 1e-3  # of the mass, in a mode that was missed
_ISOLATED = 10.0  # widths between components, across which no point is likely to stray


class WeightedPoints(NamedTuple):
    """Weighted points, in columns."""

    z: Float[Array, "dim n"]  # in probit space
    x: Float[Array, "*point n"]
    log_weights: Float[Array, " n"]  # relative to the mean of their round
    log_ratio: Float[Array, " n"]  # of the density they were drawn from, to the base's
    finite: Bool[Array, " n"]


class Record(NamedTuple):
    """What is noted in every round."""

    history: Float[Array, " rounds"]  # relative variances
    non_finite: Float[Array, ""]  # how many of the base's own points were NaN or infinite
    non_finite_point: Float[Array, "*point"]  # the first of them
    log_unit: Float[Array, "kept columns"]  # the mean magnitudes that each kept round saw


class Population(NamedTuple):
    """Where the mass was found: the components, and the points of the last rounds.

    Attributes:
        further: Evaluations beyond its budget, on the way to a rare event or to modes.
        is_spread: Whether it ended early, since the base itself covers the mass.
        others: More points that a proposal ought to cover.
    """

    components: Gaussians
    masses: Float[Array, " components"]
    points: WeightedPoints
    weights: Float[Array, " n"]  # truncated, and summing to 1
    summits: Summits
    hinted: Hinted | None
    design_points: DesignPoints | None
    found: Bool[Array, ""]
    record: Record
    further: Int[Array, ""]
    is_spread: Bool[Array, ""]
    others: tuple[Sample, ...] = ()

    @property
    def peaks(self) -> Peaks:
        return self.summits.peaks

    @property
    def log_values(self) -> Float[Array, " n"]:
        """Of a lone column at the points, over the base's density."""
        points, units = self.points, self.record.log_unit
        return ((points.log_weights + points.log_ratio).reshape(len(units), -1) + units).ravel()

    def tempered(self, particles: Sample, has_run: Bool[Array, ""]) -> "Population":
        """Unless there are several modes, where an ascent stopped is likely to be a funnel's neck.
        The particles are a better test."""
        summits = self.summits
        is_kept = ~summits.is_ascent | ~has_run | ((summits.shares > 0).sum() > 1)
        summits = summits._replace(
            peaks=summits.peaks._replace(arrived=summits.peaks.arrived & is_kept)
        )
        return self._replace(summits=summits).with_sample(particles)

    def with_sample(self, sample: Sample) -> "Population":
        return self._replace(others=(*self.others, sample))

    def is_full(self) -> Bool[Array, ""]:
        """Whether each narrow component has a mode to itself, so that there may be more modes."""
        narrow = Gaussians(*(field[2:] for field in self.components))
        # The GPU compiler of JAX 0.10 fails on the products that `whiten` would give it here.
        gaps = narrow.mean.T[None] - narrow.mean[:, :, None]
        distances = squared_lengths(times(narrow.inverse, gaps))
        are_apart = (distances > _ISOLATED**2) | np.eye(len(distances), dtype=bool)
        return are_apart.all() & (self.masses[2:] > NEGLIGIBLE_SHARE).all()

    def outline(self) -> tuple[Array, Array | None, Array]:
        """The mean, principal axes and spreads of all that was found."""
        span = Gaussians(*(field[1:2] for field in self.components))
        return span.mean[0], *principal_axes(span, (self.weights**2).sum())


class _State(NamedTuple):
    components: Gaussians
    found: Bool[Array, ""]
    has_moved: Bool[Array, ""]  # toward what was found, or along the levels of a rare event
    summits: Summits
    kept: WeightedPoints  # with an axis of rounds before that of points
    record: Record
    waited: Int[Array, ""]  # rounds that only followed levels, or less those that were left out
    are_met: Bool[Array, " slots"] | None = None  # the design points' ways, by the kept points


def round_size(budget: int, dim: int) -> int:
    return budget // _sizes(budget, dim)[0]


def kept_size(budget: int, dim: int) -> int:
    rounds = _sizes(budget, dim)[0]
    return max(rounds // _KEPT_ROUNDS, 1) * (budget // rounds)


def first_round(
    evaluator: Evaluator, words: Words, budget: int, hinted: Hinted | None
) -> tuple[Array, Array, Observed]:
    """Its points, their log ratios and their values. They show whether a guide is needed."""
    rounds, count = _sizes(budget, evaluator.dim, hinted)
    each = budget // rounds // count
    u = scrambled_nets(words, evaluator.dim, rounds * each, count, each).block(np.int32(0), each)
    z, log_ratio, _ = _draw_round(_standard(count, evaluator.dim), np.False_, u, np.int32(0))
    return z, log_ratio, evaluator.observe_in_probit(z, log_ratio)


def population_monte_carlo(
    evaluator: Evaluator,
    words: Words,
    budget: int,
    climb: Climb = Climb(),
    hinted: Hinted | None = None,
    guide: Guide | None = None,
    for_levels: int = 0,
    first: tuple[Array, Array, Observed] | None = None,
    may_end_early: bool = False,
) -> Population:
    """Spend `budget` evaluations, a power of two, in the probit space of the measure's source.

    Gradient ascents also `climb` from the first points at which anything is seen. Up to
    `for_levels` more evaluations go to following a `guide`. With none to follow, a `first` round
    that has been run already is not run again.
    """
    rounds, count = _sizes(budget, evaluator.dim, hinted)
    size, design_points = budget // rounds, guide and guide.design_points
    if design_points is not None:
        count = max(count, _components_for(evaluator, design_points, size))
    each, kept_rounds = size // count, max(rounds // _KEPT_ROUNDS, 1)
    first_kept = rounds - kept_rounds
    spare_rounds, is_followed = (for_levels // size, guide.is_followed) if guide else (0, np.False_)
    observer = evaluator if guide is None else evaluator.with_margins(guide.scales)
    nets = scrambled_nets(words, evaluator.dim, (rounds + spare_rounds) * each, count, each)

    def observe(z: Array, log_ratio: Array, step: Array) -> tuple[Array, Array, Observed]:
        anew = lambda: (z, log_ratio, observer.observe_in_probit(z, log_ratio))
        if first is None:
            return anew()
        zeros = lambda *shape: xp.zeros_like(z, shape=(*shape, size))
        blank = guide and Margins(zeros(len(guide.scales)), zeros(), None)
        again = lambda: (*first[:2], first[2]._replace(margins=blank))
        return cond((step == 0) & ~is_followed, again, anew)

    def one_round(step: Array, state: _State) -> _State:
        components, was_found, has_moved, summits, kept, record, waited, are_met = state
        turn = step - waited
        z, log_ratio, ratios = _draw_round(components, has_moved, nets.block(step, each), step)
        z, log_ratio, observed = observe(z, log_ratio, step)
        points = WeightedPoints(z, observed.x, observed.log_size, log_ratio, observed.finite)
        guiding, follows = points, np.False_
        if (margins := observed.margins) is not None:
            violation = xp.where(is_followed, margins.violation, 0.0)
            if design_points is not None:
                are_met = are_met | design_points.met_by(margins.each) & (turn >= first_kept)
            logs = _guiding_weights(points.log_weights, log_ratio, violation, _elite_of(size))
            guiding, hits = points._replace(log_weights=logs), real(violation == 0).sum()
            waits = (hits < _LEAST_ELITE) & (turn == 0) & (waited < spare_rounds)
            waited, follows = waited + waits.astype(np.int32), has_moved | (hits < _elite_of(size))
        restarts = waited + first_kept - _ROUNDS_TO_PROVE
        moved = _moved_components(components, has_moved, guiding, ratios, step, restarts)
        if design_points is not None:
            exist = (design_points.masses > 0) & (step == 0) & follows
            shifted = Gaussians.spherical(design_points.z, real(np.ones(len(exist))))
            moved = _in_last_slots(moved, shifted, exist)
        may_be_even = (step == 0) & ~follows & (hinted is None)
        is_even = cond(may_be_even, lambda: _is_even(evaluator, points), lambda: np.False_)
        if climb.starts:
            own = xp.where(is_followed, np.int32(0), np.int32(climb.own))
            limit = xp.where(is_even, np.int32(0), own + climb.loan)
            can_pay = (limit >= climb.starts * CHOSEN_ASCENT_COST) | climb.is_paid

            def on_modes() -> tuple[Gaussians, Summits]:
                sample = Sample(z, points.log_weights, log_ratio, observed.log_unit)
                summits, gaussians, exist = climbed(evaluator, sample, count, climb, limit)
                return _in_last_slots(moved, gaussians, exist), summits

            climbs = ~was_found & (observed.seen > 0) & can_pay
            moved, summits = cond(climbs, on_modes, lambda: (moved, summits))
            is_even &= ~_has_hidden_peak(summits.peaks, points, observed.log_unit)
        # This round is then the first of those that are kept.
        skipped = xp.where(is_even & may_end_early, np.int32(first_kept), np.int32(0))
        is_later = np.arange(rounds, dtype=np.int32) >= turn
        turn, waited = turn + skipped, waited - skipped
        found, broken = was_found | (observed.seen > 0), observed.broken[:each]
        if hinted is not None:  # they wait a little, in case something else is found
            found |= hinted.exist.any() & (turn >= rounds // _KEPT_ROUNDS - 1)
            moved = _with_seeds(moved, hinted, ~has_moved)
        keep = lambda all, new: put(all, np.s_[..., turn % kept_rounds, :], new)
        return _State(
            moved.where((found | follows) & _is_sound(moved) & (np.arange(count) > 0), components),
            found,
            found | follows,
            summits,
            cond(turn < first_kept, lambda: kept, lambda: jax.tree.map(keep, kept, points)),
            Record(
                xp.where(is_later, relative_variance(observed, size), record.history),
                record.non_finite + real(broken.sum()),
                xp.where(
                    record.non_finite > 0,
                    record.non_finite_point,
                    observed.x[..., xp.argmax(broken)],
                ),
                put(record.log_unit, turn % kept_rounds, observed.log_unit),
            ),
            waited,
            are_met,
        )

    start = _start(evaluator, count, rounds, (kept_rounds, size), climb)
    start = start._replace(are_met=design_points and design_points.are_met)
    if guide is not None or may_end_early:
        goes_on = lambda pair: pair[0] - pair[1].waited < rounds
        next_round = lambda pair: (pair[0] + 1, one_round(*pair))
        _, end = while_loop(goes_on, next_round, (np.int32(0), start))
    else:
        end = repeat(rounds, one_round, start)
    points = WeightedPoints(*(field.reshape(*field.shape[:-2], -1) for field in end.kept))
    components, masses, weights = _expectation_maximisation(end.components, points)
    design_points = design_points and design_points._replace(are_met=end.are_met)
    leads = end.summits, hinted, design_points
    ending = xp.maximum(end.waited, 0) * size + end.summits.spent, end.waited < 0
    return Population(components, masses, points, weights, *leads, end.found, end.record, *ending)


def _sizes(budget: int, dim: int, hinted: Hinted | None = None) -> tuple[int, int]:
    """The number of rounds, and of components."""
    rounds = int(np.clip(floor_power_of_two(math.isqrt(budget) // 4), *_ROUNDS))
    wanted = next((count for most, count in _COMPONENTS_BY_DIM if dim <= most), _LEAST_COMPONENTS)
    count = max(min(wanted, budget // rounds // _POINTS_FOR_A_COMPONENT), _LEAST_COMPONENTS)
    seeds = 0 if hinted is None else len(hinted.exist)
    return rounds, floor_power_of_two(2 * max(_not_for_seeds(count) + seeds, count) - 1)


def _components_for(evaluator: Evaluator, design_points: DesignPoints, size: int) -> int:
    """One for each design point, if all have points enough. A trace has to guess how many."""
    most = floor_power_of_two(size // (_POINTS_FOR_AN_AXIS * evaluator.dim))
    needed = lambda ways: floor_power_of_two(2 * (ways + 2) - 1)
    if eager():
        return (wanted := needed(int(design_points.certain))) * (wanted <= most)
    conditions, has_union = evaluator.conditions()
    return min(needed(conditions), most) * has_union


def _standard(count: int, dim: int) -> Gaussians:
    return Gaussians.spherical(real(np.zeros((count, dim))), real(np.ones(count)))


def _not_for_seeds(count: int) -> int:
    return 3 * count // 4


def room_for_seeds(budget: int, dim: int) -> int:
    """How many components may start on hints."""
    rounds, count = _sizes(budget, dim)
    return min(budget // rounds // _FEWEST_FOR_A_COMPONENT, _MOST_COMPONENTS) - _not_for_seeds(
        count
    )


def _start(
    evaluator: Evaluator, count: int, rounds: int, kept: tuple[int, int], climb: Climb
) -> _State:
    dim, shape, zeros = (
        evaluator.dim,
        evaluator.measure.source.shape,
        lambda *shape: real(np.zeros(shape)),
    )
    row = zeros(*kept)
    summits = Summits.none(evaluator, climb.starts * climb.batches(kept[1] // 2), count)
    return _State(
        _standard(count, dim),
        np.False_,
        np.False_,
        summits,
        WeightedPoints(zeros(dim, *kept), zeros(*shape, *kept), row, row, row > 0),
        Record(zeros(rounds), zeros(), zeros(*shape), zeros(kept[0], evaluator.columns)),
        np.int32(0),
    )


def at_far_ends(
    evaluator: Evaluator, population: Population, has_room: Bool[Array, ""]
) -> tuple[Population, Int[Array, ""]]:
    """With a look at the far end of any axis of a box whose near end holds the mass, since it may
    be an angle. And the evaluations that this took.

    The last round's points are each mirrored on one such axis. The base is symmetric, so they keep
    their density.
    """
    chart, (z, _, _, log_ratio, _) = Chart.of(evaluator.measure.source), population.points
    if not chart.is_box or any(evaluator.integrand.f.output.booleans):
        return population, np.int32(0)
    is_finite = xp.isfinite(xp.stack(chart.bounds(len(z)))).all(axis=0)
    is_at_end = is_finite & (xp.abs(matmul(z, population.weights)) > _AT_AN_END)
    is_needed = is_at_end.any() & has_room
    if eager() and not is_needed:
        return population, np.int32(0)
    size, units = len(log_ratio) // len(population.record.log_unit), population.record.log_unit[0]
    turns = np.arange(size, dtype=np.int32)[None] % xp.maximum(is_at_end.sum(dtype=np.int32), 1)
    is_mirrored = is_at_end[:, None] & (
        running_sum(is_at_end.astype(np.int32))[:, None] == turns + 1
    )
    z, log_ratio = xp.where(is_mirrored, -z[:, -size:], z[:, -size:]), log_ratio[-size:]

    def looked() -> Sample:
        observed = evaluator.observe_in_probit(z, log_ratio)
        return Sample(z, observed.log_size, log_ratio, observed.log_unit)

    nothing = lambda: Sample(
        z, xp.full_like(log_ratio, -np.inf), log_ratio, xp.full_like(units, -np.inf)
    )
    return population.with_sample(cond(is_needed, looked, nothing)), is_needed.astype(
        np.int32
    ) * size


# One round: drawing from the components, and moving them

# Prior odds of the base and the spanning component, against 1 for others.
_BROAD_CLAIMS = (0.1, 0.3)
_ELITE, _OWN_ELITE = 12, 6  # weights are truncated at the top 1/12 of all, or 1/6 of a component's
_LEAST_ELITE = 4  # points above that level
_CONTRACTION = 0.25  # of its variance, that a component with one effective point keeps
_DUPLICATE_CLAIM = 0.55  # two equal components each claim half of their own points
_RESTART_ANYWHERE = 4  # one round in so many restarts at the best point of all, to split a mode
_ROUNDS_TO_PROVE = 2  # for a new component, before it may be restarted or its points kept
_SHARPEST = 0.1  # over epsilon: a narrower component cannot be told from a point
_SCALE_STRIDE = 13  # coprime to the number of scales, so that each point meets them all in turn


def _elite_of(size: int) -> int:
    return max(size // _ELITE, _LEAST_ELITE)


def _draw_round(components: Gaussians, found: Array, u: Array, turn: Array) -> tuple[Array, ...]:
    """Points, their density's log ratio to the base's, and that of each component's."""
    (count, dim), size = components.mean.shape, u.shape[1]
    z = components.colour(normal_quantile(u).reshape(dim, count, -1).swapaxes(0, 1))
    z, number = z.swapaxes(0, 1).reshape(dim, size), np.arange(size, dtype=np.int32)

    def half_multiscale() -> tuple[Array, Array]:
        others = _draw_multiscale(z, number + _SCALE_STRIDE * turn)
        moved = xp.where(number[None] < size // 2, z, others)
        return moved, xp.logaddexp(_multiscale_log_ratio(moved), 0.0) - math.log(2)

    z, first_ratio = cond(found, lambda: (z, xp.zeros_like(z[0])), half_multiscale)
    ratios = components.log_ratios(z, components.whiten(z))
    return z, xp.where(found, log_sum_exp(ratios) - math.log(count), first_ratio), ratios


def _moved_components(
    components: Gaussians,
    found: Array,
    points: WeightedPoints,
    ratios: Array,
    turn: Array,
    restarts: Array,
) -> Gaussians:
    """Each component, moved toward its best points. One may restart before turn `restarts`."""
    (z, _, log_weights, log_ratio, _), (count, size) = points, ratios.shape
    role, elite = np.arange(count, dtype=np.int32), _elite_of(size)
    spacing, overall = _spacing(z, log_ratio), truncation_level(log_weights[None], elite)

    def by_responsibility() -> tuple[Array, Array, Array]:
        own_elite = max(size // count // _OWN_ELITE, _LEAST_ELITE)
        own = truncation_level(log_weights.reshape(count, -1), own_elite)
        shares = xp.where(role[:, None] == 1, 1.0, _responsibilities(ratios))
        return shares, own, real([_CONTRACTION] * count)

    def by_clusters() -> tuple[Array, Array, Array]:
        seeds, nearest = clusters(z, log_weights, count - 2, elite)
        shares = xp.pad(nearest, ((2, 0), (0, 0)), constant_values=1)
        return shares, xp.tile(overall, (count, 1)), spacing[xp.pad(seeds, (2, 0), "edge")] ** 2

    shares, level, guess = cond(found, by_responsibility, by_clusters)
    level = xp.where(role[:, None] == 1, overall, level)
    weights = shares * faint_exp(xp.minimum(log_weights[None] - level, 0))
    moved = components.refit(z, weights, guess, momentum=real(found))

    anywhere = (turn + 1) % _RESTART_ANYWHERE == 0
    spare, lead, is_duplicate = _restart(shares, log_weights, anywhere)
    restart = found & is_duplicate & ((turn + 1) % _ROUNDS_TO_PROVE == 0) & (turn < restarts)
    fresh = Gaussians.spherical(z[:, lead][None], spacing[lead][None])
    return fresh.where(restart & (role == spare), moved)


def _responsibilities(log_ratios: Float[Array, "k n"]) -> Float[Array, "k n"]:
    """Each component's share of each point."""
    logs = log_ratios + real(np.log([*_BROAD_CLAIMS] + [1.0] * (len(log_ratios) - 2)))[:, None]
    odds = faint_exp(logs - logs.max(axis=0, keepdims=True))
    return odds / sum_axes(odds)[None]


def _spacing(z: Float[Array, "dim n"], log_ratio: Array) -> Float[Array, " n"]:
    """About the distance on one axis from each point to its neighbours."""
    log_density = log_ratio - (z * z).sum(axis=0) / 2
    return xp.minimum(xp.exp(-(log_density + math.log(len(log_ratio))) / len(z)), 1.0)


def _restart(shares: Array, log_weights: Array, anywhere: Array) -> tuple[Array, Array, Array]:
    """The component with the least claim to its own points, where to restart it, and whether."""
    count, size = shares.shape
    claim = xp.diagonal(shares.reshape(count, count, -1).mean(axis=2))[2:]
    outlying = (shares[2:].sum(axis=0) < 0.5) & (np.arange(size) < 2 * size // count)
    leads = xp.where(outlying | anywhere, log_weights, -np.inf)
    is_duplicate = (claim.min() < _DUPLICATE_CLAIM) & (leads.max() > -np.inf)
    return 2 + xp.argmin(claim).astype(np.int32), xp.argmax(leads), is_duplicate


def _is_sound(components: Gaussians) -> Bool[Array, " k"]:
    """Whether each is finite, and wide enough to be told from a point."""
    sharpness = xp.abs(components.inverse).reshape(len(components.mean), -1).max(axis=1)
    finite = xp.isfinite(components.log_det) & xp.isfinite(components.mean).all(axis=1)
    return finite & (sharpness < _SHARPEST / epsilon())


def _is_even(evaluator: Evaluator, first: WeightedPoints) -> Bool[Array, ""]:
    """Whether the base covers the mass, by the first round, of which the first half is its own.

    Over an infinite box the base is a mere guess, and says nothing of where the mass ends.
    """
    if Chart.of(evaluator.measure.source).has_low is not None:
        return np.False_
    (z, _, log_weights, log_ratio, _), size = first, len(first.log_weights)
    log_values = log_weights + log_ratio
    in_middle = xp.where((z * z).mean(axis=0) < 1, log_values, -np.inf)
    has_spike = in_middle.max() > log_values[: size // 2].max() + _LOG_HIDDEN
    return (effective_size(xp.exp(log_weights)) > _SPREAD * size) & ~has_spike


def _has_hidden_peak(peaks: Peaks, points: WeightedPoints, log_unit: Array) -> Bool[Array, ""]:
    highest = (points.log_weights + points.log_ratio).max() + log_unit.max()
    return (peaks.height + (peaks.z**2).sum(axis=0) / 2 > highest + _LOG_HIDDEN).any()


def _in_last_slots(components: Gaussians, new: Gaussians, exist: Array) -> Gaussians:
    """As many of the `new` ones as exist and have room, beside the two broad components."""
    places = np.arange(len(components.mean))[::-1]
    slots = np.minimum(places, min(len(exist), len(places) - 2) - 1)
    taken = exist[slots] & (places == slots)
    return Gaussians(*(field[slots] for field in new)).where(taken, components)


def _with_seeds(components: Gaussians, hinted: Hinted, now: Array) -> Gaussians:
    """The hints' seeds in place of the components after the two broad ones."""
    places = np.arange(len(components.mean)) - 2
    slots = np.clip(places, 0, len(hinted.exist) - 1)
    taken = now & hinted.exist[slots] & (places == slots)
    return Gaussians(*(field[slots] for field in hinted.seeds)).where(taken, components)


def _expectation_maximisation(
    components: Gaussians, points: WeightedPoints
) -> tuple[Gaussians, Array, Array]:
    """One step: the components, their masses, and the weights used."""
    z, weights = points.z, truncated_weights(points.log_weights)
    role = np.arange(len(components.mean))
    shares = _responsibilities(components.log_ratios(z, components.whiten(z))) * weights[None]
    own = xp.where(role[:, None] == 1, weights[None], shares)
    moved = components.refit(z, own, guess=1.0, momentum=0.0)
    moved = moved.where((role > 0) & xp.isfinite(moved.log_det), components)
    return moved, shares.sum(axis=1), weights


# The levels of a rare event

# The share of a round's points below a level. Over the elite's, so the base's density counts.
_BELOW_LEVEL = 0.15
# For the points above it: each outweighs the next.
_LOG_UNDER_ANY, _LOG_STEP_FOR_A_RANK = -1e5, 50.0


def _guiding_weights(
    log_weights: Float[Array, " n"], log_ratio: Array, violation: Float[Array, " n"], elite: int
) -> Float[Array, " n"]:
    """The log weights to fit to: those of a level, until an `elite` of points is inside.

    The other points come after these in order, for a component that has none of them.
    """
    rank, inside = real(xp.argsort(xp.argsort(violation))), violation == 0
    hits, seen = real(inside).sum(), real(log_weights > -np.inf).sum()
    in_order = _LOG_UNDER_ANY - _LOG_STEP_FOR_A_RANK * rank
    is_below = inside | (rank < _BELOW_LEVEL * len(rank)) & (hits < elite)
    at_level = xp.where(is_below, -log_ratio, in_order)
    # A few points at which `f` is not zero must not be lost among those outside.
    own = xp.where(inside | (seen < elite), log_weights, in_order)
    return xp.where((hits < elite) | (seen == 0), at_level, own)


# A fixed mixture of normals at many places and scales, for when plain sampling sees nothing


# Each row is a mean and a standard deviation, shared by all axes of probit space.
_MULTISCALE = np.array(
    [(0, scale) for scale in (0.7, 0.5, 0.33, 0.2, 0.1, 0.03, 0.003)]  # about the centre
    + [(0, scale) for scale in (1.4, 1.4, 2, 2, 2.8, 2.8, 4, 4, 6)]  # toward faces and far tails
    + [
        (side * mean, scale)  # toward the lowest and the highest corner
        for side in (-1, 1)
        for mean, scale in (
            (0.4, 0.3), (0.5, 1), (0.9, 0.4), (1.2, 1), (1.5, 0.5), (2.2, 0.5), (3, 0.7), (4.2, 0.7)
        )
    ]
)  # fmt: skip


def _draw_multiscale(
    noise: Float[Array, "dim n"], number: Int[Array, " n"]
) -> Float[Array, "dim n"]:
    """Points from standard normal noise. Their `number` picks each one's normal, in turn."""
    mean, scale = look_up(real(_MULTISCALE.T), number % len(_MULTISCALE))
    return mean[None] + scale[None] * noise


def _multiscale_log_ratio(z: Float[Array, "dim n"]) -> Float[Array, " n"]:
    """The log density of the mixture over the standard normal's."""
    mean, scale = _MULTISCALE.T[:, :, None]
    dim, total, square = len(z), sum_axes(z)[None], sum_axes(z * z)[None]
    distance = square - real(2 * mean) * total + real(dim * mean**2)
    logs = (square - distance / real(scale**2)) / 2 - real(dim * np.log(scale) + np.log(len(mean)))
    return log_sum_exp(logs)
