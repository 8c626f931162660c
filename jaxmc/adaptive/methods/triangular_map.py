"""A triangular map (Rosenblatt, 1952; Knothe, 1957), and the methods that draw from one.

Each coordinate is a truncated normal, given those drawn before it.
"""

from typing import NamedTuple

from jaxtyping import Array, Float, Int

from ..._core.arrays import in_jax, put, repeat, take, xp
from ..._core.normal import normal_cdf, normal_score, normal_tails
from ..._core.numerics import LOG_2PI, clip, fast_log, frozen, matmul, open_unit, sum_axes, tiny
from ..constants import CUBICS_TO_DIM, FARTHEST_MEAN, MOST_SCALING, MOST_SHIFT
from ..finding.chart import Chart, Rows
from .base import AbstractMethod


def monomials(t: Rows) -> Float[Array, "terms n"]:
    """Each coordinate and its square. Few axes have their cubes and products too."""
    if len(t) > CUBICS_TO_DIM:
        return xp.concatenate([t, t * t])
    return xp.concatenate([t, t * t, t * t * t, *(t[:k] * t[k : k + 1] for k in range(1, len(t)))])


class TriangularMap(NamedTuple):
    """The map's coefficients. It works on t = (y - centre) / unit, for points y of the chart.

    Attributes:
        order: The axes, as they are drawn.
        offsets: For each axis, the constants of its mean and of its log spread.
        effects: What each of the `monomials` adds to the mean, and each t to the log spread.
            With one row, it is what each t adds to the mean.
    """

    chart: Chart
    centre: Float[Array, "dim 1"]
    unit: Float[Array, "dim 1"]
    order: Int[Array, " dim"]
    offsets: Float[Array, "dim 2"]
    effects: Float[Array, "dim rows features"]

    def _table(self) -> Float[Array, "4 dim"]:
        """For each axis: its two offsets, and the least and greatest t."""
        ends = (xp.stack(self.chart.bounds(len(self.unit))) - self.centre.T) / self.unit.T
        return xp.concatenate([self.offsets.T, ends])

    def _conditional(self, table: Array, effects: Array, t: Rows) -> tuple[Array, ...]:
        """Some axes' means, log spreads, and probabilities below, within and above their ends."""
        (mean, log_spread, low, high), is_linear = table[..., None], effects.shape[-2] == 1
        features = t if is_linear else monomials(t)
        mean = clip(mean + matmul(effects[..., 0, :], features), -MOST_SHIFT, MOST_SHIFT)
        if not is_linear:
            scaling = matmul(effects[..., 1, : len(t)], t)
            log_spread = log_spread + clip(scaling, -MOST_SCALING, MOST_SCALING)
        if not self.chart.is_box:
            return mean, log_spread, 0 * mean, 1 + 0 * mean, 0 * mean
        spread = xp.exp(log_spread)
        mean = clip(mean, low - FARTHEST_MEAN * spread, high + FARTHEST_MEAN * spread)
        (below, over_low), (under_high, above) = (_tails(end, mean, spread) for end in (low, high))
        within = xp.where(below < above, under_high - below, over_low - above)
        return mean, log_spread, below, xp.maximum(within, tiny()), above

    def _log_ratio(self, y: Rows, log_density: Array) -> Float[Array, " n"]:
        constant = xp.log(self.unit).sum() + len(y) * LOG_2PI / 2
        return log_density - constant - self.chart.log_density(y)

    def place(self, v: Rows) -> tuple[Rows, Float[Array, " n"]]:
        """Points of the chart, and their log density over the base's."""
        dim, table = len(v), self._table()

        def draw_axis(turn: Array, state: tuple) -> tuple:
            (t, log_density), axis = state, take(self.order, turn)
            mean, log_spread, below, within, above = self._conditional(
                take(table.T, axis), take(self.effects, axis), t
            )
            share = take(v, axis)
            noise = normal_score(below + share * within, above + (1 - share) * within)
            t = set_row(t, axis, mean + xp.exp(log_spread) * noise)
            return t, log_density - noise * noise / 2 - log_spread - fast_log(within)

        t, log_density = repeat(dim, draw_axis, (xp.zeros_like(v), xp.zeros_like(v[0])))
        y = self.centre + self.unit * t
        return y, self._log_ratio(y, log_density)

    def unplace(self, z: Rows) -> tuple[Rows, Float[Array, " n"]]:
        """The normal scores of `place`'s input, and its log density over the base's."""
        y = self.chart.from_probit(z)
        t = (y - self.centre) / self.unit
        mean, log_spread, below, within, above = self._conditional(self._table(), self.effects, t)
        noise = (t - mean) * xp.exp(-log_spread)
        scores = normal_score(
            (normal_cdf(noise) - below) / within, (normal_cdf(-noise) - above) / within
        )
        log_density = -sum_axes(noise * noise / 2 + log_spread + fast_log(within))
        return scores, self._log_ratio(y, log_density)


def _tails(end: Array, mean: Array, spread: Array) -> tuple[Array, Array]:
    """Of a normal, on each side of an end. An infinite one must put no NaN in a derivative."""
    is_finite = xp.isfinite(end)
    return normal_tails(xp.where(is_finite, (xp.where(is_finite, end, 0.0) - mean) / spread, end))


def set_row(rows: Array, index: Array, row: Array) -> Array:
    """The rows with one replaced. NumPy's are changed in place, which saves a copy an axis."""
    if in_jax(rows, index, row):
        return put(rows, index, row)
    rows[index] = row
    return rows


class AbstractTriangular(AbstractMethod):
    """A method that draws from a triangular map."""

    triangle: TriangularMap

    @property
    def in_probit(self) -> bool:
        return not self.triangle.chart.is_cube

    def log_narrowing(self) -> Array:
        log_spreads = xp.log(self.triangle.unit[:, 0]) + self.triangle.offsets[:, 1]
        return (1 + xp.abs(log_spreads)).sum()

    def place(self, v: Float[Array, "dim n"]) -> tuple[Array, Array]:
        y, log_ratio = frozen(self.triangle).place(v)
        return self.triangle.chart.to_probit(y) if self.in_probit else open_unit(y), log_ratio

    def unplace(self, z: Float[Array, "dim n"]) -> tuple[Array, Array]:
        return frozen(self.triangle).unplace(z)
