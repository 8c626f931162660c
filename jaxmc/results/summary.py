"""From pooled moments to a value, an error and a verdict for each column."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._core.arrays import xp
from .._core.numerics import LOG_2, divide, power_of_two, real
from ..distributions import AbstractReweighted
from ..engine.loop import Tally
from ..engine.weights import NOTHING
from ..problem.problem import Problem
from ..problem.surrogate import Surrogate
from ..samplers import Layout
from . import floors
from .marks import Marks, no_marks
from .regression import coefficients
from .status import Fault, Origin
from .tail import examine, landmarks
from .variance import from_positions, from_replicates

LEAST_HITS = 10
_COARSEST = 1 / 16  # a domain of fewer floats than this shows too little of a function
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
    offender: Float[Array, "*point"]
    origin: Int[Array, ""] = np.int32(0)  # bits of `Origin`
    marks: Marks = no_marks()  # of the runs that it is made of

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
    few = (ess.max() < xp.minimum(LEAST_HITS - 1e-3, n / 4)) | (n < LEAST_HITS)
    return Fault.no_hits.when(ess.max() == 0) | Fault.few_hits.when(few & (ess.max() > 0))


def summarise(
    tally: Tally,
    problem: Problem,
    layout: Layout,
    prefixes: np.ndarray,
    covariance: bool,
    count: Array,
) -> tuple[Summary, Float[Array, "outputs auxiliary"]]:
    """The summary, and the mean coefficient of each auxiliary column."""
    moments, outputs, output = tally.moments, problem.outputs, problem.f.output
    scale, orientation = problem.scale(), problem.orientation()
    n, centre = moments.positions[0, 0] * layout.lanes, moments.mean.mean(axis=1)
    b, known = coefficients(moments, problem, scale, orientation)

    def residuals(means: Array) -> Array:
        excess = (means[outputs:] - known[:, None]).T
        return means[:outputs] - (b * excess[:, None, :]).sum(axis=2).T

    tail = examine(
        tally, layout, output.epsilon, floored=not (problem.controls.size or problem.normalised)
    )
    # A proposal that is not known to fit its target may put an edge anywhere.
    smooth = layout.spectral and problem.covered and not (problem.may_jump or any(output.booleans))
    if layout.error_from == "replicates":
        variance, matrix, dof = from_replicates(moments, prefixes, residuals, covariance, smooth)
        variance += floors.missing_outlier(tail, layout.replicates, n)[:outputs]
    else:
        variance, matrix, dof = from_positions(moments, layout, b, covariance)

    magnitude = moments.magnitude.mean(axis=1)
    ess = n * divide(magnitude**2, moments.square.mean(axis=1))
    mean, exponent = residuals(moments.mean).mean(axis=1), moments.exponent[:outputs, 0]
    factor, shift = scale.mantissa * xp.abs(orientation), scale.exponent
    largest, pareto_k, carriers, _, heavy = tail
    if problem.normalised:  # a ratio is no better than its denominator
        factor, shift = divide(1.0, centre[-1]), -moments.exponent[-1, 0]
        mean += b[0, :, -1] * centre[-1]
        ess, pareto_k = xp.minimum(ess, ess[-1]), xp.maximum(pareto_k, pareto_k[-1])
        carriers, heavy = xp.minimum(carriers, 4 * ess[-1] + 1), heavy | heavy[-1]
    ess, magnitude, largest, seen = (
        ess[:outputs],
        magnitude[:outputs],
        largest[:outputs],
        exponent > NOTHING,
    )

    spacing, moved = problem.grain()
    rounding = floors.rounding(magnitude, largest[:, 0], spacing, problem.precision(exponent))
    rounding += moved * magnitude + floors.underflow(moments)[:outputs]
    rounding = xp.where(seen, rounding, 0.0)
    error = xp.maximum(xp.sqrt(variance), rounding)
    ends = tally.extremes[:, :outputs].max(axis=(2, 3, 4)) / n
    if not problem.controls.size:  # a control variate may well cancel the tail, or the edge
        how = layout.error_from == "replicates", isinstance(problem.proposal, AbstractReweighted)
        error = xp.maximum(error, floors.unseen_tail(tail, *how)[:outputs])
        if not smooth:
            error = xp.maximum(error, floors.misplaced_edge(ends, output))
    if problem.may_jump and not (problem.controls.size and layout.error_from == "points"):
        is_weighted = problem.proposal is not None
        error = xp.maximum(error, floors.misplaced_jump(ends, error, problem.dim))
        error = xp.maximum(error, floors.unseen_jump(ends, magnitude / n, is_weighted))
    if (layout.error_from != "points" or layout.nested) and not problem.normalised:
        least = xp.where(problem.from_mixture, floors.stray_point(ends), 0.0)
        if isinstance(surrogate := problem.surrogate, Surrogate):
            left = floors.left_by_surrogate(moments, surrogate.misfit, problem.may_jump, n)
            left = xp.maximum(left, floors.barely_touched(tail, n))
            least = xp.where(surrogate.helps, left, least)
        error = xp.maximum(error, least)

    faults = Fault.heavy_tail.when(heavy[:outputs].any()) | sparse_faults(ess, n)
    faults |= Fault.unresolved.when((spacing > _COARSEST) & (output.footprint > 0))
    summary = Summary(
        mean=xp.where(orientation == 0, 0.0, mean * factor * orientation),
        error=xp.where(factor == 0, 0.0, xp.abs(error) * xp.maximum(factor, 1e-30)),
        rounding=rounding * factor,
        exponent=xp.where(seen, exponent + shift, 0.0 if problem.normalised else shift),
        magnitude=magnitude * factor,
        ess=ess,
        dof=xp.maximum(xp.fmin(4 * carriers[:outputs], dof), 1),
        tail_index=pareto_k[:outputs],
        largest=landmarks(largest) * factor,
        covariance=None if matrix is None else matrix * factor**2,
        digits=count,
        faults=xp.where(orientation == 0, 0, faults),
        non_finite=tally.offenders.number,
        offender=xp.where(tally.offenders.merits[1] > -np.inf, *tally.offenders.points[1:]),
        origin=np.int32(Origin.log * problem.log),
    )
    return summary, b.mean(axis=0)


def within_tolerance(
    summary: Summary, partners: np.ndarray, rtol: Array, atol: Array
) -> tuple[Bool[Array, " outputs"], Float[Array, " outputs"]]:
    """Whether each component's standard error is small enough, and its effective sample size.

    The two parts of a complex number are judged together.
    """
    exponent = xp.where(summary.ess > 0, summary.exponent, NOTHING)
    common = xp.maximum(exponent, exponent[partners])
    other_part = real(partners != np.arange(len(partners)))

    def modulus(row: Array) -> Array:
        row = row * power_of_two(exponent - common)
        return xp.hypot(row, xp.where(other_part > 0, row[partners], 0.0))

    log_atol = xp.log(atol) - common * LOG_2
    allowed = xp.maximum(rtol * modulus(summary.mean), xp.exp(log_atol))
    return modulus(summary.error) <= allowed, xp.maximum(summary.ess, summary.ess[partners])
