"""The one place where jaxmc calls `jit` on a user's problem, and the cache of those programs.

Outside a transformation an estimator is Python and NumPy that calls a few compiled kernels. Under
one, the same code is traced whole, and its kernels are part of it.

The cache tells four kinds of leaf apart among a call's inputs. An array is passed at run time. A
value is compared, along with its type. Code is known by its identity, and held weakly. Any other
object may change while it stays the same object, so it is traced on every call, and equal traces
share a program. `eqx.filter_jit` hashes and keeps all but the arrays, so it would give stale
answers and keep closures alive.
"""

import contextlib
import contextvars
import dataclasses
import enum
import functools
import types
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jax.tree_util import Partial
from jaxtyping import PyTree

from .arrays import eager
from .numerics import full_precision
from .traces.jaxprs import Same
from .traces.traced import Result, captured, copied, trace, trace_arrays

_CODE = (types.FunctionType, types.ModuleType, type, np.ufunc)
_VALUES = (int, float, complex, str, bytes, type(None), range, frozenset, enum.Enum, np.dtype, Mesh)
_MANY_NUMBERS = 2**22
# The only option that jaxmc passes. It decides which thread runs an operation, and not its code.
_ONE_CORE = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
_MOST_STRUCTURES = 32
_wrappers: dict[tuple, tuple[Callable, list[weakref.ref]]] = {}
_snapshots: contextvars.ContextVar[dict] = contextvars.ContextVar("snapshots")
_failures: dict[object, list[BaseException]] = {}  # for each call that is under way


def orchestrate(function: Callable[..., Result], *inputs: Any, mesh: Mesh | None = None) -> Result:
    """Run the body of a public function: in Python if that can be done, or else as one program."""
    if not eager():
        if mesh is None and jax.sharding.get_abstract_mesh().explicit_axes:
            # A function that closes over arrays on an Explicit axis cannot be traced off it.
            # Any other error is raised again below.
            with contextlib.suppress(Exception):
                return _on_automatic_axes(function, inputs)
        return compiled(function, *inputs, mesh=mesh)
    token = _snapshots.set({})
    try:
        # As in JAX, infinities and NaN are values like any other.
        with np.errstate(all="ignore"), _reraising_failures():
            return function(*inputs)
    finally:
        _snapshots.reset(token)


def stays_on_device(numbers: int) -> bool:
    """Whether so many are better compiled for than copied from an accelerator to NumPy."""
    return numbers >= _MANY_NUMBERS and not runs_on_cpu(None)


def over_sample(function: Callable[..., Result], *inputs: Any) -> Result:
    """`orchestrate`, for a function that reads every point of a sample among its inputs."""
    numbers = sum(leaf.size for leaf in jax.tree.leaves(inputs) if is_array(leaf))
    return (compiled if eager() and stays_on_device(numbers) else orchestrate)(function, *inputs)


def _on_automatic_axes(function: Callable[..., Result], inputs: tuple) -> Result:
    """Along an Explicit axis `vmap` cannot shard a gather or a constant, and XLA itself can."""
    arrays, rest = eqx.partition(inputs, is_array)
    others = []

    def run(arrays: tuple) -> Any:
        result = compiled(function, *eqx.combine(arrays, rest))
        result, other = eqx.partition(result, eqx.is_array)
        others.append(other)
        return result

    axes = jax.sharding.get_abstract_mesh().explicit_axes
    result = jax.sharding.auto_axes(run, axes=axes, out_sharding=PartitionSpec())(arrays)
    return eqx.combine(result, others.pop())


def kernel(
    function: Callable[..., Result], *inputs: Any, mesh: Mesh | None = None, one_core: bool = False
) -> Result:
    """Run work that is done for each point: compiled, or as part of the program being traced.

    `one_core` is for a caller that shares out a CPU's cores itself.
    """
    if not eager():
        return function(*inputs)
    return compiled(function, *inputs, mesh=mesh, one_core=one_core)


def runs_on_cpu(mesh: Mesh | None) -> bool:
    """Whether a program that is called now would."""
    chosen = jax.config.jax_default_device if mesh is None else mesh.devices.flat[0]  # type: ignore[attr-defined]
    return (getattr(chosen, "platform", chosen) or jax.default_backend()) == "cpu"


def note_failure(error: BaseException) -> None:
    """Keep an exception that is raised in a callback, of which XLA passes on only the text."""
    for failures in list(_failures.values()):
        failures.append(error)


