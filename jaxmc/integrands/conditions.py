"""The conditions under which a user's function counts, and how far a chunk of points is from them.

A `cut` is read as the indicator `(g(x) < 0).all()`.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, UInt32

from .._core.arrays import xp
from .._core.compile import memoised
from .._core.numerics import real_dtype, tiny
from .._core.threefry import as_keys, key_words
from .._core.traces.margins import Price, Reading, read_margins
from ..distributions.base import over_points
from .black_box import BlackBox
from .function import Constant, UserFunction

_FARTHEST = 1e15  # for a margin that is infinite or NaN. Sums of its square stay finite


class Margins(NamedTuple):
    """Where some points stand.

    Attributes:
        each: In units of its own scale, and negative where its condition is met.
        violation: The sum of the squares of those not met, on the way in that has the least.
        way: Which conditions make up that way. Only `tolls` ask for it.
    """

    each: Float[Array, "conditions n"]
    violation: Float[Array, " n"]
    way: Bool[Array, "conditions n"] | None


class Outline(NamedTuple):
    """What is known of some conditions at trace time."""

    size: int
    has_union: bool


class Conditions(NamedTuple):
    """Those of one function.

    Attributes:
        is_limit: Whether it is a cut's, and so must be negative. Any other must not vanish.
        log: Whether it returns logarithms.
    """

    function: UserFunction
    is_limit: bool
    log: bool

    def outline(self, shape: tuple[int, ...]) -> Outline:
        """For points of this shape."""
        if isinstance(self.function.function, BlackBox | Constant):
            return Outline(self.function.size * self.is_limit, False)
        return memoised(_outline, self, shape)

    def at(
        self,
        x: Float[Array, "*point n"],
        words: UInt32[Array, "2 n"] | None,
        scales: Float[Array, " conditions"],
        tolls: Float[Array, "conditions n"] | None = None,
    ) -> tuple[Float[Array, "size n"], Margins]:
        """The function's values and its margins. Each condition on a way adds its toll to it."""
        if isinstance(self.function.function, BlackBox):  # no trace, and it may run in NumPy
            each = (values := self.function(x, words)) / scales[:, None]
            way = None if tolls is None else xp.ones_like(each, bool)
            return values, Margins(each, _violations(each).sum(axis=0), way)

        def at_point(x: Array, tolls: Array | None, *key: Array) -> tuple[Array, Margins]:
            def cheapest(tolls: Array) -> tuple[Array, tuple]:
                price = lambda margins, own: _violations(margins / scales[own]) + tolls[own]
                values, margins, cost, _ = self._read(x, *key, price=price)
                return cost, (values, Margins(margins / scales, cost, None))

            if tolls is None:
                return cheapest(jnp.zeros_like(scales))[1]
            slopes, (values, margins) = jax.grad(cheapest, has_aux=True)(tolls)
            return values, margins._replace(way=slopes > 0)

        scales = jnp.asarray(scales)
        keys = [as_keys((key_words(x) if words is None else words).T)] * self.function.keyed
        if tolls is None:
            return over_points(lambda x, *key: at_point(x, None, *key))(x, *keys)
        return over_points(at_point)(x, tolls, *keys)

    def _read(self, x: Array, *key: Array, price: Price) -> Reading:
        def with_event(*inputs: Array) -> tuple[Array, Array]:
            values = self.function.at(*inputs)
            return values, (values < 0).all() if self.is_limit else values

        return read_margins(with_event, x, *key, log=self.log and not self.is_limit, price=price)


def _violations(margins: Array) -> Array:
    """Zero exactly where a condition is met."""
    excess = xp.where(margins < _FARTHEST, xp.maximum(margins, 0), _FARTHEST)
    return xp.where(margins < 0, 0.0, xp.maximum(excess**2, tiny()))


def _outline(conditions: Conditions, shape: tuple[int, ...]) -> Outline:
    keys = [as_keys(np.zeros(2, np.uint32))] * conditions.function.keyed
    read = lambda x: conditions._read(x, *keys, price=lambda margins, _: margins)
    reading = eqx.filter_eval_shape(read, jax.ShapeDtypeStruct(shape, real_dtype()))
    return Outline(len(reading.margins), reading.has_union)
