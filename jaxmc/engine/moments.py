"""Statistics of weighted values that can be merged in any order."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, UInt32

from .._numerics import divide, matmul, power_of_two, real
from ..samplers import Layout
from .tail import Extremes
from .weights import NOTHING, Weighted


class Total(NamedTuple):
    """A sum with its rounding error kept beside it, so that it never stops growing."""

    high: Array
    low: Array

    @staticmethod
    def of(value: Array) -> "Total":
        return Total(value, jnp.zeros_like(value))

    @property
    def value(self) -> Array:
        return self.high + self.low

    def times(self, power: Array) -> "Total":
        return Total(self.high * power, self.low * power)

    def plus(self, other: "Total") -> "Total":
        high = self.high + other.high  # Knuth's two-sum
        theirs = high - self.high
        lost = (self.high - (high - theirs)) + (other.high - theirs)
        return Total(high, self.low + other.low + lost)


class Recipe(NamedTuple):
    """What to record.

    Attributes:
        partners: The products of every column with this many last columns are kept.
        bins: The number of bins of extremes in each lane.
        heads: The sums of these numbers of first positions are kept too.
    """

    layout: Layout
    partners: int
    bins: int
    heads: tuple[int, ...] = ()


class Moments(NamedTuple):
    """Sums over positions, for each column and replicate, in units of 2**exponent.

    A position's value is the mean of its members. Its noise is that value less the mean, or for
    pairs within a stratum, half their difference.
    """

    exponent: Float[Array, " columns"]
    positions: Total
    total: Total  # of the values
    scatter: Total  # of the squared noise
    cross: Total | None  # of the products of noise, shaped (replicates, columns, partners)
    heads: Float[Array, "columns replicates heads"] | None
    magnitude: Float[Array, " columns"]  # of the absolute value of every point
    square: Float[Array, " columns"]  # of the square of every point
    extremes: Extremes
    non_finite: Float[Array, ""]
    offender: Float[Array, "*point"]

    @property
    def mean(self) -> Float[Array, "columns replicates"]:
        return divide(self.total.value, self.positions.value)


def measure(
    recipe: Recipe,
    weighted: Weighted,
    points: Float[Array, "*point n"],
    index: UInt32[Array, " width"],
    exists: Bool[Array, " width"] | None,
) -> Moments:
    """The moments of one chunk."""
    layout, width = recipe.layout, len(index)

    def keep(values: Array, fill: float = 0.0) -> Array:
        return values if exists is None else jnp.where(exists[None, None], values, fill)

    columns = len(weighted.values)
    if exists is not None:
        every = jnp.tile(exists, layout.lanes)[None]
        log_weights = weighted.log_weights
        weighted = Weighted(
            jnp.where(every, weighted.values, 0.0),
            None if log_weights is None else jnp.where(every, log_weights, 0.0),
        )
    exponent = weighted.exponent()
    w = weighted.in_units_of(exponent).reshape(columns, layout.replicates, layout.members, width)

    positions = real(width if exists is None else exists.sum())
    value = w.mean(axis=2)
    mean = divide(value.sum(axis=2), positions)
    noise = keep(value - mean[..., None])
    # What the deviations add up to is the first sum's rounding error.
    total = Total(mean * positions, noise.sum(axis=2))
    if layout.error_from == "pair differences":
        noise = (w[:, :, 0] - w[:, :, 1]) / 2
    scatter = (noise * noise).sum(axis=2)
    cross = None
    if recipe.partners:
        by_replicate = noise.swapaxes(0, 1)
        cross = Total.of(matmul(by_replicate, by_replicate[:, -recipe.partners :].swapaxes(1, 2)))
    heads = None
    if recipe.heads:
        early = index[None] < np.array(recipe.heads, np.uint32)[:, None]
        heads = jnp.where(early[None, None], value[:, :, None], 0.0).sum(axis=3)
    magnitude = jnp.abs(w).sum(axis=(1, 2, 3))
    square = (
        (w * w).sum(axis=(1, 2, 3)) if layout.members > 1 else (scatter + total.high * mean).sum(1)
    )
    lanes = w.reshape(columns, layout.lanes, width)
    extremes = Extremes.of(keep(lanes, -jnp.inf), keep(lanes, jnp.inf), index[0], recipe.bins)

    def find_offender() -> tuple[Array, Array]:
        bad = ~jnp.isfinite(w).all(axis=0).ravel()
        return real(bad.sum()), points[..., jnp.argmax(bad)]

    clean = lambda: (real(0), jnp.zeros(points.shape[:-1], points.dtype))
    non_finite, offender = lax.cond(jnp.isfinite(magnitude).all(), clean, find_offender)
    return Moments(
        exponent, Total.of(positions), total, Total.of(scatter), cross, heads,
        magnitude, square, extremes, non_finite, offender,
    )  # fmt: skip


def empty_like(shapes: Moments) -> Moments:
    """The moments of no points."""
    zeros = jax.tree.map(jnp.zeros_like, shapes)
    return zeros._replace(exponent=zeros.exponent + NOTHING, extremes=zeros.extremes.emptied())


def _rescaled(moments: Moments, exponent: Float[Array, " columns"]) -> Moments:
    power = power_of_two(moments.exponent - exponent)
    column = power[:, None]
    cross = moments.cross
    if cross is not None:
        cross = cross.times((column * power[None, -cross.high.shape[2] :])[None])
    return moments._replace(
        total=moments.total.times(column),
        scatter=moments.scatter.times(column * column),
        cross=cross,
        heads=None if moments.heads is None else moments.heads * column[:, :, None],
        magnitude=moments.magnitude * power,
        square=moments.square * power * power,
        extremes=moments.extremes.times(power),
    )


def merge(a: Moments, b: Moments, layout: Layout) -> Moments:
    """The moments of both sets of points (Chan, Golub and LeVeque, 1979)."""
    exponent = jnp.maximum(a.exponent, b.exponent)
    a, b = _rescaled(a, exponent), _rescaled(b, exponent)
    positions = a.positions.plus(b.positions)
    shift = b.mean - a.mean
    weight = divide(a.positions.value, positions.value) * b.positions.value
    if layout.error_from == "pair differences":
        weight = real(0)
    scatter = a.scatter.plus(Total(b.scatter.high + weight * shift * shift, b.scatter.low))
    cross = None
    if a.cross is not None and b.cross is not None:
        outer = shift.T[:, :, None] * shift.T[:, None, -a.cross.high.shape[2] :]
        cross = a.cross.plus(Total(b.cross.high + weight * outer, b.cross.low))
    return Moments(
        exponent=exponent,
        positions=positions,
        total=a.total.plus(b.total),
        scatter=scatter,
        cross=cross,
        heads=None if a.heads is None or b.heads is None else a.heads + b.heads,
        magnitude=a.magnitude + b.magnitude,
        square=a.square + b.square,
        extremes=a.extremes.merge(b.extremes),
        non_finite=a.non_finite + b.non_finite,
        offender=jnp.where(a.non_finite > 0, a.offender, b.offender),
    )
