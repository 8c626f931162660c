"""The ways in which a sample's own spread understates the error, and what is added for each."""

from jaxtyping import Array, Bool, Float

from .._arrays import to_host, xp
from .._numerics import LOG_2, epsilon, frozen, real, tiny
from ..distributions.base import as_columns
from ..domains import AbstractDomain, Box
from ..engine.extremes import Extremes
from .tail import Tail

Row = Float[Array, " outputs"]


def rounding(magnitude: Row, reach: Row, exponent: Row, precision: float) -> Row:
    """An error that more points cannot remove.

    Each value is rounded to its `precision`, a logarithm of size L to L epsilons, and a jump is
    placed to half an epsilon.
    """
    relative = 2 * precision + epsilon() * LOG_2 / 2 * xp.abs(exponent)
    return relative * magnitude + epsilon() / 4 * reach


def misplaced_edge(extremes: Extremes, is_indicator: Bool[Array, " outputs"], n: Array) -> Row:
    """An error of one point's worth, for an integrand that drops to zero.

    Balanced points can all agree and still misplace the edge. An indicator that was always true
    may have such an edge too.
    """
    ends = extremes[:, : len(is_indicator)].max(axis=(2, 3, 4))
    return xp.where((ends == 0).any(axis=0) | is_indicator, ends.max(axis=0) / n, 0.0)


def chance_agreement(variance: Row, early_variance: Row, share: Array) -> Row:
    """A variance for replicates that agree by luck, as they can on a step.

    No scrambled net's variance falls faster than n^-3. If it fell far faster since the first
    `share` of the positions, assume a step's n^-2.
    """
    return xp.where(16 * variance < early_variance * share**3, early_variance * share**2, 0.0)


def missing_outlier(tail: Tail, replicates: int, n: Array) -> Float[Array, " columns"]:
    """A variance for a few replicates near a singularity.

    They are skewed, and usually lack the outlier that would show it. How far the largest value
    stands out from the next few measures that.
    """
    if tail.largest.shape[1] <= 2 * replicates:
        return xp.zeros_like(tail.pareto_k)
    lead = tail.largest[:, 0] - tail.largest[:, 2 * replicates]
    return xp.where(tail.pareto_k > 0, lead / n, 0.0) ** 2


def share_on_faces(support: AbstractDomain | None, x: Array, weights: Array) -> Float[Array, ""]:
    """The share of the integral that weighted points put within rounding of a face of a box.

    Floats end some way short of a face, and a singularity there keeps what lies beyond.
    """
    if not isinstance(support, Box):
        return real(0)
    x, box = x.reshape(-1, len(weights)), as_columns(frozen(to_host(support)))
    room = xp.minimum(x - box.low, box.high - x) - 4 * (epsilon() * xp.abs(x) + tiny())
    return xp.where(room.min(axis=0) < 0, weights, 0.0).sum()


def cancellation(variance: Array) -> Array:
    """A variance for what controls leave: a difference is only as good as its terms' rounding."""
    return epsilon() * variance
