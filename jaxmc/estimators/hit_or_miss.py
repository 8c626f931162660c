from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from .._checks import as_key, as_positive, require
from .._compile import run_compiled
from .._numerics import Scaled, real
from ..distributions import Product, Uniform
from ..domains import AbstractDomain, Box
from ..samplers import IID
from .estimate import Estimate, build, warn_if_unsound
from .integrand import Integrand, require_function
from .integrate import require_domain
from .packing import Packing
from .planning import Options, as_options
from .problem import pose
from .run import run
from .status import Fault
from .summary import sparse_faults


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
    """
    require_function("f", f)
    require_domain(domain)
    if isinstance(domain, Box):
        require([domain.lower, domain.upper], np.isfinite, "`domain` must be finite")
    height = as_positive("height", height)
    if height.ndim:
        raise ValueError(f"`height` must be a scalar, but has shape {height.shape}.")
    estimate = run_compiled(_hit_or_miss, f, domain, height, as_key(key), as_options(n))
    warn_if_unsound(estimate._summary.faults, estimate)
    return estimate


def _hit_or_miss(
    f: Callable, domain: AbstractDomain, height: Array, key: PRNGKeyArray, options: Options
) -> Estimate:
    integrand = Integrand("f", f, (), domain.shape)
    if integrand.packing.size != 1:
        raise ValueError("`f` must return one real number for `hit_or_miss`. Use `integrate`.")

    def throw(point: Array) -> Array:
        value = integrand.packing.pack(integrand.call(point[:-1].reshape(domain.shape)))[0]
        outcome = real(jnp.stack([point[-1] * height < value, (value < 0) | (value > height)]))
        return jnp.where(jnp.isnan(value), jnp.nan, outcome)

    under_roof = Product(Uniform(domain), Uniform(Box(0, 1)))
    both, _ = run(pose(throw, under_roof), IID(), key, options)
    rows = (
        "mean",
        "error",
        "rounding",
        "exponent",
        "magnitude",
        "ess",
        "dof",
        "tail_index",
        "largest",
    )
    hits = both._replace(**{row: getattr(both, row)[:1] for row in rows})

    roof, floor, sign = Scaled.product(height), domain.scale(), domain.stretch()
    size = roof.mantissa * floor.mantissa * jnp.abs(sign)
    # With no miss, the share is still only known to about one point.
    error = jnp.maximum(hits.error, hits.magnitude / options.n)
    faults = sparse_faults(hits.ess, real(options.n)) | Fault.out_of_range.when(both.ess[1] > 0)
    summary = hits._replace(
        mean=hits.mean * size * jnp.sign(sign),
        error=jnp.where(sign == 0, 0.0, error * size),
        rounding=hits.rounding * size,
        magnitude=hits.magnitude * size,
        exponent=hits.exponent + roof.exponent + floor.exponent,
        faults=jnp.where(sign == 0, 0, faults | both.faults & Fault.non_finite.value),
        offender=hits.offender[:-1].reshape(domain.shape),
    )
    return build(summary, Packing.of(jax.ShapeDtypeStruct((), size.dtype)))
