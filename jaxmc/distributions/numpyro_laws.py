"""The supports and densities of NumPyro's distributions.

Its `log_prob` takes the support for granted, and the `support` of a transformed distribution or a
mixture may be too wide or too narrow. So both are worked out here from a distribution's parts.
"""

import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp, xlogy
from jaxtyping import Array, Bool, Float

from .._core.numerics import frozen, real
from ..domains import Box
from .libraries import family, is_a
from .normal import TruncatedNormal

RESHAPED = ("Independent", "ExpandedDistribution")
TRUNCATED = tuple(f"{side}TruncatedDistribution" for side in ("Left", "Right", "TwoSided"))
_ROUNDED_SHARES = 0.011  # data on a simplex may have been written with two or three decimals


class Density(NamedTuple):
    """One of each for every member of a batch."""

    inside: Bool[Array, "*batch"]
    log: Float[Array, "*batch"]  # -inf where not `inside`


def density(law: Any, x: Array) -> Density:
    name, x = family(law), jnp.asarray(x)
    if name == "Independent":
        inside, log = density(law.base_dist, x)
        count = law.reinterpreted_batch_ndims
        return Density(inside.all(_last(count)), log.sum(_last(count)))
    if name == "ExpandedDistribution":
        return Density(*_broadcast(law.batch_shape, *density(law.base_dist, x)))
    if name == "MaskedDistribution":
        return _masked(law, x)
    if name == "TransformedDistribution":
        return _transformed(law, x)
    if name == "FoldedDistribution":
        right, left = density(law.base_dist, x), density(law.base_dist, -x)
        return _only((x >= 0) & (right.inside | left.inside), jnp.logaddexp(right.log, left.log))
    if name == "_MixtureBase":
        return _mixed(law, x)
    inside, x = _kept_inside(None if "Censored" in name else support_of(law), x, law.event_dim)
    return _only(inside, _log_prob(law, x))


def _last(count: int) -> tuple[int, ...]:
    return tuple(range(-count, 0))


def _broadcast(shape: tuple[int, ...], *arrays: Array) -> list[Array]:
    shape = jnp.broadcast_shapes(shape, *map(jnp.shape, arrays))
    return [jnp.broadcast_to(array, shape) for array in arrays]


def _only(inside: Array, log: Array) -> Density:
    inside, log = _broadcast((), inside, real(log))
    return Density(inside, jnp.where(inside, log, -jnp.inf))


def _masked(law: Any, x: Array) -> Density:
    if law._mask is False:
        return _only(jnp.array(True), law.log_prob(x))
    x = jnp.where(
        jnp.expand_dims(law._mask, _last(law.event_dim)) | jnp.isfinite(x), x, jnp.zeros_like(x)
    )
    inside, log = density(law.base_dist, x)
    return _only(inside | jnp.logical_not(law._mask), jnp.where(law._mask, log, 0.0))


def _transformed(law: Any, x: Array) -> Density:
    inside, log, event_dim = jnp.array(True), real(0.0), law.event_dim
    for transform in reversed(law.transforms):
        if not is_a(transform, "numpyro", "AffineTransform"):  # whose codomain is only a guess
            in_codomain, x = _kept_inside(transform.codomain, x, event_dim)
            inside &= in_codomain
        before, summed = transform.inv(x), event_dim - _event_dim(transform, "codomain")
        log = log - jnp.sum(transform.log_abs_det_jacobian(before, x), _last(summed))
        x, event_dim = before, transform.domain.event_dim + summed
    base, summed = density(law.base_dist, x), _last(event_dim - law.base_dist.event_dim)
    return _only(inside & base.inside.all(summed), log + base.log.sum(summed))


def _event_dim(transform: Any, side: str) -> int:
    return (
        0 if is_a(transform, "numpyro", "AffineTransform") else getattr(transform, side).event_dim
    )


def _mixed(law: Any, x: Array) -> Density:
    if is_a(law, "numpyro", "MixtureSameFamily"):
        inside, logs = density(law.component_distribution, jnp.expand_dims(x, law.mixture_dim))
    else:
        parts = zip(*(density(part, x) for part in law.component_distributions), strict=True)
        inside, logs = (jnp.stack(_broadcast((), *each), axis=-1) for each in parts)
    weights, logs = _broadcast((), jax.nn.log_softmax(law.mixing_distribution.logits), logs)
    inside = inside.any(axis=-1)
    return _only(inside, logsumexp(jnp.where(inside[..., None], weights + logs, 0.0), axis=-1))


def support_of(law: Any) -> Any:
    """The constraint on its elements or its vectors, or None if it declares none."""
    if family(law) == "Levy":  # which forgets it on its way through `jit`
        from numpyro.distributions import constraints

        return constraints.greater_than(law.loc)
    return _elementary(law.support)


def is_discrete(law: Any) -> bool:
    return getattr(support_of(law), "is_discrete", False)


def _elementary(constraint: Any) -> Any:
    while hasattr(constraint, "base_constraint"):
        constraint = constraint.base_constraint
    return constraint


def _declared_bounds(constraint: Any) -> tuple[Any, Any]:
    low = getattr(constraint, "lower_bound", -math.inf)
    high = getattr(constraint, "upper_bound", math.inf)
    low, high = (float(end) if isinstance(end, int) else end for end in (low, high))
    return low, high


