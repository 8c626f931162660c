import math
from collections.abc import Sequence
from typing import Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._checks import as_count, known
from .._numerics import open_unit, real, running_max, running_sum
from .._threefry import seed, substream, uniforms
from ..domains import Box
from .base import AbstractSampler, Layout, Stream, whole_laps

_MOST_PAIRS = 2**24  # in one lap, so that float32 can share them out exactly
_MOST_CELLS = 2**20


class Stratified(AbstractSampler):
    """Points spread over strata, in independent pairs whose differences give the error.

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
                self.grid = tuple(as_count("strata", cells) for cells in strata)
        elif strata is not None:
            self.grid = as_count("strata", strata)

    def layout(self, n: int, dim: int, block: int) -> Layout:
        cells = self.count(dim, 1)
        self._require_at_least(2 * cells, n, f"Each of its {cells} `strata` needs two points.")
        if cells > _MOST_PAIRS // 4:
            raise ValueError(f"`strata` makes {cells} cells, and at most {_MOST_PAIRS // 4} fit.")
        length, lap = whole_laps(n // 2, min(max(block // 2, 2 * cells), _MOST_PAIRS))
        return Layout(length, error_from="pair differences", lap=lap)

    def stream(self, key: PRNGKeyArray, layout: Layout, dim: int, width: int) -> Stream:
        words = seed(key)

        def points(lap: Array, index: Array) -> Array:
            low, size = self.cell_bounds(dim, layout.lap, self._assign(layout, dim, index)[0])
            u = uniforms(substream(words, lap), (dim, layout.lanes), index)
            return open_unit(low[:, None] + size[:, None] * u)

        return points

    def _weights(self, layout: Layout, dim: int, index: Array) -> Float[Array, " width"] | None:
        cell, pairs = self._assign(layout, dim, index)
        if pairs is None:
            return None
        return self.cell_bounds(dim, layout.lap, cell)[1].prod(axis=0) * layout.lap / real(pairs)

    def cells_per_axis(self, dim: int, pairs: int) -> tuple[int, ...]:
        grid = _default_grid(dim, pairs) if self.grid is None else self.grid
        grid = (grid,) * dim if isinstance(grid, int) else grid
        if len(grid) != dim:
            raise ValueError(f"`strata` has {len(grid)} axes, but the points have {dim}.")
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

    def cell_bounds(self, dim: int, pairs: int, cell: Int[Array, " n"]) -> tuple[Array, Array]:
        """The low corner and the sides of each cell in the unit cube, of shape (dim, n)."""
        if self.boxes is not None:
            low, high = lax.stop_gradient(self.boxes)
            origin, end = low.min(axis=1, keepdims=True), high.max(axis=1, keepdims=True)
            return ((low - origin) / (end - origin))[:, cell], ((high - low) / (end - origin))[
                :, cell
            ]
        grid = np.array(self.cells_per_axis(dim, pairs), np.int32)[:, None]
        strides = (np.cumprod(grid)[:, None] // grid).astype(np.int32)
        # Cell numbers are exact as floats, and dividing those is far faster.
        quotient = lambda by: jnp.floor((real(cell)[None] + 0.5) / real(by))
        place = quotient(strides) - real(grid) * quotient(strides * grid)
        return place / real(grid), jnp.broadcast_to(1 / real(grid), place.shape)

    def _assign(self, layout: Layout, dim: int, index: Array) -> tuple[Array, Array | None]:
        """Each position's stratum, and that stratum's number of pairs unless all are alike."""
        cells = self.count(dim, layout.lap)
        index = jnp.minimum(index, layout.lap - 1).astype(jnp.int32)
        if self.boxes is None and self.shares is None:
            each, spare = divmod(layout.lap, cells)
            cell = lax.rem(index, np.int32(cells))
            return cell, jnp.where(cell < spare, each + 1, each) if spare else None
        every = jnp.arange(cells, dtype=jnp.int32)
        volumes = self.cell_bounds(dim, layout.lap, every)[1].prod(axis=0)
        shares = volumes if self.shares is None else self.shares
        # Every stratum gets one pair, and the rest go where that falls short of its share.
        owed = running_max(running_sum(jnp.maximum(shares / shares.sum() * layout.lap - 1, 1e-9)))
        ends = jnp.round(owed / owed[-1] * (layout.lap - cells)).astype(jnp.int32)
        ends = jnp.minimum(ends, layout.lap - cells).at[-1].set(layout.lap - cells) + every + 1
        cell = jnp.searchsorted(ends, index, side="right").astype(jnp.int32)
        return cell, jnp.diff(ends, prepend=np.int32(0))[cell]


def _default_grid(dim: int, pairs: int) -> tuple[int, ...]:
    # On a line a jump lies in a single cell, which needs many pairs to notice it.
    cells = min(max(pairs // (32 if dim == 1 else 2), 1), _MOST_CELLS)
    grid = [max(int(cells ** (1 / dim) + 1e-9), 1)] * dim
    for axis in range(min(dim, cells.bit_length())):
        if math.prod(grid) // grid[axis] * (grid[axis] + 1) <= cells:
            grid[axis] += 1
    return tuple(grid)


def _corners(boxes: Sequence) -> Float[Array, "2 dim strata"]:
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
    return corners  # type: ignore[return-value]
