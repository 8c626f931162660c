"""From pooled moments to a value and an error bar for each output."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from .._core.arrays import cond, take, xp
from .._core.numerics import divide, real
from .._core.threefry import seed
from ..engine.jumps import can_measure, measured_jumps
from ..engine.loop import Tally
from ..engine.non_finite import if_rare
from ..engine.plan import Plan
from ..engine.rises import can_scan, steepest_rise
from ..engine.tail import examine, landmarks
from ..engine.weights import NOTHING
from . import floors
from .marks import Marks, no_marks
from .plateau import find_plateau
from .status import Fault, Origin
from .variance import coefficients, from_positions, from_replicates

LEAST_HITS = 10
_COARSEST = 1 / 16  # a domain of fewer floats than this shows too little of a function
_WORTH_MEASURING = 1.25  # times the error bar that it would have with no jump
_WORTH_SCANNING = 2  # times the error bar, for one point's worth
_PROBES, _LINES = 23, 29  # independent streams of the user's key
_DIGIT = 2**30  # counts are kept in digits, because `n` may not fit in 32 bits


class Summary(NamedTuple):
    """An estimate as flat rows. `mean`, the errors and `magnitude` are in units of 2**exponent."""

    mean: Float[Array, " outputs"]
    error: Float[Array, " outputs"]
    rounding: Float[Array, " outputs"]  # the part of the error that more points cannot remove
    exponent: Float[Array, " outputs"]
    magnitude: Float[Array, " outputs"]  # the integral of the absolute value
    ess: Float[Array, " outputs"]
    dof: Float[Array, " outputs"]
    tail_index: Float[Array, " outputs"]
    largest: Float[Array, "outputs ranks"]  # distances from the mean, of rank 1, 2, 4 and so on
    covariance: Float[Array, "outputs outputs"] | None
    digits: Int[Array, " digits"]  # of the number of evaluations
    faults: Int[Array, ""]
    non_finite: Float[Array, ""]
    non_finite_point: Float[Array, "*point"]
    origin: Int[Array, ""] = np.int32(0)  # bits of `Origin`
    marks: Marks = no_marks()  # of the runs that it is made of

    def of_outputs(self, some: slice) -> "Summary":
        """The summary of a few of the outputs. It must have no covariance."""
        rows = self._fields[: self._fields.index("covariance")]
        return self._replace(**{row: getattr(self, row)[some] for row in rows})

    def adapted(self) -> "Summary":
        return self._replace(origin=self.origin | np.int32(Origin.adapted))


def to_digits(counts: list[int]) -> np.ndarray:
    places = 1 if max(counts) < _DIGIT else 2
    return np.array([divmod(count, _DIGIT)[::-1][:places] for count in counts], np.int32)


def from_digits(digits: np.ndarray | Array, dtype: np.dtype) -> np.ndarray | Array:
    low = digits[..., 0].astype(dtype)
    return low if digits.shape[-1] == 1 else low + _DIGIT * digits[..., 1].astype(dtype)


def add_digits(counts: list[Int[Array, " digits"]]) -> Int[Array, " 2"]:
    total = np.zeros(2, np.int32)
    for count in counts:
        total = total + xp.pad(count, (0, 2 - len(count)))
        total = total + total[0] // _DIGIT * np.array([-_DIGIT, 1], np.int32)
    return total


def sparse_faults(ess: Float[Array, " outputs"], n: Float[Array, ""]) -> Int[Array, ""]:
    """Whether even the best-seen component was missed, or nearly so."""
    few = _are_few(ess.max(), n) | (n < LEAST_HITS)
    return Fault.no_hits.when(ess.max() == 0) | Fault.few_hits.when(few & (ess.max() > 0))


def _are_few(hits: Array, n: Float[Array, ""]) -> Array:
    return hits < xp.minimum(LEAST_HITS - 1e-3, n / 4)


def summarise(plan: Plan, tally: Tally) -> tuple[Summary, Float[Array, "outputs auxiliary"]]:
    """The summary, and the mean coefficient of each column that is not the integrand's own."""
    integral, layout, moments = plan.integral, plan.schedule.layout, tally.moments
    (integrand, measure, _), outputs = integral, integral.integrand.outputs
    scale, orientation = measure.scale(), measure.orientation()
    n, centre = moments.positions[0, 0] * layout.lanes, moments.mean.mean(axis=1)
    b, known = coefficients(moments, integral, scale, orientation)

    def residuals(means: Array) -> Array:
        excess = (means[outputs:] - known[:, None]).T
        return means[:outputs] - (b * excess[:, None, :]).sum(axis=2).T

    tail = examine(moments, tally.extremes, layout, floored=integral.columns == outputs)
    rounding = floors.irreducible(integral, moments, tail)

    def error_bar(may_jump: bool) -> tuple[Array, Array | None, Array]:
        if layout.error_from == "replicates":
            how = plan.options.covariance, floors.is_smooth(integral, layout, may_jump)
            variance, matrix, dof = from_replicates(moments, plan.job.prefixes, residuals, *how)
            variance += floors.missing_outlier(tail, layout.replicates, n)[:outputs]
        else:
            variance, matrix, dof = from_positions(moments, layout, b, plan.options.covariance)
        error = xp.maximum(xp.sqrt(variance), rounding)
        return floors.raised(error, integral, layout, tally, tail, may_jump), matrix, dof

    jumps: Any = integral.may_jump()
    error, matrix, dof = error_bar(jumps)
    if layout.error_from != "points" and can_measure(integral):
        # Its edges are looked at only if that could narrow the bar.
        narrow = error_bar(may_jump=False)[0]
        measure_jumps = lambda: measured_jumps(integral, seed(plan.key, _PROBES), plan.options.n)
        jumps = cond((_WORTH_MEASURING * narrow < error).any(), measure_jumps, lambda: np.True_)
        error = xp.where(jumps, error, narrow)
    if layout.error_from != "points" and jumps is not True and can_scan(integral):
        error = _allowing_for_rises(error, plan, tally, n)

    magnitude = moments.magnitude.mean(axis=1)
    ess = n * divide(magnitude**2, moments.square.mean(axis=1))
    mean, exponent = residuals(moments.mean).mean(axis=1), moments.exponent[:outputs, 0]
    factor, shift = scale.mantissa * xp.abs(orientation), scale.exponent
    largest, pareto_k, carriers, *_, heavy = tail
    if is_ratio := measure.self_normalised:  # which is no better than its denominator
        factor, shift = divide(1.0, centre[-1]), -moments.exponent[-1, 0]
        mean += b[0, :, -1] * centre[-1]
        ess, pareto_k = xp.minimum(ess, ess[-1]), xp.maximum(pareto_k, pareto_k[-1])
        carriers, heavy = xp.minimum(carriers, 4 * ess[-1] + 1), heavy | heavy[-1]

    ess, faults = ess[:outputs], Fault.heavy_tail.when(heavy[:outputs].any())
    if (plateau := find_plateau(plan.evaluator, layout, tally, rounding)) is not None:
        ess, error = xp.minimum(ess, plateau.hits), xp.maximum(error, plateau.least_error)
        # An output of zeros shows that it saw nothing, but one on a floor would pass for a result.
        faults |= Fault.few_hits.when(_are_few(plateau.hits, n).any())
    faults |= sparse_faults(ess, n)
    is_coarse = measure.grain()[0] > _COARSEST
    faults |= Fault.unresolved.when(is_coarse & (integrand.f.output.footprint > 0))
    counts = [plan.spent + plan.schedule.evaluations(stop) for stop in plan.schedule.stops]
    summary = Summary(
        mean=xp.where(orientation == 0, 0.0, mean * factor * orientation),
        error=xp.where(factor == 0, 0.0, xp.abs(error) * xp.maximum(factor, 1e-30)),
        rounding=rounding * factor,
        exponent=xp.where(exponent > NOTHING, exponent + shift, 0.0 if is_ratio else shift),
        magnitude=magnitude[:outputs] * factor,
        ess=ess,
        dof=xp.maximum(xp.fmin(4 * carriers[:outputs], dof), 1),
        tail_index=pareto_k[:outputs],
        largest=landmarks(largest[:outputs]) * factor,
        covariance=None if matrix is None else matrix * factor**2,
        digits=take(to_digits(counts), tally.stage),
        faults=xp.where(orientation == 0, 0, faults),
        non_finite=tally.non_finite.number,
        non_finite_point=tally.non_finite.example,
        origin=np.int32(Origin.log * integrand.log),
    )
    return summary, b.mean(axis=0)


def _allowing_for_rises(error: Array, plan: Plan, tally: Tally, n: Array) -> Array:
    """Lines are scanned for a steep rise only if one could widen the bar."""
    span = tally.extremes[:, : len(error)].max(axis=(2, 3, 4)).sum(axis=0)
    where = plan.evaluator, seed(plan.key, _LINES), plan.schedule.layout.n
    scan = lambda: steepest_rise(*where, tally.moments.exponent[:, 0], span)
    share = if_rare((_WORTH_SCANNING * error < span / n).any(), scan, real(0))
    return xp.maximum(error, floors.misplaced_rise(share, span / n))
