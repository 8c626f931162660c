"""A triangular map: each coordinate is a truncated normal, given those drawn before it."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from .._arrays import in_jax, put, repeat, take, xp
from .._normal import normal_cdf, normal_score, normal_tails
from .._numerics import LOG_2PI, clip, fast_log, matmul, sum_axes, tiny
from .chart import Chart, Rows

_FARTHEST = 10.0  # in spreads, that a mean may lie outside its bounds. Even float32 resolves this
_MOST_SCALING = (
    12.0  # of a log spread, which is extrapolated far beyond the points it was fitted to
)
_MOST_SHIFT = 1e4  # likewise, of a mean: a chain of powers would soon overflow
_FEW_AXES = 8


def monomials(t: Rows) -> Float[Array, "terms n"]:
    """Each coordinate and its square. Few axes have their cubes and products too."""
    if len(t) > _FEW_AXES:
        return xp.concatenate([t, t * t])
    return xp.concatenate([t, t * t, t * t * t, *(t[:k] * t[k : k + 1] for k in range(1, len(t)))])


class Triangle(NamedTuple):
    """It works on t = (y - centre) / unit, for points y of the chart.

    Attributes:
        order: The axes, as they are drawn.
        offsets: For each axis, the constants of its mean and of its log spread.
        effects: What each of the `monomials` adds to those. With one row, t alone moves means.
    """

    chart: Chart
    centre: Float[Array, "dim 1"]
    unit: Float[Array, "dim 1"]
    order: Int[Array, " dim"]
    offsets: Float[Array, "dim 2"]
    effects: Float[Array, "dim rows features"]

    def _ends(self) -> Float[Array, "dim 2"]:
        return (xp.stack(self.chart.bounds(len(self.unit)), axis=1) - self.centre) / self.unit

    def _features(self, t: Rows) -> Array:
        return t if self.effects.shape[1] == 1 else monomials(t)

    def _conditional(self, offsets: Array, effects: Array, ends: Array) -> tuple[Array, ...]:
        """The mean and log spread, and the normal probabilities below, within and above the ends.

        The last axis but one of each input counts those two, and the last the points.
        """
        mean, log_spread = offsets[..., 0, :] + effects[..., 0, :], offsets[..., 1, :]
        if effects.shape[-2] > 1:
            log_spread = log_spread + clip(effects[..., 1, :], -_MOST_SCALING, _MOST_SCALING)
        mean = clip(mean, -_MOST_SHIFT, _MOST_SHIFT)
        if not self.chart.is_box:
            return mean, log_spread, 0 * mean, 1 + 0 * mean, 0 * mean
        low, high, spread = ends[..., 0, :], ends[..., 1, :], xp.exp(log_spread)
        mean = clip(mean, low - _FARTHEST * spread, high + _FARTHEST * spread)
        under, over = (
            xp.moveaxis(tail, -2, 0)
            for tail in normal_tails((ends - mean[..., None, :]) / spread[..., None, :])
        )
        below, above = under[0], over[1]
        within = xp.where(below < above, under[1] - below, over[0] - above)
        return mean, log_spread, below, xp.maximum(within, tiny()), above

    def _log_ratio(self, y: Rows, log_density: Array) -> Float[Array, " n"]:
        constant = xp.log(self.unit).sum() + len(y) * LOG_2PI / 2
        return log_density - constant - self.chart.log_density(y)

    def place(self, v: Rows) -> tuple[Rows, Float[Array, " n"]]:
        """Points of the chart, and their log density over the base's."""
        dim, ends = len(v), self._ends()

        def draw_axis(turn: Array, state: tuple) -> tuple:
            (t, log_density), axis = state, take(self.order, turn)
            own = lambda table: take(table, axis)
            effects = matmul(own(self.effects), self._features(t))
            mean, log_spread, below, within, above = self._conditional(
                own(self.offsets)[:, None], effects, own(ends)[:, None]
            )
            noise = normal_score(below + own(v) * within, above + (1 - own(v)) * within)
            t = _set_row(t, axis, mean + xp.exp(log_spread) * noise)
            return t, log_density - noise * noise / 2 - log_spread - fast_log(within)

        t, log_density = repeat(dim, draw_axis, (xp.zeros_like(v), xp.zeros_like(v[0])))
        y = self.centre + self.unit * t
        return y, self._log_ratio(y, log_density)

    def unplace(self, z: Rows) -> tuple[Rows, Float[Array, " n"]]:
        """The normal scores of `place`'s input, and its log density over the base's."""
        y = self.chart.from_probit(z)
        t, (dim, rows, _) = (y - self.centre) / self.unit, self.effects.shape
        effects = matmul(self.effects.reshape(dim * rows, -1), self._features(t))
        mean, log_spread, below, within, above = self._conditional(
            self.offsets[..., None], effects.reshape(dim, rows, -1), self._ends()[..., None]
        )
        noise = (t - mean) * xp.exp(-log_spread)
        scores = normal_score(
            (normal_cdf(noise) - below) / within, (normal_cdf(-noise) - above) / within
        )
        log_density = -sum_axes(noise * noise / 2 + log_spread + fast_log(within))
        return scores, self._log_ratio(y, log_density)


def _set_row(rows: Array, index: Array, row: Array) -> Array:
    """`put`, without NumPy's copy."""
    if in_jax(rows, index, row):
        return put(rows, index, row)
    rows[index] = np.asarray(row)
    return rows
