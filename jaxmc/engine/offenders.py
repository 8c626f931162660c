"""Points whose weighted value is NaN or infinite. They are set aside, and judged after the run."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._core.arrays import cond, in_jax, largest_in_batch, xp
from .._core.numerics import LOG_2, real, sum_axes
from .._core.tables import one_point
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

        def seen() -> Offenders:
            count, total, broken = _counted(weighted)
            log_sizes = _log_size(xp.abs(w).max(axis=0), exponent)
            return self.witnessing(count, total, x, log_sizes, broken)

        has_any = not may_branch or largest_in_batch(real(~weighted.finite()).max() > 0)
        return cond(has_any, seen, lambda: self)

    def witnessing(
        self, count: Array, total: Array, x: Array, log_sizes: Array, broken: Bool[Array, " n"]
    ) -> "Offenders":
        """With so many more, and any better witnesses among these points."""

        def best(slot: int, merits: Array) -> tuple[Array, Array]:
            top, place = _greatest(merits)
            better = (top > self.merits[slot]) & (count > 0)
            point = xp.where(better, one_point(x, place), self.points[slot])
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


def _greatest(merits: Float[Array, " n"]) -> tuple[Array, Array]:
    """The greatest and its place. One reduction of pairs is far quicker to compile than two."""
    place = lax.argmax(merits, 0, np.int32) if in_jax(merits) else np.argmax(merits)
    return one_point(merits, place), place


def _counted(weighted: Weighted) -> tuple[Array, Array, Bool[Array, " n"]]:
    """Their number and total, and which points they are. An excused one is only counted."""
    count = real(~weighted.finite()).max(axis=0).sum()
    products = weighted.in_units_of(xp.zeros_like(weighted.values[:, 0]))
    total = xp.where(weighted.broken(), products, 0.0).sum(axis=1)
    return count, total, real(weighted.broken()).max(axis=0) > 0


def _log_size(size: Array, exponent: Float[Array, " columns"]) -> Array:
    return xp.log(size) + exponent.max() * LOG_2


class Sighting(NamedTuple):
    """What a chunk shows of them if its points are not kept, in two rows that are quick to store.

    Attributes:
        sums: The heaviest sound point's log size, the number of offenders, and each column's total.
        chosen: That point's number in the chunk. Then offenders are dealt into slots, and each slot
            has the number of one, or -1.
    """

    sums: Float[Array, "*turns 2+columns"]
    chosen: Int[Array, "*turns 1+slots"]

    @staticmethod
    def none(turns: int, columns: int, slots: int) -> "Sighting":
        sums = jnp.tile(real([[-np.inf] + [0] * (1 + columns)]), (turns, 1))
        return Sighting(sums, jnp.full((turns, 1 + slots), -1, np.int32))

    @staticmethod
    def of(weighted: Weighted, w: Array, exponent: Array, slots: int) -> "Sighting":
        count, total, broken = _counted(weighted)
        sizes = jnp.abs(w).max(axis=0)
        numbers = jnp.where(broken, jnp.arange(len(sizes), dtype=jnp.int32), -1)
        dealt = jnp.pad(numbers, (0, -len(sizes) % slots), constant_values=-1).reshape(-1, slots)
        return Sighting(
            jnp.hstack([_log_size(sizes.max(), exponent), count, total]),
            jnp.hstack([lax.argmax(sizes, 0, np.int32), dealt.max(axis=0)]),
        )

    def added_to(self, offenders: Offenders, redraw: Callable) -> Offenders:
        """`redraw` gives the points with these numbers in each turn's chunk."""
        count, total = self.sums[:, 1].sum(), self.sums[:, 2:].sum(axis=0)
        is_heaviest = np.arange(self.chosen.shape[1])[None] == 0
        log_sizes = jnp.where(is_heaviest, self.sums[:, :1], -np.inf).ravel()
        is_broken = ((self.chosen >= 0) & ~is_heaviest).ravel()
        x = redraw(jnp.maximum(self.chosen, 0))  # too few to be worth a conditional
        return offenders.witnessing(count, total, x, log_sizes, is_broken)
