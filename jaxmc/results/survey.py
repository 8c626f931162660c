"""What a search saw of an integral, and what that says about a run with its proposal.

A run cannot tell that it lacks a mode, or what lies beyond the last floats. So an adapted proposal
carries a `Survey` of such places, by which every run with it is judged. If the integrand is not the
one that was searched, each place counts for as much as the new integrand has there.
"""

import enum
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._core.arrays import cond, to_host, xp
from .._core.numerics import LOG_2, divide, epsilon, log_abs, log_sum_exp, real, real_dtype
from .._core.traces.traced import as_constant
from ..distributions import AbstractDistribution, AbstractReweighted, Mixture
from ..distributions.base import over_points
from ..engine.devices import Devices
from ..engine.evaluator import Evaluator
from ..engine.measure import Measure
from ..engine.moments import Moments
from ..engine.non_finite import NonFinite, if_rare, is_broken_at
from ..integrands.integrand import Integrand
from .status import Fault
from .summary import Summary

# The largest shares of an integral that are left to the error bar, with no fault
_MOST_BEYOND = 0.05  # which is extrapolated
_MOST_COARSE = 0.01  # past this, a singularity may hide most of its mass between two floats
_MOST_IN_MODES, _MOST_PASSED_OVER, _MOST_HINTED = 0.02, 0.1, 0.01

_LEAST_CHANGE, _ROUNDINGS = 1e-3, 32  # in a logarithm, and in its epsilons, for another integrand
_LOG_MOST_SHARE = 20.0  # so that its square stays finite

Row = Float[Array, " places"]


class Kind(enum.IntEnum):
    """Of a place. Saved files hold these numbers."""

    beyond = 0  # the last floats of a tail or a singularity
    coarse = 1  # a face, or the single float where the integrand peaks
    point = 2  # of the search's samples
    hint = 3
    mode = 4  # found by Newton's method, and distinct from the others
    peak = 5  # where an ascent ended. Many share a mode
    end = 6  # of an axis, where only another integrand may have anything


class Reach(NamedTuple):
    """What a run saw."""

    log_largest: Float[Array, ""]  # of its weights, over their mean
    log_integral: Float[Array, ""]
    has_surrogate: Bool[Array, ""]
    has_tail: Bool[Array, ""]


class Places(NamedTuple):
    """Points of probit space, each of which stands for a share of the integral.

    Attributes:
        heights: The log of the integrand there, over the base's density and over the integral.
        log_needed: A run went there if its largest log weight is at least this.
        misfits: The part of each share that the proposal's surrogate does not make up for.
        in_float32: Which count in that precision only, though the search had more.
    """

    z: Float[Array, "dim places"]
    heights: Row
    shares: Row
    log_needed: Row
    misfits: Row
    kinds: Int[Array, " places"]
    in_float32: Bool[Array, " places"]

    @staticmethod
    def of(
        kinds: Any,
        z: Array,
        heights: Row,
        shares: Row,
        log_needed: Row | float = np.inf,
        misfits: Row | float = 1.0,
        in_float32: bool = False,
    ) -> "Places":
        rows = (
            *map(real, (heights, shares, log_needed, misfits)),
            xp.asarray(kinds, np.int32),
            in_float32,
        )
        return Places(real(z), *(xp.broadcast_to(row, shares.shape) for row in rows))

    @staticmethod
    def joined(parts: list["Places"]) -> "Places":
        return Places(*(xp.concatenate(rows, -1) for rows in zip(*parts, strict=True)))

    def missed(self, log_largest: Array, has_surrogate: Array) -> Row:
        """The share that a run lacks at each."""
        is_missed = self.log_needed > log_largest
        if real_dtype() == np.float64:
            is_missed &= ~self.in_float32
        return xp.where(is_missed, self.shares * xp.where(has_surrogate, self.misfits, 1.0), 0.0)

    def only(self, kind: Kind, shares: Row) -> Row:
        return xp.where(self.kinds == kind.value, shares, 0.0)

    def in_modes(self, shares: Row, unseen: Array | float) -> Float[Array, ""]:
        """Their total in modes, with so much more in those that Newton's method never met."""
        in_one = self.only(Kind.peak, shares).max(initial=0)
        return xp.maximum(self.only(Kind.mode, shares).sum() + unseen, in_one)


