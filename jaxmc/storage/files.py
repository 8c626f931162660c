"""Saving and loading proposals and results, with no pickle.

A file is a NumPy `.npz` archive. Its entry `tree` is JSON that names the format's version and
describes the object, and refers to the other entries for arrays. A class's field names are part of
the format: renaming one needs a new version, and a migration from the old.
"""

import collections
import contextlib
import dataclasses
import json
import os
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef

from .. import distributions, domains, samplers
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
from ..estimators.rejection import Accepted
from ..problem.surrogate import Misfit, Surrogate, TensorTrain
from ..results.estimate import Estimate, build
from ..results.marks import MERGED_RUNS, no_marks
from ..results.sample import Events, WeightedSample
from ..results.status import STATUSES, Status, nth_status
from ..results.summary import Summary
from ..results.survey import Places, Signature, Survey
from ..results.tuned import Tuned
from . import foreign
from .migrations import up_to_date
from .retired import RETIRED

VERSION = 8

_PACKAGES = (distributions, domains, samplers)
_PUBLIC = [getattr(package, name) for package in _PACKAGES for name in package.__all__]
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
_RECORDS = [*_ADAPTIVE, Location, Positive, Rate, Spline, Summary, Tuned]
_RECORDS += [Accepted, Events, Places, Signature, Survey, WeightedSample]
_CLASSES = {cls.__name__: cls for cls in _PUBLIC + _RECORDS if isinstance(cls, type)}
_CONTAINERS = {cls.__name__: cls for cls in (tuple, list, set, frozenset)}
_DICTS = (dict, collections.OrderedDict, collections.defaultdict)


def save(path: str | os.PathLike, value: Any) -> None:
    """Write proposals, results, arrays, numbers and strings, in any of Python's containers.

    Functions and other libraries' classes are not stored, only their numbers: see `load`. What
    could not be loaded is refused, and an older file at `path` is then left as it was.

    Examples:
        >>> import tempfile, jaxmc
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     jaxmc.save(f"{folder}/run.npz", {"proposal": jaxmc.Normal(2, 1), "step": 40})
        ...     saved = jaxmc.load(f"{folder}/run.npz")
        >>> print(saved["proposal"].loc, saved["step"])
        2.0 40
    """
    arrays: dict[str, np.ndarray] = {}
    try:
        tree = json.dumps({"jaxmc": VERSION, "value": _encode(value, arrays, is_bare=True)})
        arrays["tree"] = np.frombuffer(tree.encode(), np.uint8)
    except RecursionError:
        raise ValueError("`value` contains itself, or is nested too deeply to save.") from None
    with _replacing(path) as unfinished:
        with open(unfinished, "wb") as file:
            np.savez(file, allow_pickle=False, **arrays)
            file.flush()
            os.fsync(file.fileno())
        try:
            load(unfinished, like=value)
        except (ValueError, RecursionError) as error:
            raise ValueError(f"`value` would not load again: {error.__cause__ or error}") from error


@contextlib.contextmanager
def _replacing(path: str | os.PathLike) -> Iterator[str]:
    """A private path whose file then takes the place of `path`, in one step.

    So a run that is killed, or another that saves at the same time, destroys no checkpoint.
    """
    target = os.path.realpath(os.fsdecode(path))
    if os.path.lexists(target) and not os.path.isfile(target):
        raise ValueError(f"`path` must be a regular file, and {path} is not.")
    with tempfile.TemporaryDirectory(".partial", dir=os.path.dirname(target)) as folder:
        yield (unfinished := os.path.join(folder, "unfinished"))
        if os.path.exists(target):
            if os.name == "posix":  # the mode means the same only for the same group and owner
                with contextlib.suppress(OSError):
                    os.chown(unfinished, -1, os.stat(target).st_gid)
                    os.chown(unfinished, os.stat(target).st_uid, -1)
            shutil.copymode(target, unfinished)
        os.replace(unfinished, target)


def load(path: str | os.PathLike, like: Any = None) -> Any:
    """Read what `save` wrote. Floats take the precision that JAX is working in.

    An array of your own that JAX cannot hold, for its range or its type, comes back as NumPy's.

    Args:
        path: The file.
        like: An object of the same structure. It is needed if the saved one held a function or a
            class that is not jaxmc's, and if it is given the file must fit it.

    Examples:
        >>> import tempfile, jax, jaxmc
        >>> triangle = lambda side: jaxmc.Region([(0, side), (0, lambda x: x)])
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     jaxmc.save(f"{folder}/region.npz", triangle(2.0))
        ...     region = jaxmc.load(f"{folder}/region.npz", like=triangle(1.0))
        >>> area = jaxmc.integrate(lambda p: 1.0, region, key=jax.random.key(0), n=10**5)
        >>> print(f"{area.value:.1f}")
        2.0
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


def _is_narrow(dtype: np.dtype) -> bool:
    """Whether it is one that JAX adds to NumPy, such as bfloat16. NumPy cannot read those back."""
    return dtype.isbuiltin == 2


def _shapes(value: Any) -> list:
    """What must match in `like`. A run's count or history, or a search's survey, need not."""

    def essence(tree: Any) -> Any:
        if type(tree) in _DICTS:  # whose keys JAX may be unable to sort
            return [essence(tree[key]) for key in sorted(tree, key=repr)]
        if isinstance(tree, Estimate | Tuned):
            return essence(tree.value if isinstance(tree, Estimate) else tree.proposal)
        if isinstance(tree, Survey):
            return None
        is_special = lambda node: type(node) in (*_DICTS, Estimate, Tuned, Survey)
        return jax.tree.map(lambda n: essence(n) if is_special(n) else n, tree, is_leaf=is_special)

    kind = "array" if eqx.is_array(value) else type(value).__name__
    return [kind, *map(np.shape, foreign.numbers_in(essence(value)))]


def _fields(cls: type) -> list[str]:
    return list(getattr(cls, "_fields", None) or (field.name for field in dataclasses.fields(cls)))


def _encode(value: Any, arrays: dict[str, np.ndarray], is_bare: bool = False) -> Any:
    """A value `is_bare` if it is the user's own data, and no part of an object."""
    each = lambda items, is_bare=False: [_encode(item, arrays, is_bare) for item in items]
    kind = type(value).__name__
    if value is None or type(value) in (bool, int, float, str):
        return value
    if type(value) is complex:
        return {"kind": kind, "items": [value.real, value.imag]}
    if type(value) is bytes:
        return {"kind": kind, "hex": value.hex()}
    if isinstance(value, jax.core.Tracer):
        raise TypeError("`value` is being traced. Call `save` outside `jit`, `vmap` and `grad`.")
    if eqx.is_array(value):
        return _encode_array(value, arrays)
    if isinstance(value, PyTreeDef):
        return {"kind": "structure", "outline": _encode(_outline(value), arrays)}
    if isinstance(value, Status):
        return {"kind": "status", "code": _encode(_status_code(value), arrays)}
    if isinstance(value, Estimate):
        tree, *leaves = value._packing
        return {"kind": kind, "items": each([value._summary, _outline(tree), *leaves])}
    if _CLASSES.get(kind) is type(value):
        names = _fields(type(value))
        return {"kind": kind, "fields": {n: _encode(getattr(value, n), arrays) for n in names}}
    if type(value) in _CONTAINERS.values():
        return {"kind": kind, "items": each(value, is_bare)}
    if type(value) in _DICTS:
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


