"""Points whose weighted value is NaN or infinite. They are set aside, and judged after the run."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from .._arrays import cond, count_like, largest_in_batch, xp
from .._numerics import LOG_2, real, sum_axes
from .weights import Weighted


class Offenders(NamedTuple):
    """Their number, and three witnesses: the heaviest sound point, the offender that is nearest to
    it, and any offender. Each witness is the candidate with the most merit."""

    number: Float[Array, "*parts"]
    total: Float[Array, "*parts columns"]  # of their values, so NaN or infinite, or zero
    merits: Float[Array, "*parts 3"]
    points: Float[Array, "..."]

    @staticmethod
    def none(columns: int, shape: tuple[int, ...]) -> "Offenders":
        return Offenders(
            real(0), real([0] * columns), real([-np.inf] * 3), real(np.zeros((3, *shape)))
        )

    @staticmethod
    def met(columns: int, number: Array, heaviest: Array, point: Array) -> "Offenders":
        """Those met before a run. The run's own heaviest point has more merit."""
        merits = xp.where(number > 0, real([-1e29, -np.inf, 1]), -np.inf)
        return Offenders(number, real([0] * columns), merits, xp.stack([heaviest, point, point]))

    def add(
        self, x: Array, weighted: Weighted, w: Array, exponent: Array, may_branch: bool
    ) -> "Offenders":
        """Add a chunk, whose finite products are `w` in units of 2**exponent."""
        log_sizes = lambda: xp.log(xp.abs(w).max(axis=0)) + exponent.max() * LOG_2
        has_any = not may_branch or largest_in_batch(real(~weighted.finite()).max() > 0)
        return cond(has_any, lambda: self._add(x, weighted, log_sizes()), lambda: self)

    def _add(self, x: Array, weighted: Weighted, log_sizes: Float[Array, " n"]) -> "Offenders":
        """An excused point is counted, and has no other effect."""
        count = real(~weighted.finite()).max(axis=0).sum()
        products = weighted.in_units_of(xp.zeros_like(self.total))
        total = xp.where(weighted.broken(), products, 0.0).sum(axis=1)
        broken = real(weighted.broken()).max(axis=0) > 0

        def best(slot: int, merits: Array) -> tuple[Array, Array]:
            # XLA vectorises these two maxima, and not `argmax`.
            top, places = merits.max(), real(count_like(merits, len(merits), np.int32))
            place = xp.where(merits == top, places, 0.0).max().astype(np.uint32)
            better = (top > self.merits[slot]) & (count > 0)
            point = xp.where(better, x[..., place], self.points[slot])
            return xp.where(better, top, self.merits[slot]), point

        heaviest = best(0, log_sizes)
        distances = sum_axes(xp.abs(x - heaviest[1][..., None]).reshape(-1, len(broken)))
        nearest = best(1, xp.where(broken, -xp.fmin(distances, 1e30), -np.inf))
        merits, points = zip(
            heaviest, nearest, best(2, xp.where(broken, 0.0, -np.inf)), strict=True
        )
        return Offenders(
            self.number + count, self.total + total, xp.stack(merits), xp.stack(points)
        )

    def pooled(self) -> "Offenders":
        """The parts as one."""
        best, slots = xp.argmax(self.merits, axis=0), np.arange(3, dtype=np.int32)
        return Offenders(
            self.number.sum(),
            self.total.sum(axis=0),
            self.merits.max(axis=0),
            self.points[best, slots],
        )
