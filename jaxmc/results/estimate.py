import math
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._core.arrays import is_traced, on_host, put, to_device, xp
from .._core.checks import known, require, warn
from .._core.numerics import LOG_2, log_abs, real, real_dtype, times_power_of_two, tiny
from .._core.numerics import with_derivative_of as attach
from .._core.packing import Packing
from .._core.refusal import refuse_derivative
from .status import Fault, Origin, Status, describe, status_of
from .student import two_sided_quantile
from .summary import Summary, from_digits

_TAIL_INDEX = (
    "`tail_index` is a diagnostic from a run's few largest values, and has no derivative. Descend "
    "on `variance`, `rel_error` or `ess`."
)


class Estimate(eqx.Module):
    """The result of an estimator. It is a pytree, so it passes through `jit` and `vmap`.

    Attributes:
        value: The estimate, with the structure of the integrand's output.
        stderr: Its standard error. For a complex value, `stderr.real` and `stderr.imag` are the
            errors of the two parts. It is never less than rounding can cause.
        status: What the samples revealed: `Status.success`, or the gravest fault.
    """

    value: PyTree
    stderr: PyTree
    status: Status
    _summary: Summary
    _packing: Packing = eqx.field(static=True)

    @property
    @on_host
    def variance(self) -> PyTree:
        """The variance of the estimate: the square of `stderr`, part by part."""
        return self._packing.unpack(_errors(self._summary) ** 2)

    @property
    @on_host
    def log_value(self) -> PyTree:
        """The logarithm of `abs(value)`, right even where `value` is beyond the range of floats."""
        return self._log_modulus(self._summary.mean)

    @property
    @on_host
    def rel_error(self) -> PyTree:
        """`stderr / abs(value)`, right at any scale, and infinite for a value of zero."""

        def ratio(log_error: Array, log_value: Array) -> Array:
            zero = log_value == -np.inf
            return xp.where(zero, np.inf, xp.exp(log_error - xp.where(zero, 0.0, log_value)))

        summary = self._summary
        exponent = xp.where(summary.ess > 0, summary.exponent, -1e30)
        # Both are measured from the larger part's exponent, so that no precision is lost.
        origin = xp.maximum(exponent, exponent[..., self._packing.partners()])
        logs = (self._log_modulus(row, origin) for row in (summary.error, summary.mean))
        return jax.tree.map(ratio, *logs)

    @property
    def n(self) -> Any:
        """The number of evaluations used: an `int`, or an array under a transformation."""
        digits = self._summary.digits
        if (concrete := known(digits)) is not None:
            count = from_digits(concrete, np.dtype(np.int64))
            return int(count) if count.ndim == 0 else count
        integer = jax.dtypes.canonicalize_dtype(np.int64)
        fits = digits.shape[-1] == 1 or integer == np.int64
        return from_digits(digits, integer if fits else real_dtype())

    @property
    @on_host
    def ess(self) -> PyTree:
        """The effective sample size (Σ|w|)² / Σw² of the weighted values: 0 if nothing was seen."""
        return self._packing.unpack(self._summary.ess, xp.maximum)

    @property
    @on_host
    def tail_index(self) -> PyTree:
        """The Pareto k of the weighted values. Variance is infinite from 0.5. No tail is -inf."""
        index = refuse_derivative(self._summary.tail_index, self._summary.error, _TAIL_INDEX)
        return self._packing.unpack(index, xp.maximum)

    @property
    @on_host
    def ok(self) -> Bool[Array, ""]:
        """Whether `status` is `Status.success`."""
        return self._summary.faults == 0

    @property
    @on_host
    def non_finite_count(self) -> Float[Array, ""]:
        """How many points gave NaN or infinity. If `ok`, they were negligible and left out."""
        return self._summary.non_finite

    @property
    @on_host
    def non_finite_point(self) -> Float[Array, "*point"]:
        """One point that gave NaN or infinity, or zeros if none did."""
        return self._summary.non_finite_point

    @property
    @on_host
    def covariance(self) -> Float[Array, "..."] | None:
        """The covariance of the estimate's components, if `covariance=True` was passed.

        For a real array of shape S it has shape S + S. Otherwise it is a matrix over the flattened
        leaves, with each complex leaf's real parts before its imaginary parts.
        """
        summary, packing = self._summary, self._packing
        if summary.covariance is None:
            return None
        exponent = summary.exponent[..., :, None] + summary.exponent[..., None, :]
        diagonal = np.arange(packing.size)
        matrix = put(summary.covariance, np.s_[..., diagonal, diagonal], summary.error**2)
        matrix = times_power_of_two(matrix, exponent)
        if jax.tree_util.treedef_is_leaf(packing.tree) and not packing.complex[0]:
            return matrix.reshape(matrix.shape[:-2] + 2 * packing.shapes[0])
        return matrix

    @on_host
    def interval(self, level: float = 0.95) -> tuple[PyTree, PyTree]:
        """A Student-t confidence interval, as `(low, high)`."""
        require(level, lambda p: (p > 0) & (p < 1), "`level` must be between 0 and 1")
        summary = self._summary
        half = real(two_sided_quantile(real(1 - level), summary.dof)) * _errors(summary)
        centre = times_power_of_two(summary.mean, summary.exponent)
        return self._packing.unpack(centre - half), self._packing.unpack(centre + half)

    def _log_modulus(self, row: Array, origin: Array | float = 0.0) -> PyTree:
        logs = log_abs(row) + (self._summary.exponent - origin) * LOG_2
        return self._packing.unpack(logs, lambda a, b: xp.logaddexp(2 * a, 2 * b) / 2)

    def __repr__(self) -> str:
        leaves = jax.tree.leaves(self._summary)
        if not all(map(eqx.is_array, leaves)) or known(self._summary.faults) is None:
            return f"Estimate(value={self.value}, stderr={self.stderr})"
        return _show(jax.tree.map(np.asarray, self._summary), self._packing, np.max(self.n))


