import functools
import operator

from jaxtyping import Array

from .._core.arrays import to_host, xp
from .._core.compile import orchestrate
from .._core.numerics import divide, log_abs, power_of_two, real_dtype
from ..engine.tail import MANY_CARRIERS
from ..engine.weights import NOTHING
from .estimate import Estimate, build, warn_if_unsound
from .marks import pooled
from .status import Fault
from .summary import Summary, add_digits, from_digits, sparse_faults

# These depend on the amount of data, so they are judged afresh. Other faults are inherited.
_OUTGROWN = Fault.no_hits | Fault.few_hits | Fault.heavy_tail | Fault.not_converged


def merge(*estimates: Estimate) -> Estimate:
    """Combine independent estimates of one integral, to extend or resume a run.

    Each is weighted by its `n`. Weighting by the estimated variance would favour the runs that
    missed the integrand's peaks, and bias the result.

    Every run must have had its own key, or the status is `shared_points`. Under a transformation
    the result has room to remember 1,000 runs, and past that it keeps a random sample of them.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxmc
        >>> unit, keys = jaxmc.Box(0, 1), jax.random.split(jax.random.key(0))
        >>> runs = [jaxmc.integrate(jnp.sin, unit, key=key, n=500_000) for key in keys]
        >>> pooled = jaxmc.merge(*runs)
        >>> print(f"{pooled.value:.2f}", pooled.n)
        0.46 1000000
    """
    if not estimates or not all(isinstance(estimate, Estimate) for estimate in estimates):
        raise TypeError(
            "`estimates` must be one or more `Estimate`s: `merge(a, b)`, `merge(*runs)`."
        )
    if any(estimate._packing != estimates[0]._packing for estimate in estimates):
        raise ValueError("`estimates` must be of one integral, but their values differ in shape.")
    if any(estimate._summary.faults.ndim for estimate in estimates):
        raise ValueError("`estimates` hold a batch from `vmap`. Use `jax.vmap(jaxmc.merge)`.")
    has_repeat = len(set(map(id, estimates))) < len(estimates)  # which may have no mark
    merged = orchestrate(_merge, estimates, has_repeat)
    warn_if_unsound(merged._summary.faults, merged)
    return merged


def _merge(estimates: tuple[Estimate, ...], has_repeat: bool) -> Estimate:
    parts = [to_host(estimate._summary) for estimate in estimates]
    stack = lambda field: xp.stack([getattr(part, field) for part in parts]).astype(real_dtype())
    counts = xp.stack([from_digits(part.digits, real_dtype()) for part in parts])[:, None]
    ess, exponents = stack("ess"), stack("exponent")
    seen = (ess > 0) | (stack("non_finite") > 0)[:, None]
    exponent = xp.where(seen, exponents, NOTHING).max(axis=0)
    exponent = xp.where(seen.any(axis=0), exponent, exponents[0])
    weights = counts / counts.sum() * power_of_two(exponents - exponent[None])

    mean_of = lambda field: (weights * stack(field)).sum(axis=0)
    variances = (weights * stack("error")) ** 2
    variance, rounding = variances.sum(axis=0), mean_of("rounding")
    magnitudes = weights * stack("magnitude")
    ess = divide(magnitudes.sum(axis=0) ** 2, divide(magnitudes**2, ess).sum(axis=0))
    shares = xp.nan_to_num(divide(variances, variance[None], 1.0), nan=1.0)
    covariance = None
    if all(part.covariance is not None for part in parts):
        covariance = (weights[:, :, None] * stack("covariance") * weights[:, None, :]).sum(axis=0)

    faults: Array = functools.reduce(operator.or_, [part.faults for part in parts])
    marks, is_shared = pooled([part.marks for part in parts])
    faults |= Fault.shared_points.when(is_shared | has_repeat)
    reaches = xp.stack([part.largest[:, 0] for part in parts]).astype(real_dtype())
    reach = (reaches * power_of_two(exponents - exponent[None])).max(axis=0)
    dominated = (variance * counts.sum() ** 2 < MANY_CARRIERS * reach**2).any()
    heavy = Fault.heavy_tail.when(dominated & (faults & Fault.heavy_tail.value != 0))
    sparse = xp.where(faults & _OUTGROWN != 0, sparse_faults(ess, counts.sum()), 0)
    points = [
        part.non_finite_point
        for part in parts
        if part.non_finite_point.shape == parts[0].non_finite_point.shape
    ]
    summary = Summary(
        mean=mean_of("mean"),
        error=xp.maximum(xp.exp(log_abs(variance) / 2), rounding),
        rounding=rounding,
        exponent=exponent,
        magnitude=magnitudes.sum(axis=0),
        ess=ess,
        dof=xp.maximum(1 / (shares**2 / stack("dof")).sum(axis=0), 1),  # Welch and Satterthwaite
        tail_index=stack("tail_index").max(axis=0),
        largest=reach[:, None],
        covariance=covariance,
        digits=add_digits([part.digits for part in parts]),
        faults=faults & ~_OUTGROWN | sparse | heavy,
        non_finite=stack("non_finite").sum(),
        non_finite_point=xp.stack(points)[xp.argmax(stack("non_finite"))],
        origin=functools.reduce(operator.or_, [part.origin for part in parts]),
        marks=marks,
    )
    return build(summary, estimates[0]._packing)