def _kept_inside(constraint: Any, x: Array, event_dim: int) -> tuple[Array, Array]:
    """Which events meet a constraint, and `x` with the others replaced so that no NaN arises."""
    constraint = _elementary(constraint)
    if constraint is None or is_a(constraint, "numpyro", "_Dependent"):
        return jnp.array(True), x
    if is_a(constraint, "numpyro", "_Real"):
        return jnp.isfinite(x).all(_last(event_dim)), x
    if is_a(constraint, "numpyro", "_Simplex"):
        inside = (x >= 0).all(axis=-1) & (jnp.abs(x.sum(axis=-1) - 1) < _ROUNDED_SHARES)
    elif is_a(constraint, "numpyro", "_Interval", "_GreaterThan", "_LessThan"):
        # A bound itself counts: an exponential law can give a datum of 0.
        low, high, value = _broadcast((), *map(real, (*_declared_bounds(constraint), x)))
        inside = (low <= value) & (value <= high) & jnp.isfinite(value)
    else:
        inside = constraint(x.astype(int) if x.dtype == bool else x)
    inside = jnp.all(inside, _last(event_dim - constraint.event_dim))
    is_kept, x = _broadcast((), jnp.expand_dims(inside, _last(event_dim)), x)
    if constraint.is_discrete:
        return inside, jnp.where(is_kept, x, jnp.zeros_like(x))
    try:
        return inside, jnp.where(is_kept, real(x), frozen(real(constraint.feasible_like(real(x)))))
    except NotImplementedError:  # a user's own constraint need not have one
        return inside, x


def _log_prob(law: Any, x: Array) -> Array:
    """NumPyro's own, but for formulas that clip or cancel."""
    if family(law) == "Kumaraswamy":
        a, b = law.concentration1, law.concentration0
        return xlogy(a - 1, x) + xlogy(b - 1, -jnp.expm1(a * jnp.log(x))) + jnp.log(a * b)
    if is_truncated_normal(law):
        z = (x - law.base_dist.loc) / law.base_dist.scale
        return -z * z / 2 - as_truncated_normal(law, law.shape())._log_norms().reshape(law.shape())
    return law.log_prob(x)


def cdf(law: Any, x: Array) -> Array:
    if family(law) == "Kumaraswamy":  # which has none
        return 1 - (-jnp.expm1(law.concentration1 * jnp.log(x))) ** law.concentration0
    return law.cdf(x)


def is_truncated_normal(law: Any) -> bool:
    return family(law) in TRUNCATED and family(law.base_dist) == "Normal"


def as_truncated_normal(law: Any, shape: tuple[int, ...]) -> TruncatedNormal:
    """Ours, with flat points. NumPyro's loses both its sampler and its density in a far tail."""
    parameters = law.base_dist.loc, law.base_dist.scale, *bounds(law)
    loc, scale, low, high = (jnp.broadcast_to(real(p), shape).ravel() for p in parameters)
    return TruncatedNormal(loc, scale, Box(low, high))


def parts(law: Any) -> Iterator[Any]:
    """The distribution, and those that it wraps."""
    yield law
    if is_a(law, "numpyro", *RESHAPED, "MaskedDistribution", "TransformedDistribution"):
        yield from parts(law.base_dist)


def is_monotone(law: Any) -> bool:
    """Whether it is another distribution, through monotone functions of each coordinate."""
    if family(law) != "TransformedDistribution":
        return False
    try:
        signs = [transform.sign for transform in law.transforms]
    except NotImplementedError:
        return False
    return bool(signs) and not any(transform.domain.event_dim for transform in law.transforms)


def fills_bounds(law: Any) -> bool:
    """Whether no transform has bent its support, so that `bounds` is more than a guess."""
    generic = [part for part in parts(law) if type(part).__name__ == "TransformedDistribution"]
    return all(map(is_monotone, generic))


def bounds(law: Any) -> tuple[Any, Any]:
    """The least box that holds the support. An end that is known to be missing is a Python inf."""
    name = family(law)
    if name in (*RESHAPED, "MaskedDistribution"):
        return bounds(law.base_dist)
    if is_a(law, "numpyro", "MixtureSameFamily"):
        shape, ends = law.component_distribution.shape(), bounds(law.component_distribution)
        low, high = (jnp.broadcast_to(end, shape) if np.ndim(end) else end for end in ends)
        low = low.min(law.mixture_dim) if np.ndim(low) else low
        return low, high.max(law.mixture_dim) if np.ndim(high) else high
    if is_a(law, "numpyro", "MixtureGeneral"):
        lows, highs = zip(*map(bounds, law.component_distributions), strict=True)
        return _outermost(jnp.minimum, lows), _outermost(jnp.maximum, highs)
    if type(law).__name__ == name and is_monotone(law):  # a named law declares its true support
        return functools.reduce(pushed, law.transforms, bounds(law.base_dist))
    return _declared_bounds(support_of(law))


def is_missing(end: Any) -> bool:
    return isinstance(end, float) and math.isinf(end)


def _outermost(outer: Any, ends: tuple) -> Any:
    return next(filter(is_missing, ends), None) or functools.reduce(outer, map(real, ends))


def pushed(ends: tuple[Any, Any], transform: Any) -> tuple[Any, Any]:
    """The ends of an interval's image under a monotone transform."""
    if all(map(is_missing, ends)) and is_a(transform, "numpyro", "AffineTransform"):
        return ends

    def image(end: Array) -> Array:
        is_finite = jnp.isfinite(frozen(transform(end))) & jnp.isfinite(end)
        return jnp.where(is_finite, transform(jnp.where(is_finite, end, 1)), frozen(transform(end)))

    images = _broadcast((), *(image(jnp.asarray(real(end))) for end in ends))
    return jnp.minimum(*images), jnp.maximum(*images)
