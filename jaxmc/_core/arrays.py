"""One spelling for work that runs in NumPy when it can, and in JAX when it is traced.

Eager JAX compiles every small operation, so outside a transformation the work that is done once
stays in NumPy. `xp.where` is `jnp.where` if any argument is a JAX array, and `np.where` otherwise.
Choosing for each call lets one formula mix NumPy constants with tracers, which array-api-compat
refuses.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special
from jax import lax
from jax.extend.core import get_opaque_trace_state
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import PyTree

with jax.core.eval_context():
    _OUTSIDE_TRANSFORMATIONS = get_opaque_trace_state()
_PLAIN = {np.ndarray, np.float32, np.float64, np.int32, np.uint32, np.bool_, bool, int, float}


def eager() -> bool:
    """Whether no `jit`, `vmap` or `grad` is tracing."""
    return get_opaque_trace_state() == _OUTSIDE_TRANSFORMATIONS


def staged() -> bool:
    """Whether a `jit` is tracing, and not just a `vmap` or a `grad`."""
    with jax.transfer_guard("allow"):
        return not eager() and isinstance(jax.device_put(0), jax.core.Tracer)


def in_jax(*values: Any) -> bool:
    for value in values:
        if type(value) not in _PLAIN and (
            in_jax(*value) if isinstance(value, list | tuple) else isinstance(value, jax.Array)
        ):
            return True
    return False


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


class _Namespace:
    def __init__(self, numpy: Any, jax_numpy: Any):
        self._modules = numpy, jax_numpy

    def __getattr__(self, name: str) -> Any:
        functions = [getattr(module, name) for module in self._modules]
        call = lambda *args, **options: functions[in_jax(*args)](*args, **options)
        setattr(self, name, call)
        return call


xp = _Namespace(np, jnp)
linalg = _Namespace(np.linalg, jnp.linalg)
special = _Namespace(scipy.special, jax.scipy.special)


def to_host(tree: PyTree) -> PyTree:
    """Every concrete JAX array but a key as a NumPy array. This waits for the device."""

    def is_fetched(leaf: Any) -> bool:
        if type(leaf) in _PLAIN or isinstance(leaf, jax.core.Tracer):
            return False
        return isinstance(leaf, jax.Array) and isinstance(leaf.dtype, np.dtype)

    leaves, structure = jax.tree.flatten(tree)
    if not (fetched := {place: leaf for place, leaf in enumerate(leaves) if is_fetched(leaf)}):
        return tree
    with jax.transfer_guard("allow"):
        for leaf in fetched.values():  # so that it waits once, and not for each
            leaf.copy_to_host_async()
        fetched = {place: np.asarray(leaf) for place, leaf in fetched.items()}
    return jax.tree.unflatten(structure, replaced(leaves, fetched))


def to_device(tree: PyTree) -> PyTree:
    """Every NumPy array as a JAX array, which stays concrete under `jit` and compiles nothing."""
    send = lambda leaf: jax.device_put(leaf) if isinstance(leaf, np.ndarray | np.generic) else leaf
    with jax.core.eval_context():
        return jax.tree.map(send, tree)


def on_host(function: Callable) -> Callable:
    """Make a function written with `xp` take and return JAX arrays, with NumPy in between."""

    @functools.wraps(function)
    def wrapped(*args: Any, **options: Any) -> Any:
        with np.errstate(all="ignore"):
            return to_device(function(*to_host(args), **to_host(options)))

    return wrapped


def put(array: Any, index: Any, value: Any) -> Any:
    """A copy of `array` with `value` at `index`."""
    if in_jax(array, index, value):
        return jnp.asarray(array).at[index].set(value, wrap_negative_indices=not is_traced(index))
    array = array.copy()
    array[index] = value
    return array


def take(table: Any, index: Any) -> Any:
    """Index a table, which may be NumPy's while the index is traced."""
    return (jnp.asarray(table) if in_jax(index) else table)[index]


def pick(table: np.ndarray, index: Any) -> Any:
    """Look up a few integers with no gather, which JAX cannot batch along an Explicit axis."""
    places = np.arange(len(table), dtype=index.dtype).reshape(-1, *(1,) * index.ndim)
    chosen = xp.where(places == index[None], table.reshape(places.shape), table.dtype.type(0))
    return chosen.sum(axis=0, dtype=table.dtype)


def take_row(rows: Any, index: Any) -> Any:
    """The row at an index that is known to be in range. It compiles more quickly than `take`."""
    if in_jax(rows, index):
        return lax.dynamic_index_in_dim(rows, index, keepdims=False, allow_negative_indices=False)
    return rows[index]


def typed_alike(*arrays: Any) -> Sequence:
    """If any array is on a mesh with Explicit axes, all of them whole on each of its devices."""
    meshes = (jax.typeof(array).sharding.mesh for array in arrays)
    if (mesh := next((mesh for mesh in meshes if mesh.explicit_axes), None)) is None:
        return arrays
    return jax.reshard(arrays, NamedSharding(mesh, PartitionSpec()))


