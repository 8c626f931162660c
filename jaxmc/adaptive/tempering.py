"""Continuing the population by sequential Monte Carlo, for a density that no method could fit: a
posterior, as a rule.

With evaluations enough, particles are tempered from a broad normal, so that they may find what the
population did not. Otherwise they start at the population's own points. Rounds of adaptive
importance sampling then fit a proposal ever further into the tails. The modes take no part in that
fit, so they test it.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._core.arrays import cond, put, while_loop, xp
from .._core.normal import normal_quantile
from .._core.numerics import clip, divide, floor_power_of_two, matmul, real
from .._core.tables import top_k
from .._core.threefry import Words
from ..distributions.weights import effective_size, priority_sample, truncated_weights
from ..engine.evaluator import BATCH, Sample
from .coordinates import Rows
from .evaluation import GRADIENTS_AT_ONCE, LogDensity
from .methods.base import PROGRESS
from .methods.tempered import Pool, TemperedFit
from .population import Population
from .smc import Particles, Path, Row, Swarm, Temperature, jumps, moved, stages_for, systematic

_COOLING_SHARE = 0.6  # of the evaluations, for all that comes before the first fit
_PARTICLES = (64, 4096)  # the fewest and the most
_FEWEST_IF_BROAD, _FEWEST_FOR_MODES = 128, 512  # with fewer than the latter, modes get lost
_EVALUATIONS_FOR_A_STAGE, _MOST_FOR_A_STAGE = 12, 48  # for each particle: planned, and at most
_STAGES_IF_NEAR = 10  # cost as much as the moves of particles that start at β = 1
_SHARE_FOR_PEAKS = 4  # one in so many of those starts where an ascent ended
_START_WIDENING = 2.0  # of the broad normal, over the reach of what the population found
# In tempering's own estimate of the logarithm: a least doubt, and a multiple of its error by the
# textbook formula, which takes the moves to be perfect.
_LEAST_DOUBT, _DOUBT = 1.0, 8
# A fit that puts this share of its draws off the mass may have left a ridge, along which particles
# move slowly. This over the root of their number may then lie beyond them.
_LEAK, _ASTRAY = 0.08, 0.5
_ROUND = 1.25  # the most `elongation` of a fit that follows no ridge
_BASE_HITS = 4  # that any part would have had, if it is to count as seen
_FITTED_POINTS = 4096  # more would slow the fits for little
_IMPORTANCE_SHARE, _MOST_DRAWN = 0.06, 2**15  # of the evaluations, for one round's sample


class Findings(NamedTuple):
    """What tempering found. By default, that it did not run.

    Attributes:
        log_least: What the logarithm of the integral must exceed, if tempering is to be believed.
        resolution: One particle's share. A neck or a tail with less may have gone unfitted.
        astray: The share that may lie further along a ridge which the fit has left.
        is_broad: Whether the particles came all the way from the broad normal.
        is_thorough: Whether they were also too many to lose a mode.
        is_fresh: Which of the population's peaks no particle started at, so that they test the fit.
    """

    log_least: Float[Array, ""] | float = -np.inf
    resolution: Float[Array, ""] | float = 0.0
    astray: Float[Array, ""] | float = 0.0
    is_broad: Bool[Array, ""] = np.False_
    is_thorough: Bool[Array, ""] = np.False_
    is_fresh: Bool[Array, "*peaks"] = np.False_

    @property
    def has_run(self) -> Bool[Array, ""] | bool:
        return self.resolution > 0


class Tempered(NamedTuple):
    """The fitted method, points of the density that it has not seen, and what they cost."""

    method: TemperedFit
    held_out: Sample
    findings: Findings
    spent: Int[Array, ""]


class _Sizes(NamedTuple):
    is_broad: bool  # whether there are enough to temper from the broad normal
    particles: int
    drawn: int  # in one round of importance sampling
    fitted: int

    @staticmethod
    def of(evaluations: int, dim: int) -> "_Sizes":
        in_all = _COOLING_SHARE * evaluations / _EVALUATIONS_FOR_A_STAGE
        is_broad = in_all / stages_for(dim) >= _FEWEST_IF_BROAD
        particles = np.clip(
            in_all / (stages_for(dim) if is_broad else _STAGES_IF_NEAR), *_PARTICLES
        )
        particles = _in_batches(int(particles), GRADIENTS_AT_ONCE)
        drawn = _in_batches(int(min(_IMPORTANCE_SHARE * evaluations, _MOST_DRAWN)), BATCH)
        fitted = min(floor_power_of_two(4 * drawn), _FITTED_POINTS)
        return _Sizes(is_broad, particles, drawn, fitted)


def _in_batches(count: int, widest: int) -> int:
    """Rounded down, so that no batch has to be filled up."""
    return count - count % (widest if count >= widest else widest // 8)


def temper(
    density: LogDensity,
    population: Population,
    leads: Float[Array, " peaks"],
    words: Words,
    planned: int,
    limit: Int[Array, ""],
) -> Tempered:
    """Sizes suit the `planned` evaluations, and at most `limit` are spent.

    Particles may start at the population's peaks that have the greatest `leads`.
    """
    coordinates, dim = density.coordinates, density.evaluator.dim
    sizes, unconstrained = (
        _Sizes.of(planned, dim),
        lambda z: xp.nan_to_num(coordinates.from_probit(z)),
    )
    reach = xp.sqrt(1 + matmul(unconstrained(population.points.z) ** 2, population.weights))
    scale = xp.where(coordinates.is_infinite(dim), _START_WIDENING * reach, 1.0)
    path = Path(density, scale[:, None], words)
    if sizes.is_broad:
        w = path.scale * normal_quantile(path.uniforms(0, dim, sizes.particles))
        is_fresh = np.ones(len(leads), bool)
    else:
        z, is_fresh = _near_starts(population, leads, sizes.particles)
        w = unconstrained(z)
    cooled = _cooled(path, Swarm.at(path, w), sizes, _share(limit, _COOLING_SHARE))
    last = _refined(path, cooled.swarm, cooled.pool, sizes, limit)

    w, log_density, _ = last.swarm.particles
    log_ratio = log_density - coordinates.log_base(w) - last.log_integral
    log_ratio = xp.where(xp.isfinite(log_ratio), log_ratio, -np.inf)
    held_out = Sample(
        coordinates.to_probit(w), xp.zeros_like(w[0]), log_ratio, last.log_integral[None]
    )
    temperature, is_broad = cooled.temperature, cooled.is_unbroken
    doubt = _LEAST_DOUBT + _DOUBT * xp.sqrt(xp.abs(temperature.variance))
    log_least = xp.where(is_broad, temperature.log_integral - doubt, -np.inf)
    is_thorough = is_broad & (sizes.particles >= _FEWEST_FOR_MODES)
    # Where the base is not far thinner than the density, its own points have looked everywhere.
    by_base = _BASE_HITS * xp.exp(xp.minimum(log_ratio.mean(), 30)) / len(population.weights)
    # A map leaks between modes too, which does no harm. Without a gradient, round lumps show them.
    are_modes = ((population.summits.shares > 0).sum() > 1) | (last.method.elongation() < _ROUND)
    has_left = (last.leaks.max() > _LEAK) & ~are_modes
    astray = xp.minimum(by_base, _ASTRAY / sizes.particles**0.5) * real(has_left)
    findings = Findings(
        log_least, real(1 / sizes.particles), astray, is_broad, is_thorough, is_fresh
    )
    return Tempered(last.method, held_out, findings, last.swarm.spent)


def not_tempered(density: LogDensity, population: Population, planned: int) -> Tempered:
    """What takes the place of `temper`'s result, where shapes cannot depend on values."""
    count = _Sizes.of(planned, dim := density.evaluator.dim).particles
    row = real(np.zeros(count))
    nothing = Sample(real(np.zeros((dim, count))), row - np.inf, row, real([-np.inf]))
    findings = Findings(real(-np.inf), real(0), real(0), is_fresh=population.peaks.height > np.inf)
    return Tempered(
        TemperedFit.blank(density.coordinates, dim, count), nothing, findings, np.int32(0)
    )


