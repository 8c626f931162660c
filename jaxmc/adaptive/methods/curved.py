import math
from typing import ClassVar, Self

import numpy as np
from jaxtyping import Array, Float

from ..._arrays import linalg, put, repeat, take, xp
from ..._numerics import clip, matmul, real
from ..survey import Survey
from ..triangle import Triangle
from .triangular import AbstractTriangular

_STEPS = 6


class Curved(AbstractTriangular):
    """Means that are quadratic in earlier axes follow ridges, and log spreads follow funnels."""

    dims: ClassVar[range] = range(2, 33)

    @classmethod
    def fit(cls, survey: Survey) -> tuple[Self, Array]:
        weights, dim = survey.weights, len(survey.y)
        centre = matmul(survey.y, weights)[:, None]
        unit = xp.sqrt(matmul((survey.y - centre) ** 2, weights))[:, None] + 1e-30
        t = (survey.y - centre) / unit
        # An axis that others shift or scale has heavier tails than they do.
        listed, by_tails = np.arange(dim, dtype=np.int32), xp.argsort(matmul(t**4, weights))
        orders = xp.stack([listed, listed[::-1], by_tails.astype(np.int32)])

        def try_order(turn: Array, state: tuple) -> tuple:
            entropy, table = _regress(t, weights, take(orders, turn))
            return put(state[0], turn, entropy), put(state[1], turn, table)

        blank = real(np.zeros(len(orders))), real(np.zeros((len(orders), dim, 2, 1 + 2 * dim)))
        entropies, tables = repeat(len(orders), try_order, blank)
        best = xp.argmin(xp.fmin(entropies, 1e30))
        table = take(tables, best)
        offsets = table[..., 0] + real([[0, math.log1p(min(1, 3 / dim))]])
        triangle = Triangle(survey.chart, centre, unit, take(orders, best), offsets, table[..., 1:])
        return cls(None, triangle), xp.isfinite(table).all()


def _regress(
    t: Float[Array, "dim n"], weights: Float[Array, " n"], order: Array
) -> tuple[Float[Array, ""], Float[Array, "dim 2 features"]]:
    """The sum of the mean log spreads, and each axis's coefficients of 1, t and t².

    This is Fisher scoring. Each step's ridge penalty is the inverse square of the last step's
    coefficients, which drives those that are mere noise to zero.
    """
    dim, chance, rank = len(t), (weights**2).sum(), xp.argsort(order)
    features = xp.concatenate([xp.ones_like(t[:1]), t, t * t])
    earlier, one = real(rank[None] < rank[:, None]), real(np.ones((dim, 1)))
    shifts, scales = (xp.concatenate([one, earlier, e], axis=1) for e in (earlier, 0 * earlier))
    eye, costs = real(np.eye(1 + 2 * dim))[None], real(np.arange(1 + 2 * dim) > 0)[None]
    gram = matmul(features * weights[None], features.T)

    def ridge(gram: Array, target: Array, size: Array, noise: Array) -> Array:
        scaled = gram * size[:, :, None] * size[:, None] + eye * noise[:, :, None]
        return size * linalg.solve(scaled, (size * target)[..., None])[..., 0]

    def step(turn: Array, state: tuple) -> tuple:
        means, logs, _ = state
        size = lambda now, allowed: allowed * xp.where((turn < 2) | (costs == 0), 3.0, xp.abs(now))
        sharp = xp.exp(-2 * clip(matmul(logs, features), -12, 12)) * weights[None]
        grams = matmul((sharp[:, None] * features[None]).reshape(-1, len(weights)), features.T)
        penalty = 3 * chance * one
        means = ridge(
            grams.reshape(dim, -1, len(gram)),
            matmul(sharp * t, features.T),
            size(means, shifts),
            penalty,
        )
        squares = (t - matmul(means, features)) ** 2 * sharp
        level = squares.sum(axis=1, keepdims=True) + 1e-30
        # An outlier must not throw the first steps.
        excess = xp.minimum(squares / level, 30 * weights[None]) - weights[None]
        target = matmul(logs, gram) + matmul(excess, features.T) / 2
        logs = ridge(gram[None], target, size(logs, scales), penalty / 2)
        logs = logs + (1 - costs) * xp.log(level) / 2
        return means, logs, matmul(logs, gram[0]).sum()

    means, logs, entropy = repeat(_STEPS, step, (0 * shifts, 0 * scales, real(0)))
    return entropy, xp.stack([means, logs], axis=1)
