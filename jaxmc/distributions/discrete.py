"""Finite distributions, and the table method that picks an entry, which mixtures use too."""

from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from .._core.arrays import is_traced, on_host, to_device, xp
from .._core.checks import as_real, require
from .._core.numerics import (
    divide,
    frozen,
    log_abs,
    open_unit,
    real,
    rising_sum,
    with_derivative_of,
    zeros_with_derivative_of,
)
from .._core.refusal import one_unless_moved
from .._core.tables import count_up_to, look_up
from .base import MOVING_JUMP, AbstractDistribution, as_uniform
from .fitting import Points, Weights, weighted_mean, with_floor
from .parameters import AbstractPartlyTrainable, Positive, untrainable

_SLIGHT = 1e-6  # a share, below which derivatives would lose their digits in a logarithm


def as_shares(name: str, shares: ArrayLike | list | None, count: int) -> Positive:
    """`count` non-negative numbers to be normalised, all equal by default."""
    shares = as_real(name, [1.0] * count if shares is None else shares)
    if shares.shape != (count,):
        raise ValueError(f"`{name}` must have shape ({count},), but has shape {shares.shape}.")
    require(shares, lambda s: (s >= 0) & (s.sum() > 0), f"`{name}` must be ≥ 0 and not all zero")
    if not is_traced(shares):
        return Positive(shares)
    is_slight = frozen(shares < _SLIGHT * shares.sum())
    by_factors = Positive(xp.where(is_slight, frozen(shares), shares))
    by_amounts = xp.where(is_slight, shares, frozen(shares))
    return eqx.tree_at(lambda positive: positive.anchor, by_factors, by_amounts)


def normalised(shares: Positive) -> Float[Array, " k"]:
    """A slight share moves by amounts too, since a factor cannot move a zero. None is negative."""
    value = xp.maximum(frozen(shares.value), 0)
    if is_traced(shares):
        is_slight = value < _SLIGHT * value.sum()
        value = with_derivative_of(value, shares.value + xp.where(is_slight, shares.anchor, 0.0))
    return value / value.sum()


def entry_of(probs: Float[Array, " k"], u: Float[Array, ""]) -> tuple[Int[Array, ""], Array]:
    """The table method: the entry that u falls in, and where in it, which is uniform again."""
    entry, start, width = _interval_of(probs, u)
    return entry, open_unit(divide(u - start, width))


def cell_of(probs: Float[Array, " k"], u: Float[Array, "dim n"]) -> tuple[Array, Array]:
    """The low corner and the widths of the cell in which the first number picks the same entry."""
    (_, start, width), is_first = _interval_of(probs, u[0]), np.arange(len(u))[:, None] == 0
    return xp.where(is_first, start[None], 0.0), xp.where(is_first, width[None], 1.0)


def _interval_of(probs: Float[Array, " k"], u: Array) -> tuple[Array, Array, Array]:
    ends = rising_sum(probs)
    ends = ends / ends[-1]
    last = (np.arange(len(probs), dtype=np.int32) * (probs > 0).astype(np.int32)).max()
    if len(probs) > 32:
        entry = xp.minimum(count_up_to(ends, u), last)
    else:
        entry = xp.minimum(sum((end <= u).astype(np.int32) for end in ends), last)
    start = look_up(xp.pad(ends, (1, 0)), entry)
    return entry, start, look_up(ends, entry) - start


def choose_entry(probs: Float[Array, " k"], u: Float[Array, " n"]) -> tuple[Array, Array, Array]:
    """Choose entries with no derivative in `probs`, and give zeros that have the choice's score."""
    entry, rest = entry_of(frozen(probs), u)
    return entry, rest, zeros_with_derivative_of(jnp.log(look_up(probs, entry)))


class Discrete(AbstractDistribution, AbstractPartlyTrainable):
    """A finite set of values. `log_prob` is the logarithm of a probability, not of a density.

    It is a target for `expectation`, or a proposal for another `Discrete`. Points are floats.

    Args:
        values: Scalars, or vectors in rows. `tune` leaves them alone.
        probs: One for each value. They are normalised for you.
    """

    values: Float[Array, "k *point"]
    _probs: Positive

    def __init__(self, values: ArrayLike | list, probs: ArrayLike | list):
        self.values = to_device(as_real("values", values))
        if self.values.ndim == 0 or len(self.values) == 0:
            raise ValueError(f"`values` must list at least one value, but got {values!r}.")
        self._probs = as_shares("probs", probs, len(self.values))

    @property
    @on_host
    def probs(self) -> Float[Array, " k"]:
        return normalised(self._probs)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape[1:]

    @property
    def uniform_shape(self) -> tuple[int, ...]:
        return ()

    def map(self, u: Float[Array, ""]) -> Float[Array, "*point"]:
        return look_up(jnp.moveaxis(self.values, 0, -1), entry_of(self.probs, u)[0])

    def move_chunk(self, u: Float[Array, "1 n"], normal: bool = False) -> tuple[Array, Array]:
        entry, _, score = choose_entry(self.probs, as_uniform(u[0], normal))
        return look_up(jnp.moveaxis(self.values, 0, -1), entry), score

    def _one_unless_jumps_move(self) -> Float[Array, ""]:
        return one_unless_moved(self._probs, MOVING_JUMP)

    def _masses_at(self, x: Float[Array, "*point"]) -> Float[Array, " k"]:
        matches = (self.values == x[None]).reshape(len(self.values), -1).all(axis=1)
        return jnp.where(matches, self.probs, 0.0)

    def log_density(self, x: Float[Array, "*point"]) -> Float[Array, ""]:
        return log_abs(self._masses_at(x).sum())

    def refit(self, points: Points, weights: Weights) -> Self:
        masses = jax.vmap(self._masses_at)(points)
        shares = weighted_mean(divide(masses, masses.sum(axis=1, keepdims=True)), weights)
        return type(self)(self.values, with_floor(shares, self.probs))

    def _trainable(self) -> Self:
        return eqx.tree_at(lambda table: table._probs.free, untrainable(self), True)

    def follow_support(self, x: Float[Array, "*point"]) -> tuple[Array, Float[Array, ""]]:
        masses = lax.stop_gradient(self._masses_at(x))
        shares = divide(masses, masses.sum()).reshape(-1, *(1,) * len(self.shape))
        return with_derivative_of(x, (shares * self.values).sum(axis=0)), real(1.0)
