"""What leads the search to a rare event: the margins of the integrand's conditions.

They are read only if the first round's points show that the integrand nearly always vanishes, or
if it is a `cut`. Each margin is measured in its own spread under the base, so units do not matter.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._core.arrays import cond, eager, xp
from .._core.normal import normal_quantile
from .._core.numerics import real
from .._core.threefry import Words, substream, uniforms
from ..engine.evaluator import Evaluator, Observed
from .design_points import DesignPoints, find_design_points, for_one_condition

_RARE_EVENT = 1 / 64  # any likelier is seen often enough to be fitted as it is
_COMMON_EVENT = 0.2  # a likelier cut does not lie about its design points, and needs none
_ONE_SIGMA = 0.1587  # the quantile of a normal that lies so far from its median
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

    The scales take `size` evaluations, and the design points up to `design` more.
    """
    is_rare = np.True_
    if first is not None:  # half of its points are the base's own
        is_rare = real(first.log_size[: size // 2] > -np.inf).mean() < _RARE_EVENT
    if (eager() and not is_rare) or not (count := evaluator.conditions().size):
        return None
    ones = real(np.ones(count))
    measured = lambda: _scales(evaluator.with_margins(ones), substream(words, 1), size)
    scales, chance = cond(is_rare, measured, lambda: (ones, real(1)))
    spent, found = is_rare * np.int32(size * (1 + (first is not None))), None
    if eager() and count == 1 and first is not None and first.seen > 0:
        design = min(design, for_one_condition(evaluator))
    if design:
        scaled = evaluator.with_margins(scales)
        found = find_design_points(scaled, words, design, chance < _COMMON_EVENT)
        spent = spent + found.spent
    return Guide(scales, found, is_rare, spent)


def _scales(evaluator: Evaluator, words: Words, size: int) -> tuple[Array, Array]:
    """For a linear margin, the norm of its gradient. And the share of points that were inside."""
    z = normal_quantile(uniforms(words, evaluator.dim, np.arange(size, dtype=np.uint32)))
    margins = evaluator.observe_in_probit(z, xp.zeros_like(z[0])).margins
    assert margins is not None
    is_finite = xp.isfinite(margins.each)
    ordered = xp.sort(xp.where(is_finite, margins.each, np.inf), axis=1)
    places = real(is_finite).sum(axis=1, keepdims=True) * real([[_ONE_SIGMA, 0.5, 1 - _ONE_SIGMA]])
    low, median, high = xp.take_along_axis(ordered, places.astype(np.int32), axis=1).T
    scales = xp.maximum((high - low) / 2, xp.abs(median) / _FARTHEST_EDGE)
    is_usable = xp.isfinite(scales) & (scales > 0)
    return xp.where(is_usable, scales, 1.0), real(margins.violation == 0).mean()
