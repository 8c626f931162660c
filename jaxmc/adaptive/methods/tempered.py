"""The second search's proposal: a mixture for modes, and a map for funnels and chains."""

import dataclasses
import math
from typing import ClassVar, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from ..._core.arrays import xp
from ..._core.normal import normal_quantile
from ..._core.numerics import LOG_2PI, floor_power_of_two, frozen, log_sum_exp, open_unit, real
from ..._core.tables import look_up
from ...distributions.discrete import entry_of
from ...distributions.gaussians import Gaussians, squared_lengths
from ..constants import EQUAL_SHARE, FITTED_POINTS, MIXTURE_SHARES, TAIL_SHARES, TAIL_WIDENINGS
from ..finding.chart import Rows
from ..finding.unconstrained import Unconstrained
from .autoregressive import Autoregressive
from .base import AbstractMethod, Candidate
from .target import Target


def _widenings(dim: int) -> np.ndarray:
    return 1 + np.array(TAIL_WIDENINGS) / math.sqrt(dim)


class GaussianScales(NamedTuple):
    """A Gaussian mixture in which each component comes in a few widths, as a Student t does."""

    components: Gaussians
    shares: Float[Array, " components"]

    @staticmethod
    def of(components: Gaussians, shares: np.ndarray) -> "GaussianScales":
        """Filled up to a power of two of components, so that few programs are compiled."""
        spare = floor_power_of_two(2 * len(shares) - 1) - len(shares)
        filled = (np.concatenate([rows, rows[:spare]]) for rows in components)
        shares = (1 - EQUAL_SHARE) * shares + EQUAL_SHARE / len(shares)
        return GaussianScales(Gaussians(*filled), np.pad(shares, (0, spare)))

    def draw(self, v: Rows) -> Rows:
        # The first number picks the component and its width, and what is left is used again.
        widths = len(TAIL_SHARES)
        entry, rest = entry_of(xp.outer(self.shares, real(TAIL_SHARES)).ravel(), v[0])
        noise = normal_quantile(xp.where(np.arange(len(v))[:, None] == 0, rest[None], v))
        noise = noise * look_up(real(_widenings(len(v))), entry % widths)[None]
        chosen = np.arange(len(self.shares), dtype=entry.dtype)[:, None] == entry[None] // widths
        return self.components.colour_chosen(chosen, noise)

    def log_density(self, w: Rows) -> Float[Array, " n"]:
        dim, distances = len(w), squared_lengths(self.components.whiten(w))
        log_peaks = (xp.log(self.shares) - self.components.log_det)[:, None]
        terms = [
            log_peaks + math.log(share) - dim * math.log(width) - distances / (2 * width**2)
            for share, width in zip(TAIL_SHARES, _widenings(dim).tolist(), strict=True)
        ]
        return log_sum_exp(xp.concatenate(terms)) - dim * LOG_2PI / 2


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
        """Nothing: it is fitted to the points of the second search."""
        return []

    def log_narrowing(self) -> Array:
        fit = self.autoregressive
        return (1 + xp.abs(xp.log(fit.unit)) + xp.abs(fit.centre / fit.unit) / 16).sum()

    def first_axis_shares(self) -> Float[Array, " pieces"]:
        pieces = xp.outer(self.mixture.shares, real(TAIL_SHARES)).ravel()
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

    def balanced(self, w: np.ndarray, log_weights: np.ndarray) -> "TemperedFit":
        """With the share that would have given these points of its own the least variance."""
        heaviest = np.argsort(-log_weights)[:FITTED_POINTS]
        parts = self._log_parts(w[:, heaviest])
        first, second = np.exp(parts - parts.max(axis=0))
        squares = np.exp(2 * (log_weights[heaviest] - log_weights.max()))
        at = lambda share: share * first + (1 - share) * second
        best = min(MIXTURE_SHARES, key=lambda share: squares @ (at(self.share) / at(share)))
        return dataclasses.replace(self, share=np.array(best))

    def place(self, v: Rows) -> tuple[Array, Array]:
        w = (fixed := frozen(self)).draw(v)
        return fixed.coordinates.to_probit(w), fixed.log_density(w) - fixed.coordinates.log_base(w)

    def unplace(self, z: Rows) -> tuple[Array, Array]:
        w = (fixed := frozen(self)).coordinates.from_probit(z)
        return z, fixed.log_density(w) - fixed.coordinates.log_base(w)
