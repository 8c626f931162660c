"""The gradient of the integrand's logarithm, where JAX has one."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._arrays import xp
from .._numerics import log_abs
from ..distributions.base import over_points
from ..domains import AbstractDomain
from ..engine.batches import in_batches
from ..engine.schedule import affordable
from ..problem.problem import Problem

COST = 2  # evaluations that a gradient counts as
_AT_ONCE = 256  # each keeps every step of f's loops, which its footprint does not count


class Slopes(NamedTuple):
    """All are zero where they are not `usable`."""

    log_size: Float[Array, " n"]  # of the integrand over the base's density, up to a constant
    in_probit: Float[Array, "dim n"]  # the gradient of that
    of_f: Float[Array, "*point n"]  # the gradient of log |f| in its own argument
    usable: Bool[Array, " n"]  # finite, and not zero


def slopes_at(problem: Problem, z: Float[Array, "dim n"]) -> Slopes | None:
    """None if there are no points, or JAX cannot differentiate f."""
    if not z.size:
        return None
    try:
        found = in_batches(_evaluate, problem, z, min(_AT_ONCE, affordable(4 * problem.footprint)))
    except (NotImplementedError, TypeError, ValueError):
        return None
    steepness = xp.abs(found[1]).sum(axis=0)
    usable = (steepness > 0) & xp.isfinite(steepness + found[0])
    keep = lambda rows: xp.where(usable.reshape((1,) * (rows.ndim - 1) + (-1,)), rows, 0.0)
    return Slopes(*map(keep, found), usable)  # type: ignore[call-arg]


def _evaluate(problem: Problem, z: Array) -> tuple[Array, Array, Array]:
    def log_size(z: Array, nudge: Array) -> tuple[Array, Array]:
        x = problem.source.map_chunk(z, normal=True)
        values = problem.f(x + nudge)
        if problem.log:
            logs = values[0] if len(values) == 1 else jax.nn.logsumexp(values, axis=0)
        else:
            logs = log_abs(jnp.abs(values).sum(axis=0))
        if isinstance(problem.over, AbstractDomain):
            distortion = over_points(problem.over.log_distortion)(x)
            logs += 0.0 if distortion is None else distortion
        return logs.sum(), logs

    nudge = jnp.zeros((*problem.source.shape, z.shape[1]), z.dtype)
    gradients, logs = jax.grad(log_size, (0, 1), has_aux=True)(z, nudge)
    return logs, *gradients
