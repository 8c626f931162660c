"""The ways in which a sample's own spread understates the error, and what is added for each."""

import numpy as np
from jaxtyping import Array, Bool, Float

from .._core.arrays import xp
from .._core.numerics import divide, epsilon, real
from ..engine.moments import Moments
from ..integrands.function import Output
from ..problem.surrogate import Misfit
from .tail import MANY_CARRIERS, Tail

Row = Float[Array, " outputs"]
Ends = Float[Array, "2 outputs"]  # the highest value and the highest negated one, over n
_FRINGE = 32  # points


def rounding(magnitude: Row, reach: Row, spacing: Array | float, precision: Row | float) -> Row:
    """An error that more points cannot remove.

    Each value is rounded to its `precision`, and a jump is placed to half the `spacing` of floats.
    """
    return precision * magnitude + xp.maximum(epsilon(), spacing) / 4 * reach


def underflow(moments: Moments) -> Float[Array, " columns"]:
    """An error for values that were flushed to zero, or that lie past the last float before a face.

    Each is about as large as the last that was seen, in a region about as large as that one's.
    """
    return moments.faint.mean(axis=1)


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
    needed = (tail.pareto_k > 0.5) & (tail.carriers < MANY_CARRIERS)
    return xp.where(needed | replicated, tail.unseen * (1 + is_fitted), 0.0)


def left_by_surrogate(moments: Moments, misfit: Misfit, steps: bool, n: Array) -> Row:
    """An error for what a surrogate leaves, which is rough, and often lies where points are few.

    A lattice does no better on it than independent points, and a few replicates miss its spikes.
    If this run saw less of it than the search did, the rest lies where the proposal does not go.
    """
    spread, magnitude = xp.sqrt(moments.variance.mean(axis=1)), moments.magnitude.mean(axis=1)
    searched = misfit.overall * magnitude
    error = xp.where(searched > 2 * spread, searched, 2 * spread / xp.sqrt(n))
    # What the points fall short of the train's integral by, they have not checked.
    unchecked = xp.maximum(xp.abs(moments.mean.mean(axis=1)) - magnitude, 0)
    error += (
        misfit.out_of_reach(n) * magnitude + (misfit.overall + misfit.out_of_reach(0.0)) * unchecked
    )
    if steps:  # the train may misplace a jump by a point's worth, and no point fall in the gap
        error = xp.maximum(error, divide(moments.square.mean(axis=1), magnitude * n))
    return error


def barely_touched(tail: Tail, n: Array) -> Float[Array, " columns"]:
    """An error for a feature that a surrogate lacks, and of which the run met only the fringe.

    The more steeply the largest values rise, the larger the next one would be.
    """
    largest, lesser = tail.largest[:, 0], tail.largest[:, :_FRINGE].min(axis=1)
    return largest * xp.minimum(divide(largest, lesser, np.inf), 2 * _FRINGE) / n


def cancellation(variance: Array) -> Array:
    """A variance for what controls leave: a difference is only as good as its terms' rounding."""
    return epsilon() * variance
