"""Floating-point helpers that every stage shares."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from .arrays import eager, in_jax, is_traced, xp
from .platform import may_run_on_cpu, on_tpu_or_not

LOG_2 = math.log(2)
LOG_2PI = math.log(2 * math.pi)


def real_dtype() -> np.dtype:
    """float32, or float64 when JAX's x64 mode is on."""
    return np.dtype(np.float64 if jax.config.jax_enable_x64 else np.float32)  # type: ignore[attr-defined]


def epsilon() -> float:
    return float(np.finfo(real_dtype()).eps)


def tiny() -> float:
    return float(np.finfo(real_dtype()).tiny)


def floor_power_of_two(n: int) -> int:
    return 1 << (max(n, 1).bit_length() - 1)


def real(x: Any) -> Float[Array, "..."]:
    return xp.asarray(x, real_dtype())


def clip(x: Any, low: Any, high: Any) -> Array:
    """Clip to a range, without the checks that make NumPy's slow on small arrays."""
    return xp.minimum(xp.maximum(x, low), high)


def choose_finite(condition: Array, a: Array, b: Array) -> Array:
    """Choose between finite numbers. NumPy's `where` is slow on a condition that is random."""
    if in_jax(condition, a, b):
        return jnp.where(condition, a, b)
    return a * condition + b * ~condition


