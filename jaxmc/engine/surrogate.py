"""A surrogate: an approximation of an integrand whose integral is known, as a control variate.

Its mean less its weighted value is added to each point. So it works with whichever map the search
chose, and a derivative, which never sees it, keeps that map's accuracy.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._core.arrays import (
    cond,
    in_jax,
    is_traced,
    repeat,
    special,
    switch,
    take,
    take_row,
    to_host,
    xp,
)
from .._core.numerics import LOG_2, Scaled, divide, epsilon, log_abs, matmul, polynomial, real
from .._core.platform import by_platform
from .._core.tables import look_up
from ..distributions.reweighted import Numbers
from .moments import Moments
from .weights import NOTHING

_RANKS = (2, 4, 8)  # each is compiled
_FRINGE = 32  # points
_SPIKINESS = 10  # a typical ratio of a misfit's root mean square to its mean magnitude
_NET = 1 / 8  # a misfit changes sign often, and its integral is below this share of its size
_POINTS_TO_TRUST = 2**17  # it meets a tolerance at once, and only points show what it lacks


class TensorTrain(NamedTuple):
    """A tensor train (Oseledets, 2011): a product of one matrix for each axis of probit space.

    An axis's matrix is a sum of its `cores`, each times a piecewise polynomial in that coordinate.

    Attributes:
        powers: For each panel between `edges`, the coefficients of t^k, where t runs from -1 to 1.
        is_bounded: Which axes have their panels in `bounded` coordinates instead.
    """

    edges: Float[Array, "dim panels+1"]
    powers: Float[Array, "dim panels terms rank"]
    cores: Float[Array, "dim rank rank rank"]
    is_bounded: Bool[Array, " dim"]

    @property
    def footprint(self) -> int:
        """The numbers held for each point: one axis's coefficients, and a few vectors."""
        terms, rank = self.powers.shape[2:]
        return (terms + 4) * rank

    def trimmed(self) -> tuple[Int[Array, ""], list["TensorTrain"]]:
        """Trains of a few lower ranks, and which is the first to lose nothing but zeros."""
        slots = np.indices(self.cores.shape[1:], np.int32).max(axis=0)[None]
        last = xp.where(self.cores != 0, slots, 0).max()
        ranks = [rank for rank in _RANKS if rank < self.cores.shape[1]]
        cut = lambda r: self._replace(powers=self.powers[..., :r], cores=self.cores[:, :r, :r, :r])
        return (last >= np.int32(ranks)).sum(dtype=np.int32), [*map(cut, ranks), self]

    def at(self, z: Float[Array, "dim n"]) -> Float[Array, " n"]:
        rank = self.cores.shape[1]

        def times_axis(axis: Array, rows: Array) -> Array:
            edges, powers, cores, is_bounded, y = (take_row(field, axis) for field in (*self, z))
            factors = _polynomials(edges, powers, xp.where(is_bounded, bounded(y), y))
            term = lambda k: matmul(take_row(cores, k).T, rows * take_row(factors, k)[None])
            return repeat(rank, lambda k, total: total + term(k), xp.zeros_like(rows))

        first = real(np.arange(rank) == 0)[:, None] + xp.zeros_like(z[:1])
        return repeat(len(z), times_axis, first)[0]


def bounded(z: Array) -> Array:
    """The coordinate in which the base is uniform from -1 to 1."""
    return special.erf(z / 2**0.5)


def _polynomials(edges: Array, powers: Array, y: Float[Array, " n"]) -> Float[Array, "rank n"]:
    panel = (y[None] > edges[1:-1, None]).sum(axis=0, dtype=np.int32)
    low, high = look_up(xp.stack([edges[:-1], edges[1:]]), panel)
    t = ((y - low) - (high - y))[None] / (high - low)[None]

    def by_rows() -> Array:
        terms = take(powers, panel)
        return polynomial(tuple(terms[:, k] for k in reversed(range(terms.shape[1]))), t.T).T

    points_last = lambda: polynomial(tuple(look_up(xp.moveaxis(powers, 0, -1), panel)[::-1]), t)
    values = by_platform(cpu=by_rows, accelerator=points_last) if in_jax(powers, y) else by_rows()
    return xp.where(xp.abs(t) <= 1, values, 0.0)


def rounding(dim: int) -> float:
    """Between a train's mean and that of its computed values."""
    return dim * epsilon()


class Misfit(NamedTuple):
    """Where a train departs from its integrand, as shares of the integrand's magnitude."""

    overall: Float[Array, ""]  # at the points of the search
    misfits: Float[Array, "dim panels"]
    shares: Float[Array, "dim panels"]  # of the integrand itself

    @staticmethod
    def of(overall: Array, misfits: Array, shares: Array, beyond: Array) -> "Misfit":
        """What lies `beyond` each axis's panels is one more, which no point reaches."""
        misfits = xp.concatenate([misfits, 2 * beyond / _NET], axis=1)  # all of it is of one sign
        return Misfit(overall, misfits, xp.concatenate([shares, beyond], axis=1))

    def out_of_reach(self, n: Array | float) -> Float[Array, ""]:
        """The rounding, and the misfit in panels that few of `n` points fall in."""
        unseen = (self.misfits * xp.exp(-n * self.shares / 4)).sum()
        return rounding(len(self.shares)) + _NET * unseen

    def at_rounding(self, n: int) -> Bool[Array, ""]:
        """Whether more than `n` points would gain nothing."""
        left = _SPIKINESS * self.overall / n**0.5 + self.out_of_reach(float(n))
        return left < 4 * rounding(len(self.shares))


