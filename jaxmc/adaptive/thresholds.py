"""Climbing to a far quantile, whose event the search cannot be given until it is known.

A pilot's highest losses set a threshold, a short search fits a proposal to the event that it is
passed, and a pilot from that proposal sets the next, as in the cross-entropy method (Rubinstein,
1999). The full search gets a threshold a little short of the quantile, so as to cover both sides.
"""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._core.arrays import eager, take, while_loop, xp
from .._core.numerics import clip, floor_power_of_two, real, real_dtype, running_sum
from .._core.threefry import seed, substream, uniforms
from .._core.traces.traced import as_constant
from ..distributions.reweighted import Numbers
from ..engine.evaluator import Evaluator
from ..engine.measure import Measure
from ..engine.plan import Options
from ..engine.schedule import affordable
from ..estimators.tail_masses import Loss, Threshold
from ..samplers.sobol import MAX_DIM
from .adapted import Adapted
from .budget import Budget, least_budget
from .choice import Choice
from .methods.mixtures import DesignPointMixture, GaussianMixture
from .search import least_variance, search

_FAR = 1 / 32  # a likelier tail is seen often enough as it is
_PILOT_SHARE, _PILOT_SIZES = 32, (256, 2**15)  # one part in so many of `n`
_FEW = 4  # points, which show that a tail is there, and not how much it holds
_SHORT_OF = 1.25  # the last event's probability, over the tail's
_SURELY = 3.0  # standard deviations of a count
_SCOUT_SHARE, _SEARCH_SHARE = 64, 4  # one part in so many of `n`, before a rare event's extra
_MOST_SHARE = 3 / 4  # of `n`, for all the searches and their pilots
_LARGEST_SEARCH = 2**18
_SCOUTS_IF_TRACED = 2  # for a level that is not known
_SCOUTING = GaussianMixture.name, DesignPointMixture.name  # both reach far beyond their event
_FINER = 16  # the bins' scale, than a pilot's error
_PILOTS, _SEARCHES = 41, 43  # independent streams of the user's key


class Guidance(NamedTuple):
    """How to search.

    Attributes:
        tail: The probability that is sought, if it is known at trace time.
        excess: Whether the run is of the excess over the threshold, and not of its chance.
    """

    tail: float | None
    excess: bool
    on_lattice: bool
    hints: Array | None
    names: tuple[str, ...]


class Approach(NamedTuple):
    """A threshold near the quantile, any proposal for it, and the evaluations that they took.

    Attributes:
        lost: The mass at which the first pilot's loss was NaN. A proposal may never go there.
    """

    threshold: Threshold
    lost: Float[Array, ""]
    proposal: Adapted | None
    spent: Int[Array, ""] | int
    reserved: int


class _Pilot(NamedTuple):
    """Losses in falling order, and their masses in units of the probability that is sought."""

    losses: Float[Array, " n"]
    masses: Float[Array, " n"]
    lost: Float[Array, ""]  # the mass of those that were NaN

    @staticmethod
    def of(evaluator: Evaluator, numbers: Numbers, tail: Array) -> "_Pilot":
        (losses, _), log_weights, _ = evaluator.weigh(numbers)[1]
        weights = xp.ones_like(losses) if log_weights is None else xp.exp(log_weights[0])
        masses = weights / (tail * len(weights))
        is_sound = ~xp.isnan(losses) & (weights > 0)
        largest = float(np.finfo(real_dtype()).max) / 4
        losses = clip(xp.where(is_sound, losses, -np.inf), -largest, largest)
        order = xp.argsort(-losses)
        lost = xp.where(is_sound, 0.0, masses).sum()
        return _Pilot(losses[order], xp.where(is_sound, masses, 0.0)[order], lost)

    def mass_above(self, loss: Array) -> Float[Array, ""]:
        return xp.where(self.losses > loss, self.masses, 0.0).sum()

    def rank_of(self, mass: float) -> Float[Array, ""]:
        return real(running_sum(self.masses) < mass).sum()

    def _at(self, rank: Array) -> Float[Array, ""]:
        last = xp.maximum(real(self.masses > 0).sum() - 1, 0)
        return take(self.losses, clip(rank, 0, last).astype(np.int32))

    def threshold(self, rank: Array) -> Threshold:
        """The loss of this rank. An atom there goes to the side that leaves a mass nearer to 1."""
        value, spread = self._at(rank), xp.sqrt(rank + 1)
        distances = xp.where(self.masses > 0, xp.abs(self.losses - value), 0.0)
        nearest = xp.where(distances > 0, distances, np.inf).min()
        nearest = xp.where(nearest < np.inf, nearest, xp.where(value == 0, 1.0, xp.abs(value)))
        error = xp.maximum((self._at(rank - spread) - self._at(rank + spread)) / 2, nearest)
        with_atom = xp.where(self.losses >= value, self.masses, 0.0).sum()
        is_seen = real(self.losses > value).sum() >= _FEW
        return Threshold(value, error / _FINER, is_seen & (self.mass_above(value) * with_atom > 1))

    def at_quantile(self) -> Threshold:
        return self.threshold(xp.maximum(self.rank_of(1.0), _FEW))


class _Climb(NamedTuple):
    """Where the short searches stand. It `is_near` if the latest pilot reached the quantile."""

    threshold: Threshold
    is_near: Bool[Array, ""]
    rounds: Int[Array, ""]
    spent: Int[Array, ""]

    @staticmethod
    def after(pilot: _Pilot, may_go_on: Array, rounds: Array, spent: Array) -> "_Climb":
        """Losses `may_go_on` above an atom that the pilot ends on, until a search finds none."""
        rank = pilot.rank_of(_SHORT_OF)
        found = pilot.threshold(rank + _SURELY * xp.sqrt(rank) + _FEW)
        goes_on = may_go_on & (rank < _FEW)
        found = found._replace(is_strict=found.is_strict | goes_on)
        return _Climb(found, ~goes_on, rounds, spent.astype(np.int32))


