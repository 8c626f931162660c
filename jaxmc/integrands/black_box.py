"""Integrands that JAX cannot trace, which are called on the host with NumPy's arrays.

A `BlackBox` calls its `_HostFunction` directly on concrete points, and by `jax.pure_callback` on
traced ones. Two things must survive that crossing. Numbers of 64 bits travel as pairs of words, so
that a float32 program does not round them. And the user's objects travel as handles, so that one
program serves them all, and no cache keeps them alive.
"""

import dataclasses
import functools
import itertools
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree, UInt32

from .._core.arrays import is_traced, staged
from .._core.checks import is_typed_key
from .._core.compile import is_mutable, note_failure
from .._core.numerics import real, real_dtype
from .._core.packing import Packing
from .._core.traces.jaxprs import BLACK_BOX, Same, mark
from ..distributions.base import named

_NO_GRADIENT = (
    "A `black_box` has no gradient in its arguments, or in its point, which moves with a domain's "
    "bounds. Write the integrand in JAX, or integrate its derivative as another black box. `tune` "
    "needs no such gradient."
)
_objects: dict[int, Any] = {}  # by the numbers of the handles that are alive
_numbers = itertools.count()


def black_box(fn: Callable, vectorized: bool = False, *, like: PyTree = None) -> Callable:
    """Make an integrand of code that JAX cannot trace, such as SciPy's or a loop with `if`.

    Args:
        fn: `fn(x, *args)` gets NumPy values, with `x` in float64 and inside the domain. It returns
            what any integrand may. With `pass_key`, its key is two integers, which can seed
            `np.random.default_rng`.
        vectorized: Whether `fn` takes many points, in rows, and returns a row for each.
        like: An example of the result for one point. By default an estimator calls `fn` once to
            find out, with ones for any traced `args`. If the domain is traced, another function
            calls this one, or it is the `f` of a `cut`, the default is one real number.

    Examples:
        >>> import jax, scipy.special, jaxmc
        >>> bessel = jaxmc.black_box(scipy.special.j0, vectorized=True)
        >>> estimate = jaxmc.integrate(bessel, jaxmc.Box(0, 1), key=jax.random.key(0), n=10**5)
        >>> print(f"{estimate.value:.2f}")
        0.92
    """
    if not callable(fn):
        raise TypeError(f"`fn` must be a function, but got {fn!r}.")
    form = _Form.of(0.0 if like is None else like)
    host = _HostFunction(_Reference.of(fn), bool(vectorized), form)
    return BlackBox(host, knows_form=like is not None)


class BlackBox(eqx.Module):
    """What `black_box` returns."""

    host: "_HostFunction"
    knows_form: bool = eqx.field(static=True)
    was_tried: bool = eqx.field(static=True, default=False)  # at one point, to learn that form

    def __call__(self, x: Array, *args: Any) -> PyTree:
        keys, args = _split_off_key(args)
        if not is_traced((x, keys, args)):
            return self._at_point(x, keys, args)
        x, form = real(x), self.host.form
        arrays, rest = eqx.partition(_for_callback((self.host.with_errstate(), args)), eqx.is_array)
        on_host = functools.partial(_called_back, form, x.ndim, rest)

        @jax.custom_jvp
        def call(*inputs: Any) -> list[Array]:
            return _exact_callback(on_host, form.types(), inputs)

        @call.defjvp
        def refuse(primals: tuple, tangents: tuple) -> tuple:
            raise TypeError(_NO_GRADIENT)

        mark(x, BLACK_BOX)
        return form.tree.unflatten(call(x, keys, arrays))

    def _at_point(self, x: Array, keys: tuple, args: tuple) -> PyTree:
        x, keys = jax.tree.map(lambda one: np.asarray(one)[None], (np.asarray(x), keys))
        return jax.tree.map(lambda rows: rows[0], self.host.call(x, keys, args))

    def with_errstate(self) -> "BlackBox":
        return dataclasses.replace(self, host=self.host.with_errstate())

    def given(self, packing: Packing) -> "BlackBox":
        """To be called with flat points, and to get them in this structure."""
        return dataclasses.replace(self, host=dataclasses.replace(self.host, packing=packing))

    def tried_at(self, x: np.ndarray, args: tuple) -> "BlackBox":
        """With the form of its result, as a point of the domain shows it."""
        guess = lambda leaf: np.ones(leaf.shape, leaf.dtype) if is_traced(leaf) else leaf
        try:
            first = self._at_point(x, *jax.tree.map(guess, _split_off_key(args)))
        except Exception:
            if not is_traced(args):
                raise
            return self
        host = dataclasses.replace(self.host, form=_Form.of(first))
        return BlackBox(host, knows_form=True, was_tried=True)


