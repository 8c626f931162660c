"""What a method is fitted to: the explored points, a sample of them, and gradients at a few."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from .._arrays import to_host, top_k, xp
from .._numerics import divide, log_abs, real
from ..engine.batches import in_batches
from ..engine.schedule import affordable
from ..problem.problem import Problem
from .chart import Chart
from .explore import Explored

_SAMPLE = 4096
_GRADIENTS_AT_ONCE = 256  # each keeps every step of f's loops, which its footprint does not count
_GOLDEN = (5**0.5 - 1) / 2


class Survey(NamedTuple):
    """Attributes:
    bins: About how many pieces on an axis a pilot has the points to resolve.
    z, y: A sample of the integrand, in probit space and in the chart.
    weights: The sample's, summing to 1.
    slopes: The gradient of log |f| in the chart, at the first few points.
    has_slope: 1 where that is finite and not zero. Elsewhere both are 0.
    """

    explored: Explored
    outline: tuple[Array, Array | None, Array]
    bins: int
    chart: Chart
    z: Float[Array, "dim n"]
    y: Float[Array, "dim n"]
    weights: Float[Array, " n"]
    slopes: Float[Array, "dim few"]
    has_slope: Float[Array, " few"]


def take_survey(problem: Problem, explored: Explored, bins: int, gradients: int) -> Survey:
    # Priority sampling (Duffield, Lund and Thorup, 2007) takes no point twice.
    size = len(explored.weights)
    luck = real((np.arange(size) * _GOLDEN + 0.5 / size) % 1)
    priorities, places = top_k(explored.weights / luck, min(size, _SAMPLE))
    weights = explored.weights[places]
    weights = xp.where(weights > 0, xp.maximum(weights, priorities[-1]), 0.0)
    z, chart = explored.points.z[:, places], Chart.of(problem.source)

    slopes = _slopes(problem, chart, z[:, :gradients], explored.points.x[..., places[:gradients]])
    steepness = xp.abs(slopes).sum(axis=0)
    usable = (steepness > 0) & (steepness < np.inf) & (weights[:gradients] > 0)
    return Survey(
        explored,
        explored.outline(),
        bins,
        chart,
        z,
        chart.from_probit(z),
        divide(weights, weights.sum()),
        xp.where(usable[None], slopes, 0.0),
        real(usable),
    )


def _slopes(problem: Problem, chart: Chart, z: Array, x: Array) -> Float[Array, "dim few"]:
    """Zero if JAX cannot differentiate f or the base's map."""
    if not z.size or all(problem.f.output.booleans):
        return xp.zeros_like(z)
    widest = min(_GRADIENTS_AT_ONCE, affordable(4 * problem.footprint))
    try:
        slopes = in_batches(_gradient, (problem, chart.is_box), x if chart.is_box else z, widest)
    except (NotImplementedError, TypeError, ValueError):
        return xp.zeros_like(z)
    if not chart.is_box:
        return slopes
    return slopes.reshape(z.shape) * to_host(problem.source.support).width().reshape(-1, 1)


def _gradient(how: tuple[Problem, bool], points: Array) -> Array:
    problem, are_x = how

    def log_size(points: Array) -> Array:
        values = problem.f(points if are_x else problem.source.map_chunk(points, normal=True))
        if problem.log:
            return (values if len(values) == 1 else jax.nn.logsumexp(values, axis=0)).sum()
        return log_abs(xp.abs(values).sum(axis=0)).sum()

    return jax.grad(log_size)(points)
