import math
from typing import ClassVar, Self

import jax
import numpy as np
from jaxtyping import Array, Float

from ..._arrays import by_row, put, repeat, take, xp
from ..._linalg import solve
from ..._numerics import clip, matmul, real
from ..survey import Survey
from ..triangle import Triangle, monomials
from .triangular import AbstractTriangular

_STEPS = 6


def _widening(dim: int) -> float:
    """Enough to cover a rough fit. In few dimensions, enough for weights to fade smoothly too."""
    return 1 + min(1, 3 / dim)


class Curved(AbstractTriangular):
    """Means polynomial in earlier axes follow ridges, and linear log spreads follow funnels."""

    learns: ClassVar[bool] = True

    @classmethod
    def suits(cls, survey: Survey) -> bool:
        return len(survey.z) in range(2, 33)

    @classmethod
    def fit(cls, survey: Survey) -> tuple[Self, Array]:
        """A standard normal, until the `refit` that comes before its first pilot."""
        dim, zeros = len(survey.z), lambda *shape: real(np.zeros(shape))
        column, order = zeros(dim, 1), np.arange(dim, dtype=np.int32)
        effects = zeros(dim, 2, len(monomials(column)))
        blank = Triangle(survey.chart, column, column + 1, order, zeros(dim, 2), effects)
        return cls(None, blank), survey.explored.found

    def refit(self, z: Float[Array, "dim n"], weights: Float[Array, " n"]) -> Self:
        dim, chart = len(z), self.triangle.chart
        y = chart.from_probit(z)
        centre = matmul(y, weights)[:, None]
        unit = xp.sqrt(matmul((y - centre) ** 2, weights))[:, None] + 1e-30
        t = (y - centre) / unit
        # An axis that others shift or scale has heavier tails than they do.
        listed, by_tails = np.arange(dim, dtype=np.int32), xp.argsort(matmul((t * t) ** 2, weights))
        orders = xp.stack([listed, listed[::-1], by_tails.astype(np.int32)])
        features = xp.concatenate([xp.ones_like(t[:1]), monomials(t)])

        def try_order(turn: Array, state: tuple) -> tuple:
            entropy, table = _regress(t, features, weights, take(orders, turn))
            return put(state[0], turn, entropy), put(state[1], turn, table)

        blank = real(np.zeros(len(orders))), real(np.zeros((len(orders), dim, 2, len(features))))
        entropies, tables = repeat(len(orders), try_order, blank)
        best = xp.argmin(xp.fmin(entropies, 1e30))
        table = take(tables, best)
        offsets = table[..., 0] + real([[0, math.log(_widening(dim))]])
        triangle = Triangle(chart, centre, unit, take(orders, best), offsets, table[..., 1:])
        usable = xp.isfinite(table).all() & (weights.sum() > 0)
        if_usable = lambda new, old: xp.where(usable, new, old)
        return type(self)(None, jax.tree.map(if_usable, triangle, self.triangle))


def _regress(
    t: Float[Array, "dim n"], features: Float[Array, "terms n"], weights: Array, order: Array
) -> tuple[Float[Array, ""], Float[Array, "dim 2 terms"]]:
    """The sum of the mean log spreads, and each axis's coefficients.

    This is Fisher scoring. Each step's ridge penalty is the inverse square of the last step's
    coefficients, which drives those that are mere noise to zero.
    """
    dim, terms, rank = len(t), len(features), xp.argsort(order)
    # A monomial of ones and zeros is 1 if all its axes come earlier.
    allowed = monomials(real(rank[:, None] < rank[None])).T
    shifts = xp.pad(allowed, ((0, 0), (1, 0)), constant_values=1)
    scales, is_constant = shifts * real(np.arange(terms) <= dim)[None], np.arange(terms)[None] == 0
    gram, penalty = matmul(features * weights[None], features.T), 3 * (weights**2).sum()

    def ridge(grams: Array, target: Array, size: Array, penalty: Array) -> Array:
        scaled = grams * size[:, :, None] * size[:, None] + penalty * real(np.eye(terms))[None]
        return size * solve(scaled, (size * target)[..., None])[..., 0]

    def step(turn: Array, state: tuple) -> tuple:
        means, logs = state
        size = lambda now, allowed: allowed * xp.where((turn < 2) | is_constant, 3.0, xp.abs(now))
        sharp = xp.exp(-2 * clip(matmul(logs, features), -12, 12)) * weights[None]
        square = lambda rows: matmul(rows, rows.T)
        grams = by_row(lambda root: square(features * root[None]), xp.sqrt(sharp))
        means = ridge(grams, matmul(sharp * t, features.T), size(means, shifts), penalty)
        squares = (t - matmul(means, features)) ** 2 * sharp
        level = squares.sum(axis=1, keepdims=True) + 1e-30
        # An outlier must not throw the first steps.
        excess = xp.minimum(squares / level, 30 * weights[None]) - weights[None]
        target = matmul(logs, gram) + matmul(excess, features.T) / 2
        logs = ridge(gram[None], target, size(logs, scales), penalty / 2)
        return means, logs + real(is_constant) * xp.log(level) / 2

    means, logs = repeat(_STEPS, step, (0 * shifts, 0 * scales))
    return matmul(logs, gram[0]).sum(), xp.stack([means, logs], axis=1)
