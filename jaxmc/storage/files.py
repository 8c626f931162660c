"""Saving and loading proposals and results, with no pickle.

A file is a NumPy `.npz` archive. Its entry `tree` is JSON that names the format's version and
describes the object, as `encoding.py` says. It refers to the other entries for arrays.
"""

import contextlib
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
import numpy as np

from ..results.estimate import Estimate
from ..results.survey import Survey
from ..results.tuned import Tuned
from . import foreign
from .encoding import DICTS, decode, encode
from .migrations import up_to_date

VERSION = 8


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
        tree = json.dumps({"jaxmc": VERSION, "value": encode(value, arrays, is_bare=True)})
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
        value = decode(up_to_date(tree, arrays, version), arrays, like, is_bare=True)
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


def _shapes(value: Any) -> list:
    """What must match in `like`. A run's count or history, or a search's survey, need not."""

    def essence(tree: Any) -> Any:
        if type(tree) in DICTS:  # whose keys JAX may be unable to sort
            return [essence(tree[key]) for key in sorted(tree, key=repr)]
        if isinstance(tree, Estimate | Tuned):
            return essence(tree.value if isinstance(tree, Estimate) else tree.proposal)
        if isinstance(tree, Survey):
            return None
        is_special = lambda node: type(node) in (*DICTS, Estimate, Tuned, Survey)
        return jax.tree.map(lambda n: essence(n) if is_special(n) else n, tree, is_leaf=is_special)

    kind = "array" if eqx.is_array(value) else type(value).__name__
    return [kind, *map(np.shape, foreign.numbers_in(essence(value)))]
