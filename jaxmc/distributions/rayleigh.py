from typing import Self

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._core.checks import as_positive, broadcast_shape
from .._core.numerics import log_abs, none_positive
from .base import AbstractSeparable, minus_log_above
from .fitting import Points, Weights, weighted_mean
from .parameters import Positive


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
