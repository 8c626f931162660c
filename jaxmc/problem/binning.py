"""Which bin of a histogram a point is in."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._core.checks import as_real, require, require_size
from .._core.numerics import frozen, real
from .._core.refusal import refuse_zero_derivative
from .._core.tables import count_up_to
from ..engine.weights import Drawn
from ..integrands.arguments import needs_more, require_args
from ..integrands.function import UserFunction, require_function
from .problem import Problem

_MOST_BINS = 2**28
_MOVING = (
    "What is being differentiated moves points from one bin to another, so sampling would give a "
    "wrong derivative. Differentiate in a parameter of `f` or of the distribution alone."
)


class Binning(NamedTuple):
    """Bins are numbered in row-major order. One more holds all that is outside them."""

    observable: UserFunction
    edges: tuple[Float[Array, " edges"], ...]

    @staticmethod
    def of(observable: Callable, bins: Any, problem: Problem, args: Any) -> "Binning":
        require_function("observable", observable)
        more = needs_more(observable)
        g = UserFunction.of(
            "observable",
            observable,
            require_args(args) * more,
            problem.measure,
            problem.f.keyed and more,
        )
        is_nested = np.iterable(bins) and len(bins) > 0 and np.iterable(bins[0])
        edges = tuple(
            as_real("bins", row, infinite=True) for row in (bins if is_nested else [bins])
        )
        if any(row.ndim != 1 or len(row) < 2 for row in edges):
            raise ValueError(
                "`bins` must be two or more edges, such as `jnp.linspace(0, 1, 11)`, or one such "
                f"vector for each component of `observable`, but got {bins!r}."
            )
        for row in edges:
            require(row, lambda e: e[1:] > e[:-1], f"`bins` must increase strictly in {row.dtype}")
        if g.size != len(edges) or any(g.output.packing.complex):
            raise ValueError(
                f"`observable` must return one real number for each vector of edges, but returns "
                f"{g.size} where `bins` has {len(edges)}."
            )
        require_size("bins", (binning := Binning(g, edges)).size, "bins", _MOST_BINS)
        return binning

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(row) - 1 for row in self.edges)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def _bin_of(self, observed: Float[Array, "axes *n"]) -> Int[Array, "*n"]:
        """As in NumPy, a bin includes its lower edge, and the last its upper edge too."""
        bin, inside = np.int32(0), np.True_
        for row, values in zip(self.edges, observed, strict=True):
            place = count_up_to(row[1:-1], values)
            bin, inside = (
                bin * (len(row) - 1) + place,
                inside & (row[0] <= values) & (values <= row[-1]),
            )
        return jnp.where(inside, bin, self.size)

    def locate(
        self, problem: Problem, drawn: Drawn, counts: Bool[Array, " n"]
    ) -> tuple[Int[Array, " n"], Bool[Array, " n"]]:
        """Each point's bin, and whether its observable is NaN although it `counts`."""
        x = drawn.x
        if self.observable.output.opaque:
            x = problem.for_black_box(x, jnp.where(counts, 0.0, -jnp.inf))
        observed = frozen(self.observable(x, drawn.key_words))
        return self._bin_of(observed), counts & jnp.isnan(observed).any(axis=0)

    def spread(self, problem: Problem) -> Problem:
        """The problem with a component for each bin. It is evaluated only for a derivative."""
        f, packing = problem.f, problem.f.output.packing
        packing = packing._replace(shapes=tuple(shape + self.shape for shape in packing.shapes))
        output = dataclasses.replace(f.output, packing=packing)
        function = Partial(_in_own_bin, self, f, problem.log)
        return problem._replace(
            f=f._replace(function=function, args=(), output=output), may_jump=True
        )


def _in_own_bin(binning: Binning, f: UserFunction, log: bool, x: Array, *key: Array) -> PyTree:
    observed = binning.observable.at(x, *key[: binning.observable.keyed])
    mask = jnp.arange(binning.size, dtype=jnp.int32) == binning._bin_of(observed)
    one = refuse_zero_derivative(jnp.ones((), x.dtype), [observed], _MOVING)

    def spread(leaf: Array) -> Array:
        leaf = leaf if jnp.iscomplexobj(leaf) else real(leaf)
        leaf = leaf * one.astype(leaf.dtype)
        nothing = jnp.full_like(leaf, -jnp.inf if log else 0)
        return jnp.where(mask[(None,) * leaf.ndim], leaf[..., None], nothing[..., None])

    return jax.tree.map(spread, f.tree_at(x, *key))