def as_host_args(args: tuple) -> tuple:
    """Arguments that keep all their digits on the way through a float32 program."""
    is_wide = lambda leaf: (
        type(leaf) in (int, float, complex)
        or (
            isinstance(leaf, np.ndarray | np.generic)
            and leaf.dtype.kind in "iufc"
            and leaf.itemsize > 4
        )
    )
    # The function reads an object anew on each call, so one program serves whatever it holds.
    wrapped = lambda leaf: _Reference.of(leaf) if is_mutable(leaf) or callable(leaf) else leaf
    return jax.tree.map(
        lambda leaf: _WideNumbers.of(leaf) if is_wide(leaf) else wrapped(leaf), args
    )


def _split_off_key(args: tuple) -> tuple[tuple, tuple]:
    """The numbers in a key that comes first, and the other arguments."""
    args, keyed = tuple(args), int(bool(args) and is_typed_key(args[0]))
    args = jax.tree.map(lambda a: jax.random.key_data(a) if is_typed_key(a) else a, args)
    return args[:keyed], args[keyed:]


def _exact_callback(function: Callable, types: list, inputs: tuple) -> list[Array]:
    """A callback may run in a thread where `jax.enable_x64` does not hold, and JAX would round its
    numbers. So those of 64 bits cross as pairs of words."""
    is_wide = lambda array: array.dtype.kind in "iuf" and array.dtype.itemsize == 8
    as_words = lambda a: lax.bitcast_convert_type(a, np.uint32) if is_wide(a) else a
    leaves, structure = jax.tree.flatten(inputs)
    likes, is_x64 = list(map(jax.typeof, leaves)), real_dtype() == np.float64

    def on_words(words: list) -> list[np.ndarray]:
        joined = lambda a, like: np.array(a).view(like.dtype)[..., 0] if is_wide(like) else a
        with jax.enable_x64(is_x64):
            results = function(*jax.tree.unflatten(structure, map(joined, words, likes)))
        return [a[..., None].view(np.uint32) if is_wide(a) else a for a in results]

    wanted = [jax.eval_shape(as_words, like) for like in types]
    # JAX's caches would keep any structure that it is given, and a callback outside a `jit`.
    call = lambda sent: jax.pure_callback(on_words, wanted, sent, vmap_method="expand_dims")
    pairs = zip(jax.jit(call, inline=True)(list(map(as_words, leaves))), types, strict=True)
    return [lax.bitcast_convert_type(a, like.dtype) if is_wide(like) else a for a, like in pairs]


def _called_back(form: "_Form", rank: int, rest: tuple, *inputs: Any) -> list[np.ndarray]:
    """Each `vmap` has put an axis before every input, of length 1 where the input is the same.

    The function is called once for each value of its arguments.
    """
    x, keys, arrays = inputs = jax.tree.map(np.asarray, inputs)
    outer = x.ndim - rank
    lead = lambda tree: np.broadcast_shapes(
        (1,) * outer, *(leaf.shape[:outer] for leaf in jax.tree.leaves(tree))
    )
    batch, apart = lead(inputs), lead(arrays)
    outputs = [np.empty((*batch, *like.shape), like.dtype) for like in form.types()]
    for index in np.ndindex(apart):
        part = tuple(i if n > 1 else np.s_[:] for i, n in zip(index, apart, strict=True))
        rows = lambda a, part=part: np.broadcast_to(a, batch + a.shape[outer:])[part].reshape(
            -1, *a.shape[outer:]
        )
        pick = lambda a, index=index: np.broadcast_to(a, apart + a.shape[outer:])[index]
        host, args = eqx.combine(jax.tree.map(pick, arrays), rest)
        try:
            values = host.at_rows(rows(x), tuple(map(rows, keys)), args)
        except BaseException as error:  # Ctrl-C too
            note_failure(error)
            raise
        for output, value in zip(outputs, values, strict=True):
            output[part] = value.reshape(output[part].shape)
    return outputs


