import abc
import dataclasses
from collections.abc import Callable
from typing import Literal

import equinox as eqx
import jax
from jaxtyping import Array, Float, PRNGKeyArray, PyTree, UInt32

from .._core.numerics import floor_power_of_two

LONGEST_LAP = 2**30  # keeps every index within 32 bits

Stream = Callable[[UInt32[Array, ""], UInt32[Array, " width"]], Float[Array, "dim lanes width"]]


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Layout:
    """How a sampler arranges its points: `length` positions in each of `replicates` copies.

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

    def _require_at_least(self, least: int, n: int, cure: str = "") -> None:
        if n < least:
            name = type(self).__name__
            raise ValueError(f"This `{name}` needs `n` of at least {least}, but has {n}. {cure}")


class AbstractStream(eqx.Module):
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


def whole_laps(positions: int, longest: int) -> tuple[int, int]:
    """The length and lap of the fewest equal laps that fit."""
    laps = -(-positions // longest)
    return positions // laps * laps, positions // laps