def put_row(rows: Any, index: Any, row: Any) -> Any:
    """A copy of the rows with a new one at an index that is known to be in range."""
    if in_jax(rows, index, row):
        rows, row = typed_alike(rows, row)
        return lax.dynamic_update_index_in_dim(rows, row, index, 0, allow_negative_indices=False)
    return put(rows, index, row)


def count_like(array: Any, count: int, dtype: Any) -> Any:
    """A range in the array's own library, so that a program holds no table of numbers."""
    return (jnp if in_jax(array) else np).arange(count, dtype=dtype)


def by_row(function: Callable, *arrays: Any) -> Any:
    """Apply a function to each row of the arrays, and stack the results."""
    if in_jax(arrays):
        return jax.vmap(function)(*arrays)
    return np.stack([function(*rows) for rows in zip(*arrays, strict=True)])


def stacked(first: Any, second: Any) -> Any:
    """Stack two arrays by a selection, which a CPU vectorises."""
    is_first = np.array([True, False]).reshape(2, *(1,) * first.ndim)
    return xp.where(is_first, first[None], second[None])


def as_complex(real: Any, imaginary: Any) -> Any:
    """Join two parts with no arithmetic, in which an infinite one would spoil the other."""
    if in_jax(real, imaginary):
        return lax.complex(real, imaginary)
    return np.stack([real, imaginary], -1).view(np.result_type(real, 1j))[..., 0]


def largest_in_batch(value: Any) -> Any:
    """Under `vmap`, one count or flag for the batch, so that a branch on it stays a branch."""
    return _largest(value) if is_traced(value) else value


_largest: Any = jax.custom_batching.custom_vmap(lambda value: value)
_largest.def_vmap(lambda size, batched, values: (_largest(values.max(initial=0)), False))


def batched_results(function: Callable, axes: Any, argument: PyTree) -> list[bool]:
    """Which of a list of results `vmap` would batch, along these axes of the one argument."""
    found = []

    @jax.custom_batching.custom_vmap
    def note(argument: PyTree, results: list) -> None:
        return None

    @note.def_vmap
    def _(size: int, batched: list, *_: PyTree) -> tuple[None, None]:
        found.extend(batched[1])
        return None, None

    jax.eval_shape(jax.vmap(lambda one: note(one, function(one)), [axes]), argument)
    return found


def replaced(items: Sequence, new: dict) -> list:
    """The items, with new ones at some places."""
    return [new.get(place, item) for place, item in enumerate(items)]


def varying_axes(tree: PyTree) -> tuple:
    """The axes of a user's `shard_map` along which any leaf differs between devices."""
    traced = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.core.Tracer)]
    return tuple(
        sorted({axis for leaf in traced for axis in jax.typeof(leaf).manual_axis_type.varying})
    )


def varied(tree: PyTree, axes: tuple) -> PyTree:
    """The same values, typed as differing between devices."""
    missing = lambda leaf: tuple(axis for axis in axes if axis not in varying_axes(leaf))
    vary = lambda leaf: lax.pcast(jnp.asarray(leaf), missing(leaf), to="varying")
    return jax.tree.map(vary, tree) if axes else tree


def matching(build: Callable[[Callable], Any]) -> Any:
    """Call `build(mark)`, which makes a loop or a branch, and applies `mark` to its states or its
    results.

    Inside a user's `shard_map` they must all vary between devices, if any does.
    """
    try:
        return build(lambda tree: tree)
    except TypeError:
        if not (axes := jax.sharding.get_abstract_mesh().manual_axes):
            raise
    return build(lambda tree: varied(tree, axes))


def switch(index: Any, branches: Sequence[Callable[[], Any]]) -> Any:
    if len(branches) == 1 or not in_jax(index):
        return branches[0 if len(branches) == 1 else int(index)]()
    return matching(lambda mark: lax.switch(index, [lambda b=b: mark(b()) for b in branches]))


def cond(condition: Any, if_true: Callable[[], Any], if_false: Callable[[], Any]) -> Any:
    if not in_jax(condition):
        return if_true() if condition else if_false()
    return matching(
        lambda mark: lax.cond(condition, lambda: mark(if_true()), lambda: mark(if_false()))
    )


def repeat(
    count: Any, step: Callable[[Any, PyTree], PyTree], state: PyTree, first: Any = 0
) -> PyTree:
    """`state = step(turn, state)` for each turn from `first` until `count`."""
    if in_jax(count) or (count > 1 and not eager()):
        body = lambda mark: lambda turn, state: mark(step(jnp.int32(turn), state))
        return matching(lambda mark: lax.fori_loop(first, count, body(mark), mark(state)))
    for turn in range(first, count):
        state = step(np.int32(turn), state)
    return state


def while_loop(condition: Callable, step: Callable, state: PyTree) -> PyTree:
    if not eager():
        return matching(
            lambda mark: lax.while_loop(condition, lambda s: mark(step(s)), mark(state))
        )
    while condition(state):
        state = step(state)
    return state
