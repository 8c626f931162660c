"""Getting a user's objects to a host callback, in such a way that no cache keeps them alive."""

import dataclasses
import itertools
import weakref
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PyTree, UInt32

from .._core.arrays import staged

_lent: dict[int, Any] = {}
_numbers = itertools.count()


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Kept:
    """Holds an object out of JAX's sight. It is equal for one object, whatever its state."""

    get: Callable[[], Any] = dataclasses.field(compare=False)
    identity: tuple[int, int]

    @staticmethod
    def of(thing: Any) -> "Kept":
        # Each `owner.method` is a new object.
        identity = id(getattr(thing, "__self__", thing)), id(getattr(thing, "__func__", thing))
        return Kept(lambda: thing, identity)


class Lent(eqx.Module):
    """Stands for a `Kept` among a program's inputs, where that would be part of a cache's key.

    Attributes:
        ticket: A number, which is looked up as the program runs, so that one program serves every
            object and holds none. Or a function that gives the object: the program then holds the
            object, and is dropped from the cache with that function.
    """

    ticket: UInt32[Array, ""] | Callable[[], Any]

    def get(self) -> Any:
        return self.ticket() if callable(self.ticket) else _lent[int(self.ticket)]


def is_held(node: Any) -> bool:
    return isinstance(node, Kept | Lent)


def lent(tree: PyTree, by_number: bool) -> PyTree:
    """With a `Lent` for each `Kept`. A number holds for as long as the result lives, so it suits
    only programs that have run by then."""

    def lend(node: Any) -> Any:
        if not isinstance(node, Kept):
            return node
        if not by_number:  # under `jit` the caller's program is cached, so ours need not be
            return Lent((Kept.of(node.get()) if staged() else node).get)
        number = next(_numbers) % 2**32
        _lent[number], ticket = node.get(), np.array(number, np.uint32)
        weakref.finalize(ticket, _lent.pop, number)
        return Lent(ticket)  # type: ignore[arg-type]

    return jax.tree.map(lend, tree, is_leaf=is_held)


def for_callback(tree: PyTree) -> PyTree:
    """Without the functions that stand for objects, which a program must not keep alive."""
    is_function = lambda node: isinstance(node, Lent) and callable(node.ticket)
    keep = lambda node: Kept.of(node.get()) if is_function(node) else node
    return jax.tree.map(keep, tree, is_leaf=is_held)
