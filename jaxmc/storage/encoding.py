"""A value as a tree of JSON and a set of named arrays, and back again.

A node is a plain JSON value, or a dict whose "kind" says what it stands for. This is the present
format alone: `migrations.py` rewrites older trees, and `tags.py` names jaxmc's classes.
"""

import collections
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef

from .._core.arrays import to_device
from .._core.numerics import epsilon, real_dtype
from .._core.packing import Packing
from ..domains import Box
from ..domains.box import rounded
from ..results.estimate import Estimate, build
from ..results.status import STATUSES, Status, nth_status
from ..results.summary import Summary
from . import foreign
from .tags import BY_CLASS, BY_TAG, class_name

Arrays = dict[str, np.ndarray]

_CONTAINERS = {cls.__name__: cls for cls in (tuple, list, set, frozenset)}
DICTS = (dict, collections.OrderedDict, collections.defaultdict)


def encode(value: Any, arrays: Arrays, is_bare: bool = False) -> Any:
    """A value `is_bare` if it is the user's own data, and no part of an object."""
    each = lambda items, is_bare=False: [encode(item, arrays, is_bare) for item in items]
    cls = type(value)
    if value is None or cls in (bool, int, float, str):
        return value
    if cls is complex:
        return {"kind": "complex", "items": [value.real, value.imag]}
    if cls is bytes:
        return {"kind": "bytes", "hex": value.hex()}
    if isinstance(value, jax.core.Tracer):
        raise TypeError("`value` is being traced. Call `save` outside `jit`, `vmap` and `grad`.")
    if eqx.is_array(value):
        return _encode_array(value, arrays)
    if isinstance(value, PyTreeDef):
        return {"kind": "structure", "outline": encode(_outline(value), arrays)}
    if isinstance(value, Status):
        return {"kind": "status", "code": encode(_status_code(value), arrays)}
    if isinstance(value, Estimate):
        tree, *leaves = value._packing
        return {"kind": "Estimate", "items": each([value._summary, _outline(tree), *leaves])}
    if record := BY_CLASS.get(cls):
        fields = {name: getattr(value, own) for name, own in record.attributes.items()}
        return {"kind": record.tag, "fields": {n: encode(f, arrays) for n, f in fields.items()}}
    kind = class_name(cls)
    if cls in _CONTAINERS.values():
        return {"kind": kind, "items": each(value, is_bare)}
    if cls in DICTS:
        keys, items = each(value, is_bare), each(value.values(), is_bare)
        return {"kind": "dict", "class": kind, "keys": keys, "items": items}
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        items = each(value, is_bare)
        return {"kind": "namedtuple", "class": kind, "names": value._fields, "items": items}
    if is_bare and not callable(value) and jax.tree_util.all_leaves([value]):
        raise TypeError(
            f"`value` holds a {kind}, of which nothing could be saved. Convert it to numbers, "
            "strings or arrays, or register its class as a pytree."
        )
    return {"kind": "foreign", "class": kind, "data": each(foreign.data_in(value))}


def _encode_array(value: Any, arrays: Arrays) -> dict:
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        data = encode(jax.random.key_data(value), arrays)
        return {"kind": "key", "impl": str(jax.random.key_impl(value)), "data": data}
    if value.dtype.hasobject or np.ma.isMaskedArray(value):
        raise TypeError(
            "`value` holds an array of Python objects or a masked array, which only pickle could "
            "save. Convert it with `tolist`."
        )
    array = np.asarray(value)
    if _is_narrow(array.dtype):
        wider = encode(array.astype(np.float32), arrays)
        return {"kind": "narrow", "dtype": array.dtype.name, "data": wider}
    native = array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))
    return array_node(native, arrays)


def array_node(array: np.ndarray, arrays: Arrays) -> dict:
    """Add an array to the others, and refer to it."""
    arrays[name := f"array{len(arrays)}"] = array
    return {"kind": "array", "entry": name}


def _status_code(status: Status) -> np.ndarray:
    code = lambda status: np.asarray(jax.tree.leaves(status)[0])
    return np.argmax([code(status) == code(getattr(Status, name)) for name in STATUSES], axis=0)


def _is_narrow(dtype: np.dtype) -> bool:
    """Whether it is one that JAX adds to NumPy, such as bfloat16. NumPy cannot read those back."""
    return dtype.isbuiltin == 2


def _outline(tree: PyTreeDef) -> Any:
    return tree.unflatten(range(tree.num_leaves))


def decode(node: Any, arrays: Arrays, like: Any, is_bare: bool = False) -> Any:
    """A node `is_bare` if it is the user's own data, and no part of an object."""
    if not isinstance(node, dict):
        return node
    kind, item = node["kind"], lambda node, like: decode(node, arrays, like, is_bare)
    guides: Any
    if kind in ("set", "frozenset"):
        return _decode_key(node, arrays)
    if kind in ("tuple", "list", "namedtuple"):
        guides = [None] * len(node["items"]) if like is None else like
        items = [item(saved, guides[i]) for i, saved in enumerate(node["items"])]
        return _named(node, like)._make(items) if kind == "namedtuple" else _CONTAINERS[kind](items)
    if kind == "dict":
        keys = [_decode_key(key, arrays) for key in node["keys"]]
        guides = dict.fromkeys(keys) if like is None else dict(like)
        pairs = zip(keys, node["items"], strict=True)
        return _as_dict({key: item(saved, guides[key]) for key, saved in pairs}, node, like)
    value = _decode_object(node, arrays, like, is_bare)
    placed = lambda leaf: to_device(leaf) if _fits(leaf) else leaf[()]
    return jax.tree.map(placed, value) if is_bare else value


