"""The methods that stay in the unit cube: the base itself, and VEGAS (Lepage, 1978)."""

from typing import ClassVar

import jax
import numpy as np
from jaxtyping import Array, Float

from ..._core.arrays import take, xp
from ..._core.normal import normal_cdf
from ..._core.numerics import clip, divide, epsilon, matmul, real
from ...distributions.spline import Spline, levels
from ..coordinates import Rows
from .base import AbstractMethod, Candidate, Target

_OUT_OF_REACH = 3.5  # of a design point, which a pilot of the base's own points would hardly meet
_AT_CENTRE, _IN_TAIL = 0.2, 1.0  # for a coordinate of a design point
_CUSHION = 0.05  # before a tail, since the spline's density takes some way to rise
_LEAST_TAIL = 256  # epsilons, since the unit cube has no finer steps near 1
_AT_CORNERS = 1.5  # coordinates in their tails, on average. With fewer a mixture does as well
_MOSTLY = 0.8  # of the design points lie on the axes, and no more than this share in one tail


class Plain(AbstractMethod):
    """The base itself, on a lattice with the tent map (Hickernell, 2002)."""

    name: ClassVar[str] = "Plain"
    periodize: ClassVar[str | None] = "tent"

    @classmethod
    def fit(cls, target: Target) -> list[Candidate]:
        if (found := target.population.design_points) is None:
            return [Candidate(cls(None))]
        is_far = ((found.z**2).sum(axis=1) > _OUT_OF_REACH**2) | (found.masses == 0)
        return [Candidate(cls(None), ~(is_far.all() & found.masses.any()))]


class Separable(AbstractMethod):
    """VEGAS (Lepage, 1978): a spline on each axis, which each pilot refines."""

    name: ClassVar[str] = "Separable"
    waits: ClassVar[bool] = True
    periodize: ClassVar[str | None] = "tent"

    @classmethod
    def fit(cls, target: Target) -> list[Candidate]:
        mean, axes, spreads = target.outline
        marginal = spreads if axes is None else xp.sqrt(matmul(axes**2, spreads**2))
        spline = Spline.normal(mean, marginal, target.bins)
        found = target.population.design_points
        if found is None or found.ways.shape[1] <= 2:  # too few conditions for several corners
            return [Candidate(cls(spline))]
        tailed, is_apt = _with_tails(found.ends, found.end_weights, target.bins)
        spline = jax.tree.map(lambda new, old: xp.where(is_apt, new, old), tailed, spline)
        return [Candidate(cls(spline), is_final=is_apt)]  # refining would move knots off the edges


def _with_tails(ends: Rows, weights: Float[Array, " n"], bins: int) -> tuple[Spline, Array]:
    """For design points that each put a few coordinates in their tails, and whether these do.

    "At least k of m" has too many to list. But a map that sends k/m of each axis to its tail has
    exactly k there in a good part of its points.
    """
    depths, edges = xp.stack([-ends, ends]), real(levels(bins))
    in_tail = (depths > _IN_TAIL) & (weights > 0)[None, None]
    shares = matmul(real(in_tail), weights)[:, :, None]
    # A tail takes whole bins, so that a knot lies on its edge.
    rounded = take(
        edges[1 : bins // 2], xp.abs(shares - edges[None, None, 1 : bins // 2]).argmin(2)
    )
    low, high = xp.where(shares > 0, rounded[:, :, None], 0.0)
    depth = xp.where(in_tail, depths, np.inf).min(axis=2, keepdims=True)
    below, above = normal_cdf(_CUSHION - depth)
    part = lambda start, mass: clip(divide(edges[None, 1:-1] - start, mass), 0, 1)
    knots = below * part(0, low) + (1 - below - above) * part(low, 1 - low - high)
    knots += above * part(1 - high, high)
    is_oblique = ((xp.abs(ends) > _AT_CENTRE) & ~in_tail.any(axis=0)).any(axis=0)
    is_apt = (matmul(real(~is_oblique), weights) > _MOSTLY) & (shares.sum() > _AT_CORNERS)
    is_resolved = normal_cdf(-xp.where(in_tail, depths, 0.0).max()) > _LEAST_TAIL * epsilon()
    return Spline.through(knots), is_apt & is_resolved & (shares.max() < _MOSTLY)
