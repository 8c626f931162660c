"""What leads the search to a rare event: the margins of the integrand's conditions.

They are read only if the first round's points show that the integrand nearly always vanishes, or
if it is a `cut`. Each margin is measured in its own spread under the base, so units do not matter.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._core.arrays import cond, eager, xp
from .._core.normal import normal_cdf, normal_quantile
from .._core.numerics import real
from .._core.threefry import Words, substream
from ..engine.evaluator import Evaluator, Observed
from ..integrands.conditions import Margins
from ..samplers.sobol import scrambled_nets
from .design_points import SCORES, DesignPoints, Posed, find_design_points, for_one_condition

_RARE_EVENT = 1 / 64  # any likelier is seen often enough to be fitted as it is
_COMMON_EVENT = 0.2  # a likelier cut does not lie about its design points, and needs none
_WIDE = 2.5  # times the base, for a sample that shows the margins far out
_FARTHEST_EDGE = 8.0  # in scales. One that seems further is nearer than its margin's spread shows


class Guide(NamedTuple):
    """The scale of each margin, and where the margins lead.

    Attributes:
        is_followed: Under a transformation there is a guide even if the event proves common.
        spent: Evaluations, with those of a first round that has to be run again.
    """

    scales: Float[Array, " conditions"]
    design_points: DesignPoints | None
    is_followed: Bool[Array, ""]
    spent: Int[Array, ""]


def find_guide(
    evaluator: Evaluator, words: Words, size: int, design: int = 0, first: Observed | None = None
) -> Guide | None:
    """None if there are no conditions, or if the `first` round is known to have hits enough.

    A look at the margins takes `size` evaluations, and the design points up to `design` more.
    """
    is_rare = np.True_
    if first is not None:  # half of its points are the base's own
        is_rare = real(first.log_size[: size // 2] > -np.inf).mean() < _RARE_EVENT
    if (eager() and not is_rare) or not (count := evaluator.conditions().size):
        return None
    ones = real(np.ones(count))
    measured = lambda: _scales(evaluator.with_margins(ones), substream(words, 1), size)
    scales, chance = cond(is_rare, measured, lambda: (ones, real(1)))
    spent, found = is_rare.astype(np.int32) * size * (1 + (first is not None)), None
    if eager() and count == 1 and first is not None and first.seen > 0:
        design = min(design, for_one_condition(evaluator))
    if design:
        scaled, quantiles = evaluator.with_margins(scales), None
        is_needed = chance < _COMMON_EVENT
        if count > 1:  # conditions that share a corner must be in like units all the way there
            blank = lambda: real(np.zeros((count, len(SCORES))))
            wide = lambda: _far_quantiles(scaled, substream(words, 2), size)
            quantiles, spent = (
                cond(is_needed, wide, blank),
                spent + is_needed.astype(np.int32) * size,
            )
        found = find_design_points(Posed(scaled, quantiles), words, design, is_needed)
        spent = spent + found.spent
    return Guide(scales, found, is_rare, spent)


def _scales(evaluator: Evaluator, words: Words, size: int) -> tuple[Array, Array]:
    """For a linear margin, the norm of its gradient. And the share of points that were inside."""
    margins = _sample(evaluator, words, size, width=1.0)
    low, median, high = _quantiles(margins.each, np.array([-1.0, 0.0, 1.0])).T
    scales = xp.maximum((high - low) / 2, xp.abs(median) / _FARTHEST_EDGE)
    is_usable = xp.isfinite(scales) & (scales > 0)
    return xp.where(is_usable, scales, 1.0), real(margins.violation == 0).mean()


def _far_quantiles(evaluator: Evaluator, words: Words, size: int) -> Array:
    return _quantiles(_sample(evaluator, words, size, _WIDE).each, SCORES / _WIDE)


def _sample(evaluator: Evaluator, words: Words, size: int, width: float) -> Margins:
    u = scrambled_nets(words, evaluator.dim, size, 1, size).block(np.int32(0), size)
    z = width * normal_quantile(u)
    margins = evaluator.observe_in_probit(z, xp.zeros_like(z[0])).margins
    assert margins is not None
    return margins


def _quantiles(rows: Float[Array, "conditions n"], scores: np.ndarray) -> Array:
    """Of each row's finite numbers, at the probabilities of these normal scores."""
    is_finite = xp.isfinite(rows)
    places = real(is_finite).sum(axis=1, keepdims=True) * real(normal_cdf(scores))[None]
    ordered = xp.sort(xp.where(is_finite, rows, np.inf), axis=1)
    return xp.take_along_axis(ordered, places.astype(np.int32), axis=1)
