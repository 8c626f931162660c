"""Quantiles and expected shortfalls, by importance sampling (Glynn, 1996).

`thresholds.py` finds a loss near the quantile and a proposal for it, and `tail_masses.py` runs on
fresh points. A shortfall is the least over t of t + E max(loss - t, 0) / tail, which is at the
quantile (Rockafellar and Uryasev, 2002). So atoms count in part, and an error in t hardly matters.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from .._core.arrays import eager, xp
from .._core.checks import as_count, as_key, as_real, known, require
from .._core.compile import orchestrate
from .._core.numerics import (
    divide,
    epsilon,
    exponent_of,
    frozen,
    power_of_two,
    real,
    real_dtype,
    times_power_of_two,
    tiny,
    with_derivative_of,
    zeros_with_derivative_of,
)
from .._core.refusal import one_unless_moved, one_with_unknown_slope
from .._core.traces.traced import Traced, trace
from ..distributions import AbstractDistribution, Uniform
from ..distributions.reweighted import base_of
from ..domains import AbstractDomain
from ..engine.integral import Integral
from ..engine.measure import Measure
from ..engine.plan import Options
from ..estimators.run import nets_if_possible, run, suited
from ..estimators.tail_masses import (
    Loss,
    Masses,
    Reading,
    Threshold,
    excess_over,
    gain_in_excess,
    measure_tail,
    read_quantile,
)
from ..integrands.cut import Cut
from ..results.estimate import Estimate, build, warn_if_unsound
from ..results.status import Fault
from ..results.summary import LEAST_HITS, Summary
from ..samplers import IID, AbstractSampler, Lattice, Sobol
from ..samplers.lattice import lattice_with
from .choice import counted
from .hints import as_hints
from .methods import as_names
from .thresholds import Guidance, approach

_LEAST_N = 16
_REPLICATES = 8
_MOST_LOST = 1e-6  # of the tail's probability, at points whose loss is NaN
_ONE_DERIVATIVE = (
    "A quantile or an expected shortfall has a first derivative only. For a second, take "
    "differences of gradients."
)


def quantile(
    h: Callable,
    over: AbstractDistribution | AbstractDomain,
    level: ArrayLike,
    *,
    key: PRNGKeyArray,
    n: int | float,
    args: Sequence[Any] = (),
    proposal: AbstractDistribution | None = None,
    sampler: AbstractSampler | None = None,
    hints: ArrayLike | list | None = None,
    methods: Sequence[str] | None = None,
    pass_key: bool = False,
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
) -> Estimate:
    """Estimate the least value that `h` stays at or below with probability `level`.

    For a loss, that is its value at risk. For a level within 1/32 of 0 or 1, the search of `adapt`
    leads the points to that tail. Keywords not listed here are those of `integrate` and `adapt`.

    Args:
        h: `h(x, *args)` returns one real number for one point. Its law may have atoms.
        over: The distribution of the points. A domain stands for its uniform distribution.
        level: One number, strictly between 0 and 1. For several, use `jax.vmap` or a loop.
        n: The evaluations of `h`, for the search and the final run together.
        proposal: The distribution to draw points from. With one, there is no search.
        sampler: That of the final run. By default a `Lattice` after a search, or else `Sobol`.

    Examples:
        >>> import jax, jaxmc
        >>> normal, key = jaxmc.Normal([0.0, 0.0], 1), jax.random.key(0)
        >>> loss = lambda x: 0.6 * x[0] + 0.8 * x[1]
        >>> print(f"{jaxmc.quantile(loss, normal, 0.9999, key=key, n=2**16).value:.2f}")
        3.72
    """
    options = Options.of(as_count("n", n, _LEAST_N), chunk_size=chunk_size, mesh=mesh)
    how = key, args, proposal, sampler, hints, methods, pass_key, options
    return _estimate(False, h, over, level, *how)


def expected_shortfall(
    h: Callable,
    over: AbstractDistribution | AbstractDomain,
    level: ArrayLike,
    *,
    key: PRNGKeyArray,
    n: int | float,
    args: Sequence[Any] = (),
    proposal: AbstractDistribution | None = None,
    sampler: AbstractSampler | None = None,
    hints: ArrayLike | list | None = None,
    methods: Sequence[str] | None = None,
    pass_key: bool = False,
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
) -> Estimate:
    """Estimate the mean of `h` above its quantile at `level`. The arguments are as for `quantile`.

    It is the mean of the highest `1 - level` of all outcomes, so an atom at the quantile counts for
    as much as fills that share. For the lowest outcomes, negate `h` and the result.

    Examples:
        >>> import jax, jaxmc
        >>> waiting, key = jaxmc.Exponential(1.0), jax.random.key(0)
        >>> worst_tenth = jaxmc.expected_shortfall(lambda t: t, waiting, 0.9, key=key, n=2**16)
        >>> print(f"{worst_tenth.value:.1f}")  # 1 + log(10)
        3.3
    """
    options = Options.of(as_count("n", n, _LEAST_N), chunk_size=chunk_size, mesh=mesh)
    how = key, args, proposal, sampler, hints, methods, pass_key, options
    return _estimate(True, h, over, level, *how)


def _estimate(
    is_shortfall: bool,
    h: Callable,
    over: Any,
    level: Any,
    key: PRNGKeyArray,
    args: Sequence[Any],
    proposal: AbstractDistribution | None,
    sampler: AbstractSampler | None,
    hints: Any,
    methods: Any,
    pass_key: bool,
    options: Options,
) -> Estimate:
    """Check the arguments of either verb. What follows may be traced."""
    sign, tail, known_tail = _tail_of(level, is_shortfall)
    if proposal is not None and not (hints is None and methods is None):
        raise ValueError("`hints` and `methods` guide a search, and a `proposal` replaces that.")
    over = Uniform(over) if isinstance(over, AbstractDomain) else base_of(over)
    h = h.__call__ if isinstance(h, Cut) else h  # its zeros are values like any other
    integral = Integral.of(h, over, proposal, args, pass_key=pass_key, gradient="auto", name="h")
    if integral.integrand.outputs != 1:
        raise ValueError(
            "`h` must return one real number for one point, but returns "
            f"{integral.integrand.outputs} real numbers, of shape "
            f"{integral.integrand.packing.outline()}."
        )
    options.require_feasible(integral)
    measure = suited(integral, IID() if sampler is None else sampler).measure
    names = as_names(methods, with_surrogate=False)  # it has no points
    on_lattice = sampler is None or isinstance(sampler, Lattice)
    guidance = Guidance(known_tail, is_shortfall, on_lattice, as_hints(hints, over), names)
    inputs = (
        Loss(integral.integrand.f, sign),
        measure,
        tail,
        guidance,
        sampler,
        as_key(key),
        options,
    )
    estimate = orchestrate(_traceable, *inputs, mesh=options.devices.mesh)
    warn_if_unsound(estimate._summary.faults, estimate)
    return estimate


def _tail_of(level: Any, is_shortfall: bool) -> tuple[Any, Float[Array, ""], float | None]:
    """The sign that makes the tail an upper one, its probability, and the same if it is known."""
    rounded = as_real("level", level, infinite=True)
    if rounded.ndim:
        raise ValueError(
            f"`level` must be one number, but has shape {rounded.shape}. For several, use "
            "`jax.vmap` or a loop."
        )
    if (concrete := known(level)) is None:  # it cannot raise, so the status will tell
        is_upper = (rounded >= 0.5) | is_shortfall
        tail = jnp.where(is_upper, 1 - rounded, rounded)
        tail = jnp.where((rounded > 0) & (rounded < 1), tail, np.nan)
        return real(jnp.where(is_upper, 1.0, -1.0)), tail, None
    require(concrete, lambda p: (p > 0) & (p < 1), "`level` must be strictly between 0 and 1")
    # In float32, 1 - 0.9999 would have three digits.
    sign = 1 if concrete >= 0.5 or is_shortfall else -1
    exact = 1 - float(concrete) if sign > 0 else float(concrete)
    if exact < (least := tiny() / epsilon()):
        raise ValueError(f"`level` must be at least {least:.0e} in {real_dtype()}, not {exact}.")
    return sign, real(exact), exact


def _traceable(
    loss: Loss,
    measure: Measure,
    tail: Float[Array, ""],
    guidance: Guidance,
    sampler: AbstractSampler | None,
    key: PRNGKeyArray,
    options: Options,
) -> Estimate:
    is_shortfall, is_valid = guidance.excess, ~xp.isnan(tail)
    fixed = frozen(xp.where(is_valid, tail, 0.5))
    near = approach(loss, measure, fixed, guidance, key, options)
    threshold, lost, proposal, spent, reserved = near
    if proposal is not None:
        measure = measure.adapted(proposal)
    if sampler is None and proposal is not None:
        sampler = lattice_with(_REPLICATES, proposal.periodization)
    elif sampler is None:
        sampler = nets_if_possible(Sobol(_REPLICATES), measure, options.n // 2)
    how = sampler, key, options, reserved

    at_threshold, masses = measure_tail(loss, measure, threshold, fixed, is_shortfall, *how)
    read = _shortfall if is_shortfall else _quantile
    found, reading = read(at_threshold, masses, threshold, fixed, frozen(loss.sign))
    # A NaN could belong in the tail, however far from it that point lies.
    is_valid &= xp.maximum(lost, masses.lost) < _MOST_LOST
    found = found._replace(value=xp.where(is_valid, found.value, np.nan))
    summary = counted(_summary(found, at_threshold, frozen(loss.sign)), spent, reserved)
    if not eager():
        if proposal is not None:  # the run has been judged
            measure = measure.like(dataclasses.replace(proposal, survey=None))
        means = _means_about(loss, measure, threshold.tolerance(reading.value), is_shortfall, how)
        place = _Place(reading.value, found.value, reading.is_atom)
        moved = frozen(loss.sign) * _with_derivative(means, tail, place, is_shortfall=is_shortfall)
        unknown = one_with_unknown_slope(np.True_, (means, tail))
        summary = summary._replace(
            mean=with_derivative_of(summary.mean, times_power_of_two(moved, -summary.exponent)),
            error=summary.error * unknown,
            ess=summary.ess * unknown,
        )
    return build(summary, loss.h.output.packing)


class _Found(NamedTuple):
    """A result, for the loss.

    Attributes:
        lasting: The part of the error that merging runs cannot remove.
        hits: The effective number of points in the tail.
    """

    value: Float[Array, ""]
    error: Float[Array, ""]
    lasting: Float[Array, ""]
    hits: Float[Array, ""]


def _in_tails(summary: Summary, tail: Array) -> list[Array]:
    """An integral, its error and the lasting part of that, over the tail's probability."""
    rows, shift = (summary.mean, summary.error, summary.rounding), exponent_of(tail)
    mantissa = tail * power_of_two(-shift)
    return [times_power_of_two(row[0] / mantissa, summary.exponent[0] - shift) for row in rows]


