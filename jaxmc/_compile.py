"""The one place where jaxmc calls `jit` on a user's problem."""

import functools
import types
import weakref
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state
from jax.sharding import Mesh, PartitionSpec

Result = TypeVar("Result")

# XLA prefers 256-bit vectors even where 512-bit ones are faster. Only an outermost `jit` may ask.
_CPU_OPTIONS = {"xla_cpu_prefer_vector_width": 512}
_programs: dict[tuple, Callable] = {}

with jax.core.eval_context():
    _OUTSIDE_TRANSFORMATIONS = get_opaque_trace_state()


def run_compiled(function: Callable[..., Result], *inputs: Any, mesh: Mesh | None = None) -> Result:
    """`function(*inputs)`, compiled once for each combination of shapes and non-array inputs.

    With a mesh, every device runs the function and all must return the same result.
    A program is dropped with the user's function, which may close over tracers or large data.
    """
    leaves, structure = jax.tree.flatten(inputs)
    statics = tuple(None if _is_array(leaf) else _hold(leaf) for leaf in leaves)
    arrays = [leaf for leaf, held in zip(leaves, statics, strict=True) if held is None]
    mesh = None if mesh is None else _usable(mesh, arrays)
    outermost = get_opaque_trace_state() == _OUTSIDE_TRANSFORMATIONS
    signature = (function, structure, statics, mesh, outermost)
    if signature not in _programs:
        _programs[signature] = _build(*signature)
        for leaf in filter(_is_function, leaves):
            weakref.finalize(leaf, _programs.pop, signature, None)
    result, static = _programs[signature](arrays)
    return result if static.value is None else eqx.combine(result, static.value)


@jax.tree_util.register_static
class _Static:
    """Carries the parts of a result that are not arrays out of `jit`."""

    def __init__(self, tree: Any):
        self.value = tree if jax.tree.leaves(tree) else None


class _ByIdentity:
    """Lets an object with no hash, such as a callable dataclass, be part of a cache key."""

    def __init__(self, value: Any):
        self.value = value

    def __call__(self) -> Any:
        return self.value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and other.value is self.value


def _usable(mesh: Mesh, arrays: list) -> Mesh:
    """Explicit axes need `jax.set_mesh` under a transformation, so keep them only if in use."""
    typed = [jax.sharding.get_abstract_mesh(), *(jax.typeof(a).sharding.mesh for a in arrays)]
    return mesh if any(m.explicit_axes for m in typed) else Mesh(mesh.devices, mesh.axis_names)


def _is_array(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "biufc"
    return isinstance(leaf, jax.Array)


def _is_function(leaf: Any) -> bool:
    return isinstance(leaf, types.FunctionType | functools.partial)


def _hold(leaf: Any) -> Any:
    if _is_function(leaf):
        return weakref.ref(leaf)
    try:
        hash(leaf)
    except TypeError:
        return _ByIdentity(leaf)
    return (type(leaf), leaf)


def _build(
    function: Callable, structure: Any, statics: tuple, mesh: Mesh | None, outermost: bool
) -> Callable:
    def program(arrays: list) -> tuple[Any, _Static]:
        remaining = iter(arrays)
        leaves = [
            next(remaining) if held is None else held[1] if isinstance(held, tuple) else held()
            for held in statics
        ]
        result, static = eqx.partition(function(*structure.unflatten(leaves)), eqx.is_array)
        return result, _Static(static)

    program.__name__ = function.__name__.strip("_")
    if mesh is not None:
        everywhere = PartitionSpec()
        program = jax.shard_map(
            program, mesh=mesh, in_specs=everywhere, out_specs=everywhere, check_vma=False
        )
    on_cpu = outermost and jax.default_backend() == "cpu"
    return jax.jit(program, compiler_options=_CPU_OPTIONS if on_cpu else None)
