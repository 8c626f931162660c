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
from .._core.numerics import clip, divide, floor_power_of_two, matmul, real, tiny
from .._core.tables import top_k
from .._core.threefry import Words
from ..distributions.weights import effective_size, priority_sample, truncated_weights
from ..engine.evaluator import Evaluator, Sample
from .coordinates import Rows
from .evaluation import LogDensity
from .methods.base import PROGRESS
from .methods.tempered import Pool, TemperedFit
from .population import Population
from .smc import Particles, Path, Row, Swarm, Temperature, moved, stages_for, systematic

_TEMPERING_SHARE, _CHAIN_SHARE = 0.6, 0.12  # of the evaluations, and of those for moves at β = 1
_PARTICLES, _FEWEST_TEMPERED = (64, 4096), 128
_FEWEST_FOR_MODES = 512  # particles. Fewer lose modes on the way
_EVALUATIONS_FOR_A_STAGE, _MOST_FOR_A_STAGE = 12, 48  # for each particle: planned, and at most
_SHARE_FOR_PEAKS = 4  # one in so many starts at one, unless all start from the broad normal
_STAGES_IF_NEAR = 10  # as many as they would cost, for particles that start at β = 1
_SPARE_STAGES = 4  # in case the guess of their number is low
_START_WIDENING = 2.0  # of the first density, over the reach of what the population found
_TEMPERING_DOUBT = 8  # times its error by the textbook formula, which takes the moves to be perfect
_KEPT_STATES = 6  # of each particle at β = 1
_FITTED_POINTS = 4096  # more would slow the fits for little
_REFITS = 4  # rounds of fitting and importance sampling
_IMPORTANCE_SHARE, _MOST_DRAWN = 0.06, 2**15  # of the evaluations, for one round's sample
# Effective shares that end the rounds: the latter if it is no gain.
_GOOD_ENOUGH, _STALLED = 0.6, 0.3
_LIGHT_TAIL = 0.002  # the most that one point may then have of the squared weights
_STRAYING = 5.0  # in log weight below the usual, past which a drawn point counts for less
_FORGETTING = 0.5  # what each round leaves of the worth of earlier points


