"""Finding an integrand's modes from many starts at once.

The first search uses gradient ascent, with the step lengths of Barzilai and Borwein (1988). The
second uses Newton's method, for modes that are ill-conditioned or many. Its curvatures are
differences of gradients along the axes that the last curvature gave, which stay accurate at any
condition number. Negative ones count by their size (Dauphin et al., 2014).
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._core.arrays import put, repeat, xp
from .._core.numerics import LOG_2PI, clip, divide, epsilon
from ..distributions.gaussians import Gaussians
from ..engine.evaluator import Evaluator
from .coordinates import Points, Row
from .evaluation import GRADIENT_COST, GRADIENTS_AT_ONCE, LogDensity, gradients_at

MODE_DEPTH = 16.0  # a mode whose log mass seems this far below the greatest is left out


MOST_MODES = 128  # components, each of which takes time at every point

# Gradient ascent, in probit space

ASCENT_STEPS = 16  # enough to tell modes apart. The population does the rest

_MODES_APART = 4.0  # in widths

_FIRST_RATE = 0.01  # small, since nothing is known of the curvature yet
_LEAST_MOVE = 1e-6  # squared, in variances: a shorter step shows only rounding
_AT_MODE = 1.0  # the squared distance, in widths, at which an ascent has arrived


class Peaks(NamedTuple):
    """Where each ascent ended, in probit space."""

    z: Float[Array, "dim n"]
    height: Float[Array, " n"]  # the log of all that is integrated there, less a normal's constant
    width: Float[Array, " n"]  # that the curvature along the last step implies
    arrived: Bool[Array, " n"]  # at a mode

    @property
    def log_masses(self) -> Float[Array, " n"]:
        """A rough Laplace approximation about each."""
        return self.height + len(self.z) * xp.log(self.width)


def distinct_peaks(peaks: Peaks, count: int) -> tuple[Gaussians, Bool[Array, " count"]]:
    """Spherical Gaussians on modes that are far from one another, and which of them exist."""
    (z, height, width, _), mass = peaks, peaks.log_masses
    is_high = (mass >= mass.max() - MODE_DEPTH - len(z) / 2) & (height > -np.inf)

    def next_mode(turn: Array, state: tuple) -> tuple:
        nearest, picks, exist = state
        merit = xp.where(turn == 0, height, nearest)
        eligible = is_high & (nearest > _MODES_APART * width)
        pick = xp.argmax(xp.where(eligible, merit, -np.inf)).astype(np.int32)
        distances = xp.sqrt(((z - z[:, pick, None]) ** 2).sum(axis=0))
        return (
            xp.minimum(nearest, distances),
            put(picks, turn, pick),
            put(exist, turn, eligible.any()),
        )

    state = (xp.zeros_like(height) + 1e30, np.zeros(count, np.int32), np.zeros(count, bool))
    _, picks, exist = repeat(count, next_mode, state)
    return Gaussians.spherical(z[:, picks].T, width[picks]), exist


def ascend(evaluator: Evaluator, starts: Float[Array, "dim n"], log_unit: Array) -> Peaks:
    """The best point from each start.

    Each step's length is Barzilai and Borwein's (1988), from the curvature along the last. Several
    columns count alike, by their `log_unit`, and leave one step's evaluations for `unscaled`.
    """

    def step(turn: Array, state: tuple) -> tuple:
        z, height, gradient, rate, variance = state
        move = gradient * xp.minimum(rate, divide(1.0, xp.sqrt((gradient**2).sum(axis=0))))[None]
        trial = z + move
        if (found := gradients_at(evaluator, trial, log_unit)) is None:
            return state
        new_height = xp.where(found.usable, found.log_size - (trial**2).sum(axis=0) / 2, -np.inf)
        new_gradient, better = found.in_probit - trial, new_height > height
        bend, squared = (move * (gradient - new_gradient)).sum(axis=0), (move**2).sum(axis=0)
        is_curved = found.usable & (bend > 0) & (squared > _LEAST_MOVE * variance)
        secant = divide(squared, bend)
        rate = xp.where(is_curved, secant, xp.where(better, 2 * rate, rate))
        rate = xp.where(
            better, rate, xp.minimum(rate, divide(squared, (move * gradient).sum(axis=0)) / 2)
        )
        return (
            xp.where(better[None], trial, z),
            xp.maximum(new_height, height),
            xp.where(better[None], new_gradient, gradient),
            rate,
            xp.where(is_curved, clip(secant, 1e-30, 1), variance),
        )

    zero = xp.zeros_like(starts[0])
    state = (starts, zero - np.inf, xp.zeros_like(starts), zero + _FIRST_RATE, zero + 1)
    z, height, gradient, _, variance = repeat(ASCENT_STEPS - (len(log_unit) > 1), step, state)
    arrived = ((gradient**2).sum(axis=0) * variance < _AT_MODE) & (height > -np.inf)
    return Peaks(z, height, xp.sqrt(variance), arrived)


def unscaled(evaluator: Evaluator, peaks: Peaks) -> Peaks:
    """With the columns' true heights, since the units of a first sample may be far too small."""
    if (found := gradients_at(evaluator, peaks.z)) is None:
        return peaks
    height = found.log_size - (peaks.z**2).sum(axis=0) / 2
    return peaks._replace(height=xp.where(found.usable, height, -np.inf))


