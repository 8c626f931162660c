"""The gamma distribution, whose quantile and its derivative are found numerically."""

import math
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import digamma, gammainc, gammaincc, gammaln
from jaxtyping import Array, ArrayLike, Float

from .._core.arrays import repeat
from .._core.checks import as_positive, broadcast_shape, of_rank
from .._core.normal import normal_score
from .._core.numerics import frozen, none_positive, real, tiny, with_derivative_of
from .base import AbstractSeparable
from .fitting import Points, Weights, bisect_profile, pooled, weighted_mean
from .parameters import Positive

_LOG_CONCENTRATIONS = (-8.0, 14.0)  # between which a fit is sought


class Gamma(AbstractSeparable):
    """The density proportional to x^(concentration - 1) exp(-rate · x) for x ≥ 0.

    Its quantile is found by iteration, so it samples more slowly than the others.
    """

    _concentration: Positive
    _rate: Positive

    def __init__(self, concentration: ArrayLike | list, rate: ArrayLike | list):
        concentration, rate = as_positive("concentration", concentration), as_positive("rate", rate)
        shape = broadcast_shape(concentration=concentration.shape, rate=rate.shape)
        self._concentration = Positive(of_rank(concentration, shape))
        self._rate = Positive(of_rank(rate, shape))

    @property
    def concentration(self) -> Float[Array, "..."]:
        return self._concentration.value

    @property
    def rate(self) -> Float[Array, "..."]:
        return self._rate.value

    @property
    def shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(self._concentration.free.shape, self._rate.free.shape)

    @property
    def _lower_end(self) -> float:
        return 0.0

    def refit(self, points: Points, weights: Weights) -> Self:
        mean = weighted_mean(points, weights)
        mean_log = weighted_mean(jnp.log(jnp.maximum(points, tiny())), weights)

        def score(log_a: Array, log_rate: Array) -> tuple[Array, Array]:
            in_a = log_rate + mean_log - digamma(jnp.exp(log_a))
            in_rate = jnp.exp(log_a - log_rate) - mean
            return pooled(in_a, log_a), pooled(in_rate, log_rate)

        low, high = (jnp.full_like(self.concentration, end) for end in _LOG_CONCENTRATIONS)
        log_mean = jnp.log(pooled(mean, self.rate))
        rates = _LOG_CONCENTRATIONS[0] - log_mean, _LOG_CONCENTRATIONS[1] - log_mean
        return type(self)(*map(jnp.exp, bisect_profile(score, (low, high), rates)))

    def _quantile(self, below: Array, above: Array) -> Array:
        log_x = log_quantile(*jnp.broadcast_arrays(self.concentration, below, above))
        return jnp.maximum(jnp.exp(log_x) / self.rate, tiny())

    def _cdf(self, x: Array) -> Array:
        return gammainc(self.concentration, self.rate * jnp.maximum(x, 0))

    def log_density(self, x: Float[Array, "*point"]) -> Float[Array, ""]:
        log_x = jnp.log(jnp.maximum(x, tiny()))
        inside = _log_density_of_log(self.concentration, log_x + jnp.log(self.rate)) - log_x
        return jnp.where(none_positive(-x), inside.sum(), -jnp.inf)


def _log_density_of_log(a: Array, log_x: Array) -> Array:
    """The log density of log x, at rate 1."""
    return a * log_x - jnp.exp(log_x) - gammaln(a)


@jax.custom_jvp
def log_quantile(a: Array, below: Array, above: Array) -> Array:
    """Newton's method on the log of the nearer tail. That is concave in log x, so it converges."""
    lower = below < above
    target = jnp.log(jnp.minimum(below, above))
    least = math.log(tiny()) + 1

    def step(_: int, log_x: Array) -> Array:
        x = jnp.exp(log_x)
        tail = jnp.where(lower, gammainc(a, x), gammaincc(a, x))
        log_density = _log_density_of_log(a, log_x)
        # Where the tail underflows, it is about the density over the slope of its logarithm.
        log_tail = jnp.where(tail > tiny(), jnp.log(tail), log_density - jnp.log(jnp.abs(x - a)))
        move = (target - log_tail) * jnp.exp(jnp.minimum(log_tail - log_density, 30))
        return jnp.maximum(log_x + jnp.clip(jnp.where(lower, move, -move), -2, 1), least)

    # The larger of the series for small x and the Wilson-Hilferty approximation.
    small = (jnp.log(below) + gammaln(a + 1)) / a
    root = 1 - 1 / (9 * a) + normal_score(below, above) / (3 * jnp.sqrt(a))
    start = jnp.maximum(small, jnp.log(a) + 3 * jnp.log(jnp.maximum(root, tiny())))
    # For a < 1 both are poor in the upper tail, which is about x^(a - 1) exp(-x) / Γ(a).
    depth = -jnp.log(above) - gammaln(a)
    far = jnp.log(jnp.maximum(depth - (1 - a) * jnp.log(jnp.maximum(depth, 1)), tiny()))
    start = jnp.where((a < 1) & (depth > 1), far, start)
    return repeat(4 if a.dtype == jnp.float32 else 6, step, jnp.maximum(start, least))


@log_quantile.defjvp
def _log_quantile_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """Implicit differentiation of P(a, x) = below (Figurnov, Mohamed and Mnih, 2018)."""
    (a, *_), (d_a, d_below, _), log_x = primals, tangents, log_quantile(*primals)
    inverse_density = jnp.exp(-_log_density_of_log(a, log_x))
    exact = -lax.igamma_grad_a(*frozen((a, jnp.exp(log_x)))) * inverse_density
    # JAX has no derivative of that.
    return log_x, with_derivative_of(exact, _drift(a, log_x)) * d_a + inverse_density * d_below


def _drift(a: Array, log_x: Array) -> Array:
    """The derivative of log x in a, as an integral over the tail that lies away from the mean.

    The rule is the double-exponential one of Takahasi and Mori (1974).
    """
    t = np.linspace(-4, 4, 97)
    nodes, weights = np.exp(t - np.exp(-t)), (t[1] - t[0]) * (1 + np.exp(-t))
    column = lambda row: real(row).reshape(-1, *(1,) * a.ndim)
    offset, x = log_x - digamma(a), jnp.exp(log_x)
    is_above = x > a
    reach = frozen(1 / (jnp.abs(x - a) + jnp.minimum(a, jnp.sqrt(a))))
    steps = jnp.where(is_above, reach, -reach)[None] * column(nodes)
    ratios = jnp.exp(a[None] * steps - x[None] * jnp.expm1(jnp.minimum(steps, 30)))
    return ((offset[None] + steps) * ratios * steps * column(weights)).sum(axis=0)
