"""A function computes the same numbers inside jaxmc as under plain `jit`."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special

import jaxmc
from jaxmc import Box
from tests.helpers import KEY, UNIT, approx, assert_sound

pytestmark = [pytest.mark.optimised, pytest.mark.usefixtures("lenient")]


def named(module, names):
    return [getattr(module, name) for name in names.split()]


ELEMENTWISE = [
    *named(jnp, "sin cos tan arcsin arccos arctan sinh cosh tanh arcsinh arctanh sinc i0"),
    *named(jnp, "exp exp2 expm1 log log2 log10 log1p sqrt cbrt square reciprocal abs ceil sign"),
    *named(special, "erf erfc erfinv gamma gammaln digamma expit logit ndtr log_ndtr ndtri"),
    *named(special, "i0e i1e i1 entr spence"),
    *named(jax.nn, "softplus gelu elu"),
    lax.rsqrt,
    lambda t: jnp.arccosh(1 + t),
]
BINARY = [
    *named(jnp, "arctan2 hypot power logaddexp divide maximum remainder"),
    *named(special, "xlogy betaln gammainc"),
]
REDUCTIONS = [
    *named(jnp, "sum prod mean max min var"),
    jnp.linalg.norm,
    special.logsumexp,
    lambda x: x @ x,
    lambda x: jnp.cumsum(x)[-2],
    lambda x: jnp.sort(x)[1],
]


def cube():
    return Box(0.1, 0.9, dim=5)


def everything(x):
    values = [f(x[0]) for f in ELEMENTWISE] + [f(x[0], 1 + x[1]) for f in BINARY]
    return jnp.stack(values + [f(x) for f in REDUCTIONS])


class Mutable:
    def __init__(self, function):
        self.function = function

    def __call__(self, x):
        return self.function(x)


def the_points(n):
    """Those of `integrate` with this key."""
    return jaxmc.weighted_sample(
        jnp.sum, cube(), key=KEY, n=n, proposal=jaxmc.Uniform(cube())
    ).points


def mean(f, n=4096, **options):
    return jaxmc.integrate(f, cube(), key=KEY, n=n, **options).value / cube().volume


ROUTES = {
    "eager": lambda: mean(everything),
    "snapshot": lambda: mean(Mutable(everything)),
    "jit": lambda: jax.jit(lambda: mean(everything))(),
    "gradient": lambda: jax.jit(
        jax.jacfwd(lambda a: mean(lambda x: a * everything(lax.stop_gradient(x))))
    )(1.0),
}


@functools.cache
def plain_values(precision):
    values = jax.jit(jax.vmap(everything))(the_points(4096))
    assert values.dtype == precision
    return np.asarray(values, float)


@pytest.mark.short("snapshot-float32")
@pytest.mark.filterwarnings("ignore::jaxmc.EstimateWarning")
@pytest.mark.parametrize(
    "route, precision",
    [
        ("snapshot", "float32"),
        ("gradient", "float32"),
        ("eager", "float32"),
        ("eager", "float64"),
        ("snapshot", "float64"),
        ("gradient", "float64"),
        ("jit", "float32"),
        ("jit", "float64"),
    ],
    indirect=["precision"],
)
def test_every_function_by_every_route(route, precision):
    values = plain_values(precision)
    tolerance = 200 * np.finfo(precision).eps * np.abs(values).mean(axis=0)
    assert (np.abs(ROUTES[route]() - values.mean(axis=0)) <= tolerance).all()


@pytest.mark.long
def test_cheap_functions_whose_sums_are_rewritten_and_shared_among_threads(precision):
    points = the_points(2**18)
    for first in range(0, len(REDUCTIONS), 4):
        few = REDUCTIONS[first : first + 4]
        f = lambda x, few=few: jnp.stack([g(jnp.arctan(x)) for g in few])
        values = np.asarray(jax.jit(jax.vmap(f))(points), float)
        assert mean(f, 2**18) == approx(
            values.mean(axis=0), rel=200 * float(np.finfo(precision).eps)
        )


@pytest.mark.long
def test_the_kernels_that_adapt_and_tune():
    exact = np.pi / 4 - np.log(2) / 2
    assert_sound(jaxmc.integrate(jnp.arctan, UNIT, key=KEY, n=2**14), exact, within=0.01)
    assert_sound(jaxmc.auto_integrate(jnp.arctan, UNIT, key=KEY, n=2**14), exact, within=1e-4)
    start = jaxmc.TruncatedExponential(0, UNIT)
    first = jaxmc.tune(jnp.arctan, UNIT, start, key=KEY, steps=2).history[0]
    x = (np.arange(10**5) + 0.5) / 10**5
    assert first == approx(np.arctan(x).var() / exact**2, rel=0.05)


@pytest.mark.long
def test_no_option_changes_the_generated_code(monkeypatch):
    passed, jit = {}, jax.jit

    def recording(*args, compiler_options=None, **options):
        passed.update(compiler_options or {})
        return jit(*args, compiler_options=compiler_options, **options)

    monkeypatch.setattr("jax.jit", recording)
    monkeypatch.setattr("jaxmc._core.compile._wrappers", {})
    f = lambda x: jnp.exp(-1e4 * x)
    jaxmc.auto_integrate(f, UNIT, key=KEY, n=2**14)
    jaxmc.tune(f, UNIT, jaxmc.TruncatedExponential(-50, UNIT), key=KEY, steps=8, n=512)
    assert passed == {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
