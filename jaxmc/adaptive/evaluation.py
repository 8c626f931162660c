"""How the search evaluates an integrand: the gradient of its logarithm, where JAX has one, and
its magnitude as a log density, for Newton's method and for Markov moves.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from .._core.arrays import to_host, xp
from .._core.groups import ANY_BATCH, in_groups
from .._core.numerics import log_abs, real
from ..distributions.base import over_points
from ..domains import AbstractDomain, Box
from ..engine.evaluator import Evaluator
from ..engine.schedule import affordable, chunk_width
from .coordinates import Chart, Rows, Unconstrained

GRADIENT_COST = 2  # evaluations that a gradient counts as

GRADIENTS_AT_ONCE = 256  # each keeps every step of f's loops, which its footprint does not count


class Gradients(NamedTuple):
    """Gradients at some points. They are zero where they are not `usable`."""

    log_size: Float[Array, " n"]  # of the integrand over the base's density
    in_probit: Float[Array, "dim n"]  # the gradient of that
    in_chart: Float[Array, "dim n"]  # the gradient of the log of all that is integrated there
    usable: Bool[Array, " n"]  # finite, and not zero


def is_flat(evaluator: Evaluator) -> bool:
    """Whether the integrand is constant between its edges, and so has no gradient to follow."""
    output = evaluator.integrand.f.output
    return all(output.booleans) or (output.steps and not output.varies)


def gradients_at(
    evaluator: Evaluator, z: Float[Array, "dim n"], log_unit: Float[Array, " columns"] | None = None
) -> Gradients | None:
    """None if there are no points, or JAX cannot differentiate f.

    With the columns' `log_unit`, each is scaled up to the largest, so that it counts alike.
    """
    if not z.size:
        return None
    chart, base = Chart.of(evaluator.measure.source), to_host(evaluator.measure.source)
    # A box's own map is differentiated here, which halves the time to compile.
    in_domain = chart.is_box and isinstance(base.support, Box)
    points = base.map_chunk(z, normal=True) if in_domain else z
    boosts = real(np.zeros(evaluator.columns))
    if log_unit is not None:
        boosts = xp.where(log_unit > -np.inf, log_unit.max() - log_unit, boosts)
    widest = min(GRADIENTS_AT_ONCE, affordable(4 * evaluator.integral.footprint))
    try:
        logs, gradients = evaluator.devices.in_batches(
            _evaluate, (evaluator, in_domain, boosts), points, widest
        )
    except (NotImplementedError, TypeError, ValueError):
        return None
    gradients = gradients.reshape(z.shape)
    steepness, in_chart = xp.abs(gradients).sum(axis=0), gradients - z
    if in_domain:
        in_chart = gradients * base.support.width().reshape(-1, 1)
        rate, distortion = chart.stretching(z)
        logs = logs - chart.log_density(chart.from_probit(z))
        gradients = in_chart * rate + distortion
    elif chart.is_box:
        rate, distortion = chart.stretching(z)
        in_chart = (gradients - distortion) / rate
    usable = (steepness > 0) & xp.isfinite(logs + xp.abs(gradients).sum(axis=0))
    kept = lambda rows: xp.where(usable[None], rows, 0.0)
    return Gradients(
        xp.where(xp.isfinite(logs), logs, -np.inf), kept(gradients), kept(in_chart), usable
    )


def _evaluate(how: tuple[Evaluator, bool, Array], points: Array) -> tuple[Array, Array]:
    """At points of the domain, or else of probit space."""
    evaluator, in_domain, boosts = how

    def log_size(points: Array) -> tuple[Array, Array]:
        x = points if in_domain else evaluator.measure.source.map_chunk(points, normal=True)
        values, _ = evaluator.integrand.evaluate(x)
        logs = values if evaluator.integrand.log else log_abs(values)
        logs = logs[0] if len(logs) == 1 else jax.nn.logsumexp(logs + boosts[:, None], axis=0)
        if isinstance(evaluator.measure.over, AbstractDomain) and not in_domain:
            distortion = over_points(evaluator.measure.over.log_distortion)(x)
            logs += 0.0 if distortion is None else distortion
        return logs.sum(), logs

    gradients, logs = in_groups(lambda: jax.grad(log_size, has_aux=True)(points), ANY_BATCH)
    return logs, gradients


class LogDensity(NamedTuple):
    """In unconstrained coordinates. It integrates to that of `abs(f)`, less a constant factor."""

    evaluator: Evaluator
    has_gradient: bool

    @property
    def coordinates(self) -> Unconstrained:
        return Unconstrained(Chart.of(self.evaluator.measure.source))

    @property
    def cost(self) -> int:
        """The evaluations for a point `with_gradient`."""
        return GRADIENT_COST if self.has_gradient else 1

    def __call__(self, w: Rows) -> Float[Array, " n"]:
        z = _in_probit(self.coordinates, w, 1)
        return _total(self.coordinates, w, self.evaluator.logs_in_probit(z)[0][0])

    def with_gradient(self, w: Rows) -> tuple[Float[Array, " n"], Rows]:
        if self.has_gradient:
            return log_density_with_gradient(self.evaluator, w, 1)
        return self(w), xp.zeros_like(w)


def log_density_with_gradient(evaluator: Evaluator, w: Rows, batch: int) -> tuple[Array, Rows]:
    """That of a `LogDensity`, in whole batches. The gradient is zero where it is not finite."""
    coordinates = Unconstrained(Chart.of(evaluator.measure.source))
    if (found := gradients_at(evaluator, _in_probit(coordinates, w, batch))) is None:
        return xp.zeros_like(w[0]) - np.inf, xp.zeros_like(w)
    gradient = coordinates.gradient(w, found.in_chart[:, : w.shape[1]])
    return _total(coordinates, w, found.log_size), xp.where(xp.isfinite(gradient), gradient, 0.0)


def cost_of_gradients(n: int, batch: int) -> int:
    """The evaluations for so many, with those that fill up a `batch`, and then a kernel."""
    n += -n % batch
    return GRADIENT_COST * (n + -n % chunk_width(n, GRADIENTS_AT_ONCE))


def _in_probit(coordinates: Unconstrained, w: Rows, batch: int) -> Rows:
    """Filled up to whole batches, so that no other width is compiled."""
    filled = xp.pad(w, ((0, 0), (0, -w.shape[1] % batch)), "edge")
    return real(coordinates.to_probit(xp.nan_to_num(filled)))


def _total(coordinates: Unconstrained, w: Rows, log_ratio: Array) -> Float[Array, " n"]:
    total = log_ratio[: w.shape[1]] + coordinates.log_base(w)
    return xp.where(xp.isfinite(total), total, -np.inf)
