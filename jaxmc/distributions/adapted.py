import enum
import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .._normal import normal_cdf, normal_quantile
from .._numerics import fast_log, frozen, open_unit, real, sum_axes
from .discrete import look_up
from .gaussians import Gaussians, squared_lengths
from .spline import Spline
from .vegas import AbstractReweighted

# Each Gaussian of a mixture has a wider twin, since a peak's tails are seldom as light as its own.
_WIDTH_SHARES = (0.8, 0.2)


def _widening(dim: int) -> float:
    return 1 + 1.5 / math.sqrt(dim)


class Family(enum.IntEnum):
    """The candidates of `adapt`. Saved files hold these numbers."""

    plain = 0  # the base itself
    separable = 1  # a spline on each axis
    correlated = 2  # a spline on each principal axis of one Gaussian
    mixture = 3  # several Gaussians, one of them the base


class Adapted(AbstractReweighted):
    """The proposal that `adapt` returns. Its family is a value, so that it can be chosen in `jit`.

    The Gaussians live in probit space, where the base is a standard normal whatever its support.
    """

    family: Int[Array, ""]
    spline: Spline
    gaussian: Gaussians
    mixture: Gaussians
    shares: Float[Array, " components"]

    def _uses_spline(self) -> Array:
        return (self.family == Family.separable.value) | (self.family == Family.correlated.value)

    def _draw_relative(self, u: Float[Array, "dim n"]) -> tuple[Array, Float[Array, " n"]]:
        base, gaussian, mixture, shares = frozen(
            (self.base, self.gaussian, self.mixture, self.shares)
        )
        v, log_ratio = lax.cond(
            self._uses_spline(), lambda: self.spline.draw(u), lambda: (u, 0 * u[0])
        )

        def correlated() -> tuple[Array, Array]:
            noise = normal_quantile(v)[None]
            z = gaussian.colour(noise)[0]
            return z, log_ratio + gaussian.log_ratios(z, noise)[0]

        def mixed() -> tuple[Array, Array]:
            # The first number picks the component and its width, and what is left is used again.
            entry, rest = look_up(jnp.outer(shares, real(_WIDTH_SHARES)).ravel(), v[0])
            noise = normal_quantile(jnp.where(jnp.arange(len(v))[:, None] == 0, rest[None], v))
            noise *= jnp.where(entry % 2 == 1, _widening(len(v)), 1.0)[None]
            chosen = jnp.arange(len(shares), dtype=entry.dtype)[:, None] == entry[None] // 2
            z = mixture.colour_chosen(chosen, noise)
            return z, self._mixture_log_ratio(z)

        def through_probit() -> tuple[Array, Array]:
            z, log_ratio = lax.cond(self.family == Family.mixture.value, mixed, correlated)
            return base._map_normal_chunk(z), log_ratio

        directly = lambda: (base._map_chunk(v), log_ratio)
        return lax.cond(self.family >= Family.correlated.value, through_probit, directly)

    def _mixture_log_ratio(self, z: Float[Array, "dim n"]) -> Float[Array, " n"]:
        mixture, shares = frozen((self.mixture, self.shares))
        distances, widening = squared_lengths(mixture.whiten(z)), _widening(len(z))
        log_peaks = (jnp.log(shares) - mixture.log_det)[:, None]
        narrow = log_peaks + math.log(_WIDTH_SHARES[0]) - distances / 2
        wide = log_peaks + math.log(_WIDTH_SHARES[1]) - len(z) * math.log(widening)
        wide -= distances / (2 * widening**2)
        top = lax.stop_gradient(jnp.maximum(narrow, wide).max(axis=0))
        total = sum_axes(jnp.exp(narrow - top[None]) + jnp.exp(wide - top[None]))
        return top + fast_log(total) + sum_axes(z * z) / 2

    def _log_ratio_in_probit(self, z: Float[Array, "dim n"]) -> Float[Array, " n"]:
        gaussian = frozen(self.gaussian)
        noise, rotated = gaussian.whiten(z), self.family == Family.correlated.value
        _, log_ratio = self.spline.inverse(open_unit(normal_cdf(jnp.where(rotated, noise[0], z))))
        log_ratio = jnp.where(self._uses_spline(), log_ratio, 0.0)
        log_ratio += jnp.where(rotated, gaussian.log_ratios(z, noise)[0], 0.0)
        return jnp.where(self.family == Family.mixture.value, self._mixture_log_ratio(z), log_ratio)

    def _log_ratio(self, x: Float[Array, "*point"]) -> Float[Array, ""]:
        return self._log_ratio_in_probit(frozen(self.base)._unmap_normal(x).reshape(-1, 1))[0]
