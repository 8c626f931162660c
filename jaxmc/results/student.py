"""The quantile of Student's t distribution, which JAX lacks."""

from jaxtyping import Array, Float

from .._core.arrays import cond, repeat, special, xp
from .._core.compile import orchestrate
from .._core.normal import normal_quantile
from .._core.numerics import frozen, real

_MANY = 100.0  # degrees of freedom from which the expansion is good to 7 digits


def two_sided_quantile(
    miss: Float[Array, ""], dof: Float[Array, "*shape"]
) -> Float[Array, "*shape"]:
    """The t for which P(|T| > t) = miss."""
    return orchestrate(_quantile, miss, dof)


def _quantile(miss: Array, dof: Array) -> Array:
    z, dof = -normal_quantile(miss / 2), frozen(dof)
    # Fisher's expansion in 1/dof (Abramowitz and Stegun 26.7.5).
    terms = (
        (z**3 + z) / 4,
        (5 * z**5 + 16 * z**3 + 3 * z) / 96,
        (3 * z**7 + 19 * z**5 + 17 * z**3 - 15 * z) / 384,
    )
    expansion = z + (terms[0] + (terms[1] + terms[2] / dof) / dof) / dof
    few = xp.minimum(dof, _MANY)

    def halve(step: Array, log_t: Array) -> Array:
        too_small = special.betainc(few / 2, 0.5, few / (few + xp.exp(2 * log_t))) > miss
        move = 16 * 0.5 ** real(step)
        return log_t + xp.where(too_small, move, -move)

    bisect = lambda: xp.exp(repeat(36, halve, xp.zeros_like(dof)))
    exact = cond((dof < _MANY).any(), bisect, lambda: expansion)
    return xp.where(dof < _MANY, exact, expansion)
