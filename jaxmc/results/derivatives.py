"""Making a summary differentiable."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._core.numerics import divide, with_derivative_of
from .summary import Summary


def attach_derivatives(
    summary: Summary, means: Array, spread: Array, factor: Float[Array, ""] | None
) -> Summary:
    """Give a summary the derivatives of the `differentiable_moments`.

    `factor` turns a mean into an integral; None is a ratio.
    """
    outputs = len(summary.mean)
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
