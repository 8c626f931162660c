"""Rewriting the description in an older file as the current format has it."""

from collections.abc import Callable
from typing import Any

_RENAMED = {  # in format 7
    "Curved": "TransportMap",
    "Flaws": "Misfit",
    "Lines": "LineSampling",
    "Rotated": "ActiveSubspace",
    "Train": "TensorTrain",
    "Triangle": "TriangularMap",
    "Widened": "Overdispersed",
}


def up_to_date(tree: Any, version: int) -> Any:
    upgrades = [
        (1, "Adapted", _from_format_1),
        (2, "Adapted", _from_format_2),
        (3, "Adapted", _from_format_3),
        (4, "Summary", _from_format_4),
        (5, "Product", _from_format_5),
        (6, "Surrogate", _from_format_6),
        (7, "Summary", _without_marks),
        (7, "Adapted", _without_surveys),
    ]
    for last_version, kind, upgrade in upgrades:
        if version <= last_version:
            tree = _each(kind, tree, upgrade)
    return _renamed(tree) if version < 7 else tree


def _renamed(node: Any) -> Any:
    if isinstance(node, list):
        return list(map(_renamed, node))
    if not isinstance(node, dict):
        return node
    node = {key: _renamed(item) for key, item in node.items()}
    is_record = "fields" in node and isinstance(node.get("kind"), str)
    return node | {"kind": _RENAMED.get(node["kind"], node["kind"])} if is_record else node


def _each(kind: str, node: Any, upgrade: Callable[[dict], dict]) -> Any:
    if isinstance(node, list):
        return [_each(kind, item, upgrade) for item in node]
    if not isinstance(node, dict):
        return node
    node = {key: _each(kind, item, upgrade) for key, item in node.items()}
    return node | {"fields": upgrade(node["fields"])} if node.get("kind") == kind else node


def _from_format_1(old: dict) -> dict:
    """Format 1's `Adapted` held the parts of its four methods side by side."""
    record = lambda kind, **fields: {"kind": kind, "fields": fields}
    methods = [
        record("Plain", spline=None),
        record("Separable", spline=old["spline"]),
        record("Correlated", spline=old["spline"], gaussian=old["gaussian"]),
        record("GaussianMixture", spline=None, components=old["mixture"], shares=old["shares"]),
    ]
    listed = {"kind": "tuple", "items": methods}
    return {"base": old["base"], "methods": listed, "chosen": old["family"]}


def _from_format_2(old: dict) -> dict:
    """Format 2's had one choice of method for every sampler, and a fixed share of wide twins."""
    twinned = lambda method: method | {"fields": method["fields"] | {"wide_share": 0.2}}
    methods = [twinned(m) if m["kind"] == "GaussianMixture" else m for m in old["methods"]["items"]]
    return old | {"on_lattice": old["chosen"], "methods": old["methods"] | {"items": methods}}


def _from_format_3(old: dict) -> dict:
    return old | {"surrogate": None}


def _from_format_4(old: dict) -> dict:
    return old | {"origin": {"kind": "zeros", "like": old["faults"]}}


def _from_format_5(old: dict) -> dict:
    return old | {"structure": None}


def _from_format_6(old: dict) -> dict:
    return old | {"misfit": old["flaws"]}


def _without_surveys(old: dict) -> dict:
    return old | {"survey": None, "lattice_survey": None}


def _without_marks(old: dict) -> dict:
    return old | {"marks": {"kind": "no marks", "digits": old["digits"], "largest": old["largest"]}}