def _quantile(
    chance: Summary, masses: Masses, threshold: Threshold, tail: Array, sign: Any
) -> tuple[_Found, Reading]:
    """The error of the `chance` at the threshold stands for that at the quantile."""
    (mass, error, lasting), ess = _in_tails(chance, tail), chance.ess[0]
    # A likelier event, such as one with an atom, has more error than independent points would here.
    doubt = xp.where(mass > 1, xp.minimum(error, xp.sqrt(mass / ess)), divide(error, mass, 1.0))
    doubt = xp.maximum(doubt, divide(lasting, mass))
    reading = read_quantile(masses, threshold, doubt, sign)
    hits = xp.where(reading.is_top, reading.hits, ess / xp.maximum(mass, 1))
    hits = xp.where(masses.mass.sum() < 1, 0.0, hits)  # the points do not reach down to it
    lasting = xp.maximum(reading.gap, reading.error * divide(divide(lasting, mass), doubt))
    return _Found(reading.value, reading.error, lasting, hits), reading


def _shortfall(
    excess: Summary, masses: Masses, threshold: Threshold, tail: Array, sign: Any
) -> tuple[_Found, Reading]:
    """The mean `excess` over the threshold is moved to the quantile."""
    mean, error, lasting = _in_tails(excess, tail)
    reading = read_quantile(masses, threshold, real(0), sign)
    at, start = reading.value, threshold.value
    value = at + xp.maximum(mean + gain_in_excess(masses, start, at), 0)
    # Below the threshold each point of the tail has more excess than was measured.
    error += xp.maximum(start - at, 0) * divide(error, mean, 1.0)
    # The least of a noisy function is too low, by about the excess of one point.
    lasting = xp.minimum(xp.maximum(lasting, error * divide(error, value - at)), error)
    hits = xp.where(reading.is_top, reading.hits, xp.minimum(excess.ess[0], reading.hits))
    hits = xp.where(reading.is_atom & ~reading.is_top, excess.ess[0], hits)
    # A lattice's error at a kink depends on where that lies, and may be far less at the threshold.
    error = xp.maximum(error, (value - at) * (_REPLICATES / xp.maximum(hits, LEAST_HITS)) ** 2)
    return _Found(value, error, lasting, hits), reading


