"""The normal distribution function and its inverse, in forms that XLA vectorises.

Adaptive proposals call these for every coordinate of every point. On a CPU the library versions
spend most of their time in scalar logarithms and in branches that are all evaluated.
"""

import math

import jax
import scipy.special
from jaxtyping import Array, Float

from .arrays import in_jax, special, xp
from .numerics import LOG_2PI, choose_finite, fast_log, polynomial, tiny

# Wichura's algorithm AS 241 (1988): numerator and denominator, highest power first.
# fmt: off
_CENTRE = (
    (2.5090809287301226727e3, 3.3430575583588128105e4, 6.7265770927008700853e4,
     4.5921953931549871457e4, 1.3731693765509461125e4, 1.9715909503065514427e3,
     1.3314166789178437745e2, 3.3871328727963666080),
    (5.2264952788528545610e3, 2.8729085735721942674e4, 3.9307895800092710610e4,
     2.1213794301586595867e4, 5.3941960214247511077e3, 6.8718700749205790830e2,
     4.2313330701600911252e1, 1.0),
)
_TAIL = (
    (7.74545014278341407640e-4, 2.27238449892691845833e-2, 2.41780725177450611770e-1,
     1.27045825245236838258, 3.64784832476320460504, 5.76949722146069140550,
     4.63033784615654529590, 1.42343711074968357734),
    (1.05075007164441684324e-9, 5.47593808499534494600e-4, 1.51986665636164571966e-2,
     1.48103976427480074590e-1, 6.89767334985100004550e-1, 1.67638483018380384940,
     2.05319162663775882187, 1.0),
)
_FAR_TAIL = (
    (2.01033439929228813265e-7, 2.71155556874348757815e-5, 1.24266094738807843860e-3,
     2.65321895265761230930e-2, 2.96560571828504891230e-1, 1.78482653991729133580,
     5.46378491116411436990, 6.65790464350110377720),
    (2.04426310338993978564e-15, 1.42151175831644588870e-7, 1.84631831751005468180e-5,
     7.86869131145613259100e-4, 1.48753612908506148525e-2, 1.36929880922735805310e-1,
     5.99832206555887937690e-1, 1.0),
)
# fmt: on


def normal_quantile(p: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    return _quantile(p) if in_jax(p) else scipy.special.ndtri(xp.maximum(p, tiny()))


@jax.custom_jvp
def _quantile(p: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    offset = p - 0.5
    depth = xp.sqrt(-fast_log(xp.maximum(xp.minimum(p, 1 - p), tiny())))
    central, far = xp.abs(offset) <= 0.425, depth > 5

    def piece(part: int) -> Array:
        tail = polynomial(_TAIL[part], depth - 1.6)
        tail = xp.where(far, polynomial(_FAR_TAIL[part], depth - 5), tail)
        return xp.where(central, polynomial(_CENTRE[part], 0.180625 - offset * offset), tail)

    return xp.where(central, offset, xp.sign(offset)) * piece(0) / piece(1)


@_quantile.defjvp
def _quantile_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    z = _quantile(*primals)
    return z, tangents[0] * xp.exp((z * z + LOG_2PI) / 2)


def normal_cdf(z: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    return special.erfc(-z / math.sqrt(2)) / 2


def normal_tails(z: Float[Array, "*shape"]) -> tuple[Array, Array]:
    """The probabilities below and above z, each positive and to full relative precision."""
    smaller = xp.maximum(normal_cdf(-xp.abs(z)), tiny())
    return choose_finite(z < 0, smaller, 1 - smaller), choose_finite(z < 0, 1 - smaller, smaller)


def normal_score(below: Array, above: Array) -> Array:
    """The inverse of `normal_tails`."""
    z = normal_quantile(xp.minimum(below, above))
    return choose_finite(below < above, z, -z)