def approach(
    loss: Loss,
    measure: Measure,
    tail: Float[Array, ""],
    guidance: Guidance,
    key: PRNGKeyArray,
    options: Options,
) -> Approach:
    """Find where to measure a tail of this probability, with some of `options.n`."""
    n, dim, devices = options.n, measure.dim, options.devices
    size = int(np.clip(floor_power_of_two(n // _PILOT_SHARE), *_PILOT_SIZES))
    size = floor_power_of_two(min(size, n // 8, max(affordable(8 * dim), _PILOT_SIZES[0])))
    on_base, first = measure.adapted(None), size + loss.trials

    def numbers(turn: Array | int) -> Numbers:
        words = substream(seed(key, _PILOTS), turn)
        return Numbers(uniforms(words, dim, np.arange(size, dtype=np.uint32)))

    def event(edge: Array, excess: bool = False) -> Evaluator:
        return Evaluator(loss.event(on_base, edge, excess), devices)

    # With the excess as a factor, a black box would be called twice at each point.
    last_event = functools.partial(event, excess=guidance.excess and not loss.h.output.opaque)
    is_mapped = measure.source.traits.mapped and dim <= MAX_DIM
    is_far = guidance.tail is None or guidance.tail < _FAR
    shares = None
    if measure.proposal is None and is_mapped and is_far:
        shares = _Shares.of(event(real(0)), last_event(real(0)), guidance, n, size)
    if shares is None:
        evaluator = Evaluator(loss.with_ones(measure), devices)
        pilot = as_constant(_Pilot.of, evaluator, numbers(0), tail)
        return Approach(pilot.at_quantile(), pilot.lost, None, first, first)
    weigher = Evaluator(loss.with_ones(on_base), devices)

    def pilot_of(drawn: Numbers) -> _Pilot:
        z = real(drawn.in_probit())  # so that one program serves every proposal
        log_ratio = xp.zeros_like(z[0]) if drawn.log_density is None else real(drawn.log_density)
        return _Pilot.of(weigher, Numbers(z, True, log_ratio), tail)

    def searched(evaluator: Evaluator, turn: Array, *how: Any) -> Choice:
        return search(evaluator, xp.stack(substream(seed(key, _SEARCHES), turn)), *how)

    def scout(climb: _Climb) -> _Climb:
        edge, turn = climb.threshold.edge, climb.rounds + 1
        choice = searched(event(edge), turn, shares.scout, None)
        pilot = pilot_of(choice.proposal.warp(numbers(turn)))
        spent = climb.spent + choice.spent + size
        return _Climb.after(pilot, pilot.mass_above(edge) > 0, turn, spent)

    def climb_and_search() -> tuple[Threshold, Array, Adapted, Array]:
        plain = pilot_of(numbers(0))
        climb = _Climb.after(plain, np.True_, np.int32(0), np.int32(0))
        if shares.for_scouts:
            has_room = lambda climb: climb.spent + shares.scout.most + size <= shares.for_scouts
            climb = while_loop(lambda climb: ~climb.is_near & has_room(climb), scout, climb)
        evaluator, turn = last_event(climb.threshold.edge), climb.rounds + 1
        choice = searched(evaluator, turn, shares.last, guidance.hints)
        if not guidance.on_lattice:
            choice = least_variance(choice, shares.last)
        proposal = dataclasses.replace(choice.proposal, survey=choice.survey(evaluator))
        threshold = pilot_of(proposal.warp(numbers(turn))).at_quantile()
        return threshold, plain.lost, proposal, first + climb.spent + choice.spent + size

    threshold, lost, proposal, spent = as_constant(climb_and_search)
    # Under a transformation sizes are fixed, so the final run cannot take what the searches left.
    reserved = int(spent) if eager() else first + shares.for_scouts + shares.last.most + size
    proposal = dataclasses.replace(proposal, base=measure.base)  # which a derivative may move
    return Approach(threshold, lost, proposal, spent, reserved)


class _Shares(NamedTuple):
    """The budgets of a short search and of the last, and the evaluations for all the short ones."""

    scout: Budget
    last: Budget
    for_scouts: int

    @staticmethod
    def of(
        event: Evaluator, last: Evaluator, how: Guidance, n: int, pilot: int
    ) -> "_Shares | None":
        """None if there are too few evaluations for any search."""

        def budget(
            evaluator: Evaluator, total: int, extra: float, hints: Any, names: Any
        ) -> Budget:
            total = floor_power_of_two(min(total, _LARGEST_SEARCH))
            total = max(total, least_budget(evaluator.dim, hints))
            found = Budget.of(evaluator, total, n // 2, hints, names)
            return found.for_rare_event(evaluator, int(extra * total))

        scout = budget(event, n // _SCOUT_SHARE, 2, None, _SCOUTING)
        full = budget(last, n // _SEARCH_SHARE, 1 / 4, how.hints, how.names)
        if (room := min(int(_MOST_SHARE * n), 2**30) - full.most - 2 * pilot) < 0:
            return None
        if eager():
            return _Shares(scout, full, room)
        rounds, each = _SCOUTS_IF_TRACED, scout.most + pilot
        if how.tail is not None:  # by the least that a pilot is likely to gain
            rounds = math.ceil(-math.log(how.tail) / math.log(max(pilot / (2 * _FEW), 2))) - 1
        return _Shares(scout, full, min(rounds, room // each) * each)
