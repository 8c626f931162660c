"""The ways in which a sample's own spread understates the error, and the least error for each."""

from jaxtyping import Array, Bool, Float

from .._core.arrays import xp
from .._core.numerics import LOG_2, epsilon, real
from ..distributions import AbstractReweighted
from ..domains import Box
from ..engine.integral import Integral
from ..engine.loop import Tally
from ..engine.moments import Moments
from ..engine.tail import MANY_CARRIERS, Tail
from ..engine.weights import NOTHING
from ..integrands.function import Output
from ..samplers import Layout

Row = Float[Array, " outputs"]
Ends = Float[Array, "2 outputs"]  # the highest value and the highest negated one, over n


def irreducible(integral: Integral, moments: Moments, tail: Tail) -> Row:
    """The error that more points cannot remove, in the moments' units."""
    outputs = integral.integrand.outputs
    exponent, magnitude = moments.exponent[:outputs, 0], moments.magnitude[:outputs].mean(axis=1)
    spacing, moved = integral.measure.grain()
    error = rounding(magnitude, tail.largest[:outputs, 0], spacing, _precision(integral, exponent))
    error += moved * magnitude + underflow(moments)[:outputs]
    return xp.where(exponent > NOTHING, error, 0.0)


def raised(
    error: Row, integral: Integral, layout: Layout, tally: Tally, tail: Tail, may_jump: bool
) -> Row:
    """The error, or the highest of the floors that apply to this run."""
    (integrand, measure, surrogate), moments = integral, tally.moments
    outputs, has_controls = integrand.outputs, integrand.controls.size > 0
    n = moments.positions[0, 0] * layout.lanes
    ends = tally.extremes[:, :outputs].max(axis=(2, 3, 4)) / n
    if not has_controls:  # a control variate may well cancel the tail, or the edge
        how = layout.error_from == "replicates", isinstance(measure.proposal, AbstractReweighted)
        error = xp.maximum(error, unseen_tail(tail, *how)[:outputs])
        if not is_smooth(integral, layout, may_jump):
            error = xp.maximum(error, misplaced_edge(ends, integrand.f.output))
    if may_jump and not (has_controls and layout.error_from == "points"):
        typical = moments.magnitude[:outputs].mean(axis=1) / n
        error = xp.maximum(error, misplaced_jump(ends, error, measure.dim))
        error = xp.maximum(error, unseen_jump(ends, typical, measure.proposal is not None))
    if (layout.error_from != "points" or layout.nested) and not measure.self_normalised:
        least = xp.where(measure.is_mixture, stray_point(ends), 0.0)
        if surrogate is not None:
            left = surrogate.least_error(moments, tail.largest, may_jump, n)
            least = xp.where(surrogate.helps, left, least)
        error = xp.maximum(error, least)
    return error


def is_smooth(integral: Integral, layout: Layout, may_jump: bool) -> bool:
    """Whether these are lattices, on weighted values that are not known to jump.

    A proposal that is not known to fit its target may put an edge anywhere.
    """
    has_steps = may_jump or any(integral.integrand.f.output.booleans)
    return layout.spectral and integral.measure.covered and not has_steps


def _precision(integral: Integral, exponent: Row) -> Row:
    """The relative rounding error of weighted values of about 2**exponent.

    A logarithm of size L is rounded to L epsilons, if the values have been through one.
    """
    (integrand, measure, _), output = integral, integral.integrand.f.output
    by_logs = integrand.log or output.exponentials or not measure.reweights_base
    is_plain = not by_logs and isinstance(measure.over, Box) and measure.over.bounded
    size = xp.maximum(-exponent, 0) if is_plain else xp.abs(exponent)
    if isinstance(measure.proposal, AbstractReweighted):
        size = size + measure.proposal.log_narrowing() * (2 / LOG_2)
    roundings = 1 if is_plain and measure.dim == 1 else 2
    return roundings * output.epsilon + epsilon() * LOG_2 / 2 * size


def rounding(magnitude: Row, reach: Row, spacing: Array | float, precision: Row | float) -> Row:
    """A value is rounded to its `precision`, and a jump's place to half the floats' `spacing`."""
    return precision * magnitude + xp.maximum(epsilon(), spacing) / 4 * reach


