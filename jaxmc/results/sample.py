"""The points behind an integral: their summaries, and two ways to rid them of their weights."""

from collections.abc import Callable

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, PyTree

from .._core.arrays import eager, take, to_device, to_host, xp
from .._core.checks import as_count, as_key, as_real, known, require, require_size, warn
from .._core.compile import over_sample
from .._core.numerics import divide, real, running_sum
from .._core.refusal import refuse_derivative
from .._core.threefry import seed, uniforms
from .estimate import Estimate

_MOST_COPIES = 3  # resampled points for each effective one, before a warning
_TICKETS = 2**30
_CONSTANT = (
    "A weighted sample's points and weights are constants, so this derivative would be wrong. "
    "Differentiate its `estimate`, or an `expectation` under an `Unnormalized` target. To hold the "
    "sample fixed, use `jax.lax.stop_gradient(sample)`."
)


class Events(eqx.Module):
    """The result of `WeightedSample.unweighted`.

    Attributes:
        points: A row for each event. Under a transformation shapes are fixed, so rows of zeros
            follow the first `count`.
        weights: 1 for each event, more for an overweight one, and negated where `f` is negative.
        count: The number of events.
        efficiency: The share of the sample's points that were kept.
        overweight: The share of the events that were above the envelope.
    """

    points: PyTree
    weights: Float[Array, " events"]
    count: Int[Array, ""]
    efficiency: Float[Array, ""]
    overweight: Float[Array, ""]


class WeightedSample(eqx.Module):
    """The result of `weighted_sample`.

    Its `estimate` can be differentiated, and so can `mean` in the parameters of `h`. What does not
    depend on the proposal has a slope of zero in it. Any other derivative is refused.

    Attributes:
        signs: Of the weights. The mean of `signs * exp(log_weights)` is the estimate's value.
        estimate: The integral, from these points. Its `ess` is their effective sample size.
    """

    _points: PyTree
    _log_weights: Float[Array, " n"]  # which count as moving if the integral does
    signs: Int[Array, " n"]
    estimate: Estimate

    @property
    def points(self) -> PyTree:
        """A row for each point."""
        return self._of_draws(self._points)

    @property
    def log_weights(self) -> Float[Array, " n"]:
        """The logarithm of `abs(f) / q` at each point, for the density q it was drawn from.

        It is -inf outside the domain, and where `f` is zero or not finite.
        """
        return self._of_draws(self._log_weights)

    def mean(self, h: Callable | None = None) -> PyTree:
        """The weighted mean of the points, or of `h(point)`: for a posterior, the posterior mean.

        Its error is about the spread of the values over the root of `estimate.ess`.
        """
        self._require_single()
        if h is not None and not callable(h):
            raise TypeError(f"`h` must be a function of one point, but got {h!r}.")
        values = self._points if h is None else jax.vmap(h)(self._points)
        return over_sample(_mean, values, self._of_target(self._log_weights), self.signs)

    def quantile(self, q: ArrayLike | list) -> PyTree:
        """Each coordinate's least value that has a share `q` of the weight at or below it.

        The axes of `q` come first, as in `jnp.quantile`. The weights must have one sign, or under a
        transformation the result is NaN.
        """
        self._require_single()
        self._require_one_sign("Quantiles need weights of one sign, not all zero.")
        shares = as_real("q", q)
        require(shares, lambda s: (0 <= s) & (s <= 1), "`q` must be in [0, 1]")
        found = over_sample(_quantile, self._points, self._log_weights, self.signs, shares)
        return self._of_target(found, shares)

    def resample(self, key: PRNGKeyArray, m: int | float) -> PyTree:
        """`m` equally weighted points, in random order. Heavy ones are repeated.

        It warns if `m` is far above the effective sample size. The weights must have one sign,
        or under a transformation the result is NaN.
        """
        m = as_count("m", m, most=2**32)  # draws are numbered in 32 bits
        self._require_single()
        width = sum(leaf.size for leaf in jax.tree.leaves(self._points)) // len(self.signs)
        require_size("m", m * width)
        self._require_one_sign(
            "Equally weighted points need weights of one sign, not all zero. For an `f` that "
            "changes sign, `unweighted` gives each event one."
        )
        if (ess := known(self.estimate.ess)) is not None and m > _MOST_COPIES * ess:
            warn(
                f"`m` is {m:,}, but the effective sample size is {ess:,.0f}, so the points will "
                "be mostly repeats. Raise `n`, or lower `m`."
            )
        inputs = (self._points, self._log_weights, self.signs, as_key(key), m)
        return self._of_target(over_sample(_resample, *inputs))

    def unweighted(self, key: PRNGKeyArray, overweight: ArrayLike = 0.001) -> Events:
        """Events by rejection. They are independent if the sampler was `IID`.

        Args:
            key: A JAX random key.
            overweight: About the most events, as a share, that may lie above the envelope. With 0
                the envelope is the largest weight, which is exact, and keeps the fewest.
        """
        self._require_single()
        share = as_real("overweight", overweight)
        require(share, lambda s: s.ndim == 0 and 0 <= s < 1, "`overweight` must be in [0, 1)")
        inputs = (self._points, self._log_weights, self.signs, as_key(key), share)
        events = self._of_draws(over_sample(_unweight, *inputs), share)
        if not eager() or (count := int(events.count)) == len(events.weights):
            return events
        points, weights = jax.tree.map(lambda rows: rows[:count], (events.points, events.weights))
        return Events(points, weights, events.count, events.efficiency, events.overweight)

    def _of_target(self, results: PyTree, *others: PyTree) -> PyTree:
        """Refuse their derivative in the integral's parameters, and in these others."""
        return refuse_derivative(results, (self._log_weights, others), _CONSTANT)

    def _of_draws(self, results: PyTree, *others: Array) -> PyTree:
        """The same, and in the proposal's, which move the estimate's error."""
        return self._of_target(results, self.estimate, *others)

    def _require_one_sign(self, message: str) -> None:
        if (signs := known(self.signs)) is not None and not _one_sign(signs):
            raise ValueError(message)

    def _require_single(self) -> None:
        if self._log_weights.ndim != 1:
            raise ValueError(
                "This is a batch of samples from `vmap`. Call the method under `vmap`."
            )


