"""Evaluating an integral at points that are held in memory, as a search and a check do.

Values come back in logarithms, and with no derivative.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._core.arrays import eager, xp
from .._core.numerics import divide, faint_exp, frozen, log_sum_exp, real
from .._core.traces.origins import MOST_UNROLLED
from ..distributions.reweighted import Numbers
from ..integrands.conditions import Margins, Outline
from ..integrands.integrand import Integrand
from .devices import Devices
from .integral import Integral
from .measure import Measure
from .schedule import affordable, interruptible
from .weights import Drawn, Weighted

# One width of kernel serves every sample of this size or more. Only a costly integrand on an
# accelerator repays the compiling of wider ones.
BATCH = 2048
_MOST_COLUMNS = 256  # beyond this, the columns are added up and treated as one


class Observed(NamedTuple):
    """A sample of weighted values, with each column in units of its own mean magnitude.

    So every component of a vector integrand counts alike, whatever its scale.
    """

    x: Float[Array, "*point n"]
    values: Float[Array, "columns n"]
    log_unit: Float[Array, " columns"]  # -inf where the column saw nothing
    log_size: Float[Array, " n"]  # of each point's values together, with no underflow
    broken: Bool[Array, " n"]  # NaN or infinite with no excuse
    finite: Bool[Array, " n"]  # any other point is counted as zero
    margins: Margins | None  # from an evaluator `with_margins`

    @property
    def seen(self) -> Float[Array, ""]:
        return real((self.log_unit > -np.inf).sum())

    @property
    def sizes(self) -> Float[Array, " n"]:
        return xp.exp(self.log_size)

    @property
    def squares(self) -> Float[Array, " n"]:
        return (self.values**2).sum(axis=0)


class Sample(NamedTuple):
    """Points of probit space that show where the integral is."""

    z: Float[Array, "dim n"]
    log_weights: Float[Array, " n"]  # relative to `log_unit`
    log_ratio: Float[Array, " n"]  # of the density they were drawn from, to the base's
    log_unit: Float[Array, "*rounds columns"]


class Evaluator(NamedTuple):
    """An integral, and the devices that share its evaluations."""

    integral: Integral
    devices: Devices = Devices()

    @property
    def integrand(self) -> Integrand:
        return self.integral.integrand

    @property
    def measure(self) -> Measure:
        return self.integral.measure

    @property
    def dim(self) -> int:
        return self.measure.dim

    @property
    def columns(self) -> int:
        """Those of an `Observed`."""
        return 1 if self.integrand.outputs > _MOST_COLUMNS else self.integrand.outputs

    def on(self, measure: Measure) -> "Evaluator":
        return Evaluator(self.integral.on(measure), self.devices)

    def conditions(self) -> Outline:
        return self.integrand.conditions.outline(self.measure.source.shape)

    def with_margins(self, scales: Float[Array, " conditions"]) -> "Evaluator":
        """One that observes the margins of the integrand's conditions too, in these units."""
        integrand = self.integrand._replace(scales=scales)
        return Evaluator(Integral(integrand, self.measure), self.devices)

    @property
    def footprint(self) -> int:
        """The margins in a scan are computed for all its turns at once."""
        unrolled = 0 if self.integrand.scales is None else min(self.integral.work, MOST_UNROLLED)
        return max(self.integral.footprint, unrolled)

    def observe(self, numbers: Numbers) -> Observed:
        return as_observed(self.measure, *self.weigh(numbers))

    def observe_in_probit(self, z: Array, log_ratio: Array) -> Observed:
        """At points of the source's probit space, given their log density over its own."""
        return self.observe(Numbers(real(z), True, real(log_ratio)))

    def values_in_probit(self, z: Array, exponent: Array) -> Float[Array, " n"]:
        """A lone column over the source's density, in units of 2**exponent, or 0 if not finite."""
        weighted = self._over_source(z)
        return weighted.only(weighted.finite()).in_units_of(exponent[None])[0]

    def logs_in_probit(self, z: Array) -> tuple[Array, Bool[Array, " n"]]:
        """The log magnitude of each column but the controls', and where all are finite."""
        weighted = self._over_source(z)
        logs = weighted.logarithm()[1]
        own = [logs[: self.columns], logs[len(logs) - self.measure.self_normalised :]]
        return xp.concatenate(own), weighted.finite().all(axis=0)

    def _over_source(self, z: Array) -> Weighted:
        """The columns over the source's density, at points of its probit space."""
        return self.weigh(Numbers(real(z), True, xp.zeros_like(real(z[0]))))[1]

    def weigh(self, points: Numbers | Drawn) -> tuple[Array, Weighted, Margins | None]:
        """The points, their weighted columns, and any margins."""
        arrays, rest = eqx.partition(points, lambda leaf: not isinstance(leaf, bool))
        return self.devices.in_batches(_weigh, (self.integral, rest), arrays, self._widest)

    @property
    def cost(self) -> Callable[[int], int]:
        """The evaluations that a number of points take, since batches are filled up."""
        widest = self._widest
        return lambda n: n + -n % self.devices.batch_width(n, widest)

    @property
    def _widest(self) -> int:
        widest = min(max(2**22 // self.integral.columns, 1), affordable(self.footprint))
        if eager() and (self.devices.on_cpu or self.integral.is_light):
            in_cache = affordable(self.footprint, on_cpu=True)
            return min(widest, in_cache, BATCH, interruptible(self.integral.work))
        return widest


def _weigh(
    fixed: tuple[Integral, PyTree], arrays: PyTree
) -> tuple[Array, Weighted, Margins | None]:
    integral, points = fixed[0], eqx.combine(arrays, fixed[1])
    drawn = integral.measure.draw(points) if isinstance(points, Numbers) else points
    weighted, margins = frozen(integral.weigh_with_limits(drawn))
    margins = None if integral.integrand.scales is None else margins
    if (outputs := integral.integrand.outputs) <= _MOST_COLUMNS:
        return drawn.x, weighted, margins
    _, logs = weighted.logarithm()
    logs = xp.concatenate([log_sum_exp(logs[:outputs])[None], logs[outputs:]])
    logs = xp.where(weighted.broken().any(axis=0)[None], np.nan, logs)
    return drawn.x, Weighted(xp.ones_like(logs), logs), margins


def as_observed(
    measure: Measure,
    x: Array,
    weighted: Weighted,
    margins: Margins | None,
    exists: Array | None = None,
    devices: Devices = Devices(),
) -> Observed:
    """From what `weigh` returned. With several `devices`, each holds a part of the sample."""
    (signs, logs), broken = weighted.logarithm(), weighted.broken().any(axis=0)
    n = logs.shape[1] * devices.size if exists is None else devices.sum(real(exists).sum())
    if exists is not None:
        logs, broken = xp.where(exists[None], logs, -np.inf), broken & exists

    def normalise(signs: Array, logs: Array) -> tuple[Array, Array, Array]:
        top = devices.max(logs.max(axis=1, keepdims=True))
        logs = logs - xp.where(top > -np.inf, top, 0.0)
        sizes = faint_exp(logs)
        mean = devices.sum(sizes.sum(axis=1, keepdims=True)) / n
        log_mean = xp.log(xp.where(mean > 0, mean, 1.0))
        return signs * divide(sizes, mean), (top + log_mean)[:, 0], logs - log_mean

    values, log_unit, logs = normalise(signs, logs)
    if measure.self_normalised:  # what varies in a ratio is the integrand less its mean
        centred = (
            values[:-1] - devices.sum(values[:-1].sum(axis=1, keepdims=True)) / n * values[-1:]
        )
        values, shift, logs = normalise(xp.sign(centred), xp.log(xp.abs(centred)))
        log_unit = log_unit[:-1] + shift
    return Observed(
        x,
        values,
        log_unit,
        logs[0] if len(logs) == 1 else log_sum_exp(logs),
        broken,
        weighted.finite().all(axis=0),
        margins,
    )


def relative_variance(observed: Observed, n: int, devices: Devices = Devices()) -> Float[Array, ""]:
    """One point's variance over the squared integral, or infinity if nothing was seen."""
    squares, totals = devices.sum((observed.squares.sum(), observed.values.sum(axis=1)))
    return xp.maximum(divide(squares * n, (totals**2).sum(), np.inf) - 1, 0)
