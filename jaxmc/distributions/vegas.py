from typing import Self

import equinox as eqx
import jax
from jaxtyping import Array, Float

from .._core.checks import as_count, require_size
from .._core.numerics import zeros_with_derivative_of
from ..domains import AbstractDomain
from .base import AbstractDistribution, Traits, as_input, require_map, uniform_dim
from .fitting import Points, Weights
from .reweighted import AbstractReweighted, Numbers, base_of, plus
from .spline import Spline

_MOST_BINS = 2**17  # a fit holds a square matrix of this side


class Vegas(AbstractReweighted):
    """An adaptive map that stretches each axis on its own, as in VEGAS (Lepage, 1978).

    It starts as the default distribution of `over`. `tune` or `refit` adapts it to an integrand.

    Args:
        over: A domain or a distribution.
        bins: The number of smooth pieces on each axis, rounded up to an even number.
    """

    spline: Spline

    def __init__(self, over: AbstractDomain | AbstractDistribution, bins: int = 64):
        self.base = base_of(over)
        require_map(self.base)
        bins = as_count("bins", bins, most=_MOST_BINS)
        require_size("bins", bins * uniform_dim(self.base))
        self.spline = Spline.identity(uniform_dim(self.base), bins + bins % 2)

    @property
    def bins(self) -> int:
        return self.spline.bins

    def warp(self, numbers: Numbers, pathwise: bool = False) -> Numbers:
        # Numbers that moved would cross the jumps of a base's map.
        moves = pathwise and self.base.traits.continuous
        # A spline holds its image still under a derivative, and its table of pieces does not.
        v, log_ratio = (self.spline.pieces() if moves else self.spline).draw(numbers.in_cube())
        score = zeros_with_derivative_of(log_ratio) if pathwise and not moves else None
        return Numbers(v, False, plus(log_ratio, numbers.log_density), plus(score, numbers.score))

    def refit(self, points: Points, weights: Weights) -> Self:
        u = jax.vmap(self.unmap_point)(points).reshape(len(points), -1).T
        return eqx.tree_at(lambda q: q.spline, self, self.spline.refined(u, weights, is_own=False))

    def log_ratio(self, x: Float[Array, "*point"]) -> Float[Array, ""]:
        return self.spline.inverse(self.base.unmap_point(x).reshape(-1, 1))[1][0]

    @property
    def traits(self) -> Traits:
        return self.base.traits

    def unmap_point(self, x: Float[Array, "*point"], normal: bool = False) -> Array:
        u, _ = self.spline.inverse(self.base.unmap_point(x).reshape(-1, 1))
        return as_input(u.reshape(self.uniform_shape), normal)
