"""The quantile of Student's t distribution, which JAX lacks."""

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import betainc
from jaxtyping import Array, Float

from .._normal import normal_quantile

_MANY = 100.0  # degrees of freedom from which the expansion is good to 7 digits


@jax.jit
def two_sided_quantile(
    miss: Float[Array, ""], dof: Float[Array, "*shape"]
) -> Float[Array, "*shape"]:
    """The t for which P(|T| > t) = miss."""
    z, dof = -normal_quantile(miss / 2), lax.stop_gradient(dof)
    # Fisher's expansion in 1/dof (Abramowitz and Stegun 26.7.5).
    terms = (
        (z**3 + z) / 4,
        (5 * z**5 + 16 * z**3 + 3 * z) / 96,
        (3 * z**7 + 19 * z**5 + 17 * z**3 - 15 * z) / 384,
    )
    expansion = z + (terms[0] + (terms[1] + terms[2] / dof) / dof) / dof
    few = jnp.minimum(dof, _MANY)

    def halve(step: Array, log_t: Array) -> Array:
        too_small = betainc(few / 2, 0.5, few / (few + jnp.exp(2 * log_t))) > miss
        move = 16 * 0.5 ** step.astype(z.dtype)
        return log_t + jnp.where(too_small, move, -move)

    bisect = lambda: jnp.exp(lax.fori_loop(jnp.int32(0), jnp.int32(36), halve, jnp.zeros_like(dof)))
    exact = lax.cond((dof < _MANY).any(), bisect, lambda: expansion)
    return jnp.where(dof < _MANY, exact, expansion)
