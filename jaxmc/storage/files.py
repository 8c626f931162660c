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
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef

from .. import distributions, domains
from .._core.arrays import to_device
from .._core.numerics import epsilon, real_dtype
from .._core.packing import Packing
from ..adaptive.adapted import Adapted
from ..adaptive.finding.chart import Chart
from ..adaptive.finding.limit_state import Surface
from ..adaptive.finding.unconstrained import Unconstrained
from ..adaptive.methods import METHODS
from ..adaptive.methods.autoregressive import Autoregressive
from ..adaptive.methods.tempered import GaussianScales
from ..adaptive.methods.triangular_map import TriangularMap
from ..distributions.gaussians import Gaussians
from ..distributions.parameters import Location, Positive, Rate
from ..distributions.spline import Spline
from ..domains.box import rounded
from ..problem.surrogate import Misfit, Surrogate, TensorTrain
from ..report.estimate import Estimate, build
from ..report.sample import Events, WeightedSample
from ..report.status import STATUSES, Status, nth_status
from ..report.summary import Summary
from ..report.tuned import Tuned
from ..samplers import Lattice
from . import foreign
from .migrations import up_to_date
from .retired import RETIRED

VERSION = 7

_PUBLIC = [
    getattr(package, name) for package in (distributions, domains) for name in package.__all__
]
_TEMPERED = [Autoregressive, GaussianScales, Unconstrained]
_ADAPTIVE = [
    *_TEMPERED,
    Adapted,
    *METHODS,
    *RETIRED,
    Chart,
    Misfit,
    Gaussians,
    Surface,
    Surrogate,
    TensorTrain,
    TriangularMap,
]
_RECORDS = [*_ADAPTIVE, Lattice, Location, Positive, Rate, Spline, Summary, Tuned]
_RECORDS += [Events, WeightedSample]
_CLASSES = {cls.__name__: cls for cls in _PUBLIC + _RECORDS if isinstance(cls, type)}
_CONTAINERS = {"tuple": tuple, "list": list}


def save(path: str | os.PathLike, value: Any) -> None:
    """Write a proposal, an `Estimate`, a `Tuned`, or a list, tuple or dict of them.

    Functions and other libraries' classes are not stored, only their numbers: see `load`.
    """
    arrays: dict[str, np.ndarray] = {}
    tree = json.dumps({"jaxmc": VERSION, "value": _encode(value, arrays)})
    # A run that is killed while saving must not destroy its last checkpoint.
    unfinished = f"{os.fspath(path)}.{os.getpid()}.partial"
    with open(unfinished, "wb") as file:
        np.savez(file, allow_pickle=False, tree=np.frombuffer(tree.encode(), np.uint8), **arrays)
        file.flush()
        os.fsync(file.fileno())
    os.replace(unfinished, path)


def load(path: str | os.PathLike, like: Any = None) -> Any:
    """Read what `save` wrote. Floats take the precision that JAX is working in.

    An array of your own that is beyond the range of that precision comes back as NumPy's.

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
        value = _decode(up_to_date(tree, version), arrays, like, is_bare=True)
        value = jax.tree.map(lambda leaf: to_device(leaf) if _fits(leaf) else leaf[()], value)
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


def _fits(leaf: Any) -> bool:
    """Whether JAX can hold it, but for rounding."""
    if not isinstance(leaf, np.ndarray | np.generic):
        return True
    with np.errstate(all="ignore"):
        held = leaf.astype(jax.dtypes.canonicalize_dtype(leaf.dtype))
    if leaf.dtype.kind not in "fc":
        return np.array_equal(held, leaf)
    size = lambda array: np.abs(array[np.isfinite(leaf)]).max(initial=0)
    return size(leaf) == size(held) or np.finfo(held.dtype).tiny <= size(held) < np.inf


def _shapes(value: Any) -> list:
    """What must match in `like`. The length of a run's count or history need not."""
    is_result = lambda node: isinstance(node, Estimate | Tuned)
    essence = lambda node: node.value if isinstance(node, Estimate) else node.proposal
    core = jax.tree.map(lambda n: essence(n) if is_result(n) else n, value, is_leaf=is_result)
    return [type(value).__name__, *map(np.shape, foreign.numbers_in(core))]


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
        if jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
            data = _encode(jax.random.key_data(value), arrays)
            return {"kind": "key", "impl": str(jax.random.key_impl(value)), "data": data}
        if value.dtype.kind == "V" or value.dtype.name.startswith(
            "float8"
        ):  # NumPy cannot read these back
            wider = _encode(np.asarray(value).astype(np.float32), arrays)
            return {"kind": "narrow", "dtype": value.dtype.name, "data": wider}
        arrays[name := f"array{len(arrays)}"] = np.asarray(value)
        return {"kind": "array", "entry": name}
    if isinstance(value, PyTreeDef):
        return {"kind": "structure", "outline": _encode(_outline(value), arrays)}
    if isinstance(value, Status):
        return {"kind": "status", "code": _encode(_status_code(value), arrays)}
    if isinstance(value, Estimate):
        tree, *leaves = value._packing
        return {"kind": kind, "items": each([value._summary, _outline(tree), *leaves])}
    if type(value) in _CONTAINERS.values():
        return {"kind": kind, "items": each(value)}
    if type(value) is dict:
        return {"kind": kind, "keys": each(value), "items": each(value.values())}
    if _CLASSES.get(kind) is type(value):
        names = _fields(type(value))
        return {"kind": kind, "fields": {n: _encode(getattr(value, n), arrays) for n in names}}
    return {"kind": "foreign", "class": kind, "numbers": each(foreign.numbers_in(value))}