def _one_sign(signs: Array) -> Array:
    return (signs.max() > 0) != (signs.min() < 0)


def _sizes(log_weights: Array) -> Float[Array, " n"]:
    """The weights, over the largest."""
    return xp.exp(log_weights - xp.maximum(log_weights.max(), -1e30))


def _mean(values: PyTree, log_weights: Array, signs: Array) -> PyTree:
    weights = real(to_host(signs)) * _sizes(to_host(log_weights))

    def mean(rows: Array) -> Array:
        # With points last, NumPy adds them pairwise. One with no weight may have a value of NaN.
        rows = xp.moveaxis(rows if xp.iscomplexobj(rows) else real(rows), 0, -1)
        shares = xp.broadcast_to(weights / weights.sum(), rows.shape).astype(rows.dtype)
        return (
            (xp.where(shares == 0, 0, rows) * shares)
            .reshape(-1, len(weights))
            .sum(axis=1)
            .reshape(rows.shape[:-1])
        )

    return to_device(jax.tree.map(mean, to_host(values)))


def _quantile(points: PyTree, log_weights: Array, signs: Array, shares: Array) -> PyTree:
    sizes, signs, shares = _sizes(to_host(log_weights)), to_host(signs), to_host(shares)

    def of_coordinate(values: Array) -> Array:
        order = xp.argsort(xp.where(sizes > 0, values, np.inf))
        ends = running_sum(take(sizes, order))
        places = xp.minimum(
            xp.searchsorted(ends, shares * ends[-1]), (sizes > 0).sum(dtype=np.int32) - 1
        )
        return xp.where(_one_sign(signs), take(values, take(order, places)), np.nan)

    return to_device(
        jax.tree.map(lambda rows: xp.apply_along_axis(of_coordinate, 0, rows), to_host(points))
    )


def _uniforms(key: PRNGKeyArray, purpose: int, rows: int, count: int) -> Float[Array, "rows count"]:
    return uniforms(seed(key, purpose), rows, np.arange(count, dtype=np.uint32))


def _resample(
    points: PyTree, log_weights: Array, signs: Array, key: PRNGKeyArray, m: int
) -> PyTree:
    """Stratified resampling (Kitagawa, 1996), in whole tickets: floats would lose light points."""
    points, sizes, signs = to_host(points), _sizes(to_host(log_weights)), to_host(signs)
    shares = _TICKETS * divide(sizes, sizes.sum())
    tickets = xp.floor(shares) + real(_uniforms(key, 12, 1, len(sizes))[0] < shares % 1)
    ends, (within, order) = running_sum(tickets.astype(np.int32)), _uniforms(key, 13, 2, m)
    drawn = (real(xp.argsort(order)) + within) / m * real(ends[-1])
    picks = xp.searchsorted(ends, xp.minimum(drawn.astype(np.int32), ends[-1] - 1), side="right")
    picked = lambda rows: xp.where(_one_sign(signs), take(rows, picks), np.nan)
    return to_device(jax.tree.map(picked, points))


def _unweight(
    points: PyTree, log_weights: Array, signs: Array, key: PRNGKeyArray, share: Array
) -> Events:
    points, sizes, signs = to_host(points), _sizes(to_host(log_weights)), to_host(signs)
    # With the k-th lightest as the envelope, all above it are kept, and a known share of the rest.
    ranked = xp.sort(sizes)
    above = real(np.arange(len(sizes))[::-1]) * ranked
    is_enough = (above <= share * (above + running_sum(ranked))) & (ranked > 0)
    envelope = xp.where(is_enough, ranked, 1.0).min()

    is_kept = _uniforms(key, 14, 1, len(sizes))[0] * envelope < sizes
    count, weights = is_kept.sum(dtype=np.int32), real(signs) * xp.maximum(sizes / envelope, 1)
    if eager():
        points, weights = jax.tree.map(lambda rows: rows[is_kept], (points, weights))
    else:
        order = xp.argsort(~is_kept, stable=True)
        kept = lambda rows: xp.where(is_kept.reshape(-1, *(1,) * (rows.ndim - 1)), rows, 0.0)[order]
        points, weights = jax.tree.map(kept, (points, weights))
    overweight = divide(real((sizes > envelope).sum()), real(count))
    return to_device(Events(points, weights, count, real(count) / len(sizes), overweight))
