"""How the user asked for an estimator to run."""

from typing import Any, NamedTuple

from jax.sharding import Mesh
from jaxtyping import Array, Float

from .._core.arrays import staged
from .._core.checks import as_count, as_real, require
from ..engine.devices import Devices


class Options(NamedTuple):
    """`tolerance` is (rtol, atol). Everything else is a Python value."""

    n: int
    tolerance: tuple[Float[Array, ""], Float[Array, ""]] | None
    covariance: bool
    chunk_size: int  # 0 for the default
    devices: Devices
    progress: bool
    staged: bool  # whether the caller is under `jit`


def as_options(
    n: Any,
    rtol: Any = None,
    atol: Any = None,
    covariance: bool = False,
    chunk_size: Any = None,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> Options:
    def as_tolerance(name: str, value: Any) -> Array:
        value = as_real(name, 0.0 if value is None else value)
        require(value, lambda v: v.ndim == 0 and v >= 0, f"`{name}` must be one number, at least 0")
        return value

    tolerance = None
    if rtol is not None or atol is not None:
        tolerance = as_tolerance("rtol", rtol), as_tolerance("atol", atol)
    chunk_size = 0 if chunk_size is None else as_count("chunk_size", chunk_size)
    devices = Devices.of(mesh)
    return Options(
        as_count("n", n), tolerance, bool(covariance), chunk_size, devices, bool(progress), staged()
    )
