"""Densities that fall exponentially: in x, in log x for a power law, or in x² for Rayleigh's."""

from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._core.arrays import on_host, to_host, xp
from .._core.checks import as_positive, as_real, broadcast_shape, require
from .._core.numerics import fast_log1p, log_abs, none_positive, tiny
from ..domains import Box
from .base import AbstractSeparable, minus_log_above
from .fitting import Points, Weights, bisect, weighted_mean
from .parameters import REACH, Positive, Rate
from .uniform import AbstractOnBox, require_box, require_fits


class _Decay:
    """The density proportional to exp(-rate y) between `low` and `high`, one of them finite.

    Distances run from the end with the most mass, so that nothing overflows.
    """

    def __init__(self, rate: Array, low: Array, high: Array, finite: bool = False):
        self.bounded = finite or ~jnp.isinf(low) & ~jnp.isinf(high)
        self.width = jnp.where(self.bounded, high - low, 1.0)
        self.gentle = self.bounded & (jnp.abs(rate * self.width) < 0.1)
        self.mirrored = (rate < 0) & ~self.gentle
        self.edge = jnp.where(self.mirrored, high, low)
        self.sign = jnp.where(self.mirrored, -1.0, 1.0).astype(rate.dtype)
        self.rate = rate
        # Below this the density is flat to every digit, and the formulas would divide by zero.
        flat = jnp.abs(rate * self.width) < 1e-18
        self.slope = jnp.where(flat & self.bounded, 1e-18 / self.width, self.sign * rate)
        self.mass = jnp.where(self.bounded, -jnp.expm1(-self.slope * self.width), 1.0)

    def quantile(self, below: Array, above: Array) -> Array:
        near = jnp.where(self.mirrored, above, below)
        log_left = fast_log1p(jnp.maximum(-near * self.mass, jnp.finfo(near.dtype).epsneg - 1))
        return self.edge - (self.sign / self.slope) * log_left

    def cdf(self, y: Array) -> Array:
        near = -jnp.expm1(-self.slope * self.sign * (y - self.edge)) / self.mass
        return jnp.where(self.mirrored, 1 - near, near)

    def log_density(self, y: Array) -> Array:
        t = jnp.where(self.gentle, self.rate * self.width, 0.0)
        series = t / 2 - t**2 / 24 + t**4 / 2880 - t**6 / 181440 + t**8 / 9676800
        slope, mass = (jnp.where(self.gentle, 1.0, part) for part in (self.slope, self.mass))
        log_peak = jnp.where(self.gentle, series - jnp.log(self.width), jnp.log(slope / mass))
        return log_peak.sum() - (self.rate * (y - self.edge)).sum()


