"""The four kinds of leaf in a user's pytree, and how a cache may tell two apart.

An array is passed at run time. A value is compared. Code is known by its identity. Any other object
may change while it stays the same object, so no cache can tell what it will do.
"""

import dataclasses
import enum
import functools
import types
import weakref
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh
from jax.tree_util import Partial
from jaxtyping import PyTree

from .traces.jaxprs import Same

_CODE = (types.FunctionType, types.ModuleType, type, np.ufunc)
_VALUES = (int, float, complex, str, bytes, type(None), range, frozenset, enum.Enum, np.dtype, Mesh)


@dataclasses.dataclass(frozen=True)
class _Value:
    value: Any
    spelling: Any  # 1, 1.0 and True are equal, and so are the two zeros

    def __call__(self) -> Any:
        return self.value


def held(leaf: Any) -> Callable[[], Any]:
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
