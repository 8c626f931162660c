"""Turning what users pass into clean values, or into errors that name the argument."""

import math
import numbers
import os
import sys
import warnings
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .arrays import is_traced, to_host, xp
from .numerics import real_dtype

# The limits of size, which docs/methods.md lists.
MOST_EVALUATIONS = 2**50
MOST_HELD = 2**36  # numbers that one array or chunk holds: 256 GiB in float32
MOST_AXES = 2**24
MOST_REPLICATES = 2**20


class EstimateWarning(UserWarning):
    """Emitted outside JAX transformations when a result's `ok` is false, and for a few pitfalls
    that no status can show."""


def warn(message: str) -> None:
    """Warn at the line of the user's code that called jaxmc."""
    package, frame, level = os.path.dirname(os.path.dirname(__file__)), sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith((package + os.sep, *eqx.__path__)):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, EstimateWarning, level)


def known(value: Any) -> np.ndarray | None:
    """The value as a NumPy array, or None while JAX is tracing it."""
    return None if is_traced(value) else np.asarray(to_host(value))


def known_equal(a: Any, b: Any) -> bool:
    """Whether two trees are alike, as far as can be told without tracing."""
    (these, structure), (those, other) = jax.tree.flatten(a), jax.tree.flatten(b)

    def same(x: Any, y: Any) -> bool:
        traced = isinstance(x, jax.core.Tracer) or isinstance(y, jax.core.Tracer)
        return x is y or (not traced and np.array_equal(x, y))

    return other == structure and all(map(same, these, those))  # type: ignore[operator]


def require(value: Any, holds: Callable[[np.ndarray], Any], message: str) -> None:
    """Raise if `value` is known now and fails the test anywhere."""
    concrete = known(value)
    if concrete is not None and not np.all(holds(concrete)):
        raise ValueError(f"{message}, but got {np.array2string(concrete, threshold=8)}.")


def as_real(name: str, value: Any, *, infinite: bool = False) -> Float[Array, "..."]:
    """Numbers in any container as an array of the working precision: NumPy's, unless traced."""
    try:
        concrete = known(value)
        array = jnp.asarray(value) if concrete is None else concrete
    except (TypeError, ValueError) as error:
        raise TypeError(f"`{name}` must be a number or a rectangular array.") from error
    if array.dtype.kind not in "biuf" and not jnp.issubdtype(array.dtype, jnp.floating):
        raise TypeError(f"`{name}` must be a real number or an array of them, but got {value!r}.")
    require_size(name, array.size)
    with np.errstate(over="ignore"):
        array = array.astype(real_dtype())
    require(array, lambda v: ~np.isnan(v), f"`{name}` must not be NaN")
    if not infinite:
        require(array, np.isfinite, f"`{name}` must be finite in {real_dtype()}")
    return array


def as_positive(name: str, value: Any) -> Float[Array, "..."]:
    array = as_real(name, value)
    require(array, lambda v: v > 0, f"`{name}` must be positive")
    # A traced value cannot raise; NaN makes the estimate's status report it.
    return xp.where(array > 0, array, np.nan)


def as_count(name: str, value: Any, least: int = 1, most: int = MOST_EVALUATIONS) -> int:
    """A whole number that is known at trace time. `1e6` counts as whole."""
    if isinstance(value, jax.core.Tracer):
        raise TypeError(
            f"`{name}` sets the size of the compiled program, so it cannot be traced. "
            "Pass a Python number, or list it in `static_argnames`."
        )
    if isinstance(value, np.ndarray | jax.Array) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"`{name}` must be a whole number, but got {value!r}.")
    if not value < math.inf or value < least or value != math.floor(value):
        raise ValueError(f"`{name}` must be a whole number, at least {least}, but got {value}.")
    if (count := int(value)) > most:  # type: ignore[call-overload]
        raise ValueError(f"`{name}` is {_spelt(count)}, and the limit is {_spelt(most)}.")
    return count


def require_size(
    name: str, size: int, unit: str = "numbers in memory", most: int = MOST_HELD
) -> None:
    """Refuse, before anything is allocated, what would need too many of something."""
    if size > most:
        raise ValueError(
            f"`{name}` would need {_spelt(size)} {unit}, and the limit is {_spelt(most)}."
        )


def _spelt(count: int) -> str:
    if count & (count - 1) == 0:
        return f"2^{count.bit_length() - 1}"
    return f"{count:,}" if count < 10**20 else f"about 10^{math.log10(count):.0f}"


def require_callbacks(what: str) -> None:
    """JAX puts a host callback's inputs on a CPU device, and fails mid-run if it has none."""
    try:
        jax.local_devices(backend="cpu")
    except RuntimeError:
        raise RuntimeError(
            f"{what} needs a host callback here, for which JAX needs its CPU backend. List it "
            "last in `JAX_PLATFORMS`, as in `JAX_PLATFORMS=cuda,cpu`, or leave that unset."
        ) from None


def of_rank(array: Array, shape: tuple[int, ...]) -> Array:
    """With leading axes of length 1, so that it broadcasts to `shape` under strict promotion."""
    return array.reshape((1,) * (len(shape) - array.ndim) + array.shape) if array.ndim else array


def is_typed_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def as_key(key: Any) -> PRNGKeyArray:
    """One typed or legacy key, unchanged."""
    if isinstance(key, jax.Array | np.ndarray):
        typed = is_typed_key(key)
        if typed or (key.dtype == np.uint32 and key.shape[-1:] in ((1,), (2,), (4,))):
            if key.ndim == (0 if typed else 1):
                return key
            raise ValueError(
                f"`key` must be a single key, but has shape {key.shape}. "
                "Use `jax.vmap` to run once for each key."
            )
    raise TypeError(f"`key` must be a JAX key such as `jax.random.key(0)`, but got {key!r}.")


def broadcast_shape(**shapes: tuple[int, ...]) -> tuple[int, ...]:
    """The shape of a point, from parameters that broadcast as arrays do."""
    found = ", ".join(f"`{name}` has shape {shape}" for name, shape in shapes.items())
    try:
        shape = np.broadcast_shapes(*shapes.values())
    except ValueError:
        raise ValueError(f"The parameters must broadcast to one shape, but {found}.") from None
    if 0 in shape:
        raise ValueError(f"The parameters must not be empty, but {found}.")
    require_size("` with `".join(shapes), math.prod(shape))
    return shape


def common_shape(**shapes: tuple[int, ...]) -> tuple[int, ...]:
    """The shape of a point, from parameters that each hold one value or one for each axis."""
    lengths = {shape for shape in shapes.values() if shape}
    if len(lengths) > 1 or any(len(shape) > 1 or shape == (0,) for shape in lengths):
        found = ", ".join(f"`{name}` has shape {shape}" for name, shape in shapes.items())
        raise ValueError(f"Expected scalars or non-empty vectors of one length, but {found}.")
    return lengths.pop() if lengths else ()
