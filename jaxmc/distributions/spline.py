"""A smooth increasing map of (0, 1) onto itself, for each axis."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._arrays import by_row, in_jax, is_traced, put, to_host, xp
from .._numerics import (
    clip,
    fast_log,
    frozen,
    open_unit,
    real,
    rising_sum,
    sum_axes,
    tiny,
    with_derivative_of,
)
from .._platform import by_platform
from .._tables import count_up_to, look_up
from .parameters import Positive

_TABLE_ROWS = 64  # shorter tables are padded, so that one compiled program serves them all


def levels(bins: int) -> np.ndarray:
    """The probability below each knot. Bins shrink toward both ends, to resolve tails."""
    t = np.linspace(0, 1, bins + 1)
    return np.where(t < 0.5, 2 * t**2, 1 - 2 * (1 - t) ** 2)


def locate(u: Array, bins: Array | int) -> tuple[Array, Array]:
    """The bin of `levels` that holds u, with no search, and how far through it u is."""
    upper = u > 0.5
    depth = xp.minimum(u, 1 - u) * (bins**2 / 2)
    rank = xp.minimum(xp.floor(xp.sqrt(depth)), bins / 2 - 1)
    share = clip((depth - rank**2) / (2 * rank + 1), 0, 1)
    index = xp.abs(real(upper) * (bins - 1) - rank).astype(np.int32)
    return index, xp.abs(real(upper) - share)


class Pieces(NamedTuple):
    """For each bin of a spline: its start, its width, and the relative slopes at its ends."""

    table: Float[Array, "dim rows 4"]
    bins: Float[Array, ""]

    def at(self, index: Int[Array, "dim n"]) -> list[Array]:
        """Each bin's start, width, mean slope and relative slopes."""
        start, width, a, b = self._rows(index)
        rank = xp.minimum(real(index), self.bins - 1 - real(index))
        return [start, width, width * (self.bins**2 / 2) / (2 * rank + 1), a, b]

    def _rows(self, index: Int[Array, "dim n"]) -> list[Array]:
        dim, rows, columns = self.table.shape
        flat = lambda: index + rows * np.arange(dim, dtype=np.int32)[:, None]
        if not in_jax(self.table, index):
            return list(np.take(self.table.reshape(-1, columns).T, flat(), axis=1))

        def whole_rows() -> list[Array]:
            wanted = jnp.reshape(self.table, (-1, columns)).at[flat()]
            found = wanted.get(mode="promise_in_bounds", wrap_negative_indices=False)
            return [found[..., column] for column in range(columns)]

        # Points stay last, since a TPU would pad a short last axis to 128.
        by_column = lambda: [jax.vmap(look_up)(self.table[..., c], index) for c in range(columns)]
        return by_platform(cpu=whole_rows, accelerator=by_column)

    def draw(self, u: Float[Array, "dim n"]) -> tuple[Float[Array, "dim n"], Float[Array, " n"]]:
        """The image of each point, and the log density there."""
        index, t = locate(u, self.bins)
        start, width, slope, a, b = self.at(index)
        share = t * (t + a * (1 - t)) / (1 + (a + b - 2) * t * (1 - t))
        return open_unit(start + width * share), _log_density(t, slope, a, b)


class Spline(eqx.Module):
    """A monotone rational-quadratic spline (Gregory and Delbourgo, 1982) on each axis.

    Its density is continuous, unlike a histogram's, which keeps the fast convergence of Sobol
    points. Only the bins' widths are free: slopes at the knots follow from them.
    """

    widths: Positive

    @staticmethod
    def through(inner: Float[Array, "dim bins-1"]) -> "Spline":
        """The spline with these knots between 0 and 1."""
        knots = xp.pad(inner, ((0, 0), (1, 1)), constant_values=((0, 0), (0, 1)))
        return to_host(Spline(Positive(real(xp.maximum(xp.diff(knots), 1e-30)))))

    @staticmethod
    def identity(dim: int, bins: int) -> "Spline":
        return Spline(Positive(real(np.tile(np.diff(levels(bins)), (dim, 1)))))

    @property
    def bins(self) -> int:
        return self.widths.free.shape[-1]

    @property
    def knots(self) -> Float[Array, "dim bins+1"]:
        ends = rising_sum(self.widths.value)
        return xp.pad(put(ends / ends[:, -1:], np.s_[:, -1], 1.0), ((0, 0), (1, 0)))

    def pieces(self) -> Pieces:
        knots, mass = self.knots, real(np.diff(levels(self.bins)))[None]
        width = xp.maximum(xp.diff(knots), 1e-30)
        slope = width / mass
        # The density at a knot interpolates its neighbours', so no relative slope exceeds 4.
        ratio = xp.clip(slope[:, 1:] / slope[:, :-1], 1e-6, 1e6)
        lean = mass[:, 1:] / (mass[:, 1:] + mass[:, :-1])
        at_end = 1 / (lean + (1 - lean) / ratio)
        at_start = at_end / ratio
        at_start, at_end = (
            xp.concatenate([xp.minimum(1 / at_end[:, :1], 4), at_start], axis=1),
            xp.concatenate([at_end, xp.minimum(1 / at_start[:, -1:], 4)], axis=1),
        )
        table = xp.stack([knots[:, :-1], width, at_start, at_end], axis=2)
        spare = max(_TABLE_ROWS - self.bins, 0)
        return Pieces(xp.pad(table, ((0, 0), (0, spare), (0, 0))), real(self.bins))

    def draw(self, u: Float[Array, "dim n"]) -> tuple[Float[Array, "dim n"], Float[Array, " n"]]:
        """The image of each point, and the log density there, differentiated at fixed points."""
        v, log_density = frozen(self.pieces().draw(u))
        if is_traced(self):
            log_density = with_derivative_of(log_density, self.inverse(v)[1])
        return v, log_density

    def inverse(self, v: Float[Array, "dim n"]) -> tuple[Float[Array, "dim n"], Float[Array, " n"]]:
        """The point that maps to each v, and the log density at v."""
        search = lambda knots, v: count_up_to(knots[1:-1], v)
        index = by_row(search, self.knots, v)
        start, width, slope, a, b = self.pieces().at(index)
        share = xp.clip((v - start) / width, 0, 1)
        linear = a * (1 - share) - b * share + 2 * share
        discriminant = (a * (1 - share) - b * share) ** 2 + 4 * share * (1 - share)
        t = 2 * share / (linear + xp.sqrt(discriminant) + tiny())
        edges = real(levels(self.bins))
        u = look_up(edges, index) + t * look_up(xp.diff(edges), index)
        return open_unit(u), _log_density(t, slope, a, b)


def _log_density(t: Array, slope: Array, a: Array, b: Array) -> Float[Array, " n"]:
    middle = t * (1 - t)
    jacobian = slope * (b * t**2 + 2 * middle + a * (1 - t) ** 2) / (1 + (a + b - 2) * middle) ** 2
    return -sum_axes(fast_log(jacobian))
