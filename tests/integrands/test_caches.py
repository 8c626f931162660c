"""No cache gives a stale answer, or keeps data alive."""

import functools
import gc
import weakref
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import jaxmc
from jaxmc._core.compile import compiled
from tests.helpers import KEY, UNIT, Compilations, approx, assert_sound, quick_collections


def run(f, *args, n=4096, **options):
    return jaxmc.integrate(f, UNIT, key=KEY, n=n, args=args, **options)


class Model:
    def __init__(self):
        self.params = {"k": 1.0}

    def cdf(self, x):
        return x ** self.params["k"]


def identity(x):
    return x


@pytest.mark.short("Partial")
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


@pytest.mark.long
def test_equal_values_with_different_custom_derivatives():
    for slope in (1.0, 10.0):
        assert jax.grad(lambda a, s=slope: run(Sloped(s), a).value)(2.0) == approx(slope)


class Table:
    """It holds a black box of its own method, and so refers to itself."""

    def __init__(self, data):
        self.data, self.f = data, jaxmc.black_box(self.first)

    def first(self, x):
        return self.data[0]

    def __call__(self, x):
        return self.f(x)


def boxed(data):
    return jaxmc.black_box(lambda x: data[0])


def mean_of(data):
    return lambda x: (x * data).mean()


def called_back(f, *args):
    return run(f, *args, n=64, sampler=jaxmc.Stratified())


def failing(data):
    with pytest.raises(jax.errors.JaxRuntimeError, match="IndexError"):
        jax.vmap(jaxmc.black_box(lambda x: data[len(data)]))(jnp.ones(2)).block_until_ready()


USES = {
    "black box": lambda data: run(boxed(data), n=64),
    "search": lambda data: jaxmc.auto_integrate(boxed(data), UNIT, key=KEY, n=1024),
    "callback": lambda data: called_back(boxed(data)),
    "method": lambda data: called_back(Table(data).f),
    "its args": lambda data: called_back(
        jaxmc.black_box(lambda x, table, g: g() * table.first(x)), Table(data), lambda: data[0]
    ),
    "cut": lambda data: run(jaxmc.cut(boxed(-data), boxed(data)), n=64),
    "in an object": lambda data: run(Table(data), n=64),
    "in args": lambda data: run(lambda x, g: g(x), boxed(data), n=64),
    "jit": lambda data: jax.jit(lambda: run(Table(data).f, n=64))(),
    "score": lambda data: jax.grad(
        lambda a: jaxmc.expectation(boxed(data), jaxmc.Normal(a, 1), key=KEY, n=64).value
    )(1.0),
    "failure": failing,
    "closure": lambda data: run(Partial(mean_of(data))),
    "bound": lambda data: run(Partial(lambda d, x: (x * d).mean(), data)),
    "argument": lambda data: run(lambda x, g: g(x), Partial(mean_of(data))),
    "gradient": lambda data: jax.grad(
        lambda a: run(Partial(lambda x: a * (x * data).mean())).value
    )(1.0),
    "limit": lambda data: jaxmc.integrate(
        jnp.sum, jaxmc.Region([(0, 1), (0, mean_of(data))]), key=KEY, n=64
    ),
}


def collect():
    for _ in range(3):  # each of JAX's caches lets go only when the one before it has
        gc.collect()


@quick_collections()
def test_data_is_let_go(caplog):
    caplog.set_level("CRITICAL", "jax")  # a logged exception would keep its frames
    references = {}
    for name, use in USES.items():
        data = np.ones(1000, "float32")
        references[name] = weakref.ref(data)
        use(data)
        del data
    collect()
    assert [name for name, reference in references.items() if reference() is not None] == []


def test_a_new_black_box_compiles_nothing_and_gives_its_own_answer():
    called_back(boxed([0.5]))
    with Compilations() as compilations:
        values = [called_back(boxed([value])).value for value in (1.0, 2.0)]
    assert values == approx([1, 2]) and compilations.count == 0


@quick_collections()
def test_a_compiled_program_outlives_the_black_box_that_it_calls():
    program = jax.jit(lambda: run(boxed([2.0]), n=64).value).lower().compile()
    collect()
    assert program() == approx(2)


@quick_collections()
def test_only_the_latest_structures_are_kept(monkeypatch):
    class Static(eqx.Module):
        g: Callable = eqx.field(static=True)

    monkeypatch.setattr("jaxmc._core.compile._MOST_STRUCTURES", 2)
    apply, references = lambda module, x: module.g(x), []
    for _ in range(4):
        data = np.ones(1000, "float32")
        references.append(weakref.ref(data))
        assert compiled(apply, Static(mean_of(data)), np.float32(2)) == 2
    collect()
    assert [reference() is None for reference in references] == [True, True, False, False]


@pytest.mark.short("array")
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
    with Compilations() as compilations:
        assert call() == approx(3)
    assert compilations.count == 0
