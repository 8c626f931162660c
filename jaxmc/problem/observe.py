"""What tuning sees of an integrand: weighted values in logarithms, with no gradient."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._core.arrays import eager, xp
from .._core.numerics import divide, faint_exp, frozen, log_sum_exp, real
from ..engine.batches import in_batches
from ..engine.devices import Devices
from ..engine.schedule import affordable, interruptible
from ..engine.weights import Drawn, Weighted
from .problem import Problem

BATCH = 2048  # on a CPU, one width of kernel serves every sample of this size or more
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
    limits: Float[Array, "conditions n"] | None  # of a cut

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


def columns(problem: Problem) -> int:
    """The number of columns that `observe` returns."""
    return 1 if problem.outputs > _MOST_COLUMNS else problem.outputs


def observe(
    problem: Problem,
    draw: Callable,
    points: PyTree,
    exists: Array | None = None,
    devices: Devices = Devices(),
) -> Observed:
    """Evaluate at `draw(problem, points)`. With several devices, each holds a part of a sample."""
    x, weighted, limits = _weighed(problem, draw, points)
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
    if problem.normalised:  # what varies in a ratio is the integrand less its mean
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
        limits,
    )


def observe_in_probit(problem: Problem, z: Array, log_ratio: Array) -> Observed:
    """Evaluate at points of the source's probit space, given their log density over its own."""
    return observe(problem, _from_probit, (real(z), real(log_ratio)))


def values_in_probit(problem: Problem, z: Array, exponent: Array) -> Float[Array, " n"]:
    """A lone column over the source's density, in units of 2**exponent, or 0 if not finite."""
    _, weighted, _ = _weighed(problem, _from_probit, (real(z), xp.zeros_like(z[0])))
    return weighted.only(weighted.finite()).in_units_of(exponent[None])[0]


def logs_in_probit(problem: Problem, z: Array) -> tuple[Array, Bool[Array, " n"]]:
    """The log magnitude of each column but the controls', and at which points all are finite."""
    _, weighted, _ = _weighed(problem, _from_probit, (real(z), xp.zeros_like(z[0])))
    logs = weighted.logarithm()[1]
    own = [logs[: columns(problem)], logs[len(logs) - problem.normalised :]]
    return xp.concatenate(own), weighted.finite().all(axis=0)


def _from_probit(problem: Problem, points: tuple[Array, Array]) -> Drawn:
    z, log_ratio = points
    if problem.relative:
        return Drawn(problem.source.map_chunk(z, normal=True), log_ratio)
    x, log_base = problem.source.draw_chunk(z, normal=True)
    return Drawn(x, log_base + log_ratio)


def _weighed(problem: Problem, draw: Callable, points: PyTree) -> tuple:
    widest = min(max(2**22 // problem.columns, 1), affordable(problem.footprint))
    if eager() and problem.devices.on_cpu:
        in_cache = affordable(problem.footprint, on_cpu=True)
        widest = min(widest, in_cache, BATCH, interruptible(problem.work))
    return in_batches(_weigh, (problem, draw), points, widest, problem.devices)


def _weigh(how: tuple[Problem, Callable], points: PyTree) -> tuple[Array, Weighted, Array | None]:
    problem, draw = how
    drawn = draw(problem, points)
    weighted, limits = frozen(problem.weigh_with_limits(drawn))
    if problem.outputs <= _MOST_COLUMNS:
        return drawn.x, weighted, limits
    _, logs = weighted.logarithm()
    logs = xp.concatenate([log_sum_exp(logs[: problem.outputs])[None], logs[problem.outputs :]])
    logs = xp.where(weighted.broken().any(axis=0)[None], np.nan, logs)
    return drawn.x, Weighted(xp.ones_like(logs), logs), limits


def relative_variance(observed: Observed, n: int, devices: Devices = Devices()) -> Float[Array, ""]:
    """One point's variance over the squared integral, or infinity if nothing was seen."""
    squares, totals = devices.sum((observed.squares.sum(), observed.values.sum(axis=1)))
    return xp.maximum(divide(squares * n, (totals**2).sum(), np.inf) - 1, 0)