class _Form(NamedTuple):
    """What a function returns for one point."""

    tree: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]
    has_booleans: bool  # which are read as floats

    @staticmethod
    def of(example: PyTree) -> "_Form":
        leaves, tree = jax.tree.flatten(example)
        leaves = [np.asarray(leaf) for leaf in leaves]
        if not leaves or any(leaf.dtype.kind not in "biufc" for leaf in leaves):
            raise TypeError(f"A `black_box` must return numbers or arrays, not {example!r}.")
        # A function that returns 0 or False at one point may return 0.5 at the next.
        dtypes = [leaf.dtype if leaf.dtype.kind in "fc" else np.dtype(float) for leaf in leaves]
        has_booleans = any(leaf.dtype == bool for leaf in leaves)
        return _Form(tree, tuple(leaf.shape for leaf in leaves), tuple(dtypes), has_booleans)

    def types(self) -> list[jax.ShapeDtypeStruct]:
        dtypes = map(jax.dtypes.canonicalize_dtype, self.dtypes)
        return list(map(jax.ShapeDtypeStruct, self.shapes, dtypes))


class _WideNumbers(eqx.Module):
    """Numbers of 64 bits or more, as words that JAX will not round."""

    words: UInt32[Array, "*shape words"]
    dtype: np.dtype = eqx.field(static=True)
    is_python: bool = eqx.field(static=True)

    @staticmethod
    def of(value: Any) -> Any:
        if (array := np.asarray(value)).dtype == object:  # an integer too large for NumPy
            return value
        words = np.ascontiguousarray(array[..., None]).view(np.uint32)
        return _WideNumbers(words, array.dtype, not isinstance(value, np.ndarray | np.generic))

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


class _HostFunction(eqx.Module):
    """A function that is called anew on every run, and so is read in its present state.

    `keys` is empty, or holds one array with a row for each point.
    """

    fn: "_Reference | _Handle"
    vectorized: bool = eqx.field(static=True)
    form: _Form = eqx.field(static=True)
    errstate: ErrorState | None = None
    packing: Packing | None = eqx.field(static=True, default=None)  # of a point

    def with_errstate(self) -> "_HostFunction":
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
        is_whole = lambda node: isinstance(node, _WideNumbers) or _is_indirect(node)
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
            error.add_note(
                f"jaxmc called the black box at x = {_failing_point(call, x)}, among others."
            )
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
    if isinstance(leaf, _WideNumbers):
        return leaf.value()
    if _is_indirect(leaf):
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


def _failing_point(call: Callable, x: np.ndarray) -> Any:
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


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Reference:
    """Holds an object out of JAX's sight. It is equal for one object, whatever its state."""

    get: Callable[[], Any] = dataclasses.field(compare=False)
    identity: tuple[int, int]

    @staticmethod
    def of(thing: Any) -> "_Reference":
        # Each `owner.method` is a new object.
        identity = id(getattr(thing, "__self__", thing)), id(getattr(thing, "__func__", thing))
        return _Reference(lambda: thing, identity)


class _Handle(eqx.Module):
    """Stands for a `_Reference` among a program's inputs, where that would be in a cache's key.

    Attributes:
        target: A number, which is looked up as the program runs, so that one program serves every
            object and holds none. Or a function that gives the object: the program then holds the
            object, and is dropped from the cache with that function.
    """

    target: UInt32[Array, ""] | Callable[[], Any]

    def get(self) -> Any:
        return self.target() if callable(self.target) else _objects[int(self.target)]


def _is_indirect(node: Any) -> bool:
    return isinstance(node, _Reference | _Handle)


def with_handles(tree: PyTree, by_number: bool) -> PyTree:
    """With a `_Handle` for each `_Reference`. A number holds for as long as the result lives, so it
    suits only programs that have run by then."""

    def handle(node: Any) -> Any:
        if not isinstance(node, _Reference):
            return node
        if not by_number:  # under `jit` the caller's program is cached, so ours need not be
            return _Handle((_Reference.of(node.get()) if staged() else node).get)
        number = next(_numbers) % 2**32
        _objects[number], target = node.get(), np.array(number, np.uint32)
        weakref.finalize(target, _objects.pop, number)
        return _Handle(target)  # type: ignore[arg-type]

    return jax.tree.map(handle, tree, is_leaf=_is_indirect)


def _for_callback(tree: PyTree) -> PyTree:
    """Without the functions that stand for objects, which a program must not keep alive."""
    is_function = lambda node: isinstance(node, _Handle) and callable(node.target)
    keep = lambda node: _Reference.of(node.get()) if is_function(node) else node
    return jax.tree.map(keep, tree, is_leaf=_is_indirect)
