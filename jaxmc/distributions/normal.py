import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, ArrayLike, Float

from .._checks import as_real, require
from .._normal import normal_cdf, normal_quantile
from .._numerics import LOG_2PI, matmul, open_unit, real
from .base import AbstractDistribution, as_columns
from .parameters import AbstractLocationScale, Location, Positive


class AbstractGaussian(AbstractDistribution):
    """An affine image of standard normal numbers."""

    def map(self, u: Float[Array, "*point"]) -> Float[Array, "*point"]:
        return self._map_normal(normal_quantile(u))

    def _map_chunk(self, u: Float[Array, "dim n"]) -> Float[Array, "*point n"]:
        return self._map_normal_chunk(normal_quantile(u))

    @property
    def _invertible(self) -> bool:
        return True

    @property
    def _fills_support(self) -> bool:
        return True

    def _unmap(self, x: Float[Array, "*point"]) -> Float[Array, "*point"]:
        return open_unit(normal_cdf(self._unmap_normal(x)))


class Normal(AbstractLocationScale, AbstractGaussian):
    """Independent normal axes. Points are vectors if `loc` or `scale` is one."""

    def __init__(self, loc: ArrayLike | list, scale: ArrayLike | list):
        self._place(loc, scale)

    @property
    def shape(self) -> tuple[int, ...]:
        return self._loc.free.shape or self._scale.free.shape

    def log_density(self, x: Float[Array, "*point"]) -> Float[Array, ""]:
        log_norm = jnp.broadcast_to(jnp.log(self.scale) + LOG_2PI / 2, self.shape).sum()
        return -(self._unmap_normal(x) ** 2).sum() / 2 - log_norm

    def _map_normal(self, z: Float[Array, "*point"]) -> Float[Array, "*point"]:
        return self.loc + self.scale * z

    def _map_normal_chunk(self, z: Float[Array, "dim n"]) -> Float[Array, "*point n"]:
        return as_columns(self)._map_normal(z).reshape(*self.shape, -1)

    def _unmap_normal(self, x: Float[Array, "*point"]) -> Float[Array, "*point"]:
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
        factor, spread = jnp.linalg.cholesky(cov), jnp.sqrt(jnp.diag(cov))
        self._mean = Location(jnp.broadcast_to(mean, spread.shape), spread)
        self._diagonal = Positive(jnp.diag(factor))
        self._shear = Location(jnp.tril(factor, -1), spread[:, None] / math.sqrt(len(spread)))

    @property
    def mean(self) -> Float[Array, " dim"]:
        return self._mean.value

    @property
    def cov(self) -> Float[Array, "dim dim"]:
        return matmul(self._factor(), self._factor().T)

    @property
    def shape(self) -> tuple[int, ...]:
        return self._mean.free.shape

    def _factor(self) -> Float[Array, "dim dim"]:
        return jnp.tril(self._shear.value, -1) + jnp.diag(self._diagonal.value)

    def log_density(self, x: Float[Array, " dim"]) -> Float[Array, ""]:
        log_norm = (jnp.log(self._diagonal.value) + LOG_2PI / 2).sum()
        return -(self._unmap_normal(x) ** 2).sum() / 2 - log_norm

    def _map_normal(self, z: Float[Array, " dim"]) -> Float[Array, " dim"]:
        return self.mean + matmul(self._factor(), z)

    def _unmap_normal(self, x: Float[Array, " dim"]) -> Float[Array, " dim"]:
        # One inverse for the whole chunk is far faster than a solve for each point.
        inverse = solve_triangular(self._factor(), jnp.eye(len(x)), lower=True)
        return matmul(inverse, x - self.mean)


def _is_covariance(cov: np.ndarray) -> bool:
    if (np.diag(cov) <= 0).any():
        return False
    spread = np.sqrt(np.diag(cov).astype(float))
    correlation = cov / np.outer(spread, spread)
    symmetric = np.allclose(correlation, correlation.T, atol=1e-5)
    return symmetric and np.linalg.eigvalsh(correlation).min() > 0


def box_muller(u: ArrayLike) -> Float[Array, "... even"]:
    """Independent standard normal numbers from as many uniform ones in (0, 1).

    Neighbours along the last axis, whose length must be even, give a radius and an angle.
    """
    u = real(u)
    if u.ndim == 0 or u.shape[-1] % 2:
        raise ValueError(f"The last axis of `u` must have an even length, but it is {u.shape}.")
    radius, angle = jnp.sqrt(-2 * lax.log(open_unit(u[..., ::2]))), 2 * math.pi * u[..., 1::2]
    return jnp.stack([radius * jnp.cos(angle), radius * jnp.sin(angle)], axis=-1).reshape(u.shape)
