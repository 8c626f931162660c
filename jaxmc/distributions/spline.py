"""A smooth increasing map of (0, 1) onto itself, for each axis."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._numerics import (
    fast_log,
    open_unit,
    real,
    running_max,
    running_sum,
    sum_axes,
    tiny,
    with_derivative_of,
)
from .parameters import Positive


def levels(bins: int) -> np.ndarray:
    """The probability below each knot. Bins shrink toward both ends, to resolve tails."""
    t = np.linspace(0, 1, bins + 1)
    return np.where(t < 0.5, 2 * t**2, 1 - 2 * (1 - t) ** 2)


def locate(u: Array, bins: int) -> tuple[Array, Array]:
    """The bin of `levels` that holds u, with no search, and how far through it u is."""
    upper = u > 0.5
    depth = jnp.where(upper, 1 - u, u) * (bins**2 / 2)
    rank = jnp.minimum(jnp.floor(jnp.sqrt(depth)), bins // 2 - 1)
    share = jnp.clip((depth - rank**2) / (2 * rank + 1), 0, 1)
    index = jnp.where(upper, bins - 1 - rank, rank).astype(jnp.int32)
    return index, jnp.where(upper, 1 - share, share)


class Spline(eqx.Module):
    """A monotone rational-quadratic spline (Gregory and Delbourgo, 1982) on each axis.

    Its density is continuous, unlike a histogram's, which keeps the fast convergence of Sobol
    points. Only the bins' widths are free: slopes at the knots follow from them.
    """

    widths: Positive

    @staticmethod
    def through(inner: Float[Array, "dim bins-1"]) -> "Spline":
        """The spline with these knots between 0 and 1."""
        knots = jnp.pad(inner, ((0, 0), (1, 1)), constant_values=((0, 0), (0, 1)))
        return Spline(Positive(jnp.maximum(jnp.diff(knots), 1e-30)))

    @staticmethod
    def identity(dim: int, bins: int) -> "Spline":
        return Spline(Positive(real(np.tile(np.diff(levels(bins)), (dim, 1)))))

    @property
    def bins(self) -> int:
        return self.widths.free.shape[-1]

    @property
    def knots(self) -> Float[Array, "dim bins+1"]:
        ends = running_sum(self.widths.value)
        ends = (ends / ends[:, -1:]).at[:, -1].set(1.0)
        # A parallel cumulative sum can dip by a rounding error.
        ends += lax.stop_gradient(running_max(lax.stop_gradient(ends)) - ends)
        return jnp.pad(ends, ((0, 0), (1, 0)))

    def _pieces(self, index: Array) -> list[Array]:
        """For each point's bin: its start, width, mean slope, and relative slopes at its ends."""
        knots, mass = self.knots, real(np.diff(levels(self.bins)))[None]
        width = jnp.maximum(jnp.diff(knots), 1e-30)
        slope = width / mass
        # The density at a knot interpolates its neighbours', so no relative slope exceeds 4.
        ratio = jnp.clip(slope[:, 1:] / slope[:, :-1], 1e-6, 1e6)
        lean = mass[:, 1:] / (mass[:, 1:] + mass[:, :-1])
        at_end = 1 / (lean + (1 - lean) / ratio)
        at_start = at_end / ratio
        at_start, at_end = (
            jnp.concatenate([jnp.minimum(1 / at_end[:, :1], 4), at_start], axis=1),
            jnp.concatenate([at_end, jnp.minimum(1 / at_start[:, -1:], 4)], axis=1),
        )
        flat = index + self.bins * jnp.arange(len(knots), dtype=index.dtype)[:, None]
        table = jnp.stack([knots[:, :-1], width, slope, at_start, at_end], axis=2).reshape(-1, 5)
        rows = table.at[flat].get(mode="promise_in_bounds", wrap_negative_indices=False)
        return [rows[..., column] for column in range(5)]

    def forward(self, u: Float[Array, "dim n"]) -> tuple[Float[Array, "dim n"], Float[Array, " n"]]:
        """The image of each point, and the log density there."""
        index, t = locate(u, self.bins)
        start, width, slope, a, b = self._pieces(index)
        share = t * (t + a * (1 - t)) / (1 + (a + b - 2) * t * (1 - t))
        return open_unit(start + width * share), _log_density(t, slope, a, b)

    def draw(self, u: Float[Array, "dim n"]) -> tuple[Float[Array, "dim n"], Float[Array, " n"]]:
        """`forward`, with the log density differentiated at fixed points."""
        v, log_density = lax.stop_gradient(self.forward(u))
        return v, with_derivative_of(log_density, self.inverse(v)[1])

    def inverse(self, v: Float[Array, "dim n"]) -> tuple[Float[Array, "dim n"], Float[Array, " n"]]:
        """The point that maps to each v, and the log density at v."""
        search = lambda knots, v: jnp.searchsorted(knots[1:-1], v, side="right")
        index = jax.vmap(search)(self.knots, v).astype(jnp.int32)
        start, width, slope, a, b = self._pieces(index)
        share = jnp.clip((v - start) / width, 0, 1)
        linear = a * (1 - share) - b * share + 2 * share
        discriminant = (a * (1 - share) - b * share) ** 2 + 4 * share * (1 - share)
        t = 2 * share / (linear + jnp.sqrt(discriminant) + tiny())
        edges = real(levels(self.bins))
        u = edges[index] + t * (edges[index + 1] - edges[index])
        return open_unit(u), _log_density(t, slope, a, b)


def _log_density(t: Array, slope: Array, a: Array, b: Array) -> Float[Array, " n"]:
    middle = t * (1 - t)
    jacobian = slope * (b * t**2 + 2 * middle + a * (1 - t) ** 2) / (1 + (a + b - 2) * middle) ** 2
    return -sum_axes(fast_log(jacobian))
