"""The one place where jaxmc calls `jit` on a user's problem.

Outside a transformation an estimator is Python and NumPy that calls a few compiled kernels. Under
one, the same code is traced whole, and its kernels are part of it.
"""

import collections
import contextlib
import enum
import functools
import types
import weakref
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from ._arrays import eager, to_host
from ._numerics import full_precision

Result = TypeVar("Result")

# XLA prefers 256-bit vectors even where 512-bit ones are faster. Only an outermost `jit` may ask.
_CPU_OPTIONS: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
ONE_CORE = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
# Until JAX 0.11 XLA has a second code generator. It takes half as long, and its code is slower.
BRIEF = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
_CODE = (types.FunctionType, types.BuiltinFunctionType, types.ModuleType, type)
_VALUES = (int, float, complex, str, bytes, type(None), range, frozenset, enum.Enum, np.dtype, Mesh)
_MOST_CACHED = 1024  # a program that calls a black box keeps it alive, so nothing else drops it
_cache: dict[tuple, Any] = {}
_failures: collections.deque[Exception] = collections.deque(maxlen=4)


class Uncompiled(enum.Enum):
    """A kernel runs in NumPy if this is among its inputs."""

    NUMPY = enum.auto()


def orchestrate(function: Callable[..., Result], *inputs: Any, mesh: Mesh | None = None) -> Result:
    """Run the body of a public function: in Python if that can be done, or else as one program."""
    if not eager():
        return compiled(function, *inputs, mesh=mesh)
    # As in JAX, infinities and NaN are values like any other.
    with np.errstate(all="ignore"), failures_as_themselves():
        return function(*inputs)


def kernel(
    function: Callable[..., Result], *inputs: Any, mesh: Mesh | None = None, cpu: dict | None = None
) -> Result:
    """Run work that is done for each point: compiled, or as part of the program being traced.

    `cpu` holds compiler options: `ONE_CORE` for a caller that shares out a CPU's cores itself, or
    `BRIEF` for work that takes less time to run than to compile.
    """
    if not eager():
        return function(*inputs)
    if any(leaf is Uncompiled.NUMPY for leaf in jax.tree.leaves(inputs)):
        return function(*to_host(inputs))
    return compiled(function, *inputs, mesh=mesh, cpu=cpu)


def runs_on_cpu(mesh: Mesh | None) -> bool:
    """Whether a program that is called now would."""
    chosen = jax.config.jax_default_device if mesh is None else mesh.devices.flat[0]  # type: ignore[attr-defined]
    return (getattr(chosen, "platform", chosen) or jax.default_backend()) == "cpu"


def note_failure(error: Exception) -> None:
    """Keep an exception that is raised in a callback, of which XLA passes on only the text."""
    _failures.append(error)


@contextlib.contextmanager
def failures_as_themselves() -> Iterator[None]:
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        for failure in reversed(_failures):
            if type(failure).__name__ in str(error) and str(failure) in str(error):
                _failures.clear()
                raise failure from failure.__cause__
        raise


def compiled(
    function: Callable[..., Result], *inputs: Any, mesh: Mesh | None = None, cpu: dict | None = None
) -> Result:
    """`function(*inputs)`, compiled once for each combination of shapes and non-array inputs.

    With a mesh, every device runs the function and all must return the same result.
    """
    arrays, call = _split(function, inputs)
    options = _CPU_OPTIONS | (cpu or {}) if eager() and runs_on_cpu(mesh) else {}
    mesh = None if mesh is None else _usable(mesh, arrays)
    program = _remember(call, (mesh, *options), lambda: _build(call, mesh, options))
    result, static = program(arrays)
    return result if static.value is None else eqx.combine(result, static.value)


def memoised(function: Callable[..., Result], *inputs: Any) -> Result:
    """`function(*inputs)`, for a result that depends on the types of arrays and not on values."""
    arrays, call = _split(function, inputs)
    kinds = (jax.config.jax_enable_x64, *map(jax.typeof, arrays))  # type: ignore[attr-defined]
    return _remember(call, kinds, lambda: function(*inputs))


