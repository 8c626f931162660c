import contextlib
import gc
import math
import warnings

import jax
import numpy as np
import pytest

import jaxmc

KEY = jax.random.key(0)
UNIT = jaxmc.Box(0, 1)


def keys(count):
    return jax.random.split(KEY, count)


def for_each_key(run, count, *args):
    """What `vmap` over keys would give, with far less to compile. Only `ok` tells of faults."""
    with warnings.catch_warnings(action="ignore", category=jaxmc.EstimateWarning):
        results = [run(key, *args) for key in np.asarray(jax.random.key_data(keys(count)))]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *results)


@contextlib.contextmanager
def quick_collections():
    """The garbage collector passes over what earlier tests made, which would take it seconds."""
    gc.freeze()
    try:
        yield
    finally:
        gc.unfreeze()


def ball_share(d):
    return math.pi ** (d / 2) / math.gamma(d / 2 + 1) / 2**d


def in_ball(x):
    return x @ x < 1


def assert_sound(estimate, exact, within=None):
    """The estimate is ok, and its interval, which misses once in 10^5 runs, holds the truth.

    `within` bounds the relative error bar, so that a huge one cannot pass.
    """
    assert estimate.ok, estimate
    low, high = (np.asarray(end, float) for end in estimate.interval(1 - 1e-5))
    assert np.all((low <= exact) & (exact <= high)), f"{estimate} misses {exact}"
    if within is not None:
        assert np.all(np.asarray(estimate.stderr) <= within * np.abs(exact)), estimate


def assert_unbiased(slope, exact, within, count=64):
    """Over many keys, by their own spread."""
    slopes = np.array([slope(key) for key in keys(count)], float)
    error = slopes.std(axis=0, ddof=1) / math.sqrt(count)
    assert (np.abs(slopes.mean(axis=0) - exact) < 5 * error).all()
    assert (error < within * np.abs(exact)).all()


def assert_honest(estimate, exact):
    """The estimate is sound, or says that it is not."""
    if estimate.ok:
        assert_sound(estimate, exact)


def approx(expected, **tolerances):
    """`pytest.approx` for JAX arrays too."""
    return pytest.approx(np.asarray(expected, float).tolist(), **tolerances)


def warns(fault):
    return pytest.warns(jaxmc.EstimateWarning, match=fault)


class Compilations:
    """Counts the programs compiled inside a `with` block."""

    def __enter__(self):
        self.count = 0
        jax.monitoring.register_event_duration_secs_listener(self.record)
        return self

    def record(self, event, duration, **_):
        self.count += event.endswith("backend_compile_duration")

    def __exit__(self, *_):
        jax.monitoring.unregister_event_duration_listener(self.record)