def underflow(moments: Moments) -> Float[Array, " columns"]:
    """An error for values that were flushed to zero, or that lie past the last float before a face.

    Each is about as large as the last that was seen, in a region about as large as that one's.
    """
    return moments.underflow.mean(axis=1)


def misplaced_edge(ends: Ends, output: Output) -> Row:
    """An error of one point's worth, for an integrand that drops to zero.

    Quasi-random points can all agree and still misplace the edge. An indicator that was always true
    may have such an edge too.
    """
    return xp.where((ends == 0).any(axis=0) | output.is_indicator, ends.max(axis=0), 0.0)


def misplaced_jump(ends: Ends, error: Row, dim: int) -> Row:
    """An error of one point's worth, for an integrand that may jump between any two of its values.

    In more dimensions the points agree only on a jump along an axis, and then far too well.
    """
    worth = ends.sum(axis=0)
    return worth if dim == 1 else xp.where(32 * error < worth, worth, 0.0)


def misplaced_rise(share: Array, worth: Row) -> Row:
    """The same for a steep rise through this `share` of the values' span.

    It was measured in one cell of a few lines, and may be wider, higher elsewhere, or repeated.
    """
    return xp.minimum(4 * share, 1) * worth


def unseen_jump(ends: Ends, typical: Row, is_weighted: bool) -> Row:
    """An error of one typical point, for a jump that none crossed and whose size is unknown.

    They give none if they are all equal, or if a proposal may have made them so.
    """
    return xp.where(is_weighted | (ends.sum(axis=0) == 0), typical, 0.0)


def stray_point(ends: Ends) -> Row:
    """An error of one point's worth, for a mixture.

    Each broad component has a sliver of the cube that lands on a narrow one's peak. Quasi-random
    points can all miss it, and agree.
    """
    return ends.max(axis=0)


def chance_agreement(variance: Row, early_variance: Row, share: Array) -> Row:
    """A variance for replicates that agree by luck, as they can on a step.

    No scrambled net's variance falls faster than n^-3. If it fell far faster since the first
    `share` of the positions, assume a step's n^-2.
    """
    return xp.where(16 * variance < early_variance * share**3, early_variance * share**2, 0.0)


def on_few_levels(deviations: Float[Array, "outputs replicates"]) -> Bool[Array, " outputs"]:
    """Whether lattices' means take only a few values, as they do on a step that a trace hides.

    On a smooth integrand a lattice's error can fall at any rate, so a fall alone proves nothing.
    """
    gaps, count = xp.abs(deviations[:, :, None] - deviations[:, None]), deviations.shape[1]
    ties = real(100 * gaps <= gaps.max(axis=(1, 2), keepdims=True)).sum(axis=(1, 2)) - count
    return 5 * ties >= count * (count - 1)


def missing_outlier(tail: Tail, replicates: int, n: Array) -> Float[Array, " columns"]:
    """A variance for a few replicates near a singularity.

    They are skewed, and usually lack the outlier that would show it. How far the largest value
    stands out from the next few measures that.
    """
    if tail.largest.shape[1] <= 2 * replicates:
        return xp.zeros_like(tail.pareto_k)
    lead = tail.largest[:, 0] - tail.largest[:, 2 * replicates]
    return xp.where(tail.pareto_k > 0, lead / n, 0.0) ** 2


def unseen_tail(tail: Tail, replicated: bool, is_fitted: bool) -> Float[Array, " columns"]:
    """An error for the part of a power-law tail that a run seldom reaches.

    The runs that miss it look the most precise. Independent points' own spread allows for it if
    the variance is finite, or many points carry it. That of a few replicates never does. A
    proposal that `is_fitted` is worst where it had no points, so its tail is heavier further out.
    """
    needed = tail.may_be_heavy & (tail.carriers < MANY_CARRIERS)
    return xp.where(needed | replicated, tail.unseen * (1 + is_fitted), 0.0)


def cancellation(variance: Array) -> Array:
    """A variance for what controls leave: a difference is only as good as its terms' rounding."""
    return epsilon() * variance