class Signature(NamedTuple):
    """The log size of an integrand at a few points, by which it is recognised."""

    z: Float[Array, "dim few"]
    log_sizes: Float[Array, " few"]
    log_unit: Float[Array, " columns"]

    def matches(self, evaluator: Evaluator) -> Bool[Array, ""]:
        if evaluator.measure.self_normalised or evaluator.columns != len(self.log_unit):
            return np.False_
        unit = xp.where(self.log_unit > -np.inf, self.log_unit, 0.0)
        logs = evaluator.logs_in_probit(self.z)[0] + evaluator.measure.scale().log()
        sizes, rounding = log_sum_exp(logs - unit[:, None]), epsilon() * xp.abs(unit).max()
        is_near = xp.abs(sizes - self.log_sizes) < _LEAST_CHANGE + _ROUNDINGS * rounding
        return (is_near | (sizes == self.log_sizes)).all()


class Shortfall(NamedTuple):
    """The share of its integral that a run lacks: in all, and at each of a survey's places."""

    share: Float[Array, ""]
    shares: Row
    faults: Int[Array, ""]

    def faults_with(self, others: Int[Array, ""]) -> Int[Array, ""]:
        """A run that saw next to nothing has missed mass too, but its own fault says more."""
        return others | xp.where(others == 0, self.faults, self.faults & ~Fault.missed_mass.value)

    def allowed_for(self, summary: Summary, measure: Measure) -> Summary:
        # Every run with this proposal lacks the same, so no `merge` may average it away.
        rounding = xp.maximum(summary.rounding, self.share * summary.magnitude)
        faults = xp.where(measure.orientation() == 0, 0, self.faults_with(summary.faults))
        error = xp.maximum(summary.error, rounding)
        return summary.adapted()._replace(error=error, rounding=rounding, faults=faults)


class Survey(NamedTuple):
    """What a search saw, as it bears on one of its methods.

    Attributes:
        diverges: Whether the integral was still growing where floats end.
        unseen: The share in modes that Newton's method has yet to find.
        unvisited: The share at design points where no sample has tested the method.
        in_necks: The share that a tempered fit may have left out, if its weights are unbounded.
        log_vouching: A full mixture may lack modes, unless a run's largest log weight is this.
        log_least: What the log of the integral must exceed, if tempering is to be believed.
        non_finite: How many of the base's own points were NaN or infinite.
        non_finite_point: One of them.
        heaviest: The point of most weight, from which a walk to that one starts.
        signature: None if the integrand is sure to be the one that was searched.
    """

    places: Places
    diverges: Bool[Array, ""]
    unseen: Float[Array, ""]
    unvisited: Float[Array, ""]
    in_necks: Float[Array, ""]
    log_vouching: Float[Array, ""]
    log_least: Float[Array, ""]
    non_finite: Float[Array, ""]
    non_finite_point: Float[Array, "*point"]
    heaviest: Float[Array, "*point"]
    signature: Signature | None

    @staticmethod
    def of_design_points(unseen: Float[Array, ""], dim: int, shape: tuple[int, ...]) -> "Survey":
        """From a search that saw nothing else, for the very integral that it searched."""
        none, zero, never = real(np.zeros(0)), real(0), real(-np.inf)
        places = Places.of(Kind.point, np.zeros((dim, 0)), none, none)
        point = real(np.zeros(shape))
        return Survey(places, np.False_, zero, unseen, zero, never, never, zero, point, point, None)

    def shortfall(self, reach: Reach) -> Shortfall:
        places = self.places
        shares = places.missed(reach.log_largest, reach.has_surrogate)
        total = lambda kind: places.only(kind, shares).sum()
        beyond = xp.maximum(total(Kind.beyond), total(Kind.end))
        coarse, passed_over = total(Kind.coarse), total(Kind.point)
        in_modes = places.in_modes(shares, self.unseen) + self.unvisited
        is_missed = (in_modes > _MOST_IN_MODES) | (passed_over > _MOST_PASSED_OVER)
        is_missed |= (reach.log_largest < self.log_vouching) & ~reach.has_surrogate
        is_missed |= reach.log_integral < self.log_least
        faults = Fault.divergent.when(self.diverges) | Fault.missed_mass.when(is_missed)
        faults |= Fault.unresolved.when((beyond > _MOST_BEYOND) | (coarse > _MOST_COARSE))
        faults |= Fault.missed_hint.when(total(Kind.hint) > _MOST_HINTED)
        unreached = passed_over + in_modes + xp.where(reach.has_tail, self.in_necks, 0.0)
        share = xp.maximum(xp.maximum(beyond, coarse), unreached)
        return Shortfall(real(share), real(shares), faults)

    def is_sure_of(self, integrand: Integrand) -> bool:
        """A random integrand cannot be told from another by its values."""
        return self.signature is None or integrand.f.keyed

    def for_another(self, evaluator: Evaluator, log_units: Float[Array, " columns"]) -> "Survey":
        """As it would be for an integrand whose columns have these integrals.

        Each place counts for its largest share of any of them.
        """
        places, (logs, is_finite) = self.places, evaluator.logs_in_probit(self.places.z)
        relative = logs - xp.where(log_units > -np.inf, log_units, np.inf)[:, None]
        is_known = is_finite & (places.heights > -np.inf)
        growth = xp.where(is_known, relative.max(axis=0) - places.heights, 0.0)
        shares = xp.exp(xp.minimum(log_abs(places.shares) + growth, _LOG_MOST_SHARE))
        before, after = (places.only(Kind.beyond, row).sum() for row in (places.shares, shares))
        return self._replace(
            places=places._replace(shares=shares, log_needed=places.log_needed + growth),
            diverges=self.diverges & (2 * after >= before),
            log_least=real(-np.inf),
        )


