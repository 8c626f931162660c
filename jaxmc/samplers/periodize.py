"""Maps of the unit cube onto itself that make a smooth integrand periodic."""

import math

from jaxtyping import Array, Float, Int

from .._core.arrays import in_jax, switch, xp
from .._core.numerics import fast_log, open_unit, polynomial, sum_axes, tiny

NAMES = (None, "tent", "sine")  # saved files hold these places
NONE, TENT, SINE = range(3)

# Taylor's series in θ² of (θ - sin θ) / θ³ and (1 - cos θ) / θ², which do not cancel near zero.
_RISE = tuple((-1) ** k / math.factorial(2 * k + 3) for k in reversed(range(13)))
_SLOPE = tuple((-1) ** k / math.factorial(2 * k + 2) for k in reversed(range(14)))


def periodize(
    map: Int[Array, ""] | int, u: Float[Array, "dim n"]
) -> tuple[Float[Array, "dim n"], Float[Array, " n"] | None]:
    """The moved points, and their log density. That is None if they are known to stay uniform."""
    uniform = xp.zeros_like(u[0]) if in_jax(map) else None
    return switch(map // SINE, [lambda: (fold(map, u), uniform), lambda: _sine(u)])


def fold(map: Int[Array, ""] | int, u: Float[Array, "dim n"]) -> Float[Array, "dim n"]:
    """The tent map, if that is `map`."""
    return xp.where(map == TENT, 2 * xp.minimum(u, 1 - u), u)


def _sine(u: Float[Array, "dim n"]) -> tuple[Array, Array]:
    """Sidi's map u - sin(2πu) / 2π (1993)."""
    angle = 2 * math.pi * xp.minimum(u, 1 - u)
    square = angle * angle
    rise = angle * square * polynomial(_RISE, square) / (2 * math.pi)
    slope = xp.maximum(square * polynomial(_SLOPE, square), tiny())
    return open_unit(xp.where(u < 0.5, rise, 1 - rise)), -sum_axes(fast_log(slope))
