import math
from typing import Self

import jax
import jax.numpy as jnp
from jax.scipy.special import erf, erfinv, log_ndtr
from jaxtyping import Array, ArrayLike, Float

from .._core.arrays import cond, repeat
from .._core.normal import normal_cdf, normal_score
from .._core.numerics import LOG_2PI
from ..domains import Box
from .fitting import Points, Weights, bisect_profile, mean_and_variance, pooled
from .parameters import AbstractLocationScale
from .uniform import AbstractOnBox, require_box, require_fits

_ROOT_2 = math.sqrt(2)
_ENDLESS = 40.0  # standard deviations beyond which no mass is left in any precision
_WIDEST = 6.0  # times a sample's spread: on flat or exponential points the best scale is infinite


class TruncatedNormal(AbstractLocationScale, AbstractOnBox):
    """Independent normal axes, cut to a box. `loc` may lie outside it.

    Args:
        loc: The centre before truncation: one value for all axes, or one for each.
        scale: The standard deviation before truncation, for all axes or for each.
        box: The support. Sides may be infinite.
    """

    box: Box

    def __init__(self, loc: ArrayLike | list, scale: ArrayLike | list, box: Box):
        require_box(box)
        self._place(loc, scale)
        require_fits(box, loc=self._loc.free, scale=self._scale.free)
        self.box = box

    def refit(self, points: Points, weights: Weights) -> Self:
        mean, variance = mean_and_variance(points, weights)
        # The log density is quadratic, so two points with these moments stand for the sample.
        pair = jnp.stack([mean - jnp.sqrt(variance), mean + jnp.sqrt(variance)])

        def log_likelihood(log_scale: Array, loc: Array) -> Array:
            return jax.vmap(TruncatedNormal(loc, jnp.exp(log_scale), self.box)._log_density_inside)(
                pair
            ).sum()

        centre = pooled(mean, self.loc)
        spread = lambda like: jnp.sqrt(pooled(variance + (mean - centre) ** 2, like))
        scales = jnp.log(spread(self.scale) / 2), jnp.log(spread(self.scale) * _WIDEST)
        reach = spread(self.loc) * (_WIDEST**2 + 4)
        score = jax.grad(log_likelihood, (0, 1))
        log_scale, loc = bisect_profile(score, scales, (centre - reach, centre + reach))
        return type(self)(loc, jnp.exp(log_scale), self.box)

    def _interval(self) -> tuple[Array, Array, Array]:
        """The ends in standard units, mirrored (sign -1) if need be to lie mostly below zero."""
        has_low, has_high, low, high = self.box.sides()
        a, b = (low - self.loc) / self.scale, (high - self.loc) / self.scale
        a, b = (
            jnp.where(has_low, a, jnp.minimum(b, 0) - _ENDLESS),
            jnp.where(has_high, b, jnp.maximum(a, 0) + _ENDLESS),
        )
        mirrored = a + b > 0
        sign = jnp.where(mirrored, -1.0, 1.0).astype(a.dtype)
        return jnp.where(mirrored, -b, a), jnp.where(mirrored, -a, b), sign

    def _log_density_inside(self, x: Float[Array, "*point"]) -> Float[Array, ""]:
        z = (x - self.loc) / self.scale
        return -(z * z).sum() / 2 - self._log_norms().sum()

    def _log_norms(self) -> Float[Array, "*point"]:
        a, b, _ = self._interval()
        return _log_mass(a, b) + jnp.log(self.scale) + LOG_2PI / 2

    def _cdf(self, x: Array) -> Array:
        a, b, sign = self._interval()
        z = jnp.clip(sign * (x - self.loc) / self.scale, a, b)
        share = jnp.exp(_log_mass(a, z) - _log_mass(a, b))
        return jnp.where(sign < 0, 1 - share, share)

    def _quantile(self, below: Array, above: Array) -> Array:
        a, b, sign = self._interval()
        below, above = jnp.where(sign < 0, above, below), jnp.where(sign < 0, below, above)
        z = _standard_quantile(a, b, below, above)
        return self.box.inside(self.loc + self.scale * sign * z)


@jax.custom_jvp
def _standard_quantile(a: Array, b: Array, below: Array, above: Array) -> Array:
    narrow, far = (a > -0.5), (b < -8)

    def usual() -> Array:
        mass = jnp.exp(_log_mass(a, b))
        return normal_score(normal_cdf(a) + below * mass, normal_cdf(-b) + above * mass)

    def careful() -> Array:
        central = _ROOT_2 * erfinv(above * erf(a / _ROOT_2) + below * erf(b / _ROOT_2))
        return jnp.where(narrow, central, jnp.where(far, _far(a, b, below, above), usual()))

    return cond((narrow | far).any(), careful, usual)


@_standard_quantile.defjvp
def _standard_quantile_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """Implicit differentiation of Φ(z) = above Φ(a) + below Φ(b)."""
    (a, b, below, above), (d_a, d_b, d_below, _) = primals, tangents
    z = _standard_quantile(*primals)
    pull = lambda end, share: share * jnp.exp((z * z - end * end) / 2)
    inverse_density = jnp.exp(_log_mass(a, b) + (z * z + LOG_2PI) / 2)
    return z, pull(a, above) * d_a + pull(b, below) * d_b + inverse_density * d_below


def _log_mass(a: Array, b: Array) -> Array:
    """log(Φ(b) - Φ(a)): by erf near the centre, and in logarithms in the lower tail."""
    central = b > -1
    by_erf = erf(jnp.where(central, b, 1.0) / _ROOT_2) - erf(jnp.where(central, a, 0.0) / _ROOT_2)
    log_a, log_b = log_ndtr(jnp.where(central, -2.0, a)), log_ndtr(jnp.where(central, -1.0, b))
    return jnp.where(central, jnp.log(by_erf / 2), log_b + jnp.log(-jnp.expm1(log_a - log_b)))


def _far(a: Array, b: Array, below: Array, above: Array) -> Array:
    """The quantile where Φ underflows. There log Φ is nearly -z²/2, which the iteration inverts."""
    target = jnp.logaddexp(log_ndtr(a) + jnp.log(above), log_ndtr(b) + jnp.log(below))
    step = lambda _, z: -jnp.sqrt(jnp.abs(z * z + 2 * (log_ndtr(z) - target)))
    return repeat(9, step, jnp.broadcast_to(jnp.minimum(b, -8.0), target.shape))
