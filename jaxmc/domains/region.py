"""Domains whose limits are functions of earlier coordinates, as in an iterated integral."""

import inspect
import math
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from .._core.arrays import is_traced, matching, special, to_device, to_host
from .._core.checks import as_real
from .._core.compile import compiled, kernel
from .._core.normal import normal_tails
from .._core.numerics import Scaled, epsilon, frozen, log_abs, real, real_dtype, with_derivative_of, zeros_with_derivative_of
from .._core.traces.decisions import has_edges
from .._core.traces.identities import identical
from .._core.traces.traced import UNTRACEABLE, captured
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

    _box: Box  # with the fixed limits
    _functions: tuple[tuple[Callable | None, Callable | None], ...]
    steps: bool = eqx.field(static=True)  # whether a limit may jump

    def __init__(self, limits: Sequence[Sequence[ArrayLike | Callable]]):
        try:
            pairs = [(lower, upper) for lower, upper in limits]
        except (TypeError, ValueError):
            pairs = []
        if not pairs:
            raise TypeError(f"`limits` must list a (lower, upper) for each axis, not {limits!r}.")
        self._functions = to_device(
            tuple(
                tuple(_as_function(limit, axis, side) for side, limit in enumerate(pair))
                for axis, pair in enumerate(pairs)
            )
        )
        self.steps = any(
            _jumps(end, axis) for axis, pair in enumerate(self._functions) for end in pair if end
        )
        lower, upper = zip(*map(_with_stand_ins, pairs), strict=True)
        self._box = Box(list(lower), list(upper))

    @property
    def shape(self) -> tuple[int, ...]:
        return self._box.shape

    def _limits_at(self, *x: Array) -> list[tuple]:
        """The limits on each axis, given the point's earlier coordinates."""
        fixed = self._box.lower, self._box.upper
        end = lambda axis, side, f: fixed[side][axis] if f is None else f(*x[:axis])
        return [
            (end(axis, 0, lower), end(axis, 1, upper))
            for axis, (lower, upper) in enumerate(self._functions)
        ]

    def _box_at(self, x: Point) -> Box:
        ends = [jnp.stack(side) for side in zip(*self._limits_at(*x), strict=True)]
        return eqx.tree_at(lambda box: [box.lower, box.upper], self._box, ends)

    def _settle(self, place: Callable[[Box], Point], start: Point) -> Point:
        """The point that `place` gives for the box at that point.

        Each turn settles one more axis. A loop compiles in a fraction of the time of a chain.
        """
        turns = 1 + sum(any(pair) for pair in self._functions)
        step = lambda x: place(_closed(self._box_at(x), np.True_))
        loop = lambda mark: lax.scan(lambda x, _: (mark(step(x)), None), mark(start), length=turns)
        return matching(loop)[0]

    def _slice_at(self, x: Point) -> Box:
        """The limits at a point, made empty where a limit is NaN and rounding explains it.

        So near earlier faces, the 1 - x² - y² under a root may well come out below zero.
        """
        box = self._box_at(x)
        u = frozen(box.unmap(x))
        depths = jnp.log(4 * u * (1 - u))
        is_earlier = np.tri(len(x), k=-1, dtype=bool)
        depth = jnp.where(is_earlier & ~jnp.isnan(depths)[None], depths[None], 0.0).sum(axis=1)
        return _closed(box, depth < math.log(_NEAR_FACES * epsilon()))

    def map(self, u: Point) -> Point:
        return self._settle(lambda box: box.map(u), u)

    def map_normal(self, z: Point) -> Point:
        tails = *normal_tails(z), special.erf(z / 2**0.5)
        return self._settle(lambda box: box.quantile(*tails), z)

    def unmap(self, x: Point) -> Point:
        return self._slice_at(x).unmap(x)

    def unmap_normal(self, x: Point) -> Point:
        return self._slice_at(x).unmap_normal(x)

    def contains(self, x: Point) -> Bool[Array, ""]:
        """A NaN limit shuts out nothing, so that the estimate meets it and says so."""
        box = self._box_at(x)
        return ~(((x < box.low) | (x > box.high)) & ~_is_nan(box)).any()

    def well_inside(self, x: Point) -> Point:
        def step_in(box: Box) -> Point:
            _, _, low, high = box.sides()
            step = jnp.minimum(4 * epsilon() * (abs(low) + abs(high)), (box.high - box.low) / 2)
            return box.inside(jnp.clip(x, box.low + step, box.high - step))

        return self._settle(step_in, x)

    def nan_limits(self, x: Point) -> Bool[Array, " dim"]:
        return _is_nan(self._slice_at(x))

    def scale(self) -> Scaled:
        return Scaled.product()

    def log_distortion(self, x: Point) -> Float[Array, ""]:
        box = self._slice_at(x)
        return log_abs(box.width()).sum() + (0.0 if box.bounded else box.log_distortion(x))  # type: ignore[operator]

    def carry(self, x: Point) -> Point:
        if not is_traced(self):
            return x
        # The point's own motion has moved its later limits already.
        own = zeros_with_derivative_of(frozen(self)._box_at(x).carry(x) - x)
        return with_derivative_of(x, self._settle(lambda box: box.carry(x) - own, x))

    def empty_axes(self) -> Bool[Array, " dim"]:
        """Which pairs of limits are known to be equal, whatever the earlier coordinates."""
        return to_host(compiled(_empty_axes, frozen(self)))

    def stretch_at(self, x: Point) -> Float[Array, ""]:
        box = self._slice_at(x)
        return jnp.where(_is_nan(box).any(), np.nan, box.stretch())

    def grain(self) -> tuple[Float[Array, ""], Float[Array, ""]]:
        return to_host(kernel(_grain, self))

    @property
    def volume(self) -> NoReturn:
        raise TypeError("A `Region` has no formula for its volume. Integrate `lambda x: 1.0`.")

    log_volume = volume


