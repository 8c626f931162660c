"""The proposal that tempering fits: a mixture for modes, and a map for funnels and chains."""

import dataclasses
from typing import ClassVar, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from ..._core.arrays import repeat, take, xp
from ..._core.numerics import (
    divide,
    floor_power_of_two,
    frozen,
    log_abs,
    log_sum_exp,
    matmul,
    open_unit,
    real,
)
from ..._core.tables import top_k
from ...distributions.gaussians import Gaussians, clusters, squared_lengths
from ...distributions.weights import effective_size, priority_sample
from ..coordinates import Rows, Unconstrained
from .autoregressive import Autoregressive, finest_spread, polished, refitted
from .base import AbstractMethod, Candidate, Target
from .mixtures import EQUAL_SHARE, log_widened_density, widened_noise, widened_shares

_MIXTURE_SHARES = (0.125, 0.25, 0.5, 0.75, 0.875)  # to choose from. Each part keeps an eighth
_HEAVIEST = 4096  # points, by which that share is chosen
_MOST_COMPONENTS, _PARTICLES_FOR_AN_AXIS = 32, 2  # the latter for each component
_SEEDS_AMONG, _EM_STEPS = 256, 8


class Pool(NamedTuple):
    """Points to fit, with their log densities, and how many independent points each is worth."""

    w: Rows
    log_density: Float[Array, " n"]
    counts: Float[Array, " n"]

    @staticmethod
    def empty(dim: int, size: int) -> "Pool":
        return Pool(real(np.zeros((dim, size))), real(np.zeros(size)), real(np.zeros(size)))

    def followed_by(self, *others: "Pool") -> "Pool":
        return Pool(*(xp.concatenate(rows, -1) for rows in zip(self, *others, strict=True)))

    def joined(self, *others: "Pool") -> "Pool":
        """All are thinned to as many as this one has."""
        w, log_density, counts = self.followed_by(*others)
        counts = xp.where(xp.isfinite(counts + log_density + w.sum(axis=0)), counts, 0.0)
        places, weights = priority_sample(counts, len(self.counts))
        is_kept = weights > 0
        w, log_density = xp.where(is_kept[None], w[:, places], 0.0), log_density[places]
        return Pool(w, xp.where(is_kept, log_density, 0.0), weights * counts.sum())


class GaussianScales(NamedTuple):
    """A Gaussian mixture in which each component comes in a few widths, as a Student t does."""

    components: Gaussians
    shares: Float[Array, " components"]

    def draw(self, v: Rows) -> Rows:
        chosen, noise = widened_noise(self.shares, v)
        return self.components.colour_chosen(chosen, noise)

    def log_density(self, w: Rows) -> Float[Array, " n"]:
        log_peaks = (xp.log(self.shares) - self.components.log_det)[:, None]
        return log_widened_density(log_peaks, self.components.whiten(w))

    def fitted(self, w: Rows, weights: Float[Array, " n"], size: Array) -> "GaussianScales":
        """By expectation maximisation, to weights that sum to 1 and are worth `size` points."""
        count, centre = len(self.shares), matmul(w, weights)[:, None]
        unit = xp.sqrt(matmul((w - centre) ** 2, weights))[:, None] + finest_spread(centre)
        noise = divide(1.0, size * (weights**2).sum())  # over that of independent points

        def step(_: Array, state: tuple[Gaussians, Array]) -> tuple[Gaussians, Array]:
            components, own = state
            moved = components.refit(w, own, guess=1.0, momentum=0.0, shrinkage=noise)
            # One that collapsed onto a point would draw where rounding leaves it no density.
            sharpness = (xp.abs(moved.inverse) * finest_spread(moved.mean)[:, None]).max(
                axis=(1, 2)
            )
            components = moved.where((sharpness < 1) & xp.isfinite(moved.log_det), components)
            logs = (log_abs(own.sum(axis=1)) - components.log_det)[:, None]
            logs = logs - squared_lengths(components.whiten(w)) / 2
            return components, xp.nan_to_num(xp.exp(logs - log_sum_exp(logs)[None])) * weights[None]

        nearest = clusters((w - centre) / unit, log_abs(weights), count, _SEEDS_AMONG)[1]
        whole = _independent(centre[:, 0], unit[:, 0], count)
        components, own = repeat(_EM_STEPS, step, (whole, nearest * weights[None]))
        shares = (1 - EQUAL_SHARE) * own.sum(axis=1) + EQUAL_SHARE / count
        return GaussianScales(components, shares / shares.sum())


def _independent(
    mean: Float[Array, " dim"], spreads: Float[Array, " dim"], count: int
) -> Gaussians:
    """Copies of one Gaussian, with room for correlations in any dimension."""
    one = mean, xp.diag(spreads), xp.diag(1 / spreads), xp.log(spreads).sum()
    return Gaussians(*(xp.broadcast_to(field, (count, *field.shape)) for field in one))


