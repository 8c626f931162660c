import inspect
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from .. import _reading as reading
from .._arrays import to_device, to_host
from .._checks import as_real
from .._compile import kernel
from .._numerics import Scaled, epsilon, frozen, log_abs, real, real_dtype
from .._traced import UNTRACEABLE, captured
from .base import AbstractDomain
from .box import Box

Point = Float[Array, " dim"]

_NEAR_FACES = 64  # epsilons


class Region(AbstractDomain):
    """A domain whose limits depend on earlier coordinates.

    `Region([(0, 1), (0, lambda x: x)])` is the triangle 0 < y < x < 1, and has points `[x, y]`.
    Limits may be infinite. Where a pair is reversed, that part counts with the opposite sign.

    Args:
        limits: One `(lower, upper)` for each axis, the outermost first. A limit is a number, or a
            JAX function that takes every earlier coordinate as an argument.
    """

    _axes: tuple[Box | tuple[Any, Any], ...]
    steps: bool = eqx.field(static=True)  # whether a limit may jump

    def __init__(self, limits: Sequence[Sequence[ArrayLike | Callable]]):
        try:
            pairs = [(lower, upper) for lower, upper in limits]
        except (TypeError, ValueError):
            pairs = []
        if not pairs:
            raise TypeError(f"`limits` must list a (lower, upper) for each axis, not {limits!r}.")
        axes: list[Any] = []
        self.steps = False
        for axis, pair in enumerate(pairs):
            ends = [_as_limit(limit, axis, side) for side, limit in enumerate(pair)]
            self.steps |= any(_jumps(end, axis) for end in ends if callable(end))
            axes.append(to_device(tuple(ends)) if any(map(callable, pair)) else Box(*pair))  # type: ignore[arg-type]
        self._axes = tuple(axes)

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self._axes),)

    def _walk(self, place: Callable[[Box, Array], Array], inputs: Point) -> tuple[Point, list[Box]]:
        """The point that has `place(interval, input)` on each axis in turn, and those intervals."""
        x: list[Array] = []
        intervals, depth = [], real(1)  # the product of the distances from earlier faces
        for axis, given in zip(self._axes, inputs, strict=True):
            if not isinstance(axis, Box):
                ends = jnp.stack([end(jnp.stack(x)) if callable(end) else end for end in axis])
                axis = Box(*_closed(ends, depth))
            x.append(place(axis, given))
            intervals.append(axis)
            u = frozen(axis.unmap(x[-1]))
            depth = depth * 4 * u * (1 - u)
        return jnp.stack(x), intervals

    def _each(self, use: Callable[[Box, Array], Any], x: Point) -> Array:
        """`use(interval, coordinate)` on each axis of a point."""
        _, intervals = self._walk(lambda _, coordinate: coordinate, x)
        return jnp.stack(list(map(use, intervals, x)))

    def map(self, u: Point) -> Point:
        return self._walk(Box.map, u)[0]

    def map_normal(self, z: Point) -> Point:
        return self._walk(Box.map_normal, z)[0]

    def unmap(self, x: Point) -> Point:
        return self._each(Box.unmap, x)

    def unmap_normal(self, x: Point) -> Point:
        return self._each(Box.unmap_normal, x)

    def contains(self, x: Point) -> Bool[Array, ""]:
        """A NaN limit shuts out nothing, so that the estimate meets it and says so."""
        return ~self._each(lambda box, x: (x < box.low) | (x > box.high), x).any()

    def well_inside(self, x: Point) -> Point:
        def step_in(box: Box, x: Array) -> Array:
            _, _, low, high = box.sides()
            step = jnp.minimum(4 * epsilon() * (abs(low) + abs(high)), (box.high - box.low) / 2)
            return box.inside(jnp.clip(x, box.low + step, box.high - step))

        return self._walk(step_in, x)[0]

    def nan_limits(self, x: Point) -> Bool[Array, " dim"]:
        return self._each(lambda box, _: jnp.isnan(box.lower) | jnp.isnan(box.upper), x)

    def scale(self) -> Scaled:
        return Scaled.product()

    def log_distortion(self, x: Point) -> Float[Array, ""]:
        def log_rate(box: Box, x: Array) -> Array:
            distortion = box.log_distortion(x)
            width = jnp.where(box.lower == box.upper, 0.0, box.width())
            return log_abs(width) + (0.0 if distortion is None else distortion)

        return self._each(log_rate, x).sum()

    def carry(self, x: Point) -> Point:
        return self._walk(Box.carry, x)[0]

    def stretch_at(self, x: Point) -> Float[Array, ""]:
        return self._each(lambda box, _: box.stretch() + 0 * frozen(box.width()), x).prod()

    def grain(self) -> tuple[Float[Array, ""], Float[Array, ""]]:
        return to_host(kernel(_grain, self))

    @property
    def volume(self) -> NoReturn:
        raise TypeError("A `Region` has no formula for its volume. Integrate `lambda x: 1.0`.")

    log_volume = volume


def _closed(ends: Float[Array, "2"], depth: Array) -> Float[Array, "2"]:
    """An empty interval for a NaN that rounding explains.

    So near earlier faces, the 1 - x² - y² under a root may well come out below zero.
    """
    return jnp.where(jnp.isnan(ends).any() & (depth < _NEAR_FACES * epsilon()), 0.0, ends)


def _grain(region: Region) -> tuple[Array, Array]:
    """At an ordinary point. A limit that is computed is rounded, and nothing makes up for that."""
    _, intervals = region._walk(Box.map, jnp.full(region.shape, 0.618))
    spacings = jnp.nan_to_num(jnp.stack([box.grain()[0] for box in intervals]))
    is_computed = real([not isinstance(axis, Box) for axis in region._axes])
    return spacings.max(), (spacings * is_computed).sum() / 2


def _as_limit(limit: Any, axis: int, side: int) -> Any:
    """A number, or a function of the vector of earlier coordinates."""
    name = f"limits[{axis}][{side}]"

    def checked(value: Any) -> Array:
        if (value := as_real(name, value, infinite=True)).ndim:
            raise ValueError(f"`{name}` must give one number, but has shape {value.shape}.")
        return value

    if not callable(limit):
        return checked(limit)
    if not (axis and _accepts(limit, axis)):
        raise TypeError(
            f"`{name}`, the {('lower', 'upper')[side]} limit of axis {axis}, must be a number"
            + f", or a function of {axis} argument{'s' * (axis > 1)}: one for each earlier axis"
            * (axis > 0)
            + ". The first pair of limits is the outermost."
        )
    try:
        return captured(lambda x: jnp.asarray(checked(limit(*x))), _earlier(axis))
    except UNTRACEABLE as error:
        raise TypeError(
            f"`{name}` cannot be traced. Use `jax.numpy`, with `jnp.where` for `if`."
        ) from error


def _accepts(function: Callable, count: int) -> bool:
    try:
        inspect.signature(function).bind(*range(count))
    except TypeError:
        return False
    except ValueError:  # built-in functions have no signature
        pass
    return True


def _earlier(axis: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct((axis,), real_dtype())


def _jumps(limit: Callable, axis: int) -> bool:
    return reading.has_steps(jax.make_jaxpr(lambda x: limit(x))(_earlier(axis)).jaxpr)


def require_known_measure(name: str, domain: object) -> None:
    if isinstance(domain, Region):
        raise TypeError(
            f"`{name}` cannot be a `Region`, which has no uniform map. Use `integrate` or "
            "`weighted_sample`, with the default proposal or `Vegas(region)`."
        )
