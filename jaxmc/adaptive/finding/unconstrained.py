"""Coordinates in which every axis is the whole line, as probabilistic programs use them."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from ..._core.arrays import special, xp
from ..._core.normal import normal_score, normal_tails
from ..._core.numerics import LOG_2PI, sum_axes, tiny
from .chart import Chart, Rows


class Unconstrained(NamedTuple):
    """An infinite axis of a box as it is, the logarithm of a half line, and else probit space.

    A location and the logarithm of a scale then keep the meaning that the user's model gave them.
    """

    chart: Chart

    @property
    def _is_probit(self) -> bool:
        return self.chart.has_low is None

    def is_infinite(self, dim: int) -> Bool[np.ndarray, " dim"]:
        if self._is_probit:
            return np.zeros(dim, bool)
        return ~np.asarray(self.chart.has_low & self.chart.has_high)[:, 0]  # type: ignore[operator]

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
