from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from .._core.arrays import to_host, xp
from .._core.checks import as_key, as_positive, require
from .._core.compile import orchestrate
from .._core.numerics import Scaled, real
from .._core.packing import Packing
from ..distributions import Product, Reference
from ..domains import AbstractDomain, Box
from ..domains.region import require_known_measure
from ..engine.integral import Integral
from ..engine.measure import require_domain
from ..engine.plan import Options
from ..integrands.function import UserFunction
from ..results.estimate import Estimate, build, warn_if_unsound
from ..results.status import Fault
from ..results.summary import sparse_faults
from ..samplers import IID
from .run import run


def hit_or_miss(
    f: Callable, domain: AbstractDomain, *, height: ArrayLike, key: PRNGKeyArray, n: int | float
) -> Estimate:
    """Estimate an integral from the share of uniform points that fall under the graph of `f`.

    This is the textbook method. `integrate` is never less accurate, and needs no bound.

    Args:
        f: Takes one point and returns a real scalar between 0 and `height`. A value outside that
            range gives `Status.out_of_range`.
        domain: A domain of finite measure.
        height: An upper bound of `f`.
        key: A JAX random key.
        n: The number of points.

    Examples:
        >>> import jax, jaxmc
        >>> unit, key = jaxmc.Box(0, 1), jax.random.key(0)
        >>> area = jaxmc.hit_or_miss(lambda x: x**3, unit, height=1, key=key, n=10**6)
        >>> print(f"{area.value:.2f}")
        0.25
    """
    require_domain(domain)
    require_known_measure("domain", domain)
    if isinstance(domain, Box):
        require([domain.lower, domain.upper], np.isfinite, "`domain` must be finite")
    height = as_positive("height", height)
    if height.ndim:
        raise ValueError(f"`height` must be a scalar, but has shape {height.shape}.")
    integrand = UserFunction.of("f", f, (), Reference(domain))
    if integrand.size != 1:
        raise ValueError("`f` must return one real number for `hit_or_miss`. Use `integrate`.")
    estimate = orchestrate(_hit_or_miss, integrand, domain, height, as_key(key), Options.of(n))
    warn_if_unsound(estimate._summary.faults, estimate)
    return estimate


def _throw(f: UserFunction, shape: tuple[int, ...], height: Array, point: Array) -> Array:
    """Whether a point is under the graph, and whether the graph is out of range there."""
    (value,) = f.at(point[:-1].reshape(shape))
    outcome = real(jnp.stack([point[-1] * height < value, (value < 0) | (value > height)]))
    return jnp.where(jnp.isnan(value), jnp.nan, outcome)


def _hit_or_miss(
    f: UserFunction, domain: AbstractDomain, height: Array, key: PRNGKeyArray, options: Options
) -> Estimate:
    under_roof = Product(Reference(domain), Reference(Box(0, 1)))
    both = run(
        Integral.of(Partial(_throw, f, domain.shape, height), under_roof), IID(), key, options
    )
    hits = both.of_outputs(np.s_[:1])

    domain = to_host(domain)
    roof, floor, sign = Scaled.product(height), domain.scale(), domain.stretch()
    size = roof.mantissa * floor.mantissa * xp.abs(sign)
    # With no miss, the share is still only known to about one point.
    error = xp.maximum(hits.error, hits.magnitude / options.n)
    faults = sparse_faults(hits.ess, real(options.n)) | Fault.out_of_range.when(both.ess[1] > 0)
    summary = hits._replace(
        mean=hits.mean * size * xp.sign(sign),
        error=xp.where(sign == 0, 0.0, error * size),
        rounding=hits.rounding * size,
        magnitude=hits.magnitude * size,
        exponent=hits.exponent + roof.exponent + floor.exponent,
        faults=xp.where(sign == 0, 0, faults | both.faults & Fault.non_finite.value),
        non_finite_point=hits.non_finite_point[:-1].reshape(domain.shape),
    )
    return build(summary, Packing.of(real(0)))
