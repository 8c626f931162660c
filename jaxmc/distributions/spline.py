"""A smooth increasing map of (0, 1) onto itself for each axis, and VEGAS's refinement of it."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, Float, Int

from .._core.arrays import by_row, in_jax, is_traced, put, take, to_host, xp
from .._core.internal import InternalModule
from .._core.normal import normal_cdf
from .._core.numerics import (
    clip,
    divide,
    fast_log,
    frozen,
    matmul,
    open_unit,
    real,
    rising_sum,
    sum_axes,
    tiny,
    with_derivative_of,
)
from .._core.platform import by_platform
from .._core.tables import count_up_to, look_up, look_up_by_row, sum_by_bin
from .._core.threefry import threefry
from .parameters import Positive

_TABLE_ROWS = 64  # shorter tables are padded, so that one compiled program serves them all
_SPARE = 0.02  # all axes together keep about this share of the points for unseen regions
_SMOOTHINGS = np.append(np.logspace(-5, 4, 28), 1e30)  # penalties on roughness, to choose from
_NOISE_PENALTY = 3  # Stein's estimate has 2, and a rough map costs a lattice more than it shows
_LEAST_FACTOR = 0.1  # that one refinement may scale a bin's mass by
_MOST_IMBALANCE = 6  # standard deviations of χ², for points that are taken to be the spline's own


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
        by_column = lambda: [look_up_by_row(self.table[..., c], index) for c in range(columns)]
        return by_platform(cpu=whole_rows, accelerator=by_column)

    def draw(self, u: Float[Array, "dim n"]) -> tuple[Float[Array, "dim n"], Float[Array, " n"]]:
        """The image of each point, and the log density there."""
        index, t = locate(u, self.bins)
        start, width, slope, a, b = self.at(index)
        share = t * (t + a * (1 - t)) / (1 + (a + b - 2) * t * (1 - t))
        return open_unit(start + width * share), _log_density(t, slope, a, b)


class Spline(InternalModule):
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

    @staticmethod
    def normal(mean: Float[Array, " dim"], spread: Float[Array, " dim"], bins: int) -> "Spline":
        """The spline whose points are roughly normal in probit space."""
        scores = real(scipy.special.ndtri(levels(bins)[1:-1]))[None]
        return Spline.through(normal_cdf(mean[:, None] + spread[:, None] * scores))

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
        """The image of each point, and the log density there. Only that moves with the widths."""
        v, log_density = frozen(self).pieces().draw(u)
        if is_traced(self):
            log_density = with_derivative_of(log_density, self.inverse(frozen(v))[1])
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

    def refined(self, u: Float[Array, "dim n"], sizes: Array, is_own: bool = True) -> "Spline":
        """One iteration of VEGAS (Lepage, 1978): each bin's mass follows the weights within it.

        Args:
            u: The numbers that this spline maps to the points.
            sizes: The magnitudes of their weighted values.
            is_own: Whether `u` is known to be two independent uniform samples, end to end.
        """
        (dim, n), bins, index = u.shape, self.bins, np.arange(u.shape[1], dtype=np.uint32)
        half = index // (n // 2) if is_own else threefry((index[:1],) * 2, (index, index))[0] & 1
        slot = locate(u, bins)[0] + bins * half.astype(np.int32)[None]
        totals = lambda values: by_row(lambda slot: sum_by_bin(slot, values, 2 * bins), slot) / n
        # Taking 1 from each weight cancels the noise in how many points a bin got.
        excess = totals(divide(sizes, sizes.mean(), 1.0) - 1)
        if not is_own:
            excess += _imbalance(totals(xp.ones_like(sizes)), n)
        factors = 1 + _denoised(excess.reshape(dim, 2, bins))
        return self._redistributed(xp.maximum(factors, _LEAST_FACTOR))

    def _redistributed(self, factors: Float[Array, "dim bins"]) -> "Spline":
        """Scale each bin's mass, keep the density above its floor, and place the knots anew."""
        dim, edges = len(factors), real(levels(self.bins))
        mass = factors * xp.diff(edges)[None]
        mass = xp.maximum(
            mass / mass.sum(axis=1, keepdims=True), _SPARE / dim * xp.diff(self.knots)
        )
        mass = mass / mass.sum(axis=1, keepdims=True)
        below = rising_sum(mass) - mass
        covered = clip((edges[None, 1:-1, None] - below[:, None]) / mass[:, None], 0, 1)
        return Spline.through(self.pieces().draw(matmul(covered, xp.diff(edges)))[0])


def _imbalance(shares: Float[Array, "dim 2*bins"], n: int) -> Float[Array, "dim 2*bins"]:
    """How far the bins' shares of the points are from the spline's, if chance cannot explain it."""
    expected = np.tile(np.diff(levels(shares.shape[1] // 2)) / 2, 2)[None]
    gap = shares - real(expected)
    spread = np.sqrt(len(shares) * (2 + 1 / (n * expected)).sum()).item()
    chi_square = n * (gap**2 / real(expected)).sum()
    return xp.where(chi_square > gap.size + _MOST_IMBALANCE * spread, gap, 0.0)


@functools.cache
def _smoother(bins: int) -> tuple[np.ndarray, np.ndarray]:
    """Shapes that are orthonormal over the bins' masses, and each smoothing's gain on each."""
    first, second = np.diff(np.eye(bins), axis=0), np.diff(np.eye(bins), 2, axis=0)
    penalty = second.T @ second + first.T @ first * (2 / bins) ** 2
    scale = np.diff(levels(bins))[:, None] ** -0.5
    roughness, shapes = np.linalg.eigh(scale * penalty * scale.T)
    return scale * shapes[:, 1:], 1 / (1 + np.outer(_SMOOTHINGS, roughness[1:]))


def _denoised(halves: Float[Array, "dim 2 bins"]) -> Float[Array, "dim bins"]:
    """Each bin's relative excess of weight, from the totals of two independent half samples.

    Their difference measures the noise. Each axis takes the smoothing with the least risk, by
    Stein's unbiased estimate (1981).
    """
    shapes, gains = map(real, _smoother(halves.shape[2]))
    first, second = matmul(halves, shapes).swapaxes(0, 1)
    signal, noise = first + second, ((first - second) ** 2).mean(axis=1, keepdims=True)
    # What all axes have in common is known far better than any one of them.
    common = signal.mean(axis=0, keepdims=True)
    signal = xp.concatenate([common, signal - common])
    noise = xp.concatenate([noise.mean(axis=0, keepdims=True) / len(halves), noise])
    risk = matmul(signal**2, (1 - gains).T ** 2) + _NOISE_PENALTY * noise * gains.sum(axis=1)[None]
    signal = signal * take(gains, xp.argmin(risk, axis=1))
    return matmul(signal[:1] + signal[1:], shapes.T)


def _log_density(t: Array, slope: Array, a: Array, b: Array) -> Float[Array, " n"]:
    middle = t * (1 - t)
    jacobian = slope * (b * t**2 + 2 * middle + a * (1 - t) ** 2) / (1 + (a + b - 2) * middle) ** 2
    return -sum_axes(fast_log(jacobian))