def _decode_key(node: Any, arrays: Arrays) -> Any:
    """A dict's key or a set's member, whose numbers must stay exact and hashable."""
    if not isinstance(node, dict):
        return node
    if (kind := node["kind"]) == "array":
        return arrays[node["entry"]][()]
    if kind in _CONTAINERS or kind == "namedtuple":
        items = [_decode_key(item, arrays) for item in node["items"]]
        return _CONTAINERS[kind](items) if kind in _CONTAINERS else _named(node, None)._make(items)
    return decode(node, arrays, None)


def _named(node: dict, like: Any) -> Any:
    """The class of a named tuple: that of `like`, or else a new one with the same names."""
    if like is None:  # by default it would count as a class of this package, with no tag
        return collections.namedtuple(node["class"], node["names"], rename=True, module="__main__")
    if list(like._fields) != node["names"]:
        raise TypeError(f"the file has the fields {node['names']} where `like` has {like._fields}")
    return type(like)


def _as_dict(items: dict, node: dict, like: Any) -> dict:
    """Only `like` can give a `defaultdict` its function."""
    if node.get("class") == "defaultdict" and like is not None:
        return collections.defaultdict(getattr(like, "default_factory", None), items)
    return collections.OrderedDict(items) if node.get("class") == "OrderedDict" else items


def _decode_object(node: dict, arrays: Arrays, like: Any, is_bare: bool) -> Any:
    kind, child = node["kind"], lambda node, like=None: decode(node, arrays, like)
    if kind == "array":
        array = arrays[node["entry"]]
        if array.dtype not in (np.float32, np.float64) or (is_bare and not _fits(array)):
            return array
        return array.astype(real_dtype())
    if kind == "complex":
        return complex(*node["items"])
    if kind == "bytes":
        return bytes.fromhex(node["hex"])
    if kind == "key":
        return jax.random.wrap_key_data(child(node["data"]), impl=node["impl"])
    if kind == "narrow":
        return child(node["data"]).astype(jnp.dtype(node["dtype"]))
    if kind == "structure":
        return jax.tree.structure(child(node["outline"], None if like is None else _outline(like)))
    if kind == "status":
        return nth_status(child(node["code"]))
    if kind == "Estimate":
        summary, outline, shapes, is_complex = node["items"]
        tree = child({"kind": "structure", "outline": outline}, like and like._packing.tree)
        with np.errstate(all="ignore"):
            return build(
                _rounded(child(summary), arrays[summary["fields"]["mean"]["entry"]].dtype),
                Packing(tree, child(shapes), child(is_complex)),
            )
    if kind == "foreign":
        saved = [decode(item, arrays, None, is_bare) for item in node["data"]]
        return foreign.refill(node["class"], saved, like, node.get("places", foreign.data_places))
    return _decode_record(node, arrays, like)


def _decode_record(node: dict, arrays: Arrays, like: Any) -> Any:
    kind, cls, attributes = BY_TAG[node["kind"]]
    if like is not None and type(like) is not cls:
        raise TypeError(f"the file has a {kind} where `like` has a {type(like).__name__}")
    # The path of a `Tuned` is its proposal at every step, and `like` may have none.
    guide = lambda name: getattr(like, attributes["proposal" if name == "path" else name], None)
    nodes = _box_fields(node["fields"], arrays) if cls is Box else node["fields"]
    fields = {own: decode(nodes[name], arrays, guide(name)) for name, own in attributes.items()}
    if issubclass(cls, tuple):
        return cls(**fields)
    # Constructors take natural parameters, so the fields are set directly, as unflattening does.
    instance: Any = object.__new__(cls)
    for name, field in fields.items():
        object.__setattr__(instance, name, field)
    return instance


def _fits(leaf: Any) -> bool:
    """Whether JAX can hold it, but for rounding."""
    if not isinstance(leaf, np.ndarray | np.generic) or _is_narrow(leaf.dtype):
        return True
    if leaf.dtype.kind not in "biufc" or leaf.dtype.type in (np.longdouble, np.clongdouble):
        return False
    if leaf.dtype.kind == "c":
        return _fits(leaf.real) and _fits(leaf.imag)
    with np.errstate(all="ignore"):
        held = leaf.astype(jax.dtypes.canonicalize_dtype(leaf.dtype))
    if leaf.dtype.kind != "f":
        return np.array_equal(held, leaf)
    is_in_range = (np.finfo(held.dtype).tiny <= np.abs(held)) & np.isfinite(held)
    return bool((is_in_range | (held == leaf) | np.isnan(leaf)).all())


def _rounded(summary: Summary, saved_as: np.dtype) -> Summary:
    """An estimate that loses precision here is no better than its rounding."""
    if saved_as.itemsize <= real_dtype().itemsize:
        return summary
    least = epsilon() * np.abs(summary.mean)
    return summary._replace(
        error=np.maximum(summary.error, least), rounding=np.maximum(summary.rounding, least)
    )


def _box_fields(fields: dict, arrays: Arrays) -> dict:
    """Bounds that lose precision here keep their true width."""
    is_narrowed = arrays[fields["lower"]["entry"]].dtype.itemsize > real_dtype().itemsize
    return with_bounds_rounded(fields, arrays) if is_narrowed else fields


def with_bounds_rounded(fields: dict, arrays: Arrays) -> dict:
    """A box's fields in the working precision, with what the rounding took from its bounds."""
    parts = rounded(*(arrays[fields[name]["entry"]] for name in ("lower", "upper")))
    names = ("lower", "upper", "_shift", "_slack")
    return fields | {
        n: array_node(np.asarray(a), arrays) for n, a in zip(names, parts, strict=True)
    }
