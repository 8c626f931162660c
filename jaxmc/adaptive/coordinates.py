"""The coordinates that the search works in.

In probit space the base (a domain's default distribution, or an expectation's own) is a standard
normal, so one Gaussian serves every domain. But a ridge that is a polynomial in a box's own axes is
none there. So triangular maps work in a `Chart`, where a user's formula is likeliest to be simple,
and modes and tempering in `Unconstrained` coordinates, as probabilistic programs do.
"""

from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float

from .._core.arrays import special, to_host, xp
from .._core.internal import InternalModule
from .._core.normal import normal_score, normal_tails
from .._core.numerics import LOG_2PI, fast_log, real, sum_axes, tiny
from ..distributions import AbstractDistribution
from ..distributions.uniform import AbstractOnDomain
from ..domains import Box

Rows = Float[Array, "dim n"]


class Chart(InternalModule):
    """A box's own axes, with finite sides moved to 0 and 1, or else probit space.

    The unconstrained coordinates of a model count as a box with no sides.

    Attributes:
        has_low, has_high: Which sides of a box are finite. None if all are, or there is no box.
    """

    is_box: bool = eqx.field(static=True)
    has_low: Bool[Array, "dim 1"] | None = None
    has_high: Bool[Array, "dim 1"] | None = None

    @staticmethod
    def of(base: AbstractDistribution) -> "Chart":
        if base._has_unconstrained_coordinates:
            return Chart(True, *np.zeros((2, *base.uniform_shape, 1), bool))
        if not (isinstance(base, AbstractOnDomain) and isinstance(box := base.domain, Box)):
            return _PROBIT
        if box.bounded:
            return _CUBE
        return Chart(True, *(side.reshape(-1, 1) for side in to_host(box).sides()[:2]))

    @property
    def is_cube(self) -> bool:
        return self.is_box and self.has_low is None

    def by_side(self, finite: Array, right: Array, left: Array, whole: Array) -> Array:
        """On each axis, the value for [0, 1], [0, ∞), (-∞, 0] or the whole line."""
        with_low = xp.where(self.has_high, finite, right)
        return xp.where(self.has_low, with_low, xp.where(self.has_high, left, whole))

    def bounds(self, dim: int) -> tuple[Float[Array, " dim"], Float[Array, " dim"]]:
        zero = real(np.zeros((dim, 1)))
        low, high = (zero, zero + 1) if self.is_box else (zero - np.inf, zero + np.inf)
        if self.has_low is not None:
            low = xp.where(self.has_low, low, -np.inf)
            high = self.by_side(high, zero + np.inf, zero, zero + np.inf)
        return low[:, 0], high[:, 0]

    def from_probit(self, z: Rows) -> Rows:
        if not self.is_box:
            return z
        below, above = normal_tails(z)
        if self.has_low is None:
            return below
        whole = special.erf(z / 2**0.5) / (2 * below * above)
        return self.by_side(below, below / above, -above / below, whole)

    def to_probit(self, y: Rows) -> Rows:
        return normal_score(*self._tails(y)) if self.is_box else y

    def stretching(self, z: Rows) -> tuple[Rows, Rows]:
        """For a box, the derivatives in z of y and of minus the log of the base's density."""
        normal = xp.exp(-(z * z + LOG_2PI) / 2)
        if self.has_low is None:
            return normal, 0 * z
        below, above = normal_tails(z)
        right, left, squares = normal / above, normal / below, below**2 + above**2
        rate = self.by_side(normal, right / above, left / below, (right / above + left / below) / 2)
        whole = right - left + normal * (below - above) / squares
        return rate, 2 * self.by_side(0 * z, right, -left, whole)

    def _tails(self, y: Rows) -> tuple[Rows, Rows]:
        if self.has_low is None:
            return y, 1 - y
        size = xp.abs(y)
        near, far = size / (1 + size), 1 / (1 + size)
        tail = 1 / (1 + size + xp.hypot(1.0, y))
        below, above = xp.where(y < 0, tail, 1 - tail), xp.where(y < 0, 1 - tail, tail)
        return self.by_side(y, near, far, below), self.by_side(1 - y, far, near, above)

    def log_density(self, y: Rows) -> Float[Array, " n"]:
        """The base's log density in the chart."""
        if not self.is_box:
            return -sum_axes(y * y + LOG_2PI) / 2
        if self.has_low is None:
            return xp.zeros_like(y[0])
        below, above = self._tails(y)
        whole = below * above / xp.sqrt((below**2 + above**2) / 2)
        return 2 * sum_axes(fast_log(self.by_side(xp.ones_like(y), above, below, whole)))


_PROBIT, _CUBE = Chart(False), Chart(True)


class Unconstrained(NamedTuple):
    """An infinite axis of a box as it is, the logarithm of a half line, and else probit space.

    A location and the logarithm of a scale then keep the meaning that the user's model gave them.
    """

    chart: Chart

    @property
    def _is_probit(self) -> bool:
        return self.chart.has_low is None

    def is_infinite(self, dim: int) -> Bool[Array, " dim"]:
        if self._is_probit:
            return np.zeros(dim, bool)
        return ~(self.chart.has_low & self.chart.has_high)[:, 0]  # type: ignore[operator]

    def from_probit(self, z: Rows) -> Rows:
        if self._is_probit:
            return z
        below, above = normal_tails(z)
        logit, whole = xp.log(below) - xp.log(above), special.erf(z / 2**0.5) / (2 * below * above)
        return self.chart.by_side(z, logit, logit, whole)

    def to_probit(self, w: Rows) -> Rows:
        if self._is_probit:
            return w
        smaller = self._smaller_tail(w)
        score = xp.sign(w) * -normal_score(smaller, 1 - smaller)
        return self.chart.by_side(w, score, score, score)

    def _smaller_tail(self, w: Rows) -> Rows:
        half, whole = special.expit(-xp.abs(w)), 1 / (1 + xp.abs(w) + xp.hypot(1.0, w))
        return xp.maximum(self.chart.by_side(half, half, half, whole), tiny())

    def log_base(self, w: Rows) -> Float[Array, " n"]:
        """The base's log density."""
        normal = -(w * w + LOG_2PI) / 2
        if self._is_probit:
            return sum_axes(normal)
        smaller = self._smaller_tail(w)
        product = smaller * (1 - smaller)
        half = xp.log(product)
        return sum_axes(self.chart.by_side(normal, half, half, 2 * half - xp.log(0.5 - product)))

    def gradient(self, w: Rows, in_chart: Rows) -> Rows:
        """The gradient of a log density here, from that of the same measure's in the chart."""
        if not self.chart.is_box:
            return in_chart
        finite = in_chart * xp.exp(-(w * w + LOG_2PI) / 2) - w
        if self._is_probit:
            return finite
        return self.chart.by_side(
            finite, in_chart * xp.exp(w) + 1, in_chart * xp.exp(-w) - 1, in_chart
        )
