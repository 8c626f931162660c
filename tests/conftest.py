import gc
import os

import jax
import pytest
from hypothesis import settings

os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # the workers share a GPU

# Tracing makes millions of objects, and a source location for each operation.
gc.set_threshold(100_000, 20, 100)
jax.config.update("jax_traceback_in_locations_limit", 0)

jax.config.update("jax_num_cpu_devices", 8)
# Every test runs under the strictest settings, so that the library is clean under all of them.
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def quick_compilation(request):
    """Most tests spend their time compiling. Those marked `optimised` run as a user's code does,
    and so do all on an accelerator."""
    optimised = request.node.get_closest_marker("optimised") or jax.default_backend() != "cpu"
    jax.config.update("jax_disable_most_optimizations", not optimised)


@pytest.fixture(params=["float32", "float64"])
def precision(request):
    with jax.enable_x64(request.param == "float64"):
        yield request.param


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def lenient():
    """For other libraries' code, which is not written for the strict settings."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


@pytest.fixture
def as_accelerator(monkeypatch):
    """Take every branch that is meant for a TPU, or else for any accelerator."""
    monkeypatch.setattr(
        "jax.lax.platform_dependent", lambda *a, default, tpu=None, **_: (tpu or default)(*a)
    )
    monkeypatch.setattr("jaxmc.engine.devices.runs_on_cpu", lambda mesh: False)
    monkeypatch.setattr("jaxmc._core.compile.runs_on_cpu", lambda mesh: False)
    monkeypatch.setattr("jaxmc._core.compile._wrappers", {})


def pytest_addoption(parser):
    help = "on a CPU, take an accelerator's branches and chunk sizes"
    parser.addoption("--as-accelerator", action="store_true", help=help)


@pytest.fixture(autouse=True)
def simulated_platform(request):
    if request.config.getoption("--as-accelerator"):
        request.getfixturevalue("as_accelerator")


@pytest.hookimpl(wrapper=True)
def pytest_pycollect_makeitem(name):
    """The cases of a table that its `short` mark does not list are `long`."""
    cases = yield
    if isinstance(cases, list) and cases and (short := cases[0].get_closest_marker("short")):
        unknown = set(short.args) - {case.callspec.id for case in cases}
        assert not unknown, f"{name} has no case {unknown}."
        for case in cases:
            if case.callspec.id not in short.args:
                case.add_marker("long")
    return cases


def pytest_sessionfinish():
    gc.freeze()  # or pytest's last collections would take ten seconds over JAX's caches
