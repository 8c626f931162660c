"""NaN and infinite values: a fault where the mass is, and harmless far out in a tail.

The loop sets such points aside, counts them and keeps a few witnesses. Afterwards a walk from the
heaviest point toward them shows whether the integrand fades away before it breaks down.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._core.arrays import cond, count_like, in_jax, largest_in_batch, put_row, stacked, xp
from .._core.groups import Room, in_groups
from .._core.numerics import LOG_2, floor_power_of_two, frozen, log_abs, real, sum_axes
from .._core.tables import one_point
from .evaluator import Evaluator
from .integral import Integral
from .weights import Drawn, Weighted

_STEPS = np.arange(512)[::-1]
_SHARES = 2 ** (-_STEPS / 16 * (1 + _STEPS / 192))  # of the way, in steps of 4% near its end
_FADED = 1e-6
_NEIGHBOURS = 3
_MOST_REDRAWN = 2**16  # points in a sweep, among which witnesses are sought


class NonFinite(NamedTuple):
    """The points whose weighted value was not finite: their number, and three witnesses.

    Those are the heaviest finite point, the non-finite one nearest to it, and any non-finite one.
    Each witness is the candidate with the most merit.
    """

    number: Float[Array, "*parts"]
    total: Float[Array, "*parts columns"]  # of their values, so NaN or infinite, or zero
    merits: Float[Array, "*parts 3"]
    points: Float[Array, "..."]

    @staticmethod
    def none(columns: int, shape: tuple[int, ...]) -> "NonFinite":
        return NonFinite(
            real(0), real([0] * columns), real([-np.inf] * 3), real(np.zeros((3, *shape)))
        )

    @staticmethod
    def met(columns: int, number: Array, heaviest: Array, point: Array) -> "NonFinite":
        """Those met before a run. The run's own heaviest point has more merit."""
        merits = xp.where(number > 0, real([-1e29, -np.inf, 1]), -np.inf)
        return NonFinite(number, real([0] * columns), merits, xp.stack([heaviest, point, point]))

    @property
    def example(self) -> Float[Array, "*point"]:
        """The one that is nearest to the mass, or zeros if there is none."""
        return xp.where(self.merits[1] > -np.inf, self.points[1], self.points[2])

    def add(
        self,
        x: Callable[[], Array],
        weighted: Weighted,
        w: Array,
        exponent: Array,
        may_branch: bool,
    ) -> "NonFinite":
        """Add the chunk that `x` gives, whose finite products are `w` in units of 2**exponent."""

        def seen() -> NonFinite:
            count, total, broken = _counted(weighted)
            log_sizes = _log_size(xp.abs(w).max(axis=0), exponent)
            return self.witnessing(count, total, x(), log_sizes, broken)

        has_any = not may_branch or largest_in_batch(real(~weighted.finite()).max() > 0)
        return cond(has_any, seen, lambda: self)

    def witnessing(
        self, count: Array, total: Array, x: Array, log_sizes: Array, broken: Bool[Array, " n"]
    ) -> "NonFinite":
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
        return NonFinite(
            self.number + count, self.total + total, xp.stack(merits), xp.stack(points)
        )

    def pooled(self) -> "NonFinite":
        """The parts as one."""
        best, slots = xp.argmax(self.merits, axis=0), np.arange(3, dtype=np.int32)
        return NonFinite(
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


class Sightings(NamedTuple):
    """What a sweep shows of them if it keeps no points, in two rows for each chunk.

    Attributes:
        sums: The heaviest finite point's log size, how many were not finite, and each column's
            total of those.
        chosen: That point's number in the chunk. Then the non-finite ones are dealt into slots,
            and each slot has the number of one, or -1.
    """

    sums: Float[Array, "turns 2+columns"]
    chosen: Int[Array, "turns 1+slots"]

    @staticmethod
    def none(turns: int, columns: int, lanes: int, width: int) -> "Sightings":
        slots = min(floor_power_of_two(_MOST_REDRAWN // (turns * lanes)), 1024, width)
        sums = jnp.tile(real([[-np.inf] + [0] * (1 + columns)]), (turns, 1))
        return Sightings(sums, jnp.full((turns, 1 + slots), -1, np.int32))

    def add(
        self, turn: Array, weighted: Weighted, w: Array, exponent: Array, lanes: int
    ) -> "Sightings":
        """It goes by lanes as the moments do, and so shares their passes."""
        count, total, broken = _counted(weighted)
        sizes, slots = jnp.abs(w).max(axis=0).reshape(lanes, -1), self.chosen.shape[1] - 1
        numbers = jnp.where(broken, jnp.arange(len(broken), dtype=jnp.int32), -1)
        dealt = jnp.pad(numbers, (0, -len(broken) % slots), constant_values=-1).reshape(-1, slots)
        largest, lane = _greatest(sizes.max(axis=1))
        heaviest = lane * sizes.shape[1] + one_point(lax.argmax(sizes, 1, np.int32), lane)
        sums = jnp.hstack([_log_size(largest, exponent), count, total])
        chosen = jnp.hstack([heaviest, dealt.max(axis=0)])
        return Sightings(put_row(self.sums, turn, sums), put_row(self.chosen, turn, chosen))

    def added_to(self, non_finite: NonFinite, redraw: Callable) -> NonFinite:
        """`redraw` gives the points with these numbers in each turn's chunk."""
        count, total = self.sums[:, 1].sum(), self.sums[:, 2:].sum(axis=0)
        is_heaviest = np.arange(self.chosen.shape[1])[None] == 0
        log_sizes = jnp.where(is_heaviest, self.sums[:, :1], -np.inf).ravel()
        is_broken = ((self.chosen >= 0) & ~is_heaviest).ravel()
        x = redraw(jnp.maximum(self.chosen, 0))  # too few to be worth a conditional
        return non_finite.witnessing(count, total, x, log_sizes, is_broken)


def is_harmful(evaluator: Evaluator, non_finite: NonFinite, batch: int) -> Bool[Array, ""]:
    """Whether they spoil the estimate. To tell, up to `batch` points are evaluated at once."""
    suspect = non_finite.merits[2] > -np.inf
    return if_rare(suspect, lambda: _breaks_down(evaluator, non_finite, batch), suspect & False)


def find_in_chunk(
    evaluator: Evaluator, met: NonFinite, x: Array, weighted: Weighted, batch: int
) -> tuple[NonFinite, Bool[Array, ""]]:
    """Those `met` before and in a run of one chunk, and whether they are harmful."""

    def find() -> tuple[NonFinite, Bool[Array, ""]]:
        sound = weighted.only(weighted.finite())
        exponent = sound.exponent()
        non_finite = met.add(
            lambda: x, weighted, sound.in_units_of(exponent), exponent, may_branch=False
        )
        return non_finite, _breaks_down(evaluator, non_finite, batch)

    has_any = (real(~weighted.finite()).max() > 0) | (met.number > 0)
    return if_rare(has_any, find, (met, np.False_))


def is_broken_at(evaluator: Evaluator, x: Float[Array, "*point"]) -> Bool[Array, ""]:
    integral, devices = _for_any_points(evaluator)
    return devices.in_batches(_are_broken, integral, x[..., None], 1)[0]


def _are_broken(integral: Integral, x: Float[Array, "*point n"]) -> Bool[Array, " n"]:
    return integral.weigh(Drawn(x, real(np.zeros(x.shape[-1])))).broken().any(axis=0)


def _for_any_points(evaluator: Evaluator) -> Evaluator:
    measure = evaluator.measure.drawn_from(evaluator.measure.proposal)
    return Evaluator(frozen(evaluator.integral.on(measure)), evaluator.devices.alone())


def if_rare(condition: Bool[Array, ""], work: Callable[[], PyTree], otherwise: PyTree) -> PyTree:
    """Under `vmap` the members take turns, so that no memory is set aside for all of them."""
    if_any = lambda work: cond(largest_in_batch(condition), work, lambda: otherwise)
    one_on_each_device = Room(1, jax.device_count())
    return if_any(lambda: in_groups(lambda: if_any(work), one_on_each_device))


def _breaks_down(evaluator: Evaluator, non_finite: NonFinite, batch: int) -> Bool[Array, ""]:
    """Walk from the heaviest point toward the two other witnesses. On both walks the integrand
    must fade to a negligible level before it breaks down."""
    integral, devices = _for_any_points(evaluator)
    both_walks = real(np.concatenate([_SHARES, -_SHARES]))
    walked = devices.in_batches(_walk, (integral, non_finite.points), both_walks, min(batch, 1024))
    logs, sound = (rows.reshape(-1, 2, len(_STEPS)) for rows in walked)
    steps = real(count_like(logs, len(_STEPS), np.int32))[None]
    reach = xp.where(sound.all(axis=0), len(_STEPS), steps).min(axis=1, keepdims=True)
    spans = stacked(steps < reach, (steps < reach) & (steps >= reach - _NEIGHBOURS))
    peak, last = xp.where(spans[:, None], logs[None], -np.inf).max(axis=3)
    faded = (last <= peak + math.log(_FADED)).all() & (peak.max(axis=0) > -np.inf).all()
    return (non_finite.merits[2] > -np.inf) & ~(faded & (reach > _NEIGHBOURS).all())


def _between(start: Array, end: Array, shares: Array) -> Array:
    """By factors in a coordinate that keeps its sign, since scales may differ by many decades."""
    logs = log_abs(start) * (1 - shares) + log_abs(end) * shares
    straight = start * (1 - shares) + end * shares
    return xp.where(xp.sign(start) * xp.sign(end) > 0, xp.sign(start) * xp.exp(logs), straight)


def _walk(how: tuple[Integral, Array], shares: Float[Array, " n"]) -> tuple[Array, Array]:
    """Log masses at these shares of the way to the first witness, or if negative to the second,
    and whether they come from finite values at points of the support."""
    integral, witnesses = how
    start, first, second = witnesses[..., None]
    signed = shares[(None,) * (start.ndim - 1)]
    x = _between(start, xp.where(signed > 0, first, second), xp.abs(signed))
    weighted = integral.weigh(Drawn(x, xp.zeros_like(shares)))
    # Each step stands for a shell about the start, whose volume grows with the dimension.
    radius = xp.abs(x - start).reshape(-1, len(shares)).max(axis=0)
    log_masses = weighted.logarithm()[1] + integral.measure.dim * log_abs(radius)[None]
    return log_masses, weighted.finite() & (integral.measure.density(x)[1] > -np.inf)[None]
