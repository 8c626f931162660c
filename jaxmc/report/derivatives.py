"""Making a summary differentiable, through a second pass over its points."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._numerics import divide, with_derivative_of
from ..engine.devices import Devices
from ..engine.gradient import Replay, differentiable_moments
from ..engine.schedule import Schedule
from .summary import Summary


def attach_derivatives(
    summary: Summary,
    replay: Replay,
    factor: Float[Array, ""] | None,
    schedule: Schedule,
    devices: Devices,
) -> Summary:
    """The same summary, differentiable. `factor` turns a mean into an integral; None is a ratio."""
    covariance, outputs = summary.covariance is not None, len(summary.mean)
    means, spread = differentiable_moments(
        replay, schedule=schedule, devices=devices, covariance=covariance
    )
    if factor is None:
        factor = divide(1.0, means[-1])
    # A value that is not finite has no derivative either.
    means = means[:outputs] * jnp.where(jnp.isfinite(summary.mean), 1.0, jnp.nan).astype(
        means.dtype
    )
    growth = divide(factor, lax.stop_gradient(factor), 1.0)
    error = jnp.where(jnp.isfinite(summary.error), summary.error, 0.0)
    matrix = summary.covariance
    if matrix is not None:
        moved = matrix + jnp.outer(error, error) * (spread - 1)
        matrix, spread = with_derivative_of(matrix, moved * growth**2), jnp.diag(spread)
    return summary._replace(
        mean=with_derivative_of(summary.mean, means * factor),
        error=with_derivative_of(summary.error, error * jnp.sqrt(spread) * growth),
        covariance=matrix,
    )
