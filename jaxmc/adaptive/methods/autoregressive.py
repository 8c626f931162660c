"""An autoregressive density whose conditionals are mixtures of normals (Uria et al., 2013).

It is a triangular transport map that can split an axis between modes, and widen it along a funnel.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from ..._core.arrays import repeat, take, take_row, xp
from ..._core.normal import normal_quantile
from ..._core.numerics import (
    LOG_2PI,
    clip,
    divide,
    epsilon,
    log_abs,
    log_sum_exp,
    matmul,
    open_unit,
    sum_axes,
)
from ..constants import MOST_SCALING, MOST_SHIFT, WIDE_EXPERT, WIDE_EXPERT_SHARE
from ..finding.chart import Rows
from .triangular_map import set_row

_FEWEST_FLOATS = 64  # that a standard deviation spans


def basis(t: Rows) -> Float[Array, "1+2*dim n"]:
    """A row of ones, the coordinates, and a rounded `abs` of each. Terms are products of two."""
    return xp.concatenate([xp.ones_like(t[:1]), t, _rounded_abs(t)])


def _rounded_abs(t: Array) -> Array:
    return xp.sqrt(1 + t * t) - 1


def bounded(log_spread: Array) -> Array:
    return clip(log_spread, -2 * MOST_SCALING, MOST_SCALING)


def product_of_normals(
    mean: Array, log_spread: Array, other: Array, other_log: Array
) -> tuple[Array, Array]:
    """The mean and the log spread of the normal that is proportional to the product of two."""
    log_spread = bounded(log_spread)
    ratio = xp.exp(2 * (log_spread - bounded(other_log)))
    return mean + (other - mean) * (ratio / (1 + ratio)), log_spread - xp.log(1 + ratio) / 2


class Autoregressive(NamedTuple):
    """It works on t = (w - centre) / unit. Each of the last four fields has a row for each turn.

    An axis's features are 1, a `linear` combination of the earlier axes, and a few terms.

    Attributes:
        order: The axes, as they are drawn.
        pairs: The two rows of the `basis` whose product is each term.
        experts: What each feature adds to each normal's log odds, mean and log spread.
        factor: The same for the mean and log spread of one more normal, which multiplies each.
    """

    centre: Float[Array, "dim 1"]
    unit: Float[Array, "dim 1"]
    order: Int[Array, " dim"]
    linear: Float[Array, "dim dim"]
    pairs: Int[Array, "dim terms 2"]
    experts: Float[Array, "dim 3 experts features"]
    factor: Float[Array, "dim 2 features"]

    def features(self, turn: Array | int, t: Rows) -> Float[Array, "features n"]:
        dim, pairs = len(t), take_row(self.pairs, turn)
        rows, kind = take(t, (pairs - 1) % dim), pairs[..., None]
        rows = xp.where(kind == 0, 1.0, xp.where(kind > dim, _rounded_abs(rows), rows))
        linear = matmul(take_row(self.linear, turn), t)[None]
        return xp.concatenate([xp.ones_like(linear), linear, rows[:, 0] * rows[:, 1]])

    def _conditional(self, turn: Array, t: Rows) -> tuple[Array, Array, Array]:
        """Each normal's share, mean and log spread, for the axis of this turn."""
        dim, features = len(t), self.features(turn, t)
        table = take_row(self.experts, turn).reshape(-1, len(features))
        log_odds, *normals = matmul(table, features).reshape(3, -1, t.shape[1])
        means, log_spreads = product_of_normals(
            *normals, *matmul(take_row(self.factor, turn), features)[:, None]
        )
        odds = xp.exp(log_odds - log_odds.max(axis=0, keepdims=True))
        shares, means = odds / sum_axes(odds)[None], clip(means, -MOST_SHIFT, MOST_SHIFT)
        # Rounding would take a narrower normal's own points to where it has no density.
        log_spreads = xp.maximum(log_spreads, log_abs(_FEWEST_FLOATS * epsilon() * means))
        # One more normal, which is wider than all of them together, gives heavy tails.
        mean = sum_axes(shares * means)[None]
        variance = sum_axes(shares * (xp.exp(2 * log_spreads) + (means - mean) ** 2))[None]
        wide = WIDE_EXPERT_SHARE / (dim + 4)
        return (
            xp.concatenate([(1 - wide) * shares, wide + 0 * mean]),
            xp.concatenate([means, mean]),
            xp.concatenate([log_spreads, xp.log(variance * WIDE_EXPERT**2) / 2]),
        )

    def draw(self, v: Rows) -> Rows:
        def draw_axis(turn: Array, t: Rows) -> Rows:
            shares, means, log_spreads = self._conditional(turn, t)
            axis, count = take_row(self.order, turn), len(shares)
            # The axis's number picks a normal, and what is left of it is used again.
            beyond = take_row(v, axis)[None] - matmul(
                np.tri(count, k=-1, dtype=shares.dtype), shares
            )
            entry = (beyond[1:] >= 0).sum(axis=0, dtype=np.int32)
            own = lambda rows: xp.where(
                np.arange(count, dtype=np.int32)[:, None] == entry[None], rows, 0.0
            ).sum(axis=0)
            noise = normal_quantile(open_unit(divide(own(beyond), own(shares))))
            return set_row(t, axis, clip(own(means) + xp.exp(own(log_spreads)) * noise, -1e8, 1e8))

        return self.centre + self.unit * repeat(len(v), draw_axis, xp.zeros_like(v))

    def log_density(self, w: Rows) -> Float[Array, " n"]:
        t = (w - self.centre) / self.unit

        def add_axis(turn: Array, total: Array) -> Array:
            shares, means, log_spreads = self._conditional(turn, t)
            noise = (take_row(t, take_row(self.order, turn))[None] - means) * xp.exp(-log_spreads)
            return total + log_sum_exp(xp.log(shares) - log_spreads - noise * noise / 2)

        total = repeat(len(t), add_axis, xp.zeros_like(t[0]))
        return total - xp.log(self.unit).sum() - len(t) * LOG_2PI / 2
