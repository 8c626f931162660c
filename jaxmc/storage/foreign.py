"""The numbers in an object whose class is not jaxmc's, in an order that every process agrees on."""

from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax

from ..distributions.libraries import is_a
from ..interop.numpyro_model import Constrained
from .tags import class_name

_PLAIN = (bool, int, float, complex, str)


def is_numpyro(node: Any) -> bool:
    return is_a(node, "numpyro")


def _labels(value: Any) -> Iterator[tuple]:
    """One for each leaf. NumPyro's own order of fields changes with PYTHONHASHSEED."""
    if is_numpyro(value):
        children = zip(value.gather_pytree_data_fields(), value.tree_flatten()[0], strict=True)
        yield from ((name, *label) for name, child in children for label in _labels(child))
        return
    for place, node in enumerate(jax.tree.leaves(value, is_numpyro)):
        yield from ((place, *label) for label in (_labels(node) if is_numpyro(node) else [()]))


def places_in(value: Any, with_settings: bool = False) -> list[int]:
    """Where the parameters are among the leaves. Outside NumPyro, an integer is a setting."""
    leaves, labels = jax.tree.leaves(value), list(_labels(value))

    def is_wanted(i: int) -> bool:
        if not (eqx.is_array(leaves[i]) or type(leaves[i]) in _PLAIN):
            return False
        is_named = any(isinstance(part, str) for part in labels[i])
        return with_settings or type(leaves[i]) not in ((str,) if is_named else (str, int, bool))

    return sorted(filter(is_wanted, range(len(leaves))), key=labels.__getitem__)


def numbers_in(value: Any) -> list:
    leaves = jax.tree.leaves(value)
    return [leaves[place] for place in places_in(value)]


def data_in(value: Any) -> list:
    """Its parameters and its settings, such as a count of steps."""
    leaves = jax.tree.leaves(value)
    return [leaves[place] for place in places_in(value, with_settings=True)]


def data_places(like: Any, saved: list) -> list[int]:
    return places_in(like, with_settings=True)


def refill(name: str, saved: list, like: Any, find_places: Callable[[Any, list], list[int]]) -> Any:
    """A copy of `like`, with what was saved in place of some of its leaves."""
    if like is None:
        raise ValueError(f"The file holds a {name}, which needs code. Pass `like=` such an object.")
    is_alike = class_name(type(like)) == name
    if is_alike and isinstance(like, Constrained):
        return like  # its numbers are constants of a model's trace, which differ between releases
    if not is_alike or len(places := find_places(like, saved)) != len(saved):
        raise TypeError(f"the file has a {name} of {len(saved)} parameters, unlike `like`")
    leaves, structure = jax.tree.flatten(like)
    for place, number in zip(places, saved, strict=True):
        leaves[place] = number
    return jax.tree.unflatten(structure, leaves)
