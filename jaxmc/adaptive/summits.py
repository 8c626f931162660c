"""The set of an integrand's modes, from as many starts as it takes.

Each turn sends Newton's method up from a few ends of ascents that no known mode explains. The turns
go on while they find new modes. More ascents follow while some mode has seldom been reached.
About as much mass as is in modes that were reached once is in modes that never were (Good, 1953).
"""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._core.arrays import cond, put, repeat, take, while_loop, xp
from .._core.linalg import svd
from .._core.numerics import LOG_2PI, clip, divide, matmul, real
from .._core.tables import top_k
from ..distributions.gaussians import MOST_CORRELATED, Gaussians, clusters
from ..distributions.weights import priority_sample
from ..engine.evaluator import Evaluator, Sample
from .coordinates import Chart, Rows, Unconstrained
from .evaluation import GRADIENT_COST, cost_of_gradients, log_density_with_gradient
from .modes import (
    ASCENT_COST,
    MODE_DEPTH,
    NEWTON_TO_DIM,
    TRIED_FOR_A_START,
    Modes,
    Peaks,
    aims_of,
    ascend,
    find_modes,
    unscaled,
)

MOST_COMPONENTS = 32  # of a mixture on the modes. Each takes time at every point
PROBE_REACH = 3.5  # in widths, at which the fall on each side of a mode is measured

_MOST_TURNS, _MOST_ENTRIES = 16, 2**13  # of Newton's method, and in the matrices of all its starts
_REUSES = 4  # of each place, if there are more modes than the population has room for
_TURNS_FOR_DOUBT = 4  # that may be taken with no new mode to show for them
_MOST_BATCHES = 8  # of ascents
_FEW_HITS = 2  # of one mode, with which another may well have had none
_CROWD, _LIKELY_MISSED = 8, 0.05  # so many modes, and so many expected with none, are a doubt
_MOST_DOUBT = 0.01  # a share that widens an error bar enough for one such mode, and is no fault
_MODES_APART = 4.0  # in widths
_MANY_MODES = 3  # of any height, for there to be a doubt whether all were met
_WIDEST = 32.0  # of a mode on an infinite axis, over 1 or its distance from the origin
_MOST_WIDENING = 0.5  # in a logarithm, past which a first-order term says little
_ABOVE_TOP = 0.5  # in log density: an ascent that ends this far above a mode is on another
_SLOPE_STEP = 0.01  # in probit space, over which a change of coordinates is taken to be linear


