"""The second search's proposal: a mixture for modes, and a map for funnels and chains.

The mixture has as many Gaussians as the points show. It is fitted by expectation maximisation, and
a component is split while that lowers the Bayesian information criterion (Pelleg and Moore, 2000).
"""

import dataclasses
from typing import ClassVar, NamedTuple

import numpy as np
from jaxtyping import Array, Float
from scipy import special

from ..._core.arrays import xp
from ..._core.numerics import epsilon, floor_power_of_two, frozen, log_sum_exp, open_unit, tiny
from ...distributions.gaussians import Gaussians
from ..coordinates import Points, Row, Rows, Unconstrained
from ..modes import MOST_MODES
from .autoregressive import FEWEST_FLOATS, Autoregressive
from .base import AbstractMethod, Candidate, Target
from .mixtures import EQUAL_SHARE, log_widened_density, widened_noise, widened_shares

FITTED_POINTS = 8192  # more would slow the fits for little
_MIXTURE_SHARES = (0.125, 0.25, 0.5, 0.75, 0.875)  # to choose from. Each part keeps an eighth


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
        chosen, noise = widened_noise(self.shares, v)
        return self.components.colour_chosen(chosen, noise)

    def log_density(self, w: Rows) -> Float[Array, " n"]:
        log_peaks = (xp.log(self.shares) - self.components.log_det)[:, None]
        return log_widened_density(log_peaks, self.components.whiten(w))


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

    def balanced(self, w: np.ndarray, log_weights: np.ndarray) -> "TemperedFit":
        """With the share that would have given these points of its own the least variance."""
        heaviest = np.argsort(-log_weights)[:FITTED_POINTS]
        parts = self._log_parts(w[:, heaviest])
        first, second = np.exp(parts - parts.max(axis=0))
        squares = np.exp(2 * (log_weights[heaviest] - log_weights.max()))
        at = lambda share: share * first + (1 - share) * second
        best = min(_MIXTURE_SHARES, key=lambda share: squares @ (at(self.share) / at(share)))
        return dataclasses.replace(self, share=np.array(best))

    def place(self, v: Rows) -> tuple[Array, Array]:
        w = (fixed := frozen(self)).draw(v)
        return fixed.coordinates.to_probit(w), fixed.log_density(w) - fixed.coordinates.log_base(w)

    def unplace(self, z: Rows) -> tuple[Array, Array]:
        w = (fixed := frozen(self)).coordinates.from_probit(z)
        return z, fixed.log_density(w) - fixed.coordinates.log_base(w)


# Fitting the mixture

_FEWEST_IN_A_MODE, _POINTS_FOR_A_COVARIANCE = 4, 4  # effective points: in all, and for each axis
_SPLIT_EM_STEPS, _FINAL_EM_STEPS = 6, 3


def fit_mixture(w: Points, weights: Row, size: float) -> tuple[Gaussians, Row]:
    """The components and their shares, for weights that sum to 1 and are worth `size` points."""
    counts, labels = weights * size, np.zeros(len(weights), int)
    waiting, total = [0], 1
    while waiting and total < MOST_MODES:
        own = np.flatnonzero(labels == (label := waiting.pop(0)))
        if (second := _split(w[:, own], counts[own])) is not None:
            labels[own[second]] = total
            waiting, total = [*waiting, label, total], total + 1
    shares = (labels == np.arange(total)[:, None]) * 1.0
    components, masses, _ = _expectation_maximisation(w, counts, shares, _FINAL_EM_STEPS)
    return components, masses / masses.sum()


def _split(w: Points, counts: Row) -> np.ndarray | None:
    """Which points go to a second component, if one is worth its parameters."""
    dim, size = len(w), counts.sum()
    if size < 2 * _fewest(dim):
        return None
    whole, _, before = _expectation_maximisation(w, counts, np.ones((1, len(counts))), 0)
    noise = whole.whiten(w)[0]
    radii = (noise**2).sum(axis=0)
    # Two modes make the fourth moment low along the line between them, and a skewed pair make the
    # third high. A funnel shows in the radius.
    across = np.linalg.eigh((noise * counts * radii) @ noise.T)[1][:, 0] @ noise
    skewed = (noise @ (counts * radii)) @ noise
    offsets = w - whole.mean[0][:, None]
    widest = np.linalg.eigh((offsets * counts) @ offsets.T)[1][:, -1] @ offsets
    sides = [across > 0, skewed > 0, widest > 0, radii > np.median(radii)]
    tried = [
        _expectation_maximisation(w, counts, np.stack([~side, side]) * 1.0, _SPLIT_EM_STEPS)
        for side in sides
    ]
    pair, masses, after = max(
        tried, key=lambda fit: fit[2] if fit[1].min() >= _fewest(dim) else -np.inf
    )
    penalty = (dim + 1) * (dim + 2) / 4 * np.log(size)
    if masses.min() < _fewest(dim) or not after - before > penalty:
        return None
    return _log_terms(pair, masses, w).argmax(axis=0) == 1


def _fewest(dim: int) -> float:
    return max(dim / 2, _FEWEST_IN_A_MODE)


def _log_terms(components: Gaussians, masses: Row, w: Points) -> np.ndarray:
    noise = components.inverse @ (w[None] - components.mean[:, :, None])
    log_peaks = np.log(masses / masses.sum() + 1e-300) - components.log_det
    return log_peaks[:, None] - np.einsum("kdn,kdn->kn", noise, noise) / 2


def _expectation_maximisation(w: Points, counts: Row, shares: np.ndarray, steps: int) -> tuple:
    """From each component's share of each point: the components, masses and log likelihood."""
    for _ in range(steps + 1):
        weights = shares * counts
        components, masses = _moments(w, weights), weights.sum(axis=1)
        terms = _log_terms(components, masses, w)
        shares = special.softmax(terms, axis=0)
    return components, masses, counts @ special.logsumexp(terms, axis=0)


def _moments(w: Points, weights: np.ndarray) -> Gaussians:
    dim, sizes = len(w), weights.sum(axis=1) + 1e-300
    means = weights @ w.T / sizes[:, None]
    offsets = w[None] - means[:, :, None]
    covariances = (offsets * weights[:, None]) @ offsets.swapaxes(1, 2) / sizes[:, None, None]
    variances = np.einsum("kii->ki", covariances)
    # Few points make a covariance too narrow in some directions.
    doubt = (np.maximum(1 - sizes / (_POINTS_FOR_A_COVARIANCE * dim), 0) ** 2 + 1e-10)[
        :, None, None
    ]
    # One that collapsed onto a repeated point would draw where rounding leaves it no density.
    least = (FEWEST_FLOATS * epsilon() * means) ** 2 + tiny() / epsilon()
    diagonal = doubt * variances[:, None] + least[:, None]
    factors = np.linalg.cholesky((1 - doubt) * covariances + diagonal * np.eye(dim))
    return Gaussians(
        means, factors, np.linalg.inv(factors), np.log(np.einsum("kii->ki", factors)).sum(axis=1)
    )