class TemperedFit(AbstractMethod):
    """A mixture of a Gaussian mixture and an autoregressive density, each a defence for the other.

    Attributes:
        share: Of the points, that come from the Gaussian mixture.
    """

    coordinates: Unconstrained
    mixture: GaussianScales
    autoregressive: Autoregressive
    share: Float[Array, ""]

    name: ClassVar[str] = "Tempered"
    is_mixture: ClassVar[bool] = True

    @classmethod
    def fit(cls, target: Target) -> list[Candidate]:
        """Nothing: it is fitted to the particles, if there are to be any."""
        return []

    @staticmethod
    def blank(coordinates: Unconstrained, dim: int, particles: int) -> "TemperedFit":
        """A standard normal, with as many components as so many `particles` can fit."""
        count = min(particles // (_PARTICLES_FOR_AN_AXIS * dim), _MOST_COMPONENTS)
        count = floor_power_of_two(count)
        zero, shares = real(np.zeros(dim)), real(np.full(count, 1 / count))
        mixture = GaussianScales(_independent(zero, zero + 1, count), shares)
        return TemperedFit(None, coordinates, mixture, Autoregressive.standard(dim), real(0.5))

    def fitted(self, pool: Pool, strays: Pool, is_first: Bool[Array, ""]) -> "TemperedFit":
        """To a `pool` of the density's points. Its values at the `strays` count too."""
        weights = divide(pool.counts, pool.counts.sum())
        size = xp.maximum(xp.minimum(pool.counts.sum(), effective_size(weights)), 2)
        mixture = self.mixture.fitted(pool.w, weights, size)
        fit = refitted(self.autoregressive, pool.w, weights, size, is_first)

        w, log_density, counts = pool.followed_by(strays)
        own = xp.pad(weights, (0, len(strays.counts)))
        others = xp.where(np.arange(len(own)) < len(weights), 0.0, counts)
        fit = polished(fit, w, log_density, xp.stack([own, divide(others, others.sum(), own)]))
        return TemperedFit(None, self.coordinates, mixture, fit, real(0.5))

    def elongation(self) -> Float[Array, ""]:
        """The mean condition number of its components, in units of the whole: 1 if round."""
        (_, factors, inverses, _), unit = self.mixture.components, self.autoregressive.unit
        size = lambda matrices: xp.sqrt((matrices**2).sum(axis=(1, 2)) / len(unit))
        numbers = size(factors / unit[None]) * size(inverses * unit.T[None])
        return matmul(numbers, self.mixture.shares)

    def log_narrowing(self) -> Array:
        fit = self.autoregressive
        return (1 + xp.abs(xp.log(fit.unit)) + xp.abs(fit.centre / fit.unit) / 16).sum()

    def first_axis_shares(self) -> Float[Array, " pieces"]:
        pieces = widened_shares(self.mixture.shares)
        return xp.concatenate([self.share * pieces, (1 - self.share)[None]])

    def draw(self, v: Rows) -> Rows:
        """Points in unconstrained coordinates."""
        is_first, first = v[0] < self.share, np.arange(len(v))[:, None] == 0
        rest = xp.where(is_first, v[0] / self.share, (v[0] - self.share) / (1 - self.share))
        v = xp.where(first, open_unit(rest)[None], v)
        return xp.where(is_first[None], self.mixture.draw(v), self.autoregressive.draw(v))

    def _log_parts(self, w: Rows) -> Float[Array, "2 n"]:
        return xp.stack([self.mixture.log_density(w), self.autoregressive.log_density(w)])

    def log_density(self, w: Rows) -> Float[Array, " n"]:
        log_shares = xp.log(xp.stack([self.share, 1 - self.share]))
        return log_sum_exp(self._log_parts(w) + log_shares[:, None])

    def balanced(self, w: Rows, weights: Float[Array, " n"]) -> "TemperedFit":
        """With the share that would have given these points of its own the least variance."""
        weights, heaviest = top_k(weights, min(_HEAVIEST, len(weights)))
        parts, choices = self._log_parts(w[:, heaviest]), real(_MIXTURE_SHARES)
        first, second = xp.exp(parts - parts.max(axis=0, keepdims=True))[:, None]
        at = lambda share: share * first + (1 - share) * second
        variances = matmul(xp.nan_to_num(at(self.share) / at(choices[:, None])), weights**2)
        return dataclasses.replace(self, share=take(choices, xp.argmin(variances)))

    def place(self, v: Rows) -> tuple[Array, Array]:
        w = (fixed := frozen(self)).draw(v)
        return fixed.coordinates.to_probit(w), fixed.log_density(w) - fixed.coordinates.log_base(w)

    def unplace(self, z: Rows) -> tuple[Array, Array]:
        w = (fixed := frozen(self)).coordinates.from_probit(z)
        return z, fixed.log_density(w) - fixed.coordinates.log_base(w)
