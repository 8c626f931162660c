"""Finding an integrand's modes by gradient ascent from many points at once."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from ..._core.arrays import put, repeat, xp
from ..._core.numerics import clip, divide
from ...distributions.gaussians import Gaussians
from ...problem.problem import Problem
from ..constants import ASCENT_STEPS, AT_MODE, FIRST_RATE, LEAST_MOVE, MODE_DEPTH, MODES_APART
from .gradients import gradients_at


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


def modes(peaks: Peaks, count: int) -> tuple[Gaussians, Bool[Array, " count"]]:
    """Spherical Gaussians on modes that are far from one another, and which of them exist."""
    (z, height, width, _), mass = peaks, peaks.log_masses
    is_high = (mass >= mass.max() - MODE_DEPTH - len(z) / 2) & (height > -np.inf)

    def next_mode(turn: Array, state: tuple) -> tuple:
        nearest, picks, exist = state
        merit = xp.where(turn == 0, height, nearest)
        eligible = is_high & (nearest > MODES_APART * width)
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


def ascend(problem: Problem, starts: Float[Array, "dim n"], log_unit: Array) -> Peaks:
    """The best point from each start.

    Each step's length is Barzilai and Borwein's (1988), from the curvature along the last. Several
    columns count alike, by their `log_unit`, and leave one step's evaluations for `unscaled`.
    """

    def step(turn: Array, state: tuple) -> tuple:
        z, height, gradient, rate, variance = state
        move = gradient * xp.minimum(rate, divide(1.0, xp.sqrt((gradient**2).sum(axis=0))))[None]
        trial = z + move
        if (found := gradients_at(problem, trial, log_unit)) is None:
            return state
        new_height = xp.where(found.usable, found.log_size - (trial**2).sum(axis=0) / 2, -np.inf)
        new_gradient, better = found.in_probit - trial, new_height > height
        bend, squared = (move * (gradient - new_gradient)).sum(axis=0), (move**2).sum(axis=0)
        is_curved = found.usable & (bend > 0) & (squared > LEAST_MOVE * variance)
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
    state = (starts, zero - np.inf, xp.zeros_like(starts), zero + FIRST_RATE, zero + 1)
    z, height, gradient, _, variance = repeat(ASCENT_STEPS - (len(log_unit) > 1), step, state)
    arrived = ((gradient**2).sum(axis=0) * variance < AT_MODE) & (height > -np.inf)
    return Peaks(z, height, xp.sqrt(variance), arrived)


def unscaled(problem: Problem, peaks: Peaks) -> Peaks:
    """With the columns' true heights, since the units of a first sample may be far too small."""
    if (found := gradients_at(problem, peaks.z)) is None:
        return peaks
    height = found.log_size - (peaks.z**2).sum(axis=0) / 2
    return peaks._replace(height=xp.where(found.usable, height, -np.inf))
