"""How a run is cut into chunks, and where it may pause."""

import dataclasses
import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, UInt32

from .._numerics import floor_power_of_two, real_dtype
from ..samplers import Layout


def _on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def default_chunk_size(dim: int, columns: int) -> int:
    """On a CPU, points that fit in cache. On an accelerator, enough to keep it busy."""
    floats = (dim + 4 * columns) * real_dtype().itemsize // 4
    if _on_cpu():
        return max(2**18 // floats, min(256, 2**22 // floats), 1)
    return max(2**25 // floats, 1)


def first_block(n: int) -> int:
    """The evaluations before a tolerance is first checked: enough to trust a variance."""
    return min(n, max(512, min(floor_power_of_two(n // 16), 2**12 if _on_cpu() else 2**17)))


@dataclasses.dataclass(frozen=True)
class Schedule:
    """A layout in chunks of `width` positions. Stage i ends after `stops[i]` chunks."""

    layout: Layout
    width: int
    stops: tuple[int, ...]

    @property
    def lap(self) -> int:
        return min(self.layout.lap, self.layout.length)

    @property
    def chunks_per_lap(self) -> int:
        return -(-self.lap // self.width)

    def evaluations(self, chunks: int) -> int:
        laps, rest = divmod(chunks, self.chunks_per_lap)
        return min(laps * self.lap + rest * self.width, self.layout.length) * self.layout.lanes

    def place(
        self, chunk: Int[Array, ""]
    ) -> tuple[UInt32[Array, ""], UInt32[Array, " width"], Bool[Array, " width"] | None]:
        """A chunk's lap, its indices, and which of those exist (None if always all)."""
        laps, rest = divmod(self.layout.length, self.lap)
        chunk = chunk.astype(jnp.uint32)
        lap = chunk // self.chunks_per_lap if self.layout.length > self.lap else chunk * 0
        first = (chunk - lap * self.chunks_per_lap) * self.width
        index = first + jnp.arange(self.width, dtype=jnp.uint32)
        if self.lap % self.width == 0 and rest % self.width == 0:
            return lap, index, None
        return lap, index, index < jnp.where(lap < laps, self.lap, rest).astype(jnp.uint32)


def plan(layout: Layout, chunk_size: int, devices: int, block: int | None, pauses: int) -> Schedule:
    """Cut up a layout.

    Args:
        block: With a tolerance, the evaluations before the first check.
        pauses: Otherwise, the number of equal stages.
    """
    lap = min(layout.lap, layout.length)
    # A tolerance is checked after whole laps if they are short, or else after a power of two.
    stride = lap
    if block is not None and (layout.nested or layout.lap >= 2**30):
        stride = min(lap, floor_power_of_two(block // layout.lanes))
    width = min(max(chunk_size // layout.lanes, 1), stride, -(-layout.length // devices))
    if width < lap:
        width = floor_power_of_two(width)
        while -lap % width > lap // 16:  # the last chunk's spare points still cost evaluations
            width //= 2
    laps, rest = divmod(layout.length, lap)
    chunks = laps * -(-lap // width) + -(-rest // width)
    if chunks >= 2**31:
        raise ValueError(f"`n` needs {chunks} chunks, and 2^31 is the most. Raise `chunk_size`.")
    if block is None:
        stops = {-(-chunks * (i + 1) // pauses) for i in range(pauses)}
    else:
        stops, strides = {chunks}, 1
        while (stop := strides * -(-stride // width)) < chunks:
            stops.add(stop)
            strides = math.ceil(strides * (2 if layout.nested else 1.2))
    return Schedule(layout, width, tuple(sorted(stops)))
