"""Rewriting the description in an older file as the current format has it."""

from typing import Any


def from_format_1(node: Any) -> Any:
    """Format 1's `Adapted` held the parts of its four methods side by side."""
    if isinstance(node, list):
        return [from_format_1(item) for item in node]
    if not isinstance(node, dict):
        return node
    node = {key: from_format_1(item) for key, item in node.items()}
    if node.get("kind") != "Adapted":
        return node
    old, record = node["fields"], lambda kind, **fields: {"kind": kind, "fields": fields}
    methods = [
        record("Plain", spline=None),
        record("Separable", spline=old["spline"]),
        record("Correlated", spline=old["spline"], gaussian=old["gaussian"]),
        record("GaussianMixture", spline=None, components=old["mixture"], shares=old["shares"]),
    ]
    listed = {"kind": "tuple", "items": methods}
    return record("Adapted", base=old["base"], methods=listed, chosen=old["family"])