# Newton's method, in unconstrained coordinates and on the host

_TYPICAL_NEWTON_STEPS, _MOST_NEWTON_STEPS = 14, 40
# Of a step, tried together: an exponential needs a long one.
_NEWTON_LENGTHS = (3.0, 1.0, 0.3, 0.05)
_FIRST_NEWTON_AXES = 0.03  # of the start's scale, for the first differences
_MOST_AXIS_GROWTH = 10.0  # in one step
_NEWTON_TOLERANCE = 0.01  # the squared distance to a mode, in its own widths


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
    return _TYPICAL_NEWTON_STEPS * (GRADIENT_COST * (dim + 1) + len(_NEWTON_LENGTHS))


def find_modes(density: LogDensity, starts: Points, scale: Row, limit: int) -> Modes:
    """Take steps until `density.spent` would pass the `limit`. No axis grows beyond `scale`."""
    (dim, count), w = starts.shape, starts.T.copy()
    factors = np.tile(np.diag(scale) * _FIRST_NEWTON_AXES, (count, 1, 1))
    heights, at_mode, active = np.zeros(count), np.zeros(count, bool), np.arange(count)
    for _ in range(_MOST_NEWTON_STEPS):
        affordable = (limit - density.spent - 4 * GRADIENTS_AT_ONCE) * _TYPICAL_NEWTON_STEPS
        active = active[: max(affordable // cost_of_a_start(dim), 0)]
        if not len(active):
            break
        height, gradient, factor, is_concave = _curvature(
            density, w[active], factors[active], scale
        )
        whitened = np.einsum("kij,ki->kj", factor, gradient)
        is_flat = (whitened**2).sum(axis=1) < _NEWTON_TOLERANCE
        step = np.einsum("kij,kj->ki", factor, whitened)
        trials = w[active, None] + np.array(_NEWTON_LENGTHS)[:, None] * step[:, None]
        values = density(trials.reshape(-1, dim).T).reshape(len(active), -1)
        rises = values.max(axis=1) > height
        w[active[rises]] = trials[np.arange(len(active)), values.argmax(axis=1)][rises]
        heights[active], factors[active] = np.maximum(values.max(axis=1), height), factor
        at_mode[active] = is_flat & is_concave & np.isfinite(height)
        active = active[rises & ~at_mode[active]]
        active = active[np.argsort(-heights[active])]
    log_masses = heights + np.linalg.slogdet(factors)[1] + dim * LOG_2PI / 2
    return _distinct_modes(w[at_mode], factors[at_mode], log_masses[at_mode])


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
    least = np.maximum(((axes / scale[:, None]) ** 2).sum(axis=1), _MOST_AXIS_GROWTH**-2)
    is_settled = (np.maximum(curvatures, least) > _MOST_AXIS_GROWTH**-2) & (curvatures > -least)
    factors = axes / np.sqrt(np.maximum(np.abs(curvatures), least))[:, None]
    return heights[:: dim + 1], gradients[:, 0], factors, is_settled.all(axis=1)


def _distinct_modes(means: np.ndarray, factors: Matrices, log_masses: Row) -> Modes:
    left, kept, hits = np.argsort(-log_masses), [], []
    left = left[log_masses[left] > log_masses.max(initial=-np.inf) - MODE_DEPTH]
    while len(left):
        offsets = np.linalg.solve(factors[left[0]], (means[left] - means[left[0]]).T)
        is_same = (offsets**2).sum(axis=0) < 1
        kept.append(left[0])
        hits.append(is_same.sum())
        left = left[~is_same]
    return Modes(means[kept], factors[kept], log_masses[kept], np.array(hits, int))
