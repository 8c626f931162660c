import math

import jax.numpy as jnp
from jax import lax
from jax.scipy.special import gammainc, gammaincc, gammaln
from jaxtyping import Array, ArrayLike, Float

from .._arrays import repeat
from .._checks import as_positive, common_shape
from .._normal import normal_score
from .._numerics import none_positive, tiny, with_derivative_of
from .base import AbstractSeparable
from .parameters import Positive


class Gamma(AbstractSeparable):
    """The density proportional to x^(concentration - 1) exp(-rate · x) for x ≥ 0.

    Its quantile is found by iteration, so it samples more slowly than the others.
    """

    _concentration: Positive
    _rate: Positive

    def __init__(self, concentration: ArrayLike | list, rate: ArrayLike | list):
        concentration, rate = as_positive("concentration", concentration), as_positive("rate", rate)
        common_shape(concentration=concentration.shape, rate=rate.shape)
        self._concentration, self._rate = Positive(concentration), Positive(rate)

    @property
    def concentration(self) -> Float[Array, "..."]:
        return self._concentration.value

    @property
    def rate(self) -> Float[Array, "..."]:
        return self._rate.value

    @property
    def shape(self) -> tuple[int, ...]:
        return self._concentration.free.shape or self._rate.free.shape

    def _quantile(self, below: Array, above: Array) -> Array:
        a = jnp.broadcast_to(self.concentration, self.shape)
        log_x = _log_quantile(*lax.stop_gradient((a, below, above)))
        # Implicit differentiation of P(a, x) = below.
        slope = lax.stop_gradient(jnp.exp(_log_slope(a, log_x)))
        log_x = with_derivative_of(log_x, (below - gammainc(a, jnp.exp(log_x))) / slope)
        return jnp.maximum(jnp.exp(log_x) / self.rate, tiny())

    def _cdf(self, x: Array) -> Array:
        return gammainc(self.concentration, self.rate * jnp.maximum(x, 0))

    def log_density(self, x: Float[Array, "*point"]) -> Float[Array, ""]:
        log_x = jnp.log(jnp.maximum(x, tiny()))
        inside = _log_slope(self.concentration, log_x + jnp.log(self.rate)) - log_x
        return jnp.where(none_positive(-x), inside.sum(), -jnp.inf)


def _log_slope(a: Array, log_x: Array) -> Array:
    """The log density of log x, at rate 1."""
    return a * log_x - jnp.exp(log_x) - gammaln(a)


def _log_quantile(a: Array, below: Array, above: Array) -> Array:
    """Newton's method on the log of the nearer tail. That is concave in log x, so it converges."""
    lower = below < above
    target = jnp.log(jnp.minimum(below, above))
    least = math.log(tiny()) + 1

    def step(_: int, log_x: Array) -> Array:
        x = jnp.exp(log_x)
        log_tail = jnp.log(jnp.maximum(jnp.where(lower, gammainc(a, x), gammaincc(a, x)), tiny()))
        move = (target - log_tail) * jnp.exp(jnp.minimum(log_tail - _log_slope(a, log_x), 30))
        return jnp.maximum(log_x + jnp.clip(jnp.where(lower, move, -move), -2, 1), least)

    # The larger of the series for small x and the Wilson-Hilferty approximation.
    small = (jnp.log(below) + gammaln(a + 1)) / a
    root = 1 - 1 / (9 * a) + normal_score(below, above) / (3 * jnp.sqrt(a))
    start = jnp.maximum(small, jnp.log(a) + 3 * jnp.log(jnp.maximum(root, tiny())))
    return repeat(4 if a.dtype == jnp.float32 else 6, step, jnp.maximum(start, least))
