"""A value that nearly all points share. It is to the other points what zero is to a rare event."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from .._core.arrays import xp
from .._core.numerics import divide, epsilon, real
from ..distributions.reweighted import Numbers
from ..engine.evaluator import Evaluator
from ..engine.loop import Tally
from ..engine.non_finite import if_rare
from ..samplers import Layout

_ROUNDINGS = 4  # by which equal values may differ
_ANYWHERE = 0.4137  # in probit space
_NO_HITS = 1e-3  # an effective sample size. That of zero is for an output that was zero

Row = Float[Array, " outputs"]


class Plateau(NamedTuple):
    hits: Row  # the effective number of points off it, or infinity if that sets no limit
    least_error: Row


def find_plateau(
    evaluator: Evaluator, layout: Layout, tally: Tally, rounding: Row
) -> Plateau | None:
    """From the bins of extremes: most have a plateau as both their highest and their lowest value.

    Points that only fall from it toward zero, as an indicator's do, are bounded by its height. They
    need no fault, but an error of one point's worth.
    """
    (integrand, measure, _), moments, outputs = evaluator.integral, tally.moments, len(rounding)
    high, negated_low = tally.extremes[:, :outputs].reshape(2, outputs, -1)
    has_floor = integrand.f.output.has_floor(integrand.log)
    # The trace of most functions rules one out, and a histogram's columns keep too few extremes.
    if not (has_floor.any() or integrand.f.output.opaque) or high.shape[1] == 1:
        return None
    n, blur = moments.positions[0, 0] * layout.lanes, _ROUNDINGS * rounding
    mean, noise, square = (
        rows[:outputs].mean(axis=1) for rows in (moments.mean, moments.variance, moments.square)
    )

    # These two differ only if all of some bin's points are off the plateau.
    least = lambda ends: xp.where(ends > -np.inf, ends, np.inf).min(axis=1)
    lower, upper = least(high), -least(negated_low)
    level = xp.where(xp.abs(lower - mean) < xp.abs(upper - mean), lower, upper)
    height, top, bottom = xp.abs(level), high.max(axis=1), -negated_low.max(axis=1)
    if layout.error_from == "pair differences":  # weights differ if strata have one pair more
        blur += xp.where(noise <= blur * blur, xp.minimum(xp.abs(top), xp.abs(bottom)), 0.0)
    above, below = high - (level + blur)[:, None], (level - blur)[:, None] + negated_low
    sizes = xp.maximum(xp.maximum(above, below), 0)
    exists = (2 * real(sizes == 0).sum(axis=1) > high.shape[1]) & (height > _ROUNDINGS * rounding)

    total, largest = sizes.sum(axis=1), sizes.max(axis=1)
    hits = divide(total * total, (sizes * sizes).sum(axis=1), _NO_HITS)
    # Hits may share a bin, but there are no fewer than carry the variance.
    variance = xp.maximum(noise, square * (1 - 16 * epsilon()) - mean * mean)
    hits = xp.maximum(hits, xp.where(largest > 0, divide(n * variance, (largest + blur) ** 2), 0.0))

    is_seen = total > n * rounding
    is_bounded = (top <= xp.maximum(level, 0) + blur) & (bottom >= xp.minimum(level, 0) - blur)
    # With no point off it, only the trace tells a floor from a constant.
    is_hidden = exists & ~is_seen & has_floor
    if measure.proposal is not None:
        is_hidden &= _is_own_level(evaluator, is_hidden.any(), level, blur, moments.exponent[:, 0])
    is_off = exists & is_seen
    hits = xp.where(is_hidden | (is_off & ~is_bounded), hits, np.inf)
    return Plateau(hits, xp.where(is_off & is_bounded, height / n, 0.0))


def _is_own_level(
    evaluator: Evaluator, is_needed: Bool[Array, ""], level: Row, blur: Row, exponent: Array
) -> Bool[Array, " outputs"]:
    """Whether the integrand has that level with no proposal. A perfect one makes any level."""
    measure, none = evaluator.measure, np.zeros(len(level), bool)
    if not measure.reweights_base or evaluator.columns != len(level):
        return none

    def compare() -> Bool[Array, " outputs"]:
        z = real(np.full((measure.dim, 1), _ANYWHERE))
        weighted = evaluator.on(measure.plain()).weigh(Numbers(z, True, real([0])))[1]
        return xp.abs(weighted.in_units_of(exponent)[: len(level), 0] - level) <= blur

    return if_rare(is_needed, compare, none)
