import math
from typing import ClassVar, Self

import jax
import numpy as np
from jaxtyping import Array, Float

from ..._core.arrays import by_row, put, repeat, take, xp
from ..._core.linalg import solve
from ..._core.numerics import clip, matmul, real
from ..constants import (
    COEFFICIENT_SCALE,
    DENSE_STEPS,
    MOST_OUTLYING,
    MOST_SCALING,
    RIDGE_PENALTY,
    SCORING_STEPS,
    TRANSPORT_TO_DIM,
    TRANSPORT_WIDENING,
)
from .base import Candidate
from .target import Target
from .triangular_map import AbstractTriangular, TriangularMap, monomials


def _widening(dim: int) -> float:
    return 1 + min(1, TRANSPORT_WIDENING / dim)


class TransportMap(AbstractTriangular):
    """A triangular (Knothe-Rosenblatt) transport map, fitted by maximum likelihood (Marzouk,
    Moselhy, Parno and Spantini, 2016).

    Means that are polynomials in earlier axes follow ridges, and linear log spreads follow funnels.
    """

    name: ClassVar[str] = "Curved"
    needs: ClassVar[str] = f"2 to {TRANSPORT_TO_DIM} dimensions"

    @classmethod
    def suits(cls, target: Target) -> bool:
        return target.dim in range(2, TRANSPORT_TO_DIM + 1)

    @classmethod
    def fit(cls, target: Target) -> list[Candidate]:
        """A standard normal, until the `refit` that comes before its first pilot."""
        dim, zeros = target.dim, lambda *shape: real(np.zeros(shape))
        column, order = zeros(dim, 1), np.arange(dim, dtype=np.int32)
        effects = zeros(dim, 2, len(monomials(column)))
        blank = TriangularMap(target.chart, column, column + 1, order, zeros(dim, 2), effects)
        return [Candidate(cls(None, blank), target.population.found)]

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
        triangle = TriangularMap(chart, centre, unit, take(orders, best), offsets, table[..., 1:])
        usable = xp.isfinite(table).all() & (weights.sum() > 0)
        if_usable = lambda new, old: xp.where(usable, new, old)
        return type(self)(None, jax.tree.map(if_usable, triangle, self.triangle))


def _regress(
    t: Float[Array, "dim n"], features: Float[Array, "terms n"], weights: Array, order: Array
) -> tuple[Float[Array, ""], Float[Array, "dim 2 terms"]]:
    """The sum of the mean log spreads, and each axis's coefficients.

    This is Fisher scoring. Each step's ridge penalty is the inverse square of the last step's
    coefficients, which drives those that are mere noise to zero (Figueiredo, 2003).
    """
    dim, terms, rank = len(t), len(features), xp.argsort(order)
    # A monomial of ones and zeros is 1 if all its axes come earlier.
    allowed = monomials(real(rank[:, None] < rank[None])).T
    shifts = xp.pad(allowed, ((0, 0), (1, 0)), constant_values=1)
    scales, is_constant = shifts * real(np.arange(terms) <= dim)[None], np.arange(terms)[None] == 0
    gram, penalty = matmul(features * weights[None], features.T), RIDGE_PENALTY * (weights**2).sum()

    def ridge(grams: Array, target: Array, size: Array, penalty: Array) -> Array:
        scaled = grams * size[:, :, None] * size[:, None] + penalty * real(np.eye(terms))[None]
        return size * solve(scaled, (size * target)[..., None])[..., 0]

    def step(turn: Array, state: tuple) -> tuple:
        means, logs = state
        size = lambda now, allowed: (
            allowed * xp.where((turn < DENSE_STEPS) | is_constant, COEFFICIENT_SCALE, xp.abs(now))
        )
        sharp = (
            xp.exp(-2 * clip(matmul(logs, features), -MOST_SCALING, MOST_SCALING)) * weights[None]
        )
        square = lambda rows: matmul(rows, rows.T)
        grams = by_row(lambda root: square(features * root[None]), xp.sqrt(sharp))
        means = ridge(grams, matmul(sharp * t, features.T), size(means, shifts), penalty)
        squares = (t - matmul(means, features)) ** 2 * sharp
        level = squares.sum(axis=1, keepdims=True) + 1e-30
        excess = xp.minimum(squares / level, MOST_OUTLYING * weights[None]) - weights[None]
        target = matmul(logs, gram) + matmul(excess, features.T) / 2
        logs = ridge(gram[None], target, size(logs, scales), penalty / 2)
        return means, logs + real(is_constant) * xp.log(level) / 2

    means, logs = repeat(SCORING_STEPS, step, (0 * shifts, 0 * scales))
    return matmul(logs, gram[0]).sum(), xp.stack([means, logs], axis=1)
