"""Newton's method from many starts, for modes that are ill-conditioned or many.

Curvatures are differences of gradients along the axes that the last curvature gave, which stay
accurate at any condition number. Negative ones count by their size (Dauphin et al., 2014).
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..._core.numerics import LOG_2PI, epsilon
from ...distributions.gaussians import Gaussians
from ..constants import (
    FIRST_NEWTON_AXES,
    GRADIENT_COST,
    GRADIENTS_AT_ONCE,
    MODE_DEPTH,
    MOST_AXIS_GROWTH,
    MOST_NEWTON_STEPS,
    NEWTON_LENGTHS,
    NEWTON_TOLERANCE,
    TYPICAL_NEWTON_STEPS,
)
from .density import LogDensity, Points, Row

Matrices = Float[np.ndarray, "k dim dim"]


class Modes(NamedTuple):
    """Distinct modes, each with its Laplace approximation `mean + factor @ noise`."""

    means: Float[np.ndarray, "k dim"]
    factors: Matrices
    log_masses: Float[np.ndarray, " k"]
    hits: Int[np.ndarray, " k"]  # how many starts led to each

    @property
    def gaussians(self) -> Gaussians:
        log_dets = np.linalg.slogdet(self.factors)[1]
        return Gaussians(self.means, self.factors, np.linalg.inv(self.factors), log_dets)

    @property
    def shares(self) -> Float[np.ndarray, " k"]:
        masses = np.exp(self.log_masses - self.log_masses.max(initial=-np.inf))
        return masses / masses.sum()

    @property
    def unseen(self) -> float:
        """About the share of the mass in modes that no start reached: that in the modes which only
        one did (Good, 1953)."""
        return float(self.shares[self.hits == 1].sum())


def cost_of_a_start(dim: int) -> int:
    return TYPICAL_NEWTON_STEPS * (GRADIENT_COST * (dim + 1) + len(NEWTON_LENGTHS))


def find_modes(density: LogDensity, starts: Points, scale: Row, limit: int) -> Modes:
    """Take steps until `density.spent` would pass the `limit`. No axis grows beyond `scale`."""
    (dim, count), w = starts.shape, starts.T.copy()
    factors = np.tile(np.diag(scale) * FIRST_NEWTON_AXES, (count, 1, 1))
    heights, at_mode, active = np.zeros(count), np.zeros(count, bool), np.arange(count)
    for _ in range(MOST_NEWTON_STEPS):
        affordable = (limit - density.spent - 4 * GRADIENTS_AT_ONCE) * TYPICAL_NEWTON_STEPS
        active = active[: max(affordable // cost_of_a_start(dim), 0)]
        if not len(active):
            break
        height, gradient, factor, is_concave = _curvature(
            density, w[active], factors[active], scale
        )
        whitened = np.einsum("kij,ki->kj", factor, gradient)
        is_flat = (whitened**2).sum(axis=1) < NEWTON_TOLERANCE
        step = np.einsum("kij,kj->ki", factor, whitened)
        trials = w[active, None] + np.array(NEWTON_LENGTHS)[:, None] * step[:, None]
        values = density(trials.reshape(-1, dim).T).reshape(len(active), -1)
        rises = values.max(axis=1) > height
        w[active[rises]] = trials[np.arange(len(active)), values.argmax(axis=1)][rises]
        heights[active], factors[active] = np.maximum(values.max(axis=1), height), factor
        at_mode[active] = is_flat & is_concave & np.isfinite(height)
        active = active[rises & ~at_mode[active]]
        active = active[np.argsort(-heights[active])]
    log_masses = heights + np.linalg.slogdet(factors)[1] + dim * LOG_2PI / 2
    return _distinct(w[at_mode], factors[at_mode], log_masses[at_mode])


def _curvature(density: LogDensity, w: np.ndarray, factors: Matrices, scale: Row) -> tuple:
    """At each point: the height, the gradient, new axes, and whether it may be a maximum."""
    (count, dim), shift = w.shape, epsilon() ** (1 / 4)
    probes = np.concatenate([w[:, None], w[:, None] + shift * factors.swapaxes(1, 2)], axis=1)
    heights, gradients = density.with_gradient(probes.reshape(-1, dim).T)
    gradients = gradients.T.reshape(count, dim + 1, dim)
    hessians = np.nan_to_num(
        (gradients[:, :1] - gradients[:, 1:]) @ factors / shift, False, 0, 0, 0
    )
    curvatures, axes = np.linalg.eigh(hessians / 2 + hessians.swapaxes(1, 2) / 2)
    axes = factors @ axes
    # A flat direction is as wide as the search itself, and is approached a little at a time.
    least = np.maximum(((axes / scale[:, None]) ** 2).sum(axis=1), MOST_AXIS_GROWTH**-2)
    is_settled = (np.maximum(curvatures, least) > MOST_AXIS_GROWTH**-2) & (curvatures > -least)
    factors = axes / np.sqrt(np.maximum(np.abs(curvatures), least))[:, None]
    return heights[:: dim + 1], gradients[:, 0], factors, is_settled.all(axis=1)


def _distinct(means: np.ndarray, factors: Matrices, log_masses: Row) -> Modes:
    left, kept, hits = np.argsort(-log_masses), [], []
    left = left[log_masses[left] > log_masses.max(initial=-np.inf) - MODE_DEPTH]
    while len(left):
        offsets = np.linalg.solve(factors[left[0]], (means[left] - means[left[0]]).T)
        is_same = (offsets**2).sum(axis=0) < 1
        kept.append(left[0])
        hits.append(is_same.sum())
        left = left[~is_same]
    return Modes(means[kept], factors[kept], log_masses[kept], np.array(hits, int))