def _with_stand_ins(pair: tuple) -> Sequence:
    """An infinite end for a function, so that the box allows for any value."""
    if not any(map(callable, pair)):
        return pair
    return [np.inf if callable(end) else real(end) for end in pair]


def _is_nan(box: Box) -> Bool[Array, " dim"]:
    return jnp.isnan(box.lower) | jnp.isnan(box.upper)


def _closed(box: Box, where: Bool[Array, " #dim"]) -> Box:
    """With an empty interval in place of any there that has a NaN."""
    ends = [jnp.where(_is_nan(box) & where, 0.0, end) for end in (box.lower, box.upper)]
    return eqx.tree_at(lambda box: [box.lower, box.upper], box, ends)


def _empty_axes(region: Region) -> Bool[Array, " dim"]:
    return identical(region._limits_at, *region.shape)


def _grain(region: Region) -> tuple[Array, Array]:
    """At an ordinary point. A limit that is computed is rounded, and nothing makes up for that."""
    box = region._box_at(region.map(jnp.full(region.shape, 0.618)))
    spacing = jnp.nan_to_num(box.grain()[0])
    return spacing, spacing * sum(any(pair) for pair in region._functions) / 2


def _as_function(limit: Any, axis: int, side: int) -> Callable | None:
    """None for a number."""
    name = f"limits[{axis}][{side}]"

    def checked(value: Any) -> Array:
        if (value := as_real(name, value, infinite=True)).ndim:
            raise ValueError(f"`{name}` must give one number, but has shape {value.shape}.")
        return value

    if not callable(limit):
        checked(limit)
        return None
    if not (axis and _accepts(limit, axis)):
        raise TypeError(
            f"`{name}`, the {('lower', 'upper')[side]} limit of axis {axis}, must be a number"
            + f", or a function of {axis} argument{'s' * (axis > 1)}: one for each earlier axis"
            * (axis > 0)
            + ". The first pair of limits is the outermost."
        )
    try:
        number = lambda *x: jnp.asarray(checked(limit(*x)))
        return captured(number, *_earlier(axis), differentiable=True)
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


def _earlier(axis: int) -> list[jax.ShapeDtypeStruct]:
    return [jax.ShapeDtypeStruct((), real_dtype())] * axis


def _jumps(limit: Callable, axis: int) -> bool:
    point = jax.ShapeDtypeStruct((axis,), real_dtype())
    return has_edges(lambda x: limit(*x), point)


def require_known_measure(name: str, domain: object) -> None:
    if isinstance(domain, Region):
        raise TypeError(
            f"`{name}` cannot be a `Region`, which has no uniform map. Use `integrate` or "
            "`weighted_sample`, with the default proposal or `Vegas(region)`."
        )
