"""Parameters that no gradient step can make invalid.

Each keeps the value it was given as a fixed `anchor`, and a `free` coordinate that starts at zero
and may take any value. A change of 1 in `free` is a large but sensible move whatever the units, so
one learning rate suits a scale of 1e-13 and a rate of 1e4.
"""

import abc
from typing import ClassVar, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._core.arrays import in_jax, on_host, to_device, xp
from .._core.checks import as_positive, as_real, broadcast_shape, of_rank
from .._core.numerics import frozen, real, zeros_with_derivative_of

REACH = 30.0  # exp(±30) leaves room in float32 for the anchor's own magnitude


class AbstractPartlyTrainable(eqx.Module):
    """An object of which gradient descent may change only some arrays, in their natural units."""

    _pace: ClassVar[float] = 1.0  # of the default optimiser's steps

    @abc.abstractmethod
    def _trainable(self) -> Self:
        """With True in place of each array that may change, and False for the rest."""


def untrainable(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda _: False, tree)


class AbstractParameter(AbstractPartlyTrainable):
    free: eqx.AbstractVar[Array]

    def _trainable(self) -> Self:
        return eqx.tree_at(lambda parameter: parameter.free, untrainable(self), True)

    @abc.abstractmethod
    def _value(self) -> Float[Array, "*axes"]: ...

    @property
    def value(self) -> Float[Array, "*axes"]:
        return on_host(type(self)._value)(self) if in_jax(self.free) else self._value()


def _sinh(x: Array) -> Array:
    return (xp.expm1(x) - xp.expm1(-x)) / 2  # XLA's own takes three times as long to compile


def _free(coordinate: Array) -> Array:
    return to_device(zeros_with_derivative_of(coordinate))


def _anchor_and_unit(value: Array, unit: Array) -> tuple[Array, Array]:
    fits = np.broadcast_shapes(value.shape, unit.shape) == value.shape
    return frozen((value, xp.broadcast_to(unit if fits else unit.min(), value.shape)))


class Location(AbstractParameter):
    """Any real number, moving in steps of `unit` that lengthen as it gets far from its start."""

    free: Float[Array, "*axes"]
    anchor: Float[Array, "*axes"]
    unit: Float[Array, "*axes"]

    def __init__(self, value: Array, unit: Array):
        anchor, unit = _anchor_and_unit(value, unit)
        self.anchor, self.unit = to_device((anchor, unit))
        self.free = _free(xp.arcsinh((value - anchor) / unit))

    def _value(self) -> Float[Array, "*axes"]:
        anchor, unit = frozen((self.anchor, self.unit))
        return anchor + unit * _sinh(xp.clip(self.free, -REACH, REACH))


class Positive(AbstractParameter):
    """A positive number, moving by factors."""

    free: Float[Array, "*axes"]
    anchor: Float[Array, "*axes"]

    def __init__(self, value: Array):
        self.anchor = to_device(frozen(value))
        self.free = _free(xp.log(xp.where(value > 0, value, 1.0)))

    def _value(self) -> Float[Array, "*axes"]:
        return frozen(self.anchor) * xp.exp(xp.clip(self.free, -REACH, REACH))


class Rate(AbstractParameter):
    """unit * sinh(coordinate): moves by factors when large, and through zero in steps of `unit`.

    With a `unit` of zero it keeps its sign.
    """

    free: Float[Array, "*axes"]
    anchor: Float[Array, "*axes"]
    unit: Float[Array, "*axes"]

    def __init__(self, value: Array, unit: Array):
        anchor, unit = _anchor_and_unit(value, unit)
        self.anchor, self.unit = to_device((anchor, unit))
        sign, size = real(xp.where(anchor < 0, -1.0, 1.0)), xp.hypot(anchor, unit)
        value, unit = sign * value / size, unit / size
        self.free = _free(sign * xp.log(value + xp.sqrt(value**2 + unit**2)))

    def _value(self) -> Float[Array, "*axes"]:
        anchor, unit = frozen((self.anchor, self.unit))
        sign = xp.where(anchor < 0, -1.0, 1.0).astype(anchor.dtype)
        outward = xp.clip(sign * self.free, -REACH, REACH)
        # The addition formula for sinh, arranged so that nothing cancels.
        excess = unit * (unit / (xp.hypot(anchor, unit) + xp.abs(anchor)))
        return anchor * xp.exp(outward) + sign * excess * _sinh(outward)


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

    @property
    def _broadcast_shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(self._loc.free.shape, self._scale.free.shape)

    def _place(self, loc: ArrayLike | list, scale: ArrayLike | list) -> None:
        """Check and set both. For use in `__init__`."""
        loc, scale = as_real("loc", loc), as_positive("scale", scale)
        shape = broadcast_shape(loc=loc.shape, scale=scale.shape)
        loc, scale = of_rank(loc, shape), of_rank(scale, shape)
        self._loc, self._scale = Location(loc, scale), Positive(scale)
