"""Calling a user's NumPy or Python function on rows of points."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PyTree, UInt32

from .._core.packing import Packing
from .._core.traces.jaxprs import Same
from ..distributions.base import named
from .loans import Kept, Lent, is_held


class Form(NamedTuple):
    """What a function returns for one point."""

    tree: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]
    has_booleans: bool  # which are read as floats

    @staticmethod
    def of(example: PyTree) -> "Form":
        leaves, tree = jax.tree.flatten(example)
        leaves = [np.asarray(leaf) for leaf in leaves]
        if not leaves or any(leaf.dtype.kind not in "biufc" for leaf in leaves):
            raise TypeError(f"A `black_box` must return numbers or arrays, not {example!r}.")
        # A function that returns 0 or False at one point may return 0.5 at the next.
        dtypes = [leaf.dtype if leaf.dtype.kind in "fc" else np.dtype(float) for leaf in leaves]
        has_booleans = any(leaf.dtype == bool for leaf in leaves)
        return Form(tree, tuple(leaf.shape for leaf in leaves), tuple(dtypes), has_booleans)

    def types(self) -> list[jax.ShapeDtypeStruct]:
        dtypes = map(jax.dtypes.canonicalize_dtype, self.dtypes)
        return list(map(jax.ShapeDtypeStruct, self.shapes, dtypes))


class Bits(eqx.Module):
    """Numbers of 64 bits or more, as words that JAX will not round."""

    words: UInt32[Array, "*shape words"]
    dtype: np.dtype = eqx.field(static=True)
    is_python: bool = eqx.field(static=True)

    @staticmethod
    def of(value: Any) -> Any:
        if (array := np.asarray(value)).dtype == object:  # an integer too large for NumPy
            return value
        words = np.ascontiguousarray(array[..., None]).view(np.uint32)
        return Bits(words, array.dtype, not isinstance(value, np.ndarray | np.generic))

    def value(self) -> Any:
        array = np.ascontiguousarray(self.words).view(self.dtype)[..., 0]
        return array.item() if self.is_python else array[()]


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class ErrorState:
    """The caller's `np.errstate`, which neither jaxmc's own code nor XLA's threads keep."""

    modes: tuple[tuple[str, str], ...]
    handler: Same

    @staticmethod
    def now() -> "ErrorState":
        return ErrorState(tuple(np.geterr().items()), Same(np.geterrcall()))

    def __call__(self, function: Callable, *args: Any) -> Any:
        with np.errstate(call=self.handler.thing, **dict(self.modes)):
            return function(*args)


class HostFunction(eqx.Module):
    """A function that is called anew on every run, and so is read in its present state.

    `keys` is empty, or holds one array with a row for each point.
    """

    fn: Kept | Lent
    vectorized: bool = eqx.field(static=True)
    form: Form = eqx.field(static=True)
    errstate: ErrorState | None = None
    packing: Packing | None = eqx.field(static=True, default=None)  # of a point

    def with_errstate(self) -> "HostFunction":
        """To be called as NumPy is set now, unless that was settled before."""
        return dataclasses.replace(self, errstate=self.errstate or ErrorState.now())

    def at_rows(self, x: np.ndarray, keys: tuple, args: tuple) -> list[np.ndarray]:
        """The leaves of the result. A point with a NaN in it is not wanted, and gets NaN."""
        outputs = [np.full((len(x), *t.shape), np.nan, t.dtype) for t in self.form.types()]
        wanted: Any = np.s_[:]
        if np.isnan(x).any():
            wanted = ~np.isnan(x.reshape(len(x), -1)).any(axis=1)
            x, keys = x[wanted], tuple(rows[wanted] for rows in keys)
        if not len(x):
            return outputs
        leaves, tree = jax.tree.flatten(self.call(x, keys, args))
        shapes = tuple(leaf.shape[1:] for leaf in leaves)
        fits = lambda leaf, output: np.can_cast(leaf.dtype, output.dtype, "same_kind")
        if (tree, shapes) != self.form[:2] or not all(map(fits, leaves, outputs)):
            kinds = lambda arrays: ", ".join(f"{a.dtype}{list(a.shape[1:])}" for a in arrays)
            raise TypeError(
                f"A `black_box` returned {kinds(leaves) or None} for a point, where "
                f"{kinds(outputs)} was expected. Give it an example of its result with `like=`."
            )
        with np.errstate(over="ignore"):
            for output, leaf in zip(outputs, leaves, strict=True):
                output[wanted] = leaf
        return outputs

    def call(self, x: np.ndarray, keys: tuple, args: tuple) -> PyTree:
        """The user's results, with a row for each point."""
        is_whole = lambda node: isinstance(node, Bits) or is_held(node)
        fn, args = jax.tree.map(_widened, (self.fn, args), is_leaf=is_whole)
        return (self.errstate or ErrorState.now())(self._call, fn, x, keys, args)

    def _call(self, fn: Callable, x: np.ndarray, keys: tuple, args: tuple) -> PyTree:
        packing = self.packing
        call = lambda x, rows: fn(named(packing, x[rows]), *(key[rows] for key in keys), *args)
        points = np.array(x, np.float64, order="C")  # a copy, which the user's code may change
        if not self.vectorized:
            results = [_noting_point(call, points, row, x) for row in range(len(x))]
            if isinstance(results[0], tuple | list | dict):
                return jax.tree.map(lambda *values: np.array(values), *results)
            return np.array(results)
        try:
            results = jax.tree.map(np.asarray, call(points, np.s_[:]))
        except Exception as error:
            error.add_note(f"jaxmc called the black box at x = {_culprit(call, x)}, among others.")
            raise
        if len(x) == 1:  # SciPy squeezes a single row away
            results = jax.tree.map(lambda a: a if a.shape[:1] == (1,) else a[None], results)
        if any(leaf.shape[:1] != x.shape[:1] for leaf in jax.tree.leaves(results)):
            raise ValueError(
                "With `vectorized=True`, `fn` must return a row for each point, but for points of "
                f"shape {x.shape} it returned shape {jax.tree.map(np.shape, results)}."
            )
        return results


def _widened(leaf: Any) -> Any:
    """An array as NumPy's, in double precision, and as a scalar if it has no axes."""
    if isinstance(leaf, Bits):
        return leaf.value()
    if is_held(leaf):
        return leaf.get()
    if not eqx.is_array(leaf):
        return leaf
    leaf = np.asarray(leaf)
    return np.asarray(leaf, np.result_type(leaf, float if leaf.dtype.kind in "fc" else leaf))[()]


def _noting_point(call: Callable, points: np.ndarray, row: int, x: np.ndarray) -> Any:
    try:
        return call(points, row)
    except Exception as error:
        error.add_note(f"jaxmc called the black box at x = {x[row].tolist()}.")
        raise


def _culprit(call: Callable, x: np.ndarray) -> Any:
    """One point of a batch that fails, by bisection."""
    low, high, points = 0, len(x), np.array(x, np.float64, order="C")
    while high - low > 1:
        middle = (low + high) // 2
        try:
            call(points, np.s_[low:middle])
            low = middle
        except Exception:
            high = middle
    return x[low].tolist()
