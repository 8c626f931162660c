"""Functions and arguments as users pass them."""

import functools
import gc
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from tests.helpers import KEY, UNIT, Compilations, approx, assert_sound, quick_collections


def run(f, *args, **options):
    return jaxmc.integrate(f, UNIT, key=KEY, n=4096, args=args, **options)


class Model:
    def __init__(self):
        self.a, self.table = 1.0, np.ones(3, "float32")

    def __call__(self, x):
        return self.a * (self.table * x).mean()

    def cdf(self, x):
        return x**self.a


def of_model(x, model):
    return model(x)


@pytest.mark.parametrize(
    "call",
    [
        lambda p: run(p),
        lambda p: run(p.__call__),
        lambda p: run(of_model, p),
        lambda p: run(functools.partial(of_model, model=p)),
    ],
    ids=["callable", "method", "argument", "partial"],
)
def test_an_object_that_changes_between_calls(call):
    p = Model()
    first = float(call(p).value)
    p.a = 2.0
    assert call(p).value == approx(2 * first)
    p.table[:] = 3
    with Compilations() as compiled:
        assert call(p).value == approx(6 * first)
    assert compiled.count == 0


def test_a_distribution_whose_function_changes():
    p = Model()
    q = jaxmc.FromCDF(p.cdf, UNIT)
    for p.a in (1.0, 3.0):
        assert q.from_uniform(0.125) == approx(0.125 ** (1 / p.a), rel=1e-5)


@quick_collections()
def test_nothing_is_kept_alive():
    model, data = Model(), jnp.ones(1000)
    jitted = jax.jit(lambda x, data=data: (x * data).mean())
    holder = types.SimpleNamespace(data=data)
    run(model.__call__), run(jitted), run(lambda x, h: (x * h.data).mean(), holder)
    references = [weakref.ref(thing) for thing in (model, jitted, data)]
    del model, jitted, data, holder
    for _ in range(3):  # each collection lets go of a program, which held the next thing
        gc.collect()
    assert [reference() for reference in references] == [None] * 3


def test_integers_that_would_overflow_and_integers_that_index():
    table = np.float32([1, 2, 3])
    f = lambda x, t, i: t**4 * x * jnp.asarray(table)[i]
    with jax.numpy_dtype_promotion("standard"):
        assert_sound(run(f, 300, 1), 300**4, within=0.01)
        assert_sound(run(f, np.int32(300), 1), 300**4, within=0.01)
        assert_sound(run(lambda x, t: t * x, 10**12), 5e11, within=0.01)


@pytest.mark.long
def test_the_chunk_fits_what_the_integrand_needs():
    def likelihood(x, rows):
        residuals = jnp.sort(jnp.abs(rows - x))
        return jnp.exp(-residuals.mean())

    rows = jax.ShapeDtypeStruct((10**5,), "float32")
    whole = jax.jit(lambda rows: jaxmc.integrate(likelihood, UNIT, key=KEY, n=10**6, args=(rows,)))
    assert whole.lower(rows).compile().memory_analysis().temp_size_in_bytes < 2**30


@pytest.mark.parametrize("kind", ["philox2x32", "rbg"])
def test_keys_of_other_kinds(kind):
    try:
        keys = [jax.random.key(np.uint32(seed), impl=kind) for seed in (0, 2**31)]
    except ValueError:
        pytest.skip("this JAX has no such keys")
    a, b = (jaxmc.integrate(jnp.sin, UNIT, key=key, n=4096) for key in keys)
    assert a.value != b.value
    assert_sound(a, 1 - np.cos(1), within=0.01)
