"""What the pilots have shown of each method."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._core.arrays import take, xp
from ..._core.numerics import divide, epsilon, real
from ...problem.observe import Observed
from ...results.summary import LEAST_HITS
from ..budget import Budget
from ..constants import (
    AT_ROUNDING,
    BLOCKS,
    ESTIMATE_ROUNDING,
    LONGEST_LATTICE,
    PROGRESS,
    SURELY_BELOW,
)
from .convergence import Prediction, predict


class PilotResults(NamedTuple):
    """A row for each method's last lattice. Variances are in squares of each column's unit."""

    log_unit: Float[Array, "*methods columns"]
    variance: Float[Array, "*methods columns"]  # of one point
    means: Float[Array, "*methods columns blocks"]
    prediction: Prediction
    log_largest: Float[Array, "*methods"]
    ess: Float[Array, "*methods"]
    broken: Bool[Array, "*methods"]
    runs: Int[Array, "*methods"]
    stalls: Int[Array, "*methods"]  # runs that were little better than the one before
    parts: Int[Array, "*methods"]  # runs that the last lattice is made of

    @staticmethod
    def blank(methods: int, columns: int) -> "PilotResults":
        row, number = real(np.zeros((methods, columns))), real(np.zeros(methods))
        means, counts = (
            real(np.zeros((*row.shape, LONGEST_LATTICE * BLOCKS))),
            [number.astype(np.int32)] * 3,
        )
        unknown = Prediction(row, row, row)
        return PilotResults(row - np.inf, row, means, unknown, number, number, number > 0, *counts)

    def row(self, method: Int[Array, ""]) -> "PilotResults":
        return jax.tree.map(lambda field: take(field, method), self)

    def after(self, observed: Observed, part: Array, budget: Budget) -> "PilotResults":
        """One method's row, after a pilot that was this `part` of its lattice."""
        values, size, goes_on = observed.values, budget.pilot_size, part > 0
        variance = values.var(axis=1)
        earlier = self.means * xp.exp(xp.fmin(self.log_unit - observed.log_unit, 20))[:, None]
        is_new = np.arange(LONGEST_LATTICE * BLOCKS, dtype=np.int32)[None] // BLOCKS >= part
        means = values.reshape(len(values), min(BLOCKS, size), -1).mean(axis=2)
        means = xp.tile(xp.repeat(means, max(BLOCKS // size, 1), 1), (1, LONGEST_LATTICE))
        means = xp.where(is_new, means, earlier)
        stalled = (self.runs > 0) & (variance.sum() >= PROGRESS * self.variance.sum())
        return PilotResults(
            log_unit=observed.log_unit,
            variance=variance,
            means=means,
            prediction=predict(means, variance, part + 1, size, budget.length),
            log_largest=xp.maximum(observed.log_size.max(), xp.where(goes_on, self.log_largest, 0)),
            ess=divide(size * observed.seen, observed.squares.mean()),
            broken=observed.broken.any() | (self.broken & goes_on),
            runs=self.runs + 1,
            stalls=self.stalls + stalled.astype(np.int32),
            parts=part + 1,
        )

    def saw_little(self, size: int) -> Bool[Array, " methods"]:
        return self.ess < min(LEAST_HITS, size / 4)

    def at_rounding(self) -> Bool[Array, " methods"]:
        return (self.prediction.observed < (AT_ROUNDING * epsilon()) ** 2).all(axis=1) & (
            self.ess > 0
        )

    def risks(self, variances: Float[Array, "methods columns"], size: int) -> Array:
        """Squared relative errors times the number of points, if those were the `variances`."""
        top = self.log_unit.max(axis=0, keepdims=True)
        top = xp.where(top > -np.inf, top, 0.0)
        unit = xp.exp(self.log_unit - top)
        # A method whose estimate is surely below another's has missed something.
        margin = SURELY_BELOW * xp.sqrt(self.variance / size) + ESTIMATE_ROUNDING * epsilon() * (
            1 + xp.abs(top)
        )
        least = xp.where(self.ess[:, None] > 2, unit * xp.exp(-margin - margin**2 / 4), 0.0)
        shortfall = least.max(axis=0, keepdims=True) - unit * (1 + margin)
        risks = (variances + size * xp.maximum(shortfall, 0) ** 2).sum(axis=1)
        risks = xp.where(self.saw_little(size), xp.maximum(risks, size / LEAST_HITS), risks)
        return xp.where(self.runs > 0, xp.fmin(risks, 1e30), 1e30)
