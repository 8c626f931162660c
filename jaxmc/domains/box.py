import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from .._core.arrays import on_host, special, to_device, to_host, xp
from .._core.checks import MOST_AXES, as_count, as_real, common_shape, known
from .._core.normal import normal_score, normal_tails
from .._core.numerics import (
    Scaled,
    choose_finite,
    epsilon,
    frozen,
    none_positive,
    open_unit,
    real,
    tiny,
    with_derivative_of,
)
from .base import AbstractDomain


def rounded(lower: np.ndarray, upper: np.ndarray) -> list[np.ndarray]:
    """The bounds in the working precision, and what that took from the low end and the width."""
    exact = np.stack([lower, upper]).astype(float)
    with np.errstate(all="ignore"):
        a, b = real(exact)
        b = np.where(
            (a == b) & (exact[0] != exact[1]),
            np.nextafter(a, real(np.inf * (exact[1] - exact[0]))),
            b,
        )
        low, high = np.nan_to_num(
            np.sort(exact, axis=0) - np.sort([a, b], axis=0), posinf=0, neginf=0
        )
        return [np.asarray(a), b, real(low), real(np.where(np.isfinite(a - b), high - low, 0))]


class Box(AbstractDomain):
    """An interval, or a product of intervals.

    `Box(0, 2)` has scalar points; `Box(0, 1, dim=3)` and `Box([0, 0], [1, 2])` have vectors.
    Bounds may be infinite, traced or reversed. Each reversed axis changes the integral's sign.
    An infinite side is sampled with a tail like 1/x² and a scale of 1.

    Args:
        lower: One bound for all axes, or one for each.
        upper: One bound for all axes, or one for each.
        dim: The number of axes, if both bounds are scalars and points are vectors.
    """

    lower: Float[Array, "*point"]
    upper: Float[Array, "*point"]
    bounded: bool = eqx.field(static=True)  # known at trace time to be finite
    _shift: Float[Array, "*point"]  # what rounding took from `low`
    _slack: Float[Array, "*point"]  # and from the width

    def __init__(self, lower: ArrayLike | list, upper: ArrayLike | list, dim: int | None = None):
        if any(map(callable, jax.tree.leaves((lower, upper)))):
            raise TypeError(
                "A `Box` has fixed bounds. For limits that are functions, use `Region`."
            )
        ends = as_real("lower", lower, infinite=True), as_real("upper", upper, infinite=True)
        axes = {} if dim is None else {"dim": (as_count("dim", dim, most=MOST_AXES),)}
        shape = common_shape(lower=ends[0].shape, upper=ends[1].shape, **axes)
        bounds = [xp.broadcast_to(end, shape) for end in ends]
        self.bounded = known(bounds) is not None and bool(np.isfinite(bounds).all())
        if known(bounds) is None:
            bounds += [real(np.zeros(shape))] * 2
        else:
            bounds = rounded(*(np.broadcast_to(known(end), shape) for end in (lower, upper)))
        self.lower, self.upper, self._shift, self._slack = to_device(bounds)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.lower.shape

    @property
    def _axes(self) -> tuple[int, ...]:
        """Those of one point. In NumPy, many points go through a method together, in rows."""
        return tuple(range(-len(self.shape), 0))

    @property
    def _is_reversed(self) -> Bool[Array, "*point"]:
        """An integral is smooth as its bounds pass each other, so this is no edge."""
        return frozen(self.lower) > frozen(self.upper)

    @property
    def low(self) -> Float[Array, "*point"]:
        return xp.where(self._is_reversed, self.upper, self.lower)

    @property
    def high(self) -> Float[Array, "*point"]:
        return xp.where(self._is_reversed, self.lower, self.upper)

    def sides(self) -> tuple[Array, Array, Array, Array]:
        """Whether each axis has a finite low end and high end, and those ends (0 if not)."""
        if self.bounded:
            return np.True_, np.True_, self.low, self.high
        has_low, has_high = ~xp.isinf(self.low), ~xp.isinf(self.high)
        return has_low, has_high, xp.where(has_low, self.low, 0), xp.where(has_high, self.high, 0)

    def width(self) -> Float[Array, "*point"]:
        """Each axis's length, or 1 where that is zero or infinite."""
        has_low, has_high, low, high = self.sides()
        return xp.where(has_low & has_high & (low != high), high - low + frozen(self._slack), 1.0)

    def _innermost(self) -> tuple[Array, Array]:
        """The least and greatest floats that are clear of the faces."""
        _, _, low, high = frozen(self.sides())
        least, most = (low, high) if self.bounded else (self.low, self.high)
        half = (most - least) / 2
        step_in = lambda end: xp.minimum(xp.abs(end) * (0.6 * epsilon()) + tiny(), half)
        return least + step_in(low), most - step_in(high)

    def inside(self, x: Float[Array, "*point"]) -> Float[Array, "*point"]:
        """Move a point that rounding put on a face, where integrands are often singular."""
        least, most = self._innermost()
        # Unlike `clip`, this keeps the map in one parallel loop on a CPU.
        return with_derivative_of(xp.where(x < least, least, xp.where(x > most, most, x)), x)

    def map(self, u: Float[Array, "*point"]) -> Float[Array, "*point"]:
        if self.bounded:
            return self.inside(self.low + (self._shift + self.width() * u))
        return self.quantile(u, 1 - u)

    def map_normal(self, z: Float[Array, "*point"]) -> Float[Array, "*point"]:
        # On the whole line this difference keeps the floats near zero within reach.
        return self.quantile(*normal_tails(z), None if self.bounded else special.erf(z / 2**0.5))

    def quantile(self, below: Array, above: Array, difference: Array | None = None) -> Array:
        """The point with these shares of each axis below it and above it."""
        has_low, has_high, low, high = self.sides()
        from_top = self._shift + self._slack - self.width() * above
        x = choose_finite(below < 0.5, low + (self._shift + self.width() * below), high + from_top)
        if not self.bounded:
            right, left = below / above, above / below
            middle = (below - above if difference is None else difference) / (2 * below * above)
            from_low = xp.where(has_high, x, low + right)
            x = xp.where(has_low, from_low, xp.where(has_high, high - left, middle))
        return self.inside(x)

    well_inside = inside

    def unmap(self, x: Float[Array, "*point"]) -> Float[Array, "*point"]:
        return open_unit(self._tails(x)[0])

    def unmap_normal(self, x: Float[Array, "*point"]) -> Float[Array, "*point"]:
        return normal_score(*map(open_unit, self._tails(x)))

    def _tails(self, x: Float[Array, "*point"]) -> tuple[Array, Array]:
        """The inverse of `quantile`."""
        has_low, has_high, low, high = self.sides()
        below = (x - low - self._shift) / self.width()
        above = (high - x + self._shift + self._slack) / self.width()
        if self.bounded:
            return below, above
        tail = 1 / (1 + xp.abs(x) + xp.hypot(1.0, x))

        def share(
            finite: Array, has_near: Array, has_far: Array, inward: Array, sign: int
        ) -> Array:
            with_near = xp.where(has_far, finite, inward / (1 + inward))
            whole = xp.where(sign * x < 0, tail, 1 - tail)
            return xp.where(has_near, with_near, xp.where(has_far, 1 / (1 + inward), whole))

        inward = xp.abs(x - low - high)
        return share(below, has_low, has_high, inward, 1), share(
            above, has_high, has_low, inward, -1
        )

    def log_distortion(self, x: Float[Array, "*point"]) -> Float[Array, ""] | None:
        if self.bounded:
            return None
        has_low, has_high, low, high = self.sides()
        one_sided = 1 + xp.abs(x - low - high)
        # dx/du = (1/u² + 1/(1 - u)²) / 2 on the whole line; this is its square root.
        far = 1 + xp.abs(x) + xp.hypot(1.0, x)
        two_sided = far * xp.sqrt((1 + (far - 1) ** -2) / 2)
        root = xp.where(has_low | has_high, one_sided, two_sided)
        return 2 * xp.log(xp.where(has_low & has_high, 1.0, root)).sum(axis=self._axes)

    def contains(self, x: Float[Array, "*point"]) -> Bool[Array, ""]:
        return none_positive(xp.maximum(self.low - x, x - self.high), self._axes)

    def scale(self) -> Scaled:
        return Scaled.product(self.width())

    def grain(self) -> tuple[Float[Array, ""], Float[Array, ""]]:
        has_low, has_high, low, high = self.sides()
        spacing = epsilon() * xp.maximum(xp.abs(low), xp.abs(high)) / self.width()
        moved = (xp.abs(self._shift) + xp.abs(self._shift + self._slack)) / self.width()
        return xp.where(has_low & has_high, spacing, 0.0).max(), xp.where(
            has_low & has_high, moved, 0.0
        ).sum()

    def carry(self, x: Float[Array, "*point"]) -> Float[Array, "*point"]:
        has_low, has_high, low, high = self.sides()
        share = xp.where(low == high, 0.5, (x - low) / self.width())
        share = frozen(xp.where(has_low & has_high, share, real(~has_low)))
        return with_derivative_of(x, x + low * (1 - share) + high * share)

    def stretch(self) -> Float[Array, ""]:
        has_low, has_high, low, high = self.sides()
        ratio = xp.where(
            has_low & has_high, (high - low + frozen(self._slack)) / frozen(self.width()), 1.0
        )
        sign = xp.where(self._is_reversed, -1.0, 1.0).astype(ratio.dtype)
        orientation = xp.where(self.lower == self.upper, 0.0, sign).astype(ratio.dtype)
        return with_derivative_of(orientation, sign * ratio).prod()

    @property
    @on_host
    def volume(self) -> Float[Array, ""]:
        return xp.prod(self.high - self.low + frozen(self._slack))

    @property
    @on_host
    def log_volume(self) -> Float[Array, ""]:
        return xp.log(self.high - self.low + frozen(self._slack)).sum()


class FixedBox(Box):
    """A concrete box, with what its map needs worked out on the host and not compiled."""

    _known: tuple[Array, ...]

    def __init__(self, box: Box):
        box = to_host(box)
        self.lower, self.upper, self._shift, self._slack = jax.tree.leaves(box)
        self.bounded, self._known = box.bounded, (box.low, box.width(), *box._innermost())

    @property
    def low(self) -> Float[Array, "*point"]:
        return self._known[0]

    def width(self) -> Float[Array, "*point"]:
        return self._known[1]

    def _innermost(self) -> tuple[Array, Array]:
        return self._known[2], self._known[3]
