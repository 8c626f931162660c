"""A Gaussian mixture with as many components as the points show, by splitting and EM.

A component is split while that lowers the Bayesian information criterion (Pelleg and Moore, 2000).
"""

import numpy as np
from scipy import special

from ...distributions.gaussians import Gaussians
from ..constants import (
    FEWEST_IN_A_MODE,
    FINAL_EM_STEPS,
    MOST_MODES,
    POINTS_FOR_A_COVARIANCE,
    SPLIT_EM_STEPS,
)
from .density import Points, Row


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
    components, masses, _ = _expectation_maximisation(w, counts, shares, FINAL_EM_STEPS)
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
        _expectation_maximisation(w, counts, np.stack([~side, side]) * 1.0, SPLIT_EM_STEPS)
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
    return max(dim / 2, FEWEST_IN_A_MODE)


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
    variances = np.einsum("kii->ki", covariances) + 1e-24 * means**2 + 1e-200
    # Few points make a covariance too narrow in some directions.
    doubt = (np.maximum(1 - sizes / (POINTS_FOR_A_COVARIANCE * dim), 0) ** 2 + 1e-10)[:, None, None]
    factors = np.linalg.cholesky(
        (1 - doubt) * covariances + doubt * variances[:, None] * np.eye(dim)
    )
    return Gaussians(
        means, factors, np.linalg.inv(factors), np.log(np.einsum("kii->ki", factors)).sum(axis=1)
    )