class Surrogate(NamedTuple):
    """The integrand over the base's density is about `train` times 2**exponent.

    Attributes:
        integral: The train's mean under the base.
        probes: Points of probit space, and `values` the integrand's there. They recognise it.
    """

    train: TensorTrain
    integral: Float[Array, ""]
    exponent: Float[Array, ""]
    misfit: Misfit
    probes: Float[Array, "dim few"]
    values: Float[Array, " few"]
    helps: Bool[Array, ""]

    def settled(self) -> "Surrogate | None":
        """Without whatever is known at trace time to be of no use."""
        if is_traced(self):
            return self
        known = to_host(self)
        index, trains = known.train.trimmed()
        return _Settled(trains[index], *known[1:]) if known.helps else None

    def if_fitted_to(self, evaluate: Callable) -> "Surrogate | None":
        """It helps only the integrand that it was fitted to. To any other it would add noise."""
        gap = xp.abs(evaluate(self.probes, self.exponent) - self.values).sum()
        is_alike = gap <= epsilon() ** (2 / 3) * xp.abs(self.values).sum()
        if not (in_jax(is_alike) or is_alike):
            return None
        return self._replace(helps=self.helps & is_alike)

    def is_trusted(self, n: Array) -> Bool[Array, ""]:
        """Whether a tolerance may end a run after `n` points."""
        return ~self.helps | (n >= _POINTS_TO_TRUST)

    def relative_misfit(self, z: Array, log_values: Array) -> Float[Array, " n"]:
        """At points where the integrand's log magnitude is known, and at most 1."""
        log_ratio = log_abs(self.train.at(z)) + self.exponent * LOG_2 - log_values
        return xp.fmin(xp.abs(xp.expm1(log_ratio)), 1)

    def correction(self, numbers: Numbers) -> Scaled:
        """What to add to the weighted values that the base makes of these. Its mean is zero."""
        assert numbers.log_density is not None
        weighted = self._values(numbers) * xp.exp(-numbers.log_density)
        values = self.integral - xp.where(xp.isfinite(weighted), weighted, 0.0)
        return Scaled(
            xp.where(self.helps, values, 0.0), xp.where(self.helps, self.exponent, NOTHING)
        )

    def least_error(
        self, moments: Moments, largest: Float[Array, "1 few"], may_jump: bool, n: Array
    ) -> Float[Array, "1"]:
        """For a run of `n` points, whose `largest` distances from the mean are in falling order."""
        return xp.maximum(
            _left_over(moments, self.misfit, may_jump, n), _barely_touched(largest, n)
        )

    def _values(self, numbers: Numbers) -> Float[Array, " n"]:
        def at_own_rank() -> Array:
            (index, trains), z = self.train.trimmed(), numbers.in_probit()
            return switch(index, [functools.partial(train.at, z) for train in trains])

        return cond(self.helps, at_own_rank, lambda: xp.zeros_like(numbers.values[0]))


class _Settled(Surrogate):
    """One that is known to be of use, at its own rank. It puts no branch in the chunk loop."""

    def _values(self, numbers: Numbers) -> Float[Array, " n"]:
        return self.train.at(numbers.in_probit())


def _left_over(moments: Moments, misfit: Misfit, steps: bool, n: Array) -> Float[Array, "1"]:
    """An error for what a surrogate leaves, which is rough, and often lies where points are few.

    A lattice does no better on it than independent points, and a few replicates miss its spikes.
    If this run saw less of it than the search did, the rest lies where the proposal does not go.
    """
    spread, magnitude = xp.sqrt(moments.variance.mean(axis=1)), moments.magnitude.mean(axis=1)
    searched = misfit.overall * magnitude
    error = xp.where(searched > 2 * spread, searched, 2 * spread / xp.sqrt(n))
    # What the points fall short of the train's integral by, they have not checked.
    unchecked = xp.maximum(xp.abs(moments.mean.mean(axis=1)) - magnitude, 0)
    error += (
        misfit.out_of_reach(n) * magnitude + (misfit.overall + misfit.out_of_reach(0.0)) * unchecked
    )
    if steps:  # the train may misplace a jump by a point's worth, and no point fall in the gap
        error = xp.maximum(error, divide(moments.square.mean(axis=1), magnitude * n))
    return error


def _barely_touched(distances: Float[Array, "1 few"], n: Array) -> Float[Array, "1"]:
    """An error for a feature that a surrogate lacks, and of which the run met only the fringe.

    The more steeply the largest values rise, the larger the next one would be.
    """
    largest, lesser = distances[:, 0], distances[:, :_FRINGE].min(axis=1)
    return largest * xp.minimum(divide(largest, lesser, np.inf), 2 * _FRINGE) / n
