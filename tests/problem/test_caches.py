"""No cache gives a stale answer, or keeps data alive."""

import functools
import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import jaxmc
from tests.helpers import KEY, UNIT, Compilations, approx, assert_sound


def run(f, *args, n=4096, **options):
    return jaxmc.integrate(f, UNIT, key=KEY, n=n, args=args, **options)


class Model:
    def __init__(self):
        self.params = {"k": 1.0}

    def cdf(self, x):
        return x ** self.params["k"]


def identity(x):
    return x


@pytest.mark.parametrize("wrap", [identity, Partial, functools.partial])
def test_a_model_whose_parameters_change(wrap):
    model = Model()
    for k in (1.0, 3.0):
        model.params["k"] = k
        q = jaxmc.FromCDF(wrap(model.cdf), UNIT)
        assert_sound(jaxmc.expectation(identity, q, key=KEY, n=4096), k / (k + 1), within=0.02)
        assert_sound(run(wrap(model.cdf)), 1 / (k + 1), within=0.02)


class Sloped:
    def __init__(self, slope):
        self.slope = slope

    def __call__(self, x, a):
        same = jax.custom_jvp(identity)
        same.defjvps(lambda tangent, *_, slope=self.slope: slope * tangent)
        return same(a) + 0 * x


def test_equal_values_with_different_custom_derivatives():
    for slope in (1.0, 10.0):
        assert jax.grad(lambda a, s=slope: run(Sloped(s), a).value)(2.0) == approx(slope)


@pytest.mark.parametrize(
    "use",
    [
        lambda data: run(jaxmc.black_box(lambda x: x * data[0]), n=64),
        lambda data: run(jaxmc.black_box(lambda x: x * data[0]), n=64, sampler=jaxmc.Stratified()),
        lambda data: run(Partial(lambda x: (x * data).mean())),
        lambda data: run(Partial(lambda d, x: (x * d).mean(), data)),
        lambda data: run(lambda x, g: g(x), Partial(lambda x: (x * data).mean())),
        lambda data: jax.grad(lambda a: run(Partial(lambda x: a * (x * data).mean())).value)(1.0),
        lambda data: jaxmc.integrate(
            jnp.sum, jaxmc.Region([(0, 1), (0, lambda x: x * data.mean())]), key=KEY, n=64
        ),
    ],
    ids=["black box", "callback", "closure", "bound", "argument", "gradient", "limit"],
)
def test_data_is_let_go(use):
    data = np.ones(1000, "float32")
    reference = weakref.ref(data)
    use(data)
    del data
    jax.clear_caches()
    for _ in range(3):
        gc.collect()
    assert reference() is None


@pytest.mark.parametrize(
    "start", [lambda: [1.0], lambda: np.ones(1, "float32")], ids=["list", "array"]
)
def test_a_global_is_frozen_at_the_first_call(start):
    scale = start()
    f = lambda x: (scale if isinstance(scale, np.ndarray) else scale[0]) * jnp.ones_like(x)[None]
    assert run(f).value == approx([1])
    scale[0] = 2.0
    others = [run(f, n=64), run(f, n=2**16, sampler=jaxmc.Sobol()), jax.jit(lambda: run(f))()]
    for estimate in [*others, jaxmc.auto_integrate(f, UNIT, key=KEY, n=2**12)]:
        assert estimate.value == approx([1], rel=1e-3)


def test_a_black_box_reads_an_object_anew_and_compiles_once():
    model, f = Model(), jaxmc.black_box(lambda x, model: model.params["k"])
    call = lambda: run(f, model, n=64, sampler=jaxmc.Stratified()).value
    assert call() == approx(1)
    model.params["k"] = 3.0
    with Compilations() as compiled:
        assert call() == approx(3)
    assert compiled.count == 0
