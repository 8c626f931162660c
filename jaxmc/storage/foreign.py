"""The numbers in an object whose class is not jaxmc's, in an order that every process agrees on."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax

from ..distributions.libraries import is_a

_PLAIN = (bool, int, float, complex, str)


def _is_numpyro(node: Any) -> bool:
    return is_a(node, "numpyro")


def _labels(value: Any) -> Iterator[tuple]:
    """One for each leaf. NumPyro's own order of fields changes with PYTHONHASHSEED."""
    if _is_numpyro(value):
        children = zip(value.gather_pytree_data_fields(), value.tree_flatten()[0], strict=True)
        yield from ((name, *label) for name, child in children for label in _labels(child))
        return
    for place, node in enumerate(jax.tree.leaves(value, _is_numpyro)):
        yield from ((place, *label) for label in (_labels(node) if _is_numpyro(node) else [()]))


def _places(value: Any, with_settings: bool = False) -> list[int]:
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
    return [leaves[place] for place in _places(value)]


def data_in(value: Any) -> list:
    """Its parameters and its settings, such as a count of steps."""
    leaves = jax.tree.leaves(value)
    return [leaves[place] for place in _places(value, with_settings=True)]


def refill(name: str, saved: list, like: Any, contents: str) -> Any:
    """A copy of `like`, with what was saved in place of its own.

    The `contents` are its "data", or up to format 7 its "numbers", or in format 1 "items": arrays.
    """
    if like is None:
        raise ValueError(f"The file holds a {name}, which needs code. Pass `like=` such an object.")
    if name == type(like).__name__ == "Constrained":
        return like  # its numbers are constants of a model's trace, which differ between releases
    leaves, structure = jax.tree.flatten(like)
    places = _places(like, with_settings=contents == "data")
    if arrays_only := contents == "items":
        places = [i for i, leaf in enumerate(leaves) if eqx.is_array(leaf)]
    if type(like).__name__ != name or len(places) != len(saved):
        raise TypeError(f"the file has a {name} of {len(saved)} parameters, unlike `like`")
    if arrays_only and any(map(_is_numpyro, jax.tree.leaves(like, _is_numpyro))):
        by_shape = {array.shape: array for array in saved}
        if len(by_shape) < len(saved) or len(saved) < len(_places(like)):
            raise ValueError(
                f"The file holds NumPyro's {name} in format 1, which kept neither the names of its "
                "parameters nor those given as Python numbers. They cannot be told apart, so build "
                "it anew. `numpy.load` shows the arrays."
            )
        saved = [by_shape[leaves[place].shape] for place in places]
    for place, number in zip(places, saved, strict=True):
        leaves[place] = number
    return jax.tree.unflatten(structure, leaves)