def open_unit(u: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Keep rounding from landing on 0 or 1, where maps to the real line are infinite."""
    return clip(u, tiny(), 1 - epsilon() / 2)


def matmul(a: Array, b: Array) -> Array:
    """A product in full precision: accelerators default to fewer bits."""
    if not in_jax(a, b):
        return a @ b
    product = lambda: jnp.matmul(a, b, precision=lax.Precision.HIGHEST)
    if min(a.ndim, b.ndim) < 2 or not _is_thin(*a.shape[-2:], b.shape[-1]):
        return product()

    def summed() -> Array:
        rank = max(a.ndim, b.ndim)
        left, right = (m[(None,) * (rank - m.ndim)] for m in (a, b))
        return (left[..., None] * right[..., None, :, :]).sum(axis=-2)

    return on_tpu_or_not(summed, product)


def _is_thin(*sizes: int) -> bool:
    """A product that would leave a TPU's matrix unit idle, and can take it minutes to compile."""
    least, middle, most = sorted(sizes)
    return most >= 4096 and 0 < least <= 8 and least * middle <= 256


def full_precision() -> AbstractContextManager:
    """Run a user's products in full precision by default, since no error bar shows that bias."""
    return jax.default_matmul_precision(jax.config.jax_default_matmul_precision or "highest")  # type: ignore[attr-defined]


def sum_axes(terms: Float[Array, "dim n"]) -> Float[Array, " n"]:
    """The sum of the rows. As a product, it keeps a long formula in one loop on a CPU."""
    as_product = in_jax(terms) and may_run_on_cpu()
    return matmul(np.ones(len(terms), terms.dtype), terms) if as_product else terms.sum(axis=0)


def running_sum(x: Array) -> Array:
    """The cumulative sum over the last axis. JAX's own brings 64-bit counters into a GPU's
    program."""
    return _running(x, np.zeros((), x.dtype), lax.add) if in_jax(x) else xp.cumsum(x, -1, x.dtype)


def running_max(x: Float[Array, "..."]) -> Float[Array, "..."]:
    start = np.array(-np.inf, x.dtype)
    return _running(x, start, lax.max) if in_jax(x) else np.maximum.accumulate(x, -1)


def rising_sum(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """The cumulative sum of numbers that are not negative, with no dip from parallel rounding."""
    if in_jax(x) and x.shape[-1] <= 64:  # a product is quicker to compile, and adds in one order
        return matmul(x, np.tri(x.shape[-1], dtype=x.dtype).T)
    sums = running_sum(x)
    return sums + frozen(running_max(frozen(sums)) - sums)


def _running(x: Array, start: np.ndarray, combine: Callable) -> Array:
    if x.size == 0:
        return x
    lead, length = x.ndim - 1, x.shape[-1]
    padding = [(0, 0)] * lead + [(length - 1, 0)]
    return lax.reduce_window(x, start, combine, (1,) * lead + (length,), (1,) * x.ndim, padding)


def divide(a: Any, b: Array, otherwise: Any = 0.0) -> Array:
    """a / b, with no NaN in value or gradient where b is zero."""
    return xp.where(b == 0, otherwise, a / xp.where(b == 0, 1.0, b))


def log_abs(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """log |x|, with no NaN in the gradient at zero."""
    return xp.where(x == 0, -np.inf, xp.log(xp.abs(xp.where(x == 0, 1.0, x))))


def faint_exp(logs: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The exponential, or zero where it is negligible beside 1. Subnormal numbers are slow."""
    return xp.exp(xp.maximum(logs, -41)) * real(logs > -40)


def log_sum_exp(logs: Float[Array, "k n"]) -> Float[Array, " n"]:
    """Reduce the first axis. The libraries' own also handle signs, at several times the cost."""
    top = frozen(xp.maximum(logs.max(axis=0), -1e30))
    return top + xp.log(sum_axes(faint_exp(logs - top[None])))


def bits_as(x: Any, dtype: Any) -> Array:
    """Read an array's bits as another type. JAX is slow to trace `view`."""
    return lax.bitcast_convert_type(x, dtype) if in_jax(x) else x.view(dtype)


def power_of_two(exponent: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Exactly 2**exponent for a whole exponent, zero below the range of floats."""
    info = np.finfo(real_dtype())
    bias = info.maxexp - 1
    field = (clip(exponent, -bias, bias) + bias).astype(f"int{info.bits}")
    return bits_as(field << info.nmant, real_dtype())


def exponent_of(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """floor(log2 |x|), read from the bits, and such that 2**-result is a normal float."""
    info = np.finfo(real_dtype())
    bits = bits_as(xp.abs(real(frozen(x))), f"int{info.bits}")
    return xp.minimum(real(bits >> info.nmant) - (info.maxexp - 1), info.maxexp - 2)


def times_power_of_two(x: Array, exponent: Array) -> Array:
    """x * 2**exponent, in two steps so that only the result can leave the range of floats."""
    half = xp.floor(exponent / 2)
    return x * power_of_two(half) * power_of_two(exponent - half)


def polynomial(coefficients: tuple[float, ...], x: Array) -> Array:
    total = coefficients[0] * x + coefficients[1]
    for coefficient in coefficients[2:]:
        total = total * x + coefficient
    return total


def _log_near_one(excess: Array) -> Array:
    """log(1 + excess) between 1/√2 and √2, by the series of artanh."""
    s, last = excess / (2 + excess), 9 if excess.dtype == np.float32 else 21
    return s * polynomial(tuple(2 / k for k in range(last, 0, -2)), s * s)


def fast_log(x: Array) -> Array:
    """The logarithm of a positive normal float. XLA's own is not always vectorised in float64."""
    if x.dtype == np.float32 or not in_jax(x) or not may_run_on_cpu():
        return xp.log(x)
    exponent = exponent_of(x * math.sqrt(2))
    return exponent * LOG_2 + _log_near_one(x * power_of_two(-exponent) - 1)


def fast_log1p(x: Array) -> Array:
    """log(1 + x) for x > -1, in half the time of XLA's on a CPU."""
    if not may_run_on_cpu():
        return xp.log1p(x)
    exponent = exponent_of((1 + x) * math.sqrt(2))
    power = power_of_two(-exponent)
    return exponent * LOG_2 + _log_near_one(x * power + (power - 1))


def none_positive(excess: Array, axis: tuple[int, ...] | None = None) -> Array:
    """`(excess <= 0).all()`. On a CPU a reduction of floats is vectorised, and one of bools not."""
    return excess.max(axis=axis) <= 0


class Scaled(NamedTuple):
    """mantissa * 2**exponent: a number that may be far outside the range of floats."""

    mantissa: Float[Array, ""]
    exponent: Float[Array, ""]

    @staticmethod
    def product(factors: Any = 1.0, log_constant: float = 0.0) -> "Scaled":
        """exp(log_constant) times the product of positive factors."""
        factors = real(factors)
        exponents = exponent_of(factors * math.sqrt(2))
        whole = round(log_constant / LOG_2)
        rest = xp.log(factors * power_of_two(-exponents)).sum() + (log_constant - whole * LOG_2)
        carry = frozen(xp.round(rest / LOG_2))
        return Scaled(xp.exp(rest - carry * LOG_2), exponents.sum() + carry + whole)

    def log(self) -> Float[Array, ""]:
        return xp.log(self.mantissa) + self.exponent * LOG_2


def with_derivative_of(value: Array, surrogate: Array) -> Array:
    """Return `value`, with the derivative of `surrogate`, which is otherwise never computed."""
    return _surrogate(value, surrogate) if is_traced((value, surrogate)) else value


def zeros_with_derivative_of(value: Array) -> Array:
    return with_derivative_of(xp.zeros_like(value), value)


@jax.custom_jvp
def _surrogate(value: Array, surrogate: Array) -> Array:
    # XLA folds this away. It makes `vmap` batch the value whenever it would batch the derivative.
    return jnp.where(False, surrogate, value)


@_surrogate.defjvp
def _surrogate_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    return _surrogate(*primals), tangents[1]


def frozen(tree: PyTree) -> PyTree:
    """Stop the gradient of a tree that may also hold functions and Python values."""
    if eager():
        return tree
    freeze = lambda leaf: lax.stop_gradient(leaf) if isinstance(leaf, jax.core.Tracer) else leaf
    return jax.tree.map(freeze, tree)