class Findings(NamedTuple):
    """What tempering found. By default, that it did not run.

    Attributes:
        log_least: What the logarithm of the integral must exceed, if tempering is to be believed.
        resolution: One particle's share. A neck or a tail with less may have gone unfitted.
        is_broad: Whether the particles came all the way from the broad normal.
        is_thorough: Whether they were also too many to lose a mode.
        is_fresh: Which of the population's peaks no particle started at, so that they test the fit.
    """

    log_least: Float[Array, ""] | float = -np.inf
    resolution: Float[Array, ""] | float = 0.0
    is_broad: Bool[Array, ""] = np.False_
    is_thorough: Bool[Array, ""] = np.False_
    is_fresh: Bool[Array, "*peaks"] = np.False_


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
        afforded = lambda stages: _TEMPERING_SHARE * evaluations / stages / _EVALUATIONS_FOR_A_STAGE
        is_broad = afforded(stages_for(dim)) >= _FEWEST_TEMPERED
        particles = int(
            np.clip(afforded(stages_for(dim) if is_broad else _STAGES_IF_NEAR), *_PARTICLES)
        )
        particles -= particles % min(floor_power_of_two(particles), 256)
        drawn = int(min(_IMPORTANCE_SHARE * evaluations, _MOST_DRAWN))
        drawn -= drawn % min(floor_power_of_two(drawn // 2), 2048)
        return _Sizes(
            is_broad, particles, drawn, min(floor_power_of_two(4 * drawn), _FITTED_POINTS)
        )


def _pooled(particles: Particles, worth: Array | float = 1.0) -> Pool:
    """Resampling has left them worth about half of their number."""
    return Pool(*particles[:2], xp.ones_like(particles.log_density) * worth / 2)


def temper(
    evaluator: Evaluator,
    population: Population,
    leads: Float[Array, " peaks"],
    words: Words,
    planned: int,
    limit: Int[Array, ""],
    has_gradient: bool,
) -> Tempered:
    """Sizes suit the `planned` evaluations, and at most `limit` are spent."""
    sizes, density = _Sizes.of(planned, evaluator.dim), LogDensity(evaluator, has_gradient)
    coordinates = density.coordinates
    w = xp.nan_to_num(coordinates.from_probit(population.points.z))
    reach = _START_WIDENING * xp.sqrt(1 + matmul(w**2, population.weights))
    path = Path(density, xp.where(coordinates.is_infinite(len(w)), reach, 1.0)[:, None], words)

    empty = Pool.empty(len(w), sizes.fitted)
    is_fresh = np.ones(len(leads), bool)
    if is_broad := sizes.is_broad:
        first = path.scale * normal_quantile(path.uniforms(0, len(w), sizes.particles))
    else:
        first, is_fresh = _starts(population, leads, sizes.particles)
        first = xp.nan_to_num(coordinates.from_probit(first))
    temperature = Temperature.at(0.0 if is_broad else 1.0, len(w))
    state = _Cooling(Swarm.at(path, first), temperature, np.bool_(is_broad), empty, np.int32(0))
    swarm, temperature, is_whole, pool, _ = _cooled(path, state, _share(limit, _TEMPERING_SHARE))
    last = _refined(path, swarm, pool, sizes, limit)

    w, log_density, _ = last.swarm.particles
    log_ratio = log_density - coordinates.log_base(w) - last.log_integral
    log_ratio = xp.where(xp.isfinite(log_ratio), log_ratio, -np.inf)
    held_out = Sample(
        coordinates.to_probit(w), xp.zeros_like(w[0]), log_ratio, last.log_integral[None]
    )
    log_least = (
        temperature.log_integral - 1 - _TEMPERING_DOUBT * xp.sqrt(xp.abs(temperature.variance))
    )
    findings = Findings(
        xp.where(is_whole, log_least, -np.inf),
        real(1 / sizes.particles),
        is_whole,
        is_whole & (sizes.particles >= _FEWEST_FOR_MODES),
        is_fresh,
    )
    return Tempered(last.method, held_out, findings, last.swarm.spent)


def not_tempered(evaluator: Evaluator, population: Population, planned: int) -> Tempered:
    """What takes the place of `temper`'s result, where shapes cannot depend on values."""
    sizes, dim = _Sizes.of(planned, evaluator.dim), evaluator.dim
    row = real(np.zeros(sizes.particles))
    nothing = Sample(real(np.zeros((dim, len(row)))), row - np.inf, row, real([-np.inf]))
    method = TemperedFit.blank(LogDensity(evaluator, False).coordinates, dim, sizes.particles)
    findings = Findings(real(-np.inf), real(0), is_fresh=population.peaks.height > np.inf)
    return Tempered(method, nothing, findings, np.int32(0))


def _starts(population: Population, leads: Array, count: int) -> tuple[Rows, Bool[Array, " peaks"]]:
    """The population's best points and the most promising peaks, and which peaks are left."""
    z = population.points.z[:, priority_sample(population.weights, count)[0]]
    if not (most := min(count // _SHARE_FOR_PEAKS, len(leads) // 2)):
        return z, leads > np.inf
    leads, places = top_k(xp.where(leads > -np.inf, xp.minimum(leads, 1e30), -np.inf), most)
    # They go to both halves of the particles, each of which is moved by what the other shows.
    slots = np.linspace(0, count - 1, most).astype(np.int32)
    z = put(
        z,
        np.s_[:, slots],
        xp.where(leads[None] > -np.inf, population.peaks.z[:, places], z[:, slots]),
    )
    return z, put(np.ones(len(population.peaks.height), bool), places, False)


def _share(evaluations: Int[Array, ""], share: float | Array) -> Int[Array, ""]:
    return (real(evaluations) * share).astype(np.int32)


class _Cooling(NamedTuple):
    swarm: Swarm
    temperature: Temperature
    is_whole: Bool[Array, ""]  # whether no temperature was skipped for lack of evaluations
    pool: Pool
    states: Int[Array, ""]  # at β = 1


def _cooled(path: Path, first: _Cooling, limit: Array) -> _Cooling:
    """Lower the temperature to 1, and pool the states that further moves take the particles to."""
    count = first.swarm.count
    least = path.density.cost * count
    for_chain = xp.where(first.is_whole, _share(limit, _CHAIN_SHARE / _TEMPERING_SHARE), limit // 2)

    def stage(now: _Cooling) -> _Cooling:
        left = limit - now.swarm.spent
        has_room = left >= for_chain + least
        lowered, weights = now.temperature.lowered(path, now.swarm.particles)
        is_whole = now.is_whole & (weights.sum() > 0) & (has_room | (now.temperature.beta == 1))
        beta = xp.where(is_whole, lowered.beta, real(1))
        is_seen = real(now.swarm.particles.log_density > -np.inf)
        swarm = now.swarm.resampled(path, xp.where(is_whole, weights, is_seen))
        is_burning_in = ~first.is_whole & (left > for_chain)
        each = xp.where(
            beta < 1,
            _share(left - for_chain, 1 / (xp.maximum(lowered.stages_left, 0) + _SPARE_STAGES)),
            xp.minimum(left, for_chain) // xp.where(is_burning_in, 6, _KEPT_STATES - now.states),
        )
        swarm = moved(path, swarm, beta, clip(each, least, _MOST_FOR_A_STAGE * count))
        w, before = swarm.particles.w, now.swarm.particles.w
        news = xp.sort(((w - before) ** 2).mean(axis=1) / (w.var(axis=1) + tiny()))[len(w) // 2] / 2
        states = _pooled(swarm.particles, xp.where(now.states > 0, xp.minimum(news, 1), 1.0))
        is_kept = (beta == 1) & ~is_burning_in
        pool = cond(is_kept, lambda: now.pool.joined(states), lambda: now.pool)
        kept = now.states + is_kept.astype(np.int32)
        return _Cooling(swarm, lowered._replace(beta=beta), is_whole, pool, kept)

    goes_on = lambda now: (now.states < _KEPT_STATES) & (now.swarm.spent + least <= limit)
    return while_loop(goes_on, stage, first)


class _Round(NamedTuple):
    method: TemperedFit
    swarm: Swarm
    pool: Pool
    strays: Pool
    log_integral: Float[Array, ""]
    best: Float[Array, ""]  # of the effective shares so far
    left: Int[Array, ""]  # rounds


def _refined(path: Path, swarm: Swarm, pool: Pool, sizes: _Sizes, limit: Array) -> _Round:
    """Each round's particles are its points, resampled and moved. That takes some of them where
    the proposal is too thin to go."""
    density, dim = path.density, len(path.scale)
    least = density.evaluator.cost(sizes.drawn) + density.cost * swarm.count

    no_strays = Pool.empty(dim, sizes.fitted // 2)

    def one_round(now: _Round) -> _Round:
        method = now.method.fitted(now.pool, now.strays, is_first=now.left == _REFITS)
        w = method.draw(path.uniforms(now.swarm.draws, dim, sizes.drawn))
        logs = (log_density := density(w)) - method.log_density(w)
        logs = xp.where(xp.isfinite(logs), logs, -np.inf)
        top = xp.maximum(logs.max(), -1e30)
        ratios, weights = xp.exp(logs - top), _truncated(logs - top)

        particles = Particles.at(density, w[:, systematic(weights, swarm.count, 0.5)])
        spent, draws = now.swarm.spent + least, now.swarm.draws + 1
        each = xp.minimum(
            (limit - now.swarm.spent) // now.left - least, _MOST_FOR_A_STAGE * swarm.count
        )
        drawn = now.swarm._replace(particles=particles, spent=spent, draws=draws)
        drawn = moved(path, drawn, real(1), each)
        earlier = now.pool._replace(counts=_FORGETTING * now.pool.counts)
        new = Pool(w, log_density, divide(weights, (weights**2).sum())), _pooled(drawn.particles)

        share = effective_size(ratios) / sizes.drawn
        is_good = (share > _GOOD_ENOUGH) | (share > _STALLED) & (share < now.best / PROGRESS)
        is_done = is_good & (_LIGHT_TAIL * (ratios**2).sum() > 1)
        return _Round(
            method.balanced(w, ratios),
            drawn,
            earlier.joined(*new),
            no_strays.joined(
                Pool(
                    w,
                    log_density,
                    1 / (1 + (xp.fmax(_mean_log(logs, weights) - logs, 0) / _STRAYING) ** 2),
                )
            ),
            top + xp.log(ratios.mean()),
            xp.maximum(now.best, share),
            xp.where(is_done, np.int32(0), now.left - 1),
        )

    blank = TemperedFit.blank(density.coordinates, dim, swarm.count)
    first = _Round(blank, swarm, pool, no_strays, real(-np.inf), real(0), np.int32(_REFITS))
    goes_on = lambda now: (now.left > 0) & (now.swarm.spent + least <= limit)
    return while_loop(goes_on, one_round, first)


def _mean_log(logs: Row, weights: Row) -> Array:
    return matmul(weights, xp.where(weights > 0, logs, 0.0))


def _truncated(log_weights: Row) -> Row:
    """Weights that sum to 1, and are truncated at √n times their mean (Ionides, 2008), or if that
    would leave too few that count, by rank."""
    weights, root = xp.exp(log_weights), len(log_weights) ** 0.5
    weights = xp.minimum(weights, weights.sum() / root)
    are_enough = effective_size(weights) > root
    return xp.where(are_enough, divide(weights, weights.sum()), truncated_weights(log_weights))