class Climb(NamedTuple):
    """What a search may spend on modes.

    Attributes:
        starts: In one batch of ascents.
        is_paid: Whether the first batch is in the budget already, and so always runs.
        loan: Further evaluations, and `own` more if no rare event has taken those.
        overdraft: Yet more, once it has found more modes than the population has room for.
    """

    starts: int = 0
    is_paid: bool = True
    loan: int = 0
    own: int = 0
    overdraft: int = 0

    def batches(self, points: int) -> int:
        """The most, if starts are to be taken from so many points."""
        return int(np.clip(points // max(self.starts, 1), 1, _MOST_BATCHES if self.is_paid else 1))


class Summits(NamedTuple):
    """An integrand's distinct modes.

    Attributes:
        laplace: Their approximations in unconstrained coordinates, the heaviest first.
        shares: Of the mass in those. A place that holds no mode has none.
        falls: Of the log density, at `PROBE_REACH` below and above each on each of its axes.
        peaks: The ends of the ascents in probit space, and then those of Newton's method.
        is_mode: Which of the peaks have an approximation. Any others may be one and the same.
        lone_shares: Of the mass, in modes like each of those that no ascent may have led to.
        is_covered: Which of the peaks a mixture on the modes has a component for.
        is_crowded: Whether there may be more modes than the population has components for.
        unseen: About the share of the mass in modes that nothing has met.
    """

    laplace: Gaussians
    shares: Float[Array, " k"]
    falls: Float[Array, "2 k dim"]
    peaks: Peaks
    is_mode: Bool[Array, " peaks"]
    lone_shares: Float[Array, " peaks"]
    is_covered: Bool[Array, " peaks"]
    spent: Int[Array, ""]
    is_crowded: Bool[Array, ""] = np.False_
    unseen: Float[Array, ""] | float = 0.0

    @property
    def ascents(self) -> Int[Array, ""]:
        """How many had a gradient to follow."""
        return (self.is_ascent & (self.peaks.height > -np.inf)).sum()

    @property
    def is_ascent(self) -> np.ndarray:
        """Which peaks are where an ascent ended."""
        return np.arange(len(self.peaks.height))[::-1] >= len(self.shares)

    @property
    def is_unfinished(self) -> Bool[Array, ""]:
        """Whether it has modes, and an ascent ended high up and near none of them."""
        return self.shares.any() & (self.peaks.is_high & ~self.is_covered).any()

    @staticmethod
    def none(evaluator: Evaluator, ascents: int, together: int) -> "Summits":
        dim, count = evaluator.dim, together * _turns(evaluator, together) * (ascents > 0)
        modes, peaks = Modes.none(dim, count), Peaks.none(dim, ascents + count)
        falls, zero = real(np.full((2, count, dim), PROBE_REACH**2 / 2)), np.int32(0)
        shares, lone_shares = real(np.zeros(count)), real(np.zeros(ascents + count))
        return Summits(
            modes.gaussians,
            shares,
            falls,
            peaks,
            peaks.arrived,
            lone_shares,
            peaks.arrived,
            zero,
            unseen=real(0),
        )


def _turns(evaluator: Evaluator, together: int) -> int:
    if evaluator.columns > 1 or evaluator.dim > NEWTON_TO_DIM:
        return 0
    return int(np.clip(_MOST_ENTRIES // (together * evaluator.dim**2), 1, _MOST_TURNS))


def climbed(
    evaluator: Evaluator, seen: Sample, components: int, climb: Climb, limit: Array
) -> tuple[Summits, Gaussians, Bool[Array, " k"]]:
    """The modes that are reached from the first points at which anything is `seen`.

    It also returns Gaussians in probit space for a population's `components`, and which exist.
    """
    starts, spent = _starts(evaluator, seen, climb)
    how = components, seen.log_unit, limit - spent, climb.overdraft
    summits, gaussians, exist = _find_summits(evaluator, starts, *how)
    # Points would have met any mode that is broad enough.
    z, _, widths, _ = summits.peaks
    log_hits = len(z) * xp.log(widths) - (z * z).sum(axis=0) / 2 + math.log(len(seen.log_ratio))
    unseen = xp.where(log_hits < 0, summits.lone_shares, 0.0).sum()
    is_crowded = (summits.shares > 0).sum() > components - 2
    is_crowded |= summits.is_unfinished & (not climb.is_paid)  # so little is soon spent
    summits = summits._replace(spent=summits.spent + spent, is_crowded=is_crowded, unseen=unseen)
    return summits, gaussians, exist


def _starts(
    evaluator: Evaluator, seen: Sample, climb: Climb
) -> tuple[Float[Array, "dim batches n"], int]:
    """Of the ascents, and any evaluations for choosing and following them that are unpaid."""
    (z, log_weights, log_ratio, _), size = seen, len(seen.log_ratio)
    is_seen, batches = real(log_weights > -np.inf), climb.batches(size // 2)
    highest = xp.argmax(log_weights + log_ratio - (z * z).sum(axis=0) / 2)
    if climb.is_paid:
        places = top_k(is_seen - real(np.arange(size) / size), batches * climb.starts)[1]
        starts = z[:, put(places, climb.starts - 1, highest.astype(places.dtype))]
        return starts.reshape(len(z), batches, -1), 0
    # So few must head for different places.
    tried = priority_sample(is_seen, min(TRIED_FOR_A_START * climb.starts, size))[0]
    aims, heights, nearer = aims_of(evaluator, z[:, put(tried, -1, highest.astype(tried.dtype))])
    starts = nearer[:, clusters(aims, heights, climb.starts, len(tried))[0]]
    return starts[:, None], climb.starts * ASCENT_COST + len(tried) * GRADIENT_COST


def _find_summits(
    evaluator: Evaluator,
    starts: Float[Array, "dim batches n"],
    together: int,
    log_unit: Float[Array, " columns"],
    limit: Array,
    overdraft: int,
) -> tuple[Summits, Gaussians, Bool[Array, " k"]]:
    """The modes, and Gaussians in probit space for them, with which of those exist.

    Newton's method takes so many starts `together`. With the batches of ascents after the first, it
    stays within the `limit`. A mode that holds far less than `log_unit`, which was seen, is a
    funnel's neck. Its Gaussian stays where its ascent ended, as does that of a start which reached
    no mode.
    """
    (dim, batches, size), coordinates = starts.shape, _coordinates(evaluator)
    if not _turns(evaluator, together):
        ends = _ascend_once_each(evaluator, starts[:, 0], log_unit)
        picked, is_high, _ = _distinct(ends, ends.is_high, together)
        ends = unscaled(evaluator, ends) if len(log_unit) > 1 else ends
        none = Summits.none(evaluator, batches * size, together)
        summits = none._replace(peaks=_with_entries(none.peaks, np.s_[..., :size], ends))
        return summits, Gaussians.spherical(picked.z.T, picked.width), is_high

    found = _explore(evaluator, starts, together, log_unit, limit, overdraft)
    modes, (is_apt, shares, hits, is_near) = found.modes, found.assess(coordinates, log_unit)
    laplace = _in_probit(coordinates, modes.gaussians)
    heights, widths = modes.log_masses - laplace.log_det, xp.exp(laplace.log_det / dim)
    is_apt &= xp.isfinite(heights)
    # A slight mode, or the top of a bent ridge, gets no component, but a run is judged by it.
    is_top = modes.counts & xp.isfinite(heights)
    peaks = Peaks(laplace.mean.T, heights, widths, is_top).only(is_top)
    peaks = jax.tree.map(lambda *rows: xp.concatenate(rows, -1), found.ends, peaks)
    doubts = xp.maximum(real(hits == 1), _chance_of_no_hit(is_apt, hits))
    lone_shares = xp.pad(doubts * shares, (batches * size, 0))

    if dim > MOST_CORRELATED:
        laplace = Gaussians.diagonal(laplace.mean, xp.sqrt((laplace.factor**2).sum(axis=2)))
    exist = is_apt | found.is_high & ~(modes.at_mode & modes.is_round & is_apt.any())
    order = xp.argsort(xp.where(exist, -shares, np.inf), stable=True)
    is_kept = is_apt & (xp.argsort(order) < MOST_COMPONENTS)
    is_covered = xp.concatenate([(is_near & is_kept[:, None]).any(axis=0), is_kept])
    rough = Gaussians.spherical(found.picked.z.T, found.picked.width)
    own = modes.gaussians.where(is_apt, Modes.none(dim, len(shares)).gaussians)
    own, shares, gaussians, exist = jax.tree.map(
        lambda rows: take(rows, order),
        (own, shares * real(is_apt), laplace.where(is_apt, rough), exist),
    )
    each = _cost_of_probing(dim, size)
    probed = (shares[:MOST_COMPONENTS] > 0).sum(dtype=np.int32)
    probed = xp.minimum(probed, xp.maximum((found.limit - found.spent) // each, 0).astype(np.int32))
    own, falls = _probed(evaluator, own, probed, size)
    spent = found.spent + probed * each
    seen = peaks, xp.pad(is_top & modes.is_round, (batches * size, 0)), lone_shares, is_covered
    return Summits(own, shares, falls, *seen, spent), gaussians, exist


def _cost_of_probing(dim: int, batch: int) -> int:
    return cost_of_gradients(2 * dim + 1, batch)


def _probed(
    evaluator: Evaluator, laplace: Gaussians, count: Array, batch: int
) -> tuple[Gaussians, Float[Array, "2 k dim"]]:
    """The first so many on new axes, and their falls along those.

    Skew mostly belongs to one coordinate, such as the logarithm of a scale. So the axes are those
    nearest to the coordinates' own: the symmetric root of the correlations. The mass lies toward
    where the other axes widen, and each Gaussian is moved there (Tierney and Kadane, 1986).
    """
    dim = evaluator.dim

    def probe(i: Array, state: tuple) -> tuple:
        (mean, factor, inverse, log_det), falls = (take(rows, i) for rows in laplace), state[1]
        left, _, right = svd(factor / xp.sqrt((factor**2).sum(axis=1, keepdims=True)))
        turn = matmul(left, right)
        factor, inverse = matmul(factor, turn.T), matmul(turn, inverse)
        w = mean[:, None] + PROBE_REACH * xp.concatenate([-factor, factor, 0 * factor[:, :1]], 1)
        heights, gradients = log_density_with_gradient(evaluator, w, batch)
        # Row i has how fast the curvature along each other axis falls on a step along axis i.
        widening = matmul(factor.T, gradients[:, :dim] + gradients[:, dim:-1]) / PROBE_REACH**2
        widening = clip(widening * (1 - real(np.eye(dim))), -_MOST_WIDENING, _MOST_WIDENING)
        shift = clip(widening.sum(axis=1) / 2, -PROBE_REACH, PROBE_REACH)
        logs = clip(matmul(shift, widening) / 2, -_MOST_WIDENING, _MOST_WIDENING)
        factors = factor * xp.exp(logs)[None], inverse * xp.exp(-logs)[:, None]
        moved = map(
            put, state[0], [i] * 4, (mean + matmul(factor, shift), *factors, log_det + logs.sum())
        )
        return Gaussians(*moved), put(falls, np.s_[:, i], heights[-1] - heights[:-1].reshape(2, -1))

    falls = real(np.full((2, len(laplace.mean), dim), PROBE_REACH**2 / 2))
    return repeat(count, probe, (laplace, falls))


class _Explored(NamedTuple):
    """The ends of all ascents, and a place for each start of Newton's method."""

    ends: Peaks
    is_left: Bool[Array, " ends"]  # neither tried, nor near a known mode
    picked: Peaks
    is_high: Bool[Array, " k"]
    modes: Modes
    batches: Int[Array, ""]
    turns: Int[Array, ""]
    spent: Int[Array, ""]
    limit: Int[Array, ""]
    ascends: Bool[Array, ""]  # whether the next turn begins with more ascents
    goes_on: Bool[Array, ""]

    @property
    def distinct(self) -> Int[Array, ""]:
        return ((self.modes.hits > 0) & self.modes.is_round).sum(dtype=np.int32)

    def assess(self, coordinates: Unconstrained, log_unit: Array) -> tuple[Array, ...]:
        """Which modes count, their shares, how often each was reached, and the ends near each.

        Unless there are many modes, each is taken to have been reached often enough.
        """
        modes, ends = self.modes, self.ends
        is_apt = modes.counts & modes.is_round & (modes.log_masses > log_unit[0] - MODE_DEPTH / 2)
        log_masses = xp.where(is_apt, modes.log_masses, -np.inf)
        masses = xp.exp(log_masses - xp.maximum(log_masses.max(), -1e30))
        # An ascent that is still on its way may be as far off as a point of the mode's own mass.
        w, dim = coordinates.from_probit(ends.z), len(ends.z)
        is_near = (modes.gaussians.whiten(w) ** 2).sum(axis=1) < 4 * (dim + 4)
        heights = ends.height + (ends.z**2).sum(axis=0) / 2 + coordinates.log_base(w)
        tops = modes.log_masses - modes.gaussians.log_det - dim * LOG_2PI / 2
        is_near &= (heights > -np.inf)[None] & (heights[None] < tops[:, None] + _ABOVE_TOP)
        hits = xp.maximum(modes.hits, is_near.sum(1, dtype=np.int32))
        is_distinct, is_repeated = (modes.hits > 0) & modes.is_round, (is_apt & (hits > 1)).any()
        are_many = (is_distinct.sum() >= _MANY_MODES) | (is_distinct.sum() > 1) & ~is_repeated
        hits = xp.where(is_apt & are_many, hits, np.int32(len(heights) + 1))
        return is_apt, divide(masses, masses.sum()), hits, is_near & is_distinct[:, None]


def _explore(
    evaluator: Evaluator,
    starts: Array,
    together: int,
    log_unit: Array,
    limit: Array,
    overdraft: int,
) -> _Explored:
    (dim, batches, size), coordinates = starts.shape, _coordinates(evaluator)
    turns = _turns(evaluator, together)

    def with_more_ascents(now: _Explored) -> _Explored:
        ends = _ascend_once_each(evaluator, take(starts.swapaxes(0, 1), now.batches), log_unit)
        places = now.batches * size + np.arange(size, dtype=np.int32)
        now = now._replace(ends=_with_entries(now.ends, (..., places), ends))
        is_left = put(now.is_left, places, ends.height > -np.inf)
        return now._replace(
            is_left=is_left & ~now.assess(coordinates, log_unit)[3].any(axis=0),
            batches=now.batches + 1,
            spent=now.spent + size * ASCENT_COST * xp.minimum(now.batches, 1),
        )

    def turn(now: _Explored) -> _Explored:
        now = cond(now.ascends, lambda: with_more_ascents(now), lambda: now)
        left = now.ends.only(now.is_left)
        picked, is_high, is_tried = _distinct(left, now.ends.is_high & now.is_left, together)
        known = now.distinct
        each = _cost_of_probing(dim, size)
        for_probes = xp.minimum(known, MOST_COMPONENTS) * each + xp.minimum(2 * each, limit // 8)
        modes, spent = _from_peaks(
            evaluator, picked, now.limit - now.spent - for_probes, batch=size
        )
        # Once every place has been used, those that stand for no mode are used again.
        is_used = np.arange(turns * together, dtype=np.int32) < now.turns * together
        places = xp.argsort(real(is_used) + real(now.modes.hits > 0), stable=True)[:together]
        now = now._replace(
            picked=_with_entries(now.picked, (..., places), picked),
            is_high=put(now.is_high, places, is_high),
            modes=_with_entries(now.modes, places, modes).merged(),
            turns=now.turns + 1,
            spent=now.spent + spent,
        )
        is_apt, _, hits, is_near = now.assess(coordinates, log_unit)
        now = now._replace(
            limit=xp.where(now.distinct > together - 2, limit + overdraft, now.limit)
        )
        is_left = now.is_left & ~is_tried & ~is_near.any(axis=0)
        new = now.distinct - known
        climbs = (is_left & now.ends.is_high).any() & (2 * new >= together) & (new > 1)
        # A few starts may all reach one mode, so while it is cheap more of the slow ascents go on.
        heights = now.ends.height
        is_hopeful = is_left & (heights > take(xp.sort(heights), -3 * now.batches * size // 4))
        is_cheap = (now.spent + spent <= limit // 2) & (now.turns < _TURNS_FOR_DOUBT)
        climbs |= is_hopeful.any() & is_cheap & (known + new > 0)
        # As much again is kept for Newton's method.
        can_pay = (now.batches < batches) & (
            now.spent + for_probes + 2 * size * ASCENT_COST <= now.limit
        )
        is_in_doubt = (hits <= _FEW_HITS).any() | (_chance_of_no_hit(is_apt, hits) > 0)
        # Among many modes the ends that are left go on too, so that each mode is met several times.
        is_overdrawn, has_room = now.limit > limit, (now.modes.hits == 0).sum() >= together
        can_climb = (
            is_tried.any() & is_left.any() & (now.spent + 2 * spent + for_probes <= now.limit)
        )
        climbs |= is_in_doubt & is_overdrawn & can_climb
        ascends = ~climbs & is_in_doubt & can_pay
        goes_on = (
            (climbs | ascends)
            & has_room
            & (now.turns < xp.where(is_overdrawn, _REUSES * turns, turns))
        )
        return now._replace(is_left=is_left, ascends=ascends, goes_on=goes_on)

    ends, picked = Peaks.none(dim, batches * size), Peaks.none(dim, turns * together)
    places = picked, picked.arrived, Modes.none(dim, turns * together)
    start = _Explored(ends, ends.arrived, *places, *[np.int32(0)] * 3, limit, np.True_, np.True_)  # type: ignore[call-arg]
    return while_loop(lambda now: now.goes_on, turn, start)


def _chance_of_no_hit(is_apt: Bool[Array, " k"], hits: Int[Array, " k"]) -> Float[Array, ""]:
    """For one of many modes, which are reached about equally often. It is 0 if all are likely met.

    Among a few dozen, one is often missed though none was reached only once.
    """
    count = real(is_apt).sum()
    chance = xp.exp(-divide(real(xp.where(is_apt, hits, 0)).sum(), count))
    is_likely = (count >= _CROWD) & (count * chance > _LIKELY_MISSED)
    return xp.where(is_likely, xp.minimum(chance, _MOST_DOUBT), 0.0)


def _ascend_once_each(evaluator: Evaluator, starts: Rows, log_unit: Array) -> Peaks:
    """If few points saw anything some starts are repeated, which must not count as hits."""
    is_same = (starts[:, :, None] == starts[:, None]).all(axis=0)
    return ascend(evaluator, starts, log_unit).only(~xp.tril(is_same, -1).any(axis=1))


def _with_entries(whole: PyTree, index: Any, entries: PyTree) -> PyTree:
    return jax.tree.map(lambda rows, new: put(rows, index, new), whole, entries)


def _distinct(peaks: Peaks, is_high: Bool[Array, " n"], count: int) -> tuple[Peaks, Array, Array]:
    """Peaks that are far from one another, which of them are high, and all that they stand for.

    The high ones come first. Then come the better half of those that are still on their way, since
    slow ascents may be heading for any mode. Any places that are left over have no height.
    """
    z, height, width, arrived = peaks
    is_hopeful = height > xp.sort(height)[len(height) // 2]

    def next_mode(turn: Array, state: tuple) -> tuple:
        nearest, picks, exist = state
        is_apart = nearest > _MODES_APART * width
        eligible = is_apart & xp.where((is_apart & is_high).any(), is_high, arrived | is_hopeful)
        pick = xp.argmax(xp.where(eligible, xp.where(turn == 0, height, nearest), -np.inf))
        distances = xp.sqrt(((z - z[:, pick, None]) ** 2).sum(axis=0))
        picks, exist = put(picks, turn, pick.astype(np.int32)), put(exist, turn, eligible.any())
        return xp.where(eligible.any(), xp.minimum(nearest, distances), nearest), picks, exist

    state = (xp.zeros_like(height) + 1e30, np.zeros(count, np.int32), np.zeros(count, bool))
    nearest, picks, exist = repeat(count, next_mode, state)
    picked = Peaks(*(xp.take(rows, picks, -1) for rows in peaks))
    return picked.only(exist), exist & take(is_high, picks), nearest <= _MODES_APART * width


def _coordinates(evaluator: Evaluator) -> Unconstrained:
    return Unconstrained(Chart.of(evaluator.measure.source))


def _slopes(coordinates: Unconstrained, z: Rows) -> Rows:
    ahead, behind = (coordinates.from_probit(z + step) for step in (_SLOPE_STEP, -_SLOPE_STEP))
    return (ahead - behind) / (2 * _SLOPE_STEP)


def _from_peaks(
    evaluator: Evaluator, peaks: Peaks, limit: Array, batch: int
) -> tuple[Modes, Int[Array, ""]]:
    """`find_modes`, from starts in probit space."""
    (dim, count), coordinates = peaks.z.shape, _coordinates(evaluator)
    w, spreads = coordinates.from_probit(peaks.z), peaks.width[None] * _slopes(coordinates, peaks.z)
    scale = xp.where(coordinates.is_infinite(dim), _WIDEST * xp.hypot(1.0, w[:, 0]), 1.0)
    together = int(np.clip(batch // (dim + 1), 1, count))
    return find_modes(evaluator, w, spreads, peaks.height, scale, limit, batch, together)


def _in_probit(coordinates: Unconstrained, gaussians: Gaussians) -> Gaussians:
    means, factors, inverses, log_det = gaussians
    slopes = _slopes(coordinates, z := coordinates.to_probit(means.T)).T
    factors, inverses = factors / slopes[:, :, None], inverses * slopes[:, None]
    return Gaussians(z.T, factors, inverses, log_det - xp.log(slopes).sum(axis=1))