def _split(function: Callable, inputs: tuple) -> tuple[list, tuple]:
    """The arrays, and a key for everything else."""
    leaves, structure = jax.tree.flatten(inputs)
    statics = tuple(None if _is_array(leaf) else _Held(leaf) for leaf in leaves)
    arrays = [leaf for leaf, held in zip(leaves, statics, strict=True) if held is None]
    return arrays, (function, structure, statics)


def _remember(call: tuple, context: tuple, make: Callable) -> Any:
    """An entry is dropped with the user's function, which may close over tracers or large data."""
    if (entry := _cache.get(key := (call, context))) is None:
        entry = _cache[key] = make()
        if len(_cache) > _MOST_CACHED:
            _cache.pop(next(iter(_cache)), None)
        for held in call[2]:
            if held is not None and held.owner is not None:
                weakref.finalize(held.owner(), _cache.pop, key, None)
    return entry


@jax.tree_util.register_static
class _Static:
    """Carries the parts of a result that are not arrays out of `jit`."""

    def __init__(self, tree: Any):
        self.value = tree if jax.tree.leaves(tree) else None


class _Held:
    """A leaf that is no array, as part of a cache key. It is held weakly if it can be.

    Objects are told apart by identity, and by the attributes that they have now.
    """

    def __init__(self, leaf: Any):
        self.get: Callable[[], Any] = lambda: leaf
        owner = leaf.__self__ if isinstance(leaf, types.MethodType) else leaf
        self.key: tuple = (type(leaf), leaf)
        self.owner = None
        if not isinstance(leaf, _VALUES):
            state = getattr(owner, "__dict__", {}) if is_mutable(leaf) else {}
            values = [v if isinstance(v, _VALUES) else id(v) for v in state.values()]
            self.key = (id(owner), getattr(leaf, "__func__", None), *values)
            with contextlib.suppress(TypeError):
                self.owner = weakref.ref(owner)
                self.get = self.owner if owner is leaf else weakref.WeakMethod(leaf)

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Held) and other.key == self.key


def _usable(mesh: Mesh, arrays: list) -> Mesh:
    """Explicit axes need `jax.set_mesh` under a transformation, so keep them only if in use."""
    typed = [jax.sharding.get_abstract_mesh(), *(jax.typeof(a).sharding.mesh for a in arrays)]
    return mesh if any(m.explicit_axes for m in typed) else Mesh(mesh.devices, mesh.axis_names)


def _is_array(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "biufc"
    return isinstance(leaf, jax.Array)


def is_mutable(leaf: Any) -> bool:
    """Whether a leaf has state that can change while it stays the same object."""
    if isinstance(leaf, functools.partial):
        return any(
            is_mutable(v) or isinstance(v, np.ndarray | list | dict)
            for v in (leaf.func, *leaf.args, *leaf.keywords.values())
        )
    is_code = isinstance(leaf, _CODE) or type(leaf).__module__.startswith(("jax.", "jaxlib"))
    return not (is_code or _is_array(leaf) or isinstance(leaf, _VALUES))


def _build(call: tuple, mesh: Mesh | None, options: dict[str, Any]) -> Callable:
    function, structure, statics = call

    def program(arrays: list) -> tuple[Any, _Static]:
        remaining = iter(arrays)
        leaves = [next(remaining) if held is None else held.get() for held in statics]
        with np.errstate(all="ignore"), full_precision():
            output = function(*structure.unflatten(leaves))
        result, static = eqx.partition(output, eqx.is_array)
        return result, _Static(static)

    program.__name__ = function.__name__.strip("_")
    if mesh is not None:
        everywhere = PartitionSpec()
        program = jax.shard_map(
            program, mesh=mesh, in_specs=everywhere, out_specs=everywhere, check_vma=False
        )
    return jax.jit(program, compiler_options=options or None)