def surveyed(proposal: AbstractDistribution | None) -> Iterator[Any]:
    """The proposal if it came from a search, or the components of a mixture that did."""
    if isinstance(proposal, Mixture):
        for component in proposal.components:
            yield from surveyed(component)
    elif isinstance(proposal, AbstractReweighted) and getattr(proposal, "survey", None):
        yield proposal


def non_finite_from_search(evaluator: Evaluator) -> NonFinite:
    """Those that the search met. Its proposal learned to avoid them, so a run might meet none."""
    integral = evaluator.integral
    if (adapted := next(surveyed(integral.measure.proposal), None)) is None:
        return NonFinite.none(integral.columns, integral.measure.base.shape)
    survey = to_host(adapted.survey)
    count = survey.non_finite
    if not survey.is_sure_of(integral.integrand):
        is_still = lambda: as_constant(is_broken_at, evaluator, survey.non_finite_point)
        count = xp.where(cond(count > 0, is_still, lambda: np.False_), count, 0.0)
    return NonFinite.met(integral.columns, count, survey.heaviest, survey.non_finite_point)


def shortfall_of(
    summary: Summary, moments: Moments, evaluator: Evaluator, adapted: Any
) -> Shortfall:
    """Judge a run by the survey of a proposal that is, or is a component of, its own."""
    (integrand, measure, surrogate), survey = evaluator.integral, to_host(adapted.survey)
    log_units = log_abs(moments.magnitude.mean(axis=1)) + moments.exponent[:, 0] * LOG_2
    own = log_units[: integrand.outputs]
    reach = Reach(
        xp.log(divide(summary.largest[:, 0] + summary.magnitude, summary.magnitude).sum()),
        own.max() + measure.scale().log(),
        np.False_ if surrogate is None else surrogate.helps,
        summary.tail_index.max() > 0,
    )
    if not survey.is_sure_of(integrand):
        units = own if evaluator.columns == len(own) else log_sum_exp(own[:, None])
        units = xp.concatenate([units, log_units[-1:]]) if measure.self_normalised else units
        on_base = evaluator.on(measure.like(None if measure.reweights_base else adapted.base))
        for_another = functools.partial(survey.for_another, on_base, units)
        survey = if_rare(~survey.signature.matches(on_base), for_another, survey)
    if adapted is not measure.proposal:
        places, pair = survey.places, (adapted, measure.proposal)
        more = Devices().in_batches(_log_dilution, pair, places.z, len(places.shares))
        survey = survey._replace(places=places._replace(log_needed=places.log_needed + more))
    return survey.shortfall(reach)


def _log_dilution(pair: tuple[Any, Mixture], z: Float[Array, "dim places"]) -> Row:
    """How much more the places weigh under a mixture than under one of its components."""
    x = pair[0].base.map_chunk(z, normal=True)
    alone, mixed = (over_points(q.log_density)(x) for q in pair)
    return xp.where(xp.isfinite(alone - mixed), alone - mixed, 0.0)
