"""Looking at the far end of an axis whose near end holds the mass, in case it is an angle."""

import numpy as np

from ...problem.observe import Sample, observe_in_probit
from ...problem.problem import Problem
from ..constants import AT_AN_END
from .chart import Chart
from .population import Population


def at_far_ends(problem: Problem, population: Population) -> Sample | None:
    """The last round's points, each mirrored on one such axis of a box. None if there is none.

    The base is symmetric, so they keep their density. Only the host runs this.
    """
    z, _, _, log_ratio, _ = population.points
    chart, is_at_end = Chart.of(problem.source), np.abs(z @ population.weights) > AT_AN_END
    is_finite = chart.is_box and np.isfinite(chart.bounds(len(z))).all(axis=0)
    if not len(axes := np.flatnonzero(is_at_end & is_finite)) or any(problem.f.output.booleans):
        return None
    size = len(log_ratio) // len(population.record.log_unit)
    z, log_ratio = z[:, -size:].copy(), log_ratio[-size:]
    z[np.resize(axes, size), np.arange(size)] *= -1
    observed = observe_in_probit(problem, z, log_ratio)
    return Sample(z, observed.log_size, log_ratio, observed.log_unit)
