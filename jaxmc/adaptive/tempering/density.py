"""The integrand's magnitude as a log density in unconstrained coordinates, and samples of it."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

from ..._core.numerics import real
from ...distributions.weights import effective_size, truncated_weights
from ...engine.schedule import chunk_width
from ...problem.observe import BATCH, observe_in_probit
from ...problem.problem import Problem
from ..constants import GRADIENT_COST, GRADIENTS_AT_ONCE
from ..finding.chart import Chart
from ..finding.gradients import gradients_at
from ..finding.unconstrained import Unconstrained

Points = Float[np.ndarray, "dim n"]
Row = Float[np.ndarray, " n"]


class LogDensity:
    """It integrates to the integral of `abs(f)`, less the domain's constant factor."""

    def __init__(self, problem: Problem, has_gradient: bool):
        self.problem, self.has_gradient = problem, has_gradient
        self.coordinates = Unconstrained(Chart.of(problem.source))
        self.spent = 0

    def __call__(self, w: Points) -> Row:
        z = self._in_probit(w)
        observed = observe_in_probit(self.problem, z, np.zeros(z.shape[1]))
        self.spent += z.shape[1] + -z.shape[1] % chunk_width(z.shape[1], BATCH)
        return self._total(w, np.asarray(observed.log_size, float) + observed.log_unit[0])

    def with_gradient(self, w: Points) -> tuple[Row, Points]:
        """The gradient is zero where it is not finite."""
        found = gradients_at(self.problem, z := self._in_probit(w))
        assert found is not None
        self.spent += GRADIENT_COST * z.shape[1]
        gradient = self.coordinates.gradient(w, found.in_chart[:, : w.shape[1]])
        return self._total(w, found.log_size), np.where(np.isfinite(gradient), gradient, 0.0)

    def _in_probit(self, w: Points) -> np.ndarray:
        """Filled up to whole batches, so that no other width is compiled."""
        filled = np.pad(w, ((0, 0), (0, -w.shape[1] % GRADIENTS_AT_ONCE)), "edge")
        return real(self.coordinates.to_probit(np.nan_to_num(filled)))

    def _total(self, w: Points, log_ratio: Row) -> Row:
        total = log_ratio[: w.shape[1]] + self.coordinates.log_base(w)
        return np.where(np.isfinite(total), total, -np.inf)


class Weighted(NamedTuple):
    """Points of the density, with their log importance weights."""

    w: Points
    log_weights: Row
    log_density: Row

    @property
    def log_integral(self) -> float:
        return float(special.logsumexp(self.log_weights) - np.log(len(self.log_weights)))

    @property
    def size(self) -> float:
        """The effective sample size."""
        return float(effective_size(np.exp(self.log_weights - max(self.log_weights.max(), -1e300))))

    @property
    def share(self) -> float:
        """The effective size over the number of points."""
        return self.size / len(self.log_weights)

    @property
    def weights(self) -> Row:
        """They sum to 1, and are truncated at √n times their mean (Ionides, 2008), or if that would
        leave too few that count, by rank."""
        logs = self.log_weights - max(self.log_weights.max(), -1e300)
        by_rank = np.asarray(truncated_weights(logs), float)
        by_mean = np.minimum(np.exp(logs), np.exp(logs).sum() / np.sqrt(len(logs)))
        return by_mean / by_mean.sum() if effective_size(by_mean) > np.sqrt(len(logs)) else by_rank


def resampled(weights: Row, count: int, rng: np.random.Generator) -> np.ndarray:
    """Places by systematic resampling. They are in order, so that repeats stay together."""
    ends = np.cumsum(weights)
    places = np.searchsorted(ends, (np.arange(count) + rng.random()) / count * ends[-1])
    return np.minimum(places, len(weights) - 1)