@contextlib.contextmanager
def _reraising_failures() -> Iterator[None]:
    """Raise a callback's own exception in place of XLA's report of it."""
    _failures[call := object()] = []
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        for failure in reversed(_failures[call]):
            if type(failure).__name__ in str(error) and str(failure) in str(error):
                raise failure from failure.__cause__
        raise
    finally:
        del _failures[call]


def compiled(
    function: Callable[..., Result],
    *inputs: Any,
    mesh: Mesh | None = None,
    one_core: bool = False,
    inline: bool = False,
) -> Result:
    """Call a function, tracing it once for each combination of shapes and non-array inputs.

    With a mesh, every device runs the function and all must return the same result.
    """
    call, arrays = _Call.of(function, inputs, mesh)
    with jax.transfer_guard("allow"):  # the few numbers that the host sends are meant
        if not call.may_change:
            result, static = _wrapper(call, one_core, inline)(call.leaves, call.mesh, arrays)
        elif eager():
            now, static = _snapshot(call, arrays)
            result = compiled(_apply, now, arrays, one_core=one_core)
        else:
            result, static = jax.jit(lambda arrays: call(arrays), inline=inline)(arrays)
    return result if static.value is None else eqx.combine(result, static.value)


def traced_once(function: Callable[..., Result], *inputs: Any) -> Result:
    """Call a function within a trace. Every kernel gets the first trace, with its globals."""
    return compiled(_with_own_constants, function, inputs, inline=True)


def _with_own_constants(function: Callable, inputs: tuple) -> Any:
    arrays, rest = eqx.partition(inputs, is_array)
    traced, others = trace_arrays(lambda arrays: function(*eqx.combine(arrays, rest)), arrays)
    return eqx.combine(traced.closing_over(copied(traced.closed_over))(arrays), copied(others))


def memoised(function: Callable[..., Result], *inputs: Any) -> Result:
    """Call a function once, if its result holds no array and depends on no array's values."""
    call, arrays = _Call.of(function, inputs, None)
    if call.may_change:
        return function(*inputs)
    leafless, static = _wrapper(call, False, False).eval_shape(call.leaves, None, arrays)
    return leafless if static.value is None else static.value


@dataclasses.dataclass(frozen=True)
class _Call:
    """A function and all its inputs but the arrays: what tells one program from another."""

    function: Callable
    structure: Any
    leaves: tuple[Callable[[], Any] | None, ...]  # None for an array
    mesh: Mesh | None

    @staticmethod
    def of(function: Callable, inputs: tuple, mesh: Mesh | None) -> tuple["_Call", list]:
        leaves, structure = jax.tree.flatten(inputs)
        others = tuple(None if is_array(leaf) else _as_key(leaf) for leaf in leaves)
        arrays = [leaf for leaf, other in zip(leaves, others, strict=True) if other is None]
        return _Call(function, structure, others, mesh and _usable_mesh(mesh, arrays)), arrays

    @property
    def may_change(self) -> bool:
        return any(type(leaf) is Same for leaf in self.leaves)

    def __call__(self, arrays: list) -> tuple[Any, "_Static"]:
        if self.mesh is None:
            return self._on_one_device(arrays)
        everywhere = PartitionSpec()
        specs: Any = dict(in_specs=everywhere, out_specs=everywhere, check_vma=False)
        on_each = lambda arrays: trace(lambda _: self._on_one_device(arrays), None)[0](None)
        return jax.shard_map(on_each, mesh=self.mesh, **specs)(arrays)  # it reads no empty array

    def _on_one_device(self, arrays: list) -> tuple[Any, "_Static"]:
        remaining = iter(arrays)
        leaves = [next(remaining) if leaf is None else leaf() for leaf in self.leaves]
        with np.errstate(all="ignore"), full_precision():
            output = self.function(*self.structure.unflatten(leaves))
        result, static = eqx.partition(output, eqx.is_array)
        return result, _Static(static)


@jax.tree_util.register_static
class _Static:
    """Carries the parts of a result that are not arrays out of `jit`."""

    def __init__(self, tree: Any):
        self.value = tree if jax.tree.leaves(tree) else None