def _summary(found: _Found, run: Summary, sign: Any) -> Summary:
    """With the faults of the `run`, but for those that depend on where its threshold lay."""
    value = xp.where(xp.isfinite(run.mean[0]), sign * found.value, np.nan) + 0.0
    lasting = xp.maximum(found.lasting, 2 * epsilon() * xp.abs(value))
    error = xp.where(xp.isfinite(value), xp.maximum(found.error, lasting), np.nan)
    size = xp.fmax(xp.abs(value), error)
    exponent = xp.where(xp.isfinite(size) & (size > 0), exponent_of(size), 0.0)
    row = lambda number: (number * power_of_two(-exponent))[None]
    faults = run.faults & ~Fault.no_hits.value | Fault.non_finite.when(~xp.isfinite(value))
    return run._replace(
        mean=row(value),
        error=row(error),
        rounding=row(lasting),
        exponent=exponent[None],
        magnitude=row(size),
        ess=found.hits[None],
        largest=run.largest * divide(row(error), run.error)[:, None],
        faults=faults | Fault.few_hits.when(~(found.hits >= LEAST_HITS)),
    )


# Derivatives


class _Place(NamedTuple):
    quantile: Float[Array, ""]
    value: Float[Array, ""]  # of the result
    is_atom: Bool[Array, ""]


