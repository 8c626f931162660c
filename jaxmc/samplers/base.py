"""What a sampler is: a `Layout` of points, and a stream that gives each from its index."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree, UInt, UInt32

from .._core.internal import InternalModule
from .._core.numerics import floor_power_of_two
from .._core.threefry import Words, threefry, word_dtype

LONGEST_LAP = 2**30  # keeps every index within 32 bits

Stream = Callable[[UInt32[Array, ""], UInt32[Array, " width"]], Float[Array, "dim lanes width"]]


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Layout:
    """How a sampler arranges its points: `length` positions in each of `replicates` copies.

    A position holds one point, or the two `members` of a pair. One member of one replicate is a
    lane, and a chunk of points has the same positions of each of its lanes.

    Attributes:
        length: The number of positions in one replicate.
        replicates: The number of independent copies of the design.
        error_from: What the error is estimated from. "replicates" suits any design. With the two
            kinds of pair, each position holds two points.
        lap: The index restarts, with the next lap number, after this many positions.
        nested: Whether the first 2^k positions are equidistributed for every k, not just whole
            laps.
        spectral: Whether the error can fall faster than any power, if the integrand is smooth.
    """

    length: int
    replicates: int = 1
    error_from: Literal["replicates", "points", "pair means", "pair differences"] = "replicates"
    lap: int = LONGEST_LAP
    nested: bool = False
    spectral: bool = False

    @property
    def members(self) -> int:
        return 2 if self.error_from.startswith("pair") else 1

    @property
    def lanes(self) -> int:
        """The number of points at one position, in all replicates together."""
        return self.replicates * self.members

    @property
    def n(self) -> int:
        return self.length * self.lanes


class AbstractSampler(eqx.Module):
    """A source of points in the unit cube."""

    @abc.abstractmethod
    def layout(self, n: int, dim: int, block: int) -> Layout:
        """Arrange at most `n` points. A tolerance may end the run after any `block` of them."""

    @abc.abstractmethod
    def stream(self, key: PRNGKeyArray, layout: Layout, dim: int, width: int) -> Stream:
        """A function from a lap number and `width` consecutive indices to their points.

        The result has shape `(dim, layout.lanes, width)` and lies strictly inside (0, 1).
        Indices may run past the end of the layout; those points are ignored.
        """

    def _require_equal_weights(self, dim: int, layout: Layout, n: int) -> None:
        """Raise unless the first `n` points of this layout may be weighed alike."""

    def _require_at_least(self, least: int, n: int, cure: str = "") -> None:
        if n < least:
            name = type(self).__name__
            raise ValueError(f"This `{name}` needs `n` of at least {least}, but has {n}. {cure}")


class AbstractStream(InternalModule):
    """A stream whose seeds and sizes are arrays, so that one program serves every key and `n`."""

    seeds: PyTree  # each leaf has one row for each replicate

    @abc.abstractmethod
    def __call__(self, lap: Array, index: Array) -> Float[Array, "dim lanes width"]: ...

    def weights(self, index: Array) -> Float[Array, " width"] | None:
        """The weight of each position, where they are not spread uniformly."""
        return None

    def warp(self, u: Float[Array, "dim n"]) -> tuple[Array, Float[Array, " n"] | None]:
        """The points as a proposal gets them, and their log density if that is not uniform."""
        return u, None

    def replicate(self, number: int) -> "AbstractStream":
        seeds = jax.tree.map(lambda rows: rows[number : number + 1], self.seeds)
        return dataclasses.replace(self, seeds=seeds)


def nets(n: int, replicates: int, spectral: bool = False) -> Layout:
    """Replicates of a power of two of points each, or a lone one that takes all `n`.

    That has no spread to show its error, so it gets the error bar of independent points.
    """
    if replicates == 1:
        return Layout(min(n, LONGEST_LAP), error_from="points", nested=True, spectral=spectral)
    length = min(floor_power_of_two(n // replicates), LONGEST_LAP)
    return Layout(length, n // length, nested=True, spectral=spectral)


def random_bits(words: Words, counters: tuple[np.ndarray, np.ndarray]) -> UInt[Array, "..."]:
    """Integers as wide as a float, for a random shift or a scrambling."""
    (high, low), word = threefry(words, counters), word_dtype()
    return high if word == np.uint32 else (high.astype(word) << 32) | low.astype(word)


def whole_laps(positions: int, longest: int) -> tuple[int, int]:
    """The length and lap of the fewest equal laps that fit."""
    laps = -(-positions // longest)
    return positions // laps * laps, positions // laps


def require_sampler(sampler: object) -> None:
    if not isinstance(sampler, AbstractSampler):
        raise TypeError(f"`sampler` must be an instance such as `jaxmc.Sobol()`, not {sampler!r}.")


def points_of(
    sampler: AbstractSampler, key: PRNGKeyArray, dim: int, n: int
) -> Float[Array, "dim n"]:
    """Exactly `n` points in one array, for code that weighs them all alike.

    One replicate follows another, and the last may be cut short.
    """
    layout = _holding(sampler, dim, n)
    sampler._require_equal_weights(dim, layout, n)
    width = min(layout.lap, layout.length)
    stream, index = sampler.stream(key, layout, dim, width), jnp.arange(width, dtype=jnp.uint32)
    laps = [stream(np.uint32(lap), index) for lap in range(-(-layout.length // width))]
    u = jnp.concatenate(laps, axis=2)[..., : layout.length].reshape(dim, -1)[:, :n]
    u, log_density = stream.warp(u) if isinstance(stream, AbstractStream) else (u, None)
    if log_density is not None:
        raise ValueError(
            "This `sampler` gives its points unequal weights, so they are no sample. For a "
            '`Lattice`, use `periodize="tent"`.'
        )
    return u


def _holding(sampler: AbstractSampler, dim: int, n: int) -> Layout:
    """A layout of at least `n` points. A sampler may round its budget down."""
    budget = n
    while (layout := sampler.layout(budget, dim, budget)).n < n:
        # The next layout may be far off, where each replicate has a power of two of points.
        if (budget := budget + max(n - layout.n, (budget - n) // 64)) > 4 * n:
            raise ValueError(f"This `sampler` cannot lay out {n} points.")
    return layout