def _near_starts(
    population: Population, leads: Float[Array, " peaks"], count: int
) -> tuple[Rows, Bool[Array, " peaks"]]:
    """The population's best points and its most promising peaks, and which peaks are left."""
    z, is_left = population.points.z, np.ones(len(leads), bool)
    z = z[:, priority_sample(population.weights, count)[0]]
    if not (most := min(count // _SHARE_FOR_PEAKS, len(leads) // 2)):
        return z, is_left
    leads, places = top_k(xp.where(leads > -np.inf, xp.minimum(leads, 1e30), -np.inf), most)
    slots = np.s_[:, np.linspace(0, count - 1, most).astype(np.int32)]  # in both halves
    peaks = xp.where(leads[None] > -np.inf, population.peaks.z[:, places], z[slots])
    return put(z, slots, peaks), put(is_left, places, False)


def _share(evaluations: Int[Array, ""], share: float | Array) -> Int[Array, ""]:
    return (real(evaluations) * share).astype(np.int32)


def _pooled(particles: Particles, worth: Array | float = 1.0) -> Pool:
    """Resampling has left them worth about half of their number."""
    return Pool(*particles[:2], xp.ones_like(particles.log_density) * worth / 2)


# Bringing the particles to the density

_SPARE_STAGES = 4  # in case the guess of their number is low
_KEPT_STATES = 6  # of each particle at β = 1
_SHARE_FOR_STATES = (0.5, 0.2)  # of the evaluations: if the start is near, and if it is broad


class _Cooling(NamedTuple):
    swarm: Swarm
    temperature: Temperature
    is_unbroken: Bool[Array, ""]  # whether they have been through every temperature from β = 0
    pool: Pool
    states: Int[Array, ""]  # that are in the pool


def _cooled(path: Path, swarm: Swarm, sizes: _Sizes, limit: Array) -> _Cooling:
    """Lower the temperature, or burn in, and pool the states that further moves reach.

    If the evaluations run short, the last temperatures are skipped.
    """
    dim, least, most = (
        len(path.scale),
        path.density.cost * swarm.size,
        _MOST_FOR_A_STAGE * swarm.size,
    )
    for_states = _share(limit, _SHARE_FOR_STATES[sizes.is_broad])

    def stage(now: _Cooling) -> _Cooling:
        left, before = limit - now.swarm.spent, now.swarm.particles
        lowered, weights = now.temperature.lowered(path, before)
        has_room = (left >= for_states + least) | (now.temperature.beta == 1)
        is_unbroken = now.is_unbroken & (weights.sum() > 0) & has_room
        beta = xp.where(is_unbroken, lowered.beta, real(1))
        weights = xp.where(is_unbroken, weights, real(before.log_density > -np.inf))
        is_kept = (beta == 1) & ((left <= for_states) | sizes.is_broad)

        for_a_stage = _share(
            left - for_states, 1 / (xp.maximum(lowered.stages_left, 0) + _SPARE_STAGES)
        )
        for_a_state = xp.minimum(left, for_states) // (_KEPT_STATES - now.states)
        each = clip(xp.where(beta < 1, for_a_stage, for_a_state), least, most)
        swarm = moved(path, now.swarm.resampled(path, weights), beta, each)
        news = xp.sort(jumps(before.w, swarm.particles.w))[dim // 2] / 2
        states = _pooled(swarm.particles, xp.where(now.states > 0, xp.minimum(news, 1), 1.0))
        pool = cond(is_kept, lambda: now.pool.joined(states), lambda: now.pool)
        kept = now.states + is_kept.astype(np.int32)
        return _Cooling(swarm, lowered._replace(beta=beta), is_unbroken, pool, kept)

    start = Temperature.at(0.0 if sizes.is_broad else 1.0, dim), np.bool_(sizes.is_broad)
    first = _Cooling(swarm, *start, Pool.empty(dim, sizes.fitted), np.int32(0))
    goes_on = lambda now: (now.states < _KEPT_STATES) & (now.swarm.spent + least <= limit)
    return while_loop(goes_on, stage, first)


# Rounds of adaptive importance sampling

_ROUNDS = 4
# Effective shares that end the rounds: the latter if it is no gain.
_GOOD_ENOUGH, _STALLED = 0.6, 0.3
_LIGHT_TAIL = 0.002  # the most that one point may then have of the squared weights
_FORGETTING = 0.5  # what each round leaves of the worth of earlier points
_STRAYING = 4.0  # in log weight below the usual, past which a point is off the mass


class _Round(NamedTuple):
    method: TemperedFit
    swarm: Swarm
    pool: Pool
    strays: Pool  # the latest draws. Those off the mass show where the fit went astray
    leaks: Float[Array, "2"]  # the share of the map's draws that were off the mass, in two rounds
    log_integral: Float[Array, ""]
    best: Float[Array, ""]  # of the effective shares so far
    left: Int[Array, ""]  # rounds


def _refined(path: Path, swarm: Swarm, pool: Pool, sizes: _Sizes, limit: Array) -> _Round:
    """Each round's particles are its points, resampled and moved. That takes some of them where
    the proposal is too thin to go."""
    density, dim, count = path.density, len(path.scale), swarm.size
    least = density.evaluator.cost(sizes.drawn) + density.cost * count
    no_strays = Pool.empty(dim, sizes.fitted // 2)

    def one_round(now: _Round) -> _Round:
        method = now.method.fitted(now.pool, now.strays, is_first=now.left == _ROUNDS)
        u = path.uniforms(now.swarm.draws, dim, sizes.drawn)
        w, from_map = method.draw(u), real(u[0] >= method.share)
        logs = (log_density := density(w)) - method.log_density(w)
        logs = xp.where(xp.isfinite(logs), logs, -np.inf)
        top = xp.maximum(logs.max(), -1e30)
        ratios, weights = xp.exp(logs - top), _truncated(logs - top)

        particles = Particles.at(density, w[:, systematic(weights, count, 0.5)])
        spent, draws = now.swarm.spent + least, now.swarm.draws + 1
        each = xp.minimum((limit - now.swarm.spent) // now.left - least, _MOST_FOR_A_STAGE * count)
        swarm = now.swarm._replace(particles=particles, spent=spent, draws=draws)
        swarm = moved(path, swarm, real(1), each)

        earlier = now.pool._replace(counts=_FORGETTING * now.pool.counts)
        drawn = Pool(w, log_density, weights * effective_size(weights))
        below = xp.fmax(matmul(weights, xp.where(weights > 0, logs, 0.0)) - logs, 0)
        strays = no_strays.joined(drawn._replace(counts=1 / (1 + (below / _STRAYING) ** 2)))
        leak = matmul(from_map, real(below > _STRAYING)) / from_map.sum()
        share = effective_size(ratios) / sizes.drawn
        is_good = (share > _GOOD_ENOUGH) | (share > _STALLED) & (share < now.best / PROGRESS)
        is_done = is_good & (_LIGHT_TAIL * (ratios**2).sum() > 1)
        return _Round(
            method.balanced(w, ratios),
            swarm,
            earlier.joined(drawn, _pooled(swarm.particles)),
            strays,
            xp.stack([leak, xp.where(now.left == _ROUNDS, leak, now.leaks[0])]),
            top + xp.log(ratios.mean()),
            xp.maximum(now.best, share),
            xp.where(is_done, np.int32(0), now.left - 1),
        )

    blank = TemperedFit.blank(density.coordinates, dim, count)
    first = _Round(
        blank, swarm, pool, no_strays, real([0, 0]), real(-np.inf), real(0), np.int32(_ROUNDS)
    )
    goes_on = lambda now: (now.left > 0) & (now.swarm.spent + least <= limit)
    return while_loop(goes_on, one_round, first)


def _truncated(log_weights: Row) -> Row:
    """Weights that sum to 1, and are truncated at √n times their mean (Ionides, 2008), or if that
    would leave too few that count, by rank."""
    weights, root = xp.exp(log_weights), len(log_weights) ** 0.5
    weights = xp.minimum(weights, weights.sum() / root)
    are_enough = effective_size(weights) > root
    return xp.where(are_enough, divide(weights, weights.sum()), truncated_weights(log_weights))
