"""From merged moments to a value, an error and a verdict for each column."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._numerics import LOG_2, Scaled, divide, epsilon, matmul, power_of_two, real
from ..engine.moments import Moments, Recipe
from ..engine.tail import landmarks, largest_of, tail_index
from ..engine.weights import NOTHING
from .controls import Controls, cross_fit
from .status import Fault

LEAST_HITS = 10
MANY_CARRIERS = 50  # if this many points share the variance, its tail does not matter
_DIGIT = 2**30  # counts are kept in digits, because `n` may not fit in 32 bits


class Summary(NamedTuple):
    """An estimate as flat rows. `mean`, the errors and `magnitude` are in units of 2**exponent."""

    mean: Float[Array, " outputs"]
    error: Float[Array, " outputs"]
    rounding: Float[Array, " outputs"]  # the part of the error that more points cannot remove
    exponent: Float[Array, " outputs"]
    magnitude: Float[Array, " outputs"]  # the integral of the absolute value
    ess: Float[Array, " outputs"]
    dof: Float[Array, " outputs"]
    tail_index: Float[Array, " outputs"]
    largest: Float[Array, "outputs ranks"]  # distances from the mean, of rank 1, 2, 4 and so on
    covariance: Float[Array, "outputs outputs"] | None
    digits: Int[Array, " digits"]  # of the number of evaluations
    faults: Int[Array, ""]
    non_finite: Float[Array, ""]
    offender: Float[Array, "*point"]


def to_digits(counts: list[int]) -> np.ndarray:
    places = 1 if max(counts) < _DIGIT else 2
    return np.array([divmod(count, _DIGIT)[::-1][:places] for count in counts], np.int32)


def from_digits(digits: np.ndarray | Array, dtype: np.dtype) -> np.ndarray | Array:
    low = digits[..., 0].astype(dtype)
    return low if digits.shape[-1] == 1 else low + _DIGIT * digits[..., 1].astype(dtype)


def add_digits(counts: list[Int[Array, " digits"]]) -> Int[Array, " 2"]:
    total = jnp.zeros(2, jnp.int32)
    for count in counts:
        total += jnp.pad(count, (0, 2 - len(count)))
        total += total[0] // _DIGIT * jnp.array([-_DIGIT, 1], jnp.int32)
    return total


def sparse_faults(ess: Float[Array, " outputs"], n: Float[Array, ""]) -> Int[Array, ""]:
    """Whether even the best-seen component was missed, or nearly so."""
    few = (ess.max() < jnp.minimum(LEAST_HITS - 1e-3, n / 4)) | (n < LEAST_HITS)
    return Fault.no_hits.when(ess.max() == 0) | Fault.few_hits.when(few & (ess.max() > 0))


class Form(NamedTuple):
    """What the columns of the moments mean.

    Attributes:
        scale, orientation: The constant that turns a mean into an integral, and its sign.
        epsilon: The relative rounding error of one weighted value.
    """

    is_indicator: np.ndarray
    controls: Controls | None
    normalised: bool
    covariance: bool
    scale: Scaled
    orientation: Float[Array, ""]
    epsilon: float


def _coefficients(moments: Moments, form: Form) -> tuple[Array, Array]:
    """How much of each auxiliary column to take from each output, and those columns' true means.

    The normalising weight is treated as a control too, which linearises the ratio.
    """
    outputs, (columns, replicates) = len(form.is_indicator), moments.mean.shape
    if form.controls is None or columns == outputs:
        return jnp.zeros((replicates, outputs, 0)), jnp.zeros(0)
    exponents = moments.exponent[outputs : outputs + form.controls.size]
    gap = jnp.clip(exponents[None] - moments.exponent[:outputs, None], -40, 40)
    fixed = form.controls.given * power_of_two(gap)
    known = form.controls.integrals * form.orientation / form.scale.mantissa
    shift = jnp.where(exponents == NOTHING, 0.0, -exponents - form.scale.exponent)
    known *= power_of_two(jnp.floor(shift / 2)) * power_of_two(jnp.ceil(shift / 2))
    if form.normalised:
        pooled = moments.mean.mean(axis=1)
        fixed = jnp.concatenate([fixed, divide(pooled[:outputs], pooled[-1])[:, None]], axis=1)
        known = jnp.zeros(columns - outputs)
    coefficients = jnp.broadcast_to(fixed, (replicates, *fixed.shape))
    if len(fitted := form.controls.fitted):
        assert moments.cross is not None
        cross = moments.cross.value[:, :, outputs - columns :][:, :, fitted]
        among, against = cross[:, outputs:], cross[:, :outputs]
        fit = cross_fit(among[:, fitted], against - matmul(coefficients, among))
        coefficients = coefficients.at[:, :, fitted].set(fit)
    return coefficients, known


def _point_variance(moments: Moments, recipe: Recipe, b: Array, covariance: bool) -> tuple:
    """The variance and covariance of the mean, from the noise of single positions."""
    outputs, auxiliary = b.shape[1:]
    scatter, matrix = moments.scatter.value[:outputs].T, None
    if covariance:
        matrix = moments.cross.value[:, :outputs, :outputs]  # type: ignore[union-attr]
    if auxiliary:
        cross = moments.cross.value[:, :, -auxiliary:]  # type: ignore[union-attr]
        gain = 2 * cross[:, :outputs] - matmul(b, cross[:, outputs:])
        # The difference is only as good as the rounding of its terms.
        scatter = jnp.maximum(scatter - (b * gain).sum(axis=2), epsilon() * scatter)
        if matrix is not None:
            gained = matmul(b, gain.swapaxes(1, 2))
            matrix = matrix - (gained + gained.swapaxes(1, 2)) / 2
    positions = moments.positions.value
    dof = positions - (0 if recipe.layout.error_from == "pair differences" else 1)
    per_square = divide(1.0, positions * dof * recipe.layout.replicates**2)
    variance = jnp.where(dof > 0, scatter.sum(axis=0) * per_square, jnp.inf)
    return variance, None if matrix is None else matrix.sum(axis=0) * per_square, dof * len(b)


def _replicate_variance(
    moments: Moments, recipe: Recipe, residuals: Callable, covariance: bool
) -> tuple:
    """The variance and covariance of the mean, from the spread of whole replicates."""
    count = recipe.layout.replicates

    def deviations(means: Array) -> Array:
        shifted = residuals(means) - residuals(means)[:, :1]
        return (shifted - shifted.mean(axis=1, keepdims=True)) / (count * (count - 1)) ** 0.5

    spread = deviations(moments.mean)
    variance = (spread * spread).sum(axis=1)
    final = variance
    for i, length in enumerate(recipe.heads):
        # On a step, replicates can agree by chance. No scrambled net's variance falls faster than
        # n^-3, so a far steeper fall since the first positions is luck: assume a step's n^-2.
        early = (deviations(moments.heads[..., i] / length) ** 2).sum(axis=1)  # type: ignore[index]
        share = length / moments.positions.value
        lucky = 16 * final < early * share**3
        variance = jnp.maximum(variance, jnp.where(lucky, early * share**2, 0.0))
    return variance, matmul(spread, spread.T) if covariance else None, real(count - 1)


def summarise(
    moments: Moments, recipe: Recipe, form: Form, count: Int[Array, " digits"]
) -> tuple[Summary, Float[Array, "outputs auxiliary"]]:
    """The summary, and the mean coefficient of each auxiliary column."""
    outputs, layout = len(form.is_indicator), recipe.layout
    n = moments.positions.value * layout.lanes
    b, known = _coefficients(moments, form)

    def residuals(means: Array) -> Array:
        excess = (means[outputs:] - known[:, None]).T
        return means[:outputs] - (b * excess[:, None, :]).sum(axis=2).T

    if layout.error_from == "replicates":
        variance, covariance, dof = _replicate_variance(moments, recipe, residuals, form.covariance)
    else:
        variance, covariance, dof = _point_variance(moments, recipe, b, form.covariance)

    centre = moments.mean.mean(axis=1)
    largest = largest_of(moments.extremes.distances(centre))
    reach = largest[:, 0]
    index, doubt = tail_index(largest)
    if layout.error_from == "replicates" and largest.shape[1] > 2 * layout.replicates:
        # Near a singularity a few replicates are skewed, and usually lack the outlier that would
        # show it. How far the largest value stands out from the next few measures that.
        next_few = largest[:outputs, 2 * layout.replicates]
        variance += jnp.where(index[:outputs] > 0, (reach[:outputs] - next_few) / n, 0.0) ** 2
    ess = divide(moments.magnitude**2, moments.square)
    # About how many points carry the variance.
    carriers = jnp.maximum(divide(moments.square - n * centre**2, reach**2, jnp.inf), 1)
    if layout.error_from == "points":
        carriers = jnp.maximum(divide(moments.scatter.value.sum(axis=1), reach**2, jnp.inf), 1)
    noticeable = reach > 64 * form.epsilon * jnp.abs(centre)
    heavy = (index > 0.5 + doubt) & (carriers < MANY_CARRIERS) & noticeable

    mean, exponent = residuals(moments.mean).mean(axis=1), moments.exponent[:outputs]
    factor, shift = form.scale.mantissa * jnp.abs(form.orientation), form.scale.exponent
    if form.normalised:
        factor, shift = divide(1.0, centre[-1]), -moments.exponent[-1]
        mean += b[0, :, -1] * centre[-1]
        ess, index = jnp.minimum(ess, ess[-1]), jnp.maximum(index, index[-1])
        carriers, heavy = jnp.minimum(carriers, 4 * ess[-1] + 1), heavy[:outputs] | heavy[-1]
    ess, reach, index = ess[:outputs], reach[:outputs], index[:outputs]
    magnitude, seen = moments.magnitude[:outputs] / n, exponent > NOTHING

    # Logarithms of size L round to L epsilons, and a jump is placed to half an epsilon.
    relative = 2 * form.epsilon + epsilon() * LOG_2 / 2 * jnp.abs(exponent)
    rounding = jnp.where(seen, relative * magnitude + epsilon() / 4 * reach, 0.0)
    error = jnp.sqrt(variance)
    # Where the integrand drops to zero, balanced points can all agree and still misplace the edge
    # by one point's worth. An indicator that was always true may have such an edge too.
    high, low = moments.extremes.high.max(axis=(1, 2)), moments.extremes.low.min(axis=(1, 2))
    has_edge = ((high == 0) | (low == 0))[:outputs] | form.is_indicator
    if b.shape[2] == form.normalised:  # a control variate may well cancel the edge
        error = jnp.maximum(error, jnp.where(has_edge, jnp.maximum(high, -low)[:outputs] / n, 0.0))

    faults = Fault.heavy_tail.when(heavy[:outputs].any()) | sparse_faults(ess, n)
    faults = jnp.where(
        form.orientation == 0, 0, faults | Fault.non_finite.when(moments.non_finite > 0)
    )
    summary = Summary(
        mean=jnp.where(form.orientation == 0, 0.0, mean * factor * form.orientation),
        error=jnp.where(
            factor == 0, 0.0, jnp.maximum(error, rounding) * jnp.maximum(factor, 1e-30)
        ),
        rounding=rounding * factor,
        exponent=jnp.where(seen, exponent + shift, 0.0 if form.normalised else shift),
        magnitude=magnitude * factor,
        ess=ess,
        dof=jnp.maximum(jnp.fmin(4 * carriers[:outputs], dof), 1),
        tail_index=index,
        largest=landmarks(largest[:outputs]) * factor,
        covariance=None if covariance is None else covariance * factor**2,
        digits=count,
        faults=faults,
        non_finite=moments.non_finite,
        offender=moments.offender,
    )
    return summary, b.mean(axis=0)


def within_tolerance(
    summary: Summary, partners: np.ndarray, rtol: Array, atol: Array
) -> tuple[Bool[Array, " outputs"], Float[Array, " outputs"]]:
    """Whether each component's standard error is small enough, and its effective sample size.

    The two parts of a complex number are judged together.
    """
    exponent = jnp.where(summary.ess > 0, summary.exponent, NOTHING)
    common = jnp.maximum(exponent, exponent[partners])
    other_part = real(partners != np.arange(len(partners)))

    def modulus(row: Array) -> Array:
        row = row * power_of_two(exponent - common)
        return jnp.hypot(row, jnp.where(other_part > 0, row[partners], 0.0))

    log_atol = jnp.log(atol) - common * LOG_2
    allowed = jnp.maximum(rtol * modulus(summary.mean), jnp.exp(log_atol))
    return modulus(summary.error) <= allowed, jnp.maximum(summary.ess, summary.ess[partners])
