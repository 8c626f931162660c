"""Rewriting the tree of an older file as the present format has it.

All that is known of older formats is here, but for the classes in `retired.py`. A step takes the
fields of one kind of record, and the file's arrays, to which it may add. It speaks of tags and
saved names, so no change to the code affects it.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ..results.marks import MERGED_RUNS, no_marks
from . import foreign
from .encoding import Arrays, array_node, with_bounds_rounded

_RENAMED_IN_FORMAT_7 = {
    "Curved": "TransportMap",
    "Flaws": "Misfit",
    "Lines": "LineSampling",
    "Rotated": "ActiveSubspace",
    "Train": "TensorTrain",
    "Triangle": "TriangularMap",
    "Widened": "Overdispersed",
}


def up_to_date(tree: Any, arrays: Arrays, version: int) -> Any:
    steps = [  # the last format that needs each, and the tag that it applies to
        (1, "Adapted", _list_the_methods),
        (2, "Adapted", _add_lattice_choice),
        (2, "GaussianMixture", _add_wide_share),
        (2, "Box", _add_rounding_of_bounds),
        (3, "Adapted", _add_surrogate),
        (4, "Summary", _add_origin),
        (5, "Product", _add_structure),
        (6, "Surrogate", _rename_flaws),
        (7, "Summary", _add_marks),
        (7, "Adapted", _add_surveys),
        (6, "Train", _add_bounded_axes),
        (7, "TensorTrain", _add_bounded_axes),
    ]
    for last_version, tag, step in steps:
        if version <= last_version:
            tree = _each_record(tree, tag, step, arrays)
    if version <= 6:
        tree = _each_node(tree, _rename_tag)
    if version <= 7:
        tree = _each_node(tree, _place_foreign_numbers)
    return tree


def _each_node(tree: Any, rewrite: Callable[[dict], dict]) -> Any:
    if isinstance(tree, list):
        return [_each_node(item, rewrite) for item in tree]
    if not isinstance(tree, dict):
        return tree
    return rewrite({key: _each_node(item, rewrite) for key, item in tree.items()})


def _each_record(tree: Any, tag: str, step: Callable[[dict, Arrays], dict], arrays: Arrays) -> Any:
    def rewrite(node: dict) -> dict:
        return node | {"fields": step(node["fields"], arrays)} if node.get("kind") == tag else node

    return _each_node(tree, rewrite)


def _list_the_methods(old: dict, arrays: Arrays) -> dict:
    """The parts of four methods lay side by side."""
    record = lambda kind, **fields: {"kind": kind, "fields": fields}
    methods = [
        record("Plain", spline=None),
        record("Separable", spline=old["spline"]),
        record("Correlated", spline=old["spline"], gaussian=old["gaussian"]),
        record("GaussianMixture", spline=None, components=old["mixture"], shares=old["shares"]),
    ]
    listed = {"kind": "tuple", "items": methods}
    return {"base": old["base"], "methods": listed, "chosen": old["family"]}


def _add_lattice_choice(old: dict, arrays: Arrays) -> dict:
    """One choice of method served every sampler."""
    return old | {"on_lattice": old["chosen"]}


def _add_wide_share(old: dict, arrays: Arrays) -> dict:
    return old | {"wide_share": 0.2}


def _add_rounding_of_bounds(old: dict, arrays: Arrays) -> dict:
    """Format 1 and the first files of format 2 have the bounds alone."""
    return old if "_slack" in old else with_bounds_rounded(old, arrays)


def _add_surrogate(old: dict, arrays: Arrays) -> dict:
    return old | {"surrogate": None}


def _add_origin(old: dict, arrays: Arrays) -> dict:
    return old | {"origin": array_node(np.zeros_like(arrays[old["faults"]["entry"]]), arrays)}


def _add_structure(old: dict, arrays: Arrays) -> dict:
    return old | {"structure": None}


def _rename_flaws(old: dict, arrays: Arrays) -> dict:
    return old | {"misfit": old["flaws"]}


def _add_marks(old: dict, arrays: Arrays) -> dict:
    """Blank ones, as many as a run or a merged estimate has."""
    *batch, digits = arrays[old["digits"]["entry"]].shape
    is_merged = digits == 2 and arrays[old["largest"]["entry"]].shape[-1] == 1
    marks = no_marks(MERGED_RUNS if is_merged else 1, tuple(batch))
    return old | {"marks": array_node(marks, arrays)}


def _add_surveys(old: dict, arrays: Arrays) -> dict:
    return old | {"survey": None, "lattice_survey": None}


def _add_bounded_axes(old: dict, arrays: Arrays) -> dict:
    """Every axis had its panels in probit space."""
    axes = arrays[old["edges"]["entry"]].shape[:-1]
    return old | {"is_bounded": array_node(np.zeros(axes, bool), arrays)}


def _rename_tag(node: dict) -> dict:
    is_renamed = "fields" in node and node["kind"] in _RENAMED_IN_FORMAT_7
    return node | {"kind": _RENAMED_IN_FORMAT_7[node["kind"]]} if is_renamed else node


def _place_foreign_numbers(node: dict) -> dict:
    """Another library's object was saved as its "numbers", with no settings, or in format 1 as its
    "items", which were its arrays. Only `like` shows their places, so the node gets a function."""
    if node.get("kind") != "foreign" or "data" in node:
        return node
    if "numbers" in node:
        return node | {"data": node["numbers"], "places": lambda like, _: foreign.places_in(like)}
    return node | {"data": node["items"], "places": _places_of_arrays}


def _places_of_arrays(like: Any, saved: list) -> list[int]:
    """NumPyro's were in an order that changes between processes, so only shapes tell them apart."""
    leaves = jax.tree.leaves(like)
    places = [place for place, leaf in enumerate(leaves) if eqx.is_array(leaf)]
    has_numpyro = any(map(foreign.is_numpyro, jax.tree.leaves(like, foreign.is_numpyro)))
    if not has_numpyro or len(places) != len(saved):
        return places
    shapes = [array.shape for array in saved]
    if len(set(shapes)) < len(saved) or len(saved) < len(foreign.places_in(like)):
        raise ValueError(
            f"The file holds NumPyro's {type(like).__name__} in format 1, which kept neither the "
            "names of its parameters nor those given as Python numbers. They cannot be told apart, "
            "so build it anew. `numpy.load` shows the arrays."
        )
    by_shape = {leaves[place].shape: place for place in places}
    return [by_shape[shape] for shape in shapes]
