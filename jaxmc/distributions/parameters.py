"""Parameters that no gradient step can make invalid.

Each keeps the value it was given as a fixed `anchor`, and a `free` coordinate that starts at zero
and may take any value. A change of 1 in `free` is a large but sensible move whatever the units, so
one learning rate suits a scale of 1e-13 and a rate of 1e4.
"""

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from .._checks import as_positive, as_real, common_shape
from .._numerics import with_derivative_of

_REACH = 30.0  # exp(±30) leaves room in float32 for the anchor's own magnitude


class AbstractParameter(eqx.Module):
    free: eqx.AbstractVar[Array]


def _zero_with_derivative_of(coordinate: Array) -> Array:
    return with_derivative_of(jnp.zeros_like(coordinate), coordinate)


class Location(AbstractParameter):
    """Any real number, moving in steps of `unit` that lengthen as it gets far from its start."""

    free: Float[Array, "*axes"]
    anchor: Float[Array, "*axes"]
    unit: Float[Array, "*axes"]

    def __init__(self, value: Array, unit: Array):
        unit = jnp.broadcast_to(unit.min() if value.ndim < unit.ndim else unit, value.shape)
        self.anchor, self.unit = lax.stop_gradient((value, unit))
        self.free = _zero_with_derivative_of(jnp.arcsinh((value - self.anchor) / self.unit))

    @property
    def value(self) -> Float[Array, "*axes"]:
        anchor, unit = lax.stop_gradient((self.anchor, self.unit))
        return anchor + unit * jnp.sinh(jnp.clip(self.free, -_REACH, _REACH))


class Positive(AbstractParameter):
    """A positive number, moving by factors."""

    free: Float[Array, "*axes"]
    anchor: Float[Array, "*axes"]

    def __init__(self, value: Array):
        self.anchor = lax.stop_gradient(value)
        self.free = _zero_with_derivative_of(jnp.log(jnp.where(value > 0, value, 1.0)))

    @property
    def value(self) -> Float[Array, "*axes"]:
        return lax.stop_gradient(self.anchor) * jnp.exp(jnp.clip(self.free, -_REACH, _REACH))


class Rate(AbstractParameter):
    """unit * sinh(coordinate): moves by factors when large, and through zero in steps of `unit`.

    With a `unit` of zero it keeps its sign.
    """

    free: Float[Array, "*axes"]
    anchor: Float[Array, "*axes"]
    unit: Float[Array, "*axes"]

    def __init__(self, value: Array, unit: Array):
        unit = jnp.broadcast_to(unit.min() if value.ndim < unit.ndim else unit, value.shape)
        self.anchor, self.unit = lax.stop_gradient((value, unit))
        sign = jnp.where(self.anchor < 0, -1.0, 1.0).astype(value.dtype)
        size = jnp.hypot(self.anchor, self.unit)
        value, unit = sign * value / size, self.unit / size
        self.free = _zero_with_derivative_of(sign * jnp.log(value + jnp.sqrt(value**2 + unit**2)))

    @property
    def value(self) -> Float[Array, "*axes"]:
        anchor, unit = lax.stop_gradient((self.anchor, self.unit))
        sign = jnp.where(anchor < 0, -1.0, 1.0).astype(anchor.dtype)
        outward = jnp.clip(sign * self.free, -_REACH, _REACH)
        # The addition formula for sinh, arranged so that nothing cancels.
        excess = unit * (unit / (jnp.hypot(anchor, unit) + jnp.abs(anchor)))
        return anchor * jnp.exp(outward) + sign * excess * jnp.sinh(outward)


class AbstractLocationScale(eqx.Module):
    """The parameters of a distribution that is shifted by `loc` and stretched by `scale`."""

    _loc: Location
    _scale: Positive

    @property
    def loc(self) -> Float[Array, "..."]:
        return self._loc.value

    @property
    def scale(self) -> Float[Array, "..."]:
        return self._scale.value

    def _place(self, loc: ArrayLike | list, scale: ArrayLike | list) -> None:
        """Check and set both. For use in `__init__`."""
        loc, scale = as_real("loc", loc), as_positive("scale", scale)
        common_shape(loc=loc.shape, scale=scale.shape)
        self._loc, self._scale = Location(loc, scale), Positive(scale)
