"""Statistics of weighted values that can be pooled in any order."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from .._core.arrays import xp
from .._core.numerics import divide, power_of_two
from .._core.sums import sums_of_products
from .weights import NOTHING

PLAIN_FIELDS = 8  # those of `Moments` with one number for each column and replicate


class Moments(NamedTuple):
    """Means over positions, for each column and replicate, in units of 2**exponent.

    A position's value is the mean of its members. Its noise is that value less the mean, or for
    pairs within a stratum, half their difference.
    """

    positions: Float[Array, "*parts columns replicates"]
    exponent: Float[Array, "*parts columns replicates"]
    rough_mean: Float[Array, "*parts columns replicates"]
    mean_residue: Float[Array, "*parts columns replicates"]  # what rounding took from the mean
    variance: Float[Array, "*parts columns replicates"]  # of the noise
    magnitude: Float[Array, "*parts columns replicates"]  # the mean absolute value of a point
    square: Float[Array, "*parts columns replicates"]  # and its mean square
    underflow: Float[Array, "*parts columns replicates"]  # and the part that floats may have lost
    prefix_means: Float[Array, "*parts prefixes columns replicates"]  # with later values as zeros
    cross: Float[Array, "*parts partners columns replicates"]  # of noise times the last columns'

    @property
    def mean(self) -> Float[Array, "columns replicates"]:
        return self.rough_mean + self.mean_residue

    def table(self) -> Float[Array, "*parts fields columns replicates"]:
        """All fields in one array, which takes one operation to store and one to fetch."""
        plain = [field[..., None, :, :] for field in self[:PLAIN_FIELDS]]
        return xp.concatenate([*plain, self.prefix_means, self.cross], -3)

    @staticmethod
    def from_tables(
        tables: Float[Array, "parts fields columns replicates"], prefixes: int
    ) -> "Moments":
        plain, rest = tables[:, :PLAIN_FIELDS].swapaxes(0, 1), tables[:, PLAIN_FIELDS:]
        return Moments(*plain, rest[:, :prefixes], rest[:, prefixes:])  # type: ignore[call-arg]


def moments_of(
    w: Float[Array, "columns replicates members width"],
    lost_share: Float[Array, "columns replicates members width"] | None,
    exponent: Float[Array, " columns"],
    exists: Bool[Array, " width"],
    positions: Float[Array, ""],
    in_prefix: Bool[Array, "prefixes width"],
    partners: int,
    stratified: bool,
    raw: Float[Array, "columns replicates members width"] | None = None,
) -> Moments:
    """The moments of one chunk, from weighted values `w` that are zero where no position exists.

    `lost_share` is the part of each that floats may have lost, or None if there are no weights. If
    `w` includes a surrogate's term, sizes are those of the `raw` values.
    """
    members, per_position = w.shape[2], 1 / xp.maximum(positions, 1)
    value = w[:, :, 0] if members == 1 else (w[:, :, 0] + w[:, :, 1]) / 2
    mean = value.sum(axis=2) * per_position
    deviation = xp.where(exists[None, None], value - mean[..., None], 0.0)
    noise = (w[:, :, 0] - w[:, :, 1]) / 2 if stratified else deviation
    variance = (noise * noise).sum(axis=2) * per_position
    by_replicate = noise.swapaxes(0, 1)
    last = by_replicate[:, len(w) - partners :]
    average = lambda rows: rows.sum(axis=(2, 3)) * (per_position / members)
    sizes = xp.abs(w if raw is None else raw)
    square = variance + mean * mean if members == 1 and raw is None else average(sizes * sizes)
    magnitude = average(sizes)
    if lost_share is None:  # the share of points that count is enough, and saves a pass
        least = power_of_two(np.finfo(w.dtype).minexp - exponent)[:, None]
        underflow = least * divide(magnitude * magnitude, square)
    else:
        underflow = average(sizes * lost_share)
    # Sums of one shape share a pass on a GPU.
    mean_of_first = lambda kept: xp.where(kept[None, None], value, 0.0).sum(axis=2) * per_position
    return Moments(
        positions=xp.broadcast_to(positions, mean.shape),
        exponent=xp.broadcast_to(exponent[:, None], mean.shape),
        rough_mean=mean,
        mean_residue=deviation.sum(axis=2) * per_position,
        variance=variance,
        magnitude=magnitude,
        square=square,
        underflow=underflow,
        prefix_means=xp.stack([mean, *map(mean_of_first, in_prefix)])[1:],
        cross=sums_of_products(by_replicate, last).transpose(2, 1, 0) * per_position,
    )


def pool(parts: Moments, stratified: bool) -> Moments:
    """The moments of all parts together (Chan, Golub and LeVeque, 1979), in one unit a column."""
    positions, partners = parts.positions.sum(axis=0), parts.cross.shape[1]
    exponents = xp.where(parts.positions > 0, parts.exponent, NOTHING)
    exponent = exponents.max(axis=(0, 2), keepdims=True)
    power, share = power_of_two(exponents - exponent), divide(parts.positions, positions[None])
    average = lambda rows: (share * rows).sum(axis=0)
    times_partners = lambda rows: rows[:, None] * rows[:, rows.shape[1] - partners :, None]

    mean = average((parts.rough_mean + parts.mean_residue) * power)
    offsets = (parts.rough_mean * power - mean[None]) + parts.mean_residue * power
    mean_residue = average(offsets)
    between = (offsets - mean_residue[None]) * float(not stratified)
    cross = parts.cross * times_partners(power) + times_partners(between)
    return Moments(
        positions=positions,
        exponent=xp.broadcast_to(exponent[0], mean.shape),
        rough_mean=mean,
        mean_residue=xp.where(xp.isfinite(mean), mean_residue, 0.0),
        variance=average(parts.variance * power * power + between * between),
        magnitude=average(parts.magnitude * power),
        square=average(parts.square * power * power),
        underflow=average(parts.underflow * power),
        prefix_means=((share * power)[:, None] * parts.prefix_means).sum(axis=0),
        cross=(share[:, None] * cross).sum(axis=0),
    )
