from typing import Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from .._core.arrays import is_traced
from .._core.checks import as_count, require_size
from .._core.numerics import frozen, zeros_with_derivative_of
from ..domains import AbstractDomain
from .base import AbstractDistribution, Traits, as_input, as_uniform, require_map, uniform_dim
from .fitting import Points, Weights
from .reweighted import AbstractReweighted, base_of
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

    def draw_relative(self, u: Float[Array, "dim n"]) -> tuple[Array, Float[Array, " n"]]:
        v, log_ratio = self.spline.draw(u)
        return frozen(self.base).map_chunk(v), log_ratio

    def move_relative(self, u: Float[Array, "dim n"]) -> tuple[Array, Array, Array]:
        if self.base.traits.continuous:
            v, log_ratio = self.spline.pieces().draw(u)
            x, score = self.base.move_chunk(v)
            return x, log_ratio, score
        # Numbers that moved would cross the jumps of the base's map.
        v, log_ratio = self.spline.draw(u)
        x, score = self.base.move_chunk(v)
        return x, log_ratio, score + zeros_with_derivative_of(log_ratio)

    @property
    def _moving_coordinates(self) -> np.ndarray:
        spline_moves = is_traced(self.spline) and self.base.traits.continuous
        return self.base._moving_coordinates | spline_moves

    def map_chunk(self, u: Float[Array, "dim n"], normal: bool = False) -> Array:
        return self.base.map_chunk(self.spline.pieces().draw(as_uniform(u, normal))[0])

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
