"""Sums in the bins of a histogram. A point adds to its own bin alone, however many there are."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._core.arrays import xp
from .._core.numerics import divide, epsilon, power_of_two, real
from .._core.platform import may_run_on_cpu
from .._core.sums import BLOCK, added, in_blocks
from .._core.tables import MOST_COMPARED, look_up, one_hot
from .moments import Moments, pool
from .tiles import as_tiles
from .weights import NOTHING, Weighted

_DEGREES = np.array([1, 1, 1, 2, 2])  # of each sum, in the weighted values
_LONGEST_BLOCK = 4 * BLOCK  # with a million bins


class BinSums(NamedTuple):
    """Each bin has its own unit, the power of two above its largest value.

    The sums are of a value's leading digits, its other digits, its magnitude, its square, and its
    part in its position's squared noise. The last bin holds what is outside all others.
    """

    log2_largest: Float[Array, "*devices columns bins"]
    sums: Float[Array, "*devices columns replicates bins 5"]

    @staticmethod
    def none(columns: int, replicates: int, bins: int) -> "BinSums":
        shape = (columns, replicates, bins + 1, len(_DEGREES))
        return BinSums(real(np.full((columns, bins + 1), NOTHING)), real(np.zeros(shape)))

    def add(
        self, weighted: Weighted, bin: Int[Array, "replicates members width"], stratified: bool
    ) -> "BinSums":
        """Add a chunk, whose values are finite."""
        (columns, _, bins, _), members = self.sums.shape, bin.shape[1]
        compares = not may_run_on_cpu() and bins <= MOST_COMPARED
        largest = (_compared_max if compares else _scattered_max)(weighted.log2_sizes(), bin, bins)
        largest = jnp.maximum(largest, self.log2_largest)
        exponent = jnp.ceil(largest)
        if compares:
            own = jax.vmap(look_up, (0, None))(exponent, as_tiles(bin.ravel()))
        else:
            own = exponent[:, bin.ravel()]
        w = weighted.in_units_of(own).reshape(columns, *bin.shape)
        noise = w * w
        if members == 2:
            together = jnp.where((bin == bin[:, ::-1])[None], w * w[:, :, ::-1], 0.0)
            noise = (noise - together if stratified else noise + together) / 4
        # A scatter adds a block's terms in turn. Sums of so few digits are exact all the same.
        grid = 0.25 / epsilon() / _LONGEST_BLOCK
        leading = jnp.round(w * grid) / grid
        terms = [leading, w - leading, jnp.abs(w), w * w, noise]
        new = (_compared_sums if compares else _scattered_sums)(terms, bin, bins)
        shift = (jnp.ceil(self.log2_largest) - exponent)[:, None, :, None]
        old = self.sums * power_of_two(shift * real(_DEGREES)[None, None, None])
        return BinSums(largest, added(old, new))

    def moments(
        self, positions: Float[Array, " devices"], members: int, stratified: bool
    ) -> Moments:
        """With a column for each bin of each column, and a part for each device."""
        devices, columns, replicates, bins, _ = self.sums.shape
        sums = xp.transpose(self.sums, (4, 0, 1, 3, 2)).reshape(
            -1, devices, columns * bins, replicates
        )
        positions = xp.broadcast_to(positions[:, None, None], sums.shape[1:])
        leading, rest, magnitude, square, noise = divide(sums, positions[None])
        mean = (leading + rest) / members
        nothing = real(np.zeros((devices, 0, *mean.shape[1:])))
        return Moments(
            positions=positions,
            exponent=xp.broadcast_to(
                xp.ceil(self.log2_largest).reshape(devices, -1, 1), mean.shape
            ),
            rough_mean=mean,
            correction=0 * mean,
            variance=xp.maximum(noise if stratified else noise - mean * mean, 0),
            magnitude=magnitude / members,
            square=square / members,
            faint=0 * mean,
            early=nothing,
            cross=nothing,
        )


def _scattered_max(values: Float[Array, "columns n"], bin: Array, bins: int) -> Array:
    return jnp.full((len(values), bins), NOTHING, values.dtype).at[:, bin.ravel()].max(values)


def _compared_max(values: Float[Array, "columns n"], bin: Array, bins: int) -> Array:
    is_own = one_hot(as_tiles(bin.ravel()), bins)[None]
    return jnp.where(is_own, as_tiles(values)[:, None], NOTHING).max(axis=(2, 3))


def _scattered_sums(terms: list[Array], bin: Array, bins: int) -> Array:
    columns, replicates = terms[0].shape[:2]
    rows = jnp.stack(terms, axis=-1).reshape(columns, replicates, -1, len(terms))
    empty = jnp.zeros((columns, bins, len(terms)), rows.dtype)
    scatter = jax.vmap(lambda bin, rows: empty.at[:, bin].add(rows), (0, 1), 1)
    return in_blocks(scatter, (bin.reshape(replicates, -1), rows), (1, 2))


def _compared_sums(terms: list[Array], bin: Array, bins: int) -> Array:
    """A TPU scatters slowly, and a GPU's threads would queue at so few places."""
    is_own = one_hot(as_tiles(bin), bins)[None]
    sums = [jnp.where(is_own, as_tiles(term)[:, None], 0.0).sum(axis=(3, 4, 5)) for term in terms]
    return jnp.stack(sums, axis=-1).swapaxes(1, 2)


class Binned(NamedTuple):
    """What a run keeps of each bin."""

    moments: Moments
    log2_largest: Float[Array, "columns bins"]

    @staticmethod
    def none(columns: int, replicates: int, bins: int) -> "Binned":
        sums = BinSums(*(field[None] for field in BinSums.none(columns, replicates, bins)))
        return Binned(pool(sums.moments(real([0]), 1, False), False), sums.log2_largest[0])

    def joined(
        self, parts: list[BinSums], positions: Array, members: int, stratified: bool
    ) -> "Binned":
        """With the sums of one sweep, whose `parts` hold different replicates."""
        new = xp.concatenate([p.moments(positions, members, stratified).table() for p in parts], -1)
        tables = xp.concatenate([self.moments.table()[None], new])
        largest = xp.concatenate([self.log2_largest[None], *(p.log2_largest for p in parts)])
        return Binned(pool(Moments.from_tables(tables, 0), stratified), largest.max(axis=0))
