"""Points and their weighted values, in units that keep them within the range of floats."""

import math
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, UInt32

from .._core.arrays import xp
from .._core.numerics import (
    LOG_2,
    Scaled,
    exponent_of,
    frozen,
    log_abs,
    power_of_two,
    times_power_of_two,
)
from .._core.traces.decisions import POINT, Facts

NOTHING = -1e30  # the exponent of a column that has held only zeros
_LOG2_E = 1 / math.log(2)


@jax.tree_util.register_static
class Inputs(tuple[Facts, ...]):
    """The facts of each leaf of a point that is weighed, if it moves."""


class Drawn(NamedTuple):
    """Points, and the proposal's log density or its ratio to the base's.

    Attributes:
        score: Zeros with the derivative of the log density of whatever cannot move.
        score_control: Zeros with the derivative of the weight that a constant integrand would get.
            Its mean is zero.
    """

    x: Float[Array, "*point n"]
    log_q: Float[Array, " n"] | None
    on_face: Bool[Array, " n"] | None = None  # so near one that the value may be far off
    key_words: UInt32[Array, "2 n"] | None = None  # for an integrand that takes a key
    wanted: Bool[Array, " n"] | None = None  # a black box is spared those that only fill a chunk
    score: Float[Array, " n"] | None = None
    score_control: Float[Array, " n"] | None = None

    def to_weigh(self) -> "Drawn":
        """Without what only the sums need."""
        return self._replace(score=None, score_control=None)

    def facts(self) -> Inputs:
        special = dict(x=POINT, key_words=Facts(keyed=True))
        leaves = self.to_weigh()._asdict().items()
        return Inputs(special.get(name, Facts()) for name, leaf in leaves if leaf is not None)


class Chunk(NamedTuple):
    """Points, and for each position its index, whether it exists and its stratum's weight."""

    drawn: Drawn
    indices: UInt32[Array, " width"]
    exists: Bool[Array, " width"]
    stratum_weight: Float[Array, " width"] | None
    surrogate_term: Scaled | None = None  # has mean zero, and cancels most of a lone column's noise


class Weighted(NamedTuple):
    """The numbers `values * exp(log_weights)`, one column of the integrand in each row.

    A weight of zero makes the product zero whatever the value: such points are outside the domain.
    """

    values: Float[Array, "columns n"]
    log_weights: Float[Array, "#columns n"] | None
    excused: Bool[Array, "columns n"] | None = None  # infinite, but not a fault

    def only(self, kept: Bool[Array, "#columns n"]) -> "Weighted":
        """With the other products zero."""
        keep = lambda rows: xp.where(kept, rows, 0.0)
        log_weights = None if self.log_weights is None else keep(self.log_weights)
        return Weighted(keep(self.values), log_weights, self.excused)

    def times(self, factor: Float[Array, " n"]) -> "Weighted":
        """A factor of zero passes its derivative on, and voids a value that is not finite."""
        log_weights = 0.0 if self.log_weights is None else self.log_weights
        void = frozen((factor == 0)[None] & ~self.finite())
        return Weighted(
            self.values * factor[None], xp.where(void, -np.inf, log_weights), self.excused
        )

    def _parts(self) -> tuple[Array, Array]:
        """A mantissa near 1 and a base-2 logarithm, which is finite unless the weight is +inf."""
        assert self.log_weights is not None
        dead = self.log_weights == -np.inf
        values = xp.where(dead, 0.0, self.values)
        exponent = xp.where(values == 0, 0.0, exponent_of(values))
        log_weights = xp.where(dead, 0.0, self.log_weights)
        return values * power_of_two(-exponent), log_weights * _LOG2_E + exponent

    def exponent(self) -> Float[Array, " columns"]:
        """For each column, a power of two near its largest finite magnitude."""
        if self.log_weights is None:
            largest = xp.abs(self.values).max(axis=1)
            return xp.where(largest == 0, NOTHING, exponent_of(largest))
        mantissa, log2 = self._parts()
        counts = (mantissa != 0) & (log2 < np.inf)
        return xp.ceil(xp.where(counts, log2, NOTHING).max(axis=1))

    def log2_sizes(self) -> Float[Array, "columns n"]:
        logs = log_abs(self.values) + (0.0 if self.log_weights is None else self.log_weights)
        return xp.where(logs > -np.inf, logs * _LOG2_E, NOTHING)

    def in_units_of(self, exponent: Float[Array, "columns *n"]) -> Float[Array, "columns n"]:
        """The products over 2**exponent."""
        exponent = exponent.reshape(len(exponent), -1)
        if self.log_weights is None:
            return times_power_of_two(self.values, -exponent)
        mantissa, log2 = self._parts()
        # Only zeros can exceed the cap, and their product must stay zero.
        excess = xp.where(log2 < np.inf, xp.minimum(log2 - exponent, 60.0) * LOG_2, log2)
        return mantissa * xp.exp(excess)

    def finite(self) -> Bool[Array, "columns n"]:
        if self.log_weights is None:
            return xp.isfinite(self.values)
        sound = xp.isfinite(self.values) & (self.log_weights < np.inf)
        return sound | (self.log_weights == -np.inf)

    def broken(self) -> Bool[Array, "columns n"]:
        """Which products are NaN or infinite, with no excuse."""
        return ~(self.finite() if self.excused is None else self.finite() | self.excused)

    def logarithm(self) -> tuple[Float[Array, "columns n"], Float[Array, "columns n"]]:
        """Signs and log magnitudes, with no gradient. What is not finite counts as zero."""
        log = log_abs(self.values) + (0.0 if self.log_weights is None else self.log_weights)
        finite = xp.isfinite(log)
        signs = xp.where(finite, xp.sign(self.values), 0.0)
        return frozen((signs, xp.where(finite, log, -np.inf)))