def _encode_array(value: Any, arrays: dict[str, np.ndarray]) -> dict:
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        data = _encode(jax.random.key_data(value), arrays)
        return {"kind": "key", "impl": str(jax.random.key_impl(value)), "data": data}
    if value.dtype.hasobject or np.ma.isMaskedArray(value):
        raise TypeError(
            "`value` holds an array of Python objects or a masked array, which only pickle could "
            "save. Convert it with `tolist`."
        )
    array = np.asarray(value)
    if _is_narrow(array.dtype):
        wider = _encode(array.astype(np.float32), arrays)
        return {"kind": "narrow", "dtype": array.dtype.name, "data": wider}
    native = array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))
    arrays[name := f"array{len(arrays)}"] = native
    return {"kind": "array", "entry": name}


def _status_code(status: Status) -> np.ndarray:
    code = lambda status: np.asarray(jax.tree.leaves(status)[0])
    return np.argmax([code(status) == code(getattr(Status, name)) for name in STATUSES], axis=0)


def _decode(node: Any, arrays: dict[str, np.ndarray], like: Any, is_bare: bool = False) -> Any:
    """A node `is_bare` if it is the user's own data, and no part of an object."""
    if not isinstance(node, dict):
        return node
    kind, item = node["kind"], lambda node, like: _decode(node, arrays, like, is_bare)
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


def _decode_key(node: Any, arrays: dict[str, np.ndarray]) -> Any:
    """A dict's key or a set's member, whose numbers must stay exact and hashable."""
    if not isinstance(node, dict):
        return node
    if (kind := node["kind"]) == "array":
        return arrays[node["entry"]][()]
    if kind in _CONTAINERS or kind == "namedtuple":
        items = [_decode_key(item, arrays) for item in node["items"]]
        return _CONTAINERS[kind](items) if kind in _CONTAINERS else _named(node, None)._make(items)
    return _decode(node, arrays, None)


def _named(node: dict, like: Any) -> Any:
    """The class of a named tuple: that of `like`, or else a new one with the same names."""
    if like is None:
        return collections.namedtuple(node["class"], node["names"], rename=True)
    if list(like._fields) != node["names"]:
        raise TypeError(f"the file has the fields {node['names']} where `like` has {like._fields}")
    return type(like)


def _as_dict(items: dict, node: dict, like: Any) -> dict:
    """Only `like` can give a `defaultdict` its function."""
    if node.get("class") == "defaultdict" and like is not None:
        return collections.defaultdict(getattr(like, "default_factory", None), items)
    return collections.OrderedDict(items) if node.get("class") == "OrderedDict" else items


def _decode_object(node: dict, arrays: dict[str, np.ndarray], like: Any, is_bare: bool) -> Any:
    kind, child = node["kind"], lambda node, like=None: _decode(node, arrays, like)
    if kind == "array":
        array = arrays[node["entry"]]
        if array.dtype not in (np.float32, np.float64) or (is_bare and not _fits(array)):
            return array
        return array.astype(real_dtype())
    if kind == "complex":
        return complex(*node["items"])
    if kind == "bytes":
        return bytes.fromhex(node["hex"])
    if kind == "zeros":
        return np.zeros_like(child(node["like"]))
    if kind == "no marks":
        *batch, digits = child(node["digits"]).shape
        is_merged = digits == 2 and child(node["largest"]).shape[-1] == 1
        return no_marks(MERGED_RUNS if is_merged else 1, tuple(batch))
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
        (contents,) = node.keys() - {"kind", "class"}
        saved = [_decode(item, arrays, None, is_bare) for item in node[contents]]
        return foreign.refill(node["class"], saved, like, contents)
    cls = _CLASSES[kind]
    if like is not None and type(like) is not cls:
        raise TypeError(f"the file has a {kind} where `like` has a {type(like).__name__}")
    guide = lambda name: getattr(like, "proposal" if name == "path" else name, None)
    nodes = node["fields"] | (_box_fields(node["fields"], arrays) if cls is domains.Box else {})
    fields = {name: child(nodes[name], guide(name)) for name in _fields(cls)}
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