def _errors(summary: Summary) -> Array:
    errors = times_power_of_two(summary.error, summary.exponent)
    # An error too small for a float is still no claim of exactness.
    return attach(xp.where((errors < tiny()) & (summary.error > 0), tiny(), errors), errors)


def build(summary: Summary, packing: Packing) -> Estimate:
    summary = jax.tree.map(lambda a: real(a) if a.dtype.kind == "f" else xp.asarray(a), summary)
    value = packing.unpack(times_power_of_two(summary.mean, summary.exponent))
    value, stderr = to_device((value, packing.unpack(_errors(summary))))
    return Estimate(value, stderr, status_of(summary.faults), summary, packing)


def warn_if_unsound(faults: Array, detail: Any = None, adapted: bool = False) -> None:
    """Warn the caller of a public function, unless the faults are being traced."""
    concrete = known(faults)
    if concrete is not None and concrete:
        is_bare = detail is None or is_traced(detail)
        warn(describe(int(concrete), adapted) if is_bare else str(detail))


def _plus_minus(mean: float, error: float, exponent: float) -> str:
    """Two digits of the error, and as many of the value as that warrants."""
    size = max(abs(mean), error)
    if not (math.isfinite(mean) and math.isfinite(error)) or error == 0:
        scale = 2.0 ** min(exponent, 1000)
        return f"{mean * scale + 0.0:.6g} ± {error * scale:.2g}"
    log_unit = exponent * math.log10(2)
    power = math.floor(math.log10(size) + log_unit)
    power = 0 if -3 <= power < 5 and math.log10(error) + log_unit < 2 else power
    mean, error = (x * 10 ** (log_unit - power) for x in (mean, error))
    decimals = min(max(1 - math.floor(math.log10(error)), 0), 17)
    text = f"{mean:.{decimals}f} ± {error:.{decimals}f}"
    return f"({text})e{power}" if power else text


def _as_logarithm(mean: float, error: float, exponent: float) -> str:
    """exp(`log_value` ± `rel_error`)."""
    if not (0 < mean < math.inf and 0 < error < math.inf):
        return _plus_minus(mean, error, exponent)
    decimals = min(max(1 - math.floor(math.log10(error / mean)), 0), 17)
    return f"exp({math.log(mean) + exponent * LOG_2:.{decimals}f} ± {error / mean:.{decimals}f})"


class _Text(str):
    """A string that shows without quotes inside a container."""

    __repr__ = str.__str__


def _show(summary: Summary, packing: Packing, n: int) -> str:
    rows = [np.ravel(row).tolist() for row in (summary.mean, summary.error, summary.exponent)]
    asked = lambda bit: bool(np.all(summary.origin & bit.value))
    entry = lambda i: (_as_logarithm if asked(Origin.log) else _plus_minus)(
        *(row[int(i)] for row in rows)
    )
    both = lambda i: f"({entry(i.real)}) + ({entry(i.imag)})i"
    formats: Any = {"float_kind": entry, "complex_kind": both}
    # Lay out the entries' numbers, and let NumPy abridge them, so that only those shown are made.
    numbers = np.arange(summary.mean.size, dtype=float).reshape(summary.mean.shape)
    show = lambda leaf: np.array2string(leaf, formatter=formats, separator=", ", threshold=24)
    tree = packing.unpack(numbers, lambda a, b: a + 1j * b)
    text = f"{jax.tree.map(lambda leaf: _Text(show(leaf)), tree)} (n = {n:,})"
    faults = np.ravel(summary.faults)
    if faults.any():
        which = f"{np.count_nonzero(faults)} of {faults.size} not ok, " * (faults.size > 1)
        text += f" [{which}{describe(int(faults[faults != 0][0]), asked(Origin.adapted))}]"
        x = summary.non_finite_point
        if faults.size == 1 and faults[0] & Fault.nan_limit:
            axis = np.argmax(np.isnan(x))
            text += f" It is in limits[{axis}], after the coordinates {x[:axis]}"
        elif faults.size == 1 and faults[0] & Fault.non_finite:
            text += f" {summary.non_finite:,.0f} such points, one of them x = {x}"
    else:
        if left_out := summary.non_finite.sum():
            text += f" [left out {left_out:,.0f} points with no finite value, where little lies]"
        unseen = (summary.ess == 0) & (summary.ess[..., packing.partners()] == 0)
        if unseen.any() and not unseen.all():
            text += f" [{unseen.sum()} of {unseen.size} components saw nothing]"
    return text