def _wrapper(call: _Call, one_core: bool, inline: bool) -> Any:
    """A `jit` that is dropped with any function among the inputs.

    JAX keeps the programs, and they hold what those functions close over: large data, or tracers.
    What a tree's structure holds, such as a trace or a static field, cannot be held weakly. So only
    the latest few structures are kept.
    """
    code = tuple(leaf for leaf in call.leaves if type(leaf) is weakref.ref)
    if (entry := _wrappers.get(key := (call.function, code, one_core, inline))) is None:
        new = functools.partial(_new_jit, call.function, one_core, inline)
        drop = functools.partial(_wrappers.pop, key)
        watchers = [weakref.ref(reference(), drop) for reference in code]
        entry = _wrappers[key] = functools.lru_cache(_MOST_STRUCTURES)(new), watchers
    return entry[0](call.structure)


def _new_jit(function: Callable, one_core: bool, inline: bool, structure: Any) -> Any:
    """The structure is no argument, since JAX keeps static arguments after their `jit` has gone."""
    program = lambda leaves, mesh, arrays: _Call(function, structure, leaves, mesh)(arrays)
    program.__name__, options = function.__name__.strip("_"), _ONE_CORE if one_core else None
    return jax.jit(program, static_argnums=(0, 1), inline=inline, compiler_options=options)


def _snapshot(call: _Call, arrays: list) -> tuple[Callable, _Static]:
    """The call with its mutable objects as they are now, traced once in each public function."""
    known = _snapshots.get({})
    if (key := (call, *map(jax.typeof, arrays))) not in known:
        statics = []

        def run(arrays: list) -> Any:
            result, static = call(arrays)
            statics.append(static)
            return result

        known[key] = captured(run, arrays, differentiable=False), statics.pop()
    return known[key]


def _apply(function: Callable, arrays: list) -> Any:
    return function(arrays)


def _usable_mesh(mesh: Mesh, arrays: list) -> Mesh:
    """Explicit axes need `jax.set_mesh` under a transformation, so keep them only if in use."""
    typed = [jax.sharding.get_abstract_mesh(), *(jax.typeof(a).sharding.mesh for a in arrays)]
    return mesh if any(m.explicit_axes for m in typed) else Mesh(mesh.devices, mesh.axis_names)


@dataclasses.dataclass(frozen=True)
class _Value:
    """A leaf that is compared, as part of a cache's key."""

    value: Any
    spelling: Any  # 1, 1.0 and True are equal, and so are the two zeros

    def __call__(self) -> Any:
        return self.value


def _as_key(leaf: Any) -> Callable[[], Any]:
    """A leaf that is no array, as part of a cache's key. Calling the result gives it back."""
    if isinstance(leaf, _VALUES):
        return _Value(leaf, repr(leaf) if isinstance(leaf, float | complex) else type(leaf))
    if is_mutable(leaf):
        return Same(leaf)
    try:
        return weakref.ref(leaf)
    except TypeError:
        return _Value(leaf, type(leaf))


def is_array(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "biufc"
    return isinstance(leaf, jax.Array)


def is_mutable(leaf: Any) -> bool:
    """Whether a leaf has state that can change while it stays the same object."""
    if isinstance(leaf, _VALUES + _CODE) or is_array(leaf):
        return False
    if isinstance(leaf, functools.partial):
        return any(map(_may_change, (leaf.func, *leaf.args, *leaf.keywords.values())))
    if isinstance(leaf, types.BuiltinFunctionType):  # such as a dictionary's `get`
        return _may_change(leaf.__self__)
    is_jax = type(leaf).__module__.startswith(("jax.", "jaxlib"))
    return not is_jax or type(leaf).__hash__ is None


def _may_change(thing: Any) -> bool:
    if isinstance(thing, tuple):
        return any(map(_may_change, thing))
    return isinstance(thing, np.ndarray) or is_mutable(thing)


def with_functions_as_leaves(tree: PyTree) -> PyTree:
    """JAX's `Partial` keeps its function in the tree's structure, where no leaf shows it."""

    def opened(node: Any) -> Any:
        if not isinstance(node, Partial):
            return node
        function: Any = node.func
        if hasattr(function, "keywords"):  # JAX's stand-in for a partial
            function = Partial(function.func, *function.args, **function.keywords)
        function, args, keywords = with_functions_as_leaves((function, node.args, node.keywords))
        return eqx.Partial(function, *args, **keywords)

    return jax.tree.map(opened, tree, is_leaf=lambda node: isinstance(node, Partial))
