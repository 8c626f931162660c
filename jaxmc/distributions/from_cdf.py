"""Inverse transform sampling, for any distribution function."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._core.arrays import repeat
from .._core.checks import require
from .._core.compile import kernel, memoised, traced_once, with_functions_as_leaves
from .._core.numerics import divide, epsilon, log_abs, real, real_dtype, tiny, with_derivative_of
from .._core.traces.decisions import has_edges
from ..domains import Box
from .base import AbstractSeparable, Traits
from .uniform import require_box


class FromCDF(AbstractSeparable):
    """The distribution with a given distribution function, cut to an interval.

    Sampling takes the least x with F(x) ≥ u, by bisection, so flat parts and jumps work. The
    density is the derivative of F. At a jump `log_prob` is +inf: such points count in an
    expectation, and have no weight in an integral.

    Args:
        cdf: A non-decreasing function of a scalar, written in JAX. If it is an Equinox module,
            `tune` trains its arrays.
        box: An interval, which may be infinite.
    """

    cdf: Callable[[Array], Array]
    box: Box

    def __init__(self, cdf: Callable[[Array], Array], box: Box):
        require_box(box)
        if not callable(cdf):
            raise TypeError(f"`cdf` must be a function, but got {cdf!r}.")
        if box.shape:
            raise ValueError(
                "`box` must be an interval such as `Box(0, 1)`. Join axes by `Product`."
            )
        self.cdf, self.box = with_functions_as_leaves(cdf), box
        require(
            kernel(FromCDF._range, self)[1],
            lambda mass: mass > 0,
            "`cdf` must increase across `box`",
        )

    @property
    def support(self) -> Box:
        return self.box

    @property
    def traits(self) -> Traits:
        return Traits(invertible=True, continuous=not memoised(FromCDF._may_be_flat, self))

    def _may_be_flat(self) -> bool:
        """A smooth function is flat nowhere, or everywhere."""
        return has_edges(self._raw, real(0), or_kinks=True)

    def _range(self) -> tuple[Array, Array]:
        """F just below the box, so that a jump at its edge is kept, and the mass in the box."""
        has_low, has_high, low, high = self.box.sides()
        generic = lax.stop_gradient(self.box.map(real(0.4)))
        low, high = jnp.where(has_low, low, generic), jnp.where(has_high, high, generic)
        jumps = self._raw(low) - self._raw(_previous(low)) > 0
        start = jnp.where(
            has_low, self._raw(jnp.where(jumps, _previous(low), low)), self._limit(-1)
        )
        return start, jnp.where(has_high, self._raw(high), self._limit(1)) - start

    def _limit(self, side: int) -> Array:
        limit = lax.stop_gradient(self._raw(real(side * 1e30)))
        return jnp.where(jnp.isfinite(limit), limit, (1 + side) / 2)

    def _raw(self, x: Array) -> Array:
        return real(traced_once(self.cdf, jnp.asarray(x)))

    def _cdf(self, x: Array) -> Array:
        start, mass = self._range()
        return (self._raw(x) - start) / mass

    def _quantile(self, below: Array, above: Array) -> Array:
        start, mass = self._range()
        level = lax.stop_gradient(start + below * mass)

        def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            left, right = bracket
            middle = (left >> 1) + (right >> 1) + (left & right & 1)
            x = _from_rank(middle)
            value = lax.stop_gradient(self._raw(x))
            # A formula may overflow far out, where the side is all that matters.
            reached = jnp.where(jnp.isnan(value), x > 0, value >= level)
            return jnp.where(reached, left, middle + 1), jnp.where(reached, middle, right)

        info = np.finfo(real_dtype())
        ends = jnp.clip(jnp.stack([self.box.low, self.box.high]), info.min, info.max)
        bracket = tuple(_rank(lax.stop_gradient(ends)))
        x = _from_rank(repeat(info.bits, halve, bracket)[1])
        x = jnp.where(jnp.abs(x) < tiny(), 0.0, x)
        is_atom = lax.stop_gradient(self.log_density(x)) == np.inf
        over_slope = lambda line, rise: rise * jnp.where(is_atom, 0.0, divide(1.0, line(real(1))))
        return lax.custom_root(lambda x: self._cdf(x) - below, x, lambda _, x: x, over_slope)

    def log_density(self, x: Float[Array, ""]) -> Float[Array, ""]:
        inside = self.box.contains(x)
        x = jnp.where(inside, x, lax.stop_gradient(self.box.map(real(0.4))))
        here, density = jax.jvp(self._cdf, (x,), (jnp.ones_like(x),))
        jump = here - jnp.where(x > self.box.low, self._cdf(_previous(x)), 0.0)
        is_atom = jump > 16 * (epsilon() + jnp.abs(density) * (x - _previous(x)))
        log_mass = log_abs(jnp.where(is_atom, jump, jnp.maximum(density, 0)))
        log_density = with_derivative_of(jnp.where(is_atom, jnp.inf, log_mass), log_mass)
        return jnp.where(inside, log_density, -jnp.inf)


def _previous(x: Array) -> Array:
    """The next float down, skipping subnormal numbers, which some hardware takes for zero."""
    return x - lax.stop_gradient(jnp.maximum(jnp.abs(x) * (0.6 * epsilon()), tiny()))


def _flip_negatives(bits: Array) -> Array:
    return jnp.where(bits < 0, bits ^ np.iinfo(bits.dtype).max, bits)


def _rank(x: Array) -> Array:
    """An integer in the same order as the floats. Bisecting it is exact at every scale."""
    return _flip_negatives(lax.bitcast_convert_type(x, f"int{np.finfo(x.dtype).bits}"))


def _from_rank(rank: Array) -> Array:
    return lax.bitcast_convert_type(_flip_negatives(rank), real_dtype())