def _status_code(status: Status) -> np.ndarray:
    code = lambda status: np.asarray(jax.tree.leaves(status)[0])
    return np.argmax([code(status) == code(getattr(Status, name)) for name in STATUSES], axis=0)


def _decode(node: Any, arrays: dict[str, np.ndarray], like: Any, is_bare: bool = False) -> Any:
    """A node `is_bare` if it is the user's own data, and no part of an object."""
    if not isinstance(node, dict):
        return node
    kind, child = node["kind"], lambda node, like=None: _decode(node, arrays, like)
    inside = lambda key: None if like is None else like[key]
    if kind == "array":
        array = arrays[node["entry"]]
        if array.dtype.kind != "f" or (is_bare and not _fits(array)):
            return array
        return array.astype(real_dtype())
    if kind == "zeros":
        return np.zeros_like(child(node["like"]))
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
    if kind in _CONTAINERS:
        items = enumerate(node["items"])
        return _CONTAINERS[kind](_decode(item, arrays, inside(i), is_bare) for i, item in items)
    if kind == "dict":
        pairs = zip(map(child, node["keys"]), node["items"], strict=True)
        return {key: _decode(item, arrays, inside(key), is_bare) for key, item in pairs}
    if kind == "foreign":
        saved = [child(item) for item in node["items" if "items" in node else "numbers"]]
        return foreign.refill(node["class"], saved, like, arrays_only="items" in node)
    cls = _CLASSES[kind]
    if like is not None and type(like) is not cls:
        raise TypeError(f"the file has a {kind} where `like` has a {type(like).__name__}")
    guide = lambda name: getattr(like, "proposal" if name == "path" else name, None)
    saved = node["fields"] | (_box_fields(node["fields"], arrays) if cls is domains.Box else {})
    fields = {name: child(saved[name], guide(name)) for name in _fields(cls)}
    if issubclass(cls, tuple):
        return cls(**fields)
    # Constructors take natural parameters, so the fields are set directly, as unflattening does.
    instance: Any = object.__new__(cls)
    for name, field in fields.items():
        object.__setattr__(instance, name, field)
    return instance


def _outline(tree: PyTreeDef) -> Any:
    return tree.unflatten(range(tree.num_leaves))


def _rounded(summary: Summary, saved_as: np.dtype) -> Summary:
    """An estimate that loses precision here is no better than its rounding."""
    if saved_as.itemsize <= real_dtype().itemsize:
        return summary
    least = epsilon() * np.abs(summary.mean)
    return summary._replace(
        error=np.maximum(summary.error, least), rounding=np.maximum(summary.rounding, least)
    )


def _box_fields(fields: dict, arrays: dict[str, np.ndarray]) -> dict:
    """Bounds that lose precision here keep their true width. Format 1 has the bounds alone."""
    lower, upper = (arrays[fields[name]["entry"]] for name in ("lower", "upper"))
    if "_slack" in fields and lower.dtype.itemsize <= real_dtype().itemsize:
        return {}
    return dict(zip(("lower", "upper", "_shift", "_slack"), rounded(lower, upper), strict=True))
