"""Tempered sequential Monte Carlo (Del Moral, Doucet and Jasra, 2006).

Particles go from a start q to the density p through q^(1 - β) p^β. Each β is as far on as keeps a
share of the effective sample size (Jasra et al., 2011).
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import optimize

from ..constants import (
    EVALUATIONS_FOR_A_STAGE,
    FEWEST_STAGES,
    GRADIENT_COST,
    GRADIENTS_AT_ONCE,
    KEPT_SIZE,
    MOST_FOR_A_STAGE,
    MOST_PARTICLES,
    SPARE_STAGES,
    STAGES_FOR_A_ROOT_DIM,
)
from .density import Points, Row, Weighted, resampled
from .moves import Mover, Particles


class Tempered(NamedTuple):
    """The particles at β = 1, and their own estimate of the integral with a rough error."""

    particles: Particles
    log_integral: float
    error: float


def particles_for(evaluations: int, dim: int) -> int:
    """As many as leave each enough moves, in whole batches."""
    each = (FEWEST_STAGES + STAGES_FOR_A_ROOT_DIM * math.sqrt(dim)) * EVALUATIONS_FOR_A_STAGE
    batches = min(evaluations / each, MOST_PARTICLES) // GRADIENTS_AT_ONCE
    return max(int(batches), 1) * GRADIENTS_AT_ONCE


def temper(mover: Mover, w: Points, limit: int) -> Tempered | None:
    """From points `w` of the mover's start. None if nothing is seen, or the evaluations run out."""
    (dim, count), density, start, rng = w.shape, mover.density, mover.start, mover.rng
    particles = Particles.at(density, w)
    beta, log_integral, variance = 0.0, 0.0, 0.0
    stages_left = FEWEST_STAGES + STAGES_FOR_A_ROOT_DIM * math.sqrt(dim)
    while beta < 1:
        left = (limit - density.spent) / count
        log_ratio = particles.log_density - start(particles.w)[0]
        if left < GRADIENT_COST or not np.isfinite(log_ratio).any():
            return None
        step = _next_step(log_ratio, 1 - beta)
        weighted = Weighted(particles.w, step * log_ratio, particles.log_density)
        log_integral += weighted.log_integral
        variance += 1 / weighted.size - 1 / count
        if beta > 0:  # β grows about geometrically
            stages_left = (stages_left - 1 + math.log(1 / beta) / math.log1p(step / beta)) / 2
        beta = 1.0 if step == 1 - beta else beta + step
        places = resampled(np.exp(weighted.log_weights - weighted.log_weights.max()), count, rng)
        share = np.clip(left / (stages_left + SPARE_STAGES), GRADIENT_COST, MOST_FOR_A_STAGE)
        particles = mover.move(particles.taken(places), beta, share)
    return Tempered(particles, log_integral, math.sqrt(max(variance, 0)))


def _next_step(log_ratio: Row, most: float) -> float:
    log_ratio = log_ratio[np.isfinite(log_ratio)]
    kept = lambda step: Weighted(log_ratio, step * log_ratio, log_ratio).share - KEPT_SIZE
    if kept(most) >= 0:
        return most
    return math.exp(optimize.brentq(lambda s: kept(math.exp(s)), -708, math.log(most), xtol=0.01))
