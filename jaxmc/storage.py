"""Saving and loading proposals and results, with no pickle.

A file is a NumPy `.npz` archive. Its entry `tree` is JSON that names the format's version and
describes the object, and refers to the other entries for arrays. A class's field names are part of
the format: renaming one needs a new version, and a migration from the old.
"""

import dataclasses
import json
import os
import zipfile
import zlib
from typing import Any

import equinox as eqx
import jax
import numpy as np

from . import distributions, domains
from ._arrays import to_device
from ._numerics import real_dtype
from .adaptive.adapted import Adapted
from .adaptive.gaussians import Gaussians
from .adaptive.methods import METHODS
from .distributions.parameters import Location, Positive, Rate
from .distributions.spline import Spline
from .problem.packing import Packing
from .report.estimate import Estimate, build
from .report.status import STATUSES, Status, nth_status
from .report.summary import Summary
from .report.tuned import Tuned

VERSION = 2

_PUBLIC = [
    getattr(package, name) for package in (distributions, domains) for name in package.__all__
]
_RECORDS = [Adapted, *METHODS, Gaussians, Location, Positive, Rate, Spline, Summary, Tuned]
_CLASSES = {cls.__name__: cls for cls in _PUBLIC + _RECORDS if isinstance(cls, type)}
_CONTAINERS = {"tuple": tuple, "list": list}


def save(path: str | os.PathLike, value: Any) -> None:
    """Write a proposal, an `Estimate`, a `Tuned`, or a list, tuple or dict of them.

    Functions and other libraries' classes are not stored, only their arrays: see `load`.
    """
    arrays: dict[str, np.ndarray] = {}
    tree = json.dumps({"jaxmc": VERSION, "value": _encode(value, arrays)})
    # A run that is killed while saving must not destroy its last checkpoint.
    unfinished = f"{os.fspath(path)}.{os.getpid()}.partial"
    with open(unfinished, "wb") as file:
        np.savez(file, allow_pickle=False, tree=np.frombuffer(tree.encode(), np.uint8), **arrays)
    os.replace(unfinished, path)


def load(path: str | os.PathLike, like: Any = None) -> Any:
    """Read what `save` wrote. Floats take the precision that JAX is working in.

    Args:
        path: The file.
        like: An object of the same structure. It is needed if the saved one held a function or a
            class that is not jaxmc's, and if it is given the file must fit it.
    """
    with open(path, "rb") as file:
        try:
            with np.load(file, allow_pickle=False) as archive:
                arrays = dict(archive)
            header = json.loads(arrays["tree"].tobytes())
            version, tree = header["jaxmc"], header["value"]
        except _UNREADABLE as error:
            raise ValueError(f"{path} is not a file from `jaxmc.save`, or is damaged.") from error
    if version not in range(1, VERSION + 1):
        raise ValueError(
            f"{path} has format {version}, and this jaxmc reads up to {VERSION}. Upgrade it."
        )
    try:
        value = to_device(_decode(_from_format_1(tree) if version == 1 else tree, arrays, like))
    except (KeyError, TypeError, AttributeError, IndexError) as error:
        problem = "is damaged" if like is None else "does not fit `like`"
        raise ValueError(f"{path} {problem}: {error!r}.") from error
    if like is not None and _shapes(value) != _shapes(like):
        raise ValueError(
            f"{path} does not fit `like`: it holds {_shapes(value)}, not {_shapes(like)}."
        )
    return value


_UNREADABLE = (
    ValueError, KeyError, TypeError, AttributeError, EOFError, OSError, RuntimeError,
    zipfile.BadZipFile, zlib.error,
)  # fmt: skip


def _from_format_1(node: Any) -> Any:
    """Format 1's `Adapted` held the parts of its four methods side by side."""
    if isinstance(node, list):
        return [_from_format_1(item) for item in node]
    if not isinstance(node, dict):
        return node
    node = {key: _from_format_1(item) for key, item in node.items()}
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


def _shapes(value: Any) -> list:
    """What must match in `like`. The length of a run's count or history need not."""
    is_result = lambda node: isinstance(node, Estimate | Tuned)
    essence = lambda node: node.value if isinstance(node, Estimate) else node.proposal
    core = jax.tree.map(lambda n: essence(n) if is_result(n) else n, value, is_leaf=is_result)
    return [type(value).__name__, *(leaf.shape for leaf in _arrays_in(core))]


