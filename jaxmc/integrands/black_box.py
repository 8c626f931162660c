"""Integrands that JAX cannot trace, and calls back to."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from .._core import reading
from .._core.arrays import is_traced
from .._core.checks import is_typed_key
from .._core.compile import note_failure
from .._core.leaves import is_mutable
from .._core.numerics import real, real_dtype
from .._core.packing import Packing
from .host_function import Bits, Form, HostFunction
from .loans import Kept, for_callback

_NO_GRADIENT = (
    "A `black_box` has no gradient in its arguments, or in its point, which moves with a domain's "
    "bounds. Write the integrand in JAX, or integrate its derivative as another black box. `tune` "
    "needs no such gradient."
)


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
    form = Form.of(0.0 if like is None else like)
    return BlackBox(HostFunction(Kept.of(fn), bool(vectorized), form), knows_form=like is not None)


class BlackBox(eqx.Module):
    """What `black_box` returns."""

    host: HostFunction
    knows_form: bool = eqx.field(static=True)

    def __call__(self, x: Array, *args: Any) -> PyTree:
        keys, args = _parted(args)
        if not is_traced((x, keys, args)):
            return self._at_point(x, keys, args)
        x, form = real(x), self.host.form
        arrays, rest = eqx.partition(for_callback((self.host.with_errstate(), args)), eqx.is_array)
        on_host = functools.partial(_called_back, form, x.ndim, rest)

        @jax.custom_jvp
        def call(*inputs: Any) -> list[Array]:
            return _exact_callback(on_host, form.types(), inputs)

        @call.defjvp
        def refuse(primals: tuple, tangents: tuple) -> tuple:
            raise TypeError(_NO_GRADIENT)

        reading.mark(x, reading.BLACK_BOX)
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
            first = self._at_point(x, *jax.tree.map(guess, _parted(args)))
        except Exception:
            if not is_traced(args):
                raise
            return self
        return BlackBox(dataclasses.replace(self.host, form=Form.of(first)), knows_form=True)


def in_full(args: tuple) -> tuple:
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
    wrapped = lambda leaf: Kept.of(leaf) if is_mutable(leaf) or callable(leaf) else leaf
    return jax.tree.map(lambda leaf: Bits.of(leaf) if is_wide(leaf) else wrapped(leaf), args)


def _parted(args: tuple) -> tuple[tuple, tuple]:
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


def _called_back(form: Form, rank: int, rest: tuple, *inputs: Any) -> list[np.ndarray]:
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
