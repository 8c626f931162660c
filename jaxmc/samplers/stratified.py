"""Stratified sampling (Haber, 1966), with proportional or optimal allocation (Neyman, 1934)."""

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._core.arrays import put, to_host, xp
from .._core.checks import as_count, known, require_size
from .._core.numerics import frozen, open_unit, real, rising_sum
from .._core.tables import count_up_to, look_up
from .._core.threefry import replicated, seed, substream, uniforms
from ..domains import Box
from .base import AbstractSampler, AbstractStream, Layout, Stream, whole_laps

_MOST_PAIRS = 2**24  # in one lap, so that float32 can share them out exactly
_MOST_STRATA = _MOST_PAIRS // 4
_MOST_CELLS = 2**20  # by default


class Stratified(AbstractSampler):
    """Stratified sampling, with pairs in each stratum whose differences give the error (Haber,
    1966).

    Args:
        strata: The number of cells on every axis; a tuple with one number for each axis; or a
            list of `Box`es that tile the domain or the unit cube. By default, as fine a grid as
            `n` allows, which in many dimensions halves the first axes only.
        allocation: "proportional" to volume, or "optimal": proportional to volume times the
            integrand's standard deviation there, as measured by a pilot run that counts toward `n`.
    """

    grid: int | tuple[int, ...] | None = eqx.field(static=True)
    boxes: Float[Array, "2 dim strata"] | None  # low and high corners, as given
    allocation: str = eqx.field(static=True)
    shares: Float[Array, " strata"] | None  # of the points, once a pilot has set them

    def __init__(
        self,
        strata: int | Sequence[int] | Sequence[Box] | None = None,
        allocation: Literal["proportional", "optimal"] = "proportional",
    ):
        if allocation not in ("proportional", "optimal"):
            raise ValueError(f'`allocation` must be "proportional" or "optimal": {allocation!r}.')
        self.grid, self.boxes, self.allocation, self.shares = None, None, allocation, None
        if isinstance(strata, Sequence | np.ndarray):
            if any(isinstance(box, Box) for box in strata):
                self.boxes = _corners(strata)
            else:
                self.grid = tuple(as_count("strata", cells, most=_MOST_STRATA) for cells in strata)
        elif strata is not None:
            self.grid = as_count("strata", strata, most=_MOST_STRATA)

    def layout(self, n: int, dim: int, block: int) -> Layout:
        cells = self.count(dim, 1)
        self._require_at_least(2 * cells, n, f"Each of its {cells} `strata` needs two points.")
        length, lap = whole_laps(n // 2, min(max(block // 2, 2 * cells), _MOST_PAIRS))
        return Layout(length, error_from="pair differences", lap=lap)

    def stream(self, key: PRNGKeyArray, layout: Layout, dim: int, width: int) -> Stream:
        cells, ends = self.cells(dim, layout.lap), None
        if self.boxes is not None or self.shares is not None:
            shares = cells.volumes() if self.shares is None else self.shares
            ends = _share_out(shares, layout.lap)
        counts = np.array([layout.lap, self.count(dim, layout.lap)], np.int32)
        return _Pairs(replicated(seed(key), layout.replicates), cells, counts, ends)

    def _require_equal_weights(self, dim: int, layout: Layout, n: int) -> None:
        if self.boxes is not None or self.allocation != "proportional":
            raise ValueError("A sample needs equal `strata`, with proportional `allocation`.")
        if layout.n != n or layout.lap % self.count(dim, layout.lap):
            raise ValueError(
                f"{n} points do not fill this `Stratified`'s cells with equally many pairs. Give "
                "it `strata`, and take a multiple of twice their number, or use `Sobol(1)`."
            )

    def cells_per_axis(self, dim: int, pairs: int) -> tuple[int, ...]:
        grid = _default_grid(dim, pairs) if self.grid is None else self.grid
        grid = (grid,) * dim if isinstance(grid, int) else grid
        if len(grid) != dim:
            raise ValueError(f"`strata` has {len(grid)} axes, but the points have {dim}.")
        divided = [cells for cells in grid if cells > 1][:64]  # more would take long to multiply
        require_size("strata", math.prod(divided), "cells or more", _MOST_STRATA)
        return grid

    def count(self, dim: int, pairs: int) -> int:
        """The number of strata."""
        if self.boxes is None:
            return math.prod(self.cells_per_axis(dim, pairs))
        if self.boxes.shape[1] != dim:
            raise ValueError(
                f"`strata` have {self.boxes.shape[1]} axes, but the points have {dim}."
            )
        return self.boxes.shape[2]

    def cells(self, dim: int, pairs: int) -> "Cells":
        if self.boxes is None:
            grid = np.array(self.cells_per_axis(dim, pairs))[:, None]
            return Cells(real([grid, np.cumprod(grid)[:, None] // grid]), None)
        low, high = frozen(to_host(self.boxes))
        origin, end = low.min(axis=1, keepdims=True), high.max(axis=1, keepdims=True)
        return Cells(None, real(xp.stack([low - origin, high - low]) / (end - origin)[None]))


class Cells(NamedTuple):
    """Strata in the unit cube: a grid's sizes and strides, or each box's low corner and sides."""

    grid: Float[Array, "2 dim 1"] | None
    boxes: Float[Array, "2 dim strata"] | None

    def bounds(
        self, cell: Int[Array, " n"]
    ) -> tuple[Float[Array, "dim n"], Float[Array, "dim #n"]]:
        if self.boxes is not None:
            low, size = look_up(self.boxes, cell)
            return low, size
        assert self.grid is not None
        grid, strides = self.grid
        # Cell numbers are exact as floats, and dividing those is far faster.
        quotient = lambda by: xp.floor((real(cell)[None] + 0.5) / by)
        return (quotient(strides) - grid * quotient(strides * grid)) / grid, 1 / grid

    def volumes(self) -> Float[Array, " strata"]:
        if self.boxes is not None:
            return self.boxes[1].prod(axis=0)
        count = int(np.prod(self.grid[0]))  # type: ignore[index]
        return real(np.full(count, 1 / count))


class _Pairs(AbstractStream):
    cells: Cells
    counts: Int[Array, "2"]  # of the pairs in a lap, and of the strata
    ends: Int[Array, " strata"] | None  # of each stratum's positions. If None, strata take turns

    def __call__(self, lap: Array, index: Array) -> Array:
        low, size = self.cells.bounds(self._assign(index)[0])
        u = uniforms(substream(self.seeds, lap), 2 * len(low), index)
        u = u.reshape(len(low), 2, -1, len(index)).swapaxes(1, 2).reshape(len(low), -1, len(index))
        return open_unit(low[:, None] + size[:, None] * u)

    def weights(self, index: Array) -> Float[Array, " width"]:
        (cell, pairs), (lap, strata) = self._assign(index), real(self.counts)
        if self.cells.boxes is None:
            return lap / (strata * real(pairs))
        return self.cells.bounds(cell)[1].prod(axis=0) * lap / real(pairs)

    def _assign(self, index: Array) -> tuple[Array, Array]:
        """Each position's stratum, and that stratum's number of pairs."""
        lap, strata = jnp.asarray(self.counts)
        index = jnp.minimum(index.astype(jnp.int32), lap - 1)
        if self.ends is None:
            cell = lax.rem(index, strata)
            return cell, lax.div(lap, strata) + (cell < lax.rem(lap, strata)).astype(jnp.int32)
        cell = count_up_to(self.ends, index)
        return cell, look_up(jnp.diff(self.ends, prepend=np.int32(0)), cell)


def _share_out(shares: Float[Array, " strata"], pairs: int) -> Int[Array, " strata"]:
    """Every stratum gets one pair, and the rest go where that falls short of its share."""
    spare = pairs - len(shares)
    owed = rising_sum(xp.maximum(shares / shares.sum() * pairs - 1, 1e-9))
    ends = xp.minimum(xp.round(owed / owed[-1] * spare).astype(np.int32), spare)
    return put(ends, -1, spare) + np.arange(1, len(shares) + 1, dtype=np.int32)


def _default_grid(dim: int, pairs: int) -> tuple[int, ...]:
    # On a line a jump lies in a single cell, which needs many pairs to notice it.
    cells = min(max(pairs // (32 if dim == 1 else 2), 1), _MOST_CELLS)
    grid = [max(int(cells ** (1 / dim) + 1e-9), 1)] * dim
    for axis in range(min(dim, cells.bit_length())):
        if math.prod(grid) // grid[axis] * (grid[axis] + 1) <= cells:
            grid[axis] += 1
    return tuple(grid)


def _corners(boxes: Sequence) -> Float[Array, "2 dim strata"]:
    require_size("strata", len(boxes), "cells", _MOST_STRATA)
    if not all(isinstance(box, Box) and box.shape == boxes[0].shape for box in boxes):
        raise ValueError("`strata` must be whole numbers, or boxes that all have one shape.")
    bounds = [(box.lower, box.upper) for box in boxes]
    if (concrete := known(bounds)) is None:
        return jnp.sort(jnp.asarray(bounds), axis=1).reshape(len(boxes), 2, -1).transpose(1, 2, 0)
    corners = np.sort(concrete, axis=1).reshape(len(boxes), 2, -1).transpose(1, 2, 0)
    if not np.isfinite(corners).all():
        raise ValueError("`strata` must be finite. For an infinite domain, tile the unit cube.")
    low, high = corners.astype(float)
    extent = high.max(axis=1, keepdims=True) - low.min(axis=1, keepdims=True)
    total = ((high - low) / extent).prod(axis=0).sum()
    shared = sum(
        ((np.minimum(high, b[:, None]) - np.maximum(low, a[:, None])).clip(0) / extent)
        .prod(0)
        .sum()
        for a, b in zip(low.T, high.T, strict=True)
    )
    if not (abs(total - 1) < 1e-5 and abs(shared - total) < 1e-5):
        raise ValueError("`strata` must fill a box, with no gap or overlap.")
    return corners
