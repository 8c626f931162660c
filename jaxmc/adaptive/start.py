"""A search that begins from a user's proposal.

The parts of a `Mixture` are adapted as channels. Any other start is searched from, as a domain's
default distribution would be.

A start may leave out some of the integral, and no sample of its own could show that. So a scout,
which is the usual search, looks with no regard to it. If it finds anything that the start neglects,
its proposal is one more channel, and so is that of a last search, for the neglected part alone.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._core.arrays import eager, xp
from .._core.numerics import Scaled, floor_power_of_two, frozen, log_abs, real
from .._core.threefry import Words, seed, uniforms
from ..distributions import AbstractDistribution, Discrete, Mixture
from ..distributions.base import over_points, require_distribution
from ..distributions.reweighted import Numbers
from ..domains import AbstractDomain
from ..engine.evaluator import BATCH, Evaluator
from ..engine.integral import Integral
from ..engine.measure import Measure, require_alike
from ..engine.supports import covers
from ..results.survey import Kind
from .adapted import Adapted
from .budget import Budget, least_budget
from .channels import DEFENSIVE, adapt_channels, can_warp, channels_of, mixture_of
from .methods import SURROGATE
from .reusable import Fitted, reusable_search

_LOG_NEGLECTED = 5.0  # a weight, over the integral, that a run would seldom meet
_NEGLIGIBLE = 1e-6  # a share of the integral that has such weights
_SHARE_FOR_TEST = 16  # one part in so many of the evaluations tests the start
_ROUNDS, _FROM_START, _FOR_REST, _TEST = 31, 37, 38, 41  # independent streams of the user's key


def as_start(start: Any, measure: Measure) -> AbstractDistribution | None:
    """What a user gave as `start`, checked against what the integral is over."""
    if start is not None:
        require_distribution("start", start)
        require_alike("start", start, measure.over)
        if _has_atoms(start) != _has_atoms(measure.base):
            raise ValueError("`start` and `over` must both be `Discrete`, or both have densities.")
    return start


def _has_atoms(law: AbstractDistribution) -> bool:
    is_table = lambda node: isinstance(node, Discrete)
    return any(map(is_table, jax.tree.leaves(law, is_leaf=is_table)))


def with_start(integral: Integral, start: AbstractDistribution | None) -> Integral:
    """As it would be run with no adapting, which settles where the work is done."""
    return integral if start is None else integral.on(integral.measure.started(start))


def search_from(
    start: AbstractDistribution,
    evaluator: Evaluator,
    key: PRNGKeyArray,
    total: int,
    final: int,
    hints: Array | None,
    names: tuple[str, ...],
) -> Fitted:
    """Spend up to `total` evaluations on a proposal for a run of `final` more."""
    (channels, weights), measure = channels_of(start), evaluator.measure
    names = tuple(name for name in names if name != SURROGATE)
    left, spent, own, scout, is_neglected = total, np.int32(0), None, None, np.True_

    def searched(evaluator: Evaluator, key: PRNGKeyArray, size: int, hints: Array | None) -> Any:
        nonlocal left, spent
        budget = Budget.of(evaluator, size, final, hints, names).for_rare_event(evaluator, 0)
        fitted = reusable_search(evaluator, key, budget, hints)
        left, spent = left - size, spent + fitted.spent
        return fitted

    if can_warp(measure.base):
        size = max(total // 2, least_budget(evaluator.dim, hints))
        if size < total or hints is not None:
            scout = searched(evaluator, key, size, hints).proposal.settled()
    is_single = not isinstance(start, Mixture) and can_warp(start)
    if is_single and least_budget(evaluator.dim, None) <= (size := total // 4) < left:
        own_key = jax.random.fold_in(key, _FROM_START)
        own = searched(_seen_from(start, evaluator), own_key, size, None)
        own = own._replace(proposal=own.proposal.with_base(start))
        channels = [own.proposal.settled()]

    may_be_alone = own is not None and covers(start, measure.over)
    if scout is not None and (cost := evaluator.cost(min(total // _SHARE_FOR_TEST, BATCH))) <= left:
        given, spare = mixture_of(channels, weights), 0.0 if may_be_alone else DEFENSIVE
        is_neglected = _neglects(given, spare, scout, evaluator, seed(key, _TEST), cost)
        left, spent = left - cost, spent + cost
    added = [measure.base]  # which compiles once, whichever method the scout chose
    if scout is not None and (not eager() or is_neglected):
        added = [_vouched_for(scout, ~is_neglected)]
        size = floor_power_of_two(2 * left // 3)
        if eager() and size >= least_budget(evaluator.dim, None):
            rest = _seen_from(measure.base, evaluator, mixture_of(channels, weights))
            last = searched(rest, jax.random.fold_in(key, _FOR_REST), size, None)
            found = dataclasses.replace(last.proposal.settled(), base=measure.base, survey=None)
            added = [_without_doubts(scout, last.faults == 0), found]
    elif scout is not None and own is not None and may_be_alone:
        return own._replace(spent=spent)  # alone, it keeps a lattice's rate

    shares = xp.concatenate([real(np.ones(len(added))), weights * len(weights)])
    fitted = adapt_channels(evaluator, added + channels, shares, seed(key, _ROUNDS), left)
    return fitted._replace(spent=fitted.spent + spent)


def _neglects(
    given: Mixture, spare: float, scout: Adapted, evaluator: Evaluator, words: Words, n: int
) -> Bool[Array, ""]:
    """Whether the scout saw anything that would weigh too much, or that a run must be judged by.

    That run has the `given` channels, and a `spare` share of the default distribution.
    """
    survey, base = scout.survey, evaluator.measure.base
    assert survey is not None
    numbers = scout.warp(Numbers(uniforms(words, evaluator.dim, np.arange(n, dtype=np.uint32))))
    z, log_ratio, places = numbers.in_probit(), numbers.log_density, survey.places
    assert log_ratio is not None
    drawn = evaluator.observe_in_probit(z, log_ratio)
    shares = xp.where(places.in_float32, 0.0, places.shares)
    is_past_floats = (places.kinds == Kind.beyond.value) | (places.kinds == Kind.coarse.value)

    z = xp.concatenate([z, places.z], axis=1)
    log_given = evaluator.devices.alone().in_batches(_log_ratio, (given, base), z, BATCH)
    log_given = xp.logaddexp(log_given, log_abs(real(spare)))
    log_weights = xp.concatenate([drawn.log_size + log_ratio, places.heights]) - log_given
    is_lost = (log_weights > _LOG_NEGLECTED) | xp.pad(is_past_floats, (n, 0))
    lost = xp.where(is_lost, xp.concatenate([drawn.sizes / n, shares]), 0.0).sum()
    return (lost > _NEGLIGIBLE) | survey.diverges | (survey.non_finite > 0)


def _log_ratio(pair: tuple[Mixture, AbstractDistribution], z: Array) -> Float[Array, " n"]:
    x, log_base = pair[1].draw_chunk(z, normal=True)
    return over_points(pair[0].log_density)(x) - log_base


def _without_doubts(scout: Adapted, are_settled: Bool[Array, ""]) -> Adapted:
    """Less its doubts of its own fit, which other channels may settle. Its places still count."""
    survey: Any = scout.survey
    nothing = dict(unseen=0.0, unvisited=0.0, in_necks=0.0, log_vouching=-np.inf, log_least=-np.inf)
    doubts = {name: xp.where(are_settled, v, getattr(survey, name)) for name, v in nothing.items()}
    return dataclasses.replace(scout, survey=survey._replace(**doubts))


def _vouched_for(scout: Adapted, is_covered: Bool[Array, ""]) -> Adapted:
    """With nothing to judge a run by, if the start covers all that it saw."""
    cleared = lambda shares: xp.where(is_covered, 0.0, shares)
    places = lambda scout: scout.survey.places.shares
    return eqx.tree_at(places, _without_doubts(scout, is_covered), replace_fn=cleared)


class _Reparametrised(AbstractDomain):
    """A measure as a domain whose own map is that of its proposal.

    With `others`, it has only the part that they would leave to a light channel with that map.
    """

    measure: Measure
    others: Mixture | None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.measure.source.shape

    @property
    def uniform_shape(self) -> tuple[int, ...]:
        return self.measure.source.uniform_shape

    def map(self, u: Float[Array, "*uniform"]) -> Float[Array, "*point"]:
        return self.measure.source.map(u)

    def map_normal(self, z: Float[Array, "*uniform"]) -> Float[Array, "*point"]:
        return self.measure.source.map_chunk(z.reshape(-1, 1), normal=True)[..., 0]

    def unmap(self, x: Float[Array, "*point"]) -> Float[Array, "*uniform"]:
        return self.measure.source.unmap_point(x)

    def contains(self, x: Float[Array, "*point"]) -> Bool[Array, ""]:
        return self.measure.source.log_density(x) > -np.inf

    def well_inside(self, x: Float[Array, "*point"]) -> Float[Array, "*point"]:
        return self.measure.for_black_box(x[..., None])[..., 0]

    def scale(self) -> Scaled:
        return Scaled(real(1.0), real(0.0))

    def log_distortion(self, x: Float[Array, "*point"]) -> Float[Array, ""]:
        in_column: Any = self.measure.density(x[..., None])[1]
        log_p, log_q = in_column[0], self.measure.source.log_density(x)
        if self.others is not None:  # an ascent needs no more than the integrand's own slope
            log_others = self.others.log_density(frozen(x))
            log_p -= jax.nn.softplus(log_others - frozen(log_q) + _LOG_NEGLECTED)
        return xp.where((log_p > -np.inf) & (log_q > -np.inf), log_p - log_q, -np.inf)


def _seen_from(
    source: AbstractDistribution, evaluator: Evaluator, others: Mixture | None = None
) -> Evaluator:
    """The same integral, in the probit space of this source."""
    domain = _Reparametrised(evaluator.measure.drawn_from(source), others)
    return evaluator.on(Measure(domain).adapted(None))