def _decays_at_infinity(rate: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    return (np.isfinite(high) | (rate > 0)) & (np.isfinite(low) | (rate < 0))


def _rate_parameter(rate: Array, low: Array, high: Array, message: str) -> Rate:
    """A rate that decays, and keeps its sign, wherever a side is infinite."""
    sides = [xp.broadcast_to(rate, low.shape), low, high]
    require(sides, lambda v: _decays_at_infinity(*v), message)
    return Rate(rate, 1 / (high - low))


def _most_likely_rate(family: "TruncatedExponential | PowerLaw", mean: Array) -> Array:
    """The log likelihood is linear in what decays, so its `mean` is a sufficient statistic."""
    moved = lambda free: eqx.tree_at(lambda q: q._rate.free, family, free)
    score = jax.grad(lambda free: moved(free)._decay().log_density(mean))
    reach = jnp.full_like(family._rate.free, REACH)
    return moved(bisect(score, (-reach, reach)))._rate.value


class TruncatedExponential(AbstractOnBox):
    """The density proportional to exp(-rate · x) on a box.

    Args:
        rate: One value for all axes, or one for each. It may be zero or negative, as long as the
            density decays on any infinite side.
        box: The support.
    """

    _rate: Rate
    box: Box

    def __init__(self, rate: ArrayLike | list, box: Box):
        require_box(box)
        rate = as_real("rate", rate)
        require_fits(box, rate=rate)
        message = "`rate` must make the density decay on each infinite side of `box`"
        self._rate = _rate_parameter(rate, to_host(box).low, to_host(box).high, message)
        self.box = box

    @property
    def rate(self) -> Float[Array, "..."]:
        return self._rate.value

    def _decay(self) -> _Decay:
        rate = jnp.broadcast_to(self.rate, self.shape)
        return _Decay(rate, self.box.low, self.box.high, self.box.bounded)

    def refit(self, points: Points, weights: Weights) -> Self:
        return type(self)(_most_likely_rate(self, weighted_mean(points, weights)), self.box)

    def _quantile(self, below: Array, above: Array) -> Array:
        return self.box.inside(self._decay().quantile(below, above))

    def _cdf(self, x: Array) -> Array:
        return self._decay().cdf(x)

    def _log_density_inside(self, x: Float[Array, "*point"]) -> Float[Array, ""]:
        return self._decay().log_density(x)


class PowerLaw(AbstractOnBox):
    """The density proportional to x^exponent on a box with no negative side.

    Args:
        exponent: One value for all axes, or one for each. It must exceed -1 if the box starts at
            zero, and be below -1 if the box has no end.
        box: The support.
    """

    _rate: Rate  # of the decay in log x: -(exponent + 1)
    box: Box

    def __init__(self, exponent: ArrayLike | list, box: Box):
        require_box(box)
        low, high = to_host(box).low, to_host(box).high
        require(low, lambda low: low >= 0, "A power law needs a `box` with no negative side")
        exponent = as_real("exponent", exponent)
        require_fits(box, exponent=exponent)
        message = "`exponent` must be above -1 if `box` starts at 0, and below -1 if it has no end"
        self._rate = _rate_parameter(-1 - exponent, log_abs(low), log_abs(high), message)
        self.box = box

    @property
    @on_host
    def exponent(self) -> Float[Array, "..."]:
        return -1 - self._rate.value

    def _decay(self) -> _Decay:
        rate = jnp.broadcast_to(self._rate.value, self.shape)
        return _Decay(rate, log_abs(self.box.low), log_abs(self.box.high))

    def refit(self, points: Points, weights: Weights) -> Self:
        mean_log = weighted_mean(jnp.log(jnp.maximum(points, tiny())), weights)
        return type(self)(-1 - _most_likely_rate(self, mean_log), self.box)

    def _quantile(self, below: Array, above: Array) -> Array:
        decay = self._decay()
        near, far = jnp.where(decay.mirrored, jnp.stack([above, below]), jnp.stack([below, above]))
        endless = decay.edge + decay.sign / decay.slope * minus_log_above(near, far)
        log_x = jnp.where(decay.bounded, decay.quantile(below, above), endless)
        return self.box.inside(jnp.exp(jnp.minimum(log_x, -np.log(tiny()).item())))

    def _cdf(self, x: Array) -> Array:
        return self._decay().cdf(jnp.log(jnp.maximum(x, tiny())))

    def _log_density_inside(self, x: Float[Array, "*point"]) -> Float[Array, ""]:
        log_x = jnp.log(jnp.maximum(x, tiny()))
        return self._decay().log_density(log_x) - log_x.sum()


class Exponential(AbstractSeparable):
    """The density rate · exp(-rate · x) for x ≥ 0. Points have the shape of `rate`."""

    _rate: Positive

    def __init__(self, rate: ArrayLike | list):
        rate = as_positive("rate", rate)
        broadcast_shape(rate=rate.shape)
        self._rate = Positive(rate)

    @property
    def rate(self) -> Float[Array, "..."]:
        return self._rate.value

    @property
    def shape(self) -> tuple[int, ...]:
        return self._rate.free.shape

    @property
    def _lower_end(self) -> float:
        return 0.0

    def refit(self, points: Points, weights: Weights) -> Self:
        return type(self)(1 / weighted_mean(points, weights))

    def _quantile(self, below: Array, above: Array) -> Array:
        return minus_log_above(below, above) / self.rate

    def _cdf(self, x: Array) -> Array:
        return -jnp.expm1(-self.rate * x)

    def log_density(self, x: Float[Array, "*point"]) -> Float[Array, ""]:
        return jnp.where(none_positive(-x), (jnp.log(self.rate) - self.rate * x).sum(), -jnp.inf)


class Rayleigh(AbstractSeparable):
    """The density (x / scale²) exp(-x² / (2 scale²)) for x ≥ 0."""

    _scale: Positive

    def __init__(self, scale: ArrayLike | list):
        scale = as_positive("scale", scale)
        broadcast_shape(scale=scale.shape)
        self._scale = Positive(scale)

    @property
    def scale(self) -> Float[Array, "..."]:
        return self._scale.value

    @property
    def shape(self) -> tuple[int, ...]:
        return self._scale.free.shape

    @property
    def _lower_end(self) -> float:
        return 0.0

    def refit(self, points: Points, weights: Weights) -> Self:
        return type(self)(
            self.scale * jnp.sqrt(weighted_mean((points / self.scale[None]) ** 2, weights) / 2)
        )

    def _quantile(self, below: Array, above: Array) -> Array:
        return self.scale * jnp.sqrt(2 * minus_log_above(below, above))

    def _cdf(self, x: Array) -> Array:
        return -jnp.expm1(-((x / self.scale) ** 2) / 2)

    def log_density(self, x: Float[Array, "*point"]) -> Float[Array, ""]:
        z = x / self.scale
        inside = (log_abs(z) - z * z / 2 - jnp.log(self.scale)).sum()
        return jnp.where(none_positive(-x), inside, -jnp.inf)