def _arrays_in(value: Any) -> list:
    return [leaf for leaf in jax.tree.leaves(value) if eqx.is_array(leaf)]


def _fields(cls: type) -> list[str]:
    return list(getattr(cls, "_fields", None) or (field.name for field in dataclasses.fields(cls)))


def _encode(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    each = lambda items: [_encode(item, arrays) for item in items]
    kind = type(value).__name__
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, jax.core.Tracer):
        raise TypeError("`value` is being traced. Call `save` outside `jit`, `vmap` and `grad`.")
    if eqx.is_array(value):
        arrays[name := f"array{len(arrays)}"] = np.asarray(value)
        return {"kind": "array", "entry": name}
    if isinstance(value, Status):
        return {"kind": "status", "code": _encode(_status_code(value), arrays)}
    if isinstance(value, Estimate):
        return {"kind": kind, "items": each([value._summary, _outline(value), *value._packing[1:]])}
    if type(value) in _CONTAINERS.values():
        return {"kind": kind, "items": each(value)}
    if type(value) is dict:
        return {"kind": kind, "keys": each(value), "items": each(value.values())}
    if _CLASSES.get(kind) is type(value):
        names = _fields(type(value))
        return {"kind": kind, "fields": {n: _encode(getattr(value, n), arrays) for n in names}}
    return {"kind": "foreign", "class": kind, "items": each(_arrays_in(value))}


def _status_code(status: Status) -> np.ndarray:
    code = lambda status: np.asarray(jax.tree.leaves(status)[0])
    return np.argmax([code(status) == code(getattr(Status, name)) for name in STATUSES], axis=0)


def _decode(node: Any, arrays: dict[str, np.ndarray], like: Any) -> Any:
    if not isinstance(node, dict):
        return node
    kind, child = node["kind"], lambda node, like=None: _decode(node, arrays, like)
    inside = lambda key: None if like is None else like[key]
    if kind == "array":
        array = arrays[node["entry"]]
        return array.astype(real_dtype()) if array.dtype.kind == "f" else array
    if kind == "status":
        return nth_status(child(node["code"]))
    if kind == "Estimate":
        summary, outline, shapes, is_complex = node["items"]
        tree = jax.tree.structure(child(outline, None if like is None else _outline(like)))
        with np.errstate(all="ignore"):
            return build(child(summary), Packing(tree, child(shapes), child(is_complex)))
    if kind in _CONTAINERS:
        return _CONTAINERS[kind](child(item, inside(i)) for i, item in enumerate(node["items"]))
    if kind == "dict":
        pairs = zip(map(child, node["keys"]), node["items"], strict=True)
        return {key: child(item, inside(key)) for key, item in pairs}
    if kind == "foreign":
        return _refill(node["class"], [child(item) for item in node["items"]], like)
    cls = _CLASSES[kind]
    if like is not None and type(like) is not cls:
        raise TypeError(f"the file has a {kind} where `like` has a {type(like).__name__}")
    guide = lambda name: getattr(like, "proposal" if name == "path" else name, None)
    fields = {name: child(node["fields"][name], guide(name)) for name in _fields(cls)}
    if issubclass(cls, tuple):
        return cls(**fields)
    # Constructors take natural parameters, so the fields are set directly, as unflattening does.
    instance: Any = object.__new__(cls)
    for name, field in fields.items():
        object.__setattr__(instance, name, field)
    return instance


def _outline(estimate: Estimate) -> Any:
    return estimate._packing.tree.unflatten(range(estimate._packing.tree.num_leaves))


def _refill(name: str, saved: list, like: Any) -> Any:
    """`like`, with the saved arrays in place of its own."""
    if like is None:
        raise ValueError(f"The file holds a {name}, which needs code. Pass `like=` such an object.")
    if type(like).__name__ != name or len(_arrays_in(like)) != len(saved):
        raise TypeError(f"the file has a {name} of {len(saved)} arrays, unlike `like`")
    remaining = iter(saved)
    return jax.tree.map(lambda leaf: next(remaining) if eqx.is_array(leaf) else leaf, like)
