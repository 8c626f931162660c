import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._core.arrays import xp
from .._core.checks import as_real
from .._core.compile import over_sample, stays_on_device
from .._core.numerics import divide, epsilon, frozen, real
from .._core.packing import Packing
from .._core.refusal import refuse_derivative
from ..results import floors
from ..results.estimate import Estimate, build, warn_if_unsound
from ..results.marks import mark_of_samples
from ..results.status import Fault
from ..results.summary import Summary, sparse_faults, to_digits

_STAIRS = (
    "An empirical distribution function is flat between its jumps, so its derivative would be "
    "wrong. Use `jaxmc.expectation(lambda x: x <= at, ...)`, or `jax.lax.stop_gradient`."
)


def empirical_cdf(samples: ArrayLike | list, at: ArrayLike | list) -> Estimate:
    """The share of independent samples that are at most each value of `at`, with its error.

    For a distribution, `expectation(lambda x: x <= at, ...)` gives the same without storing
    samples, and with any sampler or proposal.

    Args:
        samples: A vector of real numbers.
        at: Where to evaluate the distribution function. The estimate has this shape.

    Examples:
        >>> import jaxmc
        >>> cdf = jaxmc.empirical_cdf(list(range(1, 101)), at=[25, 50])
        >>> print(cdf.value, cdf.stderr.round(2))
        [0.25 0.5 ] [0.04 0.05]
    """
    stays = isinstance(samples, jax.Array) and stays_on_device(samples.size)  # NaN is then a fault
    samples = real(samples) if stays else as_real("samples", samples, infinite=True)
    at = as_real("at", at, infinite=True)
    if samples.ndim != 1 or not samples.size or not at.size:
        raise ValueError(
            f"`samples` must be a vector and `at` not empty, but have shapes {samples.shape} and "
            f"{at.shape}."
        )
    estimate = over_sample(_empirical_cdf, *frozen((samples, at)))
    warn_if_unsound(estimate._summary.faults, estimate)
    return refuse_derivative(estimate, (samples, at), _STAIRS)


def _empirical_cdf(samples: Float[Array, " n"], at: Float[Array, "..."]) -> Estimate:
    n, broken = len(samples), real(xp.isnan(samples).sum())
    hits = real(xp.searchsorted(xp.sort(samples), at.ravel(), side="right"))
    share, zero = xp.where(broken > 0, np.nan, hits / n), xp.zeros_like(hits)
    variance = divide(share * (1 - share), real(n - 1), np.inf)
    reach = xp.where((0 < hits) & (hits < n), xp.maximum(share, 1 - share), 0.0)
    rounding = floors.rounding(share, reach, 0.0, 2 * epsilon())
    summary = Summary(
        mean=share,
        # A share of zero or one is still only known to about one sample.
        error=xp.maximum(xp.maximum(xp.sqrt(variance), rounding), 1 / n),
        rounding=rounding,
        exponent=zero,
        magnitude=share,
        ess=hits,
        dof=xp.maximum(xp.fmin(4.0 * n * n * divide(variance, reach**2, np.inf), n - 1), 1),
        tail_index=zero - np.inf,
        largest=reach[:, None],
        covariance=None,
        digits=to_digits([n])[0],
        faults=sparse_faults(hits, real(n)) | Fault.non_finite.when(broken > 0),
        non_finite=broken,
        non_finite_point=xp.where(broken > 0, np.nan, 0.0),
        marks=mark_of_samples(samples),
    )
    return build(summary, Packing.of(at))