def _means_about(
    loss: Loss, measure: Measure, tolerance: Array, is_shortfall: bool, how: tuple
) -> Traced:
    """From a threshold to two means, over the run's own points. Only a derivative evaluates it.

    The first moves as the losses that equal the threshold do. The second is the mean excess over
    it, or the chance of exceeding it.
    """

    def means(threshold: Array) -> Float[Array, " 2"]:
        columns = _at_and_excess if is_shortfall else _at_and_beyond
        summary = run(loss.integral(measure, columns, threshold, tolerance), *how)
        return times_power_of_two(summary.mean, summary.exponent)

    return trace(means, real(0))[0]


def _moving_with(difference: Array, tolerance: Array) -> Array:
    """Zero, with the derivative of a `difference` that is tiny. A ramp would blur the edge."""
    return zeros_with_derivative_of(jnp.clip(difference, -tolerance, tolerance))


def _at_and_excess(loss: Array, threshold: Array, tolerance: Array) -> Array:
    at = _moving_with(loss - threshold, tolerance)
    return jnp.stack([at, excess_over(loss, threshold + tolerance)])


def _at_and_beyond(loss: Array, threshold: Array, tolerance: Array) -> Array:
    at = _moving_with(loss - threshold, tolerance)
    return jnp.stack([at, real(loss > threshold + tolerance)])


@eqx.filter_custom_jvp
def _with_derivative(means: Traced, tail: Array, place: _Place, *, is_shortfall: bool) -> Array:
    return place.value


@_with_derivative.def_jvp
def _with_derivative_jvp(primals: tuple, tangents: tuple, *, is_shortfall: bool) -> tuple:
    """A quantile moves so that the chance beyond it stays put (Hong, 2009), or with its atom."""
    (means, tail, place), (d_means, d_tail, _) = frozen(primals), tangents
    d_tail = real(0) if d_tail is None else d_tail
    slope_at, slope_beyond = jax.jvp(means, (place.quantile,), (jnp.ones_like(tail),))[1]
    moved = eqx.filter_jvp(lambda means: means(place.quantile), (means,), (d_means,))[1]
    d_at, d_beyond = jnp.zeros(2, tail.dtype) if moved is None else moved
    # Where lines find no density, the loss is discrete, however small its atoms.
    is_atom = place.is_atom | (slope_beyond == 0)
    with_atom = divide(-1.0, slope_at, jnp.where(is_atom, np.nan, real(0)))
    if is_shortfall:
        dot = (d_beyond + d_at * (with_atom * (tail + slope_beyond))) / tail
        dot -= d_tail * ((place.value - place.quantile) / tail)
    else:
        with_density = jnp.where(is_atom, 0.0, divide(-1.0, slope_beyond))
        dot = d_at * jnp.where(is_atom, with_atom, 0.0) + (d_beyond - d_tail) * with_density
    factor = one_unless_moved(primals[:2], _ONE_DERIVATIVE)
    factor *= real(jnp.where(jnp.isfinite(place.value), 1.0, np.nan))
    return _with_derivative(*primals, is_shortfall=is_shortfall), dot * factor
