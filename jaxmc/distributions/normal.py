"""Normal distributions: with independent axes, with a full covariance, and cut to a box."""

import abc
import math
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erf, erfinv, log_ndtr
from jaxtyping import Array, ArrayLike, Float

from .._core.arrays import cond, linalg, on_host, repeat, xp
from .._core.checks import as_real, require
from .._core.linalg import inverse_lower
from .._core.normal import normal_cdf, normal_quantile, normal_score
from .._core.numerics import LOG_2PI, matmul, open_unit, real
from ..domains import Box
from .base import AbstractDistribution, Traits, as_columns, over_points
from .fitting import Points, Weights, bisect_profile, mean_and_variance, pooled
from .gaussians import Gaussians
from .parameters import AbstractLocationScale, Location, Positive
from .uniform import AbstractOnBox, require_box, require_fits
from .weights import effective_size

_REWEIGHTINGS = 4  # axes that share a location count by their precisions, which depend on it
_POINTS_FOR_AN_AXIS = 4  # with fewer, a sample's covariance is nearly singular


class AbstractGaussian(AbstractDistribution):
    """An affine image of standard normal numbers."""

    _declares_ends: ClassVar[bool] = True

    @abc.abstractmethod
    def _colour(self, z: Float[Array, "*point"]) -> Float[Array, "*point"]: ...

    @abc.abstractmethod
    def _whiten(self, x: Float[Array, "*point"]) -> Float[Array, "*point"]: ...

    def map(self, u: Float[Array, "*point"]) -> Float[Array, "*point"]:
        return self._colour(normal_quantile(u))

    @property
    def traits(self) -> Traits:
        return Traits(invertible=True, fills_support=True, continuous=True, gaussian_base=True)

    def map_chunk(self, u: Float[Array, "dim n"], normal: bool = False) -> Array:
        z = u if normal else normal_quantile(u)
        if isinstance(self, Normal):
            return as_columns(self, self.shape)._colour(z).reshape(*self.shape, -1)
        return over_points(self._colour)(z)

    def unmap_point(self, x: Float[Array, "*point"], normal: bool = False) -> Array:
        return self._whiten(x) if normal else open_unit(normal_cdf(self._whiten(x)))


class Normal(AbstractLocationScale, AbstractGaussian):
    """Independent normal axes. Points have the shape that `loc` and `scale` broadcast to."""

    def __init__(self, loc: ArrayLike | list, scale: ArrayLike | list):
        self._place(loc, scale)

    @property
    def shape(self) -> tuple[int, ...]:
        return self._broadcast_shape

    def log_density(self, x: Float[Array, "*point"]) -> Float[Array, ""]:
        log_norm = jnp.broadcast_to(jnp.log(self.scale) + LOG_2PI / 2, self.shape).sum()
        return -(self._whiten(x) ** 2).sum() / 2 - log_norm

    def refit(self, points: Points, weights: Weights) -> Self:
        mean, variance = mean_and_variance(points, weights)
        about = lambda loc: pooled(variance + (mean - loc) ** 2, self.scale)
        loc = pooled(mean, self.loc)
        for _ in range(_REWEIGHTINGS * (loc.size < mean.size)):
            loc = pooled(mean / about(loc), loc) / pooled(jnp.ones_like(mean) / about(loc), loc)
        return type(self)(loc, jnp.sqrt(about(loc)))

    def _colour(self, z: Float[Array, "*point"]) -> Float[Array, "*point"]:
        return self.loc + self.scale * z

    def _whiten(self, x: Float[Array, "*point"]) -> Float[Array, "*point"]:
        return (x - self.loc) / self.scale


class MultivariateNormal(AbstractGaussian):
    """A normal distribution with a full covariance matrix."""

    _mean: Location
    _diagonal: Positive  # of the Cholesky factor
    _shear: Location  # the factor's lower triangle

    def __init__(self, mean: ArrayLike | list, cov: ArrayLike | list):
        mean, cov = as_real("mean", mean), as_real("cov", cov)
        if cov.ndim != 2 or cov.shape[0] != cov.shape[1] or mean.shape not in ((), cov.shape[:1]):
            raise ValueError(
                f"`mean` and `cov` must have shapes (d,) and (d, d), not {mean.shape} and "
                f"{cov.shape}."
            )
        require(cov, _is_covariance, "`cov` must be symmetric and positive definite")
        factor, spread = linalg.cholesky(cov), xp.sqrt(xp.diag(cov))
        self._mean = Location(xp.broadcast_to(mean, spread.shape), spread)
        self._diagonal = Positive(xp.diag(factor))
        self._shear = Location(xp.tril(factor, -1), spread[:, None] / math.sqrt(len(spread)))

    @property
    def mean(self) -> Float[Array, " dim"]:
        return self._mean.value

    @property
    @on_host
    def cov(self) -> Float[Array, "dim dim"]:
        return matmul(self._factor(), self._factor().T)

    @property
    def shape(self) -> tuple[int, ...]:
        return self._mean.free.shape

    def _factor(self) -> Float[Array, "dim dim"]:
        return xp.tril(self._shear.value, -1) + xp.diag(self._diagonal.value)

    def log_density(self, x: Float[Array, " dim"]) -> Float[Array, ""]:
        log_norm = (jnp.log(self._diagonal.value) + LOG_2PI / 2).sum()
        return -(self._whiten(x) ** 2).sum() / 2 - log_norm

    def refit(self, points: Points, weights: Weights) -> Self:
        factor, size = self._factor(), effective_size(weights)
        old = Gaussians(self.mean[None], factor[None], inverse_lower(factor)[None], real([0]))
        shrinkage = jnp.maximum(1 - size / (_POINTS_FOR_AN_AXIS * len(factor)), 0)
        new = old.refit(points.T, weights[None], guess=0.0, momentum=0.0, shrinkage=shrinkage)
        return type(self)(new.mean[0], matmul(new.factor[0], new.factor[0].T))

    def _colour(self, z: Float[Array, " dim"]) -> Float[Array, " dim"]:
        return self.mean + matmul(self._factor(), z)

    def _whiten(self, x: Float[Array, " dim"]) -> Float[Array, " dim"]:
        # One inverse for the whole chunk is far faster than a solve for each point.
        return matmul(inverse_lower(self._factor()), x - self.mean)


def _is_covariance(cov: np.ndarray) -> bool:
    if (np.diag(cov) <= 0).any():
        return False
    spread = np.sqrt(np.diag(cov).astype(float))
    correlation = cov / np.outer(spread, spread)
    symmetric = np.allclose(correlation, correlation.T, atol=1e-5)
    return symmetric and np.linalg.eigvalsh(correlation).min() > 0


@on_host
def box_muller(u: ArrayLike) -> Float[Array, "... even"]:
    """Independent standard normal numbers from as many uniform ones in (0, 1).

    Neighbours along the last axis, whose length must be even, give a radius and an angle.

    Examples:
        >>> import numpy as np, jaxmc
        >>> z = jaxmc.box_muller([np.exp(-2), 1 / 8])  # a radius of 2, at 45 degrees
        >>> print(f"{z[0]:.3f} {z[1]:.3f}")
        1.414 1.414
    """
    u = real(u)
    if u.ndim == 0 or u.shape[-1] % 2:
        raise ValueError(f"The last axis of `u` must have an even length, but it is {u.shape}.")
    radius, angle = xp.sqrt(-2 * xp.log(open_unit(u[..., ::2]))), 2 * math.pi * u[..., 1::2]
    return xp.stack([radius * xp.cos(angle), radius * xp.sin(angle)], axis=-1).reshape(u.shape)


# Cut to a box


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
