import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from .._checks import as_count, as_real, common_shape, known
from .._normal import normal_tails
from .._numerics import Scaled, epsilon, none_positive, open_unit, tiny, with_derivative_of
from .base import AbstractDomain


class Box(AbstractDomain):
    """An interval, or a product of intervals.

    `Box(0, 2)` has scalar points; `Box(0, 1, dim=3)` and `Box([0, 0], [1, 2])` have vectors.
    Bounds may be infinite, traced or reversed. Each reversed axis changes the integral's sign.
    An infinite side is sampled with a tail like 1/x² and a scale of 1.

    Args:
        lower: One bound for all axes, or one for each.
        upper: Likewise.
        dim: The number of axes, if both bounds are scalars and points are vectors.
    """

    lower: Float[Array, "*point"]
    upper: Float[Array, "*point"]
    bounded: bool = eqx.field(static=True)  # known at trace time to be finite

    def __init__(self, lower: ArrayLike | list, upper: ArrayLike | list, dim: int | None = None):
        lower = as_real("lower", lower, infinite=True)
        upper = as_real("upper", upper, infinite=True)
        axes = {} if dim is None else {"dim": (as_count("dim", dim),)}
        shape = common_shape(lower=lower.shape, upper=upper.shape, **axes)
        with jax.ensure_compile_time_eval():
            self.lower, self.upper = jnp.broadcast_to(lower, shape), jnp.broadcast_to(upper, shape)
        bounds = known([self.lower, self.upper])
        self.bounded = bounds is not None and bool(np.isfinite(bounds).all())

    @property
    def shape(self) -> tuple[int, ...]:
        return self.lower.shape

    @property
    def low(self) -> Float[Array, "*point"]:
        return jnp.where(self.lower > self.upper, self.upper, self.lower)

    @property
    def high(self) -> Float[Array, "*point"]:
        return jnp.where(self.lower > self.upper, self.lower, self.upper)

    def sides(self) -> tuple[Array, Array, Array, Array]:
        """Whether each axis has a finite low end and high end, and those ends (0 if not)."""
        has_low, has_high = ~jnp.isinf(self.low), ~jnp.isinf(self.high)
        return has_low, has_high, jnp.where(has_low, self.low, 0), jnp.where(has_high, self.high, 0)

    def width(self) -> Float[Array, "*point"]:
        """Each axis's length, or 1 where that is zero or infinite."""
        has_low, has_high, low, high = self.sides()
        return jnp.where(has_low & has_high & (low != high), high - low, 1.0)

    def inside(self, x: Float[Array, "*point"]) -> Float[Array, "*point"]:
        """Move a point that rounding put on a face, where integrands are often singular."""
        _, _, low, high = lax.stop_gradient(self.sides())
        step_in = lambda end: jnp.minimum(
            jnp.abs(end) * (0.6 * epsilon()) + tiny(), (self.high - self.low) / 2
        )
        least, most = self.low + step_in(low), self.high - step_in(high)
        return with_derivative_of(jnp.clip(x, least, most), x)

    def map(self, u: Float[Array, "*point"]) -> Float[Array, "*point"]:
        if self.bounded:
            return self.inside(self.low + self.width() * u)
        return self._quantile(u, 1 - u)

    def map_normal(self, z: Float[Array, "*point"]) -> Float[Array, "*point"]:
        return self._quantile(*normal_tails(z))

    def _quantile(self, below: Array, above: Array) -> Array:
        has_low, has_high, low, high = self.sides()
        x = jnp.where(below < 0.5, low + self.width() * below, high - self.width() * above)
        if not self.bounded:
            right, left = below / above, above / below
            from_low = jnp.where(has_high, x, low + right)
            x = jnp.where(has_low, from_low, jnp.where(has_high, high - left, (right - left) / 2))
        return self.inside(x)

    def unmap(self, x: Float[Array, "*point"]) -> Float[Array, "*point"]:
        has_low, has_high, low, high = self.sides()
        u = (x - low) / self.width()
        if not self.bounded:
            right, left = jnp.abs(x - low), jnp.abs(high - x)
            tail = 1 / (1 + jnp.abs(x) + jnp.hypot(1.0, x))
            no_low = jnp.where(has_high, 1 / (1 + left), jnp.where(x < 0, tail, 1 - tail))
            u = jnp.where(has_low, jnp.where(has_high, u, right / (1 + right)), no_low)
        return open_unit(u)

    def log_distortion(self, x: Float[Array, "*point"]) -> Float[Array, ""] | None:
        if self.bounded:
            return None
        has_low, has_high, low, high = self.sides()
        one_sided = 1 + jnp.abs(x - low - high)
        # dx/du = (1/u² + 1/(1 - u)²) / 2 on the whole line; this is its square root.
        far = 1 + jnp.abs(x) + jnp.hypot(1.0, x)
        two_sided = far * jnp.sqrt((1 + (far - 1) ** -2) / 2)
        root = jnp.where(has_low | has_high, one_sided, two_sided)
        return 2 * jnp.log(jnp.where(has_low & has_high, 1.0, root)).sum()

    def contains(self, x: Float[Array, "*point"]) -> Bool[Array, ""]:
        return none_positive(jnp.maximum(self.low - x, x - self.high))

    def scale(self) -> Scaled:
        return Scaled.product(self.width())

    def carry(self, x: Float[Array, "*point"]) -> Float[Array, "*point"]:
        has_low, has_high, low, high = self.sides()
        share = jnp.where(low == high, 0.5, (x - low) / self.width())
        share = lax.stop_gradient(jnp.where(has_low & has_high, share, jnp.where(has_low, 0, 1)))
        return with_derivative_of(x, x + low * (1 - share) + high * share)

    def stretch(self) -> Float[Array, ""]:
        has_low, has_high, low, high = self.sides()
        ratio = jnp.where(has_low & has_high, (high - low) / lax.stop_gradient(self.width()), 1.0)
        sign = jnp.where(self.lower > self.upper, -1.0, 1.0)
        orientation = jnp.where(self.lower == self.upper, 0.0, sign).astype(ratio.dtype)
        return with_derivative_of(orientation, sign * ratio).prod()

    @property
    def volume(self) -> Float[Array, ""]:
        return jnp.prod(self.high - self.low)

    @property
    def log_volume(self) -> Float[Array, ""]:
        return jnp.log(self.high - self.low).sum()
